"""The statements of the paper, each as a rule that is applied to the trace of a run.

The trace holds the quantities that the audit has measured, as a column [iterations] for each name.
NaN stands for what is unknown or left out. ε is the estimator, M the marked set, and Λ₀ the
Lipschitz constant of the indicators. docs/verification.md gives each rule in full.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from thbcore.discretization.first_mesh import first_mesh
from thbcore.problem.case import Case
from thbcore.problem.method import RESIDUAL_ESTIMATOR
from thbcore.problem.problem import problem_of
from thbcore.sampling.face_sets import has_face_terms
from thbcore.storage.layout import ABOVE_ROUND_OFF
from thbcore.support.arrays import Floats
from thbcore.theory import theorem
from thbcore.verification.replay import ACCURACY
from thbcore.verification.stored_values import AGREEMENT
from thbcore.verification.trace import Faults, Trace
from thbcore.verification.verdict import Finding, bounded, largest, smallest

ROUND_OFF = 1e-10  # the relative slack in a statement that holds exactly
LISTED = 500  # the most faults that are listed for one statement
_SATURATION = "saturation: splitting every element must remove a fair share of the error"


def _before(values: Floats) -> Floats:
    """[iterations] a column shifted by one, so that each entry is that of the iteration before."""
    return np.append(np.nan, values[:-1])


class Audit:
    """The constants of the theory for one trace, and a method that judges each statement.

    Attributes:
        usable: [iterations] 1, or NaN where the estimator is near round-off. As a factor, it keeps
            such iterates out of the statements on the error and the estimator.
        steps: [iterations] 1 if an iterate and the one before are usable and its converged
            estimator is known, and else NaN.
        error, estimator: [iterations] their values on the usable iterates.
    """

    def __init__(self, case: Case, trace: Trace, faults: Faults, oscillation_degree: int) -> None:
        self.faults, self.oscillation_degree = faults, oscillation_degree
        self.case, self.trace, self.theta = case, trace, theorem.bulk(case)
        self.problem = problem_of(case.problem)
        noisy = trace["estimator"] <= ABOVE_ROUND_OFF * trace["round_off"]
        self.usable = np.where(noisy, np.nan, 1.0)
        self.steps = self.usable * _before(self.usable) * (0 * trace["true_estimator"] + 1)
        self.error, self.estimator = trace["error"] * self.usable, trace["estimator"] * self.usable
        self.lipschitz_constant = largest(trace["Lambda0"])[0]
        self.upper_constant = largest(self.error / self.estimator)[0]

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
        return theorem.reduction(shrink, self.face_terms)

    @cached_property
    def gamma(self) -> float:
        """The theorem's γ, the weight of ε² in the quasi-error, from the whole run's constants."""
        return theorem.gamma(self.lam, self.theta, self.lipschitz_constant)

    @cached_property
    def alpha(self) -> float:
        """The theorem's α, the factor by which each step at least reduces the quasi-error."""
        return theorem.alpha(self.lam, self.theta, self.gamma, self.upper_constant)

    @cached_property
    def defects(self) -> Floats:
        """[iterations] how far each step misses Pythagoras, over the squared error before it."""
        before = _before(self.error) ** 2
        return abs(before - self.error**2 - self.trace["distance"] ** 2) / before

    def ratios(self, gamma: float) -> Floats:
        """[iterations] the quasi-error (error² + γ ε²)^½ over that of the iteration before."""
        quasi = np.sqrt(self.error**2 + gamma * self.estimator**2)
        return quasi / _before(quasi)

    def partition_of_unity(self) -> Finding:
        """The basis functions sum to one, and none is negative."""
        defect, worst = largest(self.trace["unity_defect"])
        least = smallest(self.trace["least_value"])[0]
        return Finding(
            defect <= ROUND_OFF and least >= 0, defect, worst, ROUND_OFF, {"least_value": least}
        )

    def admissibility(self) -> Finding:
        """The meshes are of class m, which bounds the levels and functions on an element."""
        trace, m = self.trace, self.case.m or np.nan
        most = m * prod(p + 1 for p in self.case.degree)
        wrong = (trace["inadmissible"] > 0) | (trace["support_excess"] > 1 + ROUND_OFF)
        wrong |= (trace["levels_on_element"] > m) | (trace["functions_on_element"] > most)
        levels, worst = largest(trace["levels_on_element"])
        details = {
            "strictly_admissible": not trace["inadmissible"].any(),
            "functions_on_element": largest(trace["functions_on_element"])[0],
            "functions_bound": most,
            "support_ratio": largest(trace["support_ratio"])[0],
        }
        if wrong.any():
            worst = int(wrong.argmax())
        return Finding(not wrong.any(), levels, worst, m, details)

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
        energy, h1 = self.error / self.estimator, self.trace["h1_error"] / self.estimator
        levels, natural = self.trace["levels"], largest(self.trace["longest_edge"])[0]
        if self.case.estimator.own:  # a user's may be in the units of the error or of the residual
            natural = max(natural, 1.0)
        elif self.case.estimator != RESIDUAL_ESTIMATOR:
            # For h-h/2 the bound is no theorem: it is equivalent to the saturation assumption.
            finding = bounded(energy, levels, 1.0, C_up_H1=largest(h1)[0])
            saturated = finding.holds and not finding.unmet
            return finding if saturated else replace(finding, unmet=_SATURATION)
        return bounded(energy, levels, natural, C_up_H1=largest(h1)[0])

    def lower_bound(self) -> Finding:
        """The estimator is efficient: ε(Q) over the local error plus oscillation stays bounded."""
        values = self.trace["C_lb"] * self.usable * (0 * self.trace["true_estimator"] + 1)
        # Λ₀ holds the inverse estimate of degree p; the proof needs that of Πₙr times a bubble.
        bubble = ((self.oscillation_degree + 2) / max(self.case.degree)) ** 2
        natural = 1 + bubble * np.sqrt(self.trace["Lambda0"][0] * self.problem.typical["diffusion"])
        return bounded(values, self.trace["levels"], natural)

    def pythagoras(self) -> Finding:
        """Each step lowers the squared error by the squared distance between its two iterates."""
        defect, worst = largest(self.defects)
        return Finding(defect <= ACCURACY, defect, worst, ACCURACY)

    def indicator_reduction(self) -> Finding:
        """For a fixed spline, refining lowers ε² by at least λ ε²(M)."""
        measured, worst = smallest(self.trace["lambda"] * self.steps)
        overall = smallest(self.trace["lambda_overall"] * self.steps)[0]
        holds = min(measured, overall) >= self.lam - ACCURACY
        return Finding(holds, measured, worst, self.lam, {"lambda_overall": overall})

    def lipschitz(self) -> Finding:
        """On one mesh, the indicators change by at most Λ₀^½ times the change in the spline."""
        change, distance = self.trace["indicator_change"] * self.steps, self.trace["distance"]
        moved = distance > ACCURACY * self.estimator / np.sqrt(self.trace["Lambda0"])
        excess, worst = largest(
            (change - np.sqrt(self.trace["Lambda0"]) * distance) / self.estimator
        )
        observed, observed_at = largest(np.where(moved, change / distance, np.nan) ** 2)
        holds = excess <= ACCURACY
        return Finding(
            holds,
            observed,
            observed_at if holds and observed_at else worst,
            self.lipschitz_constant,
        )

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
        ratios, gammas = self.ratios(self.gamma), np.logspace(-8, 2, 41)
        worst_ratio, worst = largest(ratios)
        if worst is None:
            return Finding(False, np.nan, None)
        curve = np.array([self.ratios(gamma) for gamma in gammas])
        worsts, means = np.nanmax(curve, axis=1), np.exp(np.nanmean(np.log(curve), axis=1))
        details = {
            "alpha_mean": np.exp(np.nanmean(np.log(ratios))),
            "best_gamma": gammas[worsts.argmin()],
            "best_alpha": worsts.min(),
            "by_gamma": {"gamma": gammas, "worst": worsts, "mean": means},
        }
        holds = not (ratios > self._allowed_ratios()).any()
        return Finding(holds, worst_ratio, worst, self.alpha, details)

    def geometric_convergence(self) -> Finding:
        """After k steps, error + γ ε is at most a constant times αᵏ."""
        total = self.error + self.gamma * self.estimator
        known = np.flatnonzero(total > 0)
        if len(known) < 2:
            return Finding(False, np.nan, None)
        first, steps = known[0], np.arange(len(total)) - known[0]
        # By Cauchy–Schwarz, error + γ ε ≤ (1 + γ)^½ · quasi-error.
        start = np.sqrt(
            (1 + self.gamma) * (self.error[first] ** 2 + self.gamma * self.estimator[first] ** 2)
        )
        bound = start * np.cumprod(np.where(steps > 0, self._allowed_ratios(), 1))
        excess, worst = largest(np.where(steps > 0, total / bound, np.nan))
        rate = np.exp(np.polyfit(steps[known], np.log(total[known]), 1)[0])
        details = {"M": largest(total / rate**steps)[0], "M_theorem": start}
        return Finding(excess <= 1 + ROUND_OFF, rate, worst, self.alpha, details)

    def complexity(self) -> Finding:
        """The number of added elements over that of all marked ones stays bounded."""
        size, case = self.trace["mesh_size"], self.case
        ratios = (size - size[0]) / _before(np.cumsum(self.trace["marked_count"]))
        natural = (case.split**case.dim - 1) * prod(2 * p + 1 for p in case.degree)
        return bounded(ratios, self.trace["levels"], natural)

    def discrete_reliability(self) -> Finding:
        """The distance between two iterates over ε near the refined elements stays bounded."""
        trace = self.trace
        ratios = trace["distance"] / trace["region_estimator"] * self.steps
        optimal = (1 + self.lipschitz_constant * largest(ratios)[0] ** 2) ** -0.5
        natural = largest(trace["longest_edge"])[0]
        return bounded(ratios, trace["levels"], natural, theta_opt=optimal)

    def _faultless(self, name: str, values: Floats, bound: float) -> Finding:
        """The finding for a statement that holds if no fault was recorded under its name."""
        faults, (measured, worst) = self.faults[name], largest(values)
        if faults:
            worst = next((f.iteration for f in faults if f.iteration is not None), len(values) - 1)
        return Finding(not faults, measured, worst, bound, {"faults": faults[:LISTED]})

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


@dataclass(frozen=True)
class Statement:
    """A statement, the symbol of what is measured, and the hypotheses that it needs."""

    check: Callable[[Audit], Finding]
    symbol: str
    needs: str  # keys of `unmet_hypotheses`, separated by spaces

    @property
    def on_estimator(self) -> bool:
        """Whether the statement is about the estimator, so that face terms change its proof."""
        return _ESTIMATOR in self.needs


_ESTIMATOR = "equation source coefficient elliptic map definite"
_RESIDUAL = _ESTIMATOR + " residual bounded refine"
_BOUND = _ESTIMATOR + " refine zero admissible coercive outflow exact"
_CONTRACTION = _BOUND + " doerfler symmetric residual bounded"
STATEMENTS = {
    "partition_of_unity": Statement(Audit.partition_of_unity, "max |Στ - 1|", "truncated"),
    "admissibility": Statement(
        Audit.admissibility, "levels on an element", "admissible graded refine"
    ),
    "refinement": Statement(Audit.refinement, "wrongly split elements", "refine"),
    "doerfler": Statement(Audit.doerfler, "min ε(M) / ε", "doerfler"),
    "upper_bound": Statement(Audit.upper_bound, "C_up", _BOUND),
    "lower_bound": Statement(Audit.lower_bound, "C_lb", _RESIDUAL),
    "pythagoras": Statement(
        Audit.pythagoras, "defect", "equation zero map weak definite symmetric exact"
    ),
    "indicator_reduction": Statement(Audit.indicator_reduction, "λ", _RESIDUAL),
    "lipschitz": Statement(Audit.lipschitz, "Λ₀ seen", _RESIDUAL),
    "estimator_reduction": Statement(Audit.estimator_reduction, "ε² over its bound", _RESIDUAL),
    "contraction": Statement(Audit.contraction, "worst ratio", _CONTRACTION),
    "geometric_convergence": Statement(Audit.geometric_convergence, "fitted α", _CONTRACTION),
    "complexity": Statement(Audit.complexity, "(#Q_k - #Q_0) / Σ#M", "admissible refine"),
    "galerkin": Statement(Audit.galerkin, "distance / error", "equation"),
    "marking": Statement(Audit.marking, "wrong marks", "known"),
    "next_mesh": Statement(Audit.next_mesh, "wrong elements", "refine"),
    "stored_figures": Statement(Audit.stored_figures, "wrong figures", ""),
    "discrete_reliability": Statement(Audit.discrete_reliability, "C_drel", _BOUND + " residual"),
}
