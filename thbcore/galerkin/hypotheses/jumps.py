"""The search for jumps of the data, which their symbolic derivatives do not show.

Data jump only on their *surfaces*: the zero sets on which an expression changes its branch or is
singular. These cut the elements into *cells*, so any jump lies on a face of a cell. The data are
compared at two points on either side of such a face. A jump keeps its size as the points close in,
whereas the difference of continuous data vanishes, however steep they are.

Sides of patches are numbered 2 (d · patch index + direction) + end, all from 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from thbcore.expressions.graph import Node, derivative
from thbcore.expressions.program import Program
from thbcore.galerkin.problem.irregularities import Irregularities
from thbcore.splines.geometry.frames import in_words
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Bools, Floats, Ints

# The places along a face at which to look, as shares of its width. Some are very near its ends,
# since thin features lie there.
ALONG = np.array([0.5, 0.29, 0.73, 0.11, 0.92, 1e-3, 1 - 1e-3, 1e-6, 1 - 1e-6])
NEGLIGIBLE = 1e-7  # a jump below this share of the data's typical size is ignored
# The patches of a file may be 1e-6 apart, and their tangents agree no better. Where that shows in
# the values, their typical size is raised by this factor.
ROUGH = 1e3


@dataclass(frozen=True)
class Jump:
    """Where some data jump."""

    place: str  # the place of the largest jump, in words
    parameters: Floats  # [n, d] all the points at which one was found
    directions: Ints  # [n] the parameter across which it jumps there
    patch_indices: Ints  # [n] the patch of each point, counted from 0


@dataclass(frozen=True)
class Crossings:
    """Points on faces, in the parameters of the map, each with a step across its face."""

    points: Floats  # [d, n]
    steps: Floats  # [d, n] as long as the element or patch is wide; callers scale them down
    directions: Ints  # [n] the parameter along which each step goes
    patch_indices: Ints  # [n]

    def __getitem__(self, which: Bools) -> "Crossings":
        return Crossings(*(values[..., which] for values in vars(self).values()))


def face_crossings(
    geometry: Geometry, irregularities: Irregularities, elements: Ints, whole: Pieces
) -> Crossings:
    """Points on all faces of the cells into which surfaces cut some elements or faces.

    `whole` has one box for each of the map's `elements`, which covers it or one of its faces.
    """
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
    patch_indices = geometry.mesh.patch_index[elements[placed.owner]]
    return Crossings(low + (high - low) * placed.points[:, 0], steps, directions, patch_indices)


def evaluated(nodes: Sequence[Node], x: Sequence[Floats], normals: Floats | None = None) -> Floats:
    """[nodes, n] some expressions for the variables `x`, or [1, n] their part along normals."""
    values = np.array([np.broadcast_to(v, x[0].shape) for v in Program(nodes)(x)])
    return values if normals is None else (values * normals).sum(axis=0, keepdims=True)


def _normals(surfaces: Sequence[Node], x: Sequence[Floats]) -> Floats:
    """[d, n] the unit normal of the surface that is nearest to each point."""
    normals, nearest = np.zeros((len(x) - 1, len(x[0]))), np.full(len(x[0]), np.inf)
    for surface in surfaces:
        gradient = [derivative(surface, i) for i in range(len(normals))]
        level, *slope = evaluated([surface, *gradient], x)
        length = np.linalg.norm(slope, axis=0)
        closer = abs(level) / length < nearest
        nearest[closer] = (abs(level) / length)[closer]
        normals[:, closer] = (slope / length)[:, closer]
    return normals


def _surface_flux(
    geometry: Geometry, nodes: Sequence[Node], at: Crossings, distance: float, across: Floats
) -> Floats:
    """[1, n] the flux of a vector along a surface, at some steps from the crossings.

    The surface may have an edge there, so each side has its own normal to the line that is crossed.

    Args:
        across: [d, n] the normal to that line in the parameters.
    """
    frame = geometry.frame(at.points + distance * at.steps, at.patch_indices)
    by_xi = across * geometry.mesh.widths(frame.pieces.owner).T
    normals = np.einsum("an,ain->in", by_xi, frame.stacked(frame.inverse)[:, :, 0])
    x = [np.ravel(values) for values in frame.variables_for(Program(nodes))]
    return evaluated(nodes, x, normals / np.linalg.norm(normals, axis=0))


def _lines_crossed(geometry: Geometry, at: Crossings, normals: Floats, near: float) -> Floats:
    """[d, n] in the parameters, the normal of a knot line, or else that given in the space."""
    sides = (at.points + distance * at.steps for distance in (near, -near))
    frame, other = (geometry.frame(points, at.patch_indices) for points in sides)
    by_xi = np.einsum("in,ian->an", normals, frame.stacked(frame.jacobian)[:, :, 0])
    is_knot = frame.pieces.owner != other.pieces.owner
    return np.where(is_knot, at.steps, by_xi / geometry.mesh.widths(frame.pieces.owner).T)


def persistent_jump(
    geometry: Geometry,
    at: Crossings,
    values_at: Callable[[float], Floats],
    distances: tuple[float, float],
    typical: float,
) -> Jump | None:
    """The jump at those points where the difference across the face persists; or None.

    Args:
        values_at: gives the values [components, n] at a distance, whose sign picks the side.
        distances: a far and a near distance.
        typical: the size of the data, beside which a tiny jump is ignored.
    """
    pairs = [(values_at(distance), values_at(-distance)) for distance in distances]
    far, near = (abs(a - b).max(axis=0) for a, b in pairs)
    size = abs(pairs[1][0]).max(axis=0)
    jumps = near > np.maximum(0.9 * far, NEGLIGIBLE * (typical + size))
    # A small difference that grows as the points close in is the round-off of a pole.
    jumps &= (near < 1.1 * far) | (near > 0.01 * size)
    if not jumps.any():
        return None
    at, largest = at[jumps], [np.argmax(near[jumps] >= 0.99 * near[jumps].max())]
    *x, _ = geometry.variables(at.points[:, largest], at.patch_indices[largest])
    place = in_words(np.ravel(x), 1e-9 * geometry.size)
    return Jump(place, at.points.T, at.directions, at.patch_indices)


@np.errstate(all="ignore")
def inner_jump(
    geometry: Geometry,
    irregularities: Irregularities,
    nodes: Sequence[Node],
    typical: float,
    flux: bool = False,
) -> Jump | None:
    """Where some expressions jump inside a patch, or None.

    With `flux` they are the components of a vector, of which only the normal component counts.
    `typical` is the size of the data, beside which a tiny jump is ignored.
    """
    surfaces, mesh = irregularities.features.surfaces, geometry.mesh
    turns = flux and geometry.dim < geometry.space_dim  # so it may jump at any edge of a surface
    if not (surfaces or turns):
        return None
    whole = Pieces.whole(gauss((2,) * mesh.dim), len(mesh))
    at = face_crossings(geometry, irregularities, np.arange(len(mesh)), whole)
    reach = max(abs(np.array(geometry.box[:-1])).max() / geometry.size, 1)
    near = max(1e-12, 256 * geometry.eps * reach * len(mesh) ** (1 / mesh.dim))
    low, high = geometry.corners(at.patch_indices)
    margin = 1e3 * near * at.steps
    inner = ((at.points - margin > low) & (at.points + margin < high)).all(axis=0)
    if not inner.any():
        return None
    at = at[inner]
    normals = _normals(surfaces, geometry.variables(at.points, at.patch_indices)) if flux else None
    if turns and normals is not None:
        across = _lines_crossed(geometry, at, normals, near)
        flux_at = partial(_surface_flux, geometry, nodes, at, across=across)
        return persistent_jump(geometry, at, flux_at, (1e3 * near, near), ROUGH * typical)

    def values_at(distance: float) -> Floats:
        x = geometry.variables(at.points + distance * at.steps, at.patch_indices)
        return evaluated(nodes, x, normals)

    return persistent_jump(geometry, at, values_at, (1e3 * near, near), typical)


def side_crossings(geometry: Geometry, sides: Ints, along: Floats) -> Crossings:
    """Points [n, d] of the unit cube, projected onto each side, with steps into the patch.

    The points may also be given for each side, as [sides, n, d].
    """
    dim, count = geometry.dim, along.shape[-2]
    shares = np.broadcast_to(along, (len(sides), count, dim)).reshape(-1, dim).T
    sides = np.repeat(sides, count)
    patch_indices, normal, end = sides // (2 * dim), sides // 2 % dim, sides % 2
    across, (low, high) = np.arange(dim)[:, None] == normal, geometry.corners(patch_indices)
    points = low + (high - low) * np.where(across, end, shares)
    steps = (high - low) * across * (1 - 2 * end)
    return Crossings(points.clip(low, high), steps, normal, patch_indices)


def _jump_at_edges(
    geometry: Geometry,
    nodes: Sequence[Node],
    at: Crossings,
    sides: Ints,
    along: Floats,
    typical: float,
    flux: bool,
) -> Jump | None:
    """`interface_jump` on a surface, where the step into each patch has its own direction.

    Args:
        at: the points `along` [n, d] on one of the `sides` of each interface.
    """
    gluing = geometry.mesh.gluing
    turns = zip(*gluing.turns(sides), strict=True)
    turned = [np.where(flips, 1 - along[:, axes], along[:, axes]) for axes, flips in turns]
    beyond = side_crossings(geometry, gluing.partner[sides], np.array(turned))

    def values_at(distance: float) -> Floats:
        own, inside = at if distance > 0 else beyond, abs(distance)
        if flux:
            return _surface_flux(geometry, nodes, own, inside, np.sign(distance) * own.steps)
        x = geometry.variables(own.points + inside * own.steps, own.patch_indices)
        return evaluated(nodes, x)

    return persistent_jump(geometry, at, values_at, (1e-8, 1e-11), ROUGH * typical)


@np.errstate(all="ignore")
def interface_jump(
    geometry: Geometry, nodes: Sequence[Node], typical: float, flux: bool = False
) -> Jump | None:
    """Where some expressions jump across an interface between patches, or None.

    With `flux` they are the components of a vector, of which only the normal component counts. The
    steps to both sides start from one physical point, since the patches of a geometry file may have
    gaps between them.
    """
    mesh, dim = geometry.mesh, geometry.dim
    if not mesh.gluing:
        return None
    first, second = np.array([interface[:2] for interface in mesh.gluing.interfaces]).T
    count = max(min(64, 2**16 // len(first)), 4)
    along = np.random.default_rng(0).uniform(0.01, 0.99, (count, dim))
    at = side_crossings(geometry, first, along)
    if dim < geometry.space_dim:
        return _jump_at_edges(geometry, nodes, at, first, along, typical, flux)
    frame = geometry.frame(at.points, at.patch_indices)
    x = frame.points()[:, 0]
    rows = frame.stacked(frame.inverse)[:, :, 0]
    normals = rows[at.directions, :, np.arange(x.shape[1])].T * np.sign(at.steps.sum(axis=0))
    normals = normals / np.linalg.norm(normals, axis=0)
    own, other = at.patch_indices + 1.0, np.repeat(second // (2 * dim) + 1.0, count)

    def values_at(distance: float) -> Floats:
        variables = [*(x + distance * normals), own if distance > 0 else other]
        return evaluated(nodes, variables, normals if flux else None)

    near = 1e-12 * max(geometry.size, abs(x).max())
    return persistent_jump(geometry, at, values_at, (1e3 * near, near), typical)
