"""Array types, and the few index operations that every layer shares."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # float64; numpy's stubs lose the width in most operations
Ints = NDArray[Any]  # int64
Int32s = NDArray[np.int32]
Bools = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """An array [points, pieces] that a traced function sums up as it goes, and never stores."""

    coefficients: Floats  # [Π(p + 1), pieces]
    tables: tuple[Floats, ...]  # per direction, its basis [nodes, p + 1, pieces]

    @property
    def shape(self) -> tuple[int, int]:
        """That of the array."""
        return prod(map(len, self.tables)), self.coefficients.shape[1]


def multi_indices(shape: tuple[int, ...]) -> Ints:
    """All multi-indices below `shape`, as rows, with the first index running fastest."""
    return np.ascontiguousarray(np.indices(shape[::-1]).reshape(len(shape), -1)[::-1].T)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The ranges `starts[i] : starts[i] + counts[i]`, one after the other."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)


def batches(count: int, size: int) -> list[slice]:
    """Cut `range(count)` into slices of at most `size`."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def boxes(low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """For all indices in some boxes, the first running fastest: its box [n], and itself [n, d]."""
    sides = high - low + 1
    counts = sides.prod(axis=1)
    box, rest = np.repeat(np.arange(len(counts)), counts), ranges(np.zeros_like(counts), counts)
    index = low[box]
    for k in range(index.shape[1]):
        rest, step = np.divmod(rest, sides[box, k])
        index[:, k] += step
    return box, index
