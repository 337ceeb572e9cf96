"""Bounds on the values of expressions over boxes, and on their rounding errors at points.

`enclose` uses interval arithmetic. Rounding is not directed outwards: these bounds only steer the
quadrature, and need not hold to the last digit.

`with_round_off` uses running error analysis: each operation passes on the errors of its arguments,
to first order, and adds its own. A value that is smaller than its bound cannot be told from zero.
Such a bound costs as much as several evaluations, so it should be taken at few points.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from thbcore.expressions.graph import OPERATIONS, STEPS, SWITCHES, Node
from thbcore.expressions.program import Program
from thbcore.support.arrays import EPS, Floats


class Interval(NamedTuple):
    """Lower and upper bounds, one pair for each box."""

    low: Floats
    high: Floats

    @property
    def magnitude(self) -> "Interval":
        """Bounds on the absolute value."""
        nearest = np.maximum(np.maximum(self.low, -self.high), 0) + 0.0
        return Interval(nearest, np.maximum(-self.low, self.high))


_ANY = -np.inf, np.inf
# Monotone functions, with their domains.
_MONOTONE = {
    **dict.fromkeys("sinh tanh exp expm1 atan asinh erf erfc cbrt floor".split(), _ANY),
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


def _enclosed(node: Node, *arguments: Interval) -> Interval:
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
        low, high = (known or {}).get(node, _ANY)
        low, high = np.fmax(computed.low, low), np.fmin(computed.high, high)
        return Interval(np.minimum(low, high), high)

    def leaf(node: Node) -> Interval:
        if node.constant:
            return narrowed(node, Interval(*np.full((2, *np.shape(box[0].low)), node.value)))
        return narrowed(node, box[int(node.value)])

    return program.run(leaf, lambda node, *arguments: narrowed(node, _enclosed(node, *arguments)))


_Rounded = tuple[Floats, Floats | None]
"""A value and its absolute error in units of EPS. The error of an exact value is None."""


def _near_one(f: Floats, a: Floats, error: Floats) -> Floats:
    """The error that asin, acos or acosh inherits from a. Their slope is infinite at |a| = 1."""
    return error / np.sqrt(abs(1 - a * a) + EPS * error + 1e-300)


# The error that a function with the value f inherits from the error of its argument a: about
# |slope| · error. For roots, whose slope is infinite at 0, the slope is taken one error away.
_INHERITED: dict[str, Callable[[Floats, Floats, Floats], Floats]] = {
    **dict.fromkeys(("sin", "cos"), lambda f, a, error: error),
    **dict.fromkeys(("asin", "acos", "acosh"), _near_one),
    "tan": lambda f, a, error: (1 + f * f) * error,
    "sinh": lambda f, a, error: (1 + abs(f)) * error,
    "cosh": lambda f, a, error: f * error,
    "tanh": lambda f, a, error: (1 - f * f) * error,
    "sech2": lambda f, a, error: 2 * f * error,
    "exp": lambda f, a, error: f * error,
    "expm1": lambda f, a, error: (1 + f) * error,
    "log1p": lambda f, a, error: error / (1 + a),
    "log": lambda f, a, error: error / a,
    "sqrt": lambda f, a, error: error / (2 * f + np.sqrt(EPS * error) + 1e-300),
    "cbrt": lambda f, a, error: error / (3 * f * f + np.cbrt(EPS * error) ** 2 + 1e-300),
    "atan": lambda f, a, error: error / (1 + a * a),
    "asinh": lambda f, a, error: error / np.hypot(1, a),
    "atanh": lambda f, a, error: error / (1 - a * a),
    **dict.fromkeys(("erf", "erfc"), lambda f, a, error: 1.2 * np.exp(-a * a) * error),
}


def _sum(error_sum: Floats, *inherited: tuple[Floats | None, Callable[[Floats], Floats]]) -> Floats:
    """The error of an operation's own rounding, plus the errors that its arguments pass on.

    Each of `inherited` is an argument's error, and the function that gives its effect on the
    result.
    """
    for error, passed_on in inherited:
        if error is not None:
            error_sum = error_sum + passed_on(error)
    return error_sum


def _power_error(value: Floats, base: _Rounded, exponent: _Rounded) -> Floats:
    """The error of value = base ** exponent, in units of EPS."""
    (a, ea), (b, eb), size = base, exponent, abs(value)
    logarithm = abs(np.log(abs(a) + 1e-300))
    # The logarithm in the first term allows for the rounding of a constant exponent such as 2/3.
    return _sum(
        size * (2 + logarithm * abs(b)),
        (ea, lambda e: abs(b) * e * (abs(a) + EPS * e + 1e-300) ** (b - 1)),
        (eb, lambda e: size * logarithm * e),
    )


def _rounded(node: Node, *arguments: _Rounded) -> _Rounded:
    """The value and the error of a node, from the values and the errors of its arguments."""
    operation, (a, ea), (b, eb) = node.operation, arguments[0], arguments[-1]
    value = OPERATIONS[operation](*[argument for argument, _ in arguments])
    if operation in STEPS:
        return value, None
    if operation == "where":
        chosen = (0.0 if error is None else error for _, error in arguments[1:])
        return value, np.where(a != 0, *chosen)
    size = abs(value)
    if operation in ("+", "-"):
        return value, _sum(size, (ea, lambda e: e), (eb, lambda e: e))
    if operation in ("*", "chain"):
        error = _sum(size, (ea, lambda e: abs(b) * e), (eb, lambda e: abs(a) * e))
        return value, error if operation == "*" else np.where(b == 0, 0, error)
    if operation == "/":
        return value, _sum(size, (ea, lambda e: e / abs(b)), (eb, lambda e: size * e / abs(b)))
    if operation == "**":
        return value, _power_error(value, *arguments)
    if operation == "atan2":
        square = a * a + b * b + 1e-300
        parts = (ea, lambda e: abs(b) * e / square), (eb, lambda e: abs(a) * e / square)
        return value, _sum(2 * size, *parts)
    return value, _sum(2 * size, (ea, lambda e: _INHERITED[operation](value, a, e)))


def with_round_off(
    program: Program, x: Sequence[Floats], x_errors: Sequence[Floats | float] = ()
) -> list[tuple[Floats, Floats]]:
    """The value of each output at the points `x`, and a bound on its absolute rounding error.

    A bound that is not finite is replaced by 0.

    Args:
        x_errors: the absolute errors of the first few variables. The others count as exact. That
            is right for the question whether terms cancel, since they then cancel at any point.
    """

    def leaf(node: Node) -> tuple[Floats | np.float64, Floats | float | None]:
        if node.constant:
            return np.float64(node.value), None
        index = int(node.value)
        return x[index], x_errors[index] / EPS if index < len(x_errors) else None

    return [
        (value, np.nan_to_num(2 * EPS * (0.0 if error is None else error), posinf=0))
        for value, error in program.run(leaf, _rounded)
    ]
