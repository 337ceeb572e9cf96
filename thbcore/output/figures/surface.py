"""The visible part of a mesh and of a spline on it, as polygons on the page.

A plane domain is shown whole, and one of more than three dimensions by a plane slice. A solid of
one patch has an octant cut away to show its finest elements, and a solid of several patches is seen
from outside. What is visible of an element is a curved quadrilateral, here called a *quad*. It is
sampled on a lattice of points, which divides it into *tiles*. On a surface or a curve the quads are
the parts of elements that scene.py makes.

*Relative coordinates* run from 0 to 1 over the parameter intervals of a patch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thbcore.adaptivity.spline import Spline
from thbcore.output.figures import scene
from thbcore.output.figures.quantities import OWN, Quantity
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices

Faces = tuple[Pieces, int, Ints | int]
"""Quads of a solid: their pieces, the parameter direction normal to them, and its outward sign."""

# [quarters, corners, corners] the weights of a tile's corners in the corners of its quarters.
_QUARTERS = np.array(
    [
        np.roll([[4, 0, 0, 0], [2, 2, 0, 0], [1, 1, 1, 1], [2, 0, 0, 2]], turn, axis=1) / 4
        for turn in range(4)
    ]
)


@dataclass(frozen=True)
class View:
    """Where a mesh is cut, and from where it is seen. One view can serve all meshes of a run."""

    focus: Floats  # [d] the centre of a finest element, in relative coordinates
    direction: Floats | None = None  # [3] towards the viewer; None unless there are 3 coordinates
    deformation: float = 0.0  # each point is moved by this multiple of the spline
    band: float = scene.BAND  # the width of a curve, as a share of the size of the domain


class Edges(NamedTuple):
    """The visible edges of the elements of a surface or a curve, as short straight lines."""

    lines: Floats  # [lines, 2, 2]
    quads: Ints  # [lines] the quad that each borders
    rim: Floats  # [lines, 2, 2] those on the boundary or on a crease, and the contours
    is_on_rim: Bools  # [quads, 4] which sides of the quads are on the boundary or a crease


@dataclass(frozen=True)
class Surface:
    """The visible quads of a mesh from back to front, each sampled on an n × n lattice."""

    elements: Ints  # [quads] the element in which each lies
    points: Floats  # [quads, n, n, 2] the lattice points on the page
    values: Floats  # [quads, n, n] the values of the quantity there
    light: Floats  # [quads] brightness; 1 for a quad that faces the light
    low: Floats  # [quads, d] the lower corner, in the element's own coordinates from 0 to 1
    size: Floats  # [quads, d] the extent in these coordinates; 0 across the quad
    edges: Edges | None = None  # given if the outlines of the quads are not those of the elements

    def outlines(self) -> Floats:
        """The curved boundary of each quad as a polygon, [quads, 4 (n - 1), 2]."""
        p = self.points
        return np.hstack([p[:, 0, :-1], p[:, :-1, -1], p[:, -1, :0:-1], p[:, :0:-1, 0]])

    def tiles(self, across: float = 60) -> tuple[Floats, Floats, Floats]:
        """The corners [tiles, 4, 2] of the lattices' cells, and the mean value and light of each.

        Large cells are quartered until `across` of them fit into the picture, or their flat colours
        would make a smooth spline look stepped.
        """
        a = np.concatenate([self.points, self.values[..., None]], axis=3)
        corners = np.stack([a[:, :-1, :-1], a[:, :-1, 1:], a[:, 1:, 1:], a[:, 1:, :-1]], axis=3)
        corners, light = corners.reshape(-1, 4, 3), np.repeat(self.light, (a.shape[1] - 1) ** 2)
        largest = np.ptp(self.points, axis=(0, 1, 2)).max() / across
        while (large := np.ptp(corners[..., :2], axis=1).max(axis=1) > largest).any():
            quarters = np.einsum("qij,tjk->tqik", _QUARTERS, corners[large]).reshape(-1, 4, 3)
            copies = np.where(large, 4, 1)  # in place, to keep the order from back to front
            corners, light = np.repeat(corners, copies, axis=0), np.repeat(light, copies)
            corners[np.repeat(large, copies)] = quarters
        return corners[..., :2], corners[..., 2].mean(axis=1), light


def _relative_bounds(mesh: Mesh) -> Floats:
    """The lower and upper corners of the elements in relative coordinates, [2, elements, d]."""
    low, high = mesh.corners[:, mesh.patch_index]
    return (np.array(mesh.bounds()) - low) / (high - low)


def _section(mesh: Mesh, low: Floats, high: Floats, samples: int) -> Pieces:
    """The pieces in which a rectangle meets the elements, with `samples` points along each edge.

    The rectangle reaches from `low` to `high` [d] in relative coordinates, and is taken in every
    patch. It has no extent in the directions in which low = high.
    """
    (start, end), collapsed = _relative_bounds(mesh), low == high
    crosses = (start <= low) & ((end > low) | (end >= 1))
    meets = np.where(collapsed, crosses, (start < high) & (end > low))
    elements = np.flatnonzero(meets.all(axis=1))
    start = start[elements]
    width = mesh.widths(elements) / np.ptp(mesh.corners, axis=0)[mesh.patch_index[elements]]
    a, b = (np.clip((corner - start) / width, 0, 1) for corner in (low, high))
    rule = lattice(tuple(1 if is_collapsed else samples for is_collapsed in collapsed))
    return Pieces(rule, elements, a.T, np.where(collapsed, 1, b - a).T)


def _cut_open(focus: Floats) -> tuple[list[tuple[Floats, Floats, int, int]], Ints]:
    """The faces of the unit cube with one octant removed, and the corner from which to view it.

    A face is (low, high, normal direction, outward sign), and the corner is a sign per direction.
    The cut passes through `focus`. A focus near the boundary is in view without that, so in such a
    direction the cut is at the middle.
    """
    ends = np.array([[0.0] * 3, [1.0] * 3])
    inner = abs(focus - 0.5) < 0.35
    side = np.where(inner, 1, focus > 0.5).astype(np.int64)
    cut, removed_octant = np.where(inner, focus, ends.mean(axis=0)), side.copy()
    if not inner.any():
        removed_octant[0] = 1 - removed_octant[0]
    faces = []
    for k in range(3):
        for octant in np.ndindex(2, 2, 2):
            low, high = np.where(octant, cut, ends[0]), np.where(octant, ends[1], cut)
            low[k] = high[k] = cut[k] if octant == tuple(removed_octant) else ends[octant[k], k]
            faces.append((low, high, k, 2 * octant[k] - 1))
    return faces, 2 * side - 1


def _outward_normals(frame: Frame, k: int, sign: Ints | int) -> Floats:
    """The outward unit normals [3, pieces] at the centres of faces across parameter direction k."""
    normal = sign * frame.stacked(frame.inverse)[k, :, len(frame.pieces.rule.product) // 2]
    with np.errstate(all="ignore"):
        return np.nan_to_num(normal / np.linalg.norm(normal, axis=0))


def _boundary_faces(mesh: Mesh, samples: int) -> list[Faces]:
    """The element faces on the boundary, leaving out the interfaces between patches."""
    faces: list[Faces] = []
    for k in range(mesh.dim):
        elements, end = mesh.touching(np.flatnonzero(~mesh.gluing.inner), k)
        if len(elements):
            rule = lattice(tuple(1 if a == k else samples for a in range(mesh.dim)))
            low = np.outer(np.arange(mesh.dim) == k, end) * 1.0
            faces.append((Pieces(rule, elements, low, np.ones(low.shape)), k, 2 * end - 1))
    return faces


def is_embedded(spline: Spline) -> bool:
    """Whether the domain of a spline is a surface or a curve."""
    return spline.mesh.dim < spline.problem.space_dim


def boundary_lines(spline: Spline) -> list[Floats]:
    """The element edges on the boundary of a plane domain, with any slit, each as points [9, 2]."""
    faces = _boundary_faces(spline.mesh, 9)
    return [line for pieces, _, _ in faces for line in spline.on(pieces)[0].points().T]


def view_of(spline: Spline, elements: Ints | None = None) -> View:
    """A view that shows the finest elements of a spline's mesh.

    A solid of one patch is seen looking into its cut. One of several patches is seen from the
    corner towards which the most boundary faces point, with finer faces weighted more. A surface
    turns the finest elements to the viewer, or else the given `elements`.
    """
    mesh = spline.mesh
    finest = np.mean(_relative_bounds(mesh), axis=0)[mesh.level == mesh.levels - 1]
    focus = finest[np.square(finest - np.median(finest, axis=0)).sum(axis=1).argmin()]
    if is_embedded(spline):
        elements = np.arange(len(mesh)) if elements is None else elements
        return View(focus, scene.direction_to(spline.problem.geometry, mesh, elements))
    if mesh.dim != 3:
        return View(focus)
    if mesh.patches == 1:
        middle = spline.on(Pieces.at(*mesh.locate(mesh.corners[:, 0].mean(axis=0))))[0]
        tangents = middle.stacked(middle.jacobian)[:, :, 0, 0]
        tangents = tangents / np.linalg.norm(tangents, axis=0)
        return View(focus, tangents @ (_cut_open(focus)[1] * [1, 0.75, 0.6]))
    normals = [
        _outward_normals(spline.on(pieces)[0], k, sign) * 4.0 ** mesh.level[pieces.owner]
        for pieces, k, sign in _boundary_faces(mesh, 3)
    ]
    views = (2 * multi_indices((2, 2, 2))[::-1] - 1) * [1, 0.75, 0.6]
    facing = np.maximum(views @ np.hstack(normals), 0).sum(axis=1)
    return View(focus, views[facing.round(6).argmax()])


def _extents(pieces: Pieces) -> tuple[Floats, Floats]:
    """The lower corners and the sizes [pieces, d] of quads, with size 0 across each quad."""
    return pieces.low.T, pieces.size.T * (np.array(pieces.rule.shape) > 1)


def _edges(spline: Spline, parts: Pieces, points: Floats, hidden: Bools) -> Edges:
    """The edges along some parts, from their lattices [parts, n, n, 2] and what is hidden there."""
    mesh, count = spline.mesh, len(parts)
    ends = np.stack([parts.low, parts.low + parts.size], axis=1).reshape(-1, count).T
    at_end = np.tile([0, 1], mesh.dim)
    is_edge, is_on_rim = np.ones((count, 4), dtype=bool), np.zeros((count, 4), dtype=bool)
    is_edge[:, : 2 * mesh.dim] = abs(ends - at_end) < 1e-9
    rim = np.flatnonzero(scene.rim_of(spline.problem.geometry))
    for k in range(2) if mesh.dim == 2 else ():
        elements, end = mesh.touching(rim, k)
        for side in (0, 1):
            is_on_rim[:, 2 * k + side] = np.isin(parts.owner, elements[end == side])
    is_on_rim &= is_edge
    sides, unseen = (
        np.stack([a[:, :, 0], a[:, :, -1], a[:, 0], a[:, -1]], axis=1) for a in (points, hidden)
    )
    lines = np.stack([sides[:, :, :-1], sides[:, :, 1:]], axis=3)
    shown = is_edge[..., None] & ~(unseen[..., :-1] | unseen[..., 1:])
    return Edges(lines[shown], np.nonzero(shown)[0], lines[shown & is_on_rim[..., None]], is_on_rim)


def _embedded_surface(spline: Spline, view: View, tiles: int, shown: Quantity) -> Surface:
    """The `surface_of` a spline on a surface or a curve."""
    geometry, samples = spline.problem.geometry, 3 if len(spline.mesh) < 10_000 else 2
    across = 0.6 * np.sqrt(tiles)
    parts = scene.parts_of(geometry, spline.mesh, across, samples)
    frame, values = shown.on(spline, parts)
    points, whole = (
        scene.lattices_of(one, view.direction, view.band * geometry.size)
        for one in (frame, scene.whole_of(geometry))
    )
    values = np.broadcast_to(values.T.reshape(len(parts), -1, samples), points.shape[:-1])
    hidden = scene.hidden_by(whole, points)
    # A part that is wholly in sight is behind nothing, so these come last.
    order = np.lexsort([points[..., 2].mean(axis=(1, 2)), ~hidden.any(axis=(1, 2))])
    order = order[~hidden[order].all(axis=(1, 2))]
    parts, light = parts[order], scene.light_on(scene.normals_of(points[order]).T)
    points = points[order, ..., :2]
    edges = _edges(spline, parts, points, hidden[order])
    if spline.mesh.dim == 2:
        contours = scene.contours_of(frame, view.direction)
        contours[..., 2] += geometry.size / across  # they are chords, a little below the surface
        contours = contours[~scene.hidden_by(whole, contours).any(axis=1), :, :2]
        edges = edges._replace(rim=np.vstack([edges.rim, contours]))
    return Surface(parts.owner, points, values[order], light, *_extents(parts), edges)


def surface_of(
    spline: Spline, view: View | None = None, tiles: int = 12_000, shown: Quantity = OWN
) -> Surface:
    """The visible quads of a spline's mesh with the values of a quantity on them.

    They cover a plane domain, a surface or a curve, the outside of a solid, and for d > 3 a slice
    through the view's focus. A solid of one patch is cut open. The lattices are chosen to have
    about `tiles` cells in all.
    """
    mesh, view = spline.mesh, view or view_of(spline)
    if is_embedded(spline):
        return _embedded_surface(spline, view, tiles, shown)
    expected_quads = len(mesh) ** (2 / mesh.dim) * (3 if mesh.dim == 3 else 1)
    fewest = 2 if expected_quads < 5000 else 1
    samples = 1 + int(np.clip(np.sqrt(tiles / expected_quads), fewest, 16))
    shape = (-1, samples, samples)

    def sampled(pieces: Pieces) -> tuple[Frame, Floats, Floats]:
        """The map, the places [d, points, pieces] at which points are drawn, and the values."""
        frame, values = shown.on(spline, pieces)
        shift = view.deformation * spline.on(pieces)[1] if view.deformation else 0.0
        return frame, frame.points() + shift, values

    if view.direction is None:
        plane = np.arange(mesh.dim) < 2
        low, high = (np.where(plane, end, view.focus) for end in (0.0, 1.0))
        pieces = _section(mesh, low, high, samples)
        _, places, values = sampled(pieces)
        points, light = places[:2].T.reshape(*shape, 2), np.ones(len(pieces))
        return Surface(pieces.owner, points, values.T.reshape(shape), light, *_extents(pieces))

    faces: list[Faces]
    if mesh.patches == 1:
        cut = _cut_open(view.focus)[0]
        faces = [(_section(mesh, low, high, samples), k, sign) for low, high, k, sign in cut]
    else:
        faces = _boundary_faces(mesh, samples)
    camera, parts = scene.camera_of(view.direction), []
    for pieces, k, sign in faces:
        frame, places, values = sampled(pieces)
        facing = camera @ _outward_normals(frame, k, sign)
        light = scene.light_on(facing)
        # Faces that point away from the viewer are dropped. On a curved map, part of a face may be
        # visible although its centre points slightly away.
        is_flat = spline.problem.geometry.affine is not None and not view.deformation
        seen = facing[2] > (0 if is_flat else -0.3)
        arrays = (pieces.owner, places.T @ camera.T, values.T, light, *_extents(pieces))
        parts.append([array[seen] for array in arrays])
    joined = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    order = np.argsort(joined[1][:, :, 2].mean(axis=1))
    elements, points, values, light, low, size = (array[order] for array in joined)
    points = points[:, :, :2].reshape(*shape, 2)
    return Surface(elements, points, values.reshape(shape), light, low, size)
