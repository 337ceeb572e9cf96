"""Newton's method, damped by the natural monotonicity test of Deuflhard (2004).

After a step, the same Jacobian is solved with the new residual. The size of that *trial step*, over
that of the step itself, is the rate of convergence. It does not depend on how the equations are
scaled. If it is too large the step is halved, and if it is tiny the trial step is the next step.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from thbcore.galerkin.solvers.iterative import REDUCTION, SETTLED, StoppingRule, corrector
from thbcore.galerkin.solvers.system_matrix import SolverResult
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import AlgebraError, NewtonError

if TYPE_CHECKING:
    from thbcore.equations.general.system import GeneralSystem

MOST_STEPS = 200
SHORTEST = 2.0**-20  # the least share of a step that is tried
KEEPS_JACOBIAN = 0.01  # up to this rate, the Jacobian serves for another step
# The linear solver reduces its error by these factors: for a step, and to judge a trial step.
OF_STEP, OF_TRIAL = 1e-4, 0.05


class Newton:
    """Solves one system. Each call of `solve` goes on from where the last one stopped.

    Args:
        starts: first guesses that take the Dirichlet data. The next is tried if one fails.
        is_warm: whether the start is the solution on a coarser mesh.
    """

    def __init__(
        self, system: "GeneralSystem", starts: Iterable[Floats], is_linear: bool, is_warm: bool
    ) -> None:
        self._system, self._is_linear, self._linear_steps = system, is_linear, 0
        # A warm start is off by less than the error, so it is improved by a fixed factor.
        self._reduction = REDUCTION if is_warm else 0.0
        self._results = self._from_any(starts)

    def solve(self, tolerance: float = 0.0) -> SolverResult:
        """The solution to within a tolerance in the norm ‖∇·‖; for 0, to a negligible error."""
        with np.errstate(all="ignore"):
            x, error = next(result for result in self._results if result[1] <= tolerance)
        return SolverResult(x, self._linear_steps, error)

    def _from_any(self, starts: Iterable[Floats]) -> Iterator[tuple[Floats, float]]:
        for x in starts:
            with suppress(AlgebraError):
                yield from self._iterates(x) if not self._system.matrix.fixed.all() else [(x, 0.0)]
        unknowns = self._system.samples.problem.unknowns(self._system.space).sum()
        raise NewtonError(f"Newton's method does not converge with {unknowns} unknowns")

    def _inverse(self, x: Floats) -> Callable[[Floats, float, Floats | None], Floats]:
        """A function that solves with the Jacobian at x, to a reduction, from any first guess."""
        jacobian = self._system.linearised(x)
        correct, round_off = corrector(jacobian), jacobian.last_digit_norm(x)

        def solve(residual: Floats, reduction: float, guess: Floats | None) -> Floats:
            if guess is not None:
                return guess + solve(jacobian.residual(residual, guess), reduction, None)
            # The squares of a tiny residual would underflow. A power of two changes no digit.
            unit = np.ldexp(1.0, np.frexp(abs(residual).max())[1])
            result = correct(residual / unit, StoppingRule(reduction, round_off / unit))
            self._linear_steps += result.steps
            return unit * result.x

        return solve

    def _iterates(self, x: Floats) -> Iterator[tuple[Floats, float]]:
        """Ever better solutions with bounds on their errors. The last has the bound 0."""
        system, first = self._system, 0.0
        residual, trial_step = system.residual(x), None
        rate = REDUCTION if self._is_linear else 1.0
        for _ in range(MOST_STEPS if np.isfinite(residual).all() else 0):
            if trial_step is None:
                solve = self._inverse(x)
            step = solve(residual, min(OF_STEP, rate) if self._is_linear else OF_STEP, trial_step)
            size, whole = system.norm(step), system.norm(x)
            round_off = system.matrix.last_digit_norm(x) + EPS * whole
            first = first or size
            system.counts = {"newton_steps": system.counts["newton_steps"] + 1}
            if rate * size <= max(self._reduction * min(first, whole), round_off) < np.inf:
                yield x + step, 0.0
            if rate < 0.5 and not self._is_linear:
                yield x + step, size
            length, rate = 2.0, np.inf
            while not rate <= 1 - length / 4:
                if length == 1 and size <= max(1e3 * round_off, SETTLED * whole):
                    yield x, 0.0  # the step is the round-off of the residual
                if (length := length / 2) < SHORTEST:
                    return
                residual, rate = system.residual(x + length * step), np.inf
                if np.isfinite(residual).all():
                    trial_step = solve(residual, OF_TRIAL, None)
                    rate = system.norm(trial_step) / size
            x, trial_step = x + length * step, trial_step if rate <= KEEPS_JACOBIAN else None
