"""The search for places where a coefficient is negative, zero or infinite.

The theory excludes these. The coefficients are sampled all over the domain, and a value within its
round-off counts as zero. Each search returns a place in words, or None.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from thbcore.expressions.error_bounds import with_round_off
from thbcore.expressions.graph import ONE, Node
from thbcore.expressions.program import Program
from thbcore.galerkin.problem.irregularities import Irregularities
from thbcore.splines.geometry.map_checks import SEAM_GAP
from thbcore.splines.geometry.maps import Frame, Geometry
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import InputError


def _values_and_round_off(
    geometry: Geometry, frame: Frame, nodes: Sequence[Node]
) -> tuple[Floats, Floats]:
    """The values of some expressions and their round-off, each [nodes, points, pieces]."""
    program = Program(nodes)
    errors = [geometry.round_off] * geometry.dim + [0.0] + [SEAM_GAP] * geometry.dim
    pairs = with_round_off(program, frame.variables_for(program), errors)
    values, bounds = ([frame.pieces.flat(v) for v in rows] for rows in zip(*pairs, strict=True))
    return np.array(values), np.array(bounds)


def _first_place(frames: Iterable[Frame], test: Callable[[Frame], Bools]) -> str | None:
    """The first point of the frames at which a test [points, pieces] holds, in words; or None."""
    with np.errstate(all="ignore"):
        return next((frame.place(wrong) for frame in frames if (wrong := test(frame)).any()), None)


def find_negative(
    geometry: Geometry,
    node: Node,
    faces: tuple[Ints, Pieces] | None = None,
    flow: Sequence[Node] = (),
) -> str | None:
    """A place where the expression node + flow · n is negative, with n the outer normal.

    Args:
        faces: elements of the map, with a box on a face of each, to search instead of the domain.
        flow: the components of a vector field. It needs `faces`.
    """
    if node.constant and node.value >= 0 and not flow:
        return None
    irregularities = Irregularities([part for part in (node, *flow) if not part.constant], geometry)

    def negative(frame: Frame) -> Bools:
        (value, *b), (bound, *errors) = _values_and_round_off(geometry, frame, [node, *flow])
        if flow:
            value = value + np.sum(b * frame.outer_normal(), axis=0)
            # A flow along a side is tangential only to the accuracy of the geometry's file.
            bound = bound + np.sum(errors, axis=0) + 10 * SEAM_GAP * np.linalg.norm(b, axis=0)
        return value < -bound

    return _first_place(irregularities.survey(faces), negative)


def require_positive(geometry: Geometry, node: Node, rule: str) -> None:
    """Refuse an expression that is not positive inside the domain, in the words of a rule."""
    if node.constant:
        if not node.value > 0:
            raise InputError(rule)
        return

    def wrong(frame: Frame) -> Bools:
        return ~(frame.pieces.flat(Program([node])(frame.variables)[0]) > 0)

    if place := _first_place(Irregularities([node], geometry).survey(), wrong):
        raise InputError(f"{rule}; that fails at {place}")


def find_singular(geometry: Geometry, diffusion: pointwise.Matrix) -> str | None:
    """A place in the closed domain where A has an eigenvalue 0, or an infinite one."""
    minors = [minor for minor in pointwise.leading_minors(diffusion) if not minor.constant]
    if not minors:
        return None
    # The zeros of the minors are poles of their reciprocals. The elements are cut along poles, and
    # the closed survey has points on these cuts.
    irregularities = Irregularities([ONE / minor for minor in minors], geometry)
    if not irregularities.poles:
        return None

    def singular(frame: Frame) -> Bools:
        values, bounds = _values_and_round_off(geometry, frame, minors)
        return np.logical_or.reduce((values <= bounds) | np.isinf(values))

    return _first_place(irregularities.survey(closed=True), singular)


def find_unbounded(geometry: Geometry, nodes: Sequence[Node]) -> str | None:
    """A place in the closed domain where one of some expressions is infinite."""
    nodes = [node for node in nodes if not node.constant]
    if not (nodes and (irregularities := Irregularities(nodes, geometry)).poles):
        return None

    def infinite(frame: Frame) -> Bools:
        # A point that is meant to lie on the pole misses it by round-off. The value there is then
        # finite, but huge and with hardly a digit right.
        values, bounds = _values_and_round_off(geometry, frame, nodes)
        size = abs(values) / np.nanmedian(abs(values), axis=(1, 2), keepdims=True)
        missed = (size > 10) & (bounds > 0.01 * abs(values))
        # Two poles may leave ∞ - ∞ there. Unlike 0 / 0, that has huge values beside it.
        undefined = np.isnan(values) & (size > 1e5).any(axis=1, keepdims=True)
        return np.logical_or.reduce(np.isinf(values) | missed | undefined)

    return _first_place(irregularities.survey(closed=True), infinite)
