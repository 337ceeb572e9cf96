"""Cutting a simple polygon into convex quadrilaterals that meet in whole edges.

Pairs of triangles of a triangulation are joined where they make a good quadrilateral. If any
triangle is left, every cell is then cut from its centre to the middles of its edges. Points are
complex numbers.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from thbcore.splines.geometry.map_checks import SEAM_GAP
from thbcore.splines.geometry.maps import in_words
from thbcore.splines.geometry.triangulation import TIE, Triangulation, cyclic_edges, turn
from thbcore.support.errors import InputError

SKEW = math.radians(45)  # the most by which an angle of two joined triangles may miss a right one
NARROWEST = 10 * SEAM_GAP  # the least distance of a vertex from an edge, over the polygon's size


class Quadrilateral(NamedTuple):
    """Four corners in turn, and the polygon's edge, if any, that leads from each to the next."""

    corners: list[complex]
    edges: list[int | None]


def _cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return (u.conj() * v).imag


def check_simple(vertices: Sequence[complex]) -> None:
    """Refuse a polygon that crosses or touches itself. Messages count from 1."""
    start, count = np.array(vertices), len(vertices)
    along = np.roll(start, -1) - start
    size = max(np.ptp(start.real), np.ptp(start.imag))

    def place(point: complex) -> str:
        return in_words(np.array([point.real, point.imag]), 1e-9 * size)

    for n in np.flatnonzero(abs(along) <= NARROWEST * size):
        raise InputError(
            f"the vertices {n + 1} and {(n + 1) % count + 1} coincide at {place(start[n])}"
        )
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
            yield Quadrilateral(
                [corner, after, centre, before], [edges[n], None, None, edges[n - 1]]
            )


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
