"""The solver of a run: a Krylov method with a smoother and a multigrid cycle."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from thbcore.solvers import multigrid
from thbcore.solvers.symmetric import (
    MAX_STEPS,
    Correction,
    Operator,
    StoppingRule,
    conjugate_gradients,
)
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

Corrector = Callable[[Floats, StoppingRule], Correction]
"""It takes a residual."""


def preconditioner(system: System) -> Operator:
    """An approximate inverse of the matrix on the rows that are not fixed."""
    space, matrix, free = system.space, system.matrix, ~system.fixed
    cycle = in_background(
        space.cell_carriers.size, lambda: multigrid.v_cycle(space, system.levels(), system.boundary)
    )
    return multigrid.added(multigrid.smoother(space, matrix, free), cycle(), matrix.lower.nnz)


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
    """The way to the solution of a system, from a start that is as good as the mesh before."""

    def __init__(self, system: System, start: Floats | None) -> None:
        x = np.where(system.fixed, system.values, 0.0 if start is None else start)
        self.system, self._solved, self._cold = system, Solved(x, 0), start is None
        self._correct = None if system.fixed.all() else corrector(system)

    def within(self, enough: float = 0.0) -> Solved:
        """Go on until the algebraic error is so small; for 0, until it matters to no step."""
        system = self.system
        for _ in range(1 + self._cold if self._correct else 0):
            assert self._correct
            x, steps, _ = self._solved
            residual = system.residual(x)
            # The squares of a tiny residual would underflow. A power of two changes no digit.
            unit = np.ldexp(1.0, np.frexp(abs(residual).max())[1])
            rule = StoppingRule(GAIN, system.resolution(x) / unit, enough / unit)
            step = self._correct(residual / unit, rule)
            self._solved = Solved(x + unit * step.x, steps + step.steps, unit * step.left)
            if step.left:
                break
        return self._solved
