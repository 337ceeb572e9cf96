"""The built-in measures: further columns of the history that a case can ask for.

`nonzeros` and `condition` are about the matrix of the unknowns, in the basis of the case.
`sharp_constants` gives the least constants of the theorem that hold on a mesh for all data.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, SHARP_CONSTANTS
from thbcore.adaptivity.loop.causes import explaining_algebra
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.theory.sharp_constants import sharp_lipschitz, upper_bound_constants
from thbcore.galerkin.assembly.system import change_of_basis
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.solvers.iterative import StoppingRule, corrector, pivoted_factors
from thbcore.galerkin.solvers.sparse import Operator
from thbcore.galerkin.solvers.system_matrix import SystemMatrix
from thbcore.support import limits
from thbcore.support.arrays import EPS, Floats, Ints, batches
from thbcore.support.errors import BreakdownError

DENSE = 300  # up to this many unknowns, the condition number comes from a dense matrix
LARGEST_CONDITION = 1e-3 / EPS  # the round-off of the entries would change a larger one by 0.1%
MOST_STRETCHED = 1e5  # beyond this aspect ratio, round-off shows in the sharp constants
UNSETTLED_GAIN = 1.1  # C_up_sharp has not settled if the second split raises it by more than this
UNSETTLED = "C_up_sharp:unsettled"


class Measured(NamedTuple):
    """The values of a measure by their columns, and the codes of why any is empty or suspect."""

    columns: dict[str, float]
    causes: tuple[str, ...] = ()

    @property
    def is_beyond_precision(self) -> bool:
        """Whether round-off has left it empty."""
        return any(cause.endswith(":algebra") for cause in self.causes)


def nonzeros(solution: Solution) -> int:
    """The number of ordered pairs of unknowns whose functions share an element."""
    functions = np.nonzero(solution.unknowns)[0]  # once for each of their free components
    incidence = solution.space.functions_on_elements()[:, functions]
    incidence.data[:] = 1
    rows = incidence.T.tocsr()
    return sum((rows[batch] @ incidence).nnz for batch in batches(rows.shape[0], 2**14))


def _largest(operator: Operator, size: int) -> float:
    """The largest eigenvalue of a symmetric operator, by Lanczos' method."""
    start = np.random.default_rng(0).normal(size=size)
    matrix = LinearOperator((size, size), operator, dtype=float)
    return float(eigsh(matrix, 1, which="LA", v0=start, ncv=24, tol=1e-4)[0][0])


def _inverse(system: SystemMatrix, change: csr_array, rows: Ints) -> Operator:
    """The inverse of Tᵀ K T on the unknowns `rows`, with T the change to the truncated basis."""
    correct, triangle = corrector(system), splu(change.tocsc(), "NATURAL", diag_pivot_thresh=0)

    def solve(load: Floats) -> Floats:
        residual = np.zeros(len(system.fixed))
        residual[rows] = triangle.solve(load, "T")
        return triangle.solve(correct(residual * ~system.fixed, StoppingRule(1e-6, 0.0)).x[rows])

    return solve


def _null_space(system: SystemMatrix, change: csr_array, rows: Ints, roots: Floats) -> Floats:
    """[unknowns, n] an orthonormal basis of the motions that the scaled matrix maps to zero."""
    if system.null_space is None:
        return np.zeros((len(rows), 0))
    motions = splu(change.tocsc(), "NATURAL").solve(system.null_space.basis[:, rows].T.toarray())
    return np.linalg.qr(roots[:, None] * motions)[0]


def condition(solution: Solution) -> float:
    """The spectral condition number of the matrix, scaled to a unit diagonal.

    It leaves out the motions that no side holds.
    """
    equations = discretised(solution.samples).system(solution.element_matrices)
    system = equations.linearised(solution.thb_coefficients)
    if not len(rows := np.flatnonzero(solution.unknowns)):
        return np.nan
    change = change_of_basis(system.space)[rows][:, rows]
    matrix = change.T @ system.as_sparse().tocsr()[rows][:, rows] @ change
    roots = np.sqrt(abs(matrix.diagonal()))
    matrix = diags_array(1 / roots) @ matrix @ diags_array(1 / roots)
    null = _null_space(system, change, rows, roots)
    if len(rows) <= DENSE:
        singular_values = np.linalg.svd(matrix.toarray(), compute_uv=False)
        return float(singular_values[0] / singular_values[-1 - null.shape[1]])
    if system.definite and system.transport is None:
        solve = _inverse(system, change, rows)

        def inverse(x: Floats) -> Floats:
            y = roots * solve(roots * (x - null @ (x @ null)))
            return y - null @ (y @ null)

        return _largest(matrix.dot, len(rows)) * _largest(inverse, len(rows))
    if null.size:  # beside a piece that is not symmetric; the factorisation below would be singular
        return np.nan
    lu = pivoted_factors(matrix)
    squares = (lambda x: matrix.T @ (matrix @ x), lambda x: lu.solve(lu.solve(x), "T"))
    return float(np.sqrt(np.prod([_largest(square, len(rows)) for square in squares])))


def _measured_condition(solution: Solution) -> Measured:
    """The `condition`, or why it cannot be given."""
    with suppress(BreakdownError), explaining_algebra(solution.case), np.errstate(all="ignore"):
        if not (value := condition(solution)) > LARGEST_CONDITION:
            return Measured({"condition": value})
    return Measured({"condition": np.nan}, ("condition:algebra",))


def _why_no_sharp_constants(solution: Solution) -> str | None:
    """The code of the reason why the sharp constants are not computed, if there is one."""
    case, flaws = solution.case, flaws_of(solution.problem)
    reasons = {
        "other_estimator": case.estimator != RESIDUAL_ESTIMATOR or case.solver,
        "no_theory": not case.problem.equation.has_theory,
        "no_energy": flaws.negative_energy,
        "algebra": metric_of(solution.problem, solution.mesh).aspect_ratio > MOST_STRETCHED,
        "too_large": len(solution.mesh) > limits.sharp_elements(case.degree, case.split),
    }
    return next((code for code, applies in reasons.items() if applies), None)


def sharp_constants(solution: Solution) -> Measured:
    """`C_up_sharp` and `Lambda0_sharp` of the mesh of a solution."""
    empty, problem = dict.fromkeys(SHARP_CONSTANTS.columns, np.nan), solution.problem
    if reason := _why_no_sharp_constants(solution):
        return Measured(empty, (f"sharp_constants:{reason}",))
    flaws = flaws_of(problem)
    unbounded = problem.degenerate or flaws.unbounded or flaws.singular_diffusion
    try:
        with explaining_algebra(solution.case):
            once, twice = upper_bound_constants(solution.samples, splits=2)
            lipschitz = np.nan if unbounded else sharp_lipschitz(solution.samples)
    except BreakdownError:
        return Measured(empty, ("sharp_constants:no_finer_mesh",))
    causes = [UNSETTLED] if twice > UNSETTLED_GAIN * once else []
    causes += ["Lambda0_sharp:unbounded"] if unbounded else []
    return Measured(dict(zip(empty, (twice, lipschitz), strict=True)), tuple(causes))


MEASURES: dict[str, Callable[[Solution], Measured]] = {
    "nonzeros": lambda solution: Measured({"nonzeros": nonzeros(solution)}),
    "condition": _measured_condition,
    "sharp_constants": sharp_constants,
}
