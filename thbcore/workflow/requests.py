"""The threads, memory and time that the jobs of runs ask for, alone or in batches."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from pathlib import Path

from thbcore.studies import paths
from thbcore.studies.cluster import Resources, forecast, resources_for
from thbcore.studies.planning import Plan
from thbcore.support.files import write_text
from thbcore.workflow import batches
from thbcore.workflow.settings import Settings

DRY_PILOTS = 20  # the most pilot runs (short runs that predict a run's size) in one dry run


class Requests:
    """The requests of one call of Snakemake, and the batches into which it has packed runs."""

    def __init__(self, settings: Settings, plan: Plan) -> None:
        self._settings, self._plan, self._pilots = settings, plan, 0
        self._of_runs = {run: Resources(*fields) for run, fields in plan.requests.items()}
        self.batch_of: dict[str, str] = {}  # run → the name of its batch, or "" if it is alone

    def _may_pilot(self) -> bool:
        """Whether a pilot run is worth its second or two: if requests count, or in a dry run."""
        self._pilots += 1
        return self._pilots <= DRY_PILOTS if self._settings.dry_run else self._settings.heeds_memory

    def of_job(self, wildcards: Mapping[str, str]) -> Resources:
        """The request for the first attempt at a job of `run`, `verify` or `batch`."""
        if batch := wildcards.get("batch"):
            return batches.request_of_batch(list(batches.runs_of_batch(batch).values()))
        if (run := wildcards["run"]) not in self._of_runs:
            pilot_cache = Path(paths.FORECAST.format(run=run))
            size = forecast(self._plan.case(run), pilot_cache, self._may_pilot)
            self._of_runs[run] = resources_for(size)
        return self._of_runs[run]

    def pack(self, runs: Iterable[str], call: str) -> None:
        """Put the short ones among some runs into batches, whose names begin with `call`."""
        new = {run: self.of_job({"run": run}) for run in runs if run not in self.batch_of}
        cores, on_cluster = self._settings.cores, self._settings.on_cluster
        for members in batches.packed(new) if on_cluster else batches.shared_out(new, cores):
            name = f"{call}_{len(self.batch_of)}"
            contents = {run: astuple(new[run]) for run in members}
            write_text(Path(paths.BATCH_RUNS.format(batch=name)), json.dumps(contents))
            self.batch_of |= dict.fromkeys(members, name)
