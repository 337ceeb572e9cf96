"""The lowest eigenpairs of K x = Λ M x, by methods that factor a matrix and need no start.

They serve small problems, and those on which the preconditioned iteration is slow.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, eigh
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, SuperLU, eigsh

from thbcore.solvers.pencil import Eigenpairs, Pencil, ritz_pairs
from thbcore.solvers.symmetric import INDEFINITE, symmetric_factors
from thbcore.support.arrays import Floats
from thbcore.support.errors import BreakdownError

NO_CONVERGENCE = (
    "the eigensolver does not converge: the elements may be too stretched, or the eigenvalues too "
    "close together"
)


def dense_pairs(pencil: Pencil, count: int) -> Eigenpairs:
    """The lowest eigenpairs, from dense matrices.

    On a deep mesh M is nearly singular. So the largest 1 / (Λ + σ) are found, with a shift σ that
    makes K + σM definite.
    """
    scales = np.outer(pencil.scale, pencil.scale)
    stiffness, mass = (matrix.toarray() / scales for matrix in pencil.assembled())
    wanted = max(len(mass) - count, 0), len(mass) - 1
    for shift in pencil.unit * np.logspace(0, 30, 31):
        with suppress(LinAlgError):
            vectors = eigh(mass, stiffness + shift * mass, subset_by_index=wanted)[1]
            return ritz_pairs(pencil, vectors / pencil.scale[:, None])
    raise BreakdownError(INDEFINITE)


def _shift_below(
    stiffness: csr_array, mass: csr_array, guess: float, distance: float
) -> tuple[float, SuperLU]:
    """A shift σ below all eigenvalues and at least `distance` below `guess`, with K - σM factored.

    The pivots are all positive exactly if σ is low enough.
    """
    for shift in guess - distance * np.logspace(0, 30, 31):
        with suppress(BreakdownError):
            factors = symmetric_factors(stiffness - shift * mass)
            if (factors.U.diagonal() > 0).all():
                return shift, factors
    raise BreakdownError(INDEFINITE)


def lanczos_pairs(pencil: Pencil, count: int, guesses: Floats) -> Eigenpairs:
    """The lowest `count` eigenpairs or a few more, by Lanczos' method on (K - σM)⁻¹ M.

    That method can miss a copy of a multiple eigenvalue. So it goes on in the complement of what
    it has found, until the next eigenvalue is no lower than those.

    Args:
        guesses: rough values of the wanted eigenvalues in ascending order, which place σ.
    """
    stiffness, mass = pencil.assembled()
    shift, factors = _shift_below(stiffness, mass, guesses[0], max(np.ptp(guesses), pencil.unit))
    found, random = Eigenpairs(np.empty(0), pencil.null_space), np.random.default_rng(0)

    def inverse_in_complement(load: Floats) -> Floats:
        x = factors.solve(load)
        return x - found.vectors @ (found.vectors.T @ (mass @ x))

    inverse = LinearOperator(mass.shape, inverse_in_complement, dtype=float)
    while True:
        wanted = max(count - found.vectors.shape[1], 1)
        start = random.normal(size=mass.shape[0]) / pencil.scale
        try:
            values, vectors = eigsh(stiffness, wanted, mass, shift, v0=start, OPinv=inverse)
        except ArpackError:
            raise BreakdownError(NO_CONVERGENCE) from None
        is_complete = len(found.values) and values[0] >= found.values[count - 1]
        found = ritz_pairs(pencil, np.hstack([found.vectors, vectors]))
        if is_complete:
            return found
