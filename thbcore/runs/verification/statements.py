"""The statements that `verify` judges, their hypotheses, and which of these a run misses."""

from thbcore.adaptivity.audit.audit import FOR_BOUND, FOR_ESTIMATOR, Audit
from thbcore.adaptivity.audit.findings import Statement, Trace
from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, SHARP_CONSTANTS, Case
from thbcore.adaptivity.loop.causes import diffusion_jumps_unseen
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.faces import is_homogeneous
from thbcore.tasks import TASKS

_RESIDUAL = FOR_ESTIMATOR + " residual bounded refine"
_REDUCTION = _RESIDUAL + " one_round"
_MARKING = "by_energy doerfler by_elements"
_CONTRACTION = FOR_BOUND + f" norm {_MARKING} one_round symmetric residual bounded"
# With the sharp constants of its own meshes, a run needs no admissibility.
_ALL_DATA = FOR_ESTIMATOR + " norm residual bounded zero symmetric exact"
SHARP_CONTRACTION = _ALL_DATA + f" {_MARKING} one_round refine"
STATEMENTS = {
    "partition_of_unity": Statement(Audit.partition_of_unity, "max |Στ - 1|", "truncated"),
    "admissibility": Statement(
        Audit.admissibility, "levels on an element", "admissible graded refine"
    ),
    "refinement": Statement(Audit.refinement, "elements unlike REFINE's", "refine one_round"),
    "doerfler": Statement(Audit.doerfler, "min ε(M) / ε", "doerfler"),
    "upper_bound": Statement(Audit.upper_bound, "C_up", FOR_BOUND + " norm"),
    "lower_bound": Statement(Audit.lower_bound, "C_lb", _RESIDUAL),
    "pythagoras": Statement(
        Audit.pythagoras,
        "defect",
        "given_source equation norm conforming zero map weak definite symmetric exact",
    ),
    "indicator_reduction": Statement(Audit.indicator_reduction, "λ", _REDUCTION),
    "lipschitz": Statement(Audit.lipschitz, "Λ₀ seen", _RESIDUAL),
    "estimator_reduction": Statement(Audit.estimator_reduction, "ε² over its bound", _REDUCTION),
    "contraction": Statement(Audit.contraction, "worst ratio", _CONTRACTION),
    "geometric_convergence": Statement(
        Audit.geometric_convergence, "M for the theorem's α", _CONTRACTION
    ),
    "complexity": Statement(Audit.complexity, "(#Q_k - #Q_0) / Σ#M", "admissible refine one_round"),
    "galerkin": Statement(Audit.galerkin, "distance / error", "equation"),
    "marking": Statement(Audit.marking, "wrong marks", "known"),
    "next_mesh": Statement(Audit.next_mesh, "elements unlike one round's", "refine one_round"),
    "stored_figures": Statement(Audit.stored_figures, "wrong values", ""),
    "discrete_reliability": Statement(
        Audit.discrete_reliability, "C_drel", FOR_BOUND + " residual"
    ),
}
# These two are judged only on a run that measures the sharp constants.
SHARP_STATEMENTS = {
    "sharp_upper_bound": Statement(Audit.sharp_upper_bound, "C_up / C_up_sharp", _ALL_DATA),
    "sharp_constant_bounded": Statement(
        Audit.sharp_constant_bounded, "C_up_sharp", FOR_ESTIMATOR + " residual admissible refine"
    ),
}


def all_statements() -> dict[str, Statement]:
    """The statements of the paper, and then those of every task."""
    of_tasks = {name: one for task in TASKS for name, one in task.Checks.statements.items()}
    return STATEMENTS | SHARP_STATEMENTS | of_tasks


def statements_for(case: Case) -> dict[str, Statement]:
    """The statements that are judged on a run of a case."""
    statements = STATEMENTS | (SHARP_STATEMENTS if SHARP_CONSTANTS in case.measure else {})
    return statements | case.problem.task.Checks.statements


def unmet_hypotheses(case: Case, trace: Trace) -> dict[str, str]:
    """The hypotheses that a run does not meet, as a map from each one's key to its wording."""
    problem = problem_of(case.problem)
    flaws = flaws_of(problem)
    # On the last mesh of a run, double precision may have run out instead.
    rough_source = (trace["rough_source"][: max(len(trace["levels"]) - 1, 1)] == 1).any()
    table = {
        "source": ("f in L²", flaws.false_solution or rough_source),
        "zero": ("zero Dirichlet data", not is_homogeneous(problem)),
        "coefficient": (
            "an A that jumps only across C⁰ faces of the first mesh",
            diffusion_jumps_unseen(case),
        ),
        "definite": ("c ≥ 0 and a Robin coefficient ≥ 0", flaws.negative_energy),
        "elliptic": (
            "an A that is bounded and uniformly positive definite",
            flaws.singular_diffusion,
        ),
        "bounded": ("bounded coefficients b and c", flaws.unbounded),
        "map": ("a bi-Lipschitz map", problem.degenerate),
        "admissible": ("strictly admissible meshes (a class m)", case.m is None),
        "doerfler": ("Dörfler marking", case.marking not in ("doerfler", "uniform")),
        "by_elements": ("marking by elements, and not by functions", case.marks_functions),
        "one_round": ("one round of MARK and REFINE, without `lookahead`", case.lookahead > 1),
        "residual": ("the residual estimator", case.estimator != RESIDUAL_ESTIMATOR),
        "equation": (
            "the built-in solver, since no code of yours is run",
            case.solver,
        ),
        "theory": ("an equation for which it is proven", not case.problem.equation.has_theory),
        "norm": ("the energy norm, in place of your `norm`", case.norm),
        "known": ("a built-in marking, since no code of yours is run", case.marker),
        "refine": ("the built-in refinement, since no code of yours is run", case.refinement),
        "exact": ("the Galerkin solution, without a `solver_tolerance`", case.solver_tolerance),
        "truncated": ("the truncated basis", case.basis == "HB"),
        "graded": (
            "H-admissible meshes for the HB basis",
            (case.basis, case.admissibility) == ("HB", "T"),
        ),
        "weak": ("a solution that solves the problem", flaws.false_solution),
    }
    unmet = {name: words for name, (words, broken) in table.items() if broken}
    for part in (case.problem.equation, case.problem.task):
        unmet |= {name: one.words for name, one in part.unmet_hypotheses(case).items()}
    return unmet
