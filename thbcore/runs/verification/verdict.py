"""The hypotheses of the statements, and which of them a run does not meet."""

from thbcore.adaptivity.audit.findings import Trace
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.cases.notes import diffusion_jumps_unseen
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.faces import is_homogeneous


def unmet_hypotheses(case: Case, trace: Trace) -> dict[str, str]:
    """The hypotheses that a run does not meet, as a map from each one's key to its wording."""
    problem = problem_of(case.problem)
    table = {
        "source": (
            "f in L²",
            # On the last mesh of a run, double precision may have run out instead.
            flaws_of(problem).false_solution
            or (trace["rough_source"][: max(len(trace["levels"]) - 1, 1)] == 1).any(),
        ),
        "zero": ("zero Dirichlet data", not is_homogeneous(problem)),
        "coefficient": (
            "an A that jumps only across C⁰ faces of the first mesh",
            diffusion_jumps_unseen(case),
        ),
        "definite": ("c ≥ 0 and a Robin coefficient ≥ 0", flaws_of(problem).negative_energy),
        "elliptic": (
            "an A that is bounded and uniformly positive definite",
            flaws_of(problem).singular_diffusion,
        ),
        "bounded": ("bounded coefficients b and c", flaws_of(problem).unbounded),
        "map": ("a bi-Lipschitz map", problem.degenerate),
        "admissible": ("strictly admissible meshes (a class m)", case.m is None),
        "doerfler": ("Dörfler marking", case.marking not in ("doerfler", "uniform")),
        "residual": ("the residual estimator", case.estimator != RESIDUAL_ESTIMATOR),
        "known": ("a built-in marking, since no code of yours is run", case.marker),
        "refine": ("the built-in refinement, since no code of yours is run", case.refinement),
        "exact": ("the Galerkin solution, without a `solver_tolerance`", case.solver_tolerance),
        "truncated": ("the truncated basis", case.basis == "HB"),
        "graded": (
            "H-admissible meshes for the HB basis",
            (case.basis, case.admissibility) == ("HB", "T"),
        ),
        "weak": ("a solution that solves the problem", flaws_of(problem).false_solution),
    }
    unmet = {name: words for name, (words, broken) in table.items() if broken}
    unmet |= {n: one.words for n, one in case.problem.equation.unmet_hypotheses(problem).items()}
    return unmet | case.problem.task.Checks.unmet_hypotheses(case)
