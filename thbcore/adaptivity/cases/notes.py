"""The warnings that a user should read before trusting a run.

Each *note* is a sentence on one hypothesis of the theory that the problem breaks, or on a likely
mistake in its boundary data or its domain.
"""

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import knots_of
from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.expressions.tokens import matlab_reads_otherwise
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.hypotheses.jumps import Jump
from thbcore.galerkin.problem.problem import problem_of
from thbcore.support.errors import excerpt

# A jump counts as lying on a knot within this share of the length of the parameter interval.
ON_A_KNOT = 1e-10


def diffusion_jumps_unseen(case: Case) -> bool:
    """Whether A jumps where the estimator does not measure the jump of the flux."""
    return is_unseen(case, flaws_of(problem_of(case.problem)).diffusion_jump)


def is_unseen(case: Case, jump: Jump | None) -> bool:
    """Whether a jump lies elsewhere than on the faces of level 0 where the space is only C⁰."""
    if jump is None:
        return False
    directions = knots_of(case)
    for k, patch_index in set(
        zip(jump.directions.tolist(), jump.patch_indices.tolist(), strict=True)
    ):
        knots, places = (
            directions[k],
            jump.parameters[(jump.directions == k) & (jump.patch_indices == patch_index), k],
        )
        kinks, reach = knots.kinks(patch_index), ON_A_KNOT * np.ptp(knots.breaks[patch_index])
        if (np.searchsorted(kinks, places - reach) == np.searchsorted(kinks, places + reach)).any():
            return True
    return False


def notes_on(case: Case) -> list[str]:
    """A sentence for each flaw of a case's problem, with its place and what follows from it."""
    flaws, notes = flaws_of(problem_of(case.problem)), []
    coefficient = case.problem.equation.coefficient
    outside, not_the_limit = "the run is outside the theorem", "the iterates do not tend to it"
    if place := flaws.degenerate:
        notes.append(f"the map is degenerate at {place}: it is not bi-Lipschitz, so {outside}")
    if jump := flaws.solution_jump:
        notes.append(
            f"the solution jumps near {jump.place}, at a switch or a branch cut: it is not in "
            f"H¹, and {not_the_limit}"
        )
    elif place := flaws.infinite_energy:
        notes.append(
            f"the solution is not in H¹: its energy diverges near {place}, and {not_the_limit}"
        )
    elif jump := flaws.flux_jump:
        notes.append(
            f"the solution's flux jumps near {jump.place}: the source that is derived "
            f"from it misses the jump, so {not_the_limit}"
        )
    if place := flaws.infinite_source:
        notes.append(f"f is not in L²: the integral of its square diverges near {place}")
    if jump := flaws.dirichlet_jump:
        notes.append(
            f"the Dirichlet data jump at {jump.place}: the solution is not in H¹, so its "
            "energy is infinite and no error can be given"
        )
    if (jump := flaws.diffusion_jump) and diffusion_jumps_unseen(case):
        notes.append(
            f"the {coefficient} jumps near {jump.place}, and not only across C⁰ faces of the first "
            f"mesh: the estimator misses the flux across the jump, so {outside}. The solution has "
            "a kink there, which smooth splines cannot follow: let two patches meet at the jump, "
            "or put it on a mesh line and set `regularity: 0`"
        )
    needs_coercivity = case.problem.task.has_source
    unmet = case.problem.equation.unmet_hypotheses(problem_of(case.problem))
    notes += [one.note for one in unmet.values() if one.note and needs_coercivity]
    if place := flaws.singular_diffusion:
        notes.append(
            f"the {coefficient} vanishes or is infinite at {place}, in at least one direction: "
            f"A is not uniformly positive definite and bounded, so {outside}"
        )
    if needs_coercivity and (place := flaws.negative_energy):
        notes.append(
            f"the reaction or the Robin coefficient is negative at {place}: the energy may be no "
            f"norm, and {outside}"
        )
    problem = problem_of(case.problem)
    if (
        problem.exact
        and not problem.solution_implies_source
        and case.estimator == RESIDUAL_ESTIMATOR
    ):
        notes.append(
            "the residual estimator is that of the built-in equation, which this `solution` and "
            "`source` do not satisfy; take `estimator: h-h/2`, or one of your own"
        )
    notes += case.problem.task.notes(case)
    texts = *case.problem.formulas, *case.problem.exact_values, *dict(case.problem.define).values()
    notes += [
        f"in {excerpt(text)}, a^b^c is read as a^(b^c), but Matlab reads (a^b)^c; add parentheses"
        for text in dict.fromkeys(texts)
        if matlab_reads_otherwise(text)
    ]
    return notes + problem.boundary_notes() + flaws.seams
