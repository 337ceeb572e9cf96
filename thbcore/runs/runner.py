"""One run, from a case to its file."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from thbcore.loop.adapt import Restart, iterates
from thbcore.loop.estimate import estimate
from thbcore.problem.case import Case, Stop, checked
from thbcore.problem.first_mesh import first_mesh
from thbcore.problem.problem import problem_of
from thbcore.runs.checkpoint import Checkpoint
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
        obstacle = "" if hasattr(Stop, last.stop_reason) else last.stop_reason
        if reason := obstacle or limit_reached(case.stop, last.row):
            return reason
        marked = last.arrays["marked"].astype(np.int64)
        restart = Restart(len(rows) - 1, spline_of(case, last), marked, last.row["estimator"])
    for iterate in iterates(case, restart):
        record = record_of(iterate)
        checkpoint.add(record)
        rows.append(record.row)
        if progress:
            progress(record.row)
    return record.stop_reason


def _reference_errors(
    case: Case, checkpoint: Checkpoint, rows: Rows, notes: list[str]
) -> Record | None:
    """Fill in the errors without a closed form, note why any is empty, and return the reference."""
    for row in rows:
        row["error"] = np.nan
    if not case.reference:
        return None
    if np.isnan(rows[-1]["estimator"]):
        notes.append("the error is empty: a reference solution needs the last estimator")
        return None
    promised = sum(row["dofs"] <= rows[-1]["dofs"] / 4 for row in rows)
    needed = spline_of(case, checkpoint.record(promised - 1)) if promised else None
    reference = find_reference(spline_of(case, checkpoint.record(len(rows) - 1)), needed)
    causes: Counter[str] = Counter()
    for k, row in enumerate(rows):
        spline = spline_of(case, checkpoint.record(k))
        row["error"] = reference.error(spline) if reference else np.nan
        if np.isnan(row["error"]):
            causes[why_empty(reference, spline, k < promised)] += 1
    notes += (f"the error is empty in {n} iterations: {cause}" for cause, n in causes.items())
    if reference is None:
        warnings.warn("the errors are left empty: no reference solution converges", stacklevel=2)
        return None
    if any(
        np.isnan(row["error"]) and row["estimator"] > row["round_off"] for row in rows[:promised]
    ):
        warnings.warn(
            "some early errors are left empty: the reference is not good enough", stacklevel=2
        )
    solution = reference.solution
    return Record(
        {"error": reference.remainder}, arrays_of(solution, estimate(solution), np.arange(0))
    )


def run_to_file(
    case: Case,
    path: Path,
    resume: bool = False,
    restart_if_changed: bool = False,
    progress: Progress | None = None,
) -> Run:
    """See `run`. With `restart_if_changed`, what cannot be resumed by this code is discarded."""
    _check_target(path)
    checkpoint, problem = Checkpoint(path), problem_of(case.problem)
    problem.warn()
    try:
        rows = stored_rows(case, path, checkpoint, restart_if_changed) if resume else []
    except InputError:
        if not restart_if_changed:
            raise
        rows = []
    if rows is None:
        return Run(path)
    if not rows:
        checkpoint.clear()
    checkpoint.describe(case.as_mapping())

    gamma = first_gamma(case, first_mesh(case))
    reason = _advance(case, checkpoint, rows, progress)
    notes = problem.flaws.notes()
    for name in ("estimator", "error") if problem.exact else ("estimator",):
        if count := sum(np.isnan(row[name]) for row in rows):
            notes.append(
                f"the {name} is empty in {count} iterations: its integral does not converge"
            )
    reference = None if problem.exact else _reference_errors(case, checkpoint, rows, notes)

    def records() -> Iterator[Record]:
        return (Record(row, checkpoint.record(k).arrays, reason) for k, row in enumerate(rows))

    write_run(path, case, records(), gamma, notes, reference, checkpoint.folder)
    checkpoint.clear()
    return Run(path)


def run(case: Case, path: str | PathLike[str], *, resume: bool = False) -> Run:
    """Run a case and store it. A file at `path` is replaced only when the run is finished.

    Args:
        resume: go on from the last stored iteration, of an interrupted or a finished run.
    """
    return run_to_file(checked(case), Path(path), resume)
