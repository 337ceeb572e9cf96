"""Provenance records: what a step of the workflow was made from, and the checksums of its files.

The records lie beside the results. They judge a file by its content and not by its modification
time, so they still hold in a copy of the folder.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from thbcore.studies import paths
from thbcore.support.files import checksum, write_text


def _stamp(name: str) -> list[int]:
    """A file's size in bytes and its modification time in nanoseconds."""
    status = os.stat(name)
    return [status.st_size, status.st_mtime_ns]


@dataclass(frozen=True)
class Provenance:
    """The record that a finished step of the workflow leaves, such as "tables" or "verify/RUN"."""

    step: str
    origin: dict[str, str]  # digests of the code and the data that the step was made from
    checksums: dict[str, str]  # of the step's files, by path
    stamps: dict[str, list[int]]  # a file that still has this size and time is not read again
    others: list[str]  # files that need only exist, so that users may edit them
    outcome: str = ""  # of a verified run, such as "held"
    remarks: list[str] = field(default_factory=list)  # its warnings and failed statements

    @classmethod
    def of(
        cls, step: str, origin: dict[str, str], files: list[str], others: Iterable[Path] = ()
    ) -> "Provenance":
        """A new record, with the checksums that `files` have now. `others` need only exist."""
        stamps = {name: _stamp(name) for name in files}
        checksums = {name: checksum(Path(name)) for name in files}
        return cls(step, origin, checksums, stamps, sorted(map(str, others)))

    @classmethod
    def read(cls, step: str) -> "Provenance | None":
        """The stored record of a step; None if it is missing or unreadable."""
        with suppress(OSError, ValueError, TypeError):
            with open(paths.RECEIPT.format(step=step), "rb") as file:
                fields: dict[str, Any] = json.load(file)
            return cls(**fields)
        return None

    def write(self) -> None:
        """Store the record. A step does this last, since the record marks it as done."""
        write_text(Path(paths.RECEIPT.format(step=self.step)), json.dumps(vars(self)))

    def intact(self, refresh: bool = False) -> bool:
        """Whether all the step's files exist, and those with a checksum are unchanged.

        With `refresh`, new modification times of unchanged files are stored, so that the files of a
        copied folder are read only once.
        """
        try:
            stamps = {name: _stamp(name) for name in self.checksums}
            touched = [name for name in stamps if stamps[name] != self.stamps[name]]
            if any(checksum(Path(name)) != self.checksums[name] for name in touched):
                return False
        except OSError:
            return False
        if touched and refresh:
            replace(self, stamps=stamps).write()
        return all(map(os.path.exists, self.others))
