"""Why a value of an iterate is empty, or its solution is suspect.

A cause is stored as a code, `subject:reason`, such as "estimator:divergent". Numbers for its
sentence may follow after further colons. The codes are part of the stored format and never change.
Their sentences may be reworded freely. A task adds `subjects` and `reasons` of its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from scipy.linalg import LinAlgError
from scipy.sparse.linalg import ArpackError

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.cases.stretch import WELL_SHAPED, stretch
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.galerkin.assembly.sampled_form import STRETCHED
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.poles import has_pole
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.support import limits
from thbcore.support.errors import AlgebraError

COARSE_FOR_CONVECTION = "solution:coarse_for_convection"
NO_NEXT_SOLUTION = "solution:no_next"

_NORMS = ("estimator", "error", "dirichlet_term")
_SUBJECTS = {
    "estimator": "the estimator is",
    "error": "the error is",
    "error_l2": "the L² error is",
    "condition": "the condition number is",
    "dirichlet_term": "the Dirichlet term is",
    "sharp_constants": "C_up_sharp and Lambda0_sharp are",
    "Lambda0_sharp": "Lambda0_sharp is",
}
_REASONS = {
    Unconverged.ROUND_OFF: "data_round_off",
    Unconverged.POLE: "pole",
    Unconverged.PRECISION: "precision",
    Unconverged.TOO_MANY_PIECES: "rough_data",
    Unconverged.SINGULAR: "singular_data",
    Unconverged.FEATURE_TOO_THIN: "thin_feature",
    Unconverged.DIVERGENT: "divergent",
    Unconverged.NEGATIVE: "negative_square",
    Unconverged.UNDERFLOW: "underflow",
}
_SENTENCES = {
    "coarse_for_convection": (
        "the mesh is too coarse for the convection: the Péclet number |b| h / (2 p A) of an "
        "element exceeds 1, so the solution may oscillate"
    ),
    "data_round_off": (
        "it is too near the round-off of the coordinates and the data, which grows with the "
        "distance from the origin"
    ),
    "pole": "its integral does not converge at the pole of a coefficient",
    "degenerate_map": (
        "its integral does not converge where the map degenerates; `quadrature: n` gives a number"
    ),
    "precision": "its integral does not converge within double precision",
    "rough_data": "its integral does not converge: the data are too rough for this mesh",
    "singular_data": (
        "its integral does not converge: the data are too singular, or not square integrable"
    ),
    "thin_feature": (
        "its integral is out of reach: the data have a feature that is too thin to be sampled"
    ),
    "divergent": "its integral does not converge: it diverges",
    "unconverged": "its integral does not converge",  # format 1 did not record why
    "negative_square": "its square is negative, since the reaction or the Robin coefficient is",
    "underflow": "the data are so small that its square underflows; rescale them",
    "algebra": "double precision does not suffice",
    "no_next": "the run ends, since the equations of the next mesh cannot be solved",
    "no_value": "the value itself is empty",
    # These are about errors that come from a reference solution.
    "own_solver": "with a `solver` of your own there is no reference solution; give a `solution`",
    "no_last_estimator": "a reference solution needs the last estimator",
    "below_round_off": "round-off hides it",
    "coarse_reference": "the reference solution is not fine enough to give it within 2%",
    "no_reference": "no reference solution within reach gives it within 2%",
    "rounded_value": (
        "the exact value that the case gives has too few digits for an error this small; leave it "
        "out, so that a reference solution takes its place, or write it with more digits, or "
        "list its exact decimals under `exact_numbers`"
    ),
    # These are about the sharp constants.
    "other_estimator": "they belong to the residual estimator of the built-in equation",
    "no_energy": "the energy is no norm, since the reaction or the Robin coefficient is negative",
    "too_large": "the mesh is too large for their eigenproblems",
    "no_finer_mesh": "their eigenproblem cannot be solved on the mesh that is split twice more",
    "unbounded": "it may be infinite, since the map or a coefficient is singular",
    "unsettled": (
        "C_up_sharp has not settled: splitting the elements a second time raised it by over 10%, "
        "so the true constant may be much larger"
    ),
}

USUAL = _SENTENCES["coarse_reference"]  # this says only what is to be expected, and is no warning


def causes_of(estimate: Estimate, degenerate_map: bool) -> list[str]:
    """The codes of the causes for which norms of an estimate are empty."""
    norms, causes = (estimate.estimator, estimate.error, estimate.dirichlet), []
    for subject, norm in zip(_NORMS, norms, strict=True):
        if norm is not None and norm.failure:
            at_a_point = norm.failure in (Unconverged.POLE, Unconverged.PRECISION)
            due_to_map = degenerate_map and at_a_point
            reason = "degenerate_map" if due_to_map else _REASONS[norm.failure]
            causes.append(f"{subject}:{reason}")
    return causes


def in_words(reason: Unconverged) -> str:
    """Why a value has no number, as a clause about "its integral"."""
    return _SENTENCES[_REASONS[reason]]


def _hard_for_algebra(case: Case) -> str:
    """What is most likely to keep a case's equations from being solved, as a clause; or ""."""
    problem = problem_of(case.problem)
    flaws = flaws_of(problem)
    if case.quadrature != "auto" and case.quadrature <= max(case.degree):
        return f"`quadrature: {case.quadrature}` has too few points"
    causes = []
    if flaws.unbounded:
        causes.append(
            f"at the pole of a coefficient at {flaws.unbounded}, some B-splines have an energy "
            "that is infinite or too large for double precision"
        )
    if (ratio := metric_of(problem, first_mesh(case)).aspect_ratio) > STRETCHED:
        causes.append(
            f"the elements are stretched {ratio:.3g} to 1 in the metric of A, and the matrix loses "
            "the square of that in precision"
        )
    if (contrast := (stretch(case) / ratio) ** 2) > STRETCHED**2 and not problem.degenerate:
        causes.append(f"the diffusion varies by a factor of over {contrast / 2:.0e}")
    has_source = case.problem.task.has_source
    lower_terms = problem.typical["reaction"] * problem.geometry.size**2
    is_held = problem.dirichlet_sides or lower_terms > 1e-4 * problem.typical["diffusion"]
    if has_source and not is_held and problem.has("reaction", "robin"):
        causes.append(
            "no side is a Dirichlet side, and the reaction or the Robin coefficient that takes its "
            "place is small"
        )
    not_coercive = "coercive" in case.problem.equation.unmet_hypotheses(problem)
    if not causes and has_source and (flaws.negative_energy or not_coercive):
        causes.append("a coefficient is negative, so the problem may have no stable solution")
    if not causes and problem.has("convection"):
        causes.append("the convection dominates")
    return "; or ".join(causes)


def _has_pole_in_value(case: Case) -> bool:
    """Whether the task of a case finds numbers that depend on data with a pole."""
    data = case.problem
    problems = [problem_of(load.problem) for load in data.task.loads(data)]
    return bool(data.columns) and any(
        has_pole(p, "source") or has_pole(p, "reaction") for p in problems
    )


@contextmanager
def explaining_algebra(case: Case) -> Iterator[None]:
    """A context in which each failure of a solver, also of scipy's, says what has caused it."""
    try:
        yield
    except (AlgebraError, LinAlgError, ArpackError) as error:
        what = str(error) if isinstance(error, AlgebraError) else "a solver has failed"
        why = _hard_for_algebra(case) or "double precision does not suffice for these data"
        raise AlgebraError(f"{what}: {why}") from None


def sentence(cause: str, case: Case) -> str:
    """A cause in words."""
    subject, reason, *numbers = (*cause.split(":"), "")
    task, words = case.problem.task, _SENTENCES.get(reason, reason)
    if reason in task.reasons:
        words = task.in_words(reason, [*filter(None, numbers)])
    if reason in ("algebra", "no_next") and (why := _hard_for_algebra(case)):
        words += f": {why}"
    if reason == "below_round_off" and _has_pole_in_value(case):
        words += ", or else the error of the quadrature at a pole"
    if reason == "no_reference" and (ratio := stretch(case)) > WELL_SHAPED:
        words += f", on elements that are stretched {ratio:.3g} to 1 in the metric of A"
    if reason == "too_large":
        words += f", which take at most {limits.sharp_elements(case.degree, case.split):,} elements"
    subjects = _SUBJECTS | task.subjects
    return f"{subjects[subject]} left empty: {words}" if subject in subjects else words
