"""The solver of a run: a Krylov method, preconditioned by a smoother and a multigrid cycle."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from thbcore.solvers import multigrid
from thbcore.solvers.constants import Constants
from thbcore.solvers.levels import Stencils
from thbcore.solvers.symmetric import (
    MAX_STEPS,
    Correction,
    Operator,
    Stiffness,
    StoppingRule,
    conjugate_gradients,
)
from thbcore.solvers.system import SolverResult, SystemMatrix
from thbcore.solvers.unsymmetric import eliminated, gmres
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats
from thbcore.support.errors import BreakdownError
from thbcore.support.threads import in_background

# A warm start is off by less than the error. This gain keeps every indicator accurate enough
# for the tie rule of the marking, which is the strictest use.
REDUCTION = 1e-8
PATIENCE = 180  # steps of GMRES, which cost about as much as a factorisation
LARGEST_ELIMINATED = {1: 2**24, 2: 600_000, 3: 50_000}  # functions, by dimension

Corrector = Callable[[Floats, StoppingRule], Correction]
"""A method that takes a residual, and returns the step that removes it."""


def preconditioner(
    space: Space,
    stiffness: Stiffness,
    levels: Callable[[], Stencils],
    boundary: Bools,
    constants: Constants | None,
) -> Operator:
    """An approximate inverse of the stiffness matrix on the unknowns.

    It adds an incomplete Cholesky factorisation and a multigrid cycle.

    Args:
        levels: returns the same matrix on the B-splines of each level, for the multigrid cycle.
        boundary: [carriers] those with a trace on a Dirichlet side.
        constants: the matrix's null space, if it has one.
    """
    floating = np.arange(0) if constants is None else space.active[constants.pins]
    cycle = in_background(
        space.cell_carriers.size, lambda: multigrid.v_cycle(space, levels(), boundary, floating)
    )
    definite = stiffness if constants is None else constants.definite(stiffness)
    smoother = multigrid.smoother(space, definite, ~boundary[space.active])
    inverse = multigrid.added(smoother, cycle(), stiffness.lower.nnz)
    return inverse if constants is None else constants.pinned(inverse)


def can_factor(system: SystemMatrix) -> bool:
    """Whether a matrix is small enough to be factored where iterating fails."""
    return len(system.fixed) <= LARGEST_ELIMINATED.get(system.space.mesh.dim, 10_000)


def corrector(system: SystemMatrix) -> Corrector:
    """The method that suits a system: conjugate gradients, or else GMRES.

    The preconditioner knows nothing of convection. If GMRES does not converge soon, or the matrix
    may be indefinite, a system of moderate size is factored instead.
    """
    if system.definite and system.transport is None:
        return partial(conjugate_gradients, system.stiffness, system.preconditioner())
    small = can_factor(system)
    precondition: Operator | None = None
    with suppress(BreakdownError):
        precondition = system.preconditioner() if system.definite else None

    def correct(residual: Floats, rule: StoppingRule) -> Correction:
        def multiply(x: Floats) -> Floats:
            return system.times(x) * ~system.fixed

        nonlocal precondition
        if precondition:
            with suppress(BreakdownError):
                most = PATIENCE if small else MAX_STEPS
                return gmres(multiply, precondition, residual, rule, most)
            precondition = None
        if not small:
            cause = "convection dominates" if system.definite else "a coefficient is negative"
            raise BreakdownError(
                f"the solver does not converge: {cause}, and the system is too large to factor"
            )
        return eliminated(system, residual)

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
        self._correct = None if matrix.fixed.all() else corrector(matrix)
        self._passes = 2 if start is None else 1  # from zero, REDUCTION is needed twice

    def solve(self, tolerance: float = 0.0) -> SolverResult:
        """The solution to within `tolerance` in the energy norm; for 0, to a negligible error."""
        if self._correct is None:
            return self._result
        for _ in range(self._passes):
            x, steps, _ = self._result
            residual = self._matrix.residual(self._load, x)
            # The squares of a tiny residual would underflow. A power of two changes no digit.
            unit = np.ldexp(1.0, np.frexp(abs(residual).max())[1])
            rule = StoppingRule(REDUCTION, self._matrix.last_digit_norm(x) / unit, tolerance / unit)
            step = self._correct(residual / unit, rule)
            self._result = SolverResult(
                x + unit * step.x, steps + step.steps, unit * step.remaining_error
            )
            if step.remaining_error:
                break
        return self._result
