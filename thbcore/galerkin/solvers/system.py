"""The matrix that a solver takes, and the result that it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.solvers.levels import Stencils
from thbcore.galerkin.solvers.null_space import NullSpace
from thbcore.galerkin.solvers.symmetric import Operator, Stiffness, dot
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats


class AccurateForm(Protocol):
    """The symmetric part of a form, without the round-off that its matrix has."""

    def __call__(self, x: Floats) -> Floats:
        """Its product with a vector."""

    def energy(self, x: Floats) -> float:
        """⦀U⦀² for the spline with the coefficients x."""


@dataclass(frozen=True)
class SystemMatrix:
    """The matrix stiffness + transport of a Galerkin system. Vectors are [functions].

    Attributes:
        stiffness: the symmetric part, which gives the energy.
        transport: [carriers, carriers] the rest of the form, if there is any.
        definite: whether `stiffness` is known to be positive definite.
        fixed: the functions that take Dirichlet data, and the pins of `null_space`.
        preconditioner: returns an approximate inverse of `stiffness`, which it builds only once.
        null_space: the motions that no side holds, if there are any.
        accurate: is given if the entries of `stiffness` have lost too many digits. They then serve
            only to find steps, and this gives the residuals and the energy.
    """

    space: Space
    stiffness: Stiffness
    transport: Stencils | csr_array | None
    definite: bool
    fixed: Bools
    preconditioner: Callable[[], Operator]
    null_space: NullSpace | None = None
    accurate: AccurateForm | None = None

    @property
    def symmetric(self) -> Operator:
        """A function that multiplies by the symmetric part."""
        return self.accurate or self.stiffness

    def projected(self, multiply: Operator) -> Operator:
        """An operator that is made to vanish on the `null_space`."""
        return self.null_space.projected(multiply) if self.null_space else multiply

    def times(self, x: Floats) -> Floats:
        """The product of the matrix and a vector."""
        product = self.projected(self.symmetric)(x)
        if self.transport is None:
            return product
        return product + self._restriction @ (self.transport @ (self.space.thb_extraction @ x))

    @cached_property
    def _restriction(self) -> csr_array:
        return self.space.thb_extraction.T

    def _sparse_transport(self) -> csr_array:
        transport = self.transport
        return transport.compressed() if isinstance(transport, Stencils) else transport

    @cached_property
    def transposed(self) -> "SystemMatrix":
        """The transposed matrix, which shares the symmetric part and the preconditioner."""
        return replace(
            self, transport=None if self.transport is None else self._sparse_transport().T
        )

    def as_sparse(self) -> csr_array:
        """The whole matrix as one sparse array."""
        if self.transport is None:
            return self.stiffness.whole()
        transport = self._restriction @ self._sparse_transport() @ self.space.thb_extraction
        return self.stiffness.whole() + transport

    def residual(self, load: Floats, x: Floats) -> Floats:
        """load - matrix · x, with 0 in the fixed rows."""
        return (load - self.times(x)) * ~self.fixed

    def energy(self, x: Floats) -> float:
        """⦀U⦀² for the spline with the coefficients x.

        The diffusion maps constants to zero, so the mean is subtracted first: it would add only
        round-off.
        """
        if self.accurate:
            return self.accurate.energy(x)
        sums = self.stiffness.row_sums
        return dot(x - x.mean(), self.stiffness.flows(x)) + (
            0 if sums is None else dot(sums, x * x)
        )

    def last_digit_norm(self, x: Floats) -> float:
        """The energy norm of a change in the last digit of every coefficient."""
        return EPS * float(np.sqrt(dot(abs(self.stiffness.diagonal), x * x)))


class SolverResult(NamedTuple):
    """The solution of a system."""

    x: Floats
    steps: int = 0  # that the solver took
    algebraic_error: float = 0.0  # its estimate of the distance from the exact x; 0 if x is exact
