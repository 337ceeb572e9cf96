"""Filling in the errors of a finished loop that only a reference solution can give."""

import warnings

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.loop.adapt import kind_of
from thbcore.adaptivity.loop.causes import OF_LAST_ITERATE, sentence
from thbcore.adaptivity.loop.kind import Approximation
from thbcore.adaptivity.loop.round_off import SHOWN_SHARE
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.runs.checkpoint import Checkpoint
from thbcore.runs.memory import MemoryWatch
from thbcore.runs.reference import Reference, find_reference, why_empty
from thbcore.runs.storage.layout import Record, Row
from thbcore.runs.storage.old_formats import causes_from_row
from thbcore.runs.storage.records import spline_of
from thbcore.tasks.goal.error import errors_from_reference, needs_reference


def _from_reference(case: Case) -> list[str]:
    """The columns of a case's history that come from a reference solution."""
    problem = case.problem
    return ["error"] * (not problem.has_exact_errors) + ["goal_error"] * needs_reference(problem)


def causes_of_loop(case: Case, record: Record) -> list[str]:
    """The codes of why values of an iteration are empty.

    Those that depend on where the run ends are dropped, since they are found anew. Among them are
    those about errors from a reference solution.
    """
    causes = tuple(cause for cause in record.causes if cause not in OF_LAST_ITERATE)
    if record.row["format"] == 1:
        causes = causes_from_row(record.row, case.problem.has_exact_errors)
    return [cause for cause in causes if cause.partition(":")[0] not in _from_reference(case)]


def fill_in_errors(
    case: Case,
    checkpoint: Checkpoint,
    rows: list[Row],
    causes: list[list[str]],
    memory: MemoryWatch,
) -> Record | None:
    """Put the errors from a reference solution into `rows`, or why they are empty into `causes`.

    Returns:
        The reference solution as it is stored, if there is one.
    """
    if not (columns := _from_reference(case)):
        return None
    for row in rows:
        row |= dict.fromkeys(columns, np.nan)
    reference = _fill_in_energy_errors(case, checkpoint, rows, causes, memory)
    if "goal_error" in columns:
        _fill_in_goal_errors(case, reference, rows, causes)
    return reference.record() if reference else None


def _fill_in_energy_errors(
    case: Case,
    checkpoint: Checkpoint,
    rows: list[Row],
    causes: list[list[str]],
    memory: MemoryWatch,
) -> Reference | None:
    """Fill in the column `error`, and return the reference that was found for it.

    No cause is needed if the case asks for no reference, or its Dirichlet data jump.
    """
    if not case.reference or flaws_of(problem_of(case.problem)).dirichlet_jump:
        return None
    own_solver = not kind_of(case).solves_equation
    estimated = [k for k, row in enumerate(rows) if not np.isnan(row["estimator"])]
    if own_solver or not estimated:
        for of_iteration in causes:
            of_iteration.append("error:own_solver" if own_solver else "error:no_last_estimator")
        return None

    def iterate(k: int) -> Approximation:
        return Approximation(spline_of(case, checkpoint.record(k)), rows[k]["energy"])

    # The manual promises an error for each iterate with up to a quarter of the last unknowns.
    promised = sum(row["dofs"] <= rows[-1]["dofs"] / 4 for row in rows)
    needed = iterate(promised - 1) if promised else None
    goal_bound = rows[promised - 1].get("goal_bound", np.inf)
    # A run may have gone so far that no finer mesh can be solved. Its earlier iterates then still
    # get the reference that a shorter run would have found.
    starts = dict.fromkeys(estimated[-n:][0] for n in (1, 2, 4, 8, 16))
    found = (find_reference(iterate(k), needed, goal_bound, memory) for k in starts)
    reference = next(filter(None, found), None)
    for k, row in enumerate(rows):
        coarse = iterate(k)
        row["error"] = reference.error(coarse) if reference else np.nan
        if np.isnan(row["error"]):
            causes[k].append(why_empty(reference, coarse, k < promised))
            if reference is None or (k < promised and row["estimator"] > row["round_off"]):
                warnings.warn(sentence(causes[k][-1], case), stacklevel=2)
    return reference


def _fill_in_goal_errors(
    case: Case, reference: Reference | None, rows: list[Row], causes: list[list[str]]
) -> None:
    """Fill in the column `goal_error`."""
    errors, reason = (
        np.full(len(rows), np.nan),
        "no_reference" if case.reference else "unknown_goal",
    )
    if reference and (last := reference.solution.values):
        goals, bounds = (np.array([row[name] for row in rows]) for name in ("goal", "goal_bound"))
        errors = errors_from_reference(goals, bounds, reference.solution)
    for row, of_iteration, error in zip(rows, causes, errors, strict=True):
        row["goal_error"] = float(error)
        if reference and np.isfinite(last.get("goal_bound", np.nan)):
            hidden = (
                SHOWN_SHARE * abs(last["goal"] - row["goal"]) <= 3 * reference.solution.round_off
            )
            reason = "below_round_off" if hidden else "coarse_reference"
        if np.isnan(error):
            of_iteration.append("goal_error:" + ("no_value" if np.isnan(row["goal"]) else reason))
