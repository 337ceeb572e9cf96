"""What `verify` checks of a run with a goal: the dual problem, and the two statements on ε ζ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from thbcore.assembly.system import GalerkinSystem
from thbcore.discretization.spline import Spline
from thbcore.loop.estimate import Estimate, residual_estimate
from thbcore.loop.goal import GoalEstimate, goal_of
from thbcore.loop.goal_error import exact_goal, needs_reference
from thbcore.loop.solve import system_on
from thbcore.loop.stopping import estimator_round_off, estimator_unit
from thbcore.norms.elements import ElementIntegrals
from thbcore.problem.rounding import rounding_of
from thbcore.storage.layout import ABOVE_ROUND_OFF, Record, Row
from thbcore.storage.records import further_splines
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import InputError
from thbcore.verification.extremes import largest
from thbcore.verification.faults import Fault
from thbcore.verification.recompute import LARGEST_LIPSCHITZ, Recomputed
from thbcore.verification.stored_values import AGREEMENT, Figure, indicator_faults
from thbcore.verification.verdict import FEW_DIGITS, FIXED_RULE, Finding, bounded

if TYPE_CHECKING:
    from thbcore.verification.audit import Audit

# Two computations of G(U) may differ by this share of ε ζ, which is far below the error of G(U).
GOAL_AGREEMENT = 1e-7


@dataclass
class RecomputedGoal(Recomputed):
    """A stored solution, with its dual solution."""

    dual: Recomputed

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
        return cls(spline, system, primal.estimate, primal.stored_indicators, dual)

    @cached_property
    def run_estimate(self) -> Estimate:
        return GoalEstimate.of(self.spline.case, super().run_estimate, self.dual.run_estimate)

    @cached_property
    def goal(self) -> float:
        """G(U)."""
        return goal_of(self.spline, self.dual.system.load)

    def figures(self, record: Record, reference: Recomputed | None) -> dict[str, Figure]:
        data, bound = self.spline.case.problem, self.run_estimate.bound
        dual_estimator, dual_noise = self.dual.run_estimate.estimator.value, self._dual_round_off
        noise = estimator_round_off(self.solution) / min(estimator_unit(self.spline.case), 1)
        bound_noise = 2 * AGREEMENT * bound + noise * dual_estimator
        bound_noise += dual_noise * (
            noise + bound / (dual_estimator or 1) + self.run_estimate.estimator.value
        )
        goal_noise = 1e3 * EPS * float(abs(self.dual.system.load) @ abs(self.x))
        goal_noise += GOAL_AGREEMENT * np.nan_to_num(bound) / estimator_unit(self.spline.case) ** 2
        exact = reference.goal if isinstance(reference, RecomputedGoal) else np.nan
        exact = exact if needs_reference(data) else exact_goal(data)[0]
        error = np.nan if np.isnan(record.row.get("goal_error", 0)) else abs(exact - self.goal)
        return {
            "goal": Figure(self.goal, goal_noise, may_be_empty=False),
            "goal_error": Figure(error, AGREEMENT * error + 2 * goal_noise),
            "dual_estimator": Figure(dual_estimator, AGREEMENT * dual_estimator + dual_noise),
            **dict.fromkeys(("goal_bound", "bound"), Figure(bound, bound_noise)),
        }

    @property
    def _dual_round_off(self) -> float:
        return estimator_round_off(self.dual.solution)

    def field_faults(self, k: int | None, record: Record) -> list[Fault]:
        """A fault for the dual indicator that is furthest off, if any is wrong."""
        row = record.row | {"estimator": record.row.get("dual_estimator", 0.0)}
        of_dual = Record(row, {"indicators": self.dual.stored_indicators})
        norm, samples = self.dual.run_estimate.estimator, self.dual.system.samples
        name = "fields/dual_indicators"
        return list(indicator_faults(k, of_dual, norm, self._dual_round_off, samples, name))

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
        return {"goal_error": max(error.true - error.allowed, 0), "goal_bound": bound}

    def further_stop_reasons(self) -> set[str]:
        """Those of the dual problem."""
        estimator = self.dual.run_estimate.estimator.value
        if np.isnan(estimator):
            return {"precision", "quadrature"}
        primal = self.estimate.bound * min(estimator_unit(self.spline.case), 1)
        shares = (
            estimator - 2 * self._dual_round_off,
            primal - 2 * estimator_round_off(self.solution),
        )
        return {"round_off"} if min(shares) <= 0 else set()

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
