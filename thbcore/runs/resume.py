"""Which stored iterations a case may go on from: its own, or those of a relative.

*Relatives* are runs whose cases differ only in `stop`. They compute the same iterates until the
first of them ends. So a shorter run can be cut from a longer one, and a longer one can start where
a shorter one ended.
"""

import warnings
from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from math import isnan
from pathlib import Path

from thbcore.adaptivity.cases.case import Case, Stop
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.causes import NO_NEXT_SOLUTION
from thbcore.digest import code_digest
from thbcore.expressions.values import at
from thbcore.runs.checkpoint import Checkpoint
from thbcore.runs.inputs.resolve import resolve
from thbcore.runs.storage.layout import Record
from thbcore.runs.storage.reader import Run
from thbcore.support.errors import InputError


def reason_after(stop: Stop, record: Record) -> str | None:
    """Why a run with these limits ends with a stored iteration; None if it goes on.

    A limit, the memory and a failure on the next mesh are no matter of that iteration, so they are
    judged anew. Any other reason stays.
    """
    anew = record.stop_reason in (*asdict(stop), "memory") or NO_NEXT_SOLUTION in record.causes
    return (None if anew else record.stop_reason) or stop.reached(record.row)


def _check_change(old: Case, new: Case, rows: list[Row]) -> None:
    """Refuse a new case whose run would not begin with the stored rows of the old one."""
    changed = [
        f.name
        for f in fields(Case)
        if f.name != "stop" and getattr(old, f.name) != getattr(new, f.name)
    ]
    if changed:
        raise InputError(
            f"cannot resume: the case differs in {', '.join(changed)}; only `stop` may be raised"
        )
    for name, limit in asdict(new.stop).items():
        before = getattr(old.stop, name)
        if None not in (before, limit) and (
            limit > before if name == "tolerance" else limit < before
        ):
            raise InputError(f"cannot resume: stop.{name} would end the run sooner than it did")
    for row in rows[:-1]:
        if reached := new.stop.reached(row):
            raise InputError(f"cannot resume: the stored run is already past stop.{reached}")


def _check_code(digest: object, require_same_code: bool) -> None:
    """Warn if other code began the stored run, or with `require_same_code` refuse that."""
    if digest != code_digest("numerics"):
        if require_same_code:
            raise InputError("cannot resume: other code began this run")
        warnings.warn("another version of thbcore began this run", stacklevel=2)


def resumable_rows(
    case: Case, path: Path, checkpoint: Checkpoint, require_same_code: bool
) -> list[Row] | None:
    """The rows of the stored iterations that a case can go on from. The checkpoint then has them.

    They come from the checkpoint of an interrupted run, or else from a finished run at `path`.

    Returns:
        None if the run at `path` is that of this very case, so that nothing is left to do.
    """
    head = checkpoint.head()
    if head is not None and (rows := checkpoint.rows()):
        with at(checkpoint.folder):
            _check_change(resolve(head[0], None), case, rows)
            _check_code(head[1], require_same_code)
        return rows
    if not path.exists():
        return []
    run = Run(path).scan()
    rows = [run.row(k) for k in range(len(run))]
    old = run.case
    with at(path):
        _check_change(old, case, rows)
        _check_code(run.software.get("numerics"), require_same_code)
    checkpoint.clear()
    if old == case and run.stop_reason != "memory":
        return None
    for k in range(len(run)):
        checkpoint.add(run.record(k))
    return rows


def _shared(old: Stop, new: Stop, rows: list[Row]) -> int:
    """How many of the rows of a run that ended by `old` begin the run that ends by `new`."""
    # A run with a tolerance alone ends at an empty estimator, where any other may go on.
    alike = (old == Stop(tolerance=old.tolerance)) == (new == Stop(tolerance=new.tolerance))
    for k, row in enumerate(rows):
        if isnan(row["estimator"]) and not alike:
            return k
        if new.reached(row):
            return k + 1
    return len(rows)


@dataclass(frozen=True)
class _Source:
    """A finished run or a checkpoint, whose first `count` iterations are wanted."""

    store: Run | Checkpoint
    count: int


def _sources(case: Case, path: Path, verified: bool) -> Iterable[_Source]:
    """The checkpoint and the finished run at a path, if this code has made or verified them."""
    checkpoint, code = Checkpoint(path), code_digest("numerics")
    with suppress(InputError):
        if (head := checkpoint.head()) and head[1] == code:
            old = resolve(head[0], None).stop
            yield _Source(checkpoint, _shared(old, case.stop, checkpoint.rows()))
    with suppress(InputError):
        if (run := Run(path)).software.get("numerics") == code or verified:
            rows = [run.row(k) for k in range(len(run))]
            yield _Source(run, _shared(run.case.stop, case.stop, rows))


def take_over(
    case: Case, path: Path, relatives: Iterable[Path], verified: Container[Path] = ()
) -> None:
    """Fill the checkpoint of the run at `path` as far as stored runs go.

    Only the iterations are taken over. The reference solution and the warnings depend on where a
    run ends, so the runner finds them as for any other run.

    Args:
        relatives: paths of runs, finished or not, whose cases differ from this one only in `stop`.
        verified: those among them that this code has verified, whichever code has solved them.
    """
    with Checkpoint(path).exclusive() as checkpoint:
        sources = [s for p in (path, *relatives) for s in _sources(case, p, p in verified)]
        own = [s for s in sources if getattr(s.store, "folder", None) == checkpoint.folder]
        # The sort is stable, so among equals the run's own checkpoint comes first.
        for source in sorted([*own, *sources], key=lambda s: -s.count):
            # A damaged relative is passed over, and so is a checkpoint that has just been cleared.
            with suppress(InputError, FileNotFoundError):
                if (head := checkpoint.head()) is None or head[1] != code_digest("numerics"):
                    checkpoint.clear()
                checkpoint.describe(case)  # which may be spelled otherwise by now
                for k in range(0 if source in own else source.count):
                    checkpoint.add(source.store.record(k))
                return
