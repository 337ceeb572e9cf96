"""The solver of a run: a Krylov method, preconditioned by a smoother and a multigrid cycle."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np

from thbcore.galerkin.solvers import multigrid
from thbcore.galerkin.solvers.levels import Stencils
from thbcore.galerkin.solvers.null_space import NullSpace
from thbcore.galerkin.solvers.symmetric import (
    Correction,
    Operator,
    Stiffness,
    StoppingRule,
    conjugate_gradients,
)
from thbcore.galerkin.solvers.system import SolverResult, SystemMatrix
from thbcore.galerkin.solvers.unsymmetric import elimination, gmres
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats
from thbcore.support.errors import AlgebraError
from thbcore.support.threads import in_background

# A warm start is off by less than the error. This gain keeps every indicator accurate enough
# for the tie rule of the marking, which is the strictest use.
REDUCTION = 1e-8
MAX_STEPS = 2000  # the number of iterations after which a solver gives up
PATIENCE = 180  # steps of GMRES, which cost about as much as a factorisation
# Solving again and again must leave at most this share of the solution's energy norm in doubt.
SETTLED = 1e-9
LARGEST_ELIMINATED = {1: 2**24, 2: 600_000, 3: 50_000}  # functions, by dimension

Corrector = Callable[[Floats, StoppingRule], Correction]
"""A method that takes a residual, and returns the step that removes it."""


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
    inverse = multigrid.added(smoother, cycle(), stiffness.lower.nnz)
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
    small, iterates = can_factor(system), system.definite
    most = _patience(system) if small else MAX_STEPS
    eliminating = cache(partial(elimination, system))

    def iterated(residual: Floats, rule: StoppingRule) -> Correction:
        def multiply(x: Floats) -> Floats:
            return system.times(x) * ~system.fixed

        if system.transport is None:
            stiffness = system.projected(system.stiffness)
            return conjugate_gradients(stiffness, system.preconditioner(), residual, rule, most)
        return gmres(multiply, system.preconditioner(), residual, rule, most)

    def correct(residual: Floats, rule: StoppingRule) -> Correction:
        nonlocal iterates
        if iterates:
            with suppress(AlgebraError):
                return iterated(residual, rule)
            iterates = False
        if not small:
            raise AlgebraError(
                "the solver does not converge, and the system is too large to factor"
            )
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
        if self._matrix.accurate:
            return self._refined()
        for _ in range(self._passes):
            self._step(tolerance)
            if self._result.algebraic_error:
                break
        return self._result

    def _step(self, tolerance: float) -> Floats:
        """Correct the result by its residual, and return the change."""
        x, steps, _ = self._result
        residual = self._matrix.residual(self._load, x)
        # The squares of a tiny residual would underflow. A power of two changes no digit.
        unit = np.ldexp(1.0, np.frexp(abs(residual).max())[1])
        rule = StoppingRule(REDUCTION, self._matrix.last_digit_norm(x) / unit, tolerance / unit)
        step = self._correct(residual / unit, rule)
        change = unit * step.x
        self._result = SolverResult(x + change, steps + step.steps, unit * step.remaining_error)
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
