"""A kind of problem: what SOLVE and ESTIMATE mean for it, what is stored, and what can be verified.

The loop, the storage and `verify` know a run's problem only through this class. A new kind is a
subclass in a module of its own, and a line in `kind_of` in adapt.py.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from thbcore.discretization.spline import Spline
from thbcore.loop.clock import Clock
from thbcore.loop.estimate import Estimate
from thbcore.loop.methods import Methods
from thbcore.loop.solve import Solution
from thbcore.problem.case import Case
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Restart:
    """A stored iterate from which the loop goes on."""

    iteration: int
    solution: Spline
    marked: Ints
    estimator: float
    fields: dict[str, Floats] | None = None  # what `ProblemKind.fields` gave for it


class ProblemKind(ABC):
    """The steps SOLVE and ESTIMATE of one run. An object remembers the last solution.

    Attributes:
        name: stands in the run's file.
        solves_equation: whether the iterates are Galerkin solutions of the built-in equation. Only
            then is there a reference solution, and can `verify` solve the equations again.
        unmet_hypotheses: those of the statements' hypotheses that this kind never meets, by their
            names in verification/statements.py, each with its wording.
    """

    name: ClassVar[str]
    solves_equation: ClassVar[bool] = True
    unmet_hypotheses: ClassVar[dict[str, str]] = {}

    def __init__(self, case: Case, methods: Methods, clock: Clock, restart: Restart | None) -> None:
        self.case, self.methods, self.clock = case, methods, clock
        self.previous: Spline | None = restart.solution if restart else None

    @abstractmethod
    def solve(self, mesh: Mesh) -> Solution:
        """The solution on the first mesh, or on a refinement of the last."""

    @abstractmethod
    def estimate(self, solution: Solution) -> Estimate:
        """The indicators and the errors of the solution that `solve` has just returned."""

    def columns(self, solution: Solution) -> dict[str, float]:
        """The values that this kind adds to the history, by the names of their columns."""
        return {}

    def fields(self, solution: Solution) -> dict[str, Floats]:
        """Further vectors to store with an iterate, such as the coefficients of a second spline."""
        return {}

    def warnings(self, solution: Solution) -> list[str]:
        """The codes, from causes.py, of the reasons to distrust a solution."""
        return []
