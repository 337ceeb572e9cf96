"""The patches of simple shapes: box, polygon, disk, sector, annulus, plate with a hole, sphere.

Every map is exact and bi-Lipschitz. Stored runs and users' `refine` steps depend on the order of
the patches and on their parameters, so a layout that has been released must not change.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from thbcore.splines.geometry.patch import BOX_SIDES, Domain, LabelledDomain, Patch, Side
from thbcore.splines.geometry.polygons import quadrilaterals
from thbcore.support.arrays import Floats

MOST_PARTS = 64  # into which an annulus is cut along the radius, or along the angle
_LINEAR, _QUADRATIC = (0.0, 0.0, 1.0, 1.0), (0.0, 0.0, 0.0, 1.0, 1.0, 1.0)


class _Curve(NamedTuple):
    """A rational quadratic Bézier curve in the complex plane."""

    start: complex
    middle: complex  # the control point between the ends
    end: complex
    weight: float = 1.0  # that of `middle`


class _Tile(NamedTuple):
    """A patch of one element, with the names of its four sides. An interface has the name ""."""

    patch: Patch
    names: Sequence[str]


def _direction(angle: float) -> complex:
    """The unit vector at an angle. It is exact on the axes."""
    return complex(*(t if abs(t) > 1e-14 else 0.0 for t in (math.cos(angle), math.sin(angle))))


def _segment(start: complex, end: complex) -> _Curve:
    return _Curve(start, (start + end) / 2, end)


def _arc(radius: float, first: float, last: float) -> _Curve:
    """The arc about the origin between two angles that are less than π apart."""
    weight = math.cos((last - first) / 2)
    middle = radius / weight * _direction((first + last) / 2)
    return _Curve(radius * _direction(first), middle, radius * _direction(last), weight)


def _points(points: Iterable[complex]) -> tuple[tuple[float, float], ...]:
    return tuple((point.real + 0.0, point.imag + 0.0) for point in points)


def _quadrilateral(a: complex, b: complex, c: complex, d: complex) -> Patch:
    """The bilinear patch with these corners in turn. Its sides are ad, bc, ab and dc."""
    return Patch((1, 1), (_LINEAR, _LINEAR), _points([a, b, d, c]))


def _between(inner: _Curve, outer: _Curve) -> Patch:
    """The ruled patch whose first parameter runs from one curve to the other."""
    points = _points(point for pair in zip(inner[:3], outer[:3], strict=True) for point in pair)
    return Patch((1, 2), (_LINEAR, _QUADRATIC), points, (1, 1, inner.weight, outer.weight, 1, 1))


def _layout(tiles: Sequence[_Tile], order: Sequence[str]) -> LabelledDomain:
    """Glue the sides without a name that have the same ends, and list the names in some order."""
    names: dict[str, list[Side]] = {name: [] for name in order}
    by_ends: dict[frozenset[tuple[float, ...]], list[Side]] = {}
    for number, (patch, labels) in enumerate(tiles, 1):
        row = patch.degree[0]
        a, b, d, c = (patch.control_points[n] for n in (0, row, -1 - row, -1))
        for side, ends in enumerate([(a, d), (b, c), (a, b), (d, c)]):
            name = labels[side]
            sides = names[name] if name else by_ends.setdefault(frozenset(ends), [])
            sides.append((number, side + 1))
    interfaces = tuple(sorted((first, second) for first, second in by_ends.values()))
    walls = tuple(sorted(side for sides in names.values() for side in sides))
    domain = Domain(tuple(tile.patch for tile in tiles), interfaces, walls)
    used = {name: tuple(sides) for name, sides in names.items() if sides}
    return LabelledDomain(domain, used, numbers="nothing")


def _equal_parts(angle: float, widest: float) -> list[float]:
    """The angles that cut (0, angle) into as few equal parts as are at most so wide."""
    count = min(max(math.ceil(angle / widest - 1e-9), 1), MOST_PARTS)
    return [angle * (n / count) for n in range(count + 1)]


def box(low: Sequence[float], high: Sequence[float]) -> LabelledDomain:
    """The box between two corners, as one patch whose parameters run along the axes."""
    unit = Patch.box(len(low))
    corners = tuple(corner[::-1] for corner in product(*zip(low[::-1], high[::-1], strict=True)))
    names = {name: ((1, n),) for n, name in enumerate(BOX_SIDES[: 2 * len(low)], 1)}
    return LabelledDomain(Domain((replace(unit, control_points=corners),)), dict(names))


def polygon(vertices: Sequence[complex]) -> LabelledDomain:
    """A simple polygon, cut into convex quadrilaterals."""
    names = [f"edge{n + 1}" for n in range(len(vertices))]
    tiles = []
    for corners, edges in quadrilaterals(vertices):
        ab, bc, cd, da = ("" if edge is None else names[edge] for edge in edges)
        tiles.append(_Tile(_quadrilateral(*corners), (da, bc, ab, cd)))
    return _layout(tiles, names)


def disk(radius: float) -> LabelledDomain:
    """A disk about the origin: a square in the middle, and four patches round it."""
    angles = [math.pi / 2 * n - math.pi / 4 for n in (0, 1, 2, 3, 4)]
    corners = [complex(x, y) * 0.4 * radius for x, y in ((1, -1), (1, 1), (-1, 1), (-1, -1))]
    rim = [corner / abs(corner) * radius for corner in corners]
    tiles = [_Tile(_quadrilateral(corners[3], *corners[:3]), [""] * 4)]
    for n in range(4):
        arc = _arc(radius, *angles[n : n + 2])._replace(start=rim[n], end=rim[(n + 1) % 4])
        edge = _segment(corners[n], corners[(n + 1) % 4])
        tiles.append(_Tile(_between(edge, arc), ("", "arc", "", "")))
    return _layout(tiles, ["arc"])


def sector(angle: float, radius: float) -> LabelledDomain:
    """A sector in equal wedges of at most a right angle.

    Each wedge is a kite whose parameters start at the origin, and two patches that reach the arc.
    The three meet at angles of 120°.
    """
    tiles, angles = [], _equal_parts(angle, math.pi / 2)
    for first, last in pairwise(angles):
        middle = (first + last) / 2
        start, end = "start" if first == 0 else "", "end" if last == angle else ""
        a, b = (radius / 2 * _direction(t) for t in (first, last))
        reach = math.sin(math.pi / 3 + middle - first) / math.sin(math.pi / 3)
        tip = radius / 2 * reach * _direction(middle)
        tiles += [
            _Tile(_quadrilateral(0j, a, tip, b), (end, "", start, "")),
            _Tile(_between(_segment(a, tip), _arc(radius, first, middle)), ("", "arc", start, "")),
            _Tile(_between(_segment(tip, b), _arc(radius, middle, last)), ("", "arc", "", end)),
        ]
    return _layout(tiles, ["start", "arc", "end"])


def _radii(inner: float, outer: float, ratio: float) -> list[float]:
    """A geometric sequence from one radius to the other, whose ratio is at most the given one."""
    steps = _equal_parts(math.log(outer / inner), math.log(ratio))
    return [inner, *(inner * math.exp(step) for step in steps[1:-1]), outer]


def _rings(radii: Sequence[float], angles: Sequence[float], names: Sequence[str]) -> list[_Tile]:
    """The patches between some radii and angles. `names` are those of the four outer sides."""
    tiles = []
    for (inner, outer), (first, last) in product(pairwise(radii), pairwise(angles)):
        outside = inner == radii[0], outer == radii[-1], first == angles[0], last == angles[-1]
        labels = [name if out else "" for name, out in zip(names, outside, strict=True)]
        tiles.append(_Tile(_between(_arc(inner, first, last), _arc(outer, first, last)), labels))
    return tiles


def annulus(inner: float, outer: float, angle: float | None) -> LabelledDomain:
    """An annulus up to an angle, or a closed one, in patches of moderate aspect ratios."""
    extent, ends = (2 * math.pi, ("", "")) if angle is None else (angle, ("start", "end"))
    radii = _radii(inner, outer, min(3, math.exp(2.5 * extent)))
    angles = _equal_parts(extent, min(math.pi / 2, 2.5 * math.log(radii[1] / inner)))
    names = ("inner", "outer", *ends)
    return _layout(_rings(radii, angles, names), ("inner", "outer", "start", "end"))


def plate_with_hole(size: float, radius: float) -> LabelledDomain:
    """The square (0, size)² without a disk about the origin. A small hole has rings round it."""
    angles = [0.0, math.pi / 4, math.pi / 2]
    radii = _radii(radius, size / 2, 3) if size > 3 * radius else [radius]
    tiles = _rings(radii, angles, ("hole", "", "bottom", "left"))
    hole, corner = "" if tiles else "hole", complex(size, size)
    right, top = _segment(complex(size), corner), _segment(corner, complex(0, size))
    tiles += [
        _Tile(_between(_arc(radii[-1], *angles[:2]), right), (hole, "right", "bottom", "")),
        _Tile(_between(_arc(radii[-1], *angles[1:]), top), (hole, "top", "", "left")),
    ]
    return _layout(tiles, ("hole", *BOX_SIDES[:4]))


def _top_of_sphere() -> Floats:
    """The homogeneous control points [5, 5, 4] of the part z ≥ |x|, |y| of the unit sphere.

    Seen from the south pole, this part is a square with circular sides in the plane z = 0, which is
    a biquadratic patch (u, v) / w. Projecting it back doubles the degree (J. E. Cobb, 1988).
    """
    corner, weight = (math.sqrt(3) - 1) / 2, math.cos(math.pi / 12)
    u = np.outer([corner, math.sqrt(2) - weight, corner], [-1, 0, 1])
    v, w = u.T, np.array([[1, weight, 1], [weight, 1, weight], [1, weight, 1]])
    table = np.zeros((5, 3, 3))  # from the Bézier points of two quadratics to their product's
    for i, j in product(range(3), repeat=2):
        table[i + j, i, j] = math.comb(2, i) * math.comb(2, j) / math.comb(4, i + j)

    def times(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.einsum("aij,bkl,ik,jl->ab", table, table, first, second))

    square, w_square = times(u, u) + times(v, v), times(w, w)
    return np.stack([2 * times(u, w), 2 * times(v, w), w_square - square, w_square + square], -1)


def sphere(radius: float) -> LabelledDomain:
    """The surface of a ball about the origin, in six patches like the faces of a cube.

    They lie towards -x, x, -y, y, -z and z, and their normals point outward.
    """
    top = _top_of_sphere().reshape(-1, 4).round(15)
    points, weights = radius * top[:, :3] / top[:, 3:], tuple(top[:, 3].tolist())
    knots, tiles = ((0.0,) * 5 + (1.0,) * 5,) * 2, []
    for axis, sign in product(range(3), (-1, 1)):
        turned = np.roll(points * [sign, 1, sign], axis + 1, axis=1) + 0.0
        tiles.append(_Tile(Patch((4, 4), knots, (), weights).with_points(turned), [""] * 4))
    return _layout(tiles, [])


def extruded(layout: LabelledDomain, height: float) -> LabelledDomain:
    """The solid of a planar shape from z = 0, its side `back`, to z = height, its side `front`."""
    patches = tuple(
        Patch(
            (*patch.degree, 1),
            (*patch.knots, _LINEAR),
            tuple((*point, z) for z in (0.0, height) for point in patch.control_points),
            patch.weights and patch.weights * 2,
        )
        for patch in layout.domain.patches
    )
    numbers = range(1, len(patches) + 1)
    ends = {name: tuple((n, side) for n in numbers) for name, side in (("back", 5), ("front", 6))}
    solid = replace(layout.domain, patches=patches)
    return replace(layout, domain=solid, names=layout.names | ends)
