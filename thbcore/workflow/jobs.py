"""The program that Snakemake's rules run: `python -m thbcore.workflow.jobs STEP [REQUEST]`.

STEP is "run/RUN", "verify/RUN", "batch/NAME", "tables", "study/SLUG", "paper", "report",
"file/PATH", or "salvage", which reports what did finish after a failure. REQUEST is the job's
threads, its memory in MB, and the number of the attempt. A job never reads the study file. It reads
the plan that Snakemake saved as it started, whose path is in the environment variable THBCORE_CALL.
"""

import json
import os
import random
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from thbcore.cli.commands import show_end, show_progress
from thbcore.cli.process import prepare_process
from thbcore.digest import code_digest
from thbcore.studies import paths
from thbcore.studies.bookkeeping import leases
from thbcore.support.files import write_text
from thbcore.support.messages import guarded, or_exit

if TYPE_CHECKING:
    from thbcore.studies.planning import Plan


def _join_family(plan: "Plan", run: str) -> list[str]:
    """Register a run in its family, and return the names of the other runs there.

    A family is the runs that differ only in `stop`, and so can reuse each other's iterations.
    """
    from thbcore.studies.names import family_name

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


class Request(NamedTuple):
    """What Snakemake has given a job."""

    threads: int = 1
    megabytes: int = 0
    attempt: int = 1


def _seed(family: str) -> None:
    """Seed the global random numbers of numpy and Python, by the name of a run's family.

    Runs that are forked from one process would else draw the same numbers. This way a user's method
    draws the same ones alone, in a batch, and under other limits, unless its run is resumed.
    """
    import numpy as np

    random.seed(family)
    np.random.seed(random.getrandbits(32))  # noqa: NPY002


def _run(plan: "Plan", run: str, request: Request) -> None:
    """Compute a run, reusing the iterations of its checkpoint, its spare copy or its family."""
    from thbcore.runs.checkpoint import take_over
    from thbcore.runs.inputs.resolve import resolve
    from thbcore.runs.memory import MemoryWatch
    from thbcore.runs.runner import run_to_file
    from thbcore.studies.bookkeeping.up_to_date import ResultStatus
    from thbcore.studies.names import family_name
    from thbcore.workflow.batches import SNAKEMAKE_MB

    case, path = plan.case(run), Path(paths.RUN.format(run=run))
    _seed(family_name(case))
    # A user's own methods are loaded from their files, since the plan holds only their digests.
    if case.methods:
        case = resolve(case.as_mapping(), Path())
    Path(paths.VERDICTS.format(run=run)).unlink(missing_ok=True)
    family, status = _join_family(plan, run), ResultStatus(plan)
    others = {Path(paths.RUN.format(run=r)): r for r in family if run not in plan.forced}
    verified = [other for other, r in others.items() if not case.methods and status.is_judged(r)]
    spare, memory = Path(paths.SPARE.format(run=run)), MemoryWatch(case)
    if plan.cluster_attempts:
        may_retry = request.attempt < plan.cluster_attempts
        memory = MemoryWatch(case, request.megabytes - SNAKEMAKE_MB, may_retry)
    take_over(case, path, [spare, *others], verified)
    stored = run_to_file(case, path, True, True, partial(show_progress, case), memory)
    _keep_spare(path, spare)
    show_end(stored)


def _verify(plan: "Plan", run: str, request: Request) -> None:
    """Check the paper's statements on a run, and store the verdicts with a provenance record.

    A run that other code has solved is solved again if it no longer stands.
    """
    from thbcore.runs.notes import is_usual
    from thbcore.runs.runner import require_solved
    from thbcore.runs.storage.reader import Run
    from thbcore.runs.verification.outcome import outcome_of, stands, with_status
    from thbcore.runs.verification.verify import as_text, verify
    from thbcore.studies.bookkeeping.up_to_date import Provenance, verifying_code

    path, verdicts = paths.RUN.format(run=run), paths.VERDICTS.format(run=run)
    result, remarks = verify(stored := require_solved(Run(path))), []
    if stored.software.get("numerics") != code_digest("numerics") and not stands(result):
        remarks.append("warning: the run of an earlier version did not stand, and was solved again")
        _run(plan, run, request)
        result = verify(stored := Run(path))
    print(as_text(result))
    write_text(Path(verdicts), json.dumps(result, indent=1))
    origin = {"numerics": stored.software.get("numerics", ""), "verification": verifying_code()}
    remarks += [f"warning: {note}" for note in stored.notes if not is_usual(note)]
    remarks += [f"failure: the statement `{name}` fails" for name in with_status(result, "fails")]
    _join_family(plan, run)
    provenance = Provenance.of(f"verify/{run}", origin, [path, verdicts])
    replace(provenance, outcome=outcome_of(result), remarks=remarks).write()
    Path(paths.SPARE.format(run=run)).unlink(missing_ok=True)


def _show_urgent_warnings(run: str) -> None:
    """Let the warning that a run will not end reach the terminal, and not only the job's log."""
    log_it = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if "is out of reach" in str(message):
            print(f"thbcore: warning: {run}: {message}", flush=True)
        log_it(message, *details, **more)

    warnings.showwarning = show


def _step(plan: "Plan", request: Request, step: str) -> int:
    """Carry out one step, and return the exit status."""
    from thbcore.output.reports import outputs
    from thbcore.workflow.batches import WARM_MB, work_off

    kind, _, name = step.partition("/")
    if kind == "run":
        Path(paths.VERIFY_LOG.format(run=name)).unlink(missing_ok=True)
        _show_urgent_warnings(name)
        _run(plan, name, request)
    elif kind == "verify":
        _verify(plan, name, request)
    elif kind == "batch":
        of_run = request._replace(megabytes=request.megabytes - WARM_MB)
        return work_off(plan, name, request.megabytes, partial(_as_job, plan, of_run))
    elif kind == "salvage":
        outputs.salvage(plan)
    else:
        outputs.make(plan, step)
    return 0


def _as_job(plan: "Plan | None", request: Request, step: str) -> int:
    """Carry out a step under a lease, by the frozen plan, and report any failure in one line."""

    def action() -> int:
        frozen_plan = Path(os.environ["THBCORE_CALL"])
        lease = leases.join(frozen_plan)
        try:
            from thbcore.studies.planning import Plan

            return _step(plan or Plan.load(frozen_plan), request, step)
        finally:
            lease.release()

    return guarded(action)


def main(step: str, *numbers: str) -> int:
    """The exit status of a job."""
    if step.startswith("file/"):  # its folder's rule has made it, and Snakemake gives it a time
        or_exit(lambda: paths.check_listed(Path(step.removeprefix("file/"))))
        return 0
    request = Request(*map(int, numbers))
    prepare_process(request.threads)
    return _as_job(None, request, step)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
