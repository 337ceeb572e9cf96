"""The finished iterations of an unfinished run, and which stored ones a case may go on from.

A *checkpoint* is a folder beside the run's path. Each iteration is a file of its own that appears
by an atomic rename and carries a checksum. Nothing is ever changed in place, so a crash costs one
iteration. A lease, which is a lock that expires when its process dies, keeps a second process from
writing to the same folder.

*Relatives* are runs whose cases differ only in `stop`. They compute the same iterates until the
first of them ends. So a shorter run can be cut from a longer one, and a longer one can start where
a shorter one ended. With look-ahead they part a little sooner, where a limit ends the rounds.
"""

import json
import warnings
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields, replace
from math import isnan
from operator import gt, lt
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from thbcore.adaptivity.cases.case import Case, Stop
from thbcore.adaptivity.columns import PREDICTED_BOUND, Row
from thbcore.adaptivity.loop.causes import NO_NEXT_SOLUTION
from thbcore.adaptivity.loop.lookahead import ends_rounds
from thbcore.digest import code_digest
from thbcore.runs.inputs.resolve import resolve
from thbcore.runs.storage import layout
from thbcore.runs.storage.layout import Record
from thbcore.runs.storage.reader import Run, old_formats
from thbcore.support.errors import BreakdownError, InputError, at
from thbcore.support.files import replacing, write_text
from thbcore.support.lease_files import Lease, exclusive_lease

SMALL = 2**17  # bytes; such an iteration also stays in memory, as opening its file costs more


class Checkpoint:
    """The checkpoint of the run that will stand at `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lease: Lease | None = None
        self.folder = path.with_name(path.name + ".checkpoint")
        self._head = self.folder / "case.json"
        self._small: dict[int, tuple[str, dict[str, Any]]] = {}  # what `add` has written

    @contextmanager
    def exclusive(self) -> Iterator["Checkpoint"]:
        """Hold the lease on the checkpoint and the run's path; refuse if another process has it."""
        leases, busy = self.folder / "leases", f"{self.path}: another run is writing this file"
        # Where nothing can be written there is nothing to guard, and a finished run may be read.
        with suppress(PermissionError):
            self._lease = exclusive_lease(leases, self.folder, busy)
        try:
            yield self
        finally:
            if self._lease:
                self._lease.release()
            self._lease = None
            with suppress(OSError):
                leases.rmdir()
                self.folder.rmdir()

    def check_lease(self) -> None:
        """Stop a run that was taken for dead, since another may be writing here by now."""
        if self._lease and not self._lease.path.exists():
            raise BreakdownError(f"{self.folder} was removed, or another run took it over")

    def _file(self, iteration: int) -> Path:
        return self.folder / f"{iteration:04d}.npz"

    def head(self) -> tuple[dict[str, Any], str] | None:
        """The stored case and the digest of the code that ran it, if there is a checkpoint."""
        try:
            head = json.loads(self._head.read_text(encoding="utf-8"))
            return dict(head["case"]), str(head["numerics"])
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def describe(self, case: Case) -> None:
        """Record the case and the code that the iterations belong to."""
        keys = case.as_mapping(as_text=True)
        head = {"format_version": layout.VERSION, "case": keys, "numerics": code_digest("numerics")}
        write_text(self._head, json.dumps(head))

    def add(self, record: Record) -> None:
        """Keep an iteration."""
        self.check_lease()
        iteration = int(record.row["iteration"])
        text = json.dumps([record.row, record.stop_reason, *record.causes])
        with replacing(self._file(iteration)) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, row=np.array(text), **record.arrays)
        self._small.pop(iteration, None)
        if sum(values.nbytes for values in record.arrays.values()) < SMALL:
            self._small[iteration] = text, record.arrays

    def _read(self, iteration: int, with_arrays: bool) -> tuple[str, dict[str, Any]]:
        """An iteration's file: the JSON of its row, stop reason and causes, and its arrays."""
        with self._file(iteration).open("rb") as file, np.load(file) as stored:
            names = dict.fromkeys([*layout.ARRAYS, *stored.files]) if with_arrays else ()
            return str(stored["row"]), {name: stored[name] for name in names if name != "row"}

    def record(self, iteration: int, with_arrays: bool = True) -> Record:
        """An iteration that has been kept. Leaving out its arrays saves time."""
        text, arrays = self._small.get(iteration) or self._read(iteration, with_arrays)
        row, reason, *causes = json.loads(text)
        record = Record({name: float(row[name]) for name in row}, arrays, reason, tuple(causes))
        return record if row.get("format", 1) > 2 else old_formats().upgraded_record(record)

    def rows(self) -> list[Row]:
        """The rows of the iterations that are complete, from the first up to any gap."""
        rows: list[Row] = []
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):
            while True:
                rows.append(self.record(len(rows)).row)
        return rows

    def cut(self, count: int) -> None:
        """Keep only the first iterations. The last goes first, so that a crash leaves no gap."""
        for file in sorted(self.folder.glob("[0-9][0-9][0-9][0-9]*.npz"), reverse=True):
            if file.stem.isdecimal() and int(file.stem) >= count:
                file.unlink(missing_ok=True)

    def clear(self) -> None:
        """Remove the checkpoint's own files, the head first so that no rest passes for one."""
        self._small.clear()
        for pattern in (self._head.name, "[0-9][0-9][0-9][0-9]*.npz", ".*.part"):
            for file in self.folder.glob(pattern):
                file.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()


def reason_after(stop: Stop, record: Record) -> str | None:
    """Why a run with these limits ends with a stored iteration; None if it goes on.

    A limit, the memory and a failure on the next mesh are no matter of that iteration, so they are
    judged anew. Any other reason stays.
    """
    anew = record.stop_reason in (*asdict(stop), "memory") or NO_NEXT_SOLUTION in record.causes
    return (None if anew else record.stop_reason) or stop.reached(record.row)


def _check_change(old: Case, new: Case, rows: list[Row]) -> None:
    """Refuse a new case whose run would not begin with the stored rows of the old one."""
    names = (field.name for field in fields(Case) if field.name != "stop")
    if changed := ", ".join(name for name in names if getattr(old, name) != getattr(new, name)):
        raise InputError(f"cannot resume: the case differs in {changed}; only `stop` may be raised")
    for name, limit in asdict(new.stop).items():
        before, is_sooner = getattr(old.stop, name), gt if name == "tolerance" else lt
        if None not in (before, limit) and is_sooner(limit, before):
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


def resumable_rows(case: Case, checkpoint: Checkpoint, require_same_code: bool) -> list[Row] | None:
    """The rows of the stored iterations that a case can go on from. The checkpoint then has them.

    They come from the checkpoint of an interrupted run, or else from a finished run at its path.

    Returns:
        None if that finished run is that of this very case, so that nothing is left to do.
    """
    head, path = checkpoint.head(), checkpoint.path
    if head is not None and (rows := checkpoint.rows()):
        with at(checkpoint.folder):
            _check_change(old := resolve(head[0], None), case, rows)
            _check_code(head[1], require_same_code)
        rows = _before_limits(old.stop, case.stop, rows)
        checkpoint.cut(len(rows))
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
    rows = _before_limits(old.stop, case.stop, rows)
    for k in range(len(rows)):
        checkpoint.add(run.record(k))
    return rows


def _before_limits(old: Stop, new: Stop, rows: list[Row]) -> list[Row]:
    """The first rows, up to any whose mesh look-ahead may make otherwise under other limits."""
    if replace(old, max_iterations=None) != replace(new, max_iterations=None):
        for k, row in enumerate(rows[1:], 1):
            if PREDICTED_BOUND.name in row and (ends_rounds(old, row) or ends_rounds(new, row)):
                return rows[:k]
    return rows


def _shared(old: Stop, new: Stop, rows: list[Row]) -> int:
    """How many of the rows of a run that ended by `old` begin the run that ends by `new`."""
    # A run with a tolerance alone ends at an empty estimator, where any other may go on.
    alike = (old == Stop(tolerance=old.tolerance)) == (new == Stop(tolerance=new.tolerance))
    for k, row in enumerate(rows := _before_limits(old, new, rows)):
        if isnan(row["estimator"]) and not alike:
            return k
        if new.reached(row):
            return k + 1
    return len(rows)


def _sources(case: Case, path: Path, verified: bool) -> Iterator[tuple[Run | Checkpoint, int]]:
    """The checkpoint and the finished run at a path, if this code has made or verified them.

    Each comes with the number of its iterations that begin the run of the case.
    """
    checkpoint, code = Checkpoint(path), code_digest("numerics")
    with suppress(InputError):
        if (head := checkpoint.head()) and head[1] == code:
            old = resolve(head[0], None).stop
            yield checkpoint, _shared(old, case.stop, checkpoint.rows())
    with suppress(InputError):
        if (run := Run(path)).software.get("numerics") == code or verified:
            rows = [run.row(k) for k in range(len(run))]
            yield run, _shared(run.case.stop, case.stop, rows)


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
        own = [s for s in sources if getattr(s[0], "folder", None) == checkpoint.folder]
        # The sort is stable, so among equals the run's own checkpoint comes first.
        for store, count in sorted([*own, *sources], key=lambda source: -source[1]):
            # A damaged relative is passed over, and so is a checkpoint that has just been cleared.
            with suppress(InputError, FileNotFoundError):
                if (head := checkpoint.head()) is None or head[1] != code_digest("numerics"):
                    checkpoint.clear()
                checkpoint.describe(case)  # which may be spelled otherwise by now
                for k in range(0 if (store, count) in own else count):
                    checkpoint.add(store.record(k))
                return
