"""Evaluating expressions at arrays of points.

A *program* is a list of expressions with an order in which to compute their nodes. Small arrays are
evaluated by numpy, node by node. On large ones the arithmetic goes to the *machine*, the compiled
interpreter in `machine.py`.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from thbcore.expressions import wide
from thbcore.expressions.graph import OPERATIONS, Node, ordered
from thbcore.support.arrays import Floats


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether arrays of this shape are worth evaluating by the machine.

    They must have enough entries to repay its preparation, and a last axis long enough to fill a
    good part of a register.
    """
    return prod(shape) >= 2**12 and shape[-1] >= 16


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
        self._steps = ordered(self.outputs)
        self._used_variables = [
            int(node.value) for node in self._steps if node.operation == "coordinate"
        ]
        self.variable_count = max(self._used_variables, default=-1) + 1  # that it needs
        self._schedules: dict[tuple[int, ...], Callable[..., list[Floats]]] = {}
        step_of = {node: n for n, node in enumerate(self._steps)}
        self._results = [step_of[node] for node in self.outputs]
        self._arguments = [[step_of[a] for a in node.arguments] for node in self._steps]
        last_use = {a: n for n, arguments in enumerate(self._arguments) for a in arguments}
        # For each step, the earlier steps whose values are not needed after it.
        self._released_after: list[list[int]] = [[] for _ in self._steps]
        for argument in last_use.keys() - set(self._results):
            self._released_after[last_use[argument]].append(argument)

    def run(self, leaf: Callable[[Node], Any], step: Callable[..., Any]) -> list[Any]:
        """The outputs in an arithmetic of the caller's choice, such as that of intervals.

        `leaf(node)` gives the value of a number or a variable. `step(node, *arguments)` gives the
        value of an operation from the values of its arguments.
        """
        values: list[Any] = []
        value_of = values.__getitem__
        with np.errstate(all="ignore"):
            for node, arguments, released in zip(
                self._steps, self._arguments, self._released_after, strict=True
            ):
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
            return self.run(
                lambda node: node.value if node.constant else x[int(node.value)], _apply
            )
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
        wide_values = self.run(
            lambda node: wide.widened(
                node.value if node.constant else x[int(node.value)][failed_points]
            ),
            lambda node, *arguments: wide.apply(node.operation, *arguments),
        )
        with np.errstate(all="ignore"):
            for n in non_finite:
                values[n][failed_points] = wide.narrowed(wide_values[n])
        return values
