"""The solver of a run: a Krylov method, preconditioned by a smoother and a multigrid cycle.

That is conjugate gradients for a symmetric matrix, and otherwise GMRES. Where these fail, or the
matrix is not definite, it is factored.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from thbcore.galerkin.solvers import multigrid
from thbcore.galerkin.solvers.sparse import INDEFINITE, Operator, Stencils, Stiffness, dot
from thbcore.galerkin.solvers.system_matrix import NullSpace, SolverResult, SystemMatrix
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats
from thbcore.support.errors import AlgebraError
from thbcore.support.threads import in_background

RESTART = 60
_TOO_LARGE = "the solver does not converge, and the system is too large to factor"
_SINGULAR = "the matrix is singular, or too nearly so"

# A warm start is off by less than the error. This gain keeps every indicator accurate enough
# for the tie rule of the marking, which is the strictest use.
REDUCTION = 1e-8
MAX_STEPS = 2000  # the number of iterations after which a solver gives up
PATIENCE = 180  # steps of GMRES, which cost about as much as a factorisation
# Solving again and again must leave at most this share of the solution's energy norm in doubt.
SETTLED = 1e-9
LARGEST_ELIMINATED = {1: 2**24, 2: 600_000, 3: 50_000}  # functions, by dimension


class StoppingRule(NamedTuple):
    """Three limits on the energy norm of the algebraic error; a solver stops at the first it meets.

    `reduction` and `floor` are compared with the preconditioned residual, a rough error measure.
    """

    reduction: float  # the ratio of the error to the initial error
    floor: float  # an absolute limit that needs no careful estimate, such as the round-off
    tolerance: float = 0.0  # an absolute limit, which a careful estimate of the error must meet


Corrector = Callable[[Floats, StoppingRule], SolverResult]
"""A method that takes a residual, and returns the step that removes it."""


def _remaining_error(lengths: list[float], products: list[float]) -> float:
    """An estimate of the error's energy norm after some steps of conjugate gradients.

    With the residual r and the preconditioner P, the squared error is at most r·Pr over the least
    eigenvalue of P K. The Lanczos matrix of the steps gives that eigenvalue only from above, and
    poorly at first. So the estimate is never less than the energy norm of the last step.

    Args:
        lengths: the step length of each iteration.
        products: r·Pr at the start and after each iteration.
    """
    inverse, ratios = 1 / np.array(lengths), np.divide(products[1:-1], products[:-2])
    lanczos = inverse + np.append(0, ratios * inverse[:-1]), np.sqrt(ratios) * inverse[:-1]
    least = min(eigvalsh_tridiagonal(*lanczos)[0], 1)
    return np.sqrt(max(products[-1] / least, lengths[-1] * products[-2]))


def conjugate_gradients(
    multiply: Operator, precondition: Operator, residual: Floats, rule: StoppingRule, most: int
) -> SolverResult:
    """The solution of K x = residual by at most `most` steps of conjugate gradients, from zero."""
    x, residual = np.zeros_like(residual), residual.copy()
    direction = precondition(residual)
    lengths, products = list[float](), [dot(residual, direction)]
    target = max(rule.reduction**2 * products[0], rule.floor**2)
    for step in range(most):
        product = products[-1]
        if abs(product) <= target < np.inf:
            return SolverResult(x, step)
        nearly_done = step and 0 < product <= rule.tolerance**2
        if nearly_done and (error := _remaining_error(lengths, products)) <= rule.tolerance:
            return SolverResult(x, step, error)
        image = multiply(direction)
        curvature = dot(direction, image)
        if not (0 < curvature < np.inf and 0 < product < np.inf):
            raise AlgebraError(INDEFINITE)
        lengths.append(product / curvature)
        x += lengths[-1] * direction
        residual -= lengths[-1] * image
        preconditioned = precondition(residual)
        products.append(dot(residual, preconditioned))
        direction *= products[-1] / product
        direction += preconditioned
    raise AlgebraError(f"the solver did not converge in {most} steps")


def gmres(
    multiply: Operator, precondition: Operator, residual: Floats, rule: StoppingRule, most: int
) -> SolverResult:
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
            return SolverResult(x, steps)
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
                return SolverResult(x + np.einsum("i,ij", weights, images[:n]), steps, error)
        x += np.einsum("i,ij", weights, images[:n])


def pivoted_factors(matrix: csr_array) -> SuperLU:
    """The LU factors of any regular matrix whose rows and columns have been scaled alike."""
    # The symmetric ordering fills in far less, but only while the pivots come from the diagonal.
    is_weak = abs(matrix.diagonal()) < 0.01 * abs(matrix).max(axis=0).toarray().ravel()
    ordering = "COLAMD" if is_weak.mean() > 0.05 else "MMD_AT_PLUS_A"
    try:
        return splu(matrix.tocsc(), ordering, diag_pivot_thresh=0.01)
    except RuntimeError:
        raise AlgebraError(_SINGULAR) from None


def _scaling(matrix: csr_array, diagonal: Floats) -> Floats:
    """Factors for the rows and columns of a matrix that bring its entries to a size of about 1.

    A positive diagonal gives them at once. That of a saddle point does not, and there each row's
    largest entry is brought near 1 by Ruiz's iteration.
    """
    if (diagonal > 0).all():
        return 1 / np.sqrt(diagonal + 1e-300)
    sizes, scale = abs(matrix), 1 / np.sqrt(np.where(diagonal == 0, 1, abs(diagonal)))
    for _ in range(10):
        largest = scale * (sizes @ diags_array(scale)).max(axis=1).toarray().ravel()
        scale /= np.sqrt(np.where(largest > 0, largest, 1))
    return scale


def elimination(system: SystemMatrix) -> Callable[[Floats], SolverResult]:
    """A function that removes a residual, by a sparse LU factorisation and iterative refinement."""
    rows = np.flatnonzero(~system.fixed)
    block = system.as_sparse().tocsr()[rows][:, rows]
    scale = _scaling(block, system.stiffness.diagonal[rows])
    lu = pivoted_factors(diags_array(scale) @ block @ diags_array(scale))

    def correct(residual: Floats) -> SolverResult:
        x = np.zeros_like(residual)
        for steps in range(1, 20):
            step = lu.solve(scale * (residual - system.times(x))[rows])
            x[rows] += scale * step
            if abs(step).max() <= 1e-8 * abs(x[rows] / scale).max():
                return SolverResult(x, steps)
        raise AlgebraError(_SINGULAR)

    return correct


def preconditioner(
    space: Space,
    stiffness: Stiffness,
    levels: Callable[[], Stencils],
    boundary: Bools,
    null_space: NullSpace | None,
) -> Operator:
    """An approximate inverse of the stiffness matrix on the unknowns.

    It adds an incomplete Cholesky factorisation and a multigrid cycle.

    Args:
        levels: returns the same matrix on the B-splines of each level, for the multigrid cycle.
        boundary: [carriers] those with a trace on a Dirichlet side.
        null_space: the motions that no side holds, if there are any.
    """
    motions = null_space.moments if null_space else None
    cycle = in_background(
        space.cell_carriers.size, lambda: multigrid.v_cycle(space, levels(), boundary, motions)
    )
    definite = null_space.definite(stiffness) if null_space else stiffness
    smoother = multigrid.smoother(space, definite, ~boundary[space.active])
    v_cycle, work = cycle(), stiffness.lower.nnz

    def inverse(residual: Floats) -> Floats:
        smoothed = in_background(work, lambda: smoother(residual))
        coarse = in_background(work, lambda: v_cycle(residual))
        return smoothed() + coarse()

    return null_space.pinned(inverse) if null_space else inverse


def can_factor(system: SystemMatrix) -> bool:
    """Whether a matrix is small enough to be factored where iterating fails."""
    return len(system.fixed) <= LARGEST_ELIMINATED.get(system.space.mesh.dim, 10_000)


def _patience(system: SystemMatrix) -> int:
    """The number of steps after which a matrix that can be factored is.

    A thin or nearly incompressible body takes far more steps than a scalar problem does. For
    several components, the steps end when they have cost about as much as a factorisation.
    """
    if system.transport is not None:
        return PATIENCE
    if system.space.components == 1:
        return MAX_STEPS
    separator = len(system.fixed) ** (1 - 1 / system.space.mesh.dim)
    return int(np.clip(2 * separator, PATIENCE, MAX_STEPS))


def corrector(system: SystemMatrix) -> Corrector:
    """The method that suits a system: conjugate gradients, or else GMRES.

    The preconditioner knows nothing of convection, and is weak on stretched elements. If the method
    does not converge, or the matrix may be indefinite, a system of moderate size is factored.
    """
    small, may_iterate = can_factor(system), system.definite
    most = _patience(system) if small else MAX_STEPS
    eliminating = cache(partial(elimination, system))

    def iterated(residual: Floats, rule: StoppingRule) -> SolverResult:
        def multiply(x: Floats) -> Floats:
            return system.times(x) * ~system.fixed

        if system.transport is None:
            stiffness = system.projected(system.stiffness)
            return conjugate_gradients(stiffness, system.preconditioner(), residual, rule, most)
        return gmres(multiply, system.preconditioner(), residual, rule, most)

    def correct(residual: Floats, rule: StoppingRule) -> SolverResult:
        nonlocal may_iterate
        if may_iterate:
            with suppress(AlgebraError):
                return iterated(residual, rule)
            may_iterate = False
        if not small:
            raise AlgebraError(_TOO_LARGE)
        return eliminating()(residual)

    return correct


class IterativeSolver:
    """Solves one system. Each call of `solve` goes on from where the last one stopped.

    Args:
        values: the coefficients of the fixed functions.
        start: a first guess, such as the solution on the mesh before.
    """

    def __init__(
        self, matrix: SystemMatrix, load: Floats, values: Floats, start: Floats | None
    ) -> None:
        x = np.where(matrix.fixed, values, 0.0 if start is None else start)
        self._matrix, self._load, self._result = matrix, load, SolverResult(x)
        self._correct = corrector(matrix)
        self._passes = 2 if start is None else 1  # from zero, REDUCTION is needed twice

    def solve(self, tolerance: float = 0.0) -> SolverResult:
        """The solution to within `tolerance` in the energy norm; for 0, to a negligible error."""
        if self._matrix.fixed.all():
            return self._result
        if self._matrix.sampled_form:
            return self._refined()
        for _ in range(self._passes):
            self._step(tolerance)
            if self._result.algebraic_error:
                break
        return self._result

    def require_regular(self) -> None:
        """Raise an `AlgebraError` for a singular matrix, even if this load has solutions.

        A random load has none.
        """
        load = np.random.default_rng(0).normal(size=len(self._load)) * ~self._matrix.fixed
        self._correct(load, StoppingRule(REDUCTION, 0.0))

    def _step(self, tolerance: float) -> Floats:
        """Correct the result by its residual, and return the change."""
        x, steps, _ = self._result
        residual = self._matrix.residual(self._load, x)
        # The squares of a tiny residual would underflow. A power of two changes no digit.
        unit = np.ldexp(1.0, np.frexp(abs(residual).max())[1])
        rule = StoppingRule(REDUCTION, self._matrix.last_digit_norm(x) / unit, tolerance / unit)
        step = self._correct(residual / unit, rule)
        change = unit * step.x
        self._result = SolverResult(x + change, steps + step.steps, unit * step.algebraic_error)
        return change

    def _refined(self) -> SolverResult:
        """The solution by iterative refinement, for a matrix whose entries have lost digits."""
        matrix, before = self._matrix, np.inf
        while True:
            change = np.sqrt(abs(matrix.energy(self._step(0.0))))
            x = self._result.x
            round_off = 10 * matrix.last_digit_norm(x)
            if not round_off < change < before / 2:
                break
            before = change
        if not change <= max(round_off, SETTLED * np.sqrt(abs(matrix.energy(x)))):
            raise AlgebraError("the solution changes each time that it is corrected")
        return self._result
