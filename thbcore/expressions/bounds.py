"""Interval arithmetic: lower and upper bounds on the values of expressions over boxes.

Rounding is not directed outwards. The bounds only steer the quadrature, and need not hold to the
last digit.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from thbcore.expressions.graph import OPERATIONS, SWITCHES, Node
from thbcore.expressions.program import Program
from thbcore.support.arrays import Floats


class Interval(NamedTuple):
    """Lower and upper bounds, one pair for each box."""

    low: Floats
    high: Floats

    @property
    def magnitude(self) -> "Interval":
        """Bounds on the absolute value."""
        nearest = np.maximum(np.maximum(self.low, -self.high), 0) + 0.0
        return Interval(nearest, np.maximum(-self.low, self.high))


# Monotone functions, with their domains.
_MONOTONE = {
    **dict.fromkeys(
        "sinh tanh exp expm1 atan asinh erf erfc cbrt floor".split(), (-np.inf, np.inf)
    ),
    **dict.fromkeys(("log", "sqrt"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "acosh": (1.0, np.inf),
}


def _hull(*values: Floats) -> Interval:
    """The smallest interval that contains all these values."""
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def _product(a: Interval, b: Interval) -> Interval:
    # An infinite bound is never attained, so its product with 0 is 0.
    return _hull(*(np.where(np.isnan(value := s * t), 0, value) for s in a for t in b))


def _reciprocal(a: Interval) -> Interval:
    across = (a.low < 0) & (a.high > 0)
    low = np.where(across | (a.high == 0), -np.inf, 1 / a.high)
    return Interval(low, np.where(across | (a.low == 0), np.inf, 1 / a.low))


def _power(a: Interval, exponent: float) -> Interval:
    if exponent < 0:
        return _reciprocal(_power(a, -exponent))
    ends = a.magnitude if exponent % 2 == 0 else a if exponent % 2 == 1 else np.maximum(a, 0)
    return Interval(ends[0] ** exponent, ends[1] ** exponent)


def _sine(a: Interval, phase: float) -> Interval:
    """Bounds on sin(a + phase)."""

    def reaches(angle: float) -> Floats:
        """Whether the interval a + phase contains this angle, up to whole turns."""
        low, high = ((end + phase - angle) / (2 * np.pi) for end in a)
        return np.ceil(low) <= high

    ends = _hull(np.sin(a.low + phase), np.sin(a.high + phase))
    return Interval(
        np.where(reaches(-np.pi / 2), -1, ends.low), np.where(reaches(np.pi / 2), 1, ends.high)
    )


def _step(node: Node, *arguments: Interval) -> Interval:
    """Bounds on a node, from the bounds on its arguments."""
    operation, a, b = node.operation, arguments[0], arguments[-1]
    function = OPERATIONS[operation]
    if operation == "+":
        return Interval(a.low + b.low, a.high + b.high)
    if operation == "-":
        return Interval(a.low - b.high, a.high - b.low)
    if operation in ("*", "chain"):
        return _power(a, 2) if node.arguments[0] is node.arguments[1] else _product(a, b)
    if operation == "/":
        return _product(a, _reciprocal(b))
    if operation == "**":
        if node.arguments[1].constant:
            return _power(a, node.arguments[1].value)
        return Interval(*np.exp(_product(b, Interval(*np.log(np.maximum(a, 0))))))
    if operation in SWITCHES:
        return Interval(function(a.high, b.low), function(a.low, b.high))
    if operation == "where":
        always, never = a.magnitude.low > 0, a.magnitude.high == 0
        yes = (np.where(never, other, bound) for bound, other in zip(arguments[1], b, strict=True))
        no = (np.where(always, other, bound) for bound, other in zip(b, arguments[1], strict=True))
        return _hull(*yes, *no)
    if operation in _MONOTONE:
        return _hull(*(function(np.clip(end, *_MONOTONE[operation])) for end in a))
    if operation in ("cosh", "sech2"):
        return _hull(*map(function, a.magnitude))
    if operation in ("sin", "cos"):
        return _sine(a, np.pi / 2 if operation == "cos" else 0.0)
    if operation == "tan":
        pole = _sine(a, np.pi / 2).magnitude.low == 0
        return Interval(*(np.where(pole, np.nan, np.tan(end)) for end in a))
    # Only atan2 is left. Its extremes lie at the corners, unless the box meets its branch cut.
    cut = (a.low <= 0) & (a.high >= 0) & (b.low <= 0)
    corners = _hull(*(function(s, t) for s in a for t in b))
    return Interval(np.where(cut, -np.pi, corners.low), np.where(cut, np.pi, corners.high))


def enclose(
    program: Program, box: Sequence[Interval], known: Mapping[Node, Interval] | None = None
) -> list[Interval]:
    """Bounds on each output of a program over some boxes.

    Args:
        box: the range of each variable, with one entry for each box.
        known: bounds on some inner nodes that come from elsewhere. They are intersected with
            the computed ones.
    """

    def narrowed(node: Node, computed: Interval) -> Interval:
        low, high = (known or {}).get(node, (-np.inf, np.inf))
        low, high = np.fmax(computed.low, low), np.fmin(computed.high, high)
        return Interval(np.minimum(low, high), high)

    def leaf(node: Node) -> Interval:
        if node.constant:
            return narrowed(node, Interval(*np.full((2, *np.shape(box[0].low)), node.value)))
        return narrowed(node, box[int(node.value)])

    return program.run(leaf, lambda node, *arguments: narrowed(node, _step(node, *arguments)))
