"""One run, from a case to its file."""

import warnings
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from thbcore.discretization.first_mesh import first_mesh
from thbcore.hypotheses.flaws import flaws_of
from thbcore.hypotheses.notes import notes_on, warn_of
from thbcore.loop.adapt import Restart, iterates
from thbcore.loop.estimate import estimate
from thbcore.problem.case import Case, Stop, checked
from thbcore.problem.problem import problem_of
from thbcore.runs.checkpoint import Checkpoint
from thbcore.runs.notes import gap_notes, large_error_note
from thbcore.runs.reference import find_reference, why_empty
from thbcore.runs.resume import Rows, limit_reached, stored_rows
from thbcore.storage.layout import Record
from thbcore.storage.reader import Run
from thbcore.storage.records import arrays_of, record_of, spline_of
from thbcore.storage.writer import write_run
from thbcore.support.errors import InputError
from thbcore.theory.theorem import first_gamma

Progress = Callable[[dict[str, float]], None]


def _check_target(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: the output must be a file")
    if (
        path.exists()
        and path.suffix not in (".h5", ".hdf5")
        and path.stat().st_size
        and not h5py.is_hdf5(path)
    ):
        raise InputError(f"{path}: this file is not a run, and is not overwritten")


def _advance(case: Case, checkpoint: Checkpoint, rows: Rows, progress: Progress | None) -> str:
    """Go on to the end of the loop, adding to `rows`, and return the reason for the end."""
    restart = None
    if rows:
        last = checkpoint.record(len(rows) - 1)
        early_reason = "" if hasattr(Stop, last.stop_reason) else last.stop_reason
        if reason := early_reason or limit_reached(case.stop, last.row):
            return reason
        marked = last.arrays["marked"].astype(np.int64)
        restart = Restart(len(rows) - 1, spline_of(case, last), marked, last.row["estimator"])
    for iterate in iterates(case, restart):
        record = record_of(iterate)
        del iterate  # its memory is needed for the next
        checkpoint.add(record)
        rows.append(record.row)
        if progress:
            progress(record.row)
    return record.stop_reason


def _reference_errors(
    case: Case, checkpoint: Checkpoint, rows: Rows, causes: list[list[str]]
) -> Record | None:
    """Fill in the errors without a closed form, or why they are empty; return the reference."""
    for row in rows:
        row["error"] = np.nan
    if not case.reference or flaws_of(problem_of(case.problem)).dirichlet_jump:
        return None
    if np.isnan(rows[-1]["estimator"]):
        for some in causes:
            some.append("the error is left empty: a reference solution needs the last estimator")
        return None
    promised = sum(row["dofs"] <= rows[-1]["dofs"] / 4 for row in rows)
    needed = spline_of(case, checkpoint.record(promised - 1)) if promised else None
    reference = find_reference(spline_of(case, checkpoint.record(len(rows) - 1)), needed)
    for k, row in enumerate(rows):
        spline = spline_of(case, checkpoint.record(k))
        row["error"] = reference.error(spline) if reference else np.nan
        if np.isnan(row["error"]):
            cause = f"the error is left empty: {why_empty(reference, spline, k < promised)}"
            causes[k].append(cause)
            if reference is None or (k < promised and row["estimator"] > row["round_off"]):
                warnings.warn(cause, stacklevel=2)
    if reference is None:
        return None
    solution = reference.solution
    arrays = arrays_of(solution, estimate(solution), np.arange(0))
    return Record({"error": reference.remainder}, arrays)


def _causes(record: Record, exact: bool) -> list[str]:
    """Why figures of an iteration are empty. Format 1 kept no more than that they are."""
    if record.row["format"] > 1:
        return list(record.causes)
    names = ("estimator", "error") if exact else ("estimator",)
    empty = (name for name in names if np.isnan(record.row[name]))
    return [f"the {name} is left empty: its integral does not converge" for name in empty]


def run_to_file(
    case: Case,
    path: Path,
    resume: bool = False,
    restart_if_changed: bool = False,
    progress: Progress | None = None,
) -> Run:
    """See `run`. With `restart_if_changed`, what cannot be resumed by this code is discarded."""
    _check_target(path)
    with Checkpoint(path).exclusive() as checkpoint:
        warn_of(case)
        try:
            rows = stored_rows(case, path, checkpoint, restart_if_changed) if resume else []
        except InputError:
            if not restart_if_changed:
                raise
            rows = []
        if rows is not None:
            _finish(case, path, checkpoint, rows, progress)
        return Run(path)


def _finish(
    case: Case, path: Path, checkpoint: Checkpoint, rows: Rows, progress: Progress | None
) -> None:
    """Go on from the stored `rows` to the end of the run, and write its file."""
    problem = problem_of(case.problem)
    if not rows:
        checkpoint.clear()
    checkpoint.describe(case.as_mapping())

    gamma = first_gamma(case, first_mesh(case))
    reason = _advance(case, checkpoint, rows, progress)
    causes = [_causes(checkpoint.record(k, ()), problem.exact) for k in range(len(rows))]
    reference = None if problem.exact else _reference_errors(case, checkpoint, rows, causes)
    notes = notes_on(case) + gap_notes(causes)
    if note := large_error_note(case, reason, rows[-1]):
        warnings.warn(note, stacklevel=2)
        notes.append(note)

    def records() -> Iterator[Record]:
        return (Record(row, checkpoint.record(k).arrays, reason) for k, row in enumerate(rows))

    checkpoint.check_lease()
    write_run(path, case, records(), gamma, notes, reference, checkpoint.folder)
    checkpoint.clear()


def run(case: Case, path: str | PathLike[str], *, resume: bool = False) -> Run:
    """Run a case and store it. A file at `path` is replaced only when the run is finished.

    Args:
        resume: go on from the last stored iteration, of an interrupted or a finished run.
    """
    return run_to_file(checked(case), Path(path), resume)
