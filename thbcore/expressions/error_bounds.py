"""Bounds on the rounding errors of expressions, by running error analysis.

Each operation passes on the errors of its arguments, to first order, and adds its own. A value that
is smaller than its bound cannot be told from zero. A bound costs as much as several evaluations, so
it should be taken at few points.
"""

from collections.abc import Callable, Sequence

import numpy as np

from thbcore.expressions.graph import OPERATIONS, STEPS, Node
from thbcore.expressions.program import Program
from thbcore.support.arrays import EPS, Floats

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


def _step(node: Node, *arguments: _Rounded) -> _Rounded:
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
        for value, error in program.run(leaf, _step)
    ]
