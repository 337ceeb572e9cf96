"""The points of a surface or a curve that are nearest to some given points.

The elements of the map are cut into small *tiles*. On each the map is smooth and nearly affine, so
that Newton's method finds the tile's nearest point. A thin box round each tile bounds its distance
from below, and only the tiles that may beat a first guess are searched.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.splines.geometry.frames import Slopes
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Floats, Ints, batches, multi_indices
from thbcore.support.pointwise import Entry, dot

TILES = 2**12  # the approximate number of tiles in all patches together
HALVINGS = 3  # how often a tile is cut again while the map on it is far from affine


class _Tiles(NamedTuple):
    """Some tiles, and the physical box round each."""

    element: Ints  # [n] the element of the map
    grid: Floats  # [n, 3^d, d] the element's coordinates of samples, from corner to corner
    samples: Floats  # [n, 3^d, coordinates] their images
    centre: Floats  # [n, coordinates] that of the box
    axes: Floats  # [n, coordinates, coordinates] the directions of its edges, as rows
    reach: Floats  # [n, coordinates] half the lengths of its edges

    def take(self, which: Ints) -> "_Tiles":
        """The tiles at some positions."""
        return _Tiles(*(array[which] for array in self))


def _sampled(geometry: Geometry, element: Ints, grid: Floats) -> Floats:
    """The images [n, m, coordinates] of some elements' points `grid` [n, m, d]."""
    chart, parts = geometry.chart(geometry.mesh), []
    for batch in batches(len(grid), 2**12):
        owner = np.repeat(element[batch], grid.shape[1])
        parts.append(chart.variables(owner, grid[batch].reshape(-1, geometry.dim).T)[:-1])
    return np.concatenate(parts, axis=1).T.reshape(*grid.shape[:2], -1)


@lru_cache(maxsize=4)
def _tiles_of(geometry: Geometry) -> _Tiles:
    """The tiles of all elements. Each box holds the tile's samples, with a margin."""
    mesh, dim = geometry.mesh, geometry.dim
    count = max(round((TILES / len(mesh)) ** (1 / dim)), max(mesh.degree))
    element, unit = np.repeat(np.arange(len(mesh)), count**dim), multi_indices((3,) * dim) / 2
    grid = np.tile((multi_indices((count,) * dim)[:, None] + unit) / count, (len(mesh), 1, 1))
    for halvings in range(HALVINGS + 1):
        x = _sampled(geometry, element, grid)
        centre = x.mean(axis=1)
        offsets = x - centre[:, None]
        slopes = np.linalg.pinv(unit - 0.5) @ offsets  # those of the best affine map
        misfit = np.linalg.norm(offsets - (unit - 0.5) @ slopes, axis=2).max(axis=1)
        bent = misfit > 0.1 * np.linalg.svd(slopes, compute_uv=False)[:, -1]
        if halvings == HALVINGS or not 0 < bent.sum() <= 4 * TILES:
            break
        corners = grid[bent][:, (unit != 0.5).all(axis=1)]
        halves = (grid[bent, None] + corners[:, :, None]).reshape(-1, *unit.shape) / 2
        element = np.concatenate([element[~bent], np.repeat(element[bent], 2**dim)])
        grid = np.concatenate([grid[~bent], halves])
    axes = np.linalg.svd(offsets, full_matrices=False)[2]
    reach = abs(offsets @ axes.swapaxes(1, 2)).max(axis=1)
    return _Tiles(element, grid, x, centre, axes, 1.25 * reach + 1e-3 * reach[:, :1])


@traced
def _bends_along(slopes: Slopes, vector: list[Entry]) -> dict[tuple[int, int], Entry]:
    """The products of the map's second derivatives with a vector."""
    return {pair: dot(bend, vector) for pair, bend in slopes.hessian.items()}


def _newton_step(slope: Floats, hessian: Floats, room: Floats) -> Floats:
    """The step [n, d] within the bounds `room` [n, 2, d] that minimises a quadratic, for d ≤ 2.

    A curvature that is negative counts as positive, so that the step leads downhill.
    """
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(abs(values), 1e-28 * abs(values).max(axis=1, keepdims=True) + 1e-200)
    hessian = np.einsum("nak,nk,nbk->nab", vectors, values, vectors)
    steps = [-np.einsum("nak,nk,nbk,nb->na", vectors, 1 / values, vectors, slope)]
    for k, end in product(range(slope.shape[1]), (0, 1)):  # the minimum may lie on an edge
        steps.append(-(slope + hessian[:, k] * room[:, end, k, None]) / hessian.diagonal(0, 1, 2))
        steps[-1][:, k] = room[:, end, k]
    trials = np.clip(steps, room[:, 0], room[:, 1])
    changes = (trials * (slope + np.einsum("nab,tnb->tna", hessian, trials) / 2)).sum(axis=2)
    return np.asarray(trials[changes.argmin(axis=0), np.arange(len(slope))])


def _descend(geometry: Geometry, tiles: _Tiles, goal: Floats) -> tuple[Floats, Floats]:
    """The distance [n] of each point from its tile, and the element's coordinates [n, d] there."""
    start = np.linalg.norm(tiles.samples - goal[:, None], axis=2).argmin(axis=1)
    chart, local = geometry.chart(geometry.mesh), tiles.grid[np.arange(len(goal)), start]
    best, step, moving = np.full(len(goal), np.inf), np.zeros_like(local), np.arange(len(goal))
    for _ in range(40):
        if not len(moving):
            break
        trial = local[moving] + step[moving]
        frame = chart.at(Pieces.at(tiles.element[moving], trial), hessian=True)
        gap = frame.points()[:, 0].T - goal[moving]
        jacobian = frame.stacked(frame.jacobian)[:, :, 0].T  # [n, d, coordinates]
        hessian = jacobian @ jacobian.swapaxes(1, 2)
        for (a, b), bend in _bends_along(frame.slopes, list(gap.T[:, None].copy())).items():
            hessian[:, a, b] += frame.pieces.spread(bend)[0]
            hessian[:, b, a] = hessian[:, a, b]
        distance = np.linalg.norm(gap, axis=1)
        closer = distance <= best[moving] * (1 + 1e-15) + geometry.round_off
        taken = moving[closer]
        best[taken], local[taken] = distance[closer], trial[closer]
        step[moving] /= 2
        slope, room = np.einsum("nai,ni->na", jacobian, gap), tiles.grid[taken][:, [0, -1]]
        step[taken] = _newton_step(slope[closer], hessian[closer], room - local[taken, None])
        moving = moving[abs(step[moving]).max(axis=1) > 1e-14]
    return best, local


def _search(geometry: Geometry, tiles: _Tiles, goal: Floats) -> tuple[Ints, Floats]:
    """The element [n] and its coordinates [n, d] of the nearest point on any of the tiles."""
    from scipy.spatial import KDTree

    tree, radius = KDTree(tiles.centre), np.linalg.norm(tiles.reach, axis=1).max()
    guess = np.asarray(tree.query(goal)[1])
    best, local = _descend(geometry, tiles.take(guess), goal)
    element, unsure = tiles.element[guess], np.flatnonzero(best > 4 * geometry.round_off)
    for batch in batches(len(unsure), 2**21 // len(tiles.element) + 1):
        near = tree.query_ball_point(goal[unsure[batch]], best[unsure[batch]] + radius)
        point = np.repeat(unsure[batch], [len(found) for found in near])
        tile = np.concatenate(near).astype(np.int64)
        offset = np.einsum("nij,nj->ni", tiles.axes[tile], goal[point] - tiles.centre[tile])
        bound = np.linalg.norm(np.maximum(abs(offset) - tiles.reach[tile], 0), axis=1)
        point, tile = (a[(bound < best[point]) & (tile != guess[point])] for a in (point, tile))
        distance, found = _descend(geometry, tiles.take(tile), goal[point])
        order = np.argsort(distance)
        least = order[np.unique(point[order], return_index=True)[1]]
        least = least[distance[least] < best[point[least]]]
        element[point[least]], local[point[least]] = tiles.element[tile[least]], found[least]
    return element, local


def nearest_points(
    geometry: Geometry, goal: Floats, patch_index: Ints | None
) -> tuple[Floats, Ints]:
    """The parameters [n, d] and patch indices [n] of the points nearest to `goal` [n, coordinates].

    Patch indices count from 0. If `patch_index` [n] is given, each point is sought in its patch.
    """
    mesh, tiles = geometry.mesh, _tiles_of(geometry)
    element, local = np.zeros(len(goal), dtype=np.int64), np.zeros((len(goal), geometry.dim))
    wanted = np.full(len(goal), -1) if patch_index is None else patch_index
    for n in np.unique(wanted):
        among = tiles.take(np.flatnonzero((mesh.patch_index[tiles.element] == n) | (n < 0)))
        element[wanted == n], local[wanted == n] = _search(geometry, among, goal[wanted == n])
    low, high = (corner[element] for corner in mesh.bounds())
    return (low + (high - low) * local).clip(low, high), mesh.patch_index[element]
