"""The storage of element matrices, which later meshes reuse without copying them.

A *cell* is an active or a refined element of any level. A refined cell may keep the matrix that it
had as an element, for multigrid. The matrices lie in several arrays, the *blocks*, so that a new
mesh only has to add a block for its new elements.
"""

from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np

from thbcore.support.arrays import Floats, Int32s, Ints


@cache
def entry_places(size: int, symmetric: bool) -> Int32s:
    """The position [n, n] of each entry in a flat matrix, or in its packed lower triangle."""
    rows = np.arange(size, dtype=np.int32)
    if not symmetric:
        return size * rows[:, None] + rows
    lower = (rows * (rows + 1) // 2)[:, None] + rows
    return np.where(rows[:, None] >= rows, lower, lower.T)


def triangles(matrices: Floats) -> Floats:
    """The lower triangles [m, n (n + 1) / 2] of matrices [m, n, n], packed row by row."""
    lower = np.flatnonzero(np.tri(matrices.shape[1]))
    return matrices.reshape(len(matrices), -1).take(lower, axis=1)


def unpacked(lower: Floats) -> Floats:
    """The symmetric matrices [m, n, n] that have the packed lower triangles [m, n (n + 1) / 2]."""
    return lower.take(entry_places(isqrt(2 * lower.shape[1]), True), axis=1)


@dataclass(frozen=True)
class CellMatrices:
    """A collection of n × n matrices, and the one that belongs to each cell.

    The matrices are numbered consecutively through the blocks. Several cells may share one.
    """

    size: int  # n, the number of B-splines on a cell
    blocks: tuple[Floats, ...]  # contiguous [m, n, n], or `triangles` if they are symmetric
    which: Ints  # [cells] the number of each cell's matrix, or -1 if it has none

    @property
    def places(self) -> Int32s:
        """The position [n, n] of each entry among the stored numbers of its matrix."""
        return entry_places(self.size, self.blocks[0].ndim == 2)

    @property
    def addresses(self) -> Ints:
        """The memory address of each matrix in bytes, by which a kernel can read from any block."""
        return np.concatenate(
            [block.ctypes.data + block.strides[0] * np.arange(len(block)) for block in self.blocks]
        )

    def without(self, cells: Ints) -> "CellMatrices":
        """A collection with the same blocks, in which the given cells have no matrix."""
        which = self.which.copy()
        which[cells] = -1
        return CellMatrices(self.size, self.blocks, which)
