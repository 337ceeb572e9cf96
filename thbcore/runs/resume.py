"""Which stored iterations a case may go on from."""

import warnings
from dataclasses import asdict, fields, replace
from pathlib import Path

from thbcore.digest import code_digest
from thbcore.inputs.resolve import resolve
from thbcore.inputs.values import at
from thbcore.problem.case import Case, Stop
from thbcore.runs.checkpoint import Checkpoint
from thbcore.runs.notes import causes_in
from thbcore.storage.reader import Run
from thbcore.support.errors import InputError

Rows = list[dict[str, float]]


def limit_reached(stop: Stop, row: dict[str, float]) -> str | None:
    """The limit that a stored iteration reaches."""
    return stop.reached(int(row["iteration"]), int(row["levels"]), int(row["dofs"]), row["bound"])


def _check_change(old: Case, new: Case, rows: Rows) -> None:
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
        if reached := limit_reached(new.stop, row):
            raise InputError(f"cannot resume: the stored run is already past stop.{reached}")


def _check_code(digest: object, same_code: bool) -> None:
    if digest != code_digest("numerics"):
        if same_code:
            raise InputError("cannot resume: other code began this run")
        warnings.warn("another version of thbcore began this run", stacklevel=2)


def stored_rows(case: Case, path: Path, checkpoint: Checkpoint, same_code: bool) -> Rows | None:
    """Put what can be resumed into the checkpoint. None: this very run is finished at `path`."""
    head = checkpoint.head()
    if head is not None and (rows := checkpoint.rows()):
        with at(checkpoint.folder):
            _check_change(resolve(head[0], None), case, rows)
            _check_code(head[1], same_code)
        return rows
    if not path.exists():
        return []
    run = Run(path).scan()
    rows = [run.row(k) for k in range(len(run))]
    old = run.case
    with at(path):
        _check_change(old, case, rows)
        _check_code(run.software.get("numerics"), same_code)
    checkpoint.clear()
    if old == case:
        return None
    for k in range(len(run)):
        causes = causes_in(run.notes, k, run.error_source == "solution")
        checkpoint.add(replace(run.record(k), causes=causes))
    return rows
