"""The matrices of cells, which stay where they are from mesh to mesh."""

from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np

from thbcore.support.arrays import Floats, Ints


@cache
def _places(size: int, symmetric: bool) -> Ints:
    i, j = np.indices((size, size))
    high, low = np.maximum(i, j), np.minimum(i, j)
    return high * (high + 1) // 2 + low if symmetric else size * i + j


def triangles(matrices: Floats) -> Floats:
    """[m, n (n + 1) / 2] the lower triangles of matrices [m, n, n], row by row."""
    lower = np.flatnonzero(np.tri(matrices.shape[1]))
    return matrices.reshape(len(matrices), -1).take(lower, axis=1)


def squares(lower: Floats) -> Floats:
    """The inverse of `triangles`, for symmetric matrices."""
    return lower.take(_places(isqrt(2 * lower.shape[1]), True), axis=1)


@dataclass(frozen=True)
class CellMatrices:
    """Matrices of a size n, numbered on through blocks, and the cells that have them."""

    size: int
    blocks: tuple[Floats, ...]  # contiguous [m, n, n], or `triangles` if they are symmetric
    which: Ints  # [cells] the number of each one's matrix, or -1

    @property
    def places(self) -> Ints:
        """[n, n] where each entry stands among those of its matrix."""
        return _places(self.size, self.blocks[0].ndim == 2)

    @property
    def addresses(self) -> Ints:
        """That of each matrix, in bytes."""
        return np.concatenate(
            [block.ctypes.data + block.strides[0] * np.arange(len(block)) for block in self.blocks]
        )

    def without(self, cells: Ints) -> "CellMatrices":
        """The same, but some cells have none."""
        which = self.which.copy()
        which[cells] = -1
        return CellMatrices(self.size, self.blocks, which)
