"""The constants on floating pieces of the domain, which the stiffness matrix maps to zero.

Such a piece has only Neumann sides. One function on it, its *pin*, is held fixed while the system
is solved, and a constant is added afterwards. THB-splines sum to one, so the coefficients of a
constant are all equal.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.solvers.symmetric import Operator, Stiffness
from thbcore.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Constants:
    """The null space of a stiffness matrix. Vectors are [functions]."""

    basis: csr_array  # [pieces, functions] the coefficients of the function 1 on each piece
    masses: Floats  # ∫ τ_i

    @cached_property
    def pins(self) -> Ints:
        """[pieces] the function with the largest integral, at which round-off does least harm."""
        return np.asarray((self.basis * self.masses).argmax(axis=1)).ravel()

    def per_volume(self, integrals: Floats) -> Floats:
        """A number [pieces] for each piece, divided by its volume, at each of its functions."""
        return self.basis.T @ (integrals / (self.basis @ self.masses))

    def balanced(self, load: Floats) -> Floats:
        """The load without that of the constant source which keeps it from summing to zero."""
        return load - self.masses * self.per_volume(self.basis @ load)

    def with_integrals(self, x: Floats, integrals: Floats | float) -> Floats:
        """A spline plus the constants that give it these integrals [pieces]."""
        return x + self.per_volume(integrals - self.basis @ (self.masses * x))

    def definite(self, stiffness: Stiffness) -> Stiffness:
        """A definite matrix to factor, which has the same solutions for balanced loads."""
        diagonal = stiffness.diagonal.copy()
        diagonal[self.pins] *= 2
        return replace(stiffness, diagonal=diagonal)

    def pinned(self, inverse: Operator) -> Operator:
        """An approximate inverse with the pins fixed, from one that takes balanced loads.

        It is as good as the given one. One that merely left out the pins would be far weaker on
        the splines that are constant but at a pin.
        """

        def apply(residual: Floats) -> Floats:
            load = residual.copy()
            load[self.pins] = 0
            load[self.pins] = -(self.basis @ load)
            x = inverse(load)
            return x - self.basis.T @ x[self.pins]

        return apply
