"""The threads, memory and time that the jobs of runs ask for, alone or in batches."""

import json
from collections.abc import Callable, Iterable
from dataclasses import astuple
from pathlib import Path
from typing import Any

from thbcore.studies import paths
from thbcore.studies.bookkeeping import leases
from thbcore.studies.cluster import Resources, forecast, resources_for
from thbcore.studies.planning import Plan
from thbcore.support.files import write_text
from thbcore.support.messages import or_exit
from thbcore.workflow import batches
from thbcore.workflow.settings import Settings

DRY_PILOTS = 20  # the most pilot runs (short runs that predict a run's size) in one dry run


class Requests:
    """The functions from which the rules `run`, `verify` and `batch` get their resources.

    Args:
        plan: returns the plan of the call.
    """

    def __init__(self, settings: Settings, plan: Callable[[], Plan]) -> None:
        self._settings, self._plan, self._pilots = settings, plan, 0
        self._of_runs: dict[str, Resources] = {}
        self._of_batches: dict[str, Resources] = {}
        self.batch_of: dict[str, str] = {}  # run → the name of its batch, or "" if it is alone

    def _may_pilot(self) -> bool:
        """Whether a short trial run may be made now, to predict the size of a run.

        It takes a second or two. That pays only where the requested resources matter: on a cluster,
        under a limit on memory, and for the first few cases of a dry run.
        """
        if self._settings.dry_run:
            self._pilots += 1
            return self._pilots <= DRY_PILOTS
        return self._settings.is_main and self._settings.heeds_memory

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
            path = Path(paths.BATCH_RUNS.format(batch=name))
            or_exit(lambda: leases.await_file(path, self._settings.latency_wait))
            requests = list(batches.runs_of_batch(name).values())
            self._of_batches[name] = batches.request_of_batch(requests)
        return self._of_batches[name]

    def _of_job(self, wildcards: Any, attempt: int = 1) -> Resources:
        batch = wildcards.get("batch")
        return (self._of_batch(batch) if batch else self._of_run(wildcards.run)).at(attempt)

    def pack(self, runs: Iterable[str], call: str) -> None:
        """Put the short ones among some runs into batches, whose names begin with `call`."""
        new = {run: self._of_run(run) for run in runs if run not in self.batch_of}
        cores, on_cluster = self._settings.cores, self._settings.on_cluster
        for members in batches.packed(new) if on_cluster else batches.shared_out(new, cores):
            name = f"{call}_{len(self.batch_of)}"
            contents = {run: astuple(new[run]) for run in members}
            write_text(Path(paths.BATCH_RUNS.format(batch=name)), json.dumps(contents))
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
