"""The rigid motions that no side holds, as splines, and solving in spite of them.

For each motion one function, its *pin*, is held fixed while the system is solved, and the motions
are added afterwards so that the solution has given L² products with them. A rotation lies in the
space only if the map does. Otherwise a spline near it stands in, which has a little energy, and the
solution is sought among the splines that have those products.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.solvers.symmetric import Operator, Stiffness
from thbcore.support.arrays import Floats, Ints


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

    basis: csr_array  # [motions, functions] their coefficients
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
