"""The two ways in which a matrix is stored, and the factorisation of a symmetric one.

`Stencils` is a matrix on the carriers. A carrier is coupled only with its neighbours on the same
level, of which there are at most 2p + 1 per direction. Assembly produces this form, and multigrid
works on it.

`Stiffness` is the symmetric matrix K of the THB-splines, stored as its lower triangle. It is
applied to differences of coefficients, so that deep meshes lose no digits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from thbcore.splines.carriers import CSR, parts
from thbcore.support.arrays import Bools, Floats, Int32s, Ints, batches
from thbcore.support.errors import AlgebraError
from thbcore.support.kernels import kernel
from thbcore.support.lanes import dot_run, lane_sum, splat
from thbcore.support.threads import in_background, in_parallel

STENCIL = "i4[:, ::1], i4[::1], f8[:, :, ::1]"  # the numba types of `Stencils.parts`

Operator = Callable[[Floats], Floats]

INDEFINITE = "the matrix is not positive definite"


@kernel(f"void({STENCIL}, f8[::1], i8, i8, f8[::1])")
def _multiply_stencils(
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
            lambda rows: _multiply_stencils(*self.parts, padded, rows.start, rows.stop, y),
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
        arrays = np.concatenate(entries), np.concatenate(columns), starts
        return csr_array(arrays, (len(kinds), size))


@kernel(f"void({CSR}, f8[::1], i8, f8[::1])")
def _multiply(starts: Ints, indices: Ints, data: Floats, x: Floats, first: int, y: Floats) -> None:
    """Put into y what the lower triangle's rows from `first` on give to Σ_j K_ij (x_j - x_i)."""
    for row in range(np.uint64(first), np.uint64(len(y))):
        total, x_row = 0.0, x[row]
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
            flow = data[j] * (x[indices[j]] - x_row)
            total += flow
            y[indices[j]] -= flow
        y[row] = total


@dataclass(frozen=True)
class Stiffness:
    """The symmetric matrix K, stored as its diagonal and the sorted rows below that."""

    lower: csr_array
    diagonal: Floats
    row_sums: Floats | None = None  # Σ_j K_ij; None without a reaction or a Robin side

    def flows(self, x: Floats) -> Floats:
        """The product K x without the part that the row sums give: Σ_j K_ij (x_j - x_i).

        THB-splines sum to one, so the rows of the diffusion matrix sum to zero, and this form makes
        that exact. The round-off of the sums, which grows like 1/h in one dimension, would
        otherwise act as a reaction term on deep meshes.
        """
        arrays, work = parts(self.lower), self.lower.nnz
        # There are always two halves, so that the result does not depend on the number of threads.
        middle = int(np.searchsorted(arrays[0], work // 2))
        y, upper = np.zeros_like(x), np.zeros(middle)
        wait = in_background(work // 4, lambda: _multiply(*arrays, x, 0, upper))
        _multiply(*arrays, x, middle, y)
        wait()
        y[:middle] += upper
        return y

    def __call__(self, x: Floats) -> Floats:
        """The product K x."""
        return self.flows(x) if self.row_sums is None else self.flows(x) + self.row_sums * x

    def whole(self) -> csr_array:
        """K as one sparse matrix, with both triangles and the diagonal."""
        return self.lower + self.lower.T + diags_array(self.diagonal)


def symmetric_factors(matrix: csr_array) -> SuperLU:
    """The LU factors of a symmetric matrix, with pivots from its diagonal."""
    try:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:
        raise AlgebraError(INDEFINITE) from None


def factored(matrix: csr_array, free: Bools) -> Operator:
    """A function that solves exactly with the `free` rows and columns of a definite matrix.

    The matrix must be symmetric and positive definite there. The result is 0 in the other rows.
    """
    rows = np.flatnonzero(free)
    lu = symmetric_factors(matrix[rows][:, rows])

    def inverse(r: Floats) -> Floats:
        x = np.zeros_like(r)
        x[rows] = lu.solve(r[rows])
        return x

    return inverse


def dot(x: Floats, y: Floats) -> float:
    """The inner product x · y, without BLAS, whose order of summation depends on its threads."""
    return float(np.einsum("i,i", x, y))
