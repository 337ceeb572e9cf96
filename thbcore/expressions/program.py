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


def _plain(operation: str, *arguments: Floats) -> Floats:
    return OPERATIONS[operation](*arguments)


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
        last_use = {argument: node for node in self._steps for argument in node.arguments}
        self._spent: dict[Node, list[Node]] = {node: [] for node in self._steps}
        for argument in last_use.keys() - set(self.outputs):
            self._spent[last_use[argument]].append(argument)

    def run(self, leaf: Callable[[Node], Any], step: Callable[..., Any]) -> list[Any]:
        """The outputs in any arithmetic, given by `leaf(node)` and `step(node, *arguments)`."""
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._steps:
                if node.arguments:
                    values[node] = step(node, *map(values.get, node.arguments))
                    for argument in self._spent[node]:
                        del values[argument]
                else:
                    values[node] = leaf(node)
        return [values[node] for node in self.outputs]

    def _at(
        self, x: Sequence[Floats], lift: Callable[[Any], Any], apply: Callable[..., Any]
    ) -> list[Any]:
        return self.run(
            lambda node: lift(node.value if node.constant else x[int(node.value)]),
            lambda node, *arguments: apply(node.operation, *arguments),
        )

    def plain(self, x: Sequence[Floats]) -> list[Floats]:
        """The values in double precision, for coordinates that broadcast together."""
        shapes = [np.shape(values) for values in x]
        if not is_large(np.broadcast_shapes(*{shapes[n] for n in self._used})):
            return self._at(x, lambda value: value, _plain)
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
        mended = self._at([c[bad] for c in x], wide.widened, wide.apply)
        with np.errstate(all="ignore"):
            for n in spoilt:
                values[n][bad] = wide.narrowed(mended[n])
        return values
