"""The paper's kind of problem: the built-in equation with a given source."""

from dataclasses import replace

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.cases.stretch import stretch
from thbcore.adaptivity.loop.causes import COARSE_FOR_CONVECTION
from thbcore.adaptivity.loop.clock import Clock
from thbcore.adaptivity.loop.estimate import Estimate, residual_estimate
from thbcore.adaptivity.loop.kind import ProblemKind, Restart
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.round_off import DIGITS, SHOWN_SHARE
from thbcore.adaptivity.loop.solve import GalerkinSolver, Solution
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.splines.mesh import Mesh

# The solver reduces the error of its start, the last solution, by a fixed factor. If the estimator
# drops below this share of the last one, as when u enters the space, that is not enough.
SUDDEN_DROP = 1e-3
EXPECTED_DROP = 0.5  # a guess of the next estimator, as a share of the last


def _dropped_suddenly(start_estimator: float, estimate: Estimate) -> bool:
    """Whether the solver's start was too poor for its result. The first mesh has no start."""
    return np.isfinite(start_estimator) and estimate.estimator.value < SUDDEN_DROP * start_estimator


def _hides_l2_error(system: GalerkinSystem, solution: Solution, estimate: Estimate) -> bool:
    """Whether the round-off of U's mean is more than usual, and would show in the L² error."""
    shift, volume = system.mean_round_off, solution.samples.sums.volume.sum()
    is_unusual = shift > 10.0**-DIGITS * abs(solution.coefficients).max()
    return bool(is_unusual and shift * np.sqrt(volume) > SHOWN_SHARE * estimate.error_l2)


class SourceProblem(ProblemKind):
    """The Galerkin solution, by an iterative solver, and the case's estimator of its error.

    How accurate the solver must be depends on the estimator of its result. So `solve` already
    estimates, and `estimate` then only hands that result over.
    """

    name = "source"

    def __init__(self, case: Case, methods: Methods, clock: Clock, restart: Restart | None) -> None:
        super().__init__(case, methods, clock, restart)
        self._last_estimator = restart.estimator if restart else np.inf
        self._pending_estimate: Estimate | None = None  # what `solve` has found for its result
        self._hides_l2_error = False

    def solve(self, mesh: Mesh) -> Solution:
        """The Galerkin solution, or with a `solver_tolerance` a spline near it."""
        return self.solve_by(self.solver_on(mesh))

    def solver_on(self, mesh: Mesh, primal: GalerkinSystem | None = None) -> GalerkinSolver:
        """A solver that starts from the last solution, whose memory is freed for the matrix."""
        solver, self.previous = GalerkinSolver(self.case, mesh, self.previous, primal), None
        return solver

    def solve_by(self, solver: GalerkinSolver) -> Solution:
        """What `solve` returns, from the solver of the mesh."""
        start_estimator = self._last_estimator
        solution, estimate = self._solve_to_tolerance(solver, start_estimator)
        while solution.fully_converged and _dropped_suddenly(start_estimator, estimate):
            start_estimator, earlier_steps = estimate.estimator.value, solution.steps
            solution, estimate = self._solve_to_tolerance(solver, start_estimator)
            solution.steps += earlier_steps
        self._hides_l2_error = _hides_l2_error(solver.system, solution, estimate)
        if self._hides_l2_error:
            estimate = replace(estimate, error_l2=np.nan)
        self.previous, self._pending_estimate = solution, estimate
        self._last_estimator = estimate.estimator.value
        return solution

    def _solve_to_tolerance(
        self, solver: GalerkinSolver, estimator: float
    ) -> tuple[Solution, Estimate]:
        """Solve and estimate in turn, until the algebraic error is within the case's tolerance.

        Each turn aims at half of what the last estimator allows, so the turns end: at the latest,
        with the exact solution. An infinite estimator lets the solver stop after its first step.
        """
        relative_tolerance = self.case.solver_tolerance or 0.0
        if relative_tolerance:
            # Stretched elements weaken the preconditioner, on errors that its first steps miss.
            relative_tolerance /= np.sqrt(stretch(self.case))
        while True:
            inexact = relative_tolerance and estimator > 0  # not for an estimator that is NaN
            solution = solver.solve(
                EXPECTED_DROP * relative_tolerance * estimator if inexact else 0.0
            )
            with self.clock.timing("estimate"):
                estimate = self._compute_estimate(solution)
            estimator = estimate.estimator.value
            if (
                solution.fully_converged
                or solution.algebraic_error <= relative_tolerance * estimator
            ):
                return solution, estimate

    def estimate(self, solution: Solution) -> Estimate:
        """The case's estimator, beside the Dirichlet term and any true error."""
        estimate, self._pending_estimate = self._pending_estimate, None
        return estimate or self._compute_estimate(solution)

    def _compute_estimate(self, solution: Solution) -> Estimate:
        estimate = residual_estimate(solution.samples, solution.carrier_coefficients)
        if self.case.estimator == RESIDUAL_ESTIMATOR:
            return estimate
        return estimate.with_indicators(self.methods.indicators(solution))

    def warnings(self, solution: Solution) -> list[str]:
        """That U may oscillate, if the Péclet number exceeds 1, and why its L² error is empty."""
        causes = [COARSE_FOR_CONVECTION] if solution.samples.peclet > 1 + 1e-9 else []
        return [*causes, "error_l2:algebra"] if self._hides_l2_error else causes
