"""A kind of problem: what SOLVE and ESTIMATE mean for it, what is stored, and what can be verified.

The loop, the storage and `verify` know a run's problem only through this class. A new kind is a
subclass in a module of its own, and a line in `kind_of` in adapt.py. What `verify` is to check of
it goes into a module of verification/.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.loop.clock import Clock
from thbcore.adaptivity.loop.estimate import Estimate, residual_indicators, squared_distances
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.round_off import energy_round_off
from thbcore.adaptivity.loop.solve import Solution, solve
from thbcore.adaptivity.loop.stopping import reason_to_stop
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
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


class Approximation(NamedTuple):
    """As much of an iterate as it takes to compare it with another."""

    spline: Spline
    energy: float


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

    @staticmethod
    def solved(case: Case, mesh: Mesh, previous: Spline | None) -> Solution:
        """The exact Galerkin solution on any mesh, outside a run."""
        return solve(case, mesh, previous)

    @staticmethod
    def indicators(spline: Spline) -> Floats:
        """[elements] the residual indicators of any spline, outside a run."""
        return residual_indicators(spline)

    @staticmethod
    def splines(solution: Spline, fields: dict[str, Floats]) -> dict[str, Spline]:
        """The `Solution.splines` of a stored iterate, from its solution and its fields."""
        return {}

    @staticmethod
    def squared_distance(samples: MeshSamples, fine: Approximation, coarse: Approximation) -> float:
        """By how much the squared error of one iterate is below that of a coarser one.

        Args:
            samples: those of the finer mesh.
        """
        return float(
            squared_distances(samples, fine.spline.carrier_coefficients, coarse.spline).sum()
        )

    @staticmethod
    def least_squared_error(solution: Solution) -> float:
        """The square below which round-off hides an error that is measured against a solution."""
        return energy_round_off(solution) ** 2

    @staticmethod
    def last_warnings(solution: Spline, fields: dict[str, Floats]) -> list[str]:
        """As `warnings`, for what is checked only on the iterate with which a run ends."""
        return []

    def reason_to_stop(
        self, solution: Solution, estimate: Estimate, marked: Ints, last_estimator: float
    ) -> str | None:
        """Why the run cannot go on, as a key of `layout.STOP_REASONS`; None if it can."""
        return reason_to_stop(solution, estimate, marked, last_estimator)

    def columns(self, solution: Solution) -> dict[str, float]:
        """The values that this kind adds to the history, by the names of their columns."""
        return solution.values

    def fields(self, solution: Solution) -> dict[str, Floats]:
        """Further vectors to store with an iterate, such as the coefficients of a second spline."""
        return {name: spline.coefficients for name, spline in solution.splines.items()}

    def warnings(self, solution: Solution) -> list[str]:
        """The codes, from causes.py, of the reasons to distrust a solution or to lack a value."""
        return []
