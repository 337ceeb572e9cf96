"""SOLVE and ESTIMATE for a given source, by the iterative solver or by the user's."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from thbcore.adaptivity.allowances import DIGITS, SHOWN_SHARE
from thbcore.adaptivity.cases.first_mesh import stretch
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.solve import GalerkinSolver, Solution, system_on
from thbcore.adaptivity.loop.steps import Steps
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space

# The solver reduces the error of its start, the last solution, by a fixed factor. If the estimator
# drops below this share of the last one, as when u enters the space, that is not enough.
SUDDEN_DROP = 1e-3
EXPECTED_DROP = 0.5  # a guess of the next estimator, as a share of the last

Estimator = Callable[[Solution], Estimate]


def _dropped_suddenly(start_estimator: float, estimate: Estimate) -> bool:
    """Whether the solver's start was too poor for its result. The first mesh has no start."""
    return np.isfinite(start_estimator) and estimate.estimator.value < SUDDEN_DROP * start_estimator


def _hides_l2_error(system: GalerkinSystem, solution: Solution, estimate: Estimate) -> bool:
    """Whether the round-off of U's mean is more than usual, and would show in the L² error."""
    shift, volume = system.mean_round_off, solution.samples.sums.volume.sum()
    is_unusual = shift > 10.0**-DIGITS * abs(solution.coefficients).max()
    return bool(is_unusual and shift * np.sqrt(volume) > SHOWN_SHARE * estimate.error_l2)


class SourceSteps(Steps):
    """The Galerkin solution, or with a `solver_tolerance` a spline near it, and its estimator.

    How accurate the solver must be depends on the estimator of its result, so the two take turns.
    The loop therefore does not call `solve` here, and a subclass overrides `solve_and_estimate`
    too.
    """

    def solve_and_estimate(self, mesh: Mesh) -> tuple[Solution, Estimate]:
        if self.case.solver:
            return self._by_own_solver(mesh)
        # The memory of the last solution is freed for the matrix.
        solver, self.previous = GalerkinSolver(self.case, mesh, self.previous), None
        return self.solve_by(solver, "estimator", self.estimate)

    def _by_own_solver(self, mesh: Mesh) -> tuple[Solution, Estimate]:
        """The user's spline and its estimate, without the warnings on a Galerkin solution."""
        spline = self.methods.solved(self.case, mesh, self.previous)
        system = system_on(spline.measuring_case, Space(mesh, self.case.basis), self.previous)
        x = spline.thb_coefficients
        solution = Solution(Spline.from_thb(self.case, system.space, x), system, x)
        self.previous = None
        with self.methods.clock.timing("estimate"):
            return solution, self.estimate(solution)

    def solve_by(
        self, solver: GalerkinSolver, column: str, estimator: Estimator
    ) -> tuple[Solution, Estimate]:
        """A solver's result and its estimate, which says if U is suspect or lacks an L² error.

        Args:
            column: the one that holds the `estimator`'s value on the last mesh.
        """
        start = self.last_row.get(column, np.inf)
        solution, estimate = self._solve_to_tolerance(solver, start, estimator)
        while solution.fully_converged and _dropped_suddenly(start, estimate):
            start, earlier_steps = estimate.estimator.value, solution.steps
            solution, estimate = self._solve_to_tolerance(solver, start, estimator)
            solution.steps += earlier_steps
        causes = self.case.problem.equation.causes(solution.samples)
        if _hides_l2_error(solver.system, solution, estimate):
            estimate, causes = replace(estimate, error_l2=np.nan), [*causes, "error_l2:algebra"]
        return solution, replace(estimate, causes=(*causes, *estimate.causes))

    def _solve_to_tolerance(
        self, solver: GalerkinSolver, last: float, estimator: Estimator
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
            inexact = relative_tolerance and last > 0  # not for an estimator that is NaN
            solution = solver.solve(EXPECTED_DROP * relative_tolerance * last if inexact else 0.0)
            with self.methods.clock.timing("estimate"):
                estimate = estimator(solution)
            last = estimate.estimator.value
            if solution.fully_converged or solution.algebraic_error <= relative_tolerance * last:
                return solution, estimate
