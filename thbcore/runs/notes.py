"""The notes of a finished run: what is amiss with its problem, and with its values."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.notes import notes_on
from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.loop.causes import EXPECTED, sentence
from thbcore.adaptivity.loop.round_off import estimator_unit
from thbcore.galerkin.problem.problem import problem_of
from thbcore.runs.stalling import has_stalled
from thbcore.runs.storage.layout import ABOVE_ROUND_OFF, Row

FAR_ABOVE = 10  # an error of this many times the tolerance gets a note
PLAUSIBLE = 0.03  # an error of a goal below this share of ε ζ, or of an eigenvalue of ε², is usual
OUT_OF_MEMORY = "the run has ended before its limits, since the next mesh would not fit the memory"


def _notes_on_causes(case: Case, causes: Sequence[Iterable[str]]) -> Iterator[str]:
    """A sentence for each stretch of iterations that share a cause."""
    for cause in dict.fromkeys(cause for of_iteration in causes for cause in of_iteration):
        iterations = [k for k, of_iteration in enumerate(causes) if cause in of_iteration]
        for _, stretch in groupby(enumerate(iterations), lambda pair: pair[1] - pair[0]):
            first, *later = (k for _, k in stretch)
            span = f"iterations {first} to {later[-1]}" if later else f"iteration {first}"
            yield f"in {span}, {sentence(cause, case)}"


def large_error_note(case: Case, reason: str, last: Row) -> str | None:
    """A note if a run has ended as if it had converged, though its last error is large."""
    tolerance = case.stop.tolerance or 0.0
    noise = last["round_off"] / min(estimator_unit(case), 1)
    limit = FAR_ABOVE * max(tolerance, ABOVE_ROUND_OFF * noise)
    if case.problem.goal:  # its tolerance is not about the error in energy
        error, bound = last["goal_error"], last["goal_bound"]
        if reason != "tolerance" or not error > FAR_ABOVE * tolerance:
            return None
        return (
            f"the last error of the goal, {error:.3g}, is far above the tolerance, although ε ζ is "
            f"only {bound:.3g}: do not take that for a bound of the error here"
        )
    if reason not in ("tolerance", "round_off") or not last["error"] > limit:
        return None
    goal = f"the tolerance {tolerance:.3g}" if tolerance else "round-off"
    return (
        f"the last error, {last['error']:.3g}, is far above {goal}, although the estimator is "
        f"only {last['estimator']:.3g}: do not take the estimator for a bound of the error here"
    )


def _missed_value_note(case: Case, rows: Sequence[Row]) -> str | None:
    """A note if a goal or an eigenvalue has settled away from the exact value that the case gives.

    It has if its distance is far more than it has moved since a third of the last unknowns, and is
    also large beside the estimator's bound.
    """
    problem, last = case.problem, rows[-1]
    stated = dict(zip(problem.columns, problem.exact_eigenvalues or (), strict=False))
    key, bound = "exact_eigenvalues", last["estimator"] ** 2
    if problem.goal and problem.goal.value is not None:
        key, stated, bound = "goal.value", {"goal": problem.goal.value}, last["goal_bound"]
    start = max(sum(row["dofs"] <= last["dofs"] / 3 for row in rows) - 1, 0)
    for column, text in stated.items():
        exact, found = problem.parse(text).value, last[column]
        moved = max(abs(row[column] - found) for row in rows[start:])
        plausible = PLAUSIBLE * bound / estimator_unit(case) ** 2 + 1e-13 * abs(exact)
        plausible += rounding_of(problem, text)
        if abs(exact - found) > max(FAR_ABOVE * moved, plausible):
            return (
                f"`{column}` has settled at {found:.12g}, and not at {exact:.12g}: problem.{key} "
                "is rounded or wrong, and so are the last errors"
            )
    return None


def _stall_note(case: Case, reason: str, rows: Sequence[Row]) -> str | None:
    """A note if a run has refined as deep as doubles allow, and its error has gained nothing."""
    levels, dofs, errors = ([row[name] for row in rows] for name in ("levels", "dofs", "error"))
    if reason != "precision" or not has_stalled(case, levels, dofs, errors):
        return None
    return (
        "the error has stalled, while the mesh was refined until double precision ran out; that "
        "happens if the marked elements are not those that hold the error"
    )


def _missed_data_note(case: Case, last: Row) -> str | None:
    """A note if no point of a fixed Gauss rule has met the source, or another load of the task."""
    if case.quadrature == "auto":
        return None
    for name, data, result, estimator in case.problem.task.loads(case.problem):
        varies = not problem_of(data).is_constant("source", "flux", "robin_flux")
        if varies and last[result] == last[estimator] == 0:
            return (
                f"the {name} is 0 at all points of `quadrature: {case.quadrature}`, and so is the "
                "result; `quadrature: auto` finds where it is not"
            )
    return None


def notes_on_errors(case: Case, reason: str, rows: Sequence[Row]) -> list[str]:
    """The notes on errors that are larger than the end of a run lets one expect."""
    note = (
        _missed_data_note(case, rows[-1])
        or _missed_value_note(case, rows)
        or large_error_note(case, reason, rows[-1])
        or _stall_note(case, reason, rows)
    )
    return [note] if note else []


def is_usual(note: str) -> bool:
    """Whether a note says only what is to be expected, and so is no warning."""
    return any(sentence in note for sentence in EXPECTED)


def notes_of_run(
    case: Case, causes: Sequence[Iterable[str]], reason: str, rows: Sequence[Row]
) -> list[str]:
    """All notes of a run, from the causes and the row of each iteration, and its stop reason."""
    ending = [*notes_on_errors(case, reason, rows), *[OUT_OF_MEMORY] * (reason == "memory")]
    return [*notes_on(case), *_notes_on_causes(case, causes), *ending]
