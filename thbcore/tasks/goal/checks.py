"""What `verify` checks of a run with a goal: the dual problem, and the two statements on ε ζ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.loop.estimate import Estimate, residual_estimate
from thbcore.adaptivity.loop.round_off import MARGIN, estimator_round_off, estimator_unit
from thbcore.adaptivity.loop.solve import system_on
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.norms.elements import ElementIntegrals
from thbcore.galerkin.norms.faces import dirichlet_shares
from thbcore.runs.storage.layout import ABOVE_ROUND_OFF, Record, Row
from thbcore.runs.storage.records import further_splines
from thbcore.runs.verification.extremes import largest
from thbcore.runs.verification.faults import Fault
from thbcore.runs.verification.recompute import LARGEST_LIPSCHITZ, Recomputed
from thbcore.runs.verification.stored_values import AGREEMENT, Figure, has_cause, indicator_faults
from thbcore.runs.verification.verdict import (
    FAR_ABOVE_BOUND,
    FEW_DIGITS,
    FIXED_RULE,
    Finding,
    bounded,
)
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import InputError
from thbcore.tasks.goal.error import exact_goal, needs_reference
from thbcore.tasks.goal.steps import GoalEstimate, GoalValue, goal_of, is_negligible

if TYPE_CHECKING:
    from thbcore.runs.verification.audit import Audit

# Two computations of G(U) may differ by this share of ε ζ, which is far below the error of G(U).
GOAL_AGREEMENT = 1e-7


@dataclass
class RecomputedGoal(Recomputed):
    """A stored solution, with its dual solution.

    Attributes:
        shares: [elements] those of δ, the error from the Dirichlet data.
        run_shares: those that the run has used. Earlier releases did not know δ, and used none.
    """

    dual: Recomputed
    goal: GoalValue
    shares: Floats
    run_shares: Floats

    @classmethod
    def of(
        cls,
        record: Record,
        spline: Spline,
        system: GalerkinSystem,
        integrals: ElementIntegrals | None = None,
        before: Recomputed | None = None,
    ) -> Recomputed:
        z, stored = further_splines(spline, record)["dual"], record.fields.get("dual_indicators")
        if stored is None or len(stored) != len(spline.mesh):
            raise InputError("its dual indicators do not fit its mesh")
        previous = before.dual.solution if isinstance(before, RecomputedGoal) else None
        dual_system = system_on(z.case, z.space, previous, system)
        estimate = residual_estimate(dual_system.samples, z.carrier_coefficients)
        primal = Recomputed.of(record, spline, system, integrals)
        dual = Recomputed(z, dual_system, estimate, stored)
        goal = goal_of(spline, z, system, dual_system)
        shares = dirichlet_shares(
            system.samples, spline.carrier_coefficients, z.carrier_coefficients
        )
        # A run without δ stands, unless it has ended as converged where δ forbids that.
        is_small = is_negligible(shares, goal) or shares.sum() <= (spline.case.stop.tolerance or 0)
        ends_wrongly = record.stop_reason in ("tolerance", "round_off") and not is_small
        run_shares = shares if "dirichlet_shares" in record.fields or ends_wrongly else 0 * shares
        further = dual, goal, shares, run_shares
        return cls(spline, system, primal.estimate, primal.stored_indicators, *further)

    @cached_property
    def run_estimate(self) -> Estimate:
        both = super().run_estimate, self.dual.run_estimate
        return GoalEstimate.of(self.spline.case, *both, self.run_shares)

    def _is_shown(self, factor: float) -> bool:
        """Whether the goal could be given if its round-off were this many times as large."""
        goal = self.goal._replace(round_off=factor * self.goal.round_off)
        return goal.is_shown(self.spline.case, self.run_estimate.bound)

    def figures(self, record: Record, reference: Recomputed | None) -> dict[str, Figure]:
        data, bound, goal = self.spline.case.problem, self.run_estimate.bound, self.goal.value
        dual_estimator, dual_noise = self.dual.run_estimate.estimator.value, self._dual_round_off
        noise = estimator_round_off(self.solution) / min(estimator_unit(self.spline.case), 1)
        goal_noise = 1e3 * EPS * self.goal.size
        bound_noise = AGREEMENT * bound + noise * dual_estimator + goal_noise
        bound_noise += dual_noise * (
            noise + bound / (dual_estimator or 1) + self.run_estimate.estimator.value
        )
        goal_noise += GOAL_AGREEMENT * np.nan_to_num(bound) / estimator_unit(self.spline.case) ** 2
        exact = reference.goal.value if isinstance(reference, RecomputedGoal) else np.nan
        error = abs((exact if needs_reference(data) else exact_goal(data)[0]) - goal)
        if np.isnan(record.row.get("goal_error", 0)) and has_cause(record, "goal_error"):
            error = np.nan
        no_dual, no_bound = has_cause(record, "dual_estimator"), has_cause(record, "estimator")
        return {
            "goal": Figure(
                goal if self._is_shown(MARGIN**-2) else np.nan,
                goal_noise,
                not self._is_shown(MARGIN),
            ),
            "goal_error": Figure.near(error, 2 * goal_noise, False),
            "dual_estimator": Figure.near(dual_estimator, dual_noise, no_dual),
            **dict.fromkeys(
                ("goal_bound", "bound"), Figure.near(bound, bound_noise, no_dual or no_bound)
            ),
        }

    @property
    def _dual_round_off(self) -> float:
        return self.dual.estimator_noise

    def field_faults(self, k: int | None, record: Record) -> list[Fault]:
        """A fault for the dual indicator that is furthest off, and one for wrong shares of δ."""
        row = record.row | {"estimator": record.row.get("dual_estimator", 0.0)}
        of_dual = Record(row, {"indicators": self.dual.stored_indicators})
        norm, samples = self.dual.run_estimate.estimator, self.dual.system.samples
        name = "fields/dual_indicators"
        faults = list(indicator_faults(k, of_dual, norm, self._dual_round_off, samples, name))
        stored = record.fields.get("dirichlet_shares", self.shares)
        allowed = AGREEMENT * self.shares.sum() + 1e3 * self.goal.round_off
        if len(stored) != len(self.shares) or not abs(stored - self.shares).sum() <= allowed:
            faults.append(Fault("fields/dirichlet_shares", k, stored.sum(), self.shares.sum()))
        return faults

    def check_galerkin(
        self, k: int | None, error: float, lipschitz: float, version: float, allowed: float
    ) -> tuple[float, float, list[Fault]]:
        """Check U, and likewise Z, whose error is not known."""
        algebraic, defect, faults = super().check_galerkin(k, error, lipschitz, version, allowed)
        case, estimator = self.spline.case, self.dual.run_estimate.estimator.value
        allowed = (case.solver_tolerance or 0.0) * np.nan_to_num(estimator)
        lipschitz = np.fmin(lipschitz, LARGEST_LIPSCHITZ * estimator_unit(case) ** 2)
        _, of_dual, more = self.dual.check_galerkin(k, np.nan, lipschitz, version, allowed)
        return algebraic, max(defect, of_dual), faults + more

    def trace_row(self, figures: dict[str, Figure]) -> Row:
        """The goal's error and its bound. They are left out if ζ is near round-off."""
        if figures["dual_estimator"].true <= ABOVE_ROUND_OFF * self._dual_round_off:
            return {}
        error, bound = figures["goal_error"], figures["goal_bound"].true
        certain = np.maximum(error.true - error.allowed - self.goal.round_off, 0)
        return {"goal_error": certain, "goal_bound": bound}

    def further_stop_reasons(self) -> set[str]:
        """Those of the dual problem, and that of a goal which round-off hides."""
        estimator = self.dual.run_estimate.estimator.value
        if np.isnan(estimator):
            return {"precision", "quadrature"}
        primal = self.estimate.bound * min(estimator_unit(self.spline.case), 1)
        shares = (
            estimator - 2 * self._dual_round_off,
            primal - 2 * estimator_round_off(self.solution),
        )
        reasons = {"round_off": min(shares) <= 0, "precision": not self._is_shown(MARGIN)}
        of_both = super().further_stop_reasons() | self.dual.further_stop_reasons()
        return of_both | {reason for reason, applies in reasons.items() if applies}

    def release(self) -> None:
        self.dual.solution  # noqa: B018  the next iterate needs it, and it needs the matrix
        vars(self.dual.system).pop("matrix")
        super().release()


def _bounded_ratio(audit: "Audit", errors: Floats) -> Finding:
    ratios = errors / audit.trace["goal_bound"] * audit.usable
    natural = max(audit.natural_upper_constant, 1 * np.isnan(audit.residual)) ** 2
    return bounded(ratios, audit.trace["levels"], natural, C_goal=largest(ratios)[0])


def goal_bound(audit: "Audit") -> Finding:
    """The goal's error is bounded by the two estimators: |G(u) - G(U)| / (ε ζ) stays bounded."""
    errors, goal = audit.trace["goal_error"], audit.case.problem.goal
    finding = _bounded_ratio(audit, errors)
    if audit.has_warned_of_error:
        return replace(finding, unmet=FAR_ABOVE_BOUND)
    if not finding.holds and audit.case.quadrature != "auto":
        return replace(finding, unmet=FIXED_RULE)
    if (finding.holds and not finding.unmet) or not (goal and goal.value):
        return finding
    rounding = rounding_of(audit.case.problem, goal.value, least_digits=1)
    explained = _bounded_ratio(audit, np.maximum(errors - rounding, 0)).holds
    return replace(finding, unmet=FEW_DIGITS) if explained and rounding else finding


def goal_convergence(audit: "Audit") -> Finding:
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
