"""The storage of a matrix on the B-splines of all levels, as one stencil per row.

Rows and columns belong to the *carriers*: the B-splines of each level whose support meets that
level's subdomain. A carrier is coupled only with its neighbours on the same level, of which there
are at most 2p + 1 per direction. Assembly produces this form, and multigrid works on it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from thbcore.support.arrays import Floats, Int32s, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.lanes import dot_run, lane_sum, splat
from thbcore.support.threads import in_parallel

STENCIL = "i4[:, ::1], i4[::1], f8[:, :, ::1]"  # the numba types of `Stencils.parts`


@kernel(f"void({STENCIL}, f8[::1], i8, i8, f8[::1])")
def _multiply(
    firsts: Int32s, kind: Int32s, values: Floats, x: Floats, first: int, end: int, y: Floats
) -> None:
    """Write the rows from `first` to before `end` of the matrix times x into y.

    Lines may reach past both ends of the vector, so x comes padded with one line's width of zeros.
    """
    _, lines, width = values.shape
    for row in range(first, end):
        sums = splat(0.0)
        for line in range(lines):
            offset = (kind[row] * lines + line) * width
            sums = dot_run(x, firsts[row, line] + width, values, offset, width, sums)
        y[row] = lane_sum(sums)


@dataclass(frozen=True)
class Stencils:
    """A matrix on the carriers, in which each row consists of *lines* of 2p + 1 successive columns.

    A line holds neighbours that differ only in the first direction. Where a neighbour does not
    exist, the line has a zero, whose column is arbitrary and may lie outside the matrix.
    """

    firsts: Int32s  # [carriers, lines] the first column of each line; -(2p + 1) if it is empty
    kind: Int32s  # [carriers] each row's index into `values`; equal rows may share one
    values: Floats  # [kinds, lines, 2p + 1] the entries

    @property
    def parts(self) -> tuple[Int32s, Int32s, Floats]:
        """The three arrays, in the order in which the compiled kernels take them."""
        return self.firsts, self.kind, self.values

    def __matmul__(self, x: Floats) -> Floats:
        padded, y = np.pad(x, self.values.shape[2]), np.empty_like(x)
        in_parallel(
            lambda rows: _multiply(*self.parts, padded, rows.start, rows.stop, y),
            batches(len(x), 2**21 // self.values[0].size),
        )
        return y

    def compressed(self, rows: Ints | slice = slice(None)) -> csr_array:
        """Some rows as a CSR matrix [rows, carriers], without their zeros."""
        kinds, firsts, size = self.kind[rows], self.firsts[rows], len(self.kind)
        entries, columns, lengths = [], [], []
        for batch in batches(len(kinds), 2**20 // self.values[0].size + 1):  # rows are mostly zeros
            values = self.values[kinds[batch]]
            nonzero, offsets = values != 0, np.arange(values.shape[2], dtype=np.int32)
            entries.append(values[nonzero])
            columns.append((firsts[batch, :, None] + offsets)[nonzero])
            lengths.append(nonzero.sum(axis=(1, 2)))
        starts = np.append(0, np.concatenate(lengths).cumsum())
        return csr_array(
            (np.concatenate(entries), np.concatenate(columns), starts), (len(kinds), size)
        )
