"""The program that Snakemake's rules run: `python -m thbcore.workflow.jobs STEP [THREADS]`.

STEP is "run/RUN", "verify/RUN", "tables", "study/SLUG", "paper", "report", or "salvage", which
reports what did finish after a failure. A job never reads the study file. It reads the plan that
Snakemake saved as it started, whose path is in the environment variable THBCORE_CALL.
"""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from thbcore.bookkeeping import leases
from thbcore.bookkeeping.provenance import Provenance
from thbcore.cli.commands import show_end, show_progress
from thbcore.cli.process import prepare_process
from thbcore.digest import code_digest
from thbcore.study import paths
from thbcore.support.files import write_text
from thbcore.support.messages import guarded

if TYPE_CHECKING:
    from thbcore.study.planning import Plan


def _join_family(plan: "Plan", run: str) -> list[str]:
    """Register a run in its family, and return the names of the other runs there.

    A family is the runs that differ only in `stop`, and so can reuse each other's iterations.
    """
    from thbcore.study.names import family_name

    folder = paths.FAMILIES / family_name(plan.case(run))
    write_text(folder / run, "")
    return sorted(path.name for path in folder.glob("[!.]*") if path.name != run)


def _keep_spare(path: Path, spare: Path) -> None:
    """Give a finished run's file a second name, `spare`, from which it can be restored.

    When Snakemake is interrupted, it deletes the outputs of the jobs that it has not seen end.
    """
    with suppress(OSError):  # not every file system has hard links
        spare.parent.mkdir(exist_ok=True)
        spare.unlink(missing_ok=True)
        spare.hardlink_to(path)


def _run(plan: "Plan", run: str) -> None:
    """Compute a run, reusing the iterations of its checkpoint, its spare copy or its family."""
    from thbcore.inputs.resolve import resolve
    from thbcore.runs.reuse import take_over
    from thbcore.runs.runner import run_to_file
    from thbcore.storage.reader import Run

    case, path = plan.case(run), Path(paths.RUN.format(run=run))
    # A user's own methods are loaded from their files, since the plan holds only their digests.
    if case.methods:
        case = resolve(case.as_mapping(), Path())
    for stale in (paths.VERDICTS.format(run=run), paths.VERIFY_LOG.format(run=run)):
        Path(stale).unlink(missing_ok=True)
    spare = Path(paths.SPARE.format(run=run))
    relatives = [spare, *(Path(paths.RUN.format(run=other)) for other in _join_family(plan, run))]
    if not take_over(case, path, relatives):
        run_to_file(case, path, True, True, show_progress)
    _keep_spare(path, spare)
    show_end(Run(path))


def _verify(plan: "Plan", run: str) -> None:
    """Check the paper's statements on a run, and store the verdicts with a provenance record."""
    from thbcore.storage.reader import Run
    from thbcore.verification.text import as_text
    from thbcore.verification.verify import verify

    path, verdicts = paths.RUN.format(run=run), paths.VERDICTS.format(run=run)
    result = verify(path)
    print(as_text(result))
    write_text(Path(verdicts), json.dumps(result, indent=1))
    origin = {
        "numerics": Run(path).software.get("numerics", ""),
        "verification": code_digest("verification"),
    }
    _join_family(plan, run)
    Provenance.of(f"verify/{run}", origin, [path, verdicts]).write()
    Path(paths.SPARE.format(run=run)).unlink(missing_ok=True)


def _job(step: str) -> int:
    """Carry out one step, and return the exit status."""
    frozen_plan = Path(os.environ["THBCORE_CALL"])
    leases.join(frozen_plan)

    from thbcore.reports import outputs
    from thbcore.study.planning import Plan

    kind, _, name = step.partition("/")
    if kind == "run":
        _run(Plan.load(frozen_plan), name)
    elif kind == "verify":
        _verify(Plan.load(frozen_plan), name)
    elif kind == "salvage":
        outputs.salvage(Plan.load(frozen_plan))
    else:
        outputs.make(Plan.load(frozen_plan), step)
    return 0


if __name__ == "__main__":
    prepare_process(int(sys.argv[2]) if len(sys.argv) > 2 else 1)
    sys.exit(guarded(lambda: _job(sys.argv[1])))
