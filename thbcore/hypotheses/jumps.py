"""Jumps of the data, which no derivative taken piece by piece can see.

Data jump only on their surfaces, so on the faces of cells. A jump keeps its size as two points
close in on a face from either side; the gap of continuous data closes, however steep they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from thbcore.expressions.graph import Node, derivative
from thbcore.expressions.program import Program
from thbcore.geometry.maps import Geometry, in_words
from thbcore.problem.irregularities import Irregularities, whole_faces
from thbcore.problem.side_conditions import Decided
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import EPS, Bools, Floats, Ints, multi_indices

# Places along a face. Thin features lie at its ends.
ALONG = np.array([0.5, 0.29, 0.73, 0.11, 0.92, 1e-3, 1 - 1e-3, 1e-6, 1 - 1e-6])
NEGLIGIBLE = 1e-7  # of the data's typical size


@dataclass(frozen=True)
class Jump:
    """Where some data jump."""

    place: str  # of the largest jump
    parameters: Floats  # [n, d] all the points at which one was found
    directions: Ints  # [n] the parameter across which it jumps there
    patch_indices: Ints  # [n] the patch


@dataclass(frozen=True)
class _Crossings:
    """Points on the faces of cells, in parameters, each with a short step across its face."""

    points: Floats  # [d, n]
    steps: Floats  # [d, n] as long as the element
    directions: Ints
    patch_indices: Ints

    def __getitem__(self, which: Bools) -> "_Crossings":
        return _Crossings(*(values[..., which] for values in vars(self).values()))


def _crossings(
    geometry: Geometry, irregularities: Irregularities, elements: Ints, whole: Pieces
) -> _Crossings:
    dim, free = geometry.dim, whole.rule.free
    cells = irregularities.cover(geometry.chart(geometry.mesh, elements), whole)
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
    return _Crossings(
        low + (high - low) * placed.points[:, 0],
        steps,
        directions,
        geometry.mesh.patch_index[elements[placed.owner]],
    )


def _values(nodes: Sequence[Node], x: Sequence[Floats]) -> Floats:
    return np.array([np.broadcast_to(v, x[0].shape) for v in Program(nodes)(x)])


def _normals(surfaces: Sequence[Node], x: Sequence[Floats]) -> Floats:
    """[d, n] the unit normal of the nearest surface."""
    normals, nearest = np.zeros((len(x) - 1, len(x[0]))), np.full(len(x[0]), np.inf)
    for surface in surfaces:
        level, *slope = _values(
            [surface, *(derivative(surface, i) for i in range(len(normals)))], x
        )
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
    at, largest = at[found], [np.argmax(near[found] >= 0.99 * near[found].max())]
    *x, _ = geometry.variables(at.points[:, largest], at.patch_indices[largest])
    return Jump(
        in_words(np.ravel(x), 1e-9 * geometry.size), at.points.T, at.directions, at.patch_indices
    )


def inner_jump(
    geometry: Geometry,
    irregularities: Irregularities,
    nodes: Sequence[Node],
    typical: float,
    flux: bool = False,
) -> Jump | None:
    """A jump of some expressions inside the domain; with `flux`, of their normal component."""
    surfaces, mesh = irregularities.features.surfaces, geometry.mesh
    if not surfaces:
        return None
    whole = Pieces.whole(gauss((2,) * mesh.dim), len(mesh))
    at = _crossings(geometry, irregularities, np.arange(len(mesh)), whole)
    reach = max(abs(np.array(geometry.box[:-1])).max() / geometry.size, 1) * len(mesh) ** (
        1 / mesh.dim
    )
    near = max(1e-12, 256 * EPS * reach)
    low, high = geometry.corners(at.patch_indices)
    margin = 1e3 * near * at.steps
    inner = ((at.points - margin > low) & (at.points + margin < high)).all(axis=0)
    if not inner.any():
        return None
    at = at[inner]

    def banks(distance: float) -> tuple[Floats, Floats]:
        a, b = (
            _values(nodes, geometry.variables(at.points + s * at.steps, at.patch_indices))
            for s in (distance, -distance)
        )
        if flux:
            a, b = ((side * normals).sum(axis=0, keepdims=True) for side in (a, b))
        return a, b

    with np.errstate(all="ignore"):
        normals = (
            _normals(surfaces, geometry.variables(at.points, at.patch_indices)) if flux else None
        )
        return _lasting(geometry, at, banks, (1e3 * near, near), typical)


def _on_sides(geometry: Geometry, sides: Ints, along: Floats) -> _Crossings:
    """Points [n, d] of the unit cube, put on each of some sides; with steps into the patch."""
    dim, sides, shares = (
        geometry.dim,
        np.repeat(sides, len(along)),
        np.tile(along, (len(sides), 1)).T,
    )
    patch_indices, normal, end = sides // (2 * dim), sides // 2 % dim, sides % 2
    across, (low, high) = np.arange(dim)[:, None] == normal, geometry.corners(patch_indices)
    points = low + (high - low) * np.where(across, end, shares)
    return _Crossings(
        points.clip(low, high), (high - low) * across * (1 - 2 * end), normal, patch_indices
    )


def interface_jump(
    geometry: Geometry, nodes: Sequence[Node], typical: float, flux: bool = False
) -> Jump | None:
    """Like `inner_jump`, across interfaces. Both banks start from one point, as files have gaps."""
    mesh, dim = geometry.mesh, geometry.dim
    first, second = np.array([one[:2] for one in mesh.gluing.interfaces]).T
    along = np.random.default_rng(0).uniform(
        0.01, 0.99, (max(min(64, 2**16 // len(first)), 4), dim)
    )
    at = _on_sides(geometry, first, along)
    owner, local = mesh.locate(at.points.T, at.patch_indices + 1)
    frame = geometry.chart(mesh).at(Pieces.at(owner, local))
    x = frame.points()[:, 0]
    rows = frame.stacked(frame.inverse)[:, :, 0]
    normals = rows[at.directions, :, np.arange(len(owner))].T * np.sign(at.steps.sum(axis=0))
    normals = normals / np.linalg.norm(normals, axis=0)
    patches = at.patch_indices + 1.0, np.repeat(second // (2 * dim) + 1.0, len(along))

    def banks(distance: float) -> tuple[Floats, Floats]:
        a, b = (
            _values(nodes, [*(x + sign * distance * normals), patch])
            for sign, patch in zip((1, -1), patches, strict=True)
        )
        if flux:
            a, b = ((side * normals).sum(axis=0, keepdims=True) for side in (a, b))
        return a, b

    near = 1e-12 * max(geometry.size, abs(x).max())
    with np.errstate(all="ignore"):
        return _lasting(geometry, at, banks, (1e3 * near, near), typical)


def _from_inside(geometry: Geometry, data: Decided, points: Floats, sides: Ints) -> Floats:
    """[1, n] boundary data at parameters [d, n] on some sides, by their limit from inside."""
    patch_indices, faces = np.divmod(sides, 2 * geometry.dim)
    low, high = geometry.corners(patch_indices)
    hair = 1e-13 * (high - low) * max(geometry.round_off / (32 * EPS * geometry.size), 1)
    points = points.clip(low + hair, high - hair)
    x = geometry.variables(points, patch_indices)
    which = data.which[faces, geometry.mesh.locate(points.T, patch_indices + 1)[0]]
    return np.take_along_axis(_values(data.expressions, x), which[None], axis=0)


def corner_jump(geometry: Geometry, data: Decided, sides: Sequence[int]) -> Jump | None:
    """A jump of boundary data where some sides of different patches meet."""
    dim, gluing = geometry.dim, geometry.mesh.gluing
    if (len(data.expressions) == 1 and data.expressions[0].constant) or not (gluing and sides):
        return None
    grid = multi_indices((3,) * dim)
    at, middles = (_on_sides(geometry, np.array(sides), g) for g in (grid / 2, 0 * grid + 0.5))
    place = np.tile(np.arange(len(grid)), len(sides))
    on_side = grid[place, at.directions] == 2 * (np.repeat(sides, len(grid)) % 2)
    own_sides = np.repeat(sides, len(grid))[on_side]
    at, middles, shared = (
        at[on_side],
        middles[on_side],
        gluing.nodes[at.patch_indices, place][on_side],
    )
    first, inverse = np.unique(shared, return_index=True, return_inverse=True)[1:]

    def banks(distance: float) -> tuple[Floats, Floats]:
        points = at.points + distance * (middles.points - at.points)
        values = _from_inside(geometry, data, points, own_sides)
        return values, values[:, first[inverse]]

    with np.errstate(all="ignore"):
        typical = float(np.mean(np.nan_to_num(abs(banks(0.5)[0]), posinf=0)))
        # The patches of a file may be 1e-6 apart, so small jumps are no jumps.
        return _lasting(geometry, at, banks, (1e-6, 1e-8), 1e3 * max(typical, 1e-7))


def _along_sides(
    geometry: Geometry,
    data: Decided,
    sides: Sequence[int],
    at: _Crossings,
    own_side: Ints,
    inward: Floats,
    distance: float,
) -> Floats:
    """Boundary data at some distance along their side. Past its end, the path turns the corner.

    The value is NaN if the next side is not one of `sides`.
    """
    points, (low, high) = at.points + distance * at.steps, geometry.corners(at.patch_indices)
    before, beyond = (points < low).any(axis=0), (points > high).any(axis=0)
    turned = before | beyond
    side = np.where(
        turned, 2 * (geometry.dim * at.patch_indices + at.directions) + beyond, own_side
    )
    values = _from_inside(geometry, data, points + abs(distance) * inward * turned, side)
    return np.where(np.isin(side, sides), values, np.nan)


def _both_ways(values_at: Callable[[float], Floats], distance: float) -> tuple[Floats, Floats]:
    return values_at(distance), values_at(-distance)


def boundary_jump(geometry: Geometry, data: Decided, sides: Sequence[int]) -> Jump | None:
    """A jump of boundary data along some sides, or at an edge between two of them."""
    irregularities = Irregularities(
        [node for node in data.expressions if not node.constant], geometry
    )
    several = len(data.expressions) > 1
    if geometry.dim == 1 or not (
        several or irregularities.features.switched or irregularities.poles
    ):
        return None
    mesh = geometry.mesh
    for elements, whole in whole_faces(mesh, sides):
        at, normal = _crossings(geometry, irregularities, elements, whole), whole.rule.normal
        corners, end = geometry.corners(at.patch_indices), int(whole.low[normal, 0])
        inward = (corners[1 - end] - corners[end]) * (np.arange(mesh.dim)[:, None] == normal)
        own_side = 2 * (mesh.dim * at.patch_indices + normal) + end
        bank = partial(_along_sides, geometry, data, sides, at, own_side, inward)
        with np.errstate(all="ignore"):
            typical = max(float(np.mean(np.nan_to_num(abs(bank(1e-3)), posinf=0))), 1e-7)
            # Expressions for two sides meet only as well as the geometry's file has their edge.
            typical *= 1e3 if several else 1
            if jump := _lasting(geometry, at, partial(_both_ways, bank), (1e-6, 1e-8), typical):
                return jump
    return None
