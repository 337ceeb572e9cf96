"""The statements that `verify` judges, each with its rule and its hypotheses."""

from collections.abc import Callable
from dataclasses import dataclass

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.method import SHARP_CONSTANTS
from thbcore.runs.verification.audit import Audit
from thbcore.runs.verification.verdict import Finding
from thbcore.tasks.eigenvalues import checks as eigenvalues
from thbcore.tasks.goal import checks as goal


@dataclass(frozen=True)
class Statement:
    """A statement, the symbol of what is measured, and the hypotheses that it needs."""

    check: Callable[[Audit], Finding]
    symbol: str
    needs: str  # keys of `unmet_hypotheses`, separated by spaces
    is_extension: bool = False  # whether it is from the later literature on goals and eigenvalues

    @property
    def on_estimator(self) -> bool:
        """Whether the statement is about the estimator, so that face terms change its proof."""
        return _ESTIMATOR in self.needs


_ESTIMATOR = "given_source equation source coefficient elliptic map definite"
_RESIDUAL = _ESTIMATOR + " residual bounded refine"
_BOUND = _ESTIMATOR + " refine zero admissible coercive outflow exact"
_CONTRACTION = _BOUND + " by_energy doerfler symmetric residual bounded"
# With the sharp constants of its own meshes, a run needs no admissibility.
_ALL_DATA = _ESTIMATOR + " residual bounded zero symmetric exact"
SHARP_CONTRACTION = _ALL_DATA + " by_energy doerfler refine"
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
        Audit.pythagoras, "defect", "given_source equation zero map weak definite symmetric exact"
    ),
    "indicator_reduction": Statement(Audit.indicator_reduction, "λ", _RESIDUAL),
    "lipschitz": Statement(Audit.lipschitz, "Λ₀ seen", _RESIDUAL),
    "estimator_reduction": Statement(Audit.estimator_reduction, "ε² over its bound", _RESIDUAL),
    "contraction": Statement(Audit.contraction, "worst ratio", _CONTRACTION),
    "geometric_convergence": Statement(
        Audit.geometric_convergence, "M for the theorem's α", _CONTRACTION
    ),
    "complexity": Statement(Audit.complexity, "(#Q_k - #Q_0) / Σ#M", "admissible refine"),
    "galerkin": Statement(Audit.galerkin, "distance / error", "equation"),
    "marking": Statement(Audit.marking, "wrong marks", "known"),
    "next_mesh": Statement(Audit.next_mesh, "wrong elements", "refine"),
    "stored_figures": Statement(Audit.stored_figures, "wrong values", ""),
    "discrete_reliability": Statement(Audit.discrete_reliability, "C_drel", _BOUND + " residual"),
}
# These two are judged only on a run that measures the sharp constants.
SHARP_STATEMENTS = {
    "sharp_upper_bound": Statement(Audit.sharp_upper_bound, "C_up / C_up_sharp", _ALL_DATA),
    "sharp_constant_bounded": Statement(
        Audit.sharp_constant_bounded, "C_up_sharp", _ESTIMATOR + " residual admissible refine"
    ),
}
GOAL_STATEMENTS = {
    "goal_bound": Statement(goal.goal_bound, "C_goal", _BOUND + " weight dual_flux", True),
    "goal_convergence": Statement(
        goal.goal_convergence,
        "P_k Σ 1 / P_j",
        _BOUND + " doerfler residual bounded weight dual_flux",
        True,
    ),
}
EIGENVALUE_STATEMENTS = {
    "eigenvalues_fall": Statement(eigenvalues.eigenvalues_fall, "Λ_k - Λ_(k-1)", "map", True),
    "eigenvalues_above": Statement(eigenvalues.eigenvalues_above, "λ - Λ", "map", True),
}
ALL_STATEMENTS = STATEMENTS | SHARP_STATEMENTS | GOAL_STATEMENTS | EIGENVALUE_STATEMENTS


def statements_for(case: Case) -> dict[str, Statement]:
    """The statements that are judged on a run of a case."""
    statements = STATEMENTS | (SHARP_STATEMENTS if SHARP_CONSTANTS in case.measure else {})
    statements |= GOAL_STATEMENTS if case.problem.goal else {}
    return statements | (EIGENVALUE_STATEMENTS if case.problem.eigenvalues else {})
