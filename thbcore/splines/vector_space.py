"""Splines with several components, each in the same hierarchical space.

A vector of coefficients has the n components of one function side by side. The neighbours of a
B-spline in the first direction then still have successive numbers, and that is all that assembly
and multigrid rely on. So they serve any n without knowing it.

Legendre coefficients are stacked instead: an array [n Π(p + 1), elements] has all those of the
first component, then those of the second.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from thbcore.splines.carriers import Roles, from_parts
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Int32s, Ints


def side_by_side(components: list[Floats]) -> Floats:
    """One array [n · rows, …] from n arrays [rows, …], with their first rows first."""
    return np.stack(components, axis=1).reshape(-1, *components[0].shape[1:])


class VectorSpace(Space):
    """The space that `Space.power` returns. It counts functions and carriers once per component."""

    def __init__(self, scalar: Space, components: int) -> None:
        self._scalar, self.components = scalar, components
        self.mesh, self.basis = scalar.mesh, scalar.basis
        self.intervals, self.local = scalar.intervals, scalar.local

    @property
    def scalar(self) -> Space:
        return self._scalar

    def _numbers(self, of_scalar: Ints) -> Ints:
        """The numbers [..., n m] of all components of the functions or carriers [..., m]."""
        each = np.arange(self.components, dtype=of_scalar.dtype)
        return (self.components * of_scalar[..., None] + each).reshape(*of_scalar.shape[:-1], -1)

    def _on_each_component(self, matrix: csr_array) -> csr_array:
        """The matrix that applies a scalar one to each component."""
        n, (rows, columns) = self.components, matrix.shape
        repeated = matrix[np.arange(rows).repeat(n)]
        component = np.tile(np.arange(n, dtype=np.int32), rows).repeat(np.diff(repeated.indptr))
        indices = n * repeated.indices.astype(np.int32) + component
        return from_parts(repeated.indptr, indices, repeated.data, n * columns)

    @cached_property
    def cell_carriers(self) -> Int32s:
        return self._numbers(self.scalar.cell_carriers)

    @cached_property
    def carrier_level(self) -> Ints:
        return self.scalar.carrier_level.repeat(self.components)

    @property
    def carrier_body(self) -> Ints:
        return self.scalar.carrier_body.repeat(self.components)

    @cached_property
    def _roles(self) -> Roles:
        flags_or_numbers = (
            role.repeat(self.components) if role.dtype == bool else self._numbers(role)
            for role in self.scalar._roles
        )
        return Roles(*flags_or_numbers)

    @cached_property
    def two_scale(self) -> csr_array:
        return self._on_each_component(self.scalar.two_scale)

    def _extraction(self, truncate: bool) -> csr_array:
        matrix = self.scalar.thb_extraction if truncate else self.scalar.basis_extraction
        return self._on_each_component(matrix)

    def polynomials(self, values: Floats, elements: Ints | slice = slice(None)) -> Floats:
        components = np.ascontiguousarray(values.reshape(-1, self.components).T)
        return np.concatenate([self.scalar.polynomials(one, elements) for one in components])

    def b_spline_integrals(self, elements: Ints, moments: Floats) -> Floats:
        components = np.split(moments, self.components)
        return side_by_side([self.scalar.b_spline_integrals(elements, one) for one in components])

    def fitted(self, polynomials: Floats) -> Floats:
        components = np.split(polynomials, self.components)
        return side_by_side([self.scalar.fitted(one) for one in components])
