"""Which stored iterations a case may go on from."""

import warnings
from dataclasses import asdict, fields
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
