"""The inverse of the geometry's map: from physical points back to parameters.

The map is sampled on a grid in each patch, and Newton's method starts from the sample that is
nearest to each point. Where it fails, it starts again from samples that are further away.
"""

import numpy as np

from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.geometry.nearest import nearest_points
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints, multi_indices
from thbcore.support.errors import InputError

SAMPLES = 2**14  # the approximate number of starting points in all patches together
# The starting points to try in turn: the nearest, the second nearest, and so on. Many are needed
# beside a slit, where the nearest ones may lie on its other side.
RANKS = (*range(1, 9), 12, 16, 24, 32, 48, 64)


def _newton(
    geometry: Geometry, t: Floats, patch_index: Ints, goal: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """The parameters [n, d] that Newton's method reaches from t for the points `goal` [n, d].

    The second result [n] is the largest coordinate of each point's remaining gap.
    """
    mesh, chart = geometry.mesh, geometry.chart(geometry.mesh)
    for _ in range(40):
        pieces = Pieces.at(*mesh.locate(t, patch_index + 1))
        frame = chart.at(pieces)
        gap = goal.T - frame.points()[:, 0]
        if abs(gap).max(initial=0) <= tolerance:
            break
        with np.errstate(all="ignore"):
            step = np.nan_to_num(np.array(pointwise.times(frame.inverse, list(gap)))[:, 0].T)
        t = np.clip(t + step * mesh.widths(pieces.owner), *mesh.corners[:, patch_index])
    return t, abs(gap).max(axis=0)


def preimages(geometry: Geometry, goal: Floats, patch_index: Ints | None) -> tuple[Floats, Ints]:
    """The parameters [n, d] and the patch indices [n] of the physical points `goal` [n, d].

    Patch indices count from 0. If `patch_index` [n] is given, each point is sought only in its
    patch. A point that is not found raises an `InputError`. On a surface or a curve, the nearest
    point stands for one that is not on it.
    """
    from scipy.spatial import KDTree

    if abs(goal).max(initial=0) > 1e60:
        raise InputError("a point with a coordinate above 1e60 lies outside every domain")
    if geometry.dim < geometry.space_dim:
        return nearest_points(geometry, goal, patch_index)
    mesh, dim = geometry.mesh, geometry.dim
    count = max(round((SAMPLES / mesh.patches) ** (1 / dim)), 4)
    shares = 0.001 + 0.998 * multi_indices((count,) * dim) / (count - 1)
    patch_indices = np.repeat(np.arange(mesh.patches), len(shares))
    low, high = mesh.corners[:, patch_indices]
    seeds = low + (high - low) * np.tile(shares, (mesh.patches, 1))
    cloud = np.transpose(geometry.variables(seeds.T, patch_indices))
    tolerance = 1e-13 * abs(cloud[:, :dim]).max()
    # As one more coordinate, the number of the patch keeps the search within it.
    patch_spacing = 0.0 if patch_index is None else 4 * geometry.size
    tree = KDTree(cloud * [*[1] * dim, patch_spacing])
    wanted = np.column_stack(
        [goal, np.zeros(len(goal)) if patch_index is None else patch_spacing * (patch_index + 1)]
    )
    parameters, result_patches = np.empty_like(goal), np.zeros(len(goal), dtype=np.int64)
    gaps, missing = np.full(len(goal), np.inf), np.arange(len(goal))
    for rank in (rank for rank in RANKS if rank <= len(shares)):
        if not len(missing):
            break
        nearest = tree.query(wanted[missing], [rank])[1][:, 0]
        t, gap = _newton(geometry, seeds[nearest], patch_indices[nearest], goal[missing], tolerance)
        better = gap < gaps[missing]
        taken = missing[better]
        parameters[taken], gaps[taken] = t[better], gap[better]
        result_patches[taken] = patch_indices[nearest[better]]
        missing = missing[gaps[missing] > 1e4 * tolerance]
    # A point may lie in the small gap that a file leaves between two patches.
    allowed = 1e-6 * geometry.size if mesh.gluing else 0.0
    if len(outside := missing[gaps[missing] > allowed]):
        where = "the domain" if patch_index is None or mesh.patches == 1 else "its patch"
        raise InputError(f"the point {goal[outside[0]].tolist()} lies outside {where}")
    return parameters, result_patches
