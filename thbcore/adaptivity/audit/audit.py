"""The rules by which the statements of the paper are judged on the trace of a run.

The trace holds the quantities that the audit has measured, as a column [iterations] for each name.
NaN stands for what is unknown or left out. ε is the estimator, M the marked set, and Λ₀ the
Lipschitz constant of the indicators. docs/verification.md gives each rule in full.
"""

from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF, ACCURACY, AGREEMENT, ROUND_OFF
from thbcore.adaptivity.audit.findings import Faults, Finding, Trace, bounded, largest, smallest
from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.theory import theorem
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.face_sets import has_face_terms
from thbcore.support.arrays import Floats

SHARP_SLACK = 1.03  # C_up_sharp is a lower bound of the true constant, and may be this far short
LISTED = 500  # the most faults that are listed for one statement
# The hypotheses of any statement on the estimator, and those of a bound on an error.
FOR_ESTIMATOR = "given_source equation theory source coefficient elliptic map definite"
FOR_BOUND = FOR_ESTIMATOR + " refine zero admissible coercive outflow exact"
# Hypotheses that only a measurement shows to be missing.
FIXED_RULE = "converged integrals, without which the iterates are no Galerkin solutions"
FAR_ABOVE_BOUND = "an estimator that shows the error, and this run has warned that it does not"
FEW_DIGITS = "more digits of the exact value, since the iterates have passed its last one"
_SATURATION = "saturation: splitting every element must remove a fair share of the error"


def _before(values: Floats) -> Floats:
    """[iterations] a column shifted by one, so that each entry is that of the iteration before."""
    return np.append(np.nan, values[:-1])


class Audit:
    """The constants of the theory for one trace, and a method that judges each statement.

    Args:
        gamma: the γ of the stored history.
        degree: n in the oscillation h ‖r - Πₙr‖.

    Attributes:
        usable: [iterations] 1, or NaN where the estimator is near round-off. As a factor, it keeps
            such iterates out of the statements on the error and the estimator.
        steps: [iterations] 1 if an iterate and the one before are usable and its converged
            estimator is known, and else NaN.
        error, estimator: [iterations] their values on the usable iterates.
        residual: 1 if the run has the residual estimator, and else NaN. As a factor, it empties
            what belongs to that estimator.
        proven: likewise, but NaN also for an equation that the theorem does not cover.
        has_warned_of_error: whether the run has ended as if converged, with a far larger error.
    """

    def __init__(self, case: Case, trace: Trace, faults: Faults, gamma: float, degree: int) -> None:
        self.case, self.trace, self.faults = case, trace, faults
        self._stored_gamma, self.oscillation_degree = gamma, degree
        self.problem, self.theta = problem_of(case.problem), theorem.bulk(case)
        self.has_warned_of_error = bool(trace["large_error"][-1])
        noisy = trace["estimator"] <= ABOVE_ROUND_OFF * trace["round_off"]
        self.usable = np.where(noisy, np.nan, 1.0)
        self.steps = self.usable * _before(self.usable) * (0 * trace["true_estimator"] + 1)
        self.error, self.estimator = trace["error"] * self.usable, trace["estimator"] * self.usable
        self.residual = 1.0 if self.case.estimator == RESIDUAL_ESTIMATOR else np.nan
        self.proven = self.residual if case.problem.equation.has_theory else np.nan
        self.lipschitz_constant = largest(trace["Lambda0"])[0] * self.proven
        self.upper_constant = largest(self.error / self.estimator)[0]

    @cached_property
    def series(self) -> dict[str, Floats]:
        """[iterations] each constant as a single iterate or step shows it, by its name."""
        trace, error, estimator = self.trace, self.error, self.estimator
        steps, size = self.steps * self.residual, trace["mesh_size"]
        moved = trace["distance"] > ACCURACY * estimator / np.sqrt(trace["Lambda0"])
        change = np.where(moved, trace["indicator_change"] * steps / trace["distance"], np.nan)
        gaps = [abs(trace[name] / trace["true_" + name] - 1) for name in ("error", "estimator")]
        inexact = 1.0 if self.case.solver_tolerance else np.nan
        in_energy = self.residual if self.case.norm else 1.0  # others follow a user's norm
        return {
            "C_up": error / estimator,
            "C_up_H1": trace["h1_error"] / estimator * in_energy,
            "C_lb": trace["C_lb"] * in_energy * self.usable * (0 * trace["true_estimator"] + 1),
            "C_eff": estimator / error,
            "C_drel": trace["distance"] / trace["region_estimator"] * self.steps * in_energy,
            "lambda": trace["lambda"] * self.reducing_steps,
            "Lambda0": trace["Lambda0"] * self.proven,
            "Lambda0_observed": change**2,
            "alpha_observed": self.ratios(self.weight),
            "pythagoras_defect": self.defects,
            "complexity": (size - size[0]) / _before(np.cumsum(trace["marked_count"])),
            "support_ratio": trace["support_ratio"],
            "quadrature_defect": np.fmax(gaps[0], gaps[1] * self.residual) * self.usable,
            "algebraic_ratio": trace["algebraic_error"] / estimator * inexact,
            "C_up_sharp": trace["C_up_sharp"],
            "Lambda0_sharp": trace["Lambda0_sharp"],
        }

    @cached_property
    def reducing_steps(self) -> Floats:
        """[iterations] `steps`, but NaN where ε²(M) is lost in the round-off of ε².

        Only the marking of a task or of a user can choose such elements.
        """
        noise = self.trace["round_off"] * self.trace["true_estimator"]
        is_lost = _before(self.trace["marked_square"] - noise) <= 0
        return np.where(is_lost, np.nan, self.steps * self.residual)

    @cached_property
    def face_terms(self) -> bool:
        """Whether the estimator has terms on faces."""
        return has_face_terms(self.problem, first_mesh(self.case))

    @cached_property
    def lam(self) -> float:
        """The theorem's λ, the least share of ε²(Q) that splitting an element removes.

        It is 1 - c(F)², or 1 - c(F) with face terms, where c(F) bounds a child's h over its
        parent's.
        """
        mesh, shrink = first_mesh(self.case), largest(self.trace["shrink"])[0]
        if np.isnan(shrink):
            shrink = theorem.sizes_and_shrink(self.problem, mesh)[1]
        return theorem.reduction(shrink, self.face_terms) * self.residual

    @cached_property
    def gamma(self) -> float:
        """The theorem's γ, the weight of ε² in the quasi-error, from the whole run's constants."""
        return theorem.gamma(self.lam, self.theta, self.lipschitz_constant)

    @property
    def weight(self) -> float:
        """The γ at which the contraction is measured: the theorem's, or else the history's."""
        return self._stored_gamma if np.isnan(self.proven) else self.gamma

    @cached_property
    def natural_upper_constant(self) -> float:
        """The size up to which a constant in an upper bound of the error is unremarkable.

        An element may be m - 1 levels finer than the functions on it, which the constant feels.
        """
        spread = self.case.split ** (min((self.case.m or 2) - 2, 40) / 2)
        return largest(self.trace["longest_edge"])[0] * spread

    @cached_property
    def alpha(self) -> float:
        """The theorem's α, the factor by which each step at least reduces the quasi-error."""
        return theorem.alpha(self.lam, self.theta, self.gamma, self.upper_constant)

    @cached_property
    def defects(self) -> Floats:
        """[iterations] how far each step misses Pythagoras, over the squared error before it."""
        before = _before(self.error) ** 2 * (np.nan if self.case.norm else 1)
        return abs(before - self.error**2 - self.trace["distance"] ** 2) / before

    def quasi_errors(self, gamma: float) -> Floats:
        """[iterations] (error² + γ ε²)^½."""
        return np.sqrt(self.error**2 + gamma * self.estimator**2)

    def ratios(self, gamma: float) -> Floats:
        """[iterations] the quasi-error over that of the iteration before."""
        quasi = self.quasi_errors(gamma)
        return quasi / _before(quasi)

    def partition_of_unity(self) -> Finding:
        """The basis functions sum to one, and none is negative."""
        defect, worst = largest(self.trace["unity_defect"])
        least = smallest(self.trace["least_value"])[0]
        failure = f"a basis function has the negative coefficient {least:.4g}"
        holds, details = defect <= ROUND_OFF and least >= 0, {"least_value": least}
        finding = Finding(holds, defect, worst, ROUND_OFF, details)
        return replace(finding, failure=failure) if least < 0 else finding

    def admissibility(self) -> Finding:
        """The meshes are of class m, which bounds the levels and functions on an element."""
        trace, m = self.trace, self.case.m or np.nan
        most = m * prod(p + 1 for p in self.case.degree)
        too_large = trace["support_excess"] > 1 + ROUND_OFF
        breaches = {
            "an element has functions of more than m levels": trace["levels_on_element"] > m,
            f"an element has more than {most:.0f} functions": trace["functions_on_element"] > most,
            "a support is too large for one of its elements": too_large,
            "a mesh is not strictly admissible": trace["inadmissible"] > 0,
        }
        levels, worst = largest(trace["levels_on_element"])
        details = {
            "strictly_admissible": not trace["inadmissible"].any(),
            "functions_on_element": largest(trace["functions_on_element"])[0],
            "functions_bound": most,
            "support_ratio": largest(trace["support_ratio"])[0],
        }
        for failure, wrong in breaches.items():
            if wrong.any():
                return Finding(False, levels, int(wrong.argmax()), m, details, failure=failure)
        return Finding(True, levels, worst, m, details)

    def refinement(self) -> Finding:
        """Every marked element is split, and no element is split twice or merged."""
        kinds = ("unsplit", "split_twice", "merged")
        faults, worst = largest(np.sum([self.trace[kind] for kind in kinds], axis=0))
        counts = {kind: np.nansum(self.trace[kind]) for kind in kinds}
        return Finding(faults == 0, faults, worst, 0, counts)

    def doerfler(self) -> Finding:
        """The marked elements hold their share of the estimator: ε(M) ≥ θ ε."""
        share, worst = smallest(self.trace["bulk"])
        return Finding(share >= self.theta * (1 - ROUND_OFF), share, worst, self.theta)

    def upper_bound(self) -> Finding:
        """The estimator is reliable: C_up = error / ε stays bounded."""
        # The two norms are equivalent, so one verdict serves for both.
        values, levels = self.series["C_up"], self.trace["levels"]
        natural, in_h1 = self.natural_upper_constant, largest(self.series["C_up_H1"])[0]
        if self.has_warned_of_error and self.case.problem.task.bound == "estimator":
            return replace(bounded(values, levels, natural, C_up_H1=in_h1), unmet=FAR_ABOVE_BOUND)
        if self.case.estimator.own:  # a user's may be in the units of the error or of the residual
            natural = max(natural, 1.0)
        elif self.case.estimator != RESIDUAL_ESTIMATOR:
            # For h-h/2 the bound is no theorem: it is equivalent to the saturation assumption.
            finding = bounded(values, levels, 1.0, C_up_H1=in_h1)
            saturated = finding.holds and not finding.unmet
            return finding if saturated else replace(finding, unmet=_SATURATION)
        return bounded(values, levels, natural, C_up_H1=in_h1)

    def sharp_upper_bound(self) -> Finding:
        """On each mesh whose C_up_sharp has settled, error ≤ C_up_sharp ε."""
        settled = np.where(self.trace["unsettled"] > 0, np.nan, self.series["C_up_sharp"])
        ratio, worst = largest(self.series["C_up"] / settled)
        unmet = None
        if np.isnan(settled).all():
            unmet = "a C_up_sharp that has settled"
        elif ratio > SHARP_SLACK and self.case.quadrature != "auto":
            unmet = FIXED_RULE
        return Finding(ratio <= SHARP_SLACK, ratio, worst, SHARP_SLACK, unmet=unmet)

    def sharp_constant_bounded(self) -> Finding:
        """The constant of the upper bound for all data stays bounded."""
        return bounded(self.series["C_up_sharp"], self.trace["levels"], self.natural_upper_constant)

    def lower_bound(self) -> Finding:
        """The estimator is efficient: ε(Q) over the local error plus oscillation stays bounded."""
        # Λ₀ holds the inverse estimate of degree p; the proof needs that of Πₙr times a bubble.
        bubble = ((self.oscillation_degree + 2) / max(self.case.degree)) ** 2
        first = next(filter(None, self.trace["Lambda0"]), 0)  # it is 0 on a mesh without unknowns
        natural = 1 + bubble * np.sqrt(first * self.problem.typical["diffusion"])
        return bounded(self.series["C_lb"], self.trace["levels"], natural)

    def pythagoras(self) -> Finding:
        """Each step lowers the squared error by the squared distance between its two iterates."""
        defect, worst = largest(self.defects)
        return Finding(defect <= ACCURACY, defect, worst, ACCURACY)

    def indicator_reduction(self) -> Finding:
        """For a fixed spline, refining lowers ε² by at least λ ε²(M)."""
        measured, worst = smallest(self.series["lambda"])
        overall, where = smallest(self.trace["lambda_overall"] * self.reducing_steps)
        holds = measured >= self.lam - ACCURACY
        finding = Finding(holds, measured, worst, self.lam, {"lambda_overall": overall})
        if finding.holds and overall < self.lam - ACCURACY:
            failure = f"over all elements, λ is {overall:.4g}, below {self.lam:.4g}"
            return replace(finding, holds=False, worst=where, failure=failure)
        return finding

    def lipschitz(self) -> Finding:
        """On one mesh, the indicators change by at most Λ₀^½ times the change in the spline."""
        change, distance = self.trace["indicator_change"] * self.steps, self.trace["distance"]
        constants = self.series["Lambda0"]
        excess, worst = largest((change - np.sqrt(constants) * distance) / self.estimator)
        if excess > ACCURACY:  # a step is held to the Λ₀ of its own mesh
            seen = float((change / distance)[worst] ** 2)
            return Finding(False, seen, worst, float(constants[worst]))
        observed, observed_at = largest(self.series["Lambda0_observed"])
        return Finding(True, observed, observed_at or worst, self.lipschitz_constant)

    def estimator_reduction(self) -> Finding:
        """After a step, ε² is at most (1 + δ)(ε² - λ ε²(M)) + (1 + 1/δ) Λ₀ distance²."""
        trace, delta = self.trace, theorem.delta(self.lam, self.theta)
        squares = np.square(trace["true_estimator"])
        bound = (1 + delta) * _before(squares - self.lam * trace["marked_square"])
        bound += (1 + 1 / delta) * self.lipschitz_constant * trace["distance"] ** 2
        ratio, worst = largest(squares / abs(bound) * self.steps)
        return Finding(ratio <= 1 + ACCURACY, ratio, worst, 1.0, {"delta": delta})

    def _allowed_ratios(self) -> Floats:
        """[iterations] the largest ratio of quasi-errors that each step may have.

        This is α, raised by any tolerated defect in Pythagoras, which the proof takes as exact.
        """
        return np.sqrt(self.alpha**2 + np.where(self.defects <= ACCURACY, self.defects, 0))

    def contraction(self) -> Finding:
        """Each step reduces the quasi-error at least by the factor α."""
        ratios, gammas = self.series["alpha_observed"], np.logspace(-8, 2, 41)
        worst_ratio, worst = largest(ratios)
        if worst is None:
            return Finding(False, np.nan, None)
        curve = np.array([self.ratios(gamma) for gamma in gammas])
        worsts, means = np.nanmax(curve, axis=1), np.exp(np.nanmean(np.log(curve), axis=1))
        # A curve that is flat up to an end of the search has no best γ either.
        is_inside = worsts.min() < min(worsts[0], worsts[-1]) - ROUND_OFF
        adds_unknowns = self.trace["dofs"] > _before(self.trace["dofs"])
        details = {
            "alpha_mean": np.exp(np.nanmean(np.log(ratios))),
            "alpha_with_new_dofs": largest(np.where(adds_unknowns, ratios, np.nan))[0],
            "steps_without_new_dofs": np.flatnonzero(~adds_unknowns)[1:],
            "best_gamma": gammas[worsts.argmin()] if is_inside else np.nan,
            "best_alpha": worsts.min(),
            "by_gamma": {"gamma": gammas, "worst": worsts, "mean": means},
        }
        holds = not (ratios > self._allowed_ratios()).any()
        failure = f"1 - α is {1 - worst_ratio:.4g}, and the theorem promises {1 - self.alpha:.4g}"
        return Finding(holds, worst_ratio, worst, self.alpha, details, failure=failure)

    def geometric_convergence(self) -> Finding:
        """After k steps, error + γ ε ≤ M αᵏ with the theorem's α. The least such M is measured."""
        total = self.error + self.gamma * self.estimator
        known = np.flatnonzero(total > 0)
        if len(known) < 2:
            return Finding(False, np.nan, None)
        first, steps = known[0], np.arange(len(total)) - known[0]
        # By Cauchy–Schwarz, error + γ ε ≤ (1 + γ)^½ · quasi-error.
        bound = np.sqrt(1 + self.gamma) * self.quasi_errors(self.gamma)[first]
        powers = np.cumprod(np.where(steps > 0, self._allowed_ratios(), 1))
        least, worst = largest(np.where(steps > 0, total / powers, np.nan))
        rate = np.exp(np.polyfit(steps[known], np.log(total[known]), 1)[0])
        details = {"alpha_fitted": rate, "M": largest(total / rate**steps)[0], "M_theorem": bound}
        return Finding(least <= bound * (1 + ROUND_OFF), least, worst, bound, details)

    def complexity(self) -> Finding:
        """The number of added elements over that of all marked ones stays bounded."""
        case = self.case
        natural = (case.split**case.dim - 1) * prod(2 * p + 1 for p in case.degree)
        return bounded(self.series["complexity"], self.trace["levels"], natural, is_mean=True)

    def discrete_reliability(self) -> Finding:
        """The distance between two iterates over ε near the refined elements stays bounded."""
        ratios, natural = self.series["C_drel"], self.natural_upper_constant
        optimal = (1 + self.lipschitz_constant * largest(ratios)[0] ** 2) ** -0.5
        return bounded(ratios, self.trace["levels"], natural, theta_opt=optimal)

    def _faultless(self, name: str, values: Floats, bound: float) -> Finding:
        """The finding for a statement that holds if no fault was recorded under its name."""
        faults, (measured, worst) = self.faults[name], largest(values)
        if faults:
            worst = next((f.iteration for f in faults if f.iteration is not None), len(values) - 1)
        some = f"{len(faults)} stored values are" if len(faults) > 1 else "a stored value is"
        details = {"faults": faults[:LISTED]}
        return Finding(not faults, measured, worst, bound, details, failure=f"{some} wrong")

    def galerkin(self) -> Finding:
        """The stored coefficients take the Dirichlet data and solve the Galerkin equations."""
        return self._faultless("galerkin", self.trace["galerkin_defect"], AGREEMENT)

    def marking(self) -> Finding:
        """The stored marked elements are those that MARK chooses."""
        return self._faultless("marking", self.trace["wrong_marks"], 0)

    def next_mesh(self) -> Finding:
        """The first mesh is that of the case, and each later one is the result of REFINE."""
        return self._faultless("next_mesh", self.trace["wrong_elements"], 0)

    def stored_figures(self) -> Finding:
        """The stored values agree with those that are computed again."""
        count = np.full(len(self.error), len(self.faults["stored_figures"]))
        return self._faultless("stored_figures", count, 0)
