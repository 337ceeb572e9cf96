"""Type names for numpy arrays, and a few operations on indices that many packages share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import prod
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # float64; numpy's stubs lose the width in most operations
Ints = NDArray[Any]  # int64
Int32s = NDArray[np.int32]
Bools = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)  # the spacing of doubles at 1, which is 2⁻⁵²


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The values [points, pieces] of tensor-product polynomials, given by coefficients and bases.

    A piece is a box inside an element with one Gauss rule, and each piece has its own polynomial. A
    function decorated with `traced` takes this in place of an array. It computes the values as it
    needs them, so that they are never stored.
    """

    coefficients: Floats  # [Π(p + 1), pieces]
    tables: tuple[Floats, ...]  # the basis in each direction, as [Gauss nodes, p + 1, pieces]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (points, pieces) of the array of values."""
        return prod(map(len, self.tables)), self.coefficients.shape[1]


Item = TypeVar("Item")
Key = TypeVar("Key")


def multi_indices(shape: tuple[int, ...]) -> Ints:
    """All multi-indices below `shape`, as rows, with the first index running fastest."""
    return np.ascontiguousarray(np.indices(shape[::-1]).reshape(len(shape), -1)[::-1].T)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The integers of all the ranges `starts[i] : starts[i] + counts[i]`, in one array."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)


def batches(count: int, size: int) -> list[slice]:
    """Cut `range(count)` into slices of at most `size`."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def boxes(low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """All multi-indices in some boxes: the box of each [n], and the multi-indices [n, d].

    `low` and `high` [boxes, d] are the corners, both inclusive. Within a box, the first index runs
    fastest.
    """
    sides = high - low + 1
    counts = sides.prod(axis=1)
    box = np.repeat(np.arange(len(counts)), counts)
    flat_index = ranges(np.zeros_like(counts), counts)
    index = low[box]
    for k in range(index.shape[1]):
        flat_index, step = np.divmod(flat_index, sides[box, k])
        index[:, k] += step
    return box, index


def grouped_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items that have each value of a key, in the order in which they come."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
