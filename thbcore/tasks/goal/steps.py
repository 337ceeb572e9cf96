"""Adaptivity for a goal G(u), after Becker, Estecahandy and Trujillo (2011).

SOLVE finds U, and in the same space the dual solution Z with a(V, Z) = G(V) for all V. With their
estimators ε and ζ, |G(u) - G(U)| ≤ C ε ζ. MARK takes ρ²(Q) = ε²(Q) ζ² + ε² ζ²(Q).

Dirichlet data that the traces miss add a further error δ, which ζ does not see. Where it exceeds
ε ζ, it takes the place of that bound, and its shares join the marking.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.loop.causes import causes_of
from thbcore.adaptivity.loop.clock import Clock
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.kind import Restart
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.round_off import (
    SHOWN_SHARE,
    can_be_shown,
    estimator_unit,
    goal_defect,
    goal_round_off,
)
from thbcore.adaptivity.loop.solve import GalerkinSolver, Solution
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.norms.faces import dirichlet_shares
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.floating import loads_on_motions
from thbcore.galerkin.solvers.symmetric import dot
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints
from thbcore.tasks.goal.error import goal_error
from thbcore.tasks.goal.task import dual_of
from thbcore.tasks.source.steps import SourceProblem


def dual_case(case: Case) -> Case:
    """A case with the dual problem of its goal, which is a source problem, in place of its own."""
    return replace(case, problem=dual_of(case.problem))


class GoalValue(NamedTuple):
    """G(U), with what it takes to judge it."""

    value: float
    size: float  # the sum of the sizes of its terms
    round_off: float  # which includes what is unresolved at poles
    is_at_pole: bool  # whether that is most of it

    def is_shown(self, case: Case, bound: float) -> bool:
        """Whether it can be given beside a bound ε ζ."""
        return can_be_shown(self.round_off, bound / estimator_unit(case) ** 2, self.size)


def goal_of(u: Spline, z: Spline, primal: GalerkinSystem, dual: GalerkinSystem) -> GoalValue:
    """G(U), from the load of the dual problem, which holds G of each THB-spline.

    Where a motion is free, that load has been balanced, and what it has lost is put back.
    """
    x, z_values = u.thb_coefficients, z.thb_coefficients
    load = dual.load
    if dual.null_space:
        of_motions = loads_on_motions(problem_of(z.case.problem))[..., 0].sum(axis=1)
        load = load + dual.null_space.load_with(of_motions)
    round_off = goal_round_off(primal, dual, x, z_values)
    if not u.case.solver_tolerance:  # or else the solver's error is part of the iterate
        round_off += abs(dot(z_values, dual.matrix.transposed.residual(primal.load, x)))
    unresolved = goal_defect(
        primal.samples, dual.samples, u.carrier_coefficients, z.carrier_coefficients
    )
    size = dot(abs(load), abs(x))
    return GoalValue(dot(load, x), size, round_off + unresolved, unresolved > round_off)


@dataclass(frozen=True)
class GoalEstimate(Estimate):
    """What ESTIMATE finds for U, with what it finds for Z."""

    dual: Estimate
    dirichlet_shares: Floats  # [elements] those of δ
    marks_by_goal: bool

    @classmethod
    def of(cls, case: Case, primal: Estimate, dual: Estimate, shares: Floats) -> "GoalEstimate":
        """Two estimates as one."""
        both = {f.name: getattr(primal, f.name) for f in fields(Estimate)}
        return cls(**both, dual=dual, dirichlet_shares=shares, marks_by_goal=case.marks_by_goal)

    @cached_property
    def primal(self) -> Estimate:
        """What ESTIMATE finds for U alone."""
        return Estimate(*(getattr(self, f.name) for f in fields(Estimate)))

    @cached_property
    def marking_indicators(self) -> Floats:
        """[elements] ρ(Q) / (ε ζ). Where the Dirichlet term joins the marking, it is part of ε.

        If δ exceeds ε ζ, its shares join. Those of ζ then count less, as ζ may be mere round-off.
        """
        if not self.marks_by_goal:
            return self.primal.marking_indicators
        both = self.primal.marking_indicators, self.dual.marking_indicators
        norms = [np.sqrt(dot(values, values)) for values in both]
        of_u, of_z = (values / (norm or 1) for values, norm in zip(both, norms, strict=True))
        if (delta := self.dirichlet_shares.sum()) > (product := norms[0] * norms[1]):
            of_z = np.sqrt((product * of_z**2 + self.dirichlet_shares) / delta)
        return np.hypot(of_u, of_z)

    @property
    def bound(self) -> float:
        """The larger of ε ζ and δ. The Dirichlet term stands for ε if it is larger."""
        product = self.primal.bound * self.dual.estimator.value
        return float(np.maximum(product, self.dirichlet_shares.sum()))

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
        self._goal = _add_dual(solution, self._dual.solve_by(dual), primal.system, dual.system)
        return solution

    def estimate(self, solution: Solution) -> GoalEstimate:
        """The case's estimator of U and of Z."""
        z = _dual_of(solution)
        both = solution.carrier_coefficients, z.carrier_coefficients
        shares = dirichlet_shares(solution.samples, *both)
        primal, dual = super().estimate(solution), self._dual.estimate(z)
        self._estimate = estimate = GoalEstimate.of(self.case, primal, dual, shares)
        _set_goal(solution, self._goal, estimate.bound)
        solution.values |= estimate.columns
        return estimate

    def reason_to_stop(
        self, solution: Solution, estimate: Estimate, marked: Ints, last_estimator: float
    ) -> str | None:
        """The run ends when either problem is solved to round-off, or cannot go on.

        An exact Z ends it only if δ is round-off too.
        """
        assert isinstance(estimate, GoalEstimate)
        last_dual, self._last_dual_estimator = (
            self._last_dual_estimator,
            estimate.dual.estimator.value,
        )
        reason = super().reason_to_stop(solution, estimate.primal, marked, last_estimator)
        of_dual = super().reason_to_stop(_dual_of(solution), estimate.dual, marked, last_dual)
        if of_dual == "round_off" and not is_negligible(estimate.dirichlet_shares, self._goal):
            of_dual = None
        reason = reason or of_dual
        # Refining brings the quadrature nearer to a pole, but does nothing against round-off.
        is_lost = np.isnan(solution.values["goal"]) and (reason or not self._goal.is_at_pole)
        return "precision" if is_lost else reason

    def fields(self, solution: Solution) -> dict[str, Floats]:
        """The coefficients of Z, its indicators ζ(Q), and with Dirichlet data the shares of δ."""
        further = {"dual_indicators": self._estimate.dual.estimator.roots}
        if solution.samples.dirichlet_faces:
            further["dirichlet_shares"] = self._estimate.dirichlet_shares
        return super().fields(solution) | further

    def warnings(self, solution: Solution) -> list[str]:
        """Those of the source problem, and why ζ, the goal or its error is empty."""
        goal, reason = (
            solution.values["goal"],
            "near_pole" if self._goal.is_at_pole else "algebra",
        )
        of_dual = causes_of(self._estimate.dual, bool(solution.problem.degenerate))
        return [
            *super().warnings(solution),
            *(f"dual_{cause}" for cause in of_dual),
            *([f"goal:{reason}"] if np.isnan(goal) else []),
            *goal_error(self.case.problem, goal, solution.round_off).causes,
        ]

    @staticmethod
    def solved(case: Case, mesh: Mesh, previous: Spline | None) -> Solution:
        last_dual = previous.splines.get("dual") if isinstance(previous, Solution) else None
        primal = GalerkinSolver(case, mesh, previous)
        dual = GalerkinSolver(dual_case(case), mesh, last_dual, primal.system)
        solution = primal.solve()
        _set_goal(solution, _add_dual(solution, dual.solve(), primal.system, dual.system), np.inf)
        return solution

    @staticmethod
    def splines(solution: Spline, fields: dict[str, Floats]) -> dict[str, Spline]:
        return {"dual": Spline(dual_case(solution.case), solution.space, fields["dual"])}


def is_negligible(shares: Floats, goal: GoalValue) -> bool:
    """Whether round-off hides the error δ of a goal, given its shares."""
    return bool(SHOWN_SHARE * shares.sum() <= goal.round_off)


def _add_dual(u: Solution, z: Solution, primal: GalerkinSystem, dual: GalerkinSystem) -> GoalValue:
    """Put Z among the splines of U, and return G(U)."""
    u.splines["dual"] = z
    u.steps += z.steps
    return goal_of(u, z, primal, dual)


def _set_goal(solution: Solution, goal: GoalValue, bound: float) -> None:
    """Put G(U) and any error of it among the values of U, if it can be shown beside a bound."""
    value = goal.value if goal.is_shown(solution.case, bound) else np.nan
    error = goal_error(solution.case.problem, value, goal.round_off).value
    solution.values |= {"goal": value, "goal_error": error}
    solution.round_off = goal.round_off


def _dual_of(solution: Solution) -> Solution:
    dual = solution.splines["dual"]
    assert isinstance(dual, Solution)
    return dual
