"""Evaluating expressions at points."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from thbcore.expressions import wide
from thbcore.expressions.graph import OPERATIONS, Node, ordered
from thbcore.support.arrays import Floats


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether arrays repay the machine's preparation, and fill enough of its registers."""
    return prod(shape) >= 2**12 and shape[-1] >= 16


def _plain(node: Node, *arguments: Floats) -> Floats:
    return OPERATIONS[node.operation](*arguments)


@lru_cache(maxsize=1024)
def _axes(shape: tuple[int, ...]) -> int:
    return sum((size > 1) << k for k, size in enumerate(reversed(shape)))


class Program:
    """Expressions that are evaluated together, so that they share their common parts."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = list(outputs)
        self._steps = ordered(self.outputs)
        self._used = [int(node.value) for node in self._steps if node.operation == "coordinate"]
        self._schedules: dict[tuple[int, ...], Callable[..., list[Floats]]] = {}
        place = {node: n for n, node in enumerate(self._steps)}
        self._results = [place[node] for node in self.outputs]
        self._arguments = [[place[a] for a in node.arguments] for node in self._steps]
        last_use = {a: n for n, arguments in enumerate(self._arguments) for a in arguments}
        self._spent: list[list[int]] = [[] for _ in self._steps]  # whose memory a step frees
        for argument in last_use.keys() - set(self._results):
            self._spent[last_use[argument]].append(argument)

    def run(self, leaf: Callable[[Node], Any], step: Callable[..., Any]) -> list[Any]:
        """The outputs in any arithmetic, given by `leaf(node)` and `step(node, *arguments)`."""
        values: list[Any] = []
        value_of = values.__getitem__
        with np.errstate(all="ignore"):
            for node, arguments, spent in zip(
                self._steps, self._arguments, self._spent, strict=True
            ):
                values.append(step(node, *map(value_of, arguments)) if arguments else leaf(node))
                for argument in spent:
                    values[argument] = None
        return list(map(value_of, self._results))

    def plain(self, x: Sequence[Floats]) -> list[Floats]:
        """The values in double precision, for coordinates that broadcast together."""
        shapes = [np.shape(values) for values in x]
        if not is_large(np.broadcast_shapes(*{shapes[n] for n in self._used})):
            return self.run(
                lambda node: node.value if node.constant else x[int(node.value)], _plain
            )
        axes = tuple(map(_axes, shapes))
        if axes not in self._schedules:
            from thbcore.expressions.fusion import Schedule  # which starts the compiler

            self._schedules[axes] = Schedule(self.outputs, axes)
        with np.errstate(all="ignore"):
            return self._schedules[axes](x)

    def __call__(self, x: Sequence[Floats]) -> list[Floats]:
        """The same, with a wider range where they overflow on the way."""
        return self.mended(x, self.plain(x))

    def mended(self, x: Sequence[Floats], values: list[Floats]) -> list[Floats]:
        """The same from the plain values."""
        spoilt = [n for n, value in enumerate(values) if not np.isfinite(value).all()]
        if not spoilt:
            return values
        x = np.broadcast_arrays(*x)
        for n in spoilt:
            values[n] = np.broadcast_to(values[n], x[0].shape).copy()
        bad = ~np.logical_and.reduce([np.isfinite(values[n]) for n in spoilt])
        mended = self.run(
            lambda node: wide.widened(node.value if node.constant else x[int(node.value)][bad]),
            lambda node, *arguments: wide.apply(node.operation, *arguments),
        )
        with np.errstate(all="ignore"):
            for n in spoilt:
                values[n][bad] = wide.narrowed(mended[n])
        return values
