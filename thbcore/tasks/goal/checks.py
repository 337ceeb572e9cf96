"""What `verify` checks of a run with a goal: the dual problem, and the two statements on ε ζ."""

from dataclasses import replace
from typing import Self

import numpy as np

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF, AGREEMENT, MARGIN
from thbcore.adaptivity.audit.audit import Audit
from thbcore.adaptivity.audit.checks import LARGEST_LIPSCHITZ, Checks, Distance, StoredMethods
from thbcore.adaptivity.audit.findings import (
    FAR_ABOVE_BOUND,
    FEW_DIGITS,
    FIXED_RULE,
    FOR_BOUND,
    Fault,
    Finding,
    Statement,
    TrueValue,
    bounded,
    largest,
)
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.solve import Solution, estimator_round_off, estimator_unit, system_on
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.support.arrays import EPS, Floats
from thbcore.tasks.goal.error import GoalValue, exact_goal, needs_reference
from thbcore.tasks.goal.flaws import convection_jump_unseen
from thbcore.tasks.goal.steps import GoalEstimate, add_dual
from thbcore.tasks.goal.task import GoalTask, dual_of

# Two computations of G(U) may differ by this share of ε ζ, which is far below the error of G(U).
GOAL_AGREEMENT = 1e-7


def _bounded_ratio(audit: Audit, errors: Floats) -> Finding:
    ratios = errors / audit.trace["goal_bound"] * audit.usable
    natural = max(audit.natural_upper_constant, 1 if np.isnan(audit.residual) else 0) ** 2
    return bounded(ratios, audit.trace["levels"], natural, C_goal=largest(ratios)[0])


def goal_bound(audit: Audit) -> Finding:
    """The goal's error is bounded by the two estimators: |G(u) - G(U)| / (ε ζ) stays bounded."""
    errors, goal = audit.trace["goal_error"], GoalTask.of(audit.case.problem).goal
    finding = _bounded_ratio(audit, errors)
    if audit.has_warned_of_error:
        return replace(finding, unmet=FAR_ABOVE_BOUND)
    if not finding.holds and audit.case.quadrature != "auto":
        return replace(finding, unmet=FIXED_RULE)
    if (finding.holds and not finding.unmet) or not goal.value:
        return finding
    rounding = rounding_of(audit.case.problem, goal.value, least_digits=1)
    explained = _bounded_ratio(audit, np.maximum(errors - rounding, 0)).holds
    return replace(finding, unmet=FEW_DIGITS) if explained and rounding else finding


def goal_convergence(audit: Audit) -> Finding:
    """The product P = ε ζ converges linearly: P_(k+n) ≤ C qⁿ P_k for some C and q < 1.

    That is equivalent to a bound on P_k Σ_(j<k) 1 / P_j, which is q / (1 - q) for P_k = qᵏ, and
    grows with k while P stagnates. Its natural size is that for q = 1 - λθ²/4.
    """
    products = audit.trace["goal_bound"] * audit.usable
    known = np.flatnonzero(products > 0)
    if len(known) < 2:
        return Finding(False, np.nan, None)
    sums = products * np.append(np.nan, np.nancumsum(1 / products)[:-1])
    mean_factor = (products[known[-1]] / products[known[0]]) ** (1 / (known[-1] - known[0]))
    natural = 4 / (np.fmin(audit.lam, 0.75) * audit.theta**2)
    return bounded(sums, audit.trace["levels"], natural, is_mean=True, q_goal=mean_factor)


class GoalChecks(Checks):
    """A stored solution, with its dual solution.

    Attributes:
        shares: [elements] those of δ, the error from the Dirichlet data.
    """

    statements = {
        "goal_bound": Statement(goal_bound, "C_goal", FOR_BOUND + " weight dual_flux", True),
        "goal_convergence": Statement(
            goal_convergence,
            "P_k Σ 1 / P_j",
            FOR_BOUND + " doerfler residual bounded weight dual_flux",
            True,
        ),
    }
    dual: Checks

    @staticmethod
    def unmet_hypotheses(case: Case) -> dict[str, str]:
        dual = problem_of(dual_of(case.problem))
        table = {
            "by_energy": ("marking by the estimator alone, and not by a goal", case.marks_by_task),
            "weight": ("a goal's weight in L²", flaws_of(dual).infinite_source),
            "dual_flux": (
                "a b that jumps only across C⁰ faces of the first mesh",
                convection_jump_unseen(case),
            ),
        }
        return {name: words for name, (words, broken) in table.items() if broken}

    def recompute(self, methods: StoredMethods, before: Self | None) -> None:
        stored, z = self.stored, self.solution.splines["dual"]
        row = stored.row | {"estimator": stored.row.get("dual_estimator", 0.0)}
        of_z = Iterate(Solution(z), stored.fields.get("dual_indicators", np.zeros(0)), row=row)
        system = system_on(z.case, z.space, before.dual.solution if before else None, self.system)
        self.dual = Checks(self.k, of_z, system, "dual")
        add_dual(self.solution, self.dual.solution, self.system, system)
        super().recompute(methods, before)
        assert isinstance(estimate := self.estimate, GoalEstimate)
        self.dual.estimate, self.dual.residual = estimate.dual, methods.residuals["dual_indicators"]
        self.shares = shares = estimate.dirichlet_shares
        # Earlier releases did not know δ. Such a run stands, unless it has ended as converged where
        # δ forbids that.
        is_small = self.goal.hides(shares) or shares.sum() <= (self.case.stop.tolerance or 0)
        ends_wrongly = stored.stop_reason in ("tolerance", "round_off") and not is_small
        if not ("dirichlet_shares" in stored.fields or ends_wrongly):
            self.estimate = replace(estimate, dirichlet_shares=np.zeros_like(shares))

    @property
    def goal(self) -> GoalValue:
        """G(U), whether or not it can be shown."""
        return self.solution.details

    def _is_shown(self, factor: float) -> bool:
        """Whether the goal could be given if its round-off were this many times as large."""
        goal = self.goal._replace(round_off=factor * self.goal.round_off)
        return goal.is_shown(self.case, self.estimate.bound)

    def true_values(self, reference: Checks | None) -> dict[str, TrueValue]:
        data, bound, goal = self.case.problem, self.estimate.bound, self.goal.value
        dual_estimator, dual_noise = self.dual.estimate.estimator.value, self.dual.estimator_noise
        noise = estimator_round_off(self.solution) / min(estimator_unit(self.case), 1)
        goal_noise = 1e3 * EPS * self.goal.size
        bound_noise = AGREEMENT * bound + noise * dual_estimator + goal_noise
        bound_noise += dual_noise * (
            noise + bound / (dual_estimator or 1) + self.estimate.estimator.value
        )
        goal_noise += GOAL_AGREEMENT * np.nan_to_num(bound) / estimator_unit(self.case) ** 2
        exact = reference.goal.value if isinstance(reference, GoalChecks) else np.nan
        error = abs((exact if needs_reference(data) else exact_goal(data)[0]) - goal)
        if np.isnan(self.stored.row.get("goal_error", 0)) and self.has_cause("goal_error"):
            error = np.nan
        shown = goal if self._is_shown(MARGIN**-2) else np.nan
        no_dual = self.has_cause("dual_estimator")
        of_bound = TrueValue.near(bound, bound_noise, no_dual or self.has_cause("estimator"))
        return {
            "goal": TrueValue(shown, goal_noise, not self._is_shown(MARGIN)),
            "goal_error": TrueValue.near(error, 2 * goal_noise, False),
            "dual_estimator": TrueValue.near(dual_estimator, dual_noise, no_dual),
            "goal_bound": of_bound,
            "bound": of_bound,
        }

    def array_faults(self) -> list[Fault]:
        """Also a fault for the dual indicator that is furthest off, and for wrong shares of δ."""
        faults = super().array_faults() + self.dual.array_faults()
        stored = self.stored.fields.get("dirichlet_shares", self.shares)
        allowed = AGREEMENT * self.shares.sum() + 1e3 * self.goal.round_off
        if stored.shape != self.shares.shape or not abs(stored - self.shares).sum() <= allowed:
            faults.append(self.fault("fields/dirichlet_shares", stored.sum(), self.shares.sum()))
        return faults

    def check_galerkin(self, error: float, lipschitz: float, allowed: float) -> Distance:
        """Check U, and likewise Z, whose error is not known."""
        u, estimator = (
            super().check_galerkin(error, lipschitz, allowed),
            self.dual.estimate.estimator,
        )
        allowed = (self.case.solver_tolerance or 0.0) * np.nan_to_num(estimator.value)
        lipschitz = np.fmin(lipschitz, LARGEST_LIPSCHITZ * estimator_unit(self.case) ** 2)
        z = self.dual.check_galerkin(np.nan, lipschitz, allowed)
        return Distance(u.algebraic_error, max(u.defect, z.defect), u.faults + z.faults)

    def trace_row(self, values: dict[str, TrueValue]) -> Row:
        """The goal's error and its bound. They are left out if ζ is near round-off."""
        if values["dual_estimator"].true <= ABOVE_ROUND_OFF * self.dual.estimator_noise:
            return {}
        error, bound = values["goal_error"], values["goal_bound"].true
        certain = np.maximum(error.true - error.allowed - self.goal.round_off, 0)
        return {"goal_error": certain, "goal_bound": bound}

    def further_stop_reasons(self) -> set[str]:
        """Those of the dual problem, and that of a goal which round-off hides."""
        estimator = self.dual.estimate.estimator.value
        if np.isnan(estimator):
            return {"precision", "quadrature"}
        primal = self.residual.bound * min(estimator_unit(self.case), 1)
        shares = (
            estimator - 2 * self.dual.estimator_noise,
            primal - 2 * estimator_round_off(self.solution),
        )
        reasons = {"round_off": min(shares) <= 0, "precision": not self._is_shown(MARGIN)}
        of_both = super().further_stop_reasons() | self.dual.further_stop_reasons()
        return of_both | {reason for reason, applies in reasons.items() if applies}

    def release(self) -> None:
        vars(self.dual.system).pop("matrix")  # which a dual system would keep
        super().release()
