"""Jumps of the data, which no derivative taken piece by piece can see.

Data jump only on their surfaces, so on the faces of cells. A jump keeps its size as two points
close in on a face from either side; the gap of continuous data closes, however steep they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.expressions.graph import Node, derivative
from thbcore.expressions.program import Program
from thbcore.geometry.maps import Geometry, in_words
from thbcore.problem.hazards import Hazards
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import EPS, Floats, Ints

# Places along a face. Thin features lie at its ends.
ALONG = np.array([0.5, 0.29, 0.73, 0.11, 0.92, 1e-3, 1 - 1e-3, 1e-6, 1 - 1e-6])
NEGLIGIBLE = 1e-7  # of the data's typical size


@dataclass(frozen=True)
class Jump:
    """Where some data jump."""

    place: str  # of the largest jump
    parameters: Floats  # [n, d] all the points at which one was found
    directions: Ints  # [n] the parameter across which it jumps there


@dataclass(frozen=True)
class _Crossings:
    """Points on the faces of cells, in parameters, each with a short step across its face."""

    points: Floats  # [d, n]
    steps: Floats  # [d, n] as long as the element
    directions: Ints


def _crossings(geometry: Geometry, hazards: Hazards, elements: Ints, whole: Pieces) -> _Crossings:
    dim, free = geometry.dim, whole.rule.free
    cells = hazards.cover(geometry.chart(geometry.mesh, elements), whole)
    random = np.random.default_rng(0)
    mixed = random.choice(ALONG, (16 * (len(free) > 2), dim))
    along = np.vstack([np.repeat(ALONG[: None if len(free) > 1 else 1, None], dim, 1), mixed])
    along = along * [k in free for k in range(dim)]
    faces = [np.where(np.arange(dim) == k, end, along) for k in free for end in (0, 1)]
    owner = np.repeat(np.arange(len(cells)), len(faces) * len(along))
    placed = cells.place(Pieces.at(owner, np.tile(np.vstack(faces), (len(cells), 1))))
    low, high = (corner[elements[placed.owner]].T for corner in geometry.mesh.bounds())
    directions = np.tile(np.repeat(free, 2 * len(along)), len(cells))
    steps = (high - low) * (np.arange(dim)[:, None] == directions)
    return _Crossings(low + (high - low) * placed.points[:, 0], steps, directions)


def _values(nodes: Sequence[Node], x: Sequence[Floats]) -> Floats:
    return np.array([np.broadcast_to(v, x[0].shape) for v in Program(nodes)(x)])


def _normals(surfaces: Sequence[Node], x: Sequence[Floats]) -> Floats:
    """[d, n] the unit normal of the nearest surface."""
    normals, nearest = np.zeros((len(x), len(x[0]))), np.full(len(x[0]), np.inf)
    for surface in surfaces:
        level, *slope = _values([surface, *(derivative(surface, i) for i in range(len(x)))], x)
        length = np.linalg.norm(slope, axis=0)
        closer = abs(level) / length < nearest
        nearest[closer] = (abs(level) / length)[closer]
        normals[:, closer] = (slope / length)[:, closer]
    return normals


def _lasting(
    geometry: Geometry,
    at: _Crossings,
    banks: Callable[[float], tuple[Floats, Floats]],
    distances: tuple[float, float],
    typical: float,
) -> Jump | None:
    """The jump, from the values [components, n] on both banks at a far and at a near distance."""
    pairs = [banks(distance) for distance in distances]
    far, near = (abs(a - b).max(axis=0) for a, b in pairs)
    size = abs(pairs[1][0]).max(axis=0)
    found = near > np.maximum(0.9 * far, NEGLIGIBLE * (typical + size))
    found &= (near < 1.1 * far) | (near > 0.01 * size)  # or it is the round-off of a pole
    if not found.any():
        return None
    point = at.points[:, found][:, np.argmax(near[found] >= 0.99 * near[found].max()), None]
    place = in_words(np.ravel(geometry.points(point)), 1e-9 * geometry.size)
    return Jump(place, at.points[:, found].T, at.directions[found])


def inner_jump(
    geometry: Geometry, hazards: Hazards, nodes: Sequence[Node], typical: float, flux: bool = False
) -> Jump | None:
    """A jump of some expressions inside the domain; with `flux`, of their normal component."""
    surfaces, mesh = hazards.features.surfaces, geometry.mesh
    if not surfaces:
        return None
    whole = Pieces.whole(gauss((2,) * mesh.dim), len(mesh))
    at = _crossings(geometry, hazards, np.arange(len(mesh)), whole)
    reach = max(abs(np.array(geometry.box)).max() / geometry.size, 1) * len(mesh) ** (1 / mesh.dim)
    near = max(1e-12, 256 * EPS * reach)
    low, high = geometry.corners
    margin = 1e3 * near * at.steps
    inner = ((at.points - margin > low) & (at.points + margin < high)).all(axis=0)
    if not inner.any():
        return None
    at = _Crossings(at.points[:, inner], at.steps[:, inner], at.directions[inner])

    def banks(distance: float) -> tuple[Floats, Floats]:
        a, b = (
            _values(nodes, geometry.points(at.points + s * at.steps)) for s in (distance, -distance)
        )
        if flux:
            a, b = ((side * normals).sum(axis=0, keepdims=True) for side in (a, b))
        return a, b

    with np.errstate(all="ignore"):
        normals = _normals(surfaces, geometry.points(at.points)) if flux else None
        return _lasting(geometry, at, banks, (1e3 * near, near), typical)


def boundary_jump(
    geometry: Geometry, hazards: Hazards, node: Node, sides: Sequence[int]
) -> Jump | None:
    """A jump of an expression along some sides, or at an edge between two of them."""
    if geometry.dim == 1 or not (hazards.features.switched or hazards.poles):
        return None
    mesh, corners = geometry.mesh, np.array(geometry.corners)
    for side in sides:
        normal, end = divmod(side - 1, 2)
        elements = np.flatnonzero(
            mesh.index[:, normal] == end * (mesh.knots[normal].cells[mesh.level] - 1)
        )
        whole = Pieces.whole(gauss((2,) * mesh.dim, normal), len(elements))
        whole.low[normal] = end
        at = _crossings(geometry, hazards, elements, whole)
        inward = (corners[1 - end] - corners[end]) * (np.arange(mesh.dim)[:, None] == normal)

        def bank(distance: float, at: _Crossings = at, inward: Floats = inward) -> Floats:
            """Past the end of the side, the path turns the corner."""
            points = at.points + distance * at.steps
            beyond = np.array([points < corners[0], points > corners[1]]).sum(axis=1)
            turned = beyond.any(axis=0)
            points = points + abs(distance) * inward * turned
            hair = 1e-13 * (corners[1] - corners[0])  # the data count with their limit from inside
            values = _values(
                [node], geometry.points(points.clip(corners[0] + hair, corners[1] - hair))
            )
            return np.where(
                turned & ~np.isin(2 * at.directions + beyond[1] + 1, sides), np.nan, values
            )

        with np.errstate(all="ignore"):
            typical = float(np.mean(np.nan_to_num(abs(bank(1e-3)), posinf=0)))
            # Comparisons in boundary data have a slack, and these distances lie beyond it.
            if jump := _lasting(
                geometry, at, lambda s: (bank(s), bank(-s)), (1e-6, 1e-8), max(typical, 1e-7)
            ):
                return jump
    return None
