"""Quadrature on pieces that are bent to follow a surface.

A *piece* is a box with one Gauss rule. Here it lies in a *cell*: a part of an element between
surfaces, which is the image of the unit cube. Its points form no grid, so sum factorisation does
not apply, and a compiled loop evaluates the Legendre polynomials point by point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np

from thbcore.splines import tensor
from thbcore.splines.quadrature.pieces import Family, Pieces, gauss, legendre, legendre_derivative
from thbcore.support.arrays import EPS, Floats, Ints
from thbcore.support.kernels import kernel

LANES = 32  # pieces that are handled at a time, so that the inner loops are vectorised
# Values of smaller magnitude count as 0. The far tails of a thin feature would otherwise become
# subnormal numbers, which are very slow.
FLUSHED = 1e-250


@kernel("void(f8[:, :, ::1], i8[::1], f8[:, ::1], f8[:, ::1], b1)")
def _transform(points: Floats, sizes: Ints, modes: Floats, values: Floats, to_modes: bool) -> None:
    """Fill `values` [points, pieces] with the polynomials that have the coefficients `modes`.

    With `to_modes`, apply the transpose instead: add to `modes` [Π sizes, pieces] the sums of the
    values times each polynomial. `sizes` [d] is the degree plus 1.
    """
    dim, count, pieces = points.shape
    line, basis = np.ones((sizes.max(), LANES)), np.zeros((len(modes), LANES))
    coefficients, total = np.zeros((len(modes), LANES)), np.zeros(LANES)
    for start in range(0, pieces, LANES):
        lanes = min(LANES, pieces - start)
        for i in range(len(modes)):
            for n in range(lanes):
                given = modes[i, start + n]
                coefficients[i, n] = 0.0 if abs(given) < FLUSHED else given
        for q in range(count):
            filled = 1
            for n in range(lanes):
                given = values[q, start + n] if to_modes else 1.0
                basis[0, n] = 0.0 if abs(given) < FLUSHED else given
            for k in range(dim):
                for j in range(1, sizes[k]):
                    a, b, norm = (2 * j - 1) / j, (j - 1) / j, np.sqrt(2.0 * j + 1)
                    for n in range(lanes):
                        t = 2 * points[k, q, start + n] - 1
                        line[j, n] = a * t * line[j - 1, n] - b * line[max(j - 2, 0), n]
                    for i in range(filled):
                        for n in range(lanes):
                            basis[j * filled + i, n] = norm * line[j, n] * basis[i, n]
                filled *= sizes[k]
            total[:] = 0
            for i in range(filled):
                if to_modes:
                    for n in range(lanes):
                        coefficients[i, n] += basis[i, n]
                else:
                    for n in range(lanes):
                        total[n] += coefficients[i, n] * basis[i, n]
            if not to_modes:
                for n in range(lanes):
                    values[q, start + n] = total[n]
        for i in range(len(modes) if to_modes else 0):
            for n in range(lanes):
                modes[i, start + n] = coefficients[i, n]


def _for_kernel(values: Floats) -> Floats:
    """The values as a contiguous, writable array of doubles, as the kernel's signature asks."""
    return np.require(values, float, ["C", "W"])


@dataclass(frozen=True, eq=False)
class Warped(Pieces):
    """Boxes in the unit cube of a cell, together with their images in the element.

    `low` and `size` are in the coordinates of the cell.
    """

    points: Floats  # [d, points, pieces] in the coordinates of the element
    stretch: Floats  # [points, pieces] the Jacobian determinant from the cell to the element

    @cached_property
    def weights(self) -> Floats:
        return self.rule.product * self.stretch * self.size.prod(axis=0)

    @cached_property
    def volume(self) -> Floats:
        return self.weights.sum(axis=0)

    def moved(self, shift: Floats, scale: Floats) -> Self:
        points = shift[:, None] + scale[:, None] * self.points
        return replace(self, points=points, stretch=self.stretch * scale.prod(axis=0))

    def table(self, family: Family, k: int, degree: int, derivative: int = 0) -> Floats:
        """[pieces, points, degree + 1] a univariate basis at coordinate k of the points."""
        key = family, k, degree, derivative
        if key not in self._tables:
            self._tables[key] = family(np.ascontiguousarray(self.points[k].T), degree, derivative)
        return self._tables[key]

    def evaluate(
        self, coefficients: Floats, degree: Sequence[int], *along: int, family: Family = legendre
    ) -> Floats:
        if family is legendre:
            if along:
                factors = [
                    (legendre_derivative(p, along.count(k))[None], None)
                    for k, p in enumerate(degree)
                ]
                coefficients = tensor.apply(factors, coefficients)
            values = np.empty(self.shape)
            modes = _for_kernel(np.broadcast_to(coefficients, (len(coefficients), len(self))))
            _transform(_for_kernel(self.points), np.add(degree, 1), modes, values, False)
            return values
        first, *others = (self.table(family, k, p, along.count(k)) for k, p in enumerate(degree))
        values = first @ coefficients.T.reshape(len(self), -1, degree[0] + 1).swapaxes(1, 2)
        for table in others:
            values = values.reshape(*table.shape[:2], -1, table.shape[2])
            values = np.einsum("nqri,nqi->nqr", values, table)
        return np.ascontiguousarray(values[:, :, 0].T)

    def basis(self, degree: Sequence[int], *along: int) -> Floats:
        values = np.ones((1, 1, 1))
        for k, p in enumerate(degree):
            slow = self.table(legendre, k, p, along.count(k))
            values = (slow[..., None] * values[:, :, None]).reshape(*slow.shape[:2], -1)
        return values

    def moments(self, values: Floats, degree: Sequence[int]) -> Floats:
        modes, sizes = np.zeros((prod(p + 1 for p in degree), len(self))), np.add(degree, 1)
        _transform(_for_kernel(self.points), sizes, modes, _for_kernel(values * self.weights), True)
        return modes

    def integral(self, values: Floats | float) -> Floats:
        return (values * self.weights).sum(axis=0)

    def coordinate(self, k: int) -> Floats:
        return self.points[k].reshape(*self.rule.shape[::-1], len(self))

    def on_whole(self, values: Floats, degree: Sequence[int]) -> tuple[Pieces, Floats]:
        """A piece that covers each owner, with values [points, owners] to replace the given ones.

        The new values are the L² projection onto the polynomials of a degree. They have the same
        integrals against these polynomials, and lie on a tensor grid.
        """
        free, first = self.rule.free, self._starts
        degree = [p if k in free else 0 for k, p in enumerate(degree)]
        whole = Pieces.whole(gauss(tuple(p + 1 for p in degree), self.rule.normal), len(first))
        if self.rule.normal is not None:
            whole.low[self.rule.normal] = self.points[self.rule.normal, 0, first]
        return whole, whole.evaluate(self.total(self.moments(values, degree)), degree)

    def spacing(self, coordinates: Floats) -> Floats:
        """[d, pieces] the spacing of doubles, relative to a piece's extent in each direction.

        Both are measured in `coordinates` [components, points, pieces], which may be physical.
        """
        extent = np.max([self.extents(values) for values in coordinates], axis=0)
        return EPS / np.maximum(
            extent / (abs(coordinates[:, 0]).max(axis=0) + extent + 1e-300), EPS
        )

    def extents(self, values: Floats) -> Floats:
        """[d, pieces] how far values [points, pieces] move along each direction of the cell."""
        grid, dim = values.reshape(*self.rule.shape[::-1], len(self)), len(self.low)
        ends = (grid.take([0, -1], axis=dim - 1 - k) for k in range(dim))
        steps = (np.diff(pair, axis=dim - 1 - k) for k, pair in enumerate(ends))
        return np.array([abs(step).reshape(-1, len(self)).max(axis=0) for step in steps])
