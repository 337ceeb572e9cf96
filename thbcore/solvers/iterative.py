"""The solver of a run: a Krylov method with a smoother and a multigrid cycle."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from thbcore.solvers import multigrid
from thbcore.solvers.symmetric import MAX_STEPS, Operator, conjugate_gradients
from thbcore.solvers.system import Solved, System
from thbcore.solvers.unsymmetric import eliminated, gmres
from thbcore.support.arrays import Floats
from thbcore.support.errors import BreakdownError
from thbcore.support.threads import in_background

# A warm start is off by less than the error. This gain keeps every indicator accurate enough
# for the tie rule of the marking, which is the strictest use.
GAIN = 1e-8
PATIENCE = 180  # steps of GMRES, which cost about as much as a factorisation
LARGEST_ELIMINATED = {1: 2**24, 2: 600_000, 3: 50_000}  # functions, by dimension

Corrector = Callable[[Floats, float, float], tuple[Floats, int]]
"""(residual, gain, floor) → the step that removes it, and the count; see `conjugate_gradients`."""


def preconditioner(system: System) -> Operator:
    """An approximate inverse of the matrix on the rows that are not fixed."""
    space, matrix, free = system.space, system.matrix, ~system.fixed
    smoother = in_background(
        space.cell_carriers.size, lambda: multigrid.smoother(space, matrix, free)
    )
    cycle = multigrid.v_cycle(space, system.levels(), system.boundary)
    return multigrid.added(smoother(), cycle, matrix.lower.nnz)


def corrector(system: System) -> Corrector:
    """The method that suits a system: conjugate gradients, or else GMRES.

    The preconditioner knows nothing of convection. Where that dominates, or the matrix may be
    indefinite, a system of moderate size is factored instead.
    """
    if system.definite and system.transport is None:
        return partial(conjugate_gradients, system.matrix, preconditioner(system))
    small = len(system.load) <= LARGEST_ELIMINATED.get(system.space.mesh.dim, 10_000)
    precondition: Operator | None = None
    with suppress(BreakdownError):
        precondition = preconditioner(system) if system.definite else None

    def correct(residual: Floats, gain: float, floor: float) -> tuple[Floats, int]:
        def multiply(x: Floats) -> Floats:
            return system.times(x) * ~system.fixed

        nonlocal precondition
        if precondition:
            with suppress(BreakdownError):
                most = PATIENCE if small else MAX_STEPS
                return gmres(multiply, precondition, residual, gain, floor, most)
            precondition = None
        if not small:
            cause = "convection dominates" if system.definite else "a coefficient is negative"
            raise BreakdownError(
                f"the solver does not converge: {cause}, and the system is too large to factor"
            )
        return eliminated(system, residual)

    return correct


def solve_iteratively(system: System, start: Floats | None) -> Solved:
    """A `Solver` that is exact for all purposes of the loop."""
    x, steps = np.where(system.fixed, system.values, 0.0 if start is None else start), 0
    if not system.fixed.all():
        correct = corrector(system)
        for _ in range(2 if start is None else 1):
            step, count = correct(system.residual(x), GAIN, system.resolution(x))
            x, steps = x + step, steps + count
    return Solved(x, steps)
