"""Arithmetic with an unbounded exponent.

A steep sigmoid such as 1/(1 + exp(10⁶ x)) overflows on the way to a tame result, and so do its
derivatives. Here a value is a pair (m, e) that stands for m · 2^e.
"""

import numpy as np

from thbcore.expressions.graph import OPERATIONS, SWITCHES
from thbcore.support.arrays import Floats

Wide = tuple[Floats, Floats]

_LOG2 = np.log(2)


def widened(values: Floats | float, exponent: Floats | float = 0.0) -> Wide:
    """values · 2^exponent. Zero gets the least exponent, so that it loses in every sum."""
    mantissa, own = np.frexp(values)
    return mantissa, np.where(mantissa == 0, -1e300, own + exponent)


def narrowed(value: Wide) -> Floats:
    """The nearest double."""
    return np.ldexp(value[0], np.clip(np.nan_to_num(value[1]), -2000, 2000).astype(np.int32))


def _sum(a: Wide, b: Wide, sign: int) -> Wide:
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
    """An operation of the expression graph."""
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
    if operation == "sqrt":
        return _power(a, 0.5)
    plain = OPERATIONS[operation](*map(narrowed, arguments))
    if operation == "**":
        large = _power(a, narrowed(b))
    elif operation == "exp":
        large = _exp(narrowed(a))
    elif operation in ("sinh", "cosh"):
        half = _exp(abs(narrowed(a)) - _LOG2)
        large = half[0] * np.sign(plain), half[1]
    else:
        return widened(plain)
    tame, usual = np.isfinite(plain) & (abs(plain) > 1e-300), widened(plain)
    if operation != "**":
        tame |= abs(narrowed(a)) < 1
    return np.where(tame, usual[0], large[0]), np.where(tame, usual[1], large[1])
