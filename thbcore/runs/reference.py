"""Errors where the exact solution u is unknown, from a reference solution on a finer mesh.

finer_solutions.py and own_reference.py give ever better reference solutions. Here the first that is
good enough is taken, and the errors are filled in. The reference's own error is its *remainder*.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from thbcore.adaptivity.cases.case import Case, Stop
from thbcore.adaptivity.cases.first_mesh import WELL_SHAPED, stretch
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.adapt import Iterate, iterates
from thbcore.adaptivity.loop.causes import NO_NEXT_SOLUTION, explaining_algebra, sentence
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.loop.steps import steps_of
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.runs.checkpoint import Checkpoint
from thbcore.runs.finer_solutions import Reference, built_in_case, by_residuals, by_splitting
from thbcore.runs.memory import MemoryWatch
from thbcore.runs.own_reference import by_distances, needs_own_methods
from thbcore.runs.storage.layout import Record
from thbcore.runs.storage.records import spline_of
from thbcore.support.errors import BreakdownError

# An error is given if the squared remainder is at most SQUARE_SHARE of its square. That term may
# then be off by a factor of two and still leave the error within 2%.
AIMED_SHARE = 0.03  # the share at which the reference is no longer refined
WIDE_SHARE = AIMED_SHARE / 30  # the stricter share for a reference that is cheap, or has stalled
CHEAP = 4000  # a reference with fewer unknowns must be far better than any iterate
OWN_FAILURE = "error:own_failure"
Causes = list[list[str]]  # for each iteration, the codes of why values are empty


def why_empty(reference: Reference | None, coarse: Solution, promised: bool) -> str:
    """The code, such as "error:no_reference", that says why an iterate's error is left empty.

    Args:
        promised: whether the reference was meant to be fine enough for this iterate.
    """
    if reference is not None:
        is_distance = coarse.case.problem.task.has_source
        if np.isnan(coarse.energy) and not is_distance:
            return "error:no_value"
        square = reference.squared_error(coarse)
        if abs(square) <= reference.least_square:
            return "error:below_round_off"
        if square < -(reference.at_most**2) and is_distance:
            return "error:negative_square"
        if not promised:
            return "error:coarse_reference"
    return "error:no_reference"


def find_reference(
    last: Solution, needed: Solution | None, row: Row, memory: MemoryWatch
) -> Reference | None:
    """A reference solution by the built-in methods, or None if none is within the limits on cost.

    Args:
        last: the iterate whose mesh it refines.
        needed: the finest iterate whose error is wanted. The reference is refined until it gives
            that error, or until a limit is reached.
        row: that iterate's row.
    """
    case = replace(built_in_case(last.case), theta=0.7, stop=Stop(64 * last.dofs + 100_000))
    steps, task = steps_of(case), case.problem.task
    # Errors of the task's own, such as that of a goal, need a mesh that the task has adapted.
    # Splitting all elements cannot give one, so the task is then solved on its result afterwards.
    for_task = bool(task.errors_from_reference(case.problem))
    plain, case = built_in_case(case, is_plain=True), built_in_case(case, is_plain=not for_task)
    references: Iterator[Reference | None]
    if is_general := case.problem.equation.is_only_norm:
        references = by_distances(Methods(plain), last, memory)
    elif stretch(case) > WELL_SHAPED and task.has_source:
        references = by_splitting(plain, last, memory)
    else:
        references = by_residuals(case, last, memory)
    reference = None
    # The run itself is sound even if a finer system is beyond the solver.
    with suppress(BreakdownError), explaining_algebra(case):
        for reference in references:
            if not reference or steps.needs_finer_reference(reference.solution, row):
                continue
            if _suffices(reference, last, needed):
                break
        if reference and (is_general or for_task) and not reference.solution.values:
            iterate = next(iterates(Methods(case), Iterate.of(reference.solution)))
            reference = replace(reference, iterate=iterate)
    return reference


def _find_own_reference(
    methods: Methods, last: Solution, needed: Solution | None, memory: MemoryWatch
) -> tuple[Reference | None, bool]:
    """As `find_reference`, with a user's solver or norm; and whether their code has failed."""
    reference = None
    try:
        with explaining_algebra(last.case):
            for reference in by_distances(methods, last, memory):
                # Finer meshes may only add the errors of the solver, so a wide margin will do.
                if reference.has_stalled and reference.is_fine_enough(needed or last, WIDE_SHARE):
                    break
                if _suffices(reference, last, needed):
                    break
    except (BreakdownError, MemoryError):  # the run itself is sound
        return reference, True
    return reference, False


def _suffices(reference: Reference, last: Solution, needed: Solution | None) -> bool:
    """Whether a reference is fine enough to give the errors of the iterate `needed`.

    A reference with few unknowns is cheap to improve, so it must give even the error of the last
    iterate, with a wide margin.
    """
    dofs = reference.solution.dofs
    if dofs < CHEAP:
        return dofs >= CHEAP / 8 and reference.is_fine_enough(last, WIDE_SHARE)
    if reference.squared_error(last) <= reference.least_square:
        needed = last  # it is near round-off, so all errors can be had at little more cost
    return needed is None or reference.is_fine_enough(needed, AIMED_SHARE)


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
    later.append("last_solution")
    return [one for one in record.causes if one not in final and one.partition(":")[0] not in later]


def fill_in_errors(
    methods: Methods,
    checkpoint: Checkpoint,
    rows: list[Row],
    causes: Causes,
    memory: MemoryWatch,
    has_solution: bool,
) -> Record | None:
    """Put the errors from a reference solution into `rows`, or why they are empty into `causes`.

    Args:
        has_solution: false if the equation itself seems to have none, so that errors would mislead.

    Returns:
        The reference solution as it is stored, if there is one.
    """
    if not (columns := _from_reference(case := methods.case)):
        return None
    for row in rows:
        row |= dict.fromkeys(columns, np.nan)
    if not has_solution:
        for of_iteration in causes:
            of_iteration += [f"{column}:no_solution" for column in columns]
        return None
    reference = _fill_in_energy_errors(methods, checkpoint, rows, causes, memory)
    if columns != ["error"]:
        steps_of(case).fill_in_errors(reference.solution if reference else None, rows, causes)
    return reference.record() if reference else None


def _fill_in_energy_errors(
    methods: Methods, checkpoint: Checkpoint, rows: list[Row], causes: Causes, memory: MemoryWatch
) -> Reference | None:
    """Fill in the column `error`, and return the reference that was found for it.

    No cause is needed if the case asks for no reference, or its Dirichlet data jump, so that its
    energy is infinite.
    """
    case = methods.case
    if not case.reference or (flaws_of(problem_of(case.problem)).dirichlet_jump and not case.norm):
        return None
    estimated = [k for k, row in enumerate(rows) if not np.isnan(row["estimator"])]
    if not estimated:
        for of_iteration in causes:
            of_iteration.append("error:no_last_estimator")
        return None

    def iterate(k: int) -> Solution:
        return Solution.bare(spline_of(case, checkpoint.record(k)), rows[k]["energy"])

    # The manual promises an error for each iterate with up to a quarter of the last unknowns.
    promised = sum(row["dofs"] <= rows[-1]["dofs"] / 4 for row in rows)
    needed = iterate(promised - 1) if promised else None
    # A run may have gone so far that no finer mesh can be solved. Its earlier iterates then still
    # get the reference that a shorter run would have found.
    starts = dict.fromkeys(estimated[-n:][0] for n in (1, 2, 4, 8, 16))
    reference, has_failed = None, False
    for k in starts:
        if needs_own_methods(case):
            reference, fails = _find_own_reference(methods, iterate(k), needed, memory)
            has_failed |= fails
        else:
            reference, fails = find_reference(iterate(k), needed, rows[promised - 1], memory), True
        if reference or not fails:
            break
    for k, row in enumerate(rows):
        coarse = iterate(k)
        row["error"] = reference.error(coarse) if reference else np.nan
        if np.isnan(row["error"]):
            why = why_empty(reference, coarse, k < promised)
            causes[k].append(OWN_FAILURE if has_failed and why == "error:no_reference" else why)
            if reference is None or (k < promised and row["estimator"] > row["round_off"]):
                warnings.warn(sentence(causes[k][-1], case), stacklevel=2)
    return reference
