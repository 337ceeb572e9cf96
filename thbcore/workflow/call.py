"""One call of Snakemake, as the rules see it. All that we use of Snakemake's insides is here.

The plan is frozen when the call starts, and the ledger, not `.snakemake/`, says what is to do.
Results that are up to date stay out of the graph of jobs, whose size is Snakemake's main cost.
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

DRY_PILOTS = 20  # a dry run tries out this many cases at most


class Call:
    """The call that `workflow` belongs to, be it the call itself or one of its cluster jobs."""

    def __init__(self, workflow: Any) -> None:
        self._workflow, self._leads = workflow, workflow.is_main_process
        self._requests: dict[str, Resources] = {}
        self._pilots = 0
        if self._leads:
            # Jobs use the Python of Snakemake.
            os.environ["THBCORE_PYTHON"] = sys.executable
            os.environ["THBCORE_CALL"] = str(paths.CALLS / f"{token_hex(6)}.json")
        self._frozen = Path(os.environ["THBCORE_CALL"])
        self.plan = or_exit(self._read if self._leads else self._join)

    def _read(self) -> Plan:
        settings = self._workflow.config_settings
        config = chosen_file(list(settings.configfiles), dict(settings.config or {}))
        settings.configfiles = []  # or Snakemake would read the file again in each job
        return current_plan(config)

    def _join(self) -> Plan:
        leases.join(self._frozen)
        return Plan.load(self._frozen)

    @cached_property
    def _ledger(self) -> ResultStatus:
        """Made as the graph of jobs is begun: only then is it known whether this is a dry run."""
        workflow = self._workflow
        writes = workflow.executor_plugin is not None and not workflow.dryrun
        if writes:
            or_exit(leases.lead)
            or_exit(lambda: self.plan.save(self._frozen))
        # Our inputs are only what is still to do, so their list differs from call to call.
        workflow.dag_settings.rerun_triggers = set(workflow.rerun_triggers) - {RerunTrigger.INPUT}
        return ResultStatus(self.plan, refresh=writes)

    @cached_property
    def _shows_all(self) -> bool:
        """Whether the graph is wanted whole: to force a part of it, or to draw or report it."""
        settings = self._workflow.dag_settings
        return bool(settings.forceall or settings.forcerun) or not self._workflow.executor_plugin

    def _force(self, *outputs: str) -> None:
        self._workflow.dag.forcefiles.update(outputs)

    def _known(self, name: str, names: dict[str, Any]) -> None:
        if name not in names:
            say(f"thbcore: error: no study in {self.plan.config} names {name}")
            sys.exit(2)

    def run_inputs(self, wildcards: Any) -> list[str]:
        """Of the rule `run`."""
        self._known(wildcards.run, self.plan.keys)
        if self._leads and not self._ledger.solved(wildcards.run):
            self._force(paths.RUN.format(run=wildcards.run))
        return []

    def verify_inputs(self, wildcards: Any) -> list[str]:
        """Of the rule `verify`."""
        run = wildcards.run
        self._known(run, self.plan.keys)
        if not self._leads:
            return []
        if not self._ledger.verified(run):
            self._force(paths.VERDICTS.format(run=run))
        return [paths.RUN.format(run=run)] * (self._shows_all or not self._ledger.solved(run))

    def inputs(self, form: str) -> Callable[[Any], list[str]]:
        """The input function of a step that follows the runs, such as "study/{study}"."""

        def of(wildcards: Any) -> list[str]:
            if not self._leads:
                return []
            step, result_status = form.format_map(dict(wildcards.items())), self._ledger
            if "/" in step:
                self._known(wildcards.study, self.plan.names)
            if not result_status.current(step):
                self._force(*outputs_of(step))
            if step == "report":
                parts = [
                    p
                    for p in result_status.parts()
                    if self._shows_all or not result_status.current(p)
                ]
                return [output for part in parts for output in outputs_of(part)]
            runs = [
                r
                for r in result_status.runs_of(step)
                if self._shows_all or not result_status.verified(r)
            ]
            return [paths.VERDICTS.format(run=run) for run in runs]

        return of

    def _may_pilot(self) -> bool:
        """A pilot run is worth its second or two only where someone heeds the request."""
        workflow = self._workflow
        if workflow.dryrun:
            self._pilots += 1
            return self._pilots <= DRY_PILOTS
        heeded = not workflow.local_exec or "mem_mb" in workflow.global_resources
        return self._leads and heeded

    def _resources(self, run: str, attempt: int = 1) -> Resources:
        if run in self.plan.requests:
            return Resources(*self.plan.requests[run]).at(attempt)
        if run not in self._requests:
            kept = Path(paths.FORECAST.format(run=run))
            size = forecast(self.plan.case(run), kept, self._may_pilot)
            self._requests[run] = resources_for(size)
        return self._requests[run].at(attempt)

    def threads(self, wildcards: Any) -> int:
        """Of a run, and of its verification."""
        return self._resources(wildcards.run).threads

    def memory(self, wildcards: Any, attempt: int) -> int:
        """In MB."""
        return self._resources(wildcards.run, attempt).mem_mb

    def verify_memory(self, wildcards: Any, attempt: int) -> int:
        """In MB."""
        return self._resources(wildcards.run, attempt).verify_mb

    def minutes(self, wildcards: Any, attempt: int) -> int:
        """Of wall time."""
        return self._resources(wildcards.run, attempt).minutes
