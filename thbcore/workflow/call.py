"""One call of Snakemake: its plan, which of its steps are due, and its verdict.

A *call* is one invocation of `snakemake`, with all its jobs. As it starts, it *freezes* the plan of
the runs: it saves the plan to a file that the jobs read, so later edits of the study file do not
reach them. A step is *due* unless its provenance record shows that it is up to date.
"""

import atexit
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from secrets import token_hex
from typing import Any, NoReturn

from thbcore.studies import paths
from thbcore.studies.bookkeeping import leases
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.bookkeeping.up_to_date import Provenance, ResultStatus, keep_spare
from thbcore.studies.config import study_file
from thbcore.studies.folder import TEMPLATE
from thbcore.studies.planning import Plan, current_plan
from thbcore.support.files import write_text
from thbcore.support.messages import counted, or_exit, say
from thbcore.workflow.requests import Requests
from thbcore.workflow.settings import Settings, Setup
from thbcore.workflow.verdict import show_verdict

_loaded_into: list[Any] = []  # the workflows of this process that have our rules


def refuse(cause: str) -> NoReturn:
    """End the call before any job starts."""
    say(f"thbcore: error: {cause}")
    sys.exit(2)


class Call:
    """One invocation of Snakemake, as seen from its main process or from one of its cluster jobs.

    The main process reads the study file and decides what is due. A cluster job loads the rules
    again, and only reads the frozen plan. Both wait with that until a rule of ours is needed, since
    a `configfile:` directive may follow the rules.
    """

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self._workflow, self._config, setup = workflow, config, Setup(workflow)
        self._wanted_runs: dict[str, None] = {}  # those that the targets rest on, in their order
        self._left_to_page: dict[Step, bool] = {}  # whether the page's job makes this step too
        self._is_main, self._salvaged = setup.is_main, False
        if any(other is workflow for other in _loaded_into):
            refuse("its rules can be loaded only once, since all studies share one results/")
        _loaded_into.append(workflow)
        if setup.has_storage:
            refuse(
                "--default-storage-provider cannot move thbcore's results, since its jobs and "
                "records find them in results/; mark the files of your own rules with storage()"
            )
        # Jobs run with the Python that runs Snakemake, so their `conda` directive only documents.
        self.environment = None if setup.builds_environments else str(TEMPLATE / "environment.yml")
        if self._is_main:
            # Jobs learn from these variables which Python that is, and where the plan is.
            os.environ["THBCORE_PYTHON"] = sys.executable
            os.environ["THBCORE_CALL"] = str(paths.CALLS / f"{token_hex(6)}.json")
        self._frozen_plan = Path(os.environ["THBCORE_CALL"])

    @cached_property
    def settings(self) -> Settings:
        """What the user has asked for."""
        return Settings(self._workflow)

    @cached_property
    def requests(self) -> Requests:
        """What the jobs of runs ask for."""
        return Requests(self.settings, self.plan)

    @cached_property
    def plan(self) -> Plan:
        """The plan of the studies: from the study file, or in a job the frozen one."""
        settings = self.settings
        if self._is_main:
            return or_exit(lambda: current_plan(study_file(self._config, settings.config_files)))
        or_exit(lambda: leases.join(self._frozen_plan, settings.latency_wait))
        return Plan.load(self._frozen_plan)

    @cached_property
    def _status(self) -> ResultStatus:
        """Which results are up to date. A call that runs jobs first takes the folder for itself."""
        settings, status = self.settings, ResultStatus(self.plan, self.settings.runs_jobs)
        if settings.submits_runs_as_arrays:
            refuse(
                "--slurm-array-jobs would give all runs the request of the first; leave it out for "
                "thbcore's rules, which pack short runs by themselves"
            )
        if settings.runs_jobs:
            or_exit(leases.lead)
            or_exit(self._freeze)
            # Snakemake cannot back up a folder of figures once it has backed up a file in it.
            for figures in (Path(paths.STUDY).parent, paths.PAPER):
                shutil.rmtree(Path(".snakemake/backups", figures), ignore_errors=True)
        or_exit(lambda: write_text(Path(paths.STAMP), self._frozen_plan.stem))
        if (settings.runs_jobs or settings.dry_run) and not settings.is_silent:
            self._announce(status)
        if settings.runs_jobs and not (settings.is_silent or settings.ends_early):
            # Snakemake's handlers would not do, since none runs if nothing is to be done.
            atexit.register(lambda: show_verdict(self.plan, self._wanted_runs, self._salvaged))
        return status

    def _freeze(self) -> None:
        """Save the plan for the jobs, with what they need to know of this call."""
        settings, attempts = self.settings, self.settings.cluster_attempts
        plan = replace(self.plan, forced=settings.forced, cluster_attempts=attempts)
        plan.save(self._frozen_plan)
        write_text(paths.SLURM_LOGS, str(settings.slurm_logs or ""))
        settings.freeze_config_files(paths.CALLS)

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
        if self.settings.on_cluster and not self.settings.may_pack:
            say("thbcore: short runs are not packed, since a flag is about single ones")

    def salvage(self) -> None:
        """After a failure, make the tables and the report from the runs that did finish."""
        if self._wanted_runs and self.settings.runs_jobs:
            subprocess.run([sys.executable, "-m", "thbcore.workflow.jobs", "salvage"], check=False)
            self._salvaged = True

    def is_due(self, step: Step) -> bool:
        """Whether a step is out of date. A name that no study has is refused."""
        plan = self.plan  # a cluster job joins its call here
        if step.name and step.name not in (plan.names if step.kind == "study" else plan.keys):
            refuse(f"no study in {plan.config} names {step.name}")
        if not self._is_main:
            return step.kind in ("run", "verify")  # the others are never made on a cluster
        self._wanted_runs |= dict.fromkeys([] if step.kind == "run" else self._status.runs_of(step))
        if self._status.current(step):
            return False
        if self.settings.touches:
            refuse(
                f"--touch cannot make {step.outputs[0]} up to date: thbcore judges its results by "
                "their content, and not by their times"
            )
        # A file from a machine whose clock is ahead would pass for newer than the stamp.
        for path in filter(os.path.exists, step.targets if self.settings.runs_jobs else []):
            if os.path.getmtime(path) >= (now := os.path.getmtime(paths.STAMP)):
                os.utime(path, (now - 2, now - 2))
        return True

    def is_asked_for(self, step: Step) -> bool:
        """Whether a finished step needs its job in the graph: as a target, or for some flag."""
        settings = self.settings
        if not self._is_main:
            return False
        if settings.shows_all or not set(step.targets).isdisjoint(settings.targets):
            if step.kind == "run" and settings.runs_jobs and not self._status.verified(step.name):
                keep_spare(step.name)
            return True
        by_name = not step.name and any(step.kind in target for target in settings.targets)
        by_flag = bool(settings.forced) or settings.reports
        return step.kind not in ("run", "verify") and (by_name or by_flag)

    def batch_before(self, step: Step) -> list[str]:
        """The output of any other job that makes a step, so that no two make it at once."""
        if step.kind not in ("run", "verify"):
            return [paths.REPORT] if self._left_to_page.setdefault(step, False) else []
        if self.requests.batch_of.setdefault(step.name, ""):
            return Step("batch", self.requests.batch_of[step.name]).outputs
        return []

    def verdicts(self, step: Step) -> list[str]:
        """The verdicts on the runs of a step. Those from a batch are known by its marker."""
        runs, status = self._status.runs_of(step), self._status
        if self.settings.runs_jobs and self.settings.may_pack:
            pending = (run for run in runs if not status.verified(run))
            self.requests.pack(pending, self._frozen_plan.stem)
        return list(dict.fromkeys(self._maker_of_verdict(run).outputs[0] for run in runs))

    def _maker_of_verdict(self, run: str) -> Step:
        """The step that verifies a run, or that did so: Snakemake reruns a job if inputs differ."""
        alone, status = Step("verify", run), self._status
        if batch := self.requests.batch_of.get(run):
            return Step("batch", batch)
        if (record := status.record_of(alone)) and status.verified(run):
            earlier = Step("batch", record.batch)
            if os.path.exists(earlier.outputs[0]) and not self.settings.shows_all:
                return earlier
        return alone

    def _parts_of_page(self, page: Step) -> list[str]:
        """The tables and figures that the page's job makes, or that it made if it is finished."""
        status, settings, tables = self._status, self.settings, Step("tables")
        last_time = record.parts if (record := Provenance.read(page)) else []
        if status.current(page):
            return [] if settings.forced or settings.reports else last_time
        # Tables that are a target, or that have had a job of their own, keep it. Snakemake would
        # else find other inputs than it has noted, and make them again for nothing.
        if self.is_asked_for(tables) or (tables.receipt.exists() and "tables" not in last_time):
            self._left_to_page.setdefault(tables, False)
        due = [p for p in status.parts() if settings.page_makes_parts and not status.current(p)]
        return [str(part) for part in due if self._left_to_page.setdefault(part, True)]

    def parts(self, step: Step) -> list[str]:
        """The inputs of the page: tables and figures, and the verdicts if it makes some itself.

        For Snakemake's own report, each picture is named.
        """
        verdicts = self.verdicts(step)  # all runs are packed at once, and not study by study
        parts, left = self._status.parts(), self._parts_of_page(step)
        files = [file for part in parts if str(part) not in left for file in part.targets]
        files += verdicts if left else []
        # Under --report-after-run this is asked again after the jobs, so the status is read anew.
        if self.settings.reports:
            status = ResultStatus(self.plan)
            for part in filter(status.current, status.parts()):
                files += map(str, sorted(Path(part.outputs[0]).glob("*.png")))
        return files
