"""Hints for the message about a geometry map that has been refused.

A *slip* is a common mistake in typing control points, such as a wrong order. Each slip is undone in
turn, and if that makes the map valid, the hint, or *cure*, names it.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from thbcore.splines.geometry.patch import Patch
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError


def _is_valid(patch: Patch) -> bool:
    """Whether a patch's map passes the check for folds and for zero volume."""
    from thbcore.splines.geometry.checks import find_degeneracy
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
    return next((f"; {words}" for mended, words in _slips(patch) if _is_valid(mended)), "")


def cure_for_surplus(patch: Patch, varying: Floats) -> str:
    """A hint to append if the control points' surplus coordinate seems to be the weight, or ''.

    `varying` [points, more than d] holds the coordinates that are not constant.
    """
    points, last = varying[:, :-1], varying[:, -1]
    if points.shape[1] != len(patch.degree):
        return ""
    if patch.weights is not None:
        twice = np.allclose(last, patch.weights, rtol=1e-3, atol=0)
        return "; the last coordinate repeats `weights`, so leave it out" * twice
    # The height of a true surface could pass for a weight too. So ask for what is usual of weights:
    # they are positive, some are 1, and the map is more than linear.
    if not (last.min() > 1e-12 and (last == 1).any() and max(patch.degree) > 1):
        return ""
    nets = [patch.with_points(net, last) for net in (points, points / last[:, None])]
    valid_as_given, valid_divided = map(_is_valid, nets)
    hint = "; if the last coordinate is the weight, move it to `weights`"
    if valid_divided:
        return hint + ", and divide the others by it" + " if they are weighted" * valid_as_given
    return hint if valid_as_given or cure_for_map(nets[0]) else ""
