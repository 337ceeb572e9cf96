"""Cutting a simple polygon into convex quadrilaterals that meet in whole edges.

It is first cut into triangles with no needlessly small angle. Ears are clipped, edges are flipped
until the triangulation is the constrained Delaunay one, and points are added by Ruppert's rule. A
mesher's result would depend on its version, where this one must stay as it is.

Pairs of triangles are then joined where they make a good quadrilateral. If any triangle is left,
every cell is cut from its centre to the middles of its edges. Points are complex numbers, and
triangles are counterclockwise.
"""

import cmath
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from thbcore.splines.geometry.frames import in_words
from thbcore.splines.geometry.map_checks import SEAM_GAP
from thbcore.support.errors import InputError

LEAST_ANGLE = math.radians(25)  # below this a triangle is refined, unless the polygon forces it
MOST_TRIANGLES = 1500  # refinement ends here, so that a long thin polygon keeps thin triangles
TIE = 1e-9  # angles that differ by less are equal, so that round-off decides nothing

Edge = tuple[int, int]
Triangle = tuple[int, int, int]
SKEW = math.radians(45)  # the most by which an angle of two joined triangles may miss a right one
NARROWEST = 10 * SEAM_GAP  # the least distance of a vertex from an edge, over the polygon's size


def _cross(u: Any, v: Any) -> Any:
    return (u.conjugate() * v).imag


def turn(a: complex, b: complex, c: complex) -> float:
    """Twice the signed area of a triangle. Its sign is exact."""
    area = _cross(b - a, c - a)
    if abs(area) > 1e-14 * abs(b - a) * abs(c - a):
        return area
    (ax, ay), (bx, by), (cx, cy) = ((Fraction(z.real), Fraction(z.imag)) for z in (a, b, c))
    return float((bx - ax) * (cy - ay) - (by - ay) * (cx - ax))


def angle_at(corner: complex, following: complex, preceding: complex) -> float:
    """The inner angle in [0, 2π) at a corner of a counterclockwise polygon."""
    return cmath.phase((preceding - corner) / (following - corner)) % (2 * math.pi)


def cyclic_edges(corners: Sequence[int]) -> list[Edge]:
    """The edges of a polygon, from each corner to the next."""
    return list(zip(corners, [*corners[1:], corners[0]], strict=True))


class Triangulation:
    """The triangulation of a counterclockwise simple polygon.

    Attributes:
        points: the polygon's vertices, and then the added points.
        boundary: for each edge on the boundary, the number of the polygon's edge that it is in.
    """

    def __init__(self, vertices: Sequence[complex]) -> None:
        self.points, self._count = list(vertices), len(vertices)
        self.boundary = {edge: edge[0] for edge in cyclic_edges(range(len(vertices)))}
        self._apex: dict[Edge, int] = {}  # the third corner of the triangle to the left of an edge
        self._unchecked: list[Triangle] = []
        self._clip_ears()
        self._flip(list(self._apex))
        while self._unchecked and len(self._apex) < 3 * MOST_TRIANGLES:
            a, b, c = triangle = self._unchecked.pop(0)
            if self._apex.get((a, b)) == c and self._is_thin(triangle):
                self._refine(triangle)

    @property
    def triangles(self) -> list[Triangle]:
        """Each triangle once, from its corner with the least number."""
        return sorted((a, b, c) for (a, b), c in self._apex.items() if a < min(b, c))

    def angle(self, corner: int, following: int, preceding: int) -> float:
        """The inner angle at a point, between two others."""
        return angle_at(*(self.points[n] for n in (corner, following, preceding)))

    def _turn(self, *corners: int) -> float:
        return turn(*(self.points[n] for n in corners))

    def _add(self, a: int, b: int, c: int) -> None:
        self._apex |= {(a, b): c, (b, c): a, (c, a): b}
        self._unchecked.append((a, b, c))

    def _remove(self, a: int, b: int) -> int:
        """Remove the triangle to the left of an edge, and return its third corner."""
        c = self._apex.pop((a, b))
        del self._apex[b, c], self._apex[c, a]
        return c

    def _clip_ears(self) -> None:
        left = list(range(self._count))
        while len(left) > 2:
            a, b, c = left[:3]
            edges = cyclic_edges((a, b, c))
            inside = (all(self._turn(*edge, n) >= 0 for edge in edges) for n in left[3:])
            if self._turn(a, b, c) > 0 and not any(inside):
                self._add(a, left.pop(1), c)
            left.append(left.pop(0))

    def _flip(self, edges: list[Edge]) -> None:
        """Flip these edges, and those that this affects, until each meets Delaunay's criterion."""
        while edges:
            a, b = edges.pop()
            if (a, b) not in self._apex or (b, a) not in self._apex:
                continue
            c, d = self._apex[a, b], self._apex[b, a]
            opposite = sum(
                abs(cmath.phase((self.points[a] - apex) / (self.points[b] - apex)))
                for apex in (self.points[c], self.points[d])
            )
            if opposite > math.pi + TIE and min(self._turn(a, d, c), self._turn(d, b, c)) > 0:
                self._remove(a, b)
                self._remove(b, a)
                self._add(a, d, c)
                self._add(d, b, c)
                edges += [(a, d), (d, b), (b, c), (c, a)]

    def _edges_of_polygon(self, point: int) -> set[int]:
        """The numbers of the polygon's edges on which a point lies."""
        return {number for edge, number in self.boundary.items() if point in edge}

    def _is_thin(self, triangle: Triangle) -> bool:
        """Whether a triangle has a small angle that no sharp corner of the polygon forces."""
        rotations = (triangle[n:] + triangle[:n] for n in range(3))
        angle, (p, q) = min((self.angle(*corners), corners[1:]) for corners in rotations)
        if angle > LEAST_ANGLE - TIE:
            return False
        # Refining a triangle whose short side spans a sharp corner would never end.
        for corner in range(self._count):
            before, after = (corner - 1) % self._count, (corner + 1) % self._count
            if self.angle(corner, after, before) < min(math.pi / 3, 1.7 * angle) - TIE:
                on_p, on_q = self._edges_of_polygon(p), self._edges_of_polygon(q)
                spans = (before in on_p and corner in on_q) or (corner in on_p and before in on_q)
                distances = [abs(self.points[n] - self.points[corner]) for n in (p, q)]
                if spans and max(distances) < 1.5 * min(distances):
                    return False
        return True

    def _refine(self, triangle: Triangle) -> None:
        """Add the centre of a triangle's circle, or else split a boundary edge in its way."""
        a, b, c = (self.points[n] for n in triangle)
        u, v = b - a, c - a
        centre = a + 1j * (u * abs(v) ** 2 - v * abs(u) ** 2) / (2 * turn(a, b, c))
        cavity = self._cavity(triangle, centre)
        edges = [edge for one in cavity for edge in cyclic_edges(one)]
        outline = [(p, q) for p, q in edges if (q, p) not in edges]
        # The centre is too near an edge, or beyond it, if it sees the edge under 120° or more.
        seen_under = {edge: angle_at(centre, *(self.points[n] for n in edge)) for edge in outline}
        in_the_way = [edge for edge in outline if seen_under[edge] > 2 * math.pi / 3]
        sees_all = all(TIE < t < math.pi for t in seen_under.values())
        if on_boundary := [edge for edge in in_the_way if edge in self.boundary]:
            self._split(*on_boundary[0])
            self._unchecked.append(triangle)
        elif len(outline) == len(cavity) + 2 and sees_all:
            self._replace([one[:2] for one in cavity], outline, centre)

    def _cavity(self, triangle: Triangle, point: complex) -> list[Triangle]:
        """The triangles that are connected with one, and whose circles hold a point."""
        cavity = [triangle]
        for one in cavity:
            for p, q in cyclic_edges(one):
                apex = self._apex.get((q, p))
                if apex is not None and not any({p, q, apex} == set(t) for t in cavity):
                    a, b, c = (self.points[n] - point for n in (q, p, apex))
                    rotations = (a, b, c), (b, c, a), (c, a, b)
                    terms = [abs(x) ** 2 * _cross(y, z) for x, y, z in rotations]
                    if sum(terms) > TIE * sum(map(abs, terms)):
                        cavity.append((q, p, apex))
        return cavity

    def _replace(self, removed: Iterable[Edge], outline: list[Edge], point: complex) -> None:
        """Replace the triangles to the left of some edges by those from a new point to others."""
        for edge in removed:
            self._remove(*edge)
        self.points.append(point)
        for edge in outline:
            self._add(*edge, len(self.points) - 1)
        self._flip(outline)

    def _split(self, a: int, b: int) -> None:
        """Split a boundary edge near its middle.

        Beside a vertex, the distance from it is its shorter edge times a power of two. The points
        on the two edges of a sharp corner then face each other, and force no further splits.
        """
        start, end = (self.points[n] for n in sorted((a, b)))
        share = 0.5
        if min(a, b) < self._count <= max(a, b):
            neighbours = (self.points[(min(a, b) + step) % self._count] for step in (-1, 1))
            length = abs(end - start) / min(abs(other - start) for other in neighbours)
            share = 2.0 ** round(math.log2(length / 2) + TIE) / length
        c, new = self._apex[a, b], len(self.points)
        self.boundary |= dict.fromkeys([(a, new), (new, b)], self.boundary.pop((a, b)))
        self._replace([(a, b)], [(b, c), (c, a)], start + share * (end - start))


class Quadrilateral(NamedTuple):
    """Four corners in turn, and the polygon's edge, if any, that leads from each to the next."""

    corners: list[complex]
    edges: list[int | None]


def check_simple(vertices: Sequence[complex]) -> None:
    """Refuse a polygon that crosses or touches itself. Messages count from 1."""
    start, count = np.array(vertices), len(vertices)
    along = np.roll(start, -1) - start
    size = max(np.ptp(start.real), np.ptp(start.imag))

    def place(point: complex) -> str:
        return in_words(np.array([point.real, point.imag]), 1e-9 * size)

    for n in np.flatnonzero(abs(along) <= NARROWEST * size):
        following = (n + 1) % count
        raise InputError(f"the vertices {n + 1} and {following + 1} coincide at {place(start[n])}")
    offset = start - start[:, None]  # [edge, vertex]
    share = (offset / along[:, None]).real.clip(0, 1)
    own = np.eye(count, dtype=bool) | np.roll(np.eye(count, dtype=bool), 1, axis=1)
    for edge, n in np.argwhere((abs(offset - share * along[:, None]) <= NARROWEST * size) & ~own):
        raise InputError(
            f"the polygon touches itself: vertex {n + 1}, {place(start[n])}, is on edge{edge + 1}"
        )
    # Vertices that lie on the line of an edge are on neither side of it, whatever the round-off.
    height = _cross(along[:, None], offset)
    side = np.sign(height) * (abs(height) > 1e-9 * size * abs(along[:, None]))
    straddles = side * np.roll(side, -1, axis=1) < 0
    for a, b in np.argwhere(straddles & straddles.T):
        point = start[a] + along[a] * _cross(offset[a, b], along[b]) / _cross(along[a], along[b])
        raise InputError(
            f"the polygon crosses itself: edge{a + 1} meets edge{b + 1} at {place(point)}; "
            "list the vertices in turn along the boundary"
        )


def _cells(mesh: Triangulation) -> list[tuple[int, ...]]:
    """The triangles, with those pairs joined that are nearest to rectangles."""
    holder = {edge: one for one in mesh.triangles for edge in cyclic_edges(one)}
    pairs = []
    for (a, b), left in holder.items():
        if a < b and (right := holder.get((b, a))):
            cell = a, sum(right) - a - b, b, sum(left) - a - b
            angles = (mesh.angle(cell[n - 1], cell[n], cell[n - 2]) for n in range(4))
            skew = max(abs(angle - math.pi / 2) for angle in angles)
            if skew < SKEW + TIE:
                pairs.append((round(skew, 7), cell, left, right))
    single, joined = set(mesh.triangles), list[tuple[int, ...]]()
    for _, cell, left, right in sorted(pairs):
        if single >= {left, right}:
            single -= {left, right}
            joined.append(cell)
    return sorted([*joined, *single])


def _of_counterclockwise(vertices: Sequence[complex]) -> Iterator[Quadrilateral]:
    mesh = Triangulation(vertices)
    cells = _cells(mesh)
    has_triangles = any(len(cell) == 3 for cell in cells)
    for cell in cells:
        corners = [mesh.points[n] for n in cell]
        edges = [mesh.boundary.get(edge) for edge in cyclic_edges(cell)]
        if not has_triangles:
            yield Quadrilateral(corners, edges)
            continue
        centre = sum(corners) / len(cell)
        for n, corner in enumerate(corners):
            after, before = ((corner + corners[k]) / 2 for k in ((n + 1) % len(cell), n - 1))
            on_polygon = [edges[n], None, None, edges[n - 1]]
            yield Quadrilateral([corner, after, centre, before], on_polygon)


def quadrilaterals(vertices: Sequence[complex]) -> list[Quadrilateral]:
    """The counterclockwise quadrilaterals of a simple polygon, whose vertices go either way round.

    The polygon's edges count from 0, with the one from the first vertex to the second.
    """
    check_simple(vertices)
    count = len(vertices)
    if sum(turn(vertices[0], vertices[a], vertices[b]) for a, b in cyclic_edges(range(count))) > 0:
        return list(_of_counterclockwise(vertices))
    return [
        Quadrilateral(corners, [None if n is None else count - 1 - n for n in edges])
        for corners, edges in _of_counterclockwise([vertices[0], *vertices[:0:-1]])
    ]
