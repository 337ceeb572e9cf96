"""Formulas on a sphere or a circle about the origin, rewritten so that they keep their digits.

There, 1 - z and 1 - z² only touch 0, and near the pole they are mostly round-off. Their roots and
powers could not be integrated. Both are sums of squares on the sphere, in which nothing cancels.
Each form is recognised by a fit to its values at a few points, however it is spelled.
"""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np

from thbcore.expressions.grammar import variables_in
from thbcore.expressions.graph import Node, coordinate, derivative, number, operate, rebuilt, total
from thbcore.expressions.program import Program
from thbcore.support.arrays import Floats

FIT = 1e-13  # the relative tolerance of the fits, and of the radius


def _fit(columns: Floats, values: Floats) -> Floats | None:
    """The weights with which some columns [points, n] sum to the values; None if there are none."""
    weights = np.linalg.lstsq(columns, values)[0]
    return weights if abs(columns @ weights - values).max() <= FIT * abs(values).max() else None


def _axis(direction: Floats) -> list[Node]:
    """A unit vector without the round-off of a fit."""
    clean = np.where(abs(direction) > FIT, direction, 0.0)
    return [*map(number, clean / np.linalg.norm(clean))]


def _is_quadratic(node: Node, dim: int) -> bool:
    """Whether an expression is a polynomial of degree up to 2, which a few points determine."""
    seconds = (derivative(derivative(node, a), b) for a in range(dim) for b in range(a + 1))
    is_plain = not node.piecewise and max(variables_in([node]), default=dim) < dim
    return is_plain and all(second.constant for second in seconds)


def _as_squares(base: Node, x: Sequence[Floats], dim: int, radius: float) -> Node:
    """A multiple of the squared distance from a point or an axis that equals the base; or that."""
    if not _is_quadratic(base, dim) or not (values := Program([base])(x)[0]).min() > 0:
        return base
    units = np.array(x[:dim]) / radius
    position = [coordinate(a) / radius for a in range(dim)]
    if (line := _fit(np.vstack([np.ones(len(values)), units]).T, values)) is not None:
        if abs(np.linalg.norm(line[1:]) - line[0]) > FIT * line[0]:
            return base
        gaps = map(Node.__add__, position, _axis(line[1:] / line[0]))
        return line[0] / 2 * total(gap * gap for gap in gaps)
    pairs = np.array([*combinations_with_replacement(range(dim), 2)]).T
    if (weights := _fit((units[pairs[0]] * units[pairs[1]]).T, values)) is None:
        return base
    form = np.zeros((dim, dim))
    form[*pairs] = weights
    sizes, axes = np.linalg.eigh(form + form.T)
    if max(abs(sizes[0]), sizes[-1] - sizes[1]) > FIT * sizes[-1]:
        return base
    across = combinations(zip(_axis(axes[:, 0]), position, strict=True), 2)
    minors = (k * b - n * a for (k, a), (n, b) in across)
    return sizes[-1] / 2 * total(minor * minor for minor in minors)


def radius_of(points: Floats) -> float | None:
    """The radius of the sphere about the origin on which some points [d, …] lie, if they do."""
    radii = np.linalg.norm(points, axis=0)
    return float(f"{radii.mean():.15g}") if np.ptp(radii) <= FIT * radii.max() else None


def respelled_on_sphere(expression: Node, x: Sequence[Floats], dim: int, radius: float) -> Node:
    """An expression that is equal on a sphere in `dim` coordinates.

    Args:
        x: the values of each variable at a few points in general position on it.
    """
    length = operate("sqrt", total(coordinate(a) * coordinate(a) for a in range(dim))) / radius

    def build(name: str, arguments: list[Node]) -> Node:
        first, last = arguments[0], arguments[-1]
        is_whole_power = last.constant and last.value >= 0 and last.value.is_integer()
        if name in ("sqrt", "cbrt", "log") or (name == "**" and not is_whole_power):
            return operate(name, _as_squares(first, x, dim, radius), *arguments[1:])
        if name == "/":
            return first / _as_squares(last, x, dim, radius)
        if name in ("acos", "asin"):  # `respelled` then sees the cosine of an angle
            return operate(name, first / length)
        return operate(name, *arguments)

    return rebuilt(expression, build)
