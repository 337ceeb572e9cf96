"""The notes of a finished run: what is amiss with its problem, and with its values."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from thbcore.adaptivity.allowances import FAR_ABOVE
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.causes import USUAL, notes_on, sentence
from thbcore.adaptivity.loop.solve import estimator_unit
from thbcore.adaptivity.loop.steps import steps_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.tasks import TASKS

PLAUSIBLE = 0.03  # an error of a task's number below this share of its bound is usual
# An error has stalled if it keeps this share of its size while the mesh gains so many levels, or
# the unknowns grow by this factor.
STALL_SHARE, STALL_LEVELS, STALL_GROWTH = 0.9, 10, 4
OUT_OF_MEMORY = "the run has ended before its limits, since the next mesh would not fit the memory"


def _notes_on_causes(case: Case, causes: Sequence[Iterable[str]]) -> Iterator[str]:
    """A sentence for each stretch of iterations that share a cause."""
    for cause in dict.fromkeys(cause for of_iteration in causes for cause in of_iteration):
        iterations = [k for k, of_iteration in enumerate(causes) if cause in of_iteration]
        for _, stretch in groupby(enumerate(iterations), lambda pair: pair[1] - pair[0]):
            first, *later = (k for _, k in stretch)
            span = f"iterations {first} to {later[-1]}" if later else f"iteration {first}"
            yield f"in {span}, {sentence(cause, case)}"


def _missed_value_note(case: Case, rows: Sequence[Row]) -> str | None:
    """A note if a number of the task has settled away from the exact value that the case gives.

    It has if its distance is far more than it has moved since a third of the last unknowns, and is
    also large beside the estimator's bound.
    """
    problem, task, last = case.problem, case.problem.task, rows[-1]
    bound = last[task.bound] ** (2 / task.bound_order)  # such an error is like a squared one
    start = max(sum(row["dofs"] <= last["dofs"] / 3 for row in rows) - 1, 0)
    for column, text in task.exact_values.items():
        exact, found = problem.parse(text).value, last[column]
        moved = max(abs(row[column] - found) for row in rows[start:])
        plausible = PLAUSIBLE * bound / estimator_unit(case) ** 2 + 1e-13 * abs(exact)
        plausible += rounding_of(problem, text)
        if abs(exact - found) > max(FAR_ABOVE * moved, plausible):
            return (
                f"`{column}` has settled at {found:.12g}, and not at {exact:.12g}: "
                f"problem.{task.exact_key} is rounded or wrong, and so are the last errors"
            )
    return None


def has_stalled(case: Case, levels: ArrayLike, dofs: ArrayLike, errors: ArrayLike) -> bool:
    """Whether the error in energy has stopped falling, from three columns of a run's history.

    A run that marks by its task's own indicators does not aim at that error, so it never has.
    """
    history = np.array([levels, dofs, errors], dtype=float)
    levels, dofs, errors = history[:, history[2] > 0]
    if case.marks_by_task or not len(errors):
        return False
    coarser = errors[(levels <= levels[-1] - STALL_LEVELS) | (STALL_GROWTH * dofs <= dofs[-1])]
    return bool(len(coarser) and errors[-1] > STALL_SHARE * coarser[-1])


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
    for name, data, result, estimator, _ in case.problem.task.loads(case.problem):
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
        or steps_of(case).large_error_note(reason, rows[-1])
        or _stall_note(case, reason, rows)
    )
    return [note] if note else []


def is_usual(note: str) -> bool:
    """Whether a note says only what is to be expected, and so is no warning."""
    of_tasks = (task.cause_words[reason] for task in TASKS for reason in task.usual_reasons)
    return any(words in note for words in (USUAL, *of_tasks))


def notes_of_run(
    case: Case, causes: Sequence[Iterable[str]], reason: str, rows: Sequence[Row]
) -> list[str]:
    """All notes of a run, from the causes and the row of each iteration, and its stop reason."""
    ending = notes_on_errors(case, reason, rows) + ([OUT_OF_MEMORY] if reason == "memory" else [])
    return [*notes_on(case), *_notes_on_causes(case, causes), *ending]


def warn_of(case: Case) -> None:
    """Issue a Python warning for each flaw of a case's problem."""
    for note in notes_on(case):
        warnings.warn(note, stacklevel=3)


def warn_of_causes(case: Case, causes: Iterable[str]) -> None:
    """Issue a Python warning for each of some causes."""
    for cause in causes:
        warnings.warn(sentence(cause, case), stacklevel=2)
