"""Floating-point arithmetic whose exponent cannot overflow or underflow.

A steep sigmoid such as 1/(1 + exp(10⁶ x)) overflows on the way to a moderate result, and so do its
derivatives. Here a *wide* value is a pair of arrays (m, e) that stands for m · 2^e.
"""

import numpy as np

from thbcore.expressions.graph import OPERATIONS, SWITCHES
from thbcore.support.arrays import Floats

Wide = tuple[Floats, Floats]

_LOG2 = np.log(2)


def widened(values: Floats | float, exponent: Floats | float = 0.0) -> Wide:
    """The wide value that stands for values · 2^exponent.

    Zero gets a hugely negative exponent, so that a sum is always scaled to its other term.
    """
    mantissa, binary_exponent = np.frexp(values)
    return mantissa, np.where(mantissa == 0, -1e300, binary_exponent + exponent)


def narrowed(value: Wide) -> Floats:
    """The doubles nearest to a wide value: infinite if it is too large, and 0 if too small."""
    return np.ldexp(value[0], np.clip(np.nan_to_num(value[1]), -2000, 2000).astype(np.int32))


def _sum(a: Wide, b: Wide, sign: int) -> Wide:
    """a + sign · b."""
    top = np.maximum(a[1], b[1])
    return widened(narrowed((a[0], a[1] - top)) + sign * narrowed((b[0], b[1] - top)), top)


def _exp(power: Floats) -> Wide:
    whole = np.rint(np.clip(power, -1e15, 1e15) / _LOG2)
    return widened(np.exp(power - whole * _LOG2), whole)


def _power(a: Wide, b: Floats | float) -> Wide:
    exponent = np.where(a[0] == 0, 0, a[1]) * b
    whole = np.rint(exponent)
    return widened(a[0] ** b * 2 ** (exponent - whole), whole)


def apply(operation: str, *arguments: Wide) -> Wide:
    """The result of one of `graph.OPERATIONS` on wide values."""
    a, b = arguments[0], arguments[-1]
    if operation in ("+", "-"):
        return _sum(a, b, 1 if operation == "+" else -1)
    if operation in ("*", "chain"):
        return widened(OPERATIONS[operation](a[0], b[0]), a[1] + b[1])
    if operation == "/":
        return widened(a[0] / b[0], a[1] - b[1])
    if operation in SWITCHES:
        return widened(OPERATIONS[operation](_sum(a, b, -1)[0], 0))
    if operation == "where":
        holds, chosen = a[0] != 0, arguments[1]
        return np.where(holds, chosen[0], b[0]), np.where(holds, chosen[1], b[1])
    if operation == "log":
        return widened(np.log(a[0]) + a[1] * _LOG2)
    if operation == "log1p":  # of a huge value, it is the logarithm
        plain = np.log1p(narrowed(a))
        return widened(np.where(plain == np.inf, np.log(a[0]) + a[1] * _LOG2, plain))
    if operation == "sqrt":
        return _power(a, 0.5)
    in_doubles = OPERATIONS[operation](*map(narrowed, arguments))
    if operation == "**":
        in_wide = _power(a, narrowed(b))
    elif operation in ("exp", "expm1"):
        in_wide = _exp(narrowed(a))
    elif operation in ("sinh", "cosh"):
        half = _exp(abs(narrowed(a)) - _LOG2)
        in_wide = half[0] * np.sign(in_doubles), half[1]
    else:
        return widened(in_doubles)
    # The result in doubles is the more accurate one, so it is kept wherever it is in range.
    in_range = np.isfinite(in_doubles) & (abs(in_doubles) > 1e-300)
    if operation != "**":
        in_range |= abs(narrowed(a)) < 1
    mantissa, exponent = widened(in_doubles)
    return np.where(in_range, mantissa, in_wide[0]), np.where(in_range, exponent, in_wide[1])
