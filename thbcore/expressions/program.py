"""Evaluating expressions at arrays of points, even where intermediate results overflow.

A *program* is a list of expressions with an order in which to compute their nodes. Small arrays are
evaluated by numpy, node by node. On large ones the arithmetic goes to the *machine*, the compiled
interpreter in `machine.py`.

A steep sigmoid such as 1/(1 + exp(10⁶ x)) overflows on the way to a moderate result, and so do its
derivatives. Such points are evaluated again with *wide* values, whose exponent cannot overflow or
underflow: pairs of arrays (m, e) that stand for m · 2^e.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from math import prod
from typing import Any

import numpy as np

from thbcore.expressions.graph import OPERATIONS, SWITCHES, Node, last_uses, ordered
from thbcore.support.arrays import Floats

_Wide = tuple[Floats, Floats]
_LOG2 = np.log(2)


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether arrays of this shape are worth evaluating by the machine.

    They must have enough entries to repay its preparation, and a last axis long enough to fill a
    good part of a register.
    """
    return prod(shape) >= 2**12 and shape[-1] >= 16


def _leaf(x: Sequence[Floats], node: Node) -> Floats | float:
    return node.value if node.constant else x[int(node.value)]


def _apply(node: Node, *arguments: Floats) -> Floats:
    return OPERATIONS[node.operation](*arguments)


@lru_cache(maxsize=1024)
def _axes(shape: tuple[int, ...]) -> int:
    """A bit mask of the axes that are longer than 1. Bit k is the k-th axis from the end."""
    return sum((size > 1) << k for k, size in enumerate(reversed(shape)))


class Program:
    """Expressions that are evaluated together, so that they share their common parts."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = list(outputs)
        steps = ordered(self.outputs)
        self._used_variables = [int(n.value) for n in steps if n.operation == "coordinate"]
        self.variable_count = max(self._used_variables, default=-1) + 1  # that it needs
        self._schedules: dict[tuple[int, ...], Callable[..., list[Floats]]] = {}
        step_of = {node: n for n, node in enumerate(steps)}
        self._results = [step_of[node] for node in self.outputs]
        uses = [[step_of[a] for a in node.arguments] for node in steps]
        self._plan = list(zip(steps, uses, last_uses(uses, self._results), strict=True))

    def reads(self, indices: range) -> bool:
        """Whether it needs any of the variables with these indices."""
        return any(index in indices for index in self._used_variables)

    def run(self, leaf: Callable[[Node], Any], step: Callable[..., Any]) -> list[Any]:
        """The outputs in an arithmetic of the caller's choice, such as that of intervals.

        `leaf(node)` gives the value of a number or a variable. `step(node, *arguments)` gives the
        value of an operation from the values of its arguments.
        """
        values: list[Any] = []
        value_of = values.__getitem__
        with np.errstate(all="ignore"):
            for node, arguments, released in self._plan:
                values.append(step(node, *map(value_of, arguments)) if arguments else leaf(node))
                for argument in released:
                    values[argument] = None
        return list(map(value_of, self._results))

    def plain(self, x: Sequence[Floats]) -> list[Floats]:
        """The value of each output in double precision, with no remedy for overflow.

        `x` holds an array for each variable, and these broadcast together. A result may be smaller
        than their common shape: a constant output is a single number.
        """
        shapes = [np.shape(values) for values in x]
        if not is_large(np.broadcast_shapes(*{shapes[n] for n in self._used_variables})):
            return self.run(partial(_leaf, x), _apply)
        axes = tuple(map(_axes, shapes))
        if axes not in self._schedules:
            # This import loads numba, which is slow and which small arrays do not need.
            from thbcore.expressions.passes import Schedule

            self._schedules[axes] = Schedule(self.outputs, axes)
        with np.errstate(all="ignore"):
            return self._schedules[axes](x)

    def __call__(self, x: Sequence[Floats]) -> list[Floats]:
        """The value of each output at the points `x`, even where intermediate results overflow."""
        return self.mended(x, self.plain(x))

    def mended(self, x: Sequence[Floats], values: list[Floats]) -> list[Floats]:
        """The results `values` of `plain(x)`, recomputed at the points where any is not finite.

        The second evaluation has an unbounded exponent, so it repairs overflow in intermediate
        results. The list `values` is updated and returned.
        """
        non_finite = [n for n, value in enumerate(values) if not np.isfinite(value).all()]
        if not non_finite:
            return values
        x = np.broadcast_arrays(*x)
        for n in non_finite:
            values[n] = np.broadcast_to(values[n], x[0].shape).copy()
        failed_points = ~np.logical_and.reduce([np.isfinite(values[n]) for n in non_finite])
        at_failed = [variable[failed_points] for variable in x]
        wide_values = self.run(lambda node: _widened(_leaf(at_failed, node)), _apply_wide)
        with np.errstate(all="ignore"):
            for n in non_finite:
                values[n][failed_points] = _narrowed(wide_values[n])
        return values


def _widened(values: Floats | float, exponent: Floats | float = 0.0) -> _Wide:
    """The wide value that stands for values · 2^exponent.

    Zero gets a hugely negative exponent, so that a sum is always scaled to its other term.
    """
    mantissa, binary_exponent = np.frexp(values)
    return mantissa, np.where(mantissa == 0, -1e300, binary_exponent + exponent)


def _narrowed(value: _Wide) -> Floats:
    """The doubles nearest to a wide value: infinite if it is too large, and 0 if too small."""
    return np.ldexp(value[0], np.clip(np.nan_to_num(value[1]), -2000, 2000).astype(np.int32))


def _sum(a: _Wide, b: _Wide, sign: int) -> _Wide:
    """a + sign · b."""
    top = np.maximum(a[1], b[1])
    return _widened(_narrowed((a[0], a[1] - top)) + sign * _narrowed((b[0], b[1] - top)), top)


def _exp(power: Floats) -> _Wide:
    whole = np.rint(np.clip(power, -1e15, 1e15) / _LOG2)
    return _widened(np.exp(power - whole * _LOG2), whole)


def _power(a: _Wide, b: Floats | float) -> _Wide:
    exponent = np.where(a[0] == 0, 0, a[1]) * b
    whole = np.rint(exponent)
    return _widened(a[0] ** b * 2 ** (exponent - whole), whole)


def _apply_wide(node: Node, *arguments: _Wide) -> _Wide:
    """The result of a node's operation on wide values."""
    operation, a, b = node.operation, arguments[0], arguments[-1]
    if operation in ("+", "-"):
        return _sum(a, b, 1 if operation == "+" else -1)
    if operation in ("*", "chain"):
        return _widened(OPERATIONS[operation](a[0], b[0]), a[1] + b[1])
    if operation == "/":
        return _widened(a[0] / b[0], a[1] - b[1])
    if operation in SWITCHES:
        return _widened(OPERATIONS[operation](_sum(a, b, -1)[0], 0))
    if operation == "where":
        holds, chosen = a[0] != 0, arguments[1]
        return np.where(holds, chosen[0], b[0]), np.where(holds, chosen[1], b[1])
    if operation == "log":
        return _widened(np.log(a[0]) + a[1] * _LOG2)
    if operation == "log1p":  # of a huge value, it is the logarithm
        plain = np.log1p(_narrowed(a))
        return _widened(np.where(plain == np.inf, np.log(a[0]) + a[1] * _LOG2, plain))
    if operation == "sqrt":
        return _power(a, 0.5)
    in_doubles = OPERATIONS[operation](*map(_narrowed, arguments))
    if operation == "**":
        in_wide = _power(a, _narrowed(b))
    elif operation in ("exp", "expm1"):
        in_wide = _exp(_narrowed(a))
    elif operation in ("sinh", "cosh"):
        half = _exp(abs(_narrowed(a)) - _LOG2)
        in_wide = half[0] * np.sign(in_doubles), half[1]
    else:
        return _widened(in_doubles)
    # The result in doubles is the more accurate one, so it is kept wherever it is in range.
    in_range = np.isfinite(in_doubles) & (abs(in_doubles) > 1e-300)
    if operation != "**":
        in_range |= abs(_narrowed(a)) < 1
    mantissa, exponent = _widened(in_doubles)
    return np.where(in_range, mantissa, in_wide[0]), np.where(in_range, exponent, in_wide[1])
