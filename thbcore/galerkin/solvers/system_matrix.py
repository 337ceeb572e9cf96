"""The matrix that a solver takes, with the rigid motions that no side holds.

For each such motion one function, its *pin*, is held fixed while the system is solved, and the
motions are added afterwards so that the solution has given L² products with them. A rotation lies
in the space only if the map does. Otherwise a spline near it stands in, which has a little energy,
and the solution is sought among the splines that have those products.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.solvers.sparse import Operator, Stencils, Stiffness, dot
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats, Ints


def pivots(rows: Floats) -> Ints:
    """For each row a column, by elimination with the largest entry. They form a regular matrix."""
    rows, columns = rows.copy(), []
    for k, row in enumerate(rows):
        columns.append(column := abs(row).argmax())
        later = k + 1 + np.flatnonzero(rows[k + 1 :, column])
        rows[later] -= np.outer(rows[later, column] / (row[column] or 1), row)
    return np.array(columns, dtype=np.int64)


@dataclass(frozen=True)
class NullSpace:
    """Some motions z that the stiffness matrix maps to zero, or nearly. Vectors are [functions]."""

    basis: csr_array  # [motions, functions] the coefficients of the splines that stand for them
    moments: csr_array  # [motions, functions] ∫ z·τ_i
    is_constant: bool  # whether they are constants, on which the matrix vanishes exactly

    @cached_property
    def pins(self) -> Ints:
        """[motions] large functions that are far apart, at which round-off does least harm."""
        return pivots(self.moments.toarray())

    @cached_property
    def _inverse_gram(self) -> Floats:
        return np.linalg.inv((self.basis @ self.moments.T).toarray())

    def load_with(self, products: Floats) -> Floats:
        """The load of the motion that has these L² products [motions] with the motions."""
        return self.moments.T @ (self._inverse_gram @ products)

    def balanced(self, load: Floats) -> Floats:
        """The load without that of the motion which keeps it from balancing."""
        return load - self.load_with(self.basis @ load)

    def with_products(self, x: Floats, products: Floats | float) -> Floats:
        """A spline plus the motion that gives it these L² products [motions] with the motions."""
        return x + self.basis.T @ (self._inverse_gram.T @ (products - self.moments @ x))

    def projected(self, multiply: Operator) -> Operator:
        """A matrix on the splines that are orthogonal to the motions, which maps these to zero."""
        if self.is_constant:
            return multiply
        return lambda x: self.balanced(multiply(self.with_products(x, 0.0)))

    def definite(self, stiffness: Stiffness) -> Stiffness:
        """A definite matrix to factor, which has the same solutions for balanced loads."""
        diagonal = stiffness.diagonal.copy()
        diagonal[self.pins] *= 2
        return replace(stiffness, diagonal=diagonal)

    def pinned(self, inverse: Operator) -> Operator:
        """An approximate inverse with the pins fixed, from one that takes balanced loads.

        It is as good as the given one. One that merely left out the pins would be far weaker on
        the splines that are rigid but at a pin.
        """
        from_pins = np.linalg.inv(self.basis[:, self.pins].toarray())

        def apply(residual: Floats) -> Floats:
            load = residual.copy()
            load[self.pins] = 0
            load[self.pins] = -from_pins @ (self.basis @ load)
            x = inverse(load)
            x = x - self.basis.T @ (x[self.pins] @ from_pins)
            x[self.pins] = 0
            return x

        return apply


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
        sampled_form: is given if the entries of `stiffness` have lost too many digits. They then
            serve
            only to find steps, and this gives the residuals and the energy.
    """

    space: Space
    stiffness: Stiffness
    transport: Stencils | csr_array | None
    definite: bool
    fixed: Bools
    preconditioner: Callable[[], Operator]
    null_space: NullSpace | None = None
    sampled_form: AccurateForm | None = None

    @property
    def symmetric(self) -> Operator:
        """A function that multiplies by the symmetric part."""
        return self.sampled_form or self.stiffness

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
        transport = None if self.transport is None else self._sparse_transport().T
        return replace(self, transport=transport)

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
        if self.sampled_form:
            return self.sampled_form.energy(x)
        sums, diffusive = self.stiffness.row_sums, dot(x - x.mean(), self.stiffness.flows(x))
        return diffusive if sums is None else diffusive + dot(sums, x * x)

    def last_digit_norm(self, x: Floats) -> float:
        """The energy norm of a change in the last digit of every coefficient."""
        return EPS * float(np.sqrt(dot(abs(self.stiffness.diagonal), x * x)))


class SolverResult(NamedTuple):
    """The solution x of a system, or the step x that removes a residual."""

    x: Floats
    steps: int = 0  # that the solver took
    algebraic_error: float = 0.0  # its estimate of the distance from the exact x; 0 if x is exact
