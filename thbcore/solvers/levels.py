"""A matrix on the B-splines of all levels, as multigrid takes it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from thbcore.support.arrays import Floats, Int32s, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.lanes import dot_run, lane_sum, splat
from thbcore.support.threads import in_parallel

STENCIL = "i4[:, ::1], i4[::1], f8[:, :, ::1]"


@kernel(f"void({STENCIL}, f8[::1], i8, i8, f8[::1])")
def _multiply(
    firsts: Int32s, kind: Int32s, values: Floats, x: Floats, first: int, end: int, y: Floats
) -> None:
    """Lines reach past both ends, so x is shifted by their width."""
    _, lines, width = values.shape
    for row in range(first, end):
        sums = splat(0.0)
        for line in range(lines):
            own = (kind[row] * lines + line) * width
            sums = dot_run(x, firsts[row, line] + width, values, own, width, sums)
        y[row] = lane_sum(sums)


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

    def __matmul__(self, x: Floats) -> Floats:
        padded, y = np.pad(x, self.values.shape[2]), np.empty_like(x)
        in_parallel(
            lambda rows: _multiply(*self.parts, padded, rows.start, rows.stop, y),
            batches(len(x), 2**21 // self.values[0].size),
        )
        return y

    def compressed(self, rows: Ints | slice = slice(None)) -> csr_array:
        """Some rows as a sparse matrix."""
        values, size = self.values[self.kind[rows]], len(self.kind)
        columns = self.firsts[rows, :, None] + np.arange(values.shape[2], dtype=np.int32)
        there = values != 0
        starts = np.append(0, there.sum(axis=(1, 2)).cumsum())
        return csr_array((values[there], columns[there], starts), (len(values), size))
