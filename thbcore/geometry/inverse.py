"""From physical points back to parameters, by Newton's method from the nearest samples."""

import numpy as np

from thbcore.geometry.maps import Geometry
from thbcore.quadrature.pieces import Pieces
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints, multi_indices
from thbcore.support.errors import InputError

SAMPLES = 2**14
RANKS = (*range(1, 9), 12, 16, 24, 32, 48, 64)  # across a slit, the nearest lie on the wrong bank


def _newton(
    geometry: Geometry, t: Floats, patch_index: Ints, goal: Floats, tolerance: float
) -> tuple[Floats, Floats]:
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
    """The parameters [n, d] and the patches of points [n, d], which may be told their patches."""
    from scipy.spatial import KDTree

    mesh, dim = geometry.mesh, geometry.dim
    count = max(round((SAMPLES / mesh.patches) ** (1 / dim)), 4)
    shares = 0.001 + 0.998 * multi_indices((count,) * dim) / (count - 1)
    patch_indices = np.repeat(np.arange(mesh.patches), len(shares))
    low, high = mesh.corners[:, patch_indices]
    seeds = low + (high - low) * np.tile(shares, (mesh.patches, 1))
    cloud = np.transpose(geometry.variables(seeds.T, patch_indices))
    tolerance = 1e-13 * abs(cloud[:, :dim]).max()
    # As one more coordinate, the number of the patch keeps the search within it.
    apart = 0.0 if patch_index is None else 4 * geometry.size
    tree = KDTree(cloud * [*[1] * dim, apart])
    wanted = np.column_stack(
        [goal, np.zeros(len(goal)) if patch_index is None else apart * (patch_index + 1)]
    )
    result, found = np.empty_like(goal), np.zeros(len(goal), dtype=np.int64)
    gaps, missing = np.full(len(goal), np.inf), np.arange(len(goal))
    for rank in (rank for rank in RANKS if rank <= len(shares)):
        if not len(missing):
            break
        nearest = tree.query(wanted[missing], [rank])[1][:, 0]
        t, gap = _newton(geometry, seeds[nearest], patch_indices[nearest], goal[missing], tolerance)
        better = gap < gaps[missing]
        taken = missing[better]
        result[taken], found[taken], gaps[taken] = (
            t[better],
            patch_indices[nearest[better]],
            gap[better],
        )
        missing = missing[gaps[missing] > 1e4 * tolerance]
    # A point may lie in the small gap that a file leaves between two patches.
    if len(outside := missing[gaps[missing] > 1e-6 * geometry.size * bool(mesh.gluing)]):
        where = "the domain" if patch_index is None or mesh.patches == 1 else "its patch"
        raise InputError(f"the point {goal[outside[0]].tolist()} lies outside {where}")
    return result, found
