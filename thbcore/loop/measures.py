"""The built-in measures: values of the matrix of the unknowns, in the basis of the case."""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from thbcore.assembly.system import GalerkinSystem, change_of_basis
from thbcore.loop.solve import Solution
from thbcore.solvers.iterative import corrector
from thbcore.solvers.symmetric import Operator, StoppingRule
from thbcore.solvers.system import SystemMatrix
from thbcore.support.arrays import Floats, batches

DENSE = 300  # up to this many unknowns, the condition number comes from a dense matrix


def nonzeros(solution: Solution) -> int:
    """The number of ordered pairs of unknowns whose functions share an element."""
    incidence = solution.space.functions_on_elements()[:, np.flatnonzero(solution.unknowns)]
    incidence.data[:] = 1
    rows = incidence.T.tocsr()
    return sum((rows[batch] @ incidence).nnz for batch in batches(rows.shape[0], 2**14))


def _largest(operator: Operator, size: int) -> float:
    """The largest eigenvalue of a symmetric operator, by Lanczos' method."""
    start = np.random.default_rng(0).normal(size=size)
    matrix = LinearOperator((size, size), operator, dtype=float)
    return float(eigsh(matrix, 1, which="LA", v0=start, ncv=24, tol=1e-4)[0][0])


def _inverse(system: SystemMatrix, change: csr_array) -> Operator:
    """The inverse of Tᵀ K T on the unknowns, where T is the change to the truncated basis."""
    free, correct = ~system.fixed, corrector(system)
    triangle = splu(change.tocsc(), "NATURAL", diag_pivot_thresh=0)

    def solve(load: Floats) -> Floats:
        residual = np.zeros(len(free))
        residual[free] = triangle.solve(load, "T")
        return triangle.solve(correct(residual, StoppingRule(1e-6, 0.0)).x[free])

    return solve


def condition(solution: Solution) -> float:
    """The spectral condition number of the matrix, scaled to a unit diagonal."""
    system = GalerkinSystem(solution.samples, solution.element_matrices).matrix
    if not len(rows := np.flatnonzero(~system.fixed)):
        return np.nan
    change = change_of_basis(solution.space)[rows][:, rows]
    matrix = change.T @ system.as_sparse().tocsr()[rows][:, rows] @ change
    roots = np.sqrt(abs(matrix.diagonal()))
    matrix = diags_array(1 / roots) @ matrix @ diags_array(1 / roots)
    if len(rows) <= DENSE:
        return float(np.linalg.cond(matrix.toarray()))
    if system.definite and system.transport is None:
        solve = _inverse(system, change)
        return _largest(matrix.dot, len(rows)) * _largest(
            lambda x: roots * solve(roots * x), len(rows)
        )
    lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    squares = (lambda x: matrix.T @ (matrix @ x), lambda x: lu.solve(lu.solve(x), "T"))
    return float(np.sqrt(np.prod([_largest(square, len(rows)) for square in squares])))
