"""What a solver takes and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from thbcore.solvers.levels import Stencils
from thbcore.solvers.symmetric import Stiffness, dot
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats


@dataclass(frozen=True)
class System:
    """(matrix + transport) x = load in the rows that are not fixed; x = values in the others."""

    space: Space
    levels: Callable[[], Stencils]  # `matrix` on the B-splines of each level, for multigrid
    matrix: Stiffness  # of the energy
    transport: Stencils | None  # the rest of the form, on the carriers
    definite: bool  # `matrix` is known to be positive definite
    load: Floats
    boundary: Bools  # [carriers] those with a trace on a Dirichlet side
    values: Floats

    @cached_property
    def fixed(self) -> Bools:
        """The functions that take Dirichlet data."""
        return self.boundary[self.space.active]

    def times(self, x: Floats) -> Floats:
        """The left-hand side."""
        if self.transport is None:
            return self.matrix(x)
        return self.matrix(x) + self._restriction @ (self.transport @ (self.space.truncated @ x))

    @cached_property
    def _restriction(self) -> csr_array:
        return self.space.truncated.T

    def whole(self) -> csr_array:
        """The left-hand side as one matrix."""
        if self.transport is None:
            return self.matrix.whole()
        transport = self._restriction @ self.transport.compressed() @ self.space.truncated
        return self.matrix.whole() + transport

    def residual(self, x: Floats) -> Floats:
        """What the left-hand side lacks of the load, with 0 in the fixed rows."""
        return (self.load - self.times(x)) * ~self.fixed

    def energy(self, x: Floats) -> float:
        """⦀U⦀². A constant has no flows, and is taken off for its round-off."""
        sums = self.matrix.row_sums
        return dot(x - x.mean(), self.matrix.flows(x)) + (0 if sums is None else dot(sums, x * x))

    def resolution(self, x: Floats) -> float:
        """The energy norm of a change in the last digit of every coefficient."""
        return EPS * float(np.sqrt(dot(abs(self.matrix.diagonal), x * x)))


class Solved(NamedTuple):
    """A solution of a system, and the steps that it took."""

    x: Floats
    steps: int
    left: float = 0.0  # the estimate of the algebraic error; 0 if it is exact
