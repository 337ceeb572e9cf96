"""Filling in the errors of a finished loop that only a reference solution can give."""

import warnings

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.causes import NO_NEXT_SOLUTION, sentence
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.loop.steps import steps_of
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.runs.checkpoint import Checkpoint
from thbcore.runs.memory import MemoryWatch
from thbcore.runs.reference import Reference, find_reference, why_empty
from thbcore.runs.storage.layout import Record
from thbcore.runs.storage.records import spline_of


def _from_reference(case: Case) -> list[str]:
    """The columns of a case's history that come from a reference solution."""
    of_task = case.problem.task.errors_from_reference(case.problem)
    return [*of_task] if case.problem.has_exact_errors else ["error", *of_task]


def causes_of_loop(case: Case, record: Record) -> list[str]:
    """The codes of why values of an iteration are empty.

    Those that depend on where the run ends are dropped, since they are found anew. Among them are
    those about errors from a reference solution.
    """
    final, later = (NO_NEXT_SOLUTION, *steps_of(case).final_causes), _from_reference(case)
    return [one for one in record.causes if one not in final and one.partition(":")[0] not in later]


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
    if columns != ["error"]:
        steps_of(case).fill_in_errors(reference.solution if reference else None, rows, causes)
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
    own_solver = case.solver
    estimated = [k for k, row in enumerate(rows) if not np.isnan(row["estimator"])]
    if own_solver or not estimated:
        for of_iteration in causes:
            of_iteration.append("error:own_solver" if own_solver else "error:no_last_estimator")
        return None

    def iterate(k: int) -> Solution:
        return Solution.bare(spline_of(case, checkpoint.record(k)), rows[k]["energy"])

    # The manual promises an error for each iterate with up to a quarter of the last unknowns.
    promised = sum(row["dofs"] <= rows[-1]["dofs"] / 4 for row in rows)
    needed = iterate(promised - 1) if promised else None
    # A run may have gone so far that no finer mesh can be solved. Its earlier iterates then still
    # get the reference that a shorter run would have found.
    starts = dict.fromkeys(estimated[-n:][0] for n in (1, 2, 4, 8, 16))
    found = (find_reference(iterate(k), needed, rows[promised - 1], memory) for k in starts)
    reference = next(filter(None, found), None)
    for k, row in enumerate(rows):
        coarse = iterate(k)
        row["error"] = reference.error(coarse) if reference else np.nan
        if np.isnan(row["error"]):
            causes[k].append(why_empty(reference, coarse, k < promised))
            if reference is None or (k < promised and row["estimator"] > row["round_off"]):
                warnings.warn(sentence(causes[k][-1], case), stacklevel=2)
    return reference
