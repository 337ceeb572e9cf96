"""The search for jumps of boundary data: along a side, and where sides meet.

Sides of patches are numbered 2 (d · patch index + direction) + end, all from 0.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from thbcore.expressions.grammar import uses_normal
from thbcore.galerkin.hypotheses.jumps import (
    ROUGH,
    Crossings,
    Jump,
    evaluated,
    face_crossings,
    persistent_jump,
    side_crossings,
)
from thbcore.galerkin.problem.irregularities import Irregularities, whole_faces
from thbcore.galerkin.problem.side_conditions import Decided
from thbcore.splines.geometry.maps import Geometry
from thbcore.support.arrays import EPS, Floats, Ints, multi_indices


def _from_inside(geometry: Geometry, data: Decided, points: Floats, sides: Ints) -> Floats:
    """[1, n] boundary data at parameters [d, n] on the sides [n], as their limit from inside."""
    patch_indices, faces = np.divmod(sides, 2 * geometry.dim)
    low, high = geometry.corners(patch_indices)
    inset = 1e-13 * (high - low) * max(geometry.round_off / (32 * EPS * geometry.size), 1)
    points = points.clip(low + inset, high - inset)
    x = geometry.variables(points, patch_indices)
    if any(uses_normal(node, geometry.space_dim) for node in data.nodes):
        x += list(geometry.normals(points, sides))
    expression_index = data.which[faces, geometry.mesh.locate(points.T, patch_indices + 1)[0]]
    return np.take_along_axis(evaluated(data.nodes, x), expression_index[None], axis=0)


@np.errstate(all="ignore")
def corner_jump(geometry: Geometry, data: Decided, sides: Sequence[int]) -> Jump | None:
    """Where boundary data jump between `sides` of different patches that meet, or None."""
    dim, gluing = geometry.dim, geometry.mesh.gluing
    if (len(data.nodes) == 1 and data.nodes[0].constant) or not (gluing and sides):
        return None
    grid = multi_indices((3,) * dim)
    at, middles = (side_crossings(geometry, np.array(sides), g) for g in (grid / 2, 0 * grid + 0.5))
    place = np.tile(np.arange(len(grid)), len(sides))
    on_side = grid[place, at.directions] == 2 * (np.repeat(sides, len(grid)) % 2)
    point_sides = np.repeat(sides, len(grid))[on_side]
    shared = gluing.nodes[at.patch_indices, place][on_side]
    at, middles = at[on_side], middles[on_side]
    first, inverse = np.unique(shared, return_index=True, return_inverse=True)[1:]

    def values_at(distance: float) -> Floats:
        """The data on each point's own side, or for a negative distance on the first that meets."""
        points = at.points + abs(distance) * (middles.points - at.points)
        values = _from_inside(geometry, data, points, point_sides)
        return values if distance > 0 else values[:, first[inverse]]

    return persistent_jump(geometry, at, values_at, (1e-6, 1e-8), ROUGH * _size(values_at(0.5)))


def _along_sides(
    geometry: Geometry,
    data: Decided,
    sides: Sequence[int],
    at: Crossings,
    start_side: Ints,
    inward: Floats,
    distance: float,
) -> Floats:
    """[1, n] boundary data at a signed distance, in steps, along the side from each point.

    Past the end of `start_side` [n], the path turns the corner and follows `inward` [d, n] along
    the next side. The value is NaN if that side is not one of `sides`.
    """
    points, (low, high) = at.points + distance * at.steps, geometry.corners(at.patch_indices)
    before, beyond = (points < low).any(axis=0), (points > high).any(axis=0)
    turned = before | beyond
    next_side = 2 * (geometry.dim * at.patch_indices + at.directions) + beyond
    side = np.where(turned, next_side, start_side)
    values = _from_inside(geometry, data, points + abs(distance) * inward * turned, side)
    return np.where(np.isin(side, sides), values, np.nan)


def _size(values: Floats) -> float:
    """The typical size of some boundary data, from their values."""
    return max(float(np.mean(np.nan_to_num(abs(values), posinf=0))), 1e-7)


@np.errstate(all="ignore")
def boundary_jump(geometry: Geometry, data: Decided, sides: Sequence[int]) -> Jump | None:
    """Where boundary data jump along `sides`, or at an edge between two of them; or None."""
    irregularities = Irregularities([node for node in data.nodes if not node.constant], geometry)
    several = len(data.nodes) > 1 or uses_normal(data.nodes[0], geometry.space_dim)
    may_jump = several or irregularities.features.switched or irregularities.poles
    if geometry.dim == 1 or not may_jump:
        return None
    mesh = geometry.mesh
    for elements, whole in whole_faces(mesh, sides):
        at, normal = face_crossings(geometry, irregularities, elements, whole), whole.rule.normal
        corners, end = geometry.corners(at.patch_indices), int(whole.low[normal, 0])
        inward = (corners[1 - end] - corners[end]) * (np.arange(mesh.dim)[:, None] == normal)
        start_side = 2 * (mesh.dim * at.patch_indices + normal) + end
        values_at = partial(_along_sides, geometry, data, sides, at, start_side, inward)
        typical = _size(values_at(1e-3)) * (ROUGH if several else 1)
        if jump := persistent_jump(geometry, at, values_at, (1e-6, 1e-8), typical):
            return jump
    return None
