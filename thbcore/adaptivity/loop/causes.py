"""What is amiss with a run, in words: the notes on its problem, and the causes of its iterates.

A *note* is a sentence on a hypothesis of the theory that the problem breaks, or on a likely mistake
in its boundary data or its domain. A *cause* says why a value of an iterate is empty, or why its
solution is suspect. It is stored as a code, `subject:reason`, such as "estimator:divergent".
Numbers for its sentence may follow after further colons. The codes are part of the stored format
and never change. Their sentences may be reworded freely. Tasks and equations add their own
in `cause_words`. There, a reason that has numbers is listed with a place for each, as in "gap:{}".
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import LinAlgError
from scipy.sparse.linalg import ArpackError

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case
from thbcore.adaptivity.cases.first_mesh import WELL_SHAPED, first_mesh, knots_of, stretch
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.solve import estimator_unit
from thbcore.expressions.tokens import matlab_reads_otherwise
from thbcore.galerkin.assembly.summed_matrix import STRETCHED
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.hypotheses.jumps import Jump
from thbcore.galerkin.norms.poles import has_pole
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.support import limits
from thbcore.support.errors import AlgebraError, excerpt

# A jump counts as lying on a knot within this share of the length of the parameter interval.
ON_A_KNOT = 1e-10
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
    "negative_square": "its square is negative, since {lower} is",
    "underflow": "the data are so small that its square underflows; rescale them",
    "algebra": "double precision does not suffice",
    "no_next": "the run ends, since the equations of the next mesh cannot be solved",
    "no_value": "the value itself is empty",
    "partial_solution": (
        "the `solution` is that of the first spline alone; give a list with a formula for each, or "
        "a `norm` that reads only the first"
    ),
    # These are about errors that come from a reference solution.
    "own_solver": "the release that made this run had no reference for a `solver` of your own",
    "own_failure": "the solver or your `norm` has failed on a finer mesh, for the reference",
    "no_solution": "no finer mesh has a solution to compare with",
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
    "no_theory": "the theorem does not cover this equation",
    "no_energy": "the energy is no norm, since {lower} is negative",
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
            reason = "degenerate_map" if degenerate_map and at_a_point else _REASONS[norm.failure]
            causes.append(f"{subject}:{reason}")
    return causes


def in_words(reason: Unconverged) -> str:
    """Why a value has no number, as a clause about "its integral"."""
    return _SENTENCES[_REASONS[reason]]


def hard_for_algebra(case: Case) -> str:
    """What is most likely to keep a case's equations from being solved, as a clause; or ""."""
    problem, equation = problem_of(case.problem), case.problem.equation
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
            f"the {'fourth power' if equation.order > 1 else 'square'} of that in precision"
        )
    if (contrast := (stretch(case) / ratio) ** 2) > STRETCHED**2 and not problem.degenerate:
        causes.append(f"the {equation.coefficient} varies by a factor of over {contrast / 2:.0e}")
    has_source = case.problem.task.has_source
    lower_terms = problem.typical["reaction"] * problem.geometry.size**2
    is_held = problem.dirichlet_sides or lower_terms > 1e-4 * problem.typical["diffusion"]
    if has_source and not (is_held or problem.is_only_norm) and problem.has("reaction", "robin"):
        lower = equation.lower_coefficients
        causes.append(f"no side is a Dirichlet side, and {lower} that takes its place is small")
    if causes:
        return "; or ".join(causes)
    unmet = equation.unmet_hypotheses(case)
    if has_source and (flaws.negative_energy or "coercive" in unmet):
        return "a coefficient is negative, so the problem may have no stable solution"
    return "; or ".join(one.breakdown for one in unmet.values() if one.breakdown)


def _has_pole_in_value(case: Case) -> bool:
    """Whether the task of a case finds numbers that depend on data with a pole."""
    data = case.problem
    problems = [problem_of(load.problem) for load in data.task.loads(data)] if data.columns else []
    return any(has_pole(p, "source") or has_pole(p, "reaction") for p in problems)


@contextmanager
def explaining_algebra(case: Case) -> Iterator[None]:
    """A context in which each failure of a solver, also of scipy's, says what has caused it."""
    try:
        yield
    except (AlgebraError, LinAlgError, ArpackError) as error:
        what = str(error) if isinstance(error, AlgebraError) else "a solver has failed"
        why = hard_for_algebra(case) or "double precision does not suffice for these data"
        kind = type(error) if isinstance(error, AlgebraError) else AlgebraError
        raise kind(f"{what}: {why}") from None


def sentence(cause: str, case: Case) -> str:
    """A cause in words."""
    subject, reason, *numbers = (*cause.split(":"), "")
    equation, numbers = case.problem.equation, [*filter(None, numbers)]
    known = _SUBJECTS | _SENTENCES | equation.cause_words | case.problem.task.cause_words
    template = known.get(":".join([reason, *("{}" for _ in numbers)])) or known.get(reason)
    words = template.format(*numbers, lower=equation.lower_coefficients) if template else reason
    if reason in ("algebra", "no_next") and (why := hard_for_algebra(case)):
        words += f": {why}"
    if reason == "below_round_off" and _has_pole_in_value(case):
        words += ", or else the error of the quadrature at a pole"
    if reason == "no_reference" and (ratio := stretch(case)) > WELL_SHAPED:
        words += f", on elements that are stretched {ratio:.3g} to 1 in the metric of A"
    if reason == "too_large":
        words += f", which take at most {limits.sharp_elements(case.degree, case.split):,} elements"
    return f"{known[subject]} left empty: {words}" if subject in known else words


def diffusion_jumps_unseen(case: Case) -> bool:
    """Whether A jumps where the estimator does not measure the jump of the flux."""
    return is_unseen(case, flaws_of(problem_of(case.problem)).diffusion_jump)


def is_unseen(case: Case, jump: Jump | None) -> bool:
    """Whether a jump lies elsewhere than on the faces of level 0 where the space is only C⁰."""
    if jump is None:
        return False
    directions = knots_of(case)
    for k, patch_index in np.unique([jump.directions, jump.patch_indices], axis=1).T.tolist():
        knots, here = directions[k], (jump.directions == k) & (jump.patch_indices == patch_index)
        places = jump.parameters[here, k]
        kinks, reach = knots.kinks(patch_index), ON_A_KNOT * np.ptp(knots.breaks[patch_index])
        if (np.searchsorted(kinks, places - reach) == np.searchsorted(kinks, places + reach)).any():
            return True
    return False


def notes_on(case: Case) -> list[str]:
    """A sentence for each flaw of a case's problem, with its place and what follows from it."""
    problem, equation, task = problem_of(case.problem), case.problem.equation, case.problem.task
    flaws, notes, coefficient = flaws_of(problem), [], equation.coefficient
    outside, not_the_limit = "the run is outside the theorem", "the iterates do not tend to it"
    sobolev, fourth_order = "H" + "¹²"[equation.order - 1], equation.order > 1
    if place := flaws.degenerate:
        notes.append(f"the map is degenerate at {place}: it is not bi-Lipschitz, so {outside}")
    if jump := flaws.solution_jump:
        notes.append(
            f"the solution {'or its slope ' if fourth_order else ''}jumps near {jump.place}, at a "
            f"switch or a branch cut: it is not in {sobolev}, and {not_the_limit}"
        )
    elif place := flaws.infinite_energy:
        notes.append(
            f"the solution is not in {sobolev}: its energy diverges near {place}, and "
            f"{not_the_limit}"
        )
    elif jump := flaws.flux_jump:
        notes.append(
            f"the solution's flux jumps near {jump.place}: the source that is derived from it "
            f"misses the jump, so {'the estimator is wrong' if fourth_order else not_the_limit}"
        )
    if place := flaws.infinite_source:
        notes.append(f"f is not in L²: the integral of its square diverges near {place}")
    if jump := flaws.dirichlet_jump:
        notes.append(
            f"the Dirichlet data jump at {jump.place}: the solution is not in H¹, so its "
            f"energy is infinite{'' if case.norm else ' and no error can be given'}"
        )
    if (jump := flaws.diffusion_jump) and diffusion_jumps_unseen(case) and fourth_order:
        notes.append(
            f"the {coefficient} jumps near {jump.place}, and so does the solution's curvature, "
            "which smooth splines follow only slowly: let two patches meet at the jump"
        )
    elif jump and diffusion_jumps_unseen(case):
        notes.append(
            f"the {coefficient} jumps near {jump.place}, and not only across C⁰ faces of the first "
            f"mesh: the estimator misses the flux across the jump, so {outside}. The solution has "
            "a kink there, which smooth splines cannot follow: let two patches meet at the jump, "
            "or put it on a mesh line and set `regularity: 0`"
        )
    if task.has_source:
        notes += [one.note for one in equation.unmet_hypotheses(case).values() if one.note]
    if place := flaws.singular_diffusion:
        notes.append(
            f"the {coefficient} vanishes or is infinite at {place}, in at least one direction: "
            f"A is not uniformly positive definite and bounded, so {outside}"
        )
    if task.has_source and (place := flaws.negative_energy):
        notes.append(
            f"{equation.lower_coefficients} is negative at {place}: the energy may be no norm, "
            f"and {outside}"
        )
    if (case.solver_tolerance or 0) * (unit := estimator_unit(case)) > 1 and unit > 10:
        notes.append(
            f"`solver_tolerance` is a multiple of the estimator, which for this {coefficient} is "
            f"over {unit:.0e} times the error, so the solver stops far too early; divide it by that"
        )
    is_foreign = problem.exact and not problem.solution_implies_source
    if is_foreign and case.estimator == RESIDUAL_ESTIMATOR:
        notes.append(
            "the residual estimator is that of the built-in equation, which this `solution` and "
            "`source` do not satisfy; take `estimator: h-h/2`, or one of your own"
        )
    notes += [one.note for one in task.unmet_hypotheses(case).values() if one.note]
    texts = *case.problem.formulas, *case.problem.exact_values, *dict(case.problem.define).values()
    notes += [
        f"in {excerpt(text)}, a^b^c is read as a^(b^c), but Matlab reads (a^b)^c; add parentheses"
        for text in dict.fromkeys(texts)
        if matlab_reads_otherwise(text)
    ]
    return notes + problem.boundary_notes() + flaws.seams
