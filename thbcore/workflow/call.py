"""The functions from which Snakemake's rules get their inputs and resources.

A *call* is one invocation of `snakemake`, with all its jobs. As it starts, it *freezes* the plan of
the runs: it saves the plan to a file that the jobs read, so later edits of the study file do not
reach them. The provenance records among the results decide what is to do, and Snakemake's own
records in `.snakemake/` do not. Results that are up to date stay out of the graph of jobs, whose
size is Snakemake's main cost.

What Snakemake keeps private is touched only in internals.py.
"""

import atexit
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, replace
from functools import cached_property
from pathlib import Path
from secrets import token_hex
from typing import Any, NoReturn

from snakemake.io import ancient

from thbcore.studies import paths
from thbcore.studies.bookkeeping import leases
from thbcore.studies.bookkeeping.up_to_date import ResultStatus, outputs_of, targets_of
from thbcore.studies.cluster import Resources, forecast, resources_for
from thbcore.studies.config import study_file
from thbcore.studies.folder import TEMPLATE
from thbcore.studies.planning import Plan, current_plan
from thbcore.support.files import write_text
from thbcore.support.messages import counted, or_exit, say
from thbcore.workflow import batches
from thbcore.workflow.internals import Snakemake
from thbcore.workflow.terminal import Terminal, summary

DRY_PILOTS = 20  # the most pilot runs (short runs that predict a run's size) in one dry run


class Requests:
    """The functions from which the rules `run`, `verify` and `batch` get their resources.

    Args:
        plan: returns the plan of the call.
    """

    def __init__(self, snakemake: Snakemake, plan: Callable[[], Plan]) -> None:
        self._snakemake, self._plan, self._pilots = snakemake, plan, 0
        self._of_runs: dict[str, Resources] = {}
        self._of_batches: dict[str, Resources] = {}
        self.batch_of: dict[str, str] = {}  # the name of the batch of each run that is in one

    def _may_pilot(self) -> bool:
        """Whether a short trial run may be made now, to predict the size of a run.

        It takes a second or two. That pays only where the requested resources matter: on a cluster,
        under a limit on memory, and for the first few cases of a dry run.
        """
        if self._snakemake.dry_run:
            self._pilots += 1
            return self._pilots <= DRY_PILOTS
        return self._snakemake.is_main and self._snakemake.heeds_memory

    def _of_run(self, run: str) -> Resources:
        """The request for a run: from the plan if it is there, and otherwise from a forecast."""
        if run in (plan := self._plan()).requests:
            return Resources(*plan.requests[run])
        if run not in self._of_runs:
            pilot_cache = Path(paths.FORECAST.format(run=run))
            size = forecast(plan.case(run), pilot_cache, self._may_pilot)
            self._of_runs[run] = resources_for(size)
        return self._of_runs[run]

    def _of_batch(self, name: str) -> Resources:
        """The request for a batch, from the list of its runs."""
        if name not in self._of_batches:
            self._plan()  # a job joins its call here
            path = batches.contents_path(name)
            or_exit(lambda: leases.await_file(path, self._snakemake.latency_wait))
            requests = [Resources(*fields) for fields in json.loads(path.read_bytes()).values()]
            self._of_batches[name] = batches.request_of_batch(requests)
        return self._of_batches[name]

    def _of_job(self, wildcards: Any, attempt: int = 1) -> Resources:
        batch = wildcards.get("batch")
        return (self._of_batch(batch) if batch else self._of_run(wildcards.run)).at(attempt)

    def pack(self, runs: Sequence[str], call: str) -> None:
        """Put the short ones among some runs into batches, whose names begin with `call`."""
        new = {run: self._of_run(run) for run in runs if run not in self.batch_of}
        cores = self._snakemake.cores
        on_cluster = self._snakemake.on_cluster
        for members in batches.packed(new) if on_cluster else batches.shared_out(new, cores):
            name = f"{call}_{len(self.batch_of)}"
            contents = {run: astuple(new[run]) for run in members}
            write_text(batches.contents_path(name), json.dumps(contents))
            self.batch_of |= dict.fromkeys(members, name)

    def threads(self, wildcards: Any) -> int:
        """The number of threads of a job."""
        return self._of_job(wildcards).threads

    def memory(self, wildcards: Any, attempt: int) -> int:
        """The memory of a run or a batch, in MB."""
        return self._of_job(wildcards, attempt).mem_mb

    def verify_memory(self, wildcards: Any, attempt: int) -> int:
        """The memory of a verification, in MB."""
        return self._of_job(wildcards, attempt).verify_mb

    def minutes(self, wildcards: Any, attempt: int) -> int:
        """The wall time of a job, in minutes."""
        return self._of_job(wildcards, attempt).minutes

    @staticmethod
    def attempt(wildcards: Any, attempt: int) -> int:
        """The number of the attempt, which Snakemake lets a command see only as a resource."""
        return attempt


def _refuse(cause: str) -> NoReturn:
    say(f"thbcore: error: {cause}")
    sys.exit(2)


def _is_ours(rule: Any) -> bool:
    """Whether a rule is one of thbcore's, under any name. They all run one program."""
    return "thbcore.workflow.jobs" in (rule.shellcmd or "")


class Call:
    """One invocation of Snakemake, as seen from its main process or from one of its cluster jobs.

    The main process reads the study file and decides what is to do. A cluster job loads the rules
    again, and only reads the frozen plan. Both wait with that until a rule of ours is needed, since
    a `configfile:` directive may follow the rules.

    Args:
        workflow, config: Snakemake's objects of these names.

    Attributes:
        environment: the value for the rules' `conda` directive, which only documents them.
        requests: the functions for the rules' resources.
    """

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self._workflow, self._snakemake, self._config = workflow, Snakemake(workflow), config
        self.requests = Requests(self._snakemake, lambda: self.plan)
        self._wanted_runs: dict[str, None] = {}  # those that the targets rest on, in their order
        self._salvaged = False
        if self._snakemake.moves_paths():
            _refuse(
                "a module's prefix cannot move thbcore's results, since its jobs and records find "
                "them in results/; use Snakemake's --directory or `workdir:` instead"
            )
        if any(map(_is_ours, workflow.rules)):
            _refuse("its rules can be loaded only once, since all studies share one results/")
        # Jobs run with the Python that runs Snakemake, so no environment is built for them.
        builds = self._snakemake.builds_environments
        self.environment = None if builds else str(TEMPLATE / "environment.yml")
        if self._snakemake.is_main:
            brief = not self._snakemake.shows_details
            self._terminal = Terminal(lambda name: _is_ours(workflow.get_rule(name)), brief)
            # Jobs learn from these variables which Python that is, and where the plan is.
            os.environ["THBCORE_PYTHON"] = sys.executable
            os.environ["THBCORE_CALL"] = str(paths.CALLS / f"{token_hex(6)}.json")
        self._frozen_plan = Path(os.environ["THBCORE_CALL"])

    @cached_property
    def plan(self) -> Plan:
        """The plan of the studies: from the study file, or in a job the frozen one."""
        snakemake = self._snakemake
        snakemake.exempt_from_triggers(_is_ours)
        if snakemake.is_main:
            return or_exit(lambda: current_plan(study_file(self._config, snakemake.config_files)))
        or_exit(lambda: leases.join(self._frozen_plan, snakemake.latency_wait))
        return Plan.load(self._frozen_plan)

    @cached_property
    def _status(self) -> ResultStatus:
        """Which results are up to date. A call that runs jobs first takes the folder for itself."""
        snakemake, status = self._snakemake, ResultStatus(self.plan, self._snakemake.runs_jobs)
        if snakemake.submits_runs_as_arrays:
            _refuse(
                "--slurm-array-jobs would give all runs the request of the first; leave it out for "
                "thbcore's rules, which pack short runs by themselves"
            )
        if snakemake.runs_jobs:
            or_exit(leases.lead)
            or_exit(self._freeze)
            if not snakemake.is_silent:
                atexit.register(self._show_summary)
        if (snakemake.runs_jobs or snakemake.dry_run) and not snakemake.is_silent:
            self._announce(status)
        return status

    def _freeze(self) -> None:
        """Save the plan for the jobs, with what they need to know of this call."""
        snakemake = self._snakemake
        forced = [run for run in self.plan.keys if self._is_forced(run)]
        attempts = snakemake.retries + 1 if snakemake.on_cluster else 0
        replace(self.plan, forced=forced, cluster_attempts=attempts).save(self._frozen_plan)
        snakemake.freeze_config_files(paths.CALLS)

    def _is_forced(self, run: str) -> bool:
        return self._snakemake.is_forced(paths.RUN, paths.RUN.format(run=run))

    def _announce(self, status: ResultStatus) -> None:
        """Say which studies these are, and what an upgrade means for their stored runs."""
        runs = self.plan.runs()
        say(f"thbcore: {self.plan.config} has {counted(len(runs), 'run')}")
        older = [r for r in runs if status.is_older(r) and not status.verified(r)]
        if kept := sum(map(status.solved, older)):
            say(
                f"thbcore: another version has solved {counted(kept, 'run')}; each is verified, "
                "and solved again only if it no longer stands"
            )
        if len(older) > kept:
            say(
                f"thbcore: another version has solved {counted(len(older) - kept, 'run')} with "
                "code of yours, which no verification can judge; each is solved again"
            )

    def _show_summary(self) -> None:
        """Print how the call has gone, unless it was to end early or its targets were wrong."""
        terminal = self._terminal
        if not terminal.has_begun or self._snakemake.ends_early:
            return
        for line in (*terminal.failures_of_steps(), *summary(self.plan, self._wanted_runs)):
            say(f"thbcore: {line}")
        # After a failure there is a report of what did finish, which has no provenance record.
        has_page = os.path.exists(paths.REPORT)
        if has_page and (self._salvaged or ResultStatus(self.plan).current("report")):
            say(f"thbcore: the report is {paths.REPORT}")

    def salvage(self) -> None:
        """After a failure, make the tables and the report from the runs that did finish."""
        if self._wanted_runs and self._snakemake.runs_jobs:
            subprocess.run([sys.executable, "-m", "thbcore.workflow.jobs", "salvage"], check=False)
            self._salvaged = True

    def _force(self, *outputs: str) -> None:
        """Make Snakemake produce these files again, since they are out of date."""
        if self._snakemake.touches:
            _refuse(
                f"--touch cannot make {outputs[0]} up to date: thbcore judges its results by their "
                "content, and not by their times"
            )
        self._snakemake.force(*outputs)

    def _check_known(self, name: str, names: dict[str, Any]) -> None:
        if name not in names:
            _refuse(f"no study in {self.plan.config} names {name}")

    def run_inputs(self, wildcards: Any) -> list[str]:
        """The input files of the rule `run`, which has none. Forces the job if it is not solved."""
        run, path = wildcards.run, paths.RUN.format(run=wildcards.run)
        self._check_known(run, self.plan.keys)
        if self._snakemake.is_main and not self._status.solved(run):
            self._force(path)
        if self._snakemake.is_main and self._snakemake.runs_jobs and self._is_forced(run):
            shutil.rmtree(f"{path}.checkpoint", ignore_errors=True)
            Path(paths.SPARE.format(run=run)).unlink(missing_ok=True)
        return []

    def verify_inputs(self, wildcards: Any) -> list[str]:
        """The input files of the rule `verify`: the run's file, if that is still to be made.

        Forces the job unless the run is verified.
        """
        run, path = wildcards.run, paths.RUN.format(run=wildcards.run)
        self._check_known(run, self.plan.keys)
        if not self._snakemake.is_main:
            return [path]  # in a group of jobs, this makes the verification wait for the run
        self._wanted_runs[run] = None
        if not self._status.verified(run):
            self._force(paths.VERDICTS.format(run=run))
        return [path] if self._snakemake.needs_whole_graph or not self._status.solved(run) else []

    def inputs(self, form: str) -> Callable[[Any], list[str]]:
        """The input function for the rule of a step that follows the runs.

        `form` is the step's name with its wildcards, such as "study/{study}". The function lists
        the files that the step needs and that are still to be made, and forces the step if it is
        out of date.
        """

        def input_files(wildcards: Any) -> list[str]:
            if not self._snakemake.is_main:
                return []
            step, status = form.format_map(dict(wildcards.items())), self._status
            whole = self._snakemake.needs_whole_graph
            if "/" in step:
                self._check_known(wildcards.study, self.plan.names)
            self._wanted_runs |= dict.fromkeys(status.runs_of(step))
            if not status.current(step):
                self._force(*targets_of(step))
            if step == "report":
                # All runs are packed at once here, so that no study gets batches of its own.
                self._verified_by(run for run in self.plan.runs() if not status.verified(run))
                parts = [part for part in status.parts() if whole or not status.current(part)]
                return [path for part in parts for path in self._files_of(part)]
            runs = status.runs_of(step)
            return self._verified_by(run for run in runs if whole or not status.verified(run))

        return input_files

    def _files_of(self, step: str) -> list[str]:
        """The targets of a step, and for Snakemake's own report also its pictures."""
        folder = Path(outputs_of(step)[0])
        pictures = sorted(folder.glob("*.png")) if self._snakemake.reports else []
        return [*targets_of(step), *map(str, pictures)]

    def file_inputs(self, wildcards: Any) -> list[str]:
        """The input of a rule that stands for a folder of figures, or for one file in it."""
        step = wildcards.folder.replace("studies/", "study/")
        if not self._snakemake.is_main:
            return []
        if "/" in step:
            self._check_known(step.partition("/")[2], self.plan.names)
        if not self._status.current(step):
            return targets_of(step)
        or_exit(lambda: paths.check_listed(Path(outputs_of(step)[0], wildcards.get("file", ""))))
        return targets_of(step) if self._snakemake.needs_whole_graph else ancient(targets_of(step))

    @cached_property
    def _packs(self) -> bool:
        """Whether short runs go into batches. A run must never be in two jobs."""
        snakemake = self._snakemake
        if not snakemake.runs_jobs:
            return False
        singly = snakemake.needs_whole_graph or snakemake.wants_single_runs(_is_ours)
        if singly and snakemake.on_cluster:
            say("thbcore: short runs are not packed, since a flag or a rule may need single ones")
        return not singly

    def _verified_by(self, given: Iterable[str]) -> list[str]:
        """The outputs of the jobs that verify some runs: their own, or those of their batches."""
        runs, batch_of = list(given), self.requests.batch_of
        if runs and self._packs:
            self.requests.pack(runs, self._frozen_plan.stem)
        packed = {run: paths.BATCH.format(batch=batch_of[run]) for run in runs if run in batch_of}
        outputs = (packed.get(run, paths.VERDICTS.format(run=run)) for run in runs)
        return list(dict.fromkeys(outputs))
