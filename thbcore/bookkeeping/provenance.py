"""Provenances: what a step was made from, and the checksums of its files.

They lie beside the results and trust no clock, so they still hold in a copy of the folder.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from thbcore.study import paths
from thbcore.support.files import checksum, write_text


def _stamp(name: str) -> list[int]:
    status = os.stat(name)
    return [status.st_size, status.st_mtime_ns]


@dataclass(frozen=True)
class Provenance:
    """The receipt of a step, such as "tables" or "verify/RUN"."""

    step: str
    origin: dict[str, str]
    checksums: dict[str, str]
    stamps: dict[str, list[int]]  # a file with this size and time is not read again
    others: list[str]  # files that need only exist, so that people may touch them up

    @classmethod
    def of(
        cls, step: str, origin: dict[str, str], files: list[str], others: Iterable[Path] = ()
    ) -> "Provenance":
        """The receipt for files as they are now."""
        stamps = {name: _stamp(name) for name in files}
        checksums = {name: checksum(Path(name)) for name in files}
        return cls(step, origin, checksums, stamps, sorted(map(str, others)))

    @classmethod
    def read(cls, step: str) -> "Provenance | None":
        """The stored receipt, if there is a readable one."""
        with suppress(OSError, ValueError, TypeError):
            with open(paths.RECEIPT.format(step=step), "rb") as file:
                fields: dict[str, Any] = json.load(file)
            return cls(**fields)
        return None

    def write(self) -> None:
        """Store the receipt. This comes last in a step."""
        write_text(Path(paths.RECEIPT.format(step=self.step)), json.dumps(vars(self)))

    def intact(self, refresh: bool = False) -> bool:
        """Whether the files are as they were made. `refresh` keeps the times of a new copy."""
        try:
            stamps = {name: _stamp(name) for name in self.checksums}
            moved = [name for name in stamps if stamps[name] != self.stamps[name]]
            if any(checksum(Path(name)) != self.checksums[name] for name in moved):
                return False
        except OSError:
            return False
        if moved and refresh:
            replace(self, stamps=stamps).write()
        return all(map(os.path.exists, self.others))
