"""One run, from a case to its iterates or to its file.

Each iterate goes into a checkpoint as soon as it is found, so that an interrupted run can go on.
When the loop has ended, errors without a closed form are filled in from a reference solution, and
the checkpoint becomes one HDF5 file.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

import h5py

from thbcore.adaptivity.cases.case import Case, require_case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.adapt import Iterate, iterates
from thbcore.adaptivity.loop.causes import NO_NEXT_SOLUTION, hard_for_algebra
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.steps import steps_of
from thbcore.adaptivity.theory.theorem import first_gamma
from thbcore.runs.checkpoint import Checkpoint, reason_after, resumable_rows
from thbcore.runs.memory import MemoryWatch
from thbcore.runs.notes import OUT_OF_MEMORY, notes_of_run, notes_on_errors, warn_of, warn_of_causes
from thbcore.runs.reference import causes_of_loop, fill_in_errors
from thbcore.runs.storage.reader import Run
from thbcore.runs.storage.records import iterate_of, record_of, spline_of
from thbcore.runs.storage.writer import write_run
from thbcore.runs.user_code import flush_open_files
from thbcore.runs.users_methods import UsersMethods
from thbcore.support.errors import AlgebraError, InputError, NewtonError

Progress = Callable[[Row], None] | None  # is called with the row of each new iterate
Ending = tuple[str, list[str]]  # why a loop has ended, and further causes for its last iteration


def adapt(case: Case) -> Iterator[Iterate]:
    """Run SOLVE → ESTIMATE → MARK → REFINE until a limit in `stop` is reached. Nothing is stored.

    Args:
        case: the problem and the method.

    Returns:
        An iterator that yields each `Iterate` as it is found.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="peak", stop={"max_iterations": 3})
        >>> [iterate.solution.dofs for iterate in thbcore.adapt(case)]
        [16, 16, 37]
    """
    warn_of(require_case(case))

    def with_all_causes(iterate: Iterate) -> Iterate:
        further = steps_of(case).causes_at_end(iterate.solution) if iterate.stop_reason else []
        warn_of_causes(case, causes := (*iterate.causes, *further))
        return replace(iterate, causes=causes)

    def generator() -> Iterator[Iterate]:
        yield from map(with_all_causes, iterates(UsersMethods(case)))

    return generator()


def run(case: Case, path: str | PathLike[str], *, resume: bool = False) -> Run:
    """Run the adaptive loop of a case and store it, as `thbcore run` does.

    Args:
        case: the problem and the method.
        path: the HDF5 file. An existing one is replaced only when the run is finished.
        resume: go on from the last stored iteration, of an interrupted or a finished run. Without
            it, the iterations of an interrupted run are discarded.

    Returns:
        The stored `Run`.

    Raises:
        BreakdownError: if Newton's method fails. Any iterations before that are in the file.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine", stop={"max_iterations": 3})
        >>> thbcore.run(case, "sine.h5")
        <Run sine.h5: 3 iterations, ended by max_iterations>
    """
    return require_solved(run_to_file(require_case(case), Path(path), resume))


def require_solved(stored: Run) -> Run:
    """Return a stored run, or raise an error if Newton's method has failed after its last mesh."""
    if stored.stop_reason == "newton":
        raise NewtonError(
            f"Newton's method does not converge in iteration {len(stored)}: "
            f"{hard_for_algebra(stored.case)}. {stored.path} keeps the iterations before it"
        )
    return stored


def run_to_file(
    case: Case,
    path: Path,
    resume: bool = False,
    restart_if_changed: bool = False,
    progress: Progress = None,
    memory: MemoryWatch | None = None,
) -> Run:
    """`run`, with the options that the command and the workflow need.

    Args:
        restart_if_changed: if the stored iterations cannot be resumed, because they belong to
            another case or to other code or are damaged, start anew and do not refuse.
        memory: knows how much memory there is; by default, that of this machine.
    """
    memory = memory or MemoryWatch(case)
    _check_target(path)
    with Checkpoint(path).exclusive() as checkpoint:
        warn_of(case)
        try:
            # Where a restart is allowed, a run that other code began is refused here too.
            rows = resumable_rows(case, checkpoint, restart_if_changed) if resume else []
        except InputError:
            if not restart_if_changed:
                raise
            rows = []
        if rows is None:  # the finished run at `path` is the one that was asked for
            return Run(path)
        if not rows:
            checkpoint.clear()
        checkpoint.describe(case)
        try:
            methods = UsersMethods(case)
            try:
                ending: Ending = _run_loop(methods, checkpoint, rows, progress, memory), []
            except AlgebraError as error:
                if not rows:
                    raise
                ending = (
                    "newton" if isinstance(error, NewtonError) else "precision",
                    [NO_NEXT_SOLUTION],
                )
            _write_file(methods, checkpoint, rows, ending, memory)
        finally:
            if case.methods:
                flush_open_files()
        return Run(path)


def _check_target(path: Path) -> None:
    """Refuse to overwrite a folder, or a file that is neither HDF5 nor named so."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: the output must be a file")
    named_like_a_run = path.suffix in (".h5", ".hdf5")
    if path.exists() and path.stat().st_size and not (named_like_a_run or h5py.is_hdf5(path)):
        raise InputError(f"{path}: this file is not a run, and is not overwritten")


def _run_loop(
    methods: Methods,
    checkpoint: Checkpoint,
    rows: list[Row],
    progress: Progress,
    memory: MemoryWatch,
) -> str:
    """Go on to the end of the loop, adding to `rows` and the checkpoint. Return why it ended."""
    case, restart, warned = methods.case, None, False
    if rows:
        last = checkpoint.record(len(rows) - 1)
        if reason := reason_after(case.stop, last):
            return reason
        if not memory.next_mesh_fits(int(last.row["elements"]), int(last.row["marked"])):
            return "memory"
        restart = iterate_of(spline_of(case, last), last)
    # No variable holds an iterate, whose memory is needed for the next.
    for record in map(record_of, iterates(methods, restart)):
        warn_of_causes(case, record.causes)
        checkpoint.add(record)
        rows.append(record.row)
        if progress:
            progress(record.row)
        if record.stop_reason:
            break
        if not warned and (warning := memory.out_of_reach(rows)):
            warnings.warn(warning, stacklevel=2)
            warned = True
        if not memory.next_mesh_fits(int(record.row["elements"]), int(record.row["marked"])):
            return "memory"
    return record.stop_reason


def _write_file(
    methods: Methods, checkpoint: Checkpoint, rows: list[Row], ending: Ending, memory: MemoryWatch
) -> None:
    """Turn the checkpoint of a loop that has ended into the run's file."""
    case, (reason, last_causes) = methods.case, ending
    causes = [causes_of_loop(case, checkpoint.record(k, False)) for k in range(len(rows))]
    last = checkpoint.record(len(rows) - 1)
    at_end = steps_of(case).causes_at_end(iterate_of(spline_of(case, last), last).solution)
    warn_of_causes(case, at_end + last_causes)
    causes[-1] += at_end + last_causes
    del last
    reference = fill_in_errors(methods, checkpoint, rows, causes, memory, reason != "newton")
    if reason == "memory":
        warnings.warn(OUT_OF_MEMORY, stacklevel=2)
    for note in notes_on_errors(case, reason, rows):
        warnings.warn(note, stacklevel=2)
    records = (
        replace(checkpoint.record(k), row=row, stop_reason=reason, causes=tuple(causes[k]))
        for k, row in enumerate(rows)
    )
    gamma, notes = first_gamma(case, first_mesh(case)), notes_of_run(case, causes, reason, rows)
    checkpoint.check_lease()
    write_run(checkpoint.path, case, records, gamma, notes, reference, checkpoint.folder)
    checkpoint.clear()
