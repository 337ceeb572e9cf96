"""Taking over the iterations of runs whose cases differ only in `stop`.

Such runs, called relatives, compute the same iterates until the first of them ends. So a shorter
run can be cut from a longer one, and a longer one can start where a shorter one ended.
"""

from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import isnan
from pathlib import Path

from thbcore.adaptivity.cases.case import Case, Stop
from thbcore.adaptivity.columns import Row
from thbcore.digest import code_digest
from thbcore.runs.checkpoint import Checkpoint
from thbcore.runs.inputs.resolve import resolve
from thbcore.runs.storage.reader import Run
from thbcore.support.errors import InputError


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
