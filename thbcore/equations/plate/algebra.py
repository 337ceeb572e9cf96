"""A plate's matrix and its preconditioner, which keep their digits on deep meshes.

The entries of K grow like 1/h². At a deep corner that is free to move, their round-off would act as
a spring of either sign, and that of the sums in K x as a load. So every matrix here has exact row
sums, and its products are added up with more digits than a double has.

As in galerkin/solvers/assembled.py, the preconditioner coarsens the whole mesh again and again.
Each space has the matrix Pᵀ K P, and the corrections of all are added. The smoother is weak on the
functions that the penalty ties together along the kinks, so each space solves for these exactly.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, tril

from thbcore.galerkin.solvers import multigrid
from thbcore.galerkin.solvers.assembled import FEW, LEAST_PIVOT, merged
from thbcore.galerkin.solvers.sparse import Operator, Stiffness, factored, symmetric_factors
from thbcore.galerkin.solvers.system_matrix import NullSpace
from thbcore.splines.carriers import CSR, parts
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import AlgebraError
from thbcore.support.kernels import kernel


@kernel(f"void({CSR}, f8[::1], f8[:, ::1])")
def _add_flows(starts: Ints, indices: Ints, data: Floats, x: Floats, sums: Floats) -> None:
    """Put Σ_j K_ij (x_j - x_i) into `sums` [rows, 2], as a rounded sum and what that has lost.

    The losses come from Knuth's exact addition of two doubles.
    """
    for row in range(len(x)):
        total, lost = 0.0, 0.0
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = indices[at]
            # Clearing the last bit keeps the compiler from fusing the product into one of the sums.
            bits = np.float64(data[at] * (x[column] - x[row])).view(np.int64)
            flow, old = np.int64(bits & -2).view(np.float64), sums[column, 0]
            gain, drop = total + flow, old - flow
            added, taken = gain - total, old - drop
            lost += (total - (gain - added)) + (flow - added)
            sums[column, 1] += (old - (drop + taken)) + (taken - flow)
            total, sums[column, 0] = gain, drop
        sums[row, 0], sums[row, 1] = total, lost


class _BalancedStiffness(Stiffness):
    """A matrix whose `flows` are in equilibrium, however large they are."""

    def flows(self, x: Floats) -> Floats:
        _add_flows(*parts(self.lower), x, sums := np.empty((len(x), 2)))
        return sums[:, 0] + sums[:, 1]


def stiffness_of(lower: csr_array, row_sums: Floats | None) -> Stiffness:
    """The symmetric matrix that has some entries below its diagonal, and these sums of its rows."""
    lower.sort_indices()
    others = lower.sum(axis=0) + lower.sum(axis=1)
    return _BalancedStiffness(lower, -others if row_sums is None else row_sums - others, row_sums)


def _exact_on(stiffness: Stiffness, some: Bools) -> Operator:
    """A function that solves for a few functions, with all others held fixed."""
    if not len(rows := np.flatnonzero(some)):
        return np.zeros_like
    block = Stiffness(stiffness.lower[rows][:, rows], stiffness.diagonal[rows])
    factors = symmetric_factors(block.whole())
    return lambda residual: np.bincount(rows, factors.solve(residual[rows]), len(some))


def _keeps_digits(matrix: csr_array, free: Bools) -> bool:
    """Whether the pivots of the `free` functions stay clear of round-off."""
    block = matrix[free][:, free]
    with suppress(AlgebraError):
        factors = symmetric_factors(block)
        return bool((factors.U.diagonal()[factors.perm_c] > LEAST_PIVOT * block.diagonal()).all())
    return False


def _multilevel(
    space: Space, stiffness: Stiffness, springs: csr_array, free: Bools, tied: Bools
) -> Operator:
    """An approximate inverse of stiffness + springsᵀ springs on the `free` functions."""
    mesh = space.mesh
    if mesh.levels == 1 or free.sum() <= FEW:
        whole = (stiffness.whole() + springs.T @ springs).tocsr()
        if mesh.levels == 1 or _keeps_digits(whole, free):
            return factored(whole, free)
    held = replace(stiffness, diagonal=stiffness.diagonal + (springs * springs).sum(axis=0))
    smooth, on_kinks = multigrid.smoother(space, held, free), _exact_on(held, tied & free)
    coarse = Space(merged(mesh))
    prolongation = space.prolongation(coarse)
    restriction = prolongation.T.tocsr()
    # K is this triangle plus its transpose. The product with it takes half the work.
    half = restriction @ ((stiffness.lower + diags_array(stiffness.diagonal / 2)) @ prolongation)
    sums = None if stiffness.row_sums is None else restriction @ stiffness.row_sums
    galerkin = stiffness_of(tril(half + half.T, -1, "csr"), sums)
    flags = restriction @ ~free == 0, restriction @ tied > 0
    correct = _multilevel(coarse, galerkin, springs @ prolongation, *flags)
    return lambda r: smooth(r) + on_kinks(r) + prolongation @ correct(restriction @ r)


def preconditioner(
    space: Space, stiffness: Stiffness, free: Bools, tied: Bools, null_space: NullSpace | None
) -> Operator:
    """An approximate inverse of a plate's matrix on the `free` functions, with any pins fixed.

    Args:
        tied: [functions] those with a slope across a kink.
    """
    pins = null_space.pins if null_space else np.zeros(0, dtype=np.int64)
    places = np.arange(len(pins)), pins
    springs = csr_array((np.sqrt(stiffness.diagonal[pins]), places), (len(pins), len(free)))
    inverse = _multilevel(space, stiffness, springs, free, tied)
    return null_space.pinned(inverse) if null_space else inverse
