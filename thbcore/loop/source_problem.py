"""The paper's kind of problem: the built-in equation with a given source."""

import numpy as np

from thbcore.discretization.stretch import stretch
from thbcore.loop.causes import COARSE_FOR_CONVECTION
from thbcore.loop.clock import Clock
from thbcore.loop.estimate import Estimate, residual_estimate
from thbcore.loop.kind import ProblemKind, Restart
from thbcore.loop.methods import Methods
from thbcore.loop.solve import GalerkinSolver, Solution
from thbcore.problem.case import Case
from thbcore.problem.method import RESIDUAL_ESTIMATOR
from thbcore.splines.mesh import Mesh

# The solver gains a fixed factor on its start. If the estimator drops below this share of the last
# one, as when u enters the space, that is too little, and the solver runs once more.
SUDDEN_DROP = 1e-3
EXPECTED_DROP = 0.5  # a guess of the next estimator, as a share of the last


class SourceProblem(ProblemKind):
    """The Galerkin solution, by an iterative solver, and the case's estimator of its error."""

    name = "source"

    def __init__(self, case: Case, methods: Methods, clock: Clock, restart: Restart | None) -> None:
        super().__init__(case, methods, clock, restart)
        self._last_estimator = restart.estimator if restart else np.inf
        self._estimate: Estimate | None = None  # of the last solution, if `solve` has needed it

    def solve(self, mesh: Mesh) -> Solution:
        """The Galerkin solution, or with a `solver_tolerance` a spline near it.

        How accurate the solver must be depends on the estimator of its result. So the solver and
        the estimator take turns, and `estimate` then returns the last turn's result.
        """
        case, before = self.case, self._last_estimator
        solver, self.previous = GalerkinSolver(case, mesh, self.previous), None
        # Stretched elements weaken the preconditioner, on errors that its first steps do not see.
        share = case.solver_tolerance / np.sqrt(stretch(case)) if case.solver_tolerance else 0.0
        estimator, earlier_steps = before, 0
        while True:
            solution = solver.solve(
                EXPECTED_DROP * share * estimator if share and estimator > 0 else 0.0
            )
            solution.steps += earlier_steps
            with self.clock.timing("estimate"):
                estimate = self.estimate(solution)
            estimator, exact = estimate.estimator.value, not solution.algebraic_error
            if exact and estimator < SUDDEN_DROP * before < np.inf:
                before, earlier_steps = estimator, solution.steps
            elif exact or solution.algebraic_error <= share * estimator:
                break
        self.previous, self._estimate, self._last_estimator = solution, estimate, estimator
        return solution

    def estimate(self, solution: Solution) -> Estimate:
        """The case's estimator, beside the Dirichlet term and any true error."""
        estimate, self._estimate = self._estimate, None
        if estimate is None:
            estimate = residual_estimate(solution.samples, solution.carrier_coefficients)
            if self.case.estimator != RESIDUAL_ESTIMATOR:
                estimate = estimate.with_indicators(self.methods.indicators(solution))
        return estimate

    def warnings(self, solution: Solution) -> list[str]:
        """Without stabilisation, the solution may oscillate where the Péclet number exceeds 1."""
        return [COARSE_FOR_CONVECTION] if solution.samples.peclet > 1 + 1e-9 else []
