"""A matrix on the B-splines of all levels, as multigrid takes it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from thbcore.support.arrays import Floats, Int32s, Ints

STENCIL = "i4[:, ::1], i4[::1], f8[:, :, ::1]"


@dataclass(frozen=True)
class Stencils:
    """A matrix on the carriers. A row is made of *lines* of 2p + 1 successive columns.

    Lines run in the first direction. One that lacks a neighbour has a zero in its place, whose
    column may be any, or lie outside the matrix.
    """

    firsts: Int32s  # [carriers, lines] the first column of each line; -(2p + 1) if it is empty
    kind: Int32s  # [carriers] rows with equal values share them
    values: Floats  # [kinds, lines, 2p + 1]

    @property
    def parts(self) -> tuple[Int32s, Int32s, Floats]:
        """As the kernels take them."""
        return self.firsts, self.kind, self.values

    def compressed(self, rows: Ints | slice = slice(None)) -> csr_array:
        """Some rows as a sparse matrix."""
        values, size = self.values[self.kind[rows]], len(self.kind)
        columns = self.firsts[rows, :, None] + np.arange(values.shape[2], dtype=np.int32)
        there = values != 0
        starts = np.append(0, there.sum(axis=(1, 2)).cumsum())
        return csr_array((values[there], columns[there], starts), (len(values), size))
