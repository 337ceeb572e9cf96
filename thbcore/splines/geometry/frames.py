"""The values and derivatives of the geometry map at the points of some pieces.

*Pieces* are boxes inside an element, their *owner*, with one Gauss rule each. J is ∂x/∂ξ, where ξ
in (0, 1)^d are the element's own coordinates.

On a surface or a curve, J has more rows than columns. Its pseudo-inverse then stands for its
inverse, and the area for its determinant. That alone makes all derivatives the tangential ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from thbcore.expressions.grammar import shape_variables
from thbcore.expressions.program import Program
from thbcore.splines.geometry.tangents import traced_shape
from thbcore.splines.quadrature.cells import Warped
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support import pointwise
from thbcore.support.arrays import EPS, Bools, Floats, Ints
from thbcore.support.pointwise import Entry
from thbcore.support.trees import ArrayRecord


def in_words(point: Floats, negligible: float = 0.0) -> str:
    """A point as text for a message, with coordinates up to `negligible` shown as 0."""
    return "(" + ", ".join(f"{t if abs(t) > negligible else 0:.4g}" for t in point) + ")"


@dataclass(frozen=True, eq=False)
class Slopes(ArrayRecord):
    """The derivatives of the map by an element's coordinates."""

    jacobian: pointwise.Matrix  # [i][a] = ∂x_i/∂ξ_a, each [points or 1, pieces] or 0
    bends: dict[tuple[int, int], list[Entry]]  # [a, b][i] = ∂²x_i/∂ξ_a∂ξ_b, a ≤ b; empty if affine
    weight: Sequence[Entry]  # w and ∂w/∂ξ_a if rational; `bends` then belong to (w x, w)
    image: Sequence[Entry]  # x, if the map is rational

    @property
    def dim(self) -> int:
        """The number of the element's coordinates ξ."""
        return len(self.jacobian[0])

    @property
    def space_dim(self) -> int:
        """The number of the physical coordinates x."""
        return len(self.jacobian)

    @property
    def hessian(self) -> dict[tuple[int, int], list[Entry]]:
        """The second derivatives [a, b][i] of x, by the quotient rule if the map is rational."""
        # The result is never stored, since only traced functions read it.
        if not self.weight:
            return self.bends
        scale, w = 1 / self.weight[0], self.weight[1:]
        return {
            (a, b): [
                (second - (row[a] * w[b] + row[b] * w[a] + x * bend[-1])) * scale
                for x, row, second in zip(self.image, self.jacobian, bend, strict=False)
            ]
            for (a, b), bend in self.bends.items()
        }

    @cached_property
    def _inverted(self) -> tuple[pointwise.Matrix, Floats]:
        with np.errstate(all="ignore"):
            return pointwise.pseudo_inverse(self.jacobian)

    @property
    def inverse(self) -> pointwise.Matrix:
        """The inverse of the Jacobian: [a][i] = ∂ξ_a/∂x_i."""
        return self._inverted[0]

    @property
    def determinant(self) -> Floats:
        """The determinant of the Jacobian, with its sign. On a surface or a curve it has none."""
        return self._inverted[1]

    @cached_property
    def abs_det(self) -> Floats:
        """The ratio |det J| of physical volume to volume in the element's coordinates."""
        return abs(self.determinant)


@dataclass(frozen=True, eq=False)
class Frame(Slopes):
    """The map and its derivatives at the points of some pieces."""

    pieces: Pieces
    x: list[Floats]  # each broadcasts to [n_d, …, n_1, pieces]
    patch_index: Ints  # [pieces] the patch, counted from 0
    eps: float = EPS  # the relative round-off of the points

    @property
    def variables(self) -> list[Floats]:
        """The arguments of a user's expression: the coordinates, then the patch number from 1."""
        return [*self.x, self.patch_index + 1.0]

    def variables_for(self, program: Program) -> list[Floats]:
        """The coordinates, the patch number, and any further variables that a program reads."""
        if program.variable_count <= len(self.x) + 1:
            return self.variables
        normal = [self.variables[-1]] * len(self.x)  # these only keep the places
        if program.reads(range(len(self.x) + 1, 2 * len(self.x) + 1)):
            with np.errstate(all="ignore"):  # a collapsed face has no normal
                normal = [*map(self._on_grid, np.nan_to_num(self.outer_normal()))]
        shape = self.shape_variables if program.reads(shape_variables(len(self.x))) else ()
        return [*self.variables, *normal, *shape]

    def _on_grid(self, entry: Entry) -> Floats:
        """An entry of a pointwise matrix, in the shape of the coordinates `x`."""
        return self.pieces.spread(entry).reshape(*self.pieces.rule.shape[::-1], -1)

    @cached_property
    def shape_variables(self) -> list[Floats]:
        """On a surface or a curve, the values of the variables that an `Embedding` uses."""
        if self.dim == self.space_dim:
            return []
        with np.errstate(all="ignore"):
            return [*map(self._on_grid, traced_shape(self.slopes))]

    @property
    def slopes(self) -> Slopes:
        """The derivatives alone, as the argument for a traced (compiled pointwise) function."""
        return Slopes(self.jacobian, self.bends, self.weight, self.image)

    def points(self) -> Floats:
        """The physical points as one array [d, points, pieces]."""
        return np.array([self.pieces.flat(x) for x in self.x])

    def stacked(self, matrix: pointwise.Matrix) -> Floats:
        """The Jacobian or its inverse as one array [d, d, points, pieces]."""
        return np.array([[self.pieces.spread(entry) for entry in row] for row in matrix])

    def outer_normal(self) -> Floats:
        """On faces, the unit normal [d, points, pieces] out of the element and along the domain."""
        pieces, k = self.pieces, self.pieces.rule.normal
        assert k is not None
        normal = self.stacked(self.inverse)[k] * (2 * pieces.flat(pieces.coordinate(k)) - 1)
        return normal / np.linalg.norm(normal, axis=0)

    @cached_property
    def margin(self) -> Floats:
        """A physical distance [pieces] that is safely more than the round-off of the points."""
        entries = (abs(a) for row in self.jacobian for a in row if not pointwise.is_zero(a))
        longest_edge = reduce(np.maximum, entries).max(axis=0)
        largest_coordinate = self.pieces.flat(reduce(np.maximum, map(abs, self.x))).max(axis=0)
        return 16 * self.eps * (largest_coordinate + longest_edge)

    @cached_property
    def relative_eps(self) -> Floats:
        """The spacing of doubles relative to each piece's extent per direction, as [d, pieces]."""
        if isinstance(self.pieces, Warped):
            spacings = (self.pieces.spacing(v) for v in (self.points(), self.pieces.points))
            return np.maximum(*spacings)
        steps, count = np.zeros(self.pieces.size.shape), len(self.pieces)
        for x, row in zip(self.x, self.jacobian, strict=True):
            extents = {
                a: abs(entry[len(entry) // 2]) * self.pieces.size[a]
                for a, entry in enumerate(row)
                if not pointwise.is_zero(entry)
            }
            largest = abs(x.flat[:count]) + sum(extents.values()) + 1e-300
            for a, extent in extents.items():
                steps[a] = np.maximum(steps[a], extent / largest)
        # Round-off takes points off a surface, where the data may vary faster than along it.
        eps = self.eps * (1 if self.dim == self.space_dim else 8)
        return eps / np.maximum(steps, eps)

    def place(self, where: Bools) -> str:
        """The first point at which `where` [points, pieces] holds, in words."""
        points = self.points()
        first = points[:, np.broadcast_to(where, points.shape[1:])][:, 0]
        return in_words(first, 1e-14 * np.nan_to_num(abs(points)).max())
