"""Solvers for systems that are not symmetric, or not definite."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from thbcore.galerkin.solvers.symmetric import Correction, Operator, StoppingRule, dot
from thbcore.galerkin.solvers.system import SystemMatrix
from thbcore.support.arrays import Floats
from thbcore.support.errors import AlgebraError

RESTART = 60
_SINGULAR = "the matrix is singular, or too nearly so"


def gmres(
    multiply: Operator, precondition: Operator, residual: Floats, rule: StoppingRule, most: int
) -> Correction:
    """The step that removes a residual, by restarted GMRES in at most `most` steps.

    It minimises the residual in the norm of the preconditioner, which is symmetric and definite.
    That is close to the error's energy on any mesh, which scipy's Euclidean norm is not.
    """
    x, steps, least, weakest = np.zeros_like(residual), 0, np.nan, 1.0
    basis, images = np.empty((2, RESTART + 1, len(x)))
    while True:
        basis[0] = residual - multiply(x) if steps else residual
        images[0] = precondition(basis[0])
        size = np.sqrt(abs(dot(basis[0], images[0])))
        least = least if steps else max(rule.reduction * size, rule.floor)
        if size <= least:
            return Correction(x, steps)
        if steps >= most or not np.isfinite(size):
            raise AlgebraError(f"the solver did not converge in {steps} steps")
        hessenberg, target = np.zeros((RESTART + 1, RESTART)), np.zeros(RESTART + 1)
        target[0] = left = size
        for n in range(1, RESTART + 1):
            basis[n - 1] /= size
            images[n - 1] /= size
            new, steps = multiply(images[n - 1]), steps + 1
            hessenberg[:n, n - 1] = shares = np.einsum("ij,j", images[:n], new)
            basis[n] = new - np.einsum("i,ij", shares, basis[:n])
            images[n] = precondition(basis[n])
            hessenberg[n, n - 1] = size = np.sqrt(abs(dot(basis[n], images[n])))
            if not np.isfinite(size):
                raise AlgebraError(_SINGULAR)
            weights, _, _, singular = np.linalg.lstsq(hessenberg[: n + 1, :n], target[: n + 1])
            before, left = left, np.linalg.norm(hessenberg[: n + 1, :n] @ weights - target[: n + 1])
            if left <= least / 2 or size == 0:
                break
            weakest = min(weakest, singular[-1])
            if (error := before / weakest) <= rule.tolerance:
                return Correction(x + np.einsum("i,ij", weights, images[:n]), steps, error)
        x += np.einsum("i,ij", weights, images[:n])


def pivoted_factors(matrix: csr_array) -> SuperLU:
    """The LU factors of any regular matrix with a diagonal of about 1."""
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError:
        raise AlgebraError(_SINGULAR) from None


def elimination(system: SystemMatrix) -> Callable[[Floats], Correction]:
    """A function that removes a residual, by a sparse LU factorisation and iterative refinement."""
    rows = np.flatnonzero(~system.fixed)
    scale = 1 / np.sqrt(abs(system.stiffness.diagonal[rows]) + 1e-300)
    block = diags_array(scale) @ system.as_sparse().tocsr()[rows][:, rows] @ diags_array(scale)
    lu = pivoted_factors(block)

    def correct(residual: Floats) -> Correction:
        x = np.zeros_like(residual)
        for steps in range(1, 20):
            step = lu.solve(scale * (residual - system.times(x))[rows])
            x[rows] += scale * step
            if abs(step).max() <= 1e-8 * abs(x[rows] / scale).max():
                return Correction(x, steps)
        raise AlgebraError(_SINGULAR)

    return correct
