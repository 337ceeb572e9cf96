"""Quadrature on pieces that are bent to follow a surface, so that their points form no grid.

A *piece* is a box with one Gauss rule. Here it lies in a *cell*: a part of an element between
surfaces, which is the image of the unit cube.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from thbcore.splines import tensor
from thbcore.splines.quadrature import scattered
from thbcore.splines.quadrature.pieces import Family, Pieces, gauss, legendre, legendre_derivative
from thbcore.support.arrays import EPS, Floats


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
            return scattered.evaluate(self.points, degree, coefficients)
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
        return scattered.sums(self.points, degree, values * self.weights)

    def integral(self, values: Floats | float) -> Floats:
        return (values * self.weights).sum(axis=0)

    def coordinate(self, k: int) -> Floats:
        return self.points[k].reshape(*self.rule.shape[::-1], len(self))

    def on_whole(self, values: Floats, degree: Sequence[int]) -> tuple[Pieces, Floats]:
        """A piece that covers each owner, with values [points, owners] to replace the given ones.

        The new values are the L² projection onto the polynomials of a degree. They have the same
        integrals against these polynomials, and lie on a tensor grid.
        """
        free, first = self.rule.free, np.flatnonzero(np.diff(self.owner, prepend=-1))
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
