"""Adaptivity for a goal G(u), after Becker, Estecahandy and Trujillo (2011).

SOLVE finds U, and in the same space the dual solution Z with a(V, Z) = G(V) for all V. With their
estimators ε and ζ, |G(u) - G(U)| ≤ C ε ζ. MARK takes ρ²(Q) = ε²(Q) ζ² + ε² ζ²(Q).
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from thbcore.discretization.spline import Spline
from thbcore.loop.causes import causes_of
from thbcore.loop.clock import Clock
from thbcore.loop.estimate import Estimate
from thbcore.loop.goal_error import goal_error
from thbcore.loop.kind import Restart
from thbcore.loop.methods import Methods
from thbcore.loop.solve import GalerkinSolver, Solution
from thbcore.loop.source_problem import SourceProblem
from thbcore.problem.case import Case
from thbcore.solvers.symmetric import dot
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints


def dual_case(case: Case) -> Case:
    """A case with the dual problem of its goal, which is a source problem, in place of its own."""
    return replace(case, problem=case.problem.dual())


def goal_of(solution: Spline, dual_load: Floats) -> float:
    """G(U), from the load of the dual problem, which holds G of each THB-spline."""
    return dot(dual_load, solution.carrier_coefficients[solution.space.active])


@dataclass(frozen=True)
class GoalEstimate(Estimate):
    """What ESTIMATE finds for U, with what it finds for Z."""

    dual: Estimate
    marks_by_goal: bool

    @classmethod
    def of(cls, case: Case, primal: Estimate, dual: Estimate) -> "GoalEstimate":
        """Two estimates as one."""
        shared = {f.name: getattr(primal, f.name) for f in fields(Estimate)}
        return cls(**shared, dual=dual, marks_by_goal=case.marks_by_goal)

    @cached_property
    def primal(self) -> Estimate:
        """What ESTIMATE finds for U alone."""
        return Estimate(*(getattr(self, f.name) for f in fields(Estimate)))

    @cached_property
    def marking_indicators(self) -> Floats:
        """[elements] ρ(Q) / (ε ζ). Where the Dirichlet term joins the marking, it is part of ε."""
        if not self.marks_by_goal:
            return self.primal.marking_indicators
        both = self.primal.marking_indicators, self.dual.marking_indicators
        return np.hypot(*(values / (np.sqrt(dot(values, values)) or 1) for values in both))

    @property
    def bound(self) -> float:
        """ε ζ, with the Dirichlet term for ε if that is larger."""
        return self.primal.bound * self.dual.estimator.value

    @property
    def columns(self) -> dict[str, float]:
        """ζ and ε ζ by their names in the history."""
        return {"dual_estimator": self.dual.estimator.value, "goal_bound": self.bound}


class GoalProblem(SourceProblem):
    """The source problem, together with its dual problem, which is a second source problem."""

    name = "goal"

    def __init__(self, case: Case, methods: Methods, clock: Clock, restart: Restart | None) -> None:
        super().__init__(case, methods, clock, restart)
        dual_restart = None
        if restart and restart.fields:
            dual = self.splines(restart.solution, restart.fields)["dual"]
            estimator = float(np.linalg.norm(restart.fields["dual_indicators"]))
            dual_restart = Restart(restart.iteration, dual, restart.marked, estimator)
        self._dual = SourceProblem(dual_case(case), methods, clock, dual_restart)
        self._last_dual_estimator = dual_restart.estimator if dual_restart else np.nan

    def solve(self, mesh: Mesh) -> Solution:
        """U, with Z among its `splines` and G(U) among its `values`."""
        primal = self.solver_on(mesh)
        dual = self._dual.solver_on(mesh, primal.system)
        solution = self.solve_by(primal)
        return _with_dual(solution, self._dual.solve_by(dual), dual.system.load)

    def estimate(self, solution: Solution) -> GoalEstimate:
        """The case's estimator of U and of Z."""
        dual = self._dual.estimate(_dual_of(solution))
        self._dual_estimate = dual
        estimate = GoalEstimate.of(self.case, super().estimate(solution), dual)
        solution.values |= estimate.columns
        return estimate

    def reason_to_stop(
        self, solution: Solution, estimate: Estimate, marked: Ints, last_estimator: float
    ) -> str | None:
        """The run ends when either problem is solved to round-off, or cannot go on."""
        assert isinstance(estimate, GoalEstimate)
        last_dual, self._last_dual_estimator = (
            self._last_dual_estimator,
            estimate.dual.estimator.value,
        )
        reason = super().reason_to_stop(solution, estimate.primal, marked, last_estimator)
        return reason or super().reason_to_stop(
            _dual_of(solution), estimate.dual, marked, last_dual
        )

    def fields(self, solution: Solution) -> dict[str, Floats]:
        """The coefficients of Z, and its indicators ζ(Q)."""
        return super().fields(solution) | {"dual_indicators": self._dual_estimate.estimator.roots}

    def warnings(self, solution: Solution, is_last: bool) -> list[str]:
        """Those of the source problem, and why ζ or the goal's error is empty."""
        of_dual = causes_of(self._dual_estimate, bool(solution.problem.degenerate))
        of_error = goal_error(self.case.problem, solution.values["goal"]).causes
        return [*super().warnings(solution, is_last), *(f"dual_{c}" for c in of_dual), *of_error]

    @staticmethod
    def solved(case: Case, mesh: Mesh, previous: Spline | None) -> Solution:
        last_dual = previous.splines.get("dual") if isinstance(previous, Solution) else None
        primal = GalerkinSolver(case, mesh, previous)
        dual = GalerkinSolver(dual_case(case), mesh, last_dual, primal.system)
        return _with_dual(primal.solve(), dual.solve(), dual.system.load)

    @staticmethod
    def splines(solution: Spline, fields: dict[str, Floats]) -> dict[str, Spline]:
        return {"dual": Spline(dual_case(solution.case), solution.space, fields["dual"])}


def _with_dual(solution: Solution, dual: Solution, dual_load: Floats) -> Solution:
    """U, completed by Z, G(U) and any error of that."""
    goal = goal_of(solution, dual_load)
    solution.splines["dual"] = dual
    solution.values |= {"goal": goal, "goal_error": goal_error(solution.case.problem, goal).value}
    solution.steps += dual.steps
    return solution


def _dual_of(solution: Solution) -> Solution:
    dual = solution.splines["dual"]
    assert isinstance(dual, Solution)
    return dual
