"""What is seen of a mesh: polygons in the plane of the page, back to front."""

from dataclasses import dataclass

import numpy as np

from thbcore.discretization.spline import Spline
from thbcore.geometry.maps import Frame
from thbcore.problem.problem import problem_of
from thbcore.quadrature.pieces import Pieces, lattice
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints, multi_indices

Faces = tuple[Pieces, int, Ints | int]
"""Pieces, the direction of their normal, and its outward sign."""


@dataclass(frozen=True)
class View:
    """How a mesh is looked at. One view serves all meshes of a run."""

    focus: Floats  # [d] the middle of a finest element, in shares of the parameter intervals
    direction: Floats | None = None  # [3] towards the viewer of a solid


@dataclass(frozen=True)
class Surface:
    """Quadrilateral patches of elements, each sampled on an n × n lattice."""

    elements: Ints  # [patches]
    points: Floats  # [patches, n, n, 2]
    values: Floats  # [patches, n, n]
    light: Floats  # [patches] 1 for a patch that faces the light
    low: Floats  # [patches, d] where a patch begins in its element's own coordinates
    size: Floats  # [patches, d] 0 in the directions in which it is flat

    def outlines(self) -> Floats:
        """[patches, 4 (n - 1), 2] the curved edges."""
        p = self.points
        return np.hstack([p[:, 0, :-1], p[:, :-1, -1], p[:, -1, :0:-1], p[:, :0:-1, 0]])

    def tiles(self) -> tuple[Floats, Floats]:
        """The small quadrilaterals [tiles, 4, 2], and the mean value on each."""

        def corners(a: Floats) -> Floats:
            return np.stack([a[:, :-1, :-1], a[:, :-1, 1:], a[:, 1:, 1:], a[:, 1:, :-1]], axis=3)

        return corners(self.points).reshape(-1, 4, 2), corners(self.values).mean(axis=3).ravel()


def _shares(mesh: Mesh) -> Floats:
    """[2, elements, d] the bounds of the elements, as shares of their patch's intervals."""
    low, high = mesh.corners[:, mesh.patch_index]
    return (np.array(mesh.bounds()) - low) / (high - low)


def _section(mesh: Mesh, low: Floats, high: Floats, samples: int) -> Pieces:
    """The parts of elements in a rectangle, which is flat where low = high.

    It is given in shares of the parameter intervals, and is taken in every patch.
    """
    (start, end), flat = _shares(mesh), low == high
    crosses = (start <= low) & ((end > low) | (end >= 1))
    elements = np.flatnonzero(np.where(flat, crosses, (start < high) & (end > low)).all(axis=1))
    start = start[elements]
    width = mesh.widths(elements) / np.ptp(mesh.corners, axis=0)[mesh.patch_index[elements]]
    a, b = (np.clip((corner - start) / width, 0, 1) for corner in (low, high))
    rule = lattice(tuple(1 if is_flat else samples for is_flat in flat))
    return Pieces(rule, elements, a.T, np.where(flat, 1, b - a).T)


def _cut_open(focus: Floats) -> tuple[list[tuple[Floats, Floats, int, int]], Ints]:
    """The faces (low, high, normal, outward sign) of a box without one octant, and whence to look.

    The cut passes through the focus. A focus on the boundary is in view without it.
    """
    ends = np.array([[0.0] * 3, [1.0] * 3])
    inner = abs(focus - 0.5) < 0.35
    side = np.where(inner, 1, focus > 0.5).astype(np.int64)
    cut, gone = np.where(inner, focus, ends.mean(axis=0)), side.copy()
    if not inner.any():
        gone[0] = 1 - gone[0]
    faces = []
    for k in range(3):
        for quarter in np.ndindex(2, 2, 2):
            low, high = np.where(quarter, cut, ends[0]), np.where(quarter, ends[1], cut)
            low[k] = high[k] = cut[k] if quarter == tuple(gone) else ends[quarter[k], k]
            faces.append((low, high, k, 2 * quarter[k] - 1))
    return faces, 2 * side - 1


def _outward(frame: Frame, k: int, sign: Ints | int) -> Floats:
    """[3, pieces] the unit normals of faces, at their middle."""
    normal = sign * frame.stacked(frame.inverse)[k, :, len(frame.pieces.rule.product) // 2]
    with np.errstate(all="ignore"):
        return np.nan_to_num(normal / np.linalg.norm(normal, axis=0))


def _boundary(mesh: Mesh, samples: int) -> list[Faces]:
    """The faces that are no interface."""
    faces: list[Faces] = []
    for k in range(3):
        elements, end = mesh.touching(np.flatnonzero(~mesh.gluing.inner), k)
        if len(elements):
            rule = lattice(tuple(1 if a == k else samples for a in range(3)))
            low = np.outer(np.arange(3) == k, end) * 1.0
            faces.append((Pieces(rule, elements, low, np.ones(low.shape)), k, 2 * end - 1))
    return faces


def view_of(spline: Spline) -> View:
    """Into the cut of a solid of one patch; at the finest faces of one of several."""
    mesh = spline.mesh
    finest = np.mean(_shares(mesh), axis=0)[mesh.level == mesh.levels - 1]
    focus = finest[np.square(finest - np.median(finest, axis=0)).sum(axis=1).argmin()]
    if mesh.dim != 3:
        return View(focus)
    if mesh.patches == 1:
        middle = spline.on(Pieces.at(*mesh.locate(mesh.corners[:, 0].mean(axis=0))))[0]
        tangents = middle.stacked(middle.jacobian)[:, :, 0, 0]
        tangents = tangents / np.linalg.norm(tangents, axis=0)
        return View(focus, tangents @ (_cut_open(focus)[1] * [1, 0.75, 0.6]))
    normals = np.hstack(
        [
            _outward(spline.on(pieces)[0], k, sign) * 4.0 ** mesh.level[pieces.owner]
            for pieces, k, sign in _boundary(mesh, 3)
        ]
    )
    views = (2 * multi_indices((2, 2, 2))[::-1] - 1) * [1, 0.75, 0.6]
    return View(focus, views[np.maximum(views @ normals, 0).sum(axis=1).round(6).argmax()])


def camera_of(view: Floats) -> Floats:
    """[3, 3] the directions to the right, upward and towards the viewer."""
    view = view / np.linalg.norm(view)
    right = np.cross([0, 0, 1] if abs(view[2]) < 0.95 else [0, 1, 0], view)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(view, right), view])


def _extents(pieces: Pieces) -> tuple[Floats, Floats]:
    return pieces.low.T, pieces.size.T * (np.array(pieces.rule.shape) > 1)


def surface_of(spline: Spline, view: View | None = None, tiles: int = 12_000) -> Surface:
    """The domain for d = 2, and a slice for d > 3. A solid is cut open if it is one patch.

    The lattices have about `tiles` cells together.
    """
    mesh, view = spline.mesh, view or view_of(spline)
    patches = len(mesh) ** (2 / mesh.dim) * (3 if mesh.dim == 3 else 1)
    samples = int(np.clip(np.sqrt(tiles / patches), 2 if patches < 5000 else 1, 16)) + 1
    shape = (-1, samples, samples)
    if view.direction is None:
        plane = np.arange(mesh.dim) < 2
        low, high = (np.where(plane, end, view.focus) for end in (0.0, 1.0))
        pieces = _section(mesh, low, high, samples)
        frame, values, _ = spline.on(pieces)
        points, light = frame.points()[:2].T.reshape(*shape, 2), np.ones(len(pieces))
        return Surface(pieces.owner, points, values.T.reshape(shape), light, *_extents(pieces))

    faces: list[Faces]
    if mesh.patches == 1:
        cut = _cut_open(view.focus)[0]
        faces = [(_section(mesh, low, high, samples), k, sign) for low, high, k, sign in cut]
    else:
        faces = _boundary(mesh, samples)
    camera, parts = camera_of(view.direction), []
    for pieces, k, sign in faces:
        frame, values, _ = spline.on(pieces)
        facing = camera @ _outward(frame, k, sign)
        light = 0.8 + 0.2 * np.clip(np.array([-0.5, 0.7, 0.5]) @ facing, -1, 1)
        seen = facing[2] > (
            0 if problem_of(spline.case.problem).geometry.affine is not None else -0.3
        )
        arrays = (pieces.owner, frame.points().T @ camera.T, values.T, light, *_extents(pieces))
        parts.append([array[seen] for array in arrays])
    joined = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    order = np.argsort(joined[1][:, :, 2].mean(axis=1))
    elements, points, values, light, low, size = (array[order] for array in joined)
    return Surface(
        elements, points[:, :, :2].reshape(*shape, 2), values.reshape(shape), light, low, size
    )
