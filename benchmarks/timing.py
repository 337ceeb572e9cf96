"""Timing the command line from outside, as a user would."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import thbcore
from thbcore.runs.storage.reader import Run

Table = Iterator[list[object]]
"""The headings, then the rows."""

STEPS = ("solve", "estimate", "mark", "refine")


def command(
    *arguments: object, threads: int = 1, source: Path | None = None, **environment: str
) -> tuple[float, float]:
    """The seconds and the peak memory in GB of `thbcore ARGUMENTS`.

    On one thread these are processor seconds, which other work on the machine disturbs least.

    Args:
        source: a folder with another version of the package.
    """
    start = perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "thbcore", *map(str, arguments)],
        env=os.environ | {"THBCORE_THREADS": str(threads)} | environment,
        stdout=subprocess.DEVNULL,
        cwd=source,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"thbcore {arguments} ended with status {status}")
    seconds = perf_counter() - start if threads > 1 else usage.ru_utime + usage.ru_stime
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


@dataclass(frozen=True)
class Timed:
    """A whole `thbcore run`, with start-up and storage."""

    run: Run
    seconds: float
    gigabytes: float

    @property
    def cost(self) -> float:
        """Microseconds per unknown and iteration."""
        return self.seconds / self.run.columns["dofs"].sum() * 1e6

    def last(self, column: str) -> float:
        """The value of the last iteration."""
        return self.run.columns[column][-1]

    def per_step(self) -> list[float]:
        """The cost of each step, and of the rest."""
        total = self.run.columns["dofs"].sum() / 1e6
        costs = [self.run.columns[f"seconds_{step}"].sum() / total for step in STEPS]
        return [*costs, self.cost - sum(costs)]


def timed_run(folder: Path, threads: int = 1, source: Path | None = None, **keys: Any) -> Timed:
    """Run a case, whose file is kept in `folder`."""
    path = folder / f"{len(list(folder.glob('*.yaml')))}.yaml"
    path.write_text(json.dumps(keys))
    measured = command(
        "run", path, "-o", path.with_suffix(".h5"), "-q", threads=threads, source=source
    )
    run = thbcore.load_run(path.with_suffix(".h5"))
    # The system's figure is at least the size of this process, so the run's own is preferred.
    stored = run.peak_memory_mb * 2**20 / 1e9
    return Timed(run, measured[0], stored if stored > 0 else measured[1])
