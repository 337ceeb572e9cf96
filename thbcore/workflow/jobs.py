"""The program that Snakemake's rules run: `python -m thbcore.workflow.jobs KIND [NAME] [OPTIONS]`.

KIND and NAME are those of a `Step`, and the options are those of a `Job`. The kind "salvage"
reports what did finish after a failure. A job never reads the study file. It reads the plan that
Snakemake saved as it started, whose path is in the environment variable THBCORE_CALL.
"""

import argparse
import json
import os
import random
import shutil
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
from thbcore.studies.bookkeeping.failures import Attempt
from thbcore.studies.bookkeeping.steps import Step
from thbcore.support.errors import BreakdownError
from thbcore.support.files import write_text
from thbcore.support.messages import described, guarded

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


class Job(NamedTuple):
    """What Snakemake has given a job."""

    rule: str = ""  # the name of the rule `run`, which a module may have changed
    threads: int = 1
    megabytes: int = 0
    attempt: int = 1
    batch: str = ""  # the name of the batch, for a step that is part of one

    def is_forced(self, plan: "Plan", step: Step) -> bool:
        """Whether the user wants the step made again, even if it is up to date."""
        if step.kind != "run":  # little is lost by making one of these once too often
            return bool(plan.forced)
        return not {"*", self.rule, *step.targets}.isdisjoint(plan.forced)


def _seed(family: str) -> None:
    """Seed the global random numbers of numpy and Python, by the name of a run's family.

    Runs that are forked from one process would else draw the same numbers. This way a user's method
    draws the same ones alone, in a batch, and under other limits, unless its run is resumed.
    """
    import numpy as np

    random.seed(family)
    np.random.seed(random.getrandbits(32))  # noqa: NPY002


def _run(plan: "Plan", run: str, job: Job) -> None:
    """Compute a run, reusing the iterations of its checkpoint, its spare copy or its family."""
    from thbcore.runs.checkpoint import take_over
    from thbcore.runs.inputs.resolve import resolve
    from thbcore.runs.memory import MemoryWatch
    from thbcore.runs.runner import run_to_file
    from thbcore.studies.bookkeeping.up_to_date import ResultStatus, keep_spare
    from thbcore.studies.names import family_name
    from thbcore.workflow.batches import SNAKEMAKE_MB

    case, path = plan.case(run), Path(paths.RUN.format(run=run))
    _seed(family_name(case))
    # A user's own methods are loaded from their files, since the plan holds only their digests.
    if case.methods:
        case = resolve(case.as_mapping(), Path())
    Path(paths.VERDICTS.format(run=run)).unlink(missing_ok=True)
    family, status = _join_family(plan, run), ResultStatus(plan)
    spare, memory = Path(paths.SPARE.format(run=run)), MemoryWatch(case)
    forced = job.is_forced(plan, Step("run", run))
    if forced or not status.solved(run):
        path.unlink(missing_ok=True)
    if forced and job.attempt == 1:  # a retry goes on from the checkpoint of the first attempt
        shutil.rmtree(f"{path}.checkpoint", ignore_errors=True)
        spare.unlink(missing_ok=True)
    others = {} if forced else {Path(paths.RUN.format(run=r)): r for r in family}
    verified = [other for other, r in others.items() if not case.methods and status.is_judged(r)]
    if plan.cluster_attempts:
        may_retry = job.attempt < plan.cluster_attempts
        memory = MemoryWatch(case, job.megabytes - SNAKEMAKE_MB, may_retry)
    take_over(case, path, [spare, *others], verified)
    stored = run_to_file(case, path, True, True, partial(show_progress, case), memory)
    keep_spare(run)
    show_end(stored)


def _verify(plan: "Plan", run: str, job: Job) -> None:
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
        _run(plan, run, job)
        result = verify(stored := Run(path))
    print(as_text(result))
    write_text(Path(verdicts), json.dumps(result, indent=1))
    origin = {"numerics": stored.software.get("numerics", ""), "verification": verifying_code()}
    remarks += [f"warning: {note}" for note in stored.notes if not is_usual(note)]
    remarks += [f"failure: the statement `{name}` fails" for name in with_status(result, "fails")]
    _join_family(plan, run)
    provenance = Provenance.of(Step("verify", run), origin, [path, verdicts])
    replace(provenance, outcome=outcome_of(result), remarks=remarks, batch=job.batch).write()
    Path(paths.SPARE.format(run=run)).unlink(missing_ok=True)


def _page(plan: "Plan", job: Job) -> int:
    """Make the tables and figures that are due, and then the page. Return the exit status."""
    from thbcore.output.reports import outputs
    from thbcore.studies.bookkeeping.up_to_date import Provenance, ResultStatus
    from thbcore.workflow.batches import make_parts

    page, status = Step("report"), ResultStatus(plan)
    due = [part for part in status.parts() if not status.current(part)]
    # The slowest come first, so that no core is long idle at the end.
    due.sort(key=lambda part: (part.kind == "tables", -len(status.runs_of(part))))
    if due and not make_parts(due, job.threads, partial(_as_job, plan, Job())):
        return 1
    outputs.make(plan, page)
    if record := Provenance.read(page):
        replace(record, parts=list(map(str, due))).write()
    return 0


def _show_urgent_warnings(run: str) -> None:
    """Let the warning that a run will not end reach the terminal, and not only the job's log."""
    log_it = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if "is out of reach" in str(message):
            print(f"thbcore: warning: {run}: {message}", flush=True)
        log_it(message, *details, **more)

    warnings.showwarning = show


def _carry_out(plan: "Plan", job: Job, step: Step) -> int:
    """Do the work of a step, and return the exit status."""
    from thbcore.output.reports import outputs
    from thbcore.studies.bookkeeping.up_to_date import ResultStatus
    from thbcore.workflow.batches import WARM_MB, work_off

    if step.kind == "batch":
        of_run = job._replace(megabytes=job.megabytes - WARM_MB, batch=step.name)
        return work_off(plan, step.name, job.megabytes, partial(_as_job, plan, of_run))
    if step.kind == "salvage":
        outputs.salvage(plan)
    elif ResultStatus(plan).current(step) and not job.is_forced(plan, step):
        pass  # Snakemake also starts a job because the text of its rule has changed
    elif step.kind == "run":
        Step("verify", step.name).log.unlink(missing_ok=True)
        _show_urgent_warnings(step.name)
        _run(plan, step.name, job)
    elif step.kind == "verify":
        _verify(plan, step.name, job)
    elif step.kind == "report":
        return _page(plan, job)
    else:
        outputs.make(plan, step)
    return 0


def _as_job(plan: "Plan | None", job: Job, step: Step) -> int:
    """Carry out a step under a lease, by the frozen plan, and record how it has ended."""
    frozen_plan, attempt = Path(os.environ["THBCORE_CALL"]), Attempt(str(step.log))

    def work() -> int:
        if step.kind == "figure":  # the job of its folder has made it, if it exists at all
            paths.check_listed(paths.RESULTS / step.name)
            return 0
        from thbcore.studies.planning import Plan

        return _carry_out(plan or Plan.load(frozen_plan), job, step)

    def action() -> int:
        lease = leases.join(frozen_plan)
        try:
            attempt.write()
            status = work()
            replace(attempt, status=status).write()
            return status
        except Exception as error:
            start = "the run broke down: " if isinstance(error, BreakdownError) else ""
            with suppress(OSError):  # the error may be that the disk is full
                replace(attempt, error=start + described(error), status=1).write()
            raise
        finally:
            lease.release()

    return guarded(action)


def main() -> int:
    """Carry out the step that the command line names, and return the exit status."""
    parser = argparse.ArgumentParser()
    parser.add_argument("kind")
    parser.add_argument("name", nargs="?", default="")
    for option, default in Job._field_defaults.items():
        parser.add_argument(f"--{option}", type=type(default), default=default)
    options = vars(parser.parse_args())
    step, job = Step(options.pop("kind"), options.pop("name")), Job(**options)
    if step.kind != "figure":
        prepare_process(1 if step.kind == "report" else job.threads)  # the page forks instead
    return _as_job(None, job, step)


if __name__ == "__main__":
    sys.exit(main())
