"""What `verify` checks of a run with a goal: the dual problem, and the two statements on ε ζ."""

from dataclasses import replace
from typing import Self

import numpy as np

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF, AGREEMENT, MARGIN
from thbcore.adaptivity.audit.audit import FAR_ABOVE_BOUND, FEW_DIGITS, FIXED_RULE, FOR_BOUND, Audit
from thbcore.adaptivity.audit.checks import LARGEST_LIPSCHITZ, Checks, Distance, StoredMethods
from thbcore.adaptivity.audit.findings import Fault, Finding, Statement, TrueValue, bounded, largest
from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.solve import Solution, estimator_round_off, estimator_unit, system_on
from thbcore.support.arrays import EPS, Floats
from thbcore.tasks.goal.error import GoalValue, exact_goal
from thbcore.tasks.goal.steps import GoalEstimate, add_dual
from thbcore.tasks.goal.task import GoalTask

# Two computations of G(U) may differ by this share of ε ζ, which is far below the error of G(U).
GOAL_AGREEMENT = 1e-7
_FOR_GOAL_BOUND = FOR_BOUND + " weight dual_flux"
_FOR_CONVERGENCE = FOR_BOUND + " doerfler by_elements residual bounded weight dual_flux"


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
        "goal_bound": Statement(goal_bound, "C_goal", _FOR_GOAL_BOUND, True),
        "goal_convergence": Statement(goal_convergence, "P_k Σ 1 / P_j", _FOR_CONVERGENCE, True),
    }
    dual: Checks

    def recompute(self, methods: StoredMethods, before: Self | None) -> None:
        stored, z = self.stored, self.solution.splines["dual"]
        row = stored.row | {"estimator": stored.row.get("dual_estimator", 0.0)}
        indicators = stored.fields.get("dual_indicators", np.zeros(0))
        of_z = Iterate.of(Solution(z), row, indicators=indicators)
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
        primal = noise + bound / (dual_estimator or 1) + self.estimate.estimator.value
        bound_noise += dual_noise * primal
        goal_noise += GOAL_AGREEMENT * np.nan_to_num(bound) / estimator_unit(self.case) ** 2
        exact = reference.goal.value if isinstance(reference, GoalChecks) else np.nan
        exact = exact if data.task.errors_from_reference(data) else exact_goal(data)[0]
        error = abs(exact - goal)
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
        u = super().check_galerkin(error, lipschitz, allowed)
        estimator = self.dual.estimate.estimator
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
        of_dual = estimator - 2 * self.dual.estimator_noise
        is_exact = min(of_dual, primal - 2 * estimator_round_off(self.solution)) <= 0
        reasons = {"round_off": is_exact, "precision": not self._is_shown(MARGIN)}
        of_both = super().further_stop_reasons() | self.dual.further_stop_reasons()
        return of_both | {reason for reason, applies in reasons.items() if applies}

    def release(self) -> None:
        vars(self.dual.system).pop("matrix")  # which a dual system would keep
        super().release()
