"""The tangents, the normal and the curvature of a surface or a curve, from its map."""

from typing import TYPE_CHECKING

from thbcore.expressions.tracing import traced
from thbcore.support.pointwise import Entry, Matrix, congruence, determinant, dot, times, transpose

if TYPE_CHECKING:
    from thbcore.splines.geometry.frames import Slopes


def _unit(vector: list[Entry]) -> list[Entry]:
    scale = 1 / dot(vector, vector) ** 0.5
    return [dot([entry], [scale]) for entry in vector]


def unit_normal(jacobian: Matrix) -> list[Entry]:
    """The normal of a surface in space or of a curve in the plane.

    That of a surface is along the cross product of its two tangents, and that of a curve points to
    its right.
    """
    minors = (determinant([*jacobian[:i], *jacobian[i + 1 :]]) for i in range(len(jacobian)))
    return _unit([-minor if i % 2 else minor for i, minor in enumerate(minors)])


def unit_tangents(jacobian: Matrix) -> Matrix:
    """An orthonormal basis of the tangent space as rows, by the method of Gram and Schmidt."""
    rows: list[list[Entry]] = []
    for column in transpose(jacobian):
        known = times(transpose(rows), times(rows, column)) or [0.0] * len(column)
        rows.append(_unit([a - b for a, b in zip(column, known, strict=True)]))
    return rows


def tangential(jacobian: Matrix, matrix: Matrix) -> Matrix:
    """How a symmetric matrix acts on the `unit_tangents`. On a flat domain it is itself."""
    is_flat = len(jacobian) == len(jacobian[0])
    return matrix if is_flat else congruence(unit_tangents(jacobian), matrix)


@traced
def traced_shape(slopes: "Slopes") -> list[Entry]:
    """The ν of an `Embedding`, and then its tangential derivatives by each coordinate."""
    inverse, axes, hessian = slopes.inverse, range(slopes.dim), slopes.hessian

    def bend(a: int, b: int) -> list[Entry]:
        return hessian.get((min(a, b), max(a, b)), [0.0] * slopes.space_dim)

    if slopes.dim == 1:
        (direction,) = unit_tangents(slopes.jacobian)
        along, pairs = dot(direction, bend(0, 0)), zip(bend(0, 0), direction, strict=True)
        by_xi = [[(second - along * t) / slopes.abs_det for second, t in pairs]]
    else:  # these are Weingarten's equations
        direction = unit_normal(slopes.jacobian)
        second_form = [[-dot(direction, bend(a, b)) for b in axes] for a in axes]
        by_xi = [times(transpose(inverse), row) for row in second_form]
    return [*direction, *(e for row in transpose(inverse) for e in times(transpose(by_xi), row))]
