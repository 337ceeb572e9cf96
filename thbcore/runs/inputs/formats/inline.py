"""Making checked patches from *inline keys*: the degree, knots, control points and so on.

A case may state these keys itself, and the readers of geometry files produce them too. A *slip* is
a common mistake in typing control points, such as a wrong order. If a map is refused, each slip is
undone in turn, and if that makes the map valid, the hint, or *cure*, names it.
"""

import warnings
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise, permutations
from math import isfinite, prod
from typing import Any

import numpy as np

from thbcore.runs.inputs.schema import PatchKeys
from thbcore.splines.geometry.patch import Patch
from thbcore.support import limits
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError, at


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
    """The patches without the coordinates that they do not need, being constant over all patches.

    Files often give a planar domain, or a plane curve, with z = 0. A surface or a curve keeps all
    coordinates up to the last one that varies.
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
    kept = np.sort(np.argsort(~varying, kind="stable")[:dim])
    if varying.sum() > dim:
        kept = np.arange(np.flatnonzero(varying)[-1] + 1)
        cure = _cure_for_surplus(patches[0], array[:, varying]) if len(patches) == 1 else ""
        counts = f"the map has {dim} parameter(s) and {len(kept)} coordinates"
        if len(kept) > limits.EMBEDDING:
            raise InputError(
                f"{counts}; a surface or a curve has at most {limits.EMBEDDING} coordinates, "
                f"and any other domain as many as it has parameters{cure}"
            )
        # Heights can look like weights. Those of conic sections, the usual ones, are at most 1.
        if cure and varying.sum() > 2 and (patches[0].weights or array[:, kept[-1]].max() == 1):
            kind = "a curve" if dim == 1 else "a surface"
            warnings.warn(f"{counts}, so it is taken as {kind}{cure}", stacklevel=2)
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
        hint = "; list them point by point, not one row per coordinate" if by_coordinate else ""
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


def _is_valid(patch: Patch) -> bool:
    """Whether a patch's map passes the check for folds and for zero volume."""
    from thbcore.splines.geometry.map_checks import find_degeneracy
    from thbcore.splines.geometry.maps import Geometry

    try:
        with np.errstate(all="ignore"):
            find_degeneracy(Geometry([patch]))
    except InputError:
        return False
    return True


def _other_orders(sizes: list[int]) -> Iterator[tuple[Ints, str]]:
    """The wrong orders in which people list a control net that has `sizes` points per direction.

    Each is yielded as the indices that put such a list right, and a description.
    """
    dim, places = len(sizes), np.arange(np.prod(sizes))
    usual = tuple(range(dim))
    for axes in list(permutations(usual))[:0:-1] if dim <= 3 else [usual[::-1]]:
        net = places.reshape([sizes[k] for k in axes], order="F").transpose(np.argsort(axes))
        yield net.ravel("F"), f"index {axes[0] + 1} runs fastest" if axes[0] else "index 2 is last"
    if dim > 1:
        net = places.reshape(sizes, order="F").copy()
        net[:, 1::2] = net[::-1, 1::2]
        yield net.ravel("F"), "every second row runs backwards, as on a walk round the corners"


def _slips(patch: Patch) -> Iterator[tuple[Patch, str]]:
    """For each common mistake, the patch with that mistake undone and the hint that names it."""
    points = np.array(patch.control_points)
    weights = None if patch.weights is None else np.array(patch.weights)
    sizes = [len(knots) - p - 1 for p, knots in zip(patch.degree, patch.knots, strict=True)]
    for order, slip in () if patch.boxes else _other_orders(sizes):
        yield (
            patch.with_points(points[order], None if weights is None else weights[order]),
            f"the control points make a valid map in another order, where {slip}; "
            "list them with the first index running fastest, then the second",
        )
    if weights is not None:
        yield (
            patch.with_points(points / weights[:, None]),
            "are the control points already weighted? Divided by their weights they make a "
            "valid map",
        )
        yield (
            patch.with_points(points * weights[:, None]),
            "if this is a GeoPDEs file, multiply its coordinates by the weights, which makes a "
            "valid map",
        )


def cure_for_map(patch: Patch) -> str:
    """A hint to append to the message about a map that folds or has no volume, or else ''."""
    if _is_valid(patch):
        return ""
    for mended, words in _slips(patch):
        # Almost any control points make a valid surface if it may bend, which proves nothing.
        points = np.array(mended.control_points)
        extents = np.linalg.svd(points - points[0], compute_uv=False)
        if (extents[len(patch.degree) :] <= 1e-5 * extents[0]).all() and _is_valid(mended):
            return f"; {words}"
    return ""


def _cure_for_surplus(patch: Patch, varying: Floats) -> str:
    """A hint to append if the control points' surplus coordinate seems to be the weight, or ''.

    `varying` [points, more than d] holds the coordinates that are not constant.
    """
    points, last = varying[:, :-1], varying[:, -1]
    if patch.weights is not None:
        twice = np.allclose(last, patch.weights, rtol=1e-3, atol=0)
        return "; the last coordinate repeats `weights`, so leave it out" if twice else ""
    # The height of a true surface could pass for a weight too. So ask for what is usual of weights:
    # they are positive, some are 1, and the map is more than linear.
    if not (last.min() > 1e-12 and (last == 1).any() and max(patch.degree) > 1):
        return ""
    nets = [patch.with_points(net, last) for net in (points, points / last[:, None])]
    valid_as_given, valid_divided = map(_is_valid, nets)
    hint = "; if the last coordinate is the weight, move it to `weights`"
    if valid_divided:
        proviso = " if they are weighted" if valid_as_given else ""
        return f"{hint}, and divide the others by it{proviso}"
    return hint if valid_as_given or cure_for_map(nets[0]) else ""
