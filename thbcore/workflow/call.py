"""The functions from which Snakemake's rules get their inputs and resources.

A *call* is one invocation of `snakemake`, with all its jobs. As it starts, it *freezes* the plan of
the runs: it saves the plan to a file that the jobs read, so later edits of the study file do not
reach them. The provenance records among the results decide what is to do, and Snakemake's own
records in `.snakemake/` do not. Results that are up to date stay out of the graph of jobs, whose
size is Snakemake's main cost.

All use of Snakemake's internals is confined to this module.
"""

import os
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from secrets import token_hex
from typing import Any

from snakemake.settings.enums import RerunTrigger

from thbcore.bookkeeping import leases
from thbcore.bookkeeping.up_to_date import ResultStatus, outputs_of
from thbcore.cluster.forecast import forecast
from thbcore.cluster.resources import Resources, resources_for
from thbcore.study import paths
from thbcore.study.planning import Plan, chosen_file, current_plan
from thbcore.support.messages import or_exit, say

DRY_PILOTS = 20  # the most pilot runs (short runs that predict a run's size) in one dry run


class Call:
    """One invocation of Snakemake, as seen from its main process or from one of its cluster jobs.

    `workflow` is Snakemake's object of that name. The main process reads the study file and decides
    what is to do. A cluster job loads the rules again, and only reads the frozen plan.
    """

    def __init__(self, workflow: Any) -> None:
        self._workflow, self._is_main = workflow, workflow.is_main_process
        self._requests: dict[str, Resources] = {}
        self._pilots = 0
        if self._is_main:
            # Jobs learn from these variables which Python runs Snakemake, and where the plan is.
            os.environ["THBCORE_PYTHON"] = sys.executable
            os.environ["THBCORE_CALL"] = str(paths.CALLS / f"{token_hex(6)}.json")
        self._frozen_plan = Path(os.environ["THBCORE_CALL"])
        self.plan = or_exit(self._read_plan if self._is_main else self._join_call)

    def _read_plan(self) -> Plan:
        """The plan of the study file that Snakemake's command line names."""
        settings = self._workflow.config_settings
        config = chosen_file(list(settings.configfiles), dict(settings.config or {}))
        settings.configfiles = []  # otherwise Snakemake would read the file again in each job
        return current_plan(config)

    def _join_call(self) -> Plan:
        """Register this process as a job of the call, and return the frozen plan."""
        leases.join(self._frozen_plan)
        return Plan.load(self._frozen_plan)

    @cached_property
    def _status(self) -> ResultStatus:
        """Which results are up to date.

        A call that will write also takes the folder for itself here, and freezes its plan. That
        waits until Snakemake begins the graph of jobs, since only then is it known whether this is
        a dry run.
        """
        workflow = self._workflow
        writes = workflow.executor_plugin is not None and not workflow.dryrun
        if writes:
            or_exit(leases.lead)
            or_exit(lambda: self.plan.save(self._frozen_plan))
        # A rule's inputs list only what is still to do, so they differ from call to call. That must
        # not make Snakemake run the rule again.
        workflow.dag_settings.rerun_triggers = set(workflow.rerun_triggers) - {RerunTrigger.INPUT}
        return ResultStatus(self.plan, refresh=writes)

    @cached_property
    def _needs_whole_graph(self) -> bool:
        """Whether up-to-date jobs stay in the graph: to force some, or to draw or report it."""
        settings = self._workflow.dag_settings
        return bool(settings.forceall or settings.forcerun) or not self._workflow.executor_plugin

    def _force(self, *outputs: str) -> None:
        """Make Snakemake produce these files again, even if they exist."""
        self._workflow.dag.forcefiles.update(outputs)

    def _exit_if_unknown(self, name: str, names: dict[str, Any]) -> None:
        if name not in names:
            say(f"thbcore: error: no study in {self.plan.config} names {name}")
            sys.exit(2)

    def run_inputs(self, wildcards: Any) -> list[str]:
        """The input files of the rule `run`, which has none. Forces the job if it is not solved."""
        self._exit_if_unknown(wildcards.run, self.plan.keys)
        if self._is_main and not self._status.solved(wildcards.run):
            self._force(paths.RUN.format(run=wildcards.run))
        return []

    def verify_inputs(self, wildcards: Any) -> list[str]:
        """The input files of the rule `verify`: the run's file, if that is still to be made.

        Forces the job unless the run is verified.
        """
        run = wildcards.run
        self._exit_if_unknown(run, self.plan.keys)
        if not self._is_main:
            return []
        if not self._status.verified(run):
            self._force(paths.VERDICTS.format(run=run))
        return [paths.RUN.format(run=run)] * (
            self._needs_whole_graph or not self._status.solved(run)
        )

    def inputs(self, form: str) -> Callable[[Any], list[str]]:
        """The input function for the rule of a step that follows the runs.

        `form` is the step's name with its wildcards, such as "study/{study}". The function lists
        the files that the step needs and that are still to be made, and forces the step if it is
        out of date.
        """

        def input_files(wildcards: Any) -> list[str]:
            if not self._is_main:
                return []
            step, status = form.format_map(dict(wildcards.items())), self._status
            if "/" in step:
                self._exit_if_unknown(wildcards.study, self.plan.names)
            if not status.current(step):
                self._force(*outputs_of(step))
            if step == "report":
                parts = [
                    p for p in status.parts() if self._needs_whole_graph or not status.current(p)
                ]
                return [output for part in parts for output in outputs_of(part)]
            runs = [
                r for r in status.runs_of(step) if self._needs_whole_graph or not status.verified(r)
            ]
            return [paths.VERDICTS.format(run=run) for run in runs]

        return input_files

    def _may_pilot(self) -> bool:
        """Whether a short trial run may be made now, to predict the size of a run.

        It takes a second or two. That pays only where the requested resources matter: on a cluster,
        under a limit on memory, and for the first few cases of a dry run.
        """
        workflow = self._workflow
        if workflow.dryrun:
            self._pilots += 1
            return self._pilots <= DRY_PILOTS
        heeded = not workflow.local_exec or "mem_mb" in workflow.global_resources
        return self._is_main and heeded

    def _resources(self, run: str, attempt: int = 1) -> Resources:
        """The request for a run: from the plan if it is there, and otherwise from a forecast."""
        if run in self.plan.requests:
            return Resources(*self.plan.requests[run]).at(attempt)
        if run not in self._requests:
            pilot_cache = Path(paths.FORECAST.format(run=run))
            size = forecast(self.plan.case(run), pilot_cache, self._may_pilot)
            self._requests[run] = resources_for(size)
        return self._requests[run].at(attempt)

    def threads(self, wildcards: Any) -> int:
        """The number of threads to request for a run, and for its verification."""
        return self._resources(wildcards.run).threads

    def memory(self, wildcards: Any, attempt: int) -> int:
        """The memory to request for a run, in MB."""
        return self._resources(wildcards.run, attempt).mem_mb

    def verify_memory(self, wildcards: Any, attempt: int) -> int:
        """The memory to request for the verification of a run, in MB."""
        return self._resources(wildcards.run, attempt).verify_mb

    def minutes(self, wildcards: Any, attempt: int) -> int:
        """The wall time to request for a run, and for its verification, in minutes."""
        return self._resources(wildcards.run, attempt).minutes
