"""Finding where a surface or a curve folds back onto itself.

Its Jacobian has no sign, so the *orientation* stands in: the cross product of a surface's two
tangents, or the tangent of a curve. However far the domain bends, and across any crease, the
orientations at two points that are close enough are not opposite. Across a fold they are.
"""

import numpy as np

from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.maps import Geometry
from thbcore.support.arrays import Bools, Floats, Ints

SHARPEST = 1e-3  # the least angle between two sheets that meet, below which they count as one
HALVINGS = 16  # of a segment along which the orientation turns by more than a right angle
BESIDE_FACE = 2.0**-7  # how far from a face its two sides are compared, as a share of the element


def _orientation(frame: Frame) -> Floats:
    """The orientation [coordinates, points, pieces], of unit length unless it is 0."""
    tangents = frame.stacked(frame.jacobian).swapaxes(0, 1)
    vector = tangents[0] if frame.dim == 1 else np.cross(tangents[0], tangents[1], axis=0)
    return np.asarray(vector / np.maximum(np.linalg.norm(vector, axis=0), 1e-300))


def _fold_between(geometry: Geometry, ends: Floats, patch_index: Ints) -> tuple[Floats, int] | None:
    """The parameters and the patch index of a fold on one of some segments, or None.

    `ends` [2, d, n] are the parameters of the segments' ends.
    """

    def orientation(parameters: Floats) -> Floats:
        return _orientation(geometry.frame(parameters, patch_index))[:, 0]

    at_ends = np.array([orientation(end) for end in ends]) if len(patch_index) else ends
    for _ in range(HALVINGS):
        turns = (at_ends[0] * at_ends[1]).sum(axis=0) < 0
        if not turns.any():
            break
        ends, at_ends, patch_index = ends[..., turns], at_ends[..., turns], patch_index[turns]
        # The cut is off the middle, where the orientation of a symmetric fold would be 0.
        cut, misfit = 0.53 * ends[0] + 0.47 * ends[1], np.linalg.norm(at_ends.sum(axis=0), axis=0)
        if misfit.min() < SHARPEST:
            return ends[..., misfit.argmin()].mean(axis=0), int(patch_index[misfit.argmin()])
        at_cut = orientation(cut)
        nearer_end = (
            (at_ends * at_cut).sum(axis=1).argmax(axis=0),
            slice(None),
            np.arange(len(cut.T)),
        )
        ends[nearer_end], at_ends[nearer_end] = cut.T, at_cut.T
    return None


def fold_in_elements(
    geometry: Geometry, frame: Frame, regular: Bools, corners: Floats
) -> tuple[Floats, int] | None:
    """The parameters and the patch index of a fold inside some elements of the map, or None.

    Args:
        frame: the map on a lattice over each of the elements.
        regular: [points, elements] where the Jacobian is not singular.
        corners: [2, elements, d] the low and the high corner of each element.
    """
    rule, vectors, segments = frame.pieces.rule, _orientation(frame), []
    numbers = np.arange(len(regular)).reshape(*rule.shape[::-1], 1)
    known = np.where(regular.reshape(*rule.shape[::-1], -1), numbers, -1)
    for axis in range(frame.dim):
        # Each regular point is compared with the last regular one before it on its line.
        lines = np.moveaxis(known, axis, 0)
        pairs = np.array([np.maximum.accumulate(lines)[:-1], lines[1:]]).reshape(
            2, -1, len(known.T)
        )
        before, after = (np.take_along_axis(vectors, points[None], axis=1) for points in pairs)
        pair, element = np.nonzero(((before * after).sum(axis=0) < 0) & (pairs >= 0).all(axis=0))
        segments.append(np.vstack([pairs[:, pair, element], element]))
    *points, element = np.hstack(segments)
    local = rule.nodes[0][np.stack(np.unravel_index(points, rule.shape, order="F"), axis=1)]
    low, high = corners[:, element].swapaxes(1, 2)
    return _fold_between(geometry, low + (high - low) * local, frame.patch_index[element])


def fold_at_faces(geometry: Geometry) -> tuple[Floats, int] | None:
    """The parameters and the patch index of a fold between two elements of a patch, or None."""
    mesh, (low, high) = geometry.mesh, geometry.mesh.bounds()
    element, k = np.nonzero(high < mesh.corners[1, mesh.patch_index])
    patch_index, across = mesh.patch_index[element], np.eye(mesh.dim)[k]
    if not len(element):
        return None
    face = np.where(across, high[element], (0.53 * low + 0.47 * high)[element])
    beyond = mesh.locate(np.where(across, np.nextafter(face, np.inf), face), patch_index + 1)[0]
    step = BESIDE_FACE * across * np.minimum((high - low)[element], (high - low)[beyond])
    return _fold_between(geometry, np.array([(face - step).T, (face + step).T]), patch_index)
