"""What is seen of a mesh: polygons in the plane of the page, back to front."""

from dataclasses import dataclass

import numpy as np

from thbcore.problem.problem import problem_of
from thbcore.problem.spline import Spline
from thbcore.quadrature.pieces import Pieces, lattice
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Surface:
    """Quadrilateral patches of elements, each sampled on an n × n lattice."""

    elements: Ints  # [patches]
    points: Floats  # [patches, n, n, 2]
    values: Floats  # [patches, n, n]
    light: Floats  # [patches] 1 for a patch that faces the light

    def outlines(self) -> Floats:
        """[patches, 4 (n - 1), 2] the curved edges."""
        p = self.points
        return np.hstack([p[:, 0, :-1], p[:, :-1, -1], p[:, -1, :0:-1], p[:, :0:-1, 0]])

    def tiles(self) -> tuple[Floats, Floats]:
        """The small quadrilaterals [tiles, 4, 2], and the mean value on each."""

        def corners(a: Floats) -> Floats:
            return np.stack([a[:, :-1, :-1], a[:, :-1, 1:], a[:, 1:, 1:], a[:, 1:, :-1]], axis=3)

        return corners(self.points).reshape(-1, 4, 2), corners(self.values).mean(axis=3).ravel()


def _section(mesh: Mesh, low: Floats, high: Floats, samples: int) -> Pieces:
    """The parts of elements in a rectangle of parameters, which is flat where low = high."""
    start, end = mesh.bounds()
    flat, last = low == high, np.array([knots.breaks[-1] for knots in mesh.knots])
    crosses = (start <= low) & ((end > low) | (end >= last))
    elements = np.flatnonzero(np.where(flat, crosses, (start < high) & (end > low)).all(axis=1))
    start, width = start[elements], mesh.widths(elements)
    a, b = (np.clip((corner - start) / width, 0, 1) for corner in (low, high))
    rule = lattice(tuple(1 if is_flat else samples for is_flat in flat))
    return Pieces(rule, elements, a.T, np.where(flat, 1, b - a).T)


def _cut_open(ends: Floats, focus: Floats) -> tuple[list[tuple[Floats, Floats, int, int]], Ints]:
    """The faces (low, high, normal, outward sign) of a box without one octant, and whence to look.

    The cut passes through the focus. A focus on the boundary is in view without it.
    """
    share = (focus - ends[0]) / (ends[1] - ends[0])
    inner = abs(share - 0.5) < 0.35
    side = np.where(inner, 1, share > 0.5).astype(np.int64)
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


def surface_of(spline: Spline) -> Surface:
    """The domain for d = 2, the solid cut open for d = 3, and a slice for d > 3."""
    mesh = spline.mesh
    ends = np.array([(knots.breaks[0], knots.breaks[-1]) for knots in mesh.knots]).T
    finest = np.mean(mesh.bounds(), axis=0)[mesh.level == mesh.levels - 1]
    focus = finest[np.square(finest - np.median(finest, axis=0)).sum(axis=1).argmin()]
    patches = len(mesh) ** (2 / mesh.dim) * (3 if mesh.dim == 3 else 1)
    samples = int(np.clip(np.sqrt(12_000 / patches), 2 if patches < 5000 else 1, 16)) + 1
    if mesh.dim != 3:
        plane = np.arange(mesh.dim) < 2
        pieces = _section(
            mesh, np.where(plane, ends[0], focus), np.where(plane, ends[1], focus), samples
        )
        frame, values, _ = spline.on(pieces)
        points = frame.points()[:2].T.reshape(-1, samples, samples, 2)
        return Surface(
            pieces.owner, points, values.T.reshape(points.shape[:3]), np.ones(len(pieces))
        )

    faces, toward = _cut_open(ends, focus)
    middle = spline.on(Pieces.at(*mesh.locate(ends.mean(axis=0))))[0]
    tangents = np.array([[np.sum(entry) for entry in row] for row in middle.jacobian])
    view = tangents / np.linalg.norm(tangents, axis=0) @ (toward * [1, 0.75, 0.6])
    view /= np.linalg.norm(view)
    right = np.cross([0, 0, 1] if abs(view[2]) < 0.95 else [0, 1, 0], view)
    right /= np.linalg.norm(right)
    camera = np.array([right, np.cross(view, right), view])
    parts = []
    for low, high, k, sign in faces:
        pieces = _section(mesh, low, high, samples)
        frame, values, _ = spline.on(pieces)
        normal = sign * np.array(
            [(pieces.flat(0.0) + e)[len(values) // 2] for e in frame.inverse[k]]
        )
        facing = camera @ np.nan_to_num(normal / np.linalg.norm(normal, axis=0))
        light = 0.8 + 0.2 * np.clip(np.array([-0.5, 0.7, 0.5]) @ facing, -1, 1)
        seen = facing[2] > (
            0 if problem_of(spline.case.problem).geometry.affine is not None else -0.3
        )
        parts.append(
            [array[seen] for array in (pieces.owner, frame.points().T @ camera.T, values.T, light)]
        )
    elements, points, values, light = (
        np.concatenate(arrays) for arrays in zip(*parts, strict=True)
    )
    order = np.argsort(points[:, :, 2].mean(axis=1))
    shape = (-1, samples, samples)
    return Surface(
        elements[order],
        points[order, :, :2].reshape(*shape, 2),
        values[order].reshape(shape),
        light[order],
    )
