"""What a solver takes and what it returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from thbcore.assembly.stencils import Stencils
from thbcore.solvers.symmetric import Stiffness, dot
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats


@dataclass(frozen=True)
class System:
    """matrix · x = load in the rows that are not fixed, and x = values in the others."""

    space: Space
    stencils: Stencils  # the same form on the B-splines of each level, for multigrid
    matrix: Stiffness
    load: Floats
    boundary: Bools  # [carriers] those with a trace on a Dirichlet side
    values: Floats

    @cached_property
    def fixed(self) -> Bools:
        """The functions that take Dirichlet data."""
        return self.boundary[self.space.active]

    def residual(self, x: Floats) -> Floats:
        """load - matrix · x, with 0 in the fixed rows."""
        return (self.load - self.matrix(x)) * ~self.fixed

    def energy(self, x: Floats) -> float:
        """⦀U⦀². A constant has none, and is taken off for its round-off."""
        return dot(x - x.mean(), self.matrix(x))

    def resolution(self, x: Floats) -> float:
        """The energy norm of a change in the last digit of every coefficient."""
        return EPS * float(np.sqrt(dot(self.matrix.diagonal, x * x)))


class Solved(NamedTuple):
    """A solution of a system, and the steps that it took."""

    x: Floats
    steps: int


class Solver(Protocol):
    """Solves a system, or raises BreakdownError."""

    def __call__(self, system: System, start: Floats | None) -> Solved:
        """`start` is a guess that is off by less than the discretisation error."""
