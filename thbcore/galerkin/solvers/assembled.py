"""The solver's view of any sparse matrix on a space, such as that of a plate or of a user's form.

Such a matrix does not come with a matrix for each level of the mesh, which `multigrid.py` needs. So
the whole mesh is coarsened instead, by merging every family of elements into its parent, again and
again. With the prolongation P, the matrix of each coarser space is Pᵀ K P. Each space is smoothed
by an incomplete Cholesky factorisation, and the last one is factored.
"""

from functools import cache, partial

import numpy as np
from scipy.sparse import csr_array, diags_array

from thbcore.galerkin.solvers import multigrid
from thbcore.galerkin.solvers.sparse import INDEFINITE, Operator, Stiffness, symmetric_factors
from thbcore.galerkin.solvers.system_matrix import NullSpace, SystemMatrix
from thbcore.splines.carriers import CSR, from_parts, parts
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats, Int32s, Ints
from thbcore.support.errors import AlgebraError
from thbcore.support.kernels import kernel

FEW = 500  # so many unknowns are factored, and not coarsened further
# K_ij and K_ji count as equal if they differ by at most this share of √(K_ii K_jj).
ASYMMETRY = 1e-13
NOISE = 32 * EPS  # the round-off in the sum of a row, as a share of its diagonal entry
LEAST_PIVOT = 1e-11  # as a share of its diagonal entry; a smaller one may be round-off


@kernel(f"b1({CSR}, {CSR}, f8[::1], i8[::1], i4[::1], f8[::1])")
def _mean_below(
    a_starts: Ints,
    a_indices: Ints,
    a_data: Floats,
    b_starts: Ints,
    b_indices: Ints,
    b_data: Floats,
    allowed: Floats,
    starts: Ints,
    indices: Int32s,
    data: Floats,
) -> bool:
    """Write the mean of two matrices with sorted rows, below its diagonal, into the last arrays.

    Returns whether they differ nowhere there by more than allowed[row] · allowed[column].
    """
    end, alike = 0, True
    for row in range(len(allowed)):
        i, j = a_starts[row], b_starts[row]
        while True:
            in_a = np.int64(a_indices[i]) if i < a_starts[row + 1] else row
            in_b = np.int64(b_indices[j]) if j < b_starts[row + 1] else row
            column = min(in_a, in_b)
            if column >= row:
                break
            a = a_data[i] if in_a == column else 0.0
            b = b_data[j] if in_b == column else 0.0
            alike &= abs(a - b) <= allowed[row] * allowed[column]
            indices[end], data[end] = column, (a + b) / 2
            i, j, end = i + (in_a == column), j + (in_b == column), end + 1
        starts[row + 1] = end
    return alike


def _symmetric_part(matrix: csr_array) -> tuple[Stiffness, bool]:
    """(K + Kᵀ) / 2 without its row sums, and whether that is K up to round-off."""
    transposed, diagonal = matrix.T.tocsr(), matrix.diagonal()
    if not matrix.has_canonical_format:
        transposed.sum_duplicates()
        matrix = transposed.T.tocsr()
    size, allowed = len(diagonal), np.sqrt(ASYMMETRY * abs(diagonal))
    lower = np.zeros(size + 1, np.int64), np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz)
    is_symmetric = _mean_below(*parts(matrix), *parts(transposed), allowed, *lower)
    return Stiffness(from_parts(*lower, size), diagonal), is_symmetric


def _row_sums(stiffness: Stiffness) -> Floats:
    """Σ_j K_ij, with 0 for each sum that is only round-off, and would act as a reaction."""
    lower, diagonal, ones = stiffness.lower, stiffness.diagonal, np.ones(len(stiffness.diagonal))
    sums = lower @ ones + ones @ lower + diagonal
    return sums * (abs(sums) > NOISE * abs(diagonal))


def _exact_inverse(stiffness: Stiffness, free: Bools) -> Operator:
    """A function that solves with the `free` rows and columns, if these are clearly definite."""
    rows = np.flatnonzero(free)
    factors = symmetric_factors(stiffness.whole()[rows][:, rows])
    pivots = factors.U.diagonal()[factors.perm_c]
    if (factors.perm_r != factors.perm_c).any() or not (
        pivots > LEAST_PIVOT * abs(stiffness.diagonal[rows])
    ).all():
        raise AlgebraError(INDEFINITE)

    def inverse(residual: Floats) -> Floats:
        x = np.zeros_like(residual)
        x[rows] = factors.solve(residual[rows])
        return x

    return inverse


def _coarser(space: Space, free: Bools) -> tuple[Space, Bools, csr_array]:
    """The next coarser space, its unknowns, and their prolongation [functions, coarse functions].

    A coarse function is an unknown if it is made of unknowns alone.
    """
    coarse = Space(space.mesh.coarsened()).power(space.components)
    prolongation = space.prolongation(coarse)
    coarse_free = ~free @ prolongation == 0
    prolongation.data *= coarse_free[prolongation.indices]
    prolongation.eliminate_zeros()
    return coarse, coarse_free, prolongation


def _multilevel(space: Space, stiffness: Stiffness, free: Bools) -> Operator:
    """An approximate inverse of a definite matrix on the `free` functions of a space.

    The corrections of all spaces are added, so it is definite however well each one smooths.
    """
    count, mesh = free.sum(), space.mesh
    largest = multigrid.LARGEST_FACTORED.get(mesh.dim, multigrid.LARGEST_FACTORED_ELSE)
    if count <= (largest if mesh.levels == 1 or mesh.dim == 1 else FEW):
        return _exact_inverse(stiffness, free)
    smooth = multigrid.smoother(space, stiffness, free)
    if mesh.levels == 1:
        return smooth
    coarse, coarse_free, prolongation = _coarser(space, free)
    restriction = prolongation.T.tocsr()
    # K is the symmetric part of twice this triangle, with which the product takes half the work.
    triangle = stiffness.lower + diags_array(stiffness.diagonal / 2)
    galerkin, _ = _symmetric_part(2 * restriction @ (triangle @ prolongation))
    correct = _multilevel(coarse, galerkin, coarse_free)
    return lambda residual: smooth(residual) + prolongation @ correct(restriction @ residual)


def _preconditioner(
    space: Space, stiffness: Stiffness, free: Bools, null_space: NullSpace | None
) -> Operator:
    """An approximate inverse of the matrix on the `free` functions, with any pins held fixed."""
    if null_space:
        return null_space.pinned(_multilevel(space, null_space.definite(stiffness), free))
    return _multilevel(space, stiffness, free)


def system_matrix_of(
    space: Space,
    matrix: csr_array,
    fixed: Bools,
    null_space: NullSpace | None = None,
    rows_sum_to_zero: bool = False,
) -> SystemMatrix:
    """Any sparse matrix, in the form that `IterativeSolver` and `corrector` take.

    Args:
        space: a scalar space, or a `power` of one.
        matrix: [functions, functions] in the truncated basis. It may be unsymmetric or indefinite.
        fixed: [functions] those whose coefficients are given. The pins of `null_space` are added.
        null_space: the motions that the matrix maps to zero, if there are any.
        rows_sum_to_zero: whether the symmetric part of the form vanishes on the spline whose
            coefficients are all 1. That is then made exact, which keeps deep meshes accurate.
    """
    matrix = csr_array(matrix, dtype=float)
    symmetric, is_symmetric = _symmetric_part(matrix)
    lower, diagonal, transport = symmetric.lower, symmetric.diagonal, None
    row_sums = None if rows_sum_to_zero else _row_sums(symmetric)
    stiffness = Stiffness(lower, diagonal, row_sums)
    if not is_symmetric:
        # A THB-spline has the coefficient of its mother B-spline, so that carrier stands for it.
        skew, shape = ((matrix - matrix.T) / 2).tocoo(), (space.carrier_count,) * 2
        transport = csr_array((skew.data, (space.active[skew.row], space.active[skew.col])), shape)
    free, held = ~fixed, fixed.copy()
    if null_space:
        held[null_space.pins] = True
    return SystemMatrix(
        space=space,
        stiffness=stiffness,
        transport=transport,
        definite=bool((diagonal[free] > 0).all()),
        fixed=held,
        null_space=null_space,
        preconditioner=cache(partial(_preconditioner, space, stiffness, free, null_space)),
    )
