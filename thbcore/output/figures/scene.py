"""How a surface or a curve lies on the page: from where it is seen, and what of it is hidden.

An element may curve out of sight, so it is divided into nearly flat *parts*. A curve is drawn as a
band that faces the viewer, whose parts are quadrilaterals too. *Page coordinates* are those to the
right, upward and towards the viewer.
"""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.support.arrays import Bools, Floats, Ints, batches, multi_indices, ranges

BAND = 0.03  # the width of a curve's band, as a share of the size of the domain
TURN = 6.0  # a part turns by at most this angle, over the number of parts across the domain
# The directions from which a domain may be seen. All are oblique, so that its shape shows.
_SIGNS = 2 * multi_indices((2, 2, 2))[::-1] - 1
_DIRECTIONS = np.vstack([_SIGNS * v for v in ([1, 0.62, 0.47], [0.62, 1, 0.47], [0.62, 0.43, 1])])


def camera_of(view: Floats | None) -> Floats:
    """The page's axes for a viewer in the direction `view` [3], or for None those of the plane.

    The rows of the result [3, 3] are the unit vectors to the right, upward and towards the viewer.
    """
    if view is None:
        return np.eye(3)
    view = view / np.linalg.norm(view)
    right = np.cross([0, 0, 1] if abs(view[2]) < 0.95 else [0, 1, 0], view)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(view, right), view])


def projected(x: Floats, direction: Floats | None) -> Floats:
    """The page coordinates […, 3] of physical points or vectors, which have up to three."""
    return x @ camera_of(direction).T[: x.shape[-1]]


def _unit(vectors: Floats) -> Floats:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


def parts_of(geometry: Geometry, mesh: Mesh, across: float, samples: int) -> Pieces:
    """The parts of the elements, of which about `across` span the domain, each with a lattice."""
    dim = mesh.dim
    x = geometry.chart(mesh).at(Pieces.whole(lattice((5,) * dim), len(mesh))).points()
    x, counts = x.T.reshape(len(mesh), -1, 5, geometry.space_dim), []
    for lines in (x, x.swapaxes(1, 2))[:dim]:
        length, bend = (
            np.linalg.norm(np.diff(lines, n, axis=2), axis=3).sum(axis=2).max(axis=1)
            for n in (1, 2)
        )
        angle = 5 * bend / (length + 1e-9 * geometry.size)
        counts.append(np.ceil(across * np.maximum(length / geometry.size, angle / TURN)))
    each = np.clip(counts, 1, 4 * int(across)).astype(np.int64)
    total = each.prod(axis=0)
    owner = np.repeat(np.arange(len(mesh)), total)
    number, each = ranges(0 * total, total), each[:, owner]
    low = np.array([number % each[0], number // each[0]])[:dim] / each
    return Pieces(lattice((samples,) * dim), owner, low, 1 / each)


def lattices_of(frame: Frame, direction: Floats | None, band: float) -> Floats:
    """[parts, n, n, 3] the page coordinates of the points of parts. `band` is a curve's width."""
    x, n = projected(frame.points().T, direction), frame.pieces.rule.shape[0]
    if frame.dim == 2:
        return x.reshape(-1, n, n, 3)
    tangents = projected(frame.stacked(frame.jacobian)[:, 0].T, direction)
    sideways = band * _unit(np.cross([0, 0, 1], tangents))
    return x[:, None] + np.linspace(-0.5, 0.5, n)[:, None, None] * sideways[:, None]


def normals_of(lattices: Floats) -> Floats:
    """[parts, 3] the unit normals of some `lattices_of`, on the side of the viewer."""
    p = lattices
    normals = _unit(np.cross(p[:, -1, -1] - p[:, 0, 0], p[:, -1, 0] - p[:, 0, -1]))
    return np.where(normals[:, 2:] < 0, -normals, normals)


def light_on(facing: Floats) -> Floats:
    """The brightness of faces with the unit normals [3, faces], in the page's axes."""
    return 0.8 + 0.2 * np.clip(np.array([-0.5, 0.7, 0.5]) @ facing, -1, 1)


def hidden_by(lattices: Floats, points: Floats) -> Bools:
    """Whether points […, 3] of a surface lie behind some of its parts, given as `lattices_of`.

    A part counts as two triangles. It hides only what is farther from their planes than it bulges
    itself, or it would hide its own points.
    """
    corners = lattices[:, [0, 0, -1, -1, -1, 0], [0, -1, -1, -1, 0, 0]].reshape(-1, 3, 3)
    normals = _unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    offsets = lattices.reshape(len(lattices), -1, 3).repeat(2, axis=0) - corners[:, :1]
    bulges = 2 * abs(np.einsum("tpx,tx->tp", offsets, normals)).max(axis=1)
    bulges += 1e-9 * np.ptp(lattices, axis=(0, 1, 2)).max()
    has_area = abs(normals[:, 2]) > 1e-6
    corners, normals, bulges = corners[has_area], normals[has_area], bulges[has_area]
    # These matrices turn a point's offset from the first corner into its shares of the two edges,
    # and its distance behind the plane.
    edges = corners[:, 1:] - corners[:, :1]
    readers = np.zeros((len(corners), 3, 3))
    readers[:, :2, :2] = np.linalg.inv(edges[..., :2]).swapaxes(1, 2)
    readers[:, 2] = -normals * np.sign(normals[:, 2:])
    centres = corners[..., :2].mean(axis=1)
    radii = 1.001 * np.linalg.norm(corners[..., :2] - centres[:, None], axis=2).max(axis=1)
    flat = points.reshape(-1, 3)
    hidden = np.zeros(len(flat), dtype=bool)
    for batch in batches(len(flat), 2**16) if len(corners) else ():
        near = KDTree(flat[batch, :2]).query_ball_point(centres, radii, return_sorted=False)
        triangle = np.repeat(np.arange(len(near)), list(map(len, near)))
        point = np.arange(len(flat))[batch][np.fromiter(chain(*near), np.int64)]
        s, t, behind = np.einsum(
            "nij,nj->in", readers[triangle], flat[point] - corners[triangle, 0]
        )
        is_inside = np.minimum(np.minimum(s, t), 1 - s - t) > -1e-9
        hidden[point[is_inside & (behind > bulges[triangle])]] = True
    return hidden.reshape(points.shape[:-1])


def contours_of(frame: Frame, direction: Floats | None) -> Floats:
    """[lines, 2, 3] where a surface turns out of sight, across some parts, in page coordinates."""
    n = frame.pieces.rule.shape[0]
    ring = [0, n - 1, n * n - 1, n * n - n]  # the corners of a part
    tangents = projected(frame.stacked(frame.jacobian)[:, :, ring].T, direction)
    a, x = np.linalg.det(tangents[..., :2]), projected(frame.points()[:, ring].T, direction)
    b, following = np.roll(a, -1, axis=1), np.roll(x, -1, axis=1)
    crosses = (a > 0) != (b > 0)
    shares = a[crosses] / (a - b)[crosses]
    return (x[crosses] + shares[:, None] * (following - x)[crosses]).reshape(-1, 2, 3)


def whole_of(geometry: Geometry, across: float = 30) -> Frame:
    """The map on the parts of a whole domain. Their lattices tell what is hidden."""
    return geometry.chart(geometry.mesh).at(parts_of(geometry, geometry.mesh, across, 3))


def direction_to(geometry: Geometry, mesh: Mesh, elements: Ints) -> Floats | None:
    """The direction from which the finest of some elements show best, and much of the domain.

    It is None for a curve in the plane.
    """
    if geometry.space_dim < 3:
        return None
    # In a sample of the elements, those of each further level are twice as likely.
    odds = np.cumsum(2.0 ** mesh.level[elements])
    elements = elements[np.searchsorted(odds, odds[-1] * (np.arange(150) + 0.5) / 150)]
    wanted = geometry.chart(mesh, elements).at(
        Pieces.whole(lattice((3,) * mesh.dim), len(elements))
    )
    whole, shares = whole_of(geometry, 10), []
    for frame in (wanted, whole):
        middle = 3**mesh.dim // 2
        x, tangents = frame.points()[:, middle].T, frame.stacked(frame.jacobian)[:, :, middle].T
        sizes = frame.pieces.size.prod(axis=0) * frame.pieces.spread(frame.abs_det)[middle]
        step = 1 + len(x) // 300
        shares.append((x[::step], tangents[::step], sizes[::step] / sizes[::step].sum()))
    x, tangents, weights = (np.concatenate(arrays) for arrays in zip(*shares, strict=True))
    weights[: len(shares[0][0])] = 1.5 / len(shares[0][0])

    def score(direction: Floats) -> float:
        page = projected(tangents, direction)
        if mesh.dim == 1:
            return float(weights @ np.linalg.norm(_unit(page[:, 0])[:, :2], axis=1))
        facing = abs(_unit(np.cross(page[:, 0], page[:, 1]))[:, 2])
        hidden = hidden_by(lattices_of(whole, direction, 0), projected(x, direction))
        return float(weights @ (np.sqrt(facing) * ~hidden))

    # Of views that are about as good, one from above is taken, and the first.
    scores = np.array([score(direction) for direction in _DIRECTIONS])
    return _DIRECTIONS[(scores * (1 + 0.05 * (_DIRECTIONS[:, 2] > 0))).round(2).argmax()]


def rim_of(geometry: Geometry) -> Bools:
    """[patches, 2d] whether a side is on the boundary, or one at which patches meet at an angle."""
    dim, gluing = geometry.dim, geometry.mesh.gluing
    sides = np.arange(len(gluing.inner))
    patch_index, faces = np.divmod(sides, 2 * dim)
    shares = np.where(np.arange(dim)[:, None] == faces // 2, faces % 2, 0.5)
    low, high = geometry.corners(patch_index)
    normals = geometry.normals(low * (1 - shares) + high * shares, sides)
    is_smooth = (normals * normals[:, gluing.partner]).sum(axis=0) < -0.99
    return ~(gluing.inner & is_smooth).reshape(-1, 2 * dim)
