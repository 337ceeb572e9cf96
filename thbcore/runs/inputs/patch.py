"""Making checked patches from *inline keys*: the degree, knots, control points and so on.

A case may state these keys itself, and the readers of geometry files produce them too.
"""

from collections.abc import Sequence
from itertools import groupby, pairwise
from math import isfinite, prod
from typing import Any

import numpy as np

from thbcore.expressions.values import at
from thbcore.runs.inputs.cures import cure_for_surplus
from thbcore.runs.inputs.schema import PatchKeys
from thbcore.splines.geometry.patch import Patch
from thbcore.support import limits
from thbcore.support.errors import InputError


def _check_knots(degree: int, knots: list[float]) -> None:
    """Refuse a knot vector that is not sorted and clamped, or that lets the map jump."""
    if len(knots) < 2 * degree + 2:
        raise InputError(f"degree {degree} needs at least {2 * degree + 2} knots, not {len(knots)}")
    for a, b in pairwise(knots):
        if b < a:
            raise InputError(f"the knots are decreasing: {b:g} follows {a:g}")
    repeats = [(knot, len(list(group))) for knot, group in groupby(knots)]
    if len(repeats) < 2 or repeats[0][1] != degree + 1 or repeats[-1][1] != degree + 1:
        raise InputError(
            f"the knots are not clamped: the first and the last must each stand {degree + 1} times"
        )
    for knot, count in repeats[1:-1]:
        if count > degree:
            raise InputError(
                f"the knot {knot:g} stands {count} times, so the map may be discontinuous"
            )
    if not 1e-30 < knots[-1] - knots[0] < 1e30:
        raise InputError("the knot interval must have a length between 1e-30 and 1e30")
    for (a, _), (b, _) in pairwise(repeats):
        if b - a < 1e-13 * (knots[-1] - knots[0]):
            raise InputError(f"the knots {a!r} and {b!r} differ only by round-off; make them equal")


def flattened(patches: Sequence[Patch]) -> tuple[Patch, ...]:
    """The patches with only as many coordinates as they have parameters.

    Files often give a planar domain with z = 0. The dropped coordinates must be constant over all
    patches.
    """
    dim = len(patches[0].degree)
    for number, patch in enumerate(patches, 1):
        if len(patch.degree) != dim:
            raise InputError(
                f"patch {number} has {len(patch.degree)} parameters, but patch 1 has {dim}"
            )
    sizes = {len(point) for patch in patches for point in patch.control_points}
    if len(sizes) != 1 or min(sizes) < dim:
        raise InputError(f"control_points: every point needs the same {dim} coordinates")
    array = np.vstack([patch.control_points for patch in patches])
    if abs(array).max() > 1e30:
        raise InputError("control_points: coordinates must be below 1e30")
    extent = np.ptp(array, axis=0)
    varying = extent > 1e-12 * extent.max()
    if varying.sum() > dim:
        kind = {1: "a curve in a plane or in space", 2: "a curved or tilted surface in space"}
        raise InputError(
            f"this is {kind.get(dim, 'a manifold')}: it has {dim} parameter(s) but "
            f"{varying.sum()} coordinates that vary; only flat domains are supported"
            + (cure_for_surplus(patches[0], array[:, varying]) if len(patches) == 1 else "")
        )
    kept = np.sort(np.argsort(~varying, kind="stable")[:dim])
    return tuple(p.with_points(np.array(p.control_points)[:, kept] + 0.0) for p in patches)


def _check_boxes(keys: PatchKeys) -> None:
    """Refuse wrong refinement boxes of a THB map. Each is [level, low indices, high indices]."""
    dim, spans = len(keys.knots), [len(set(knots)) - 1 for knots in keys.knots]
    if len(keys.boxes) > limits.GEOMETRY_BOXES:
        raise InputError(f"boxes: more than the limit of {limits.GEOMETRY_BOXES}")
    for box in keys.boxes:
        if len(box) != 1 + 2 * dim or box[0] > limits.GEOMETRY_LEVELS:
            raise InputError(
                f"boxes: each is a level up to {limits.GEOMETRY_LEVELS} and {2 * dim} indices"
            )
        if not all(box[1 + k] < box[1 + dim + k] <= spans[k] << box[0] for k in range(dim)):
            raise InputError(f"boxes: {box} is empty or reaches beyond the knots")


def checked_patch(mapping: Any) -> Patch:
    """The patch that some inline keys describe. It keeps any surplus coordinates."""
    keys = PatchKeys.read(mapping)
    dim = len(keys.knots)
    degree = keys.degree * dim if len(keys.degree) == 1 else keys.degree
    if len(degree) != dim or dim > limits.DIMENSION:
        raise InputError(
            f"there are {len(degree)} degrees and {dim} knot vectors (at most {limits.DIMENSION})"
        )
    if prod(p + 1 for p in degree) > limits.ELEMENT_FUNCTIONS:
        raise InputError(f"degree: more than {limits.ELEMENT_FUNCTIONS} functions on an element")
    for k, (p, knots) in enumerate(zip(degree, keys.knots, strict=True)):
        with at(f"knots of direction {k + 1}"):
            _check_knots(p, knots)
    _check_boxes(keys)
    count = len(keys.control_points)
    if count > limits.CONTROL_POINTS:
        raise InputError(f"more than the limit of {limits.CONTROL_POINTS} control points")
    needed = prod(len(knots) - p - 1 for p, knots in zip(degree, keys.knots, strict=True))
    if count < needed or (count > needed and not keys.boxes):
        by_coordinate = count >= dim and all(len(row) == needed for row in keys.control_points)
        hint = "; list them point by point, not one row per coordinate" * by_coordinate
        raise InputError(f"the knots need {needed} control points, but there are {count}{hint}")
    if keys.weights is not None:
        if len(keys.weights) != count:
            raise InputError(f"there are {len(keys.weights)} weights for {count} control points")
        for number, weight in enumerate(keys.weights):
            if not (weight > 0 and isfinite(weight * 1e200) and isfinite(1e200 / weight)):
                raise InputError(f"weights must be positive, but weight {number + 1} is {weight:g}")
        if max(keys.weights) > 1e12 * min(keys.weights):
            raise InputError("the weights differ by more than a factor of 1e12")
    return Patch(
        tuple(degree),
        tuple(map(tuple, keys.knots)),
        tuple(map(tuple, keys.control_points)),
        tuple(keys.weights) if keys.weights and len(set(keys.weights)) > 1 else None,
        tuple(map(tuple, keys.boxes)),
    )
