"""Adaptivity for a goal G(u), after Becker, Estecahandy and Trujillo (2011).

SOLVE finds U, and in the same space the dual solution Z with a(V, Z) = G(V) for all V. With their
estimators ε and ζ, |G(u) - G(U)| ≤ C ε ζ. MARK takes ρ²(Q) = ε²(Q) ζ² + ε² ζ²(Q).

Dirichlet data that the traces miss add a further error δ, which ζ does not see. Where it exceeds
ε ζ, it takes the place of that bound, and its shares join the marking.
"""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from thbcore.adaptivity.allowances import FAR_ABOVE, SHOWN_SHARE
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.causes import causes_of
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.functions import Functions
from thbcore.adaptivity.loop.solve import GalerkinSolver, Solution
from thbcore.adaptivity.loop.steps import reason_to_stop
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.solvers.sparse import dot
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints
from thbcore.tasks.goal.error import GoalValue, errors_from_reference, goal_error, goal_of
from thbcore.tasks.goal.task import dual_of
from thbcore.tasks.source.steps import SourceSteps

# The error of a goal needs a reference whose bound ε ζ is about this many times smaller. For that
# alone, a reference grows to no more than so many unknowns.
GOAL_DROP, AFFORDABLE = 300, 40_000


def dual_case(case: Case) -> Case:
    """A case with the dual problem of its goal, which is a source problem, in place of its own."""
    return replace(case, problem=dual_of(case.problem))


@dataclass(frozen=True)
class GoalEstimate(Estimate):
    """What ESTIMATE finds for U, with what it finds for Z."""

    primal: Estimate  # for U alone
    dual: Estimate
    dirichlet_shares: Floats  # [elements] those of δ
    marks_by_goal: bool

    def indicators_for(self, functions: Functions | None) -> Floats:
        """ρ / (ε ζ). Where the Dirichlet term joins the marking, it is part of ε.

        If δ exceeds ε ζ, its shares join. Those of ζ then count less, as ζ may be mere round-off.
        """
        if not self.marks_by_goal:
            return self.primal.indicators_for(functions)
        both = self.primal.marking_indicators, self.dual.marking_indicators
        norms = [np.sqrt(dot(values, values)) for values in both]
        product, shares = norms[0] * norms[1], self.dirichlet_shares
        if functions:
            both = self.primal.indicators_for(functions), self.dual.indicators_for(functions)
            norms = [np.sqrt(dot(values, values)) for values in both]
        of_u, of_z = (values / (norm or 1) for values, norm in zip(both, norms, strict=True))
        if (delta := shares.sum()) > product:
            shares = functions.shared(shares) if functions else shares
            of_z = np.sqrt((product * of_z**2 + shares) / delta)
        return np.hypot(of_u, of_z)

    @property
    def bound(self) -> float:
        """The larger of ε ζ and δ. The Dirichlet term stands for ε if it is larger."""
        product = self.primal.bound * self.dual.estimator.value
        return float(np.maximum(product, self.dirichlet_shares.sum()))


class GoalSteps(SourceSteps):
    """The source problem, together with its dual problem, which is a second source problem.

    A solution has Z among its `splines`, G(U) among its `values`, and a `GoalValue` as `details`.
    """

    def solve(self, mesh: Mesh, previous: Spline | None) -> Solution:
        last_dual = previous.splines.get("dual") if isinstance(previous, Solution) else None
        primal = GalerkinSolver(self.case, mesh, previous)
        dual = GalerkinSolver(dual_case(self.case), mesh, last_dual, primal.system)
        solution = primal.solve()
        add_dual(solution, dual.solve(), primal.system, dual.system)
        _set_goal(solution, np.inf)
        return solution

    def estimate(self, solution: Solution) -> GoalEstimate:
        """The case's estimator of U and of Z."""
        of_z = self.methods.estimate(_dual_of(solution), "dual_indicators")
        return self._joined(solution, self.methods.estimate(solution), of_z)

    def solve_and_estimate(self, mesh: Mesh) -> tuple[Solution, Estimate]:
        # The memory of the last solutions is freed for the matrix.
        last_dual = self.previous.splines.get("dual") if self.previous else None
        primal, self.previous = GalerkinSolver(self.case, mesh, self.previous), None
        dual = GalerkinSolver(dual_case(self.case), mesh, last_dual, primal.system)
        del last_dual
        u, of_u = self.solve_by(primal, "estimator", self.methods.estimate)
        of_dual = partial(self.methods.estimate, name="dual_indicators")
        z, of_z = self.solve_by(dual, "dual_estimator", of_dual)
        add_dual(u, z, primal.system, dual.system)
        with self.methods.clock.timing("estimate"):
            return u, self._joined(u, of_u, of_z)

    def _joined(self, u: Solution, of_u: Estimate, of_z: Estimate) -> GoalEstimate:
        """The estimates of U and of Z as one. This also puts the goal's columns among U's values.

        Its causes say why ζ, the goal or its error is empty.
        """
        z = _dual_of(u)
        shares = discretised(u.samples).dirichlet_shares(
            u.carrier_coefficients, z.carrier_coefficients
        )
        stored = {"dual_indicators": of_z.estimator.roots}
        stored |= {"dirichlet_shares": shares} if u.samples.dirichlet_faces else {}
        estimate = GoalEstimate(
            **{f.name: getattr(of_u, f.name) for f in fields(Estimate)},
            primal=of_u,
            dual=of_z,
            dirichlet_shares=shares,
            marks_by_goal=self.case.marks_by_task,
        )
        of_dual = (f"dual_{cause}" for cause in causes_of(of_z, bool(u.problem.degenerate)))
        causes = (*of_u.causes, *of_dual, *_set_goal(u, estimate.bound))
        u.values |= {"dual_estimator": of_z.estimator.value, "goal_bound": estimate.bound}
        return replace(estimate, causes=causes, fields=stored)

    def reason_to_stop(self, solution: Solution, estimate: Estimate, marked: Ints) -> str | None:
        """The run ends when either problem is solved to round-off, or cannot go on.

        An exact Z ends it only if δ is round-off too.
        """
        assert isinstance(estimate, GoalEstimate)
        goal, last_dual = solution.details, self.last_row.get("dual_estimator", np.nan)
        reason = super().reason_to_stop(solution, estimate.primal, marked)
        of_dual = reason_to_stop(_dual_of(solution), estimate.dual, marked, last_dual)
        if of_dual == "round_off" and not goal.hides(estimate.dirichlet_shares):
            of_dual = None
        reason = reason or of_dual
        # Refining brings the quadrature nearer to a pole, but does nothing against round-off.
        is_lost = np.isnan(solution.values["goal"]) and (reason or not goal.is_at_pole)
        return "precision" if is_lost else reason

    def large_error_note(self, reason: str, last: Row) -> str | None:
        """The tolerance is about the error of the goal, and not about that in energy."""
        error, bound = last["goal_error"], last["goal_bound"]
        if reason != "tolerance" or not error > FAR_ABOVE * (self.case.stop.tolerance or 0.0):
            return None
        return (
            f"the last error of the goal, {error:.3g}, is far above the tolerance, although ε ζ is "
            f"only {bound:.3g}: do not take that for a bound of the error here"
        )

    def needs_finer_reference(self, reference: Solution, row: Row) -> bool:
        wanted = max(row["goal_bound"] / GOAL_DROP, reference.round_off)
        return reference.values.get("goal_bound", 0.0) > wanted and reference.dofs < AFFORDABLE

    def fill_in_errors(
        self, reference: Solution | None, rows: list[Row], causes: list[list[str]]
    ) -> None:
        errors, last = np.full(len(rows), np.nan), reference.values if reference else {}
        reason = "no_reference" if self.case.reference else "unknown_goal"
        if reference and last:
            goals, bounds = (np.array([row[n] for row in rows]) for n in ("goal", "goal_bound"))
            errors = errors_from_reference(goals, bounds, reference)
        for row, of_iteration, error in zip(rows, causes, errors, strict=True):
            row["goal_error"] = float(error)
            if reference and np.isfinite(last.get("goal_bound", np.nan)):
                hidden = SHOWN_SHARE * abs(last["goal"] - row["goal"]) <= 3 * reference.round_off
                reason = "below_round_off" if hidden else "coarse_reference"
            if np.isnan(error):
                of_iteration.append(f"goal_error:{'no_value' if np.isnan(row['goal']) else reason}")


def add_dual(u: Solution, z: Solution, primal: GalerkinSystem, dual: GalerkinSystem) -> None:
    """Put Z among the splines of U, and G(U) into its details."""
    u.splines["dual"], u.details = z, goal_of(u, z, primal, dual)
    u.steps += z.steps


def _set_goal(solution: Solution, bound: float) -> list[str]:
    """Put G(U) and any error of it among the values of U, if it can be shown beside a bound.

    Returns:
        The codes of why either is empty.
    """
    goal: GoalValue = solution.details
    value = goal.value if goal.is_shown(solution.case, bound) else np.nan
    error, causes = goal_error(solution.case.problem, value, goal.round_off)
    solution.values |= {"goal": value, "goal_error": error}
    solution.round_off = goal.round_off
    cause = "goal:near_pole" if goal.is_at_pole else "goal:algebra"
    return [cause, *causes] if np.isnan(value) else causes


def _dual_of(solution: Solution) -> Solution:
    dual = solution.splines["dual"]
    assert isinstance(dual, Solution)
    return dual
