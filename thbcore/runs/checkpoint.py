"""The finished iterations of an unfinished run: a folder beside the run's path.

Each iteration is a file of its own that appears by an atomic rename and carries a checksum.
Nothing is ever changed in place, so a crash costs one iteration. A lease, which is a lock that
expires when its process dies, keeps a second process from writing to the same folder.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.columns import Row
from thbcore.digest import code_digest
from thbcore.runs.storage import layout
from thbcore.runs.storage.layout import Record
from thbcore.runs.storage.reader import old_formats
from thbcore.support.errors import BreakdownError
from thbcore.support.files import replacing, write_text
from thbcore.support.lease_files import Lease, exclusive_lease

SMALL = 2**17  # bytes; such an iteration also stays in memory, as opening its file costs more


class Checkpoint:
    """The checkpoint of the run that will stand at `path`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lease: Lease | None = None
        self.folder = path.with_name(path.name + ".checkpoint")
        self._head = self.folder / "case.json"
        self._small: dict[int, tuple[str, dict[str, Any]]] = {}  # what `add` has written

    @contextmanager
    def exclusive(self) -> Iterator["Checkpoint"]:
        """Hold the lease on the checkpoint and the run's path; refuse if another process has it."""
        leases, busy = self.folder / "leases", f"{self._path}: another run is writing this file"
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

    def clear(self) -> None:
        """Remove the checkpoint's own files, the head first so that no rest passes for one."""
        self._small.clear()
        for pattern in (self._head.name, "[0-9][0-9][0-9][0-9]*.npz", ".*.part"):
            for file in self.folder.glob(pattern):
                file.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()
