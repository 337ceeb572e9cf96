"""Packing short runs with their verifications into a cluster's jobs of some minutes.

Such a job is a *batch*. Snakemake's own groups would not do: they ask for the sum of their jobs'
memory, and delete all their outputs if one job fails. The runs of a batch are no outputs of its
rule. Each gets a process of its own, which is watched so that it cannot take the others with it.
"""

import json
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import ceil, inf
from pathlib import Path

import psutil

from thbcore.bookkeeping.failures import log_of
from thbcore.bookkeeping.up_to_date import ResultStatus
from thbcore.cluster.resources import FLOOR_MINUTES, TIME_MARGIN, Resources
from thbcore.study import paths
from thbcore.study.planning import Plan
from thbcore.support.messages import say

BATCH_SECONDS = 240  # that the runs of a batch are expected to take together, at most
START_SECONDS = 5  # to start the two processes of a run
SUPERVISORS_MB = 300  # for the processes of Snakemake and the one that works off the batch


def _seconds(request: Resources) -> float:
    """The expected time of a run and its verification."""
    return START_SECONDS + 2 * request.seconds


def packed(requests: Mapping[str, Resources]) -> list[list[str]]:
    """The short ones among some runs, in batches of runs that need about the same memory."""
    batches, room = list[list[str]](), 0.0
    for run in sorted(requests, key=lambda run: requests[run].verify_mb):
        if (seconds := _seconds(requests[run])) <= BATCH_SECONDS:
            if seconds > room:
                batches.append([])
                room = BATCH_SECONDS
            batches[-1].append(run)
            room -= seconds
    return batches


def request_of_batch(requests: Sequence[Resources]) -> Resources:
    """What a batch asks for. Its runs are made one after another."""
    megabytes = max(max(r.mem_mb, r.verify_mb) for r in requests) + SUPERVISORS_MB // 2
    seconds = sum(map(_seconds, requests))
    minutes = ceil(FLOOR_MINUTES + TIME_MARGIN * seconds / 60)
    return Resources(megabytes, minutes, max(r.threads for r in requests), megabytes, ceil(seconds))


def contents_path(batch: str) -> Path:
    """The file that lists the runs of a batch, each with the fields of its `Resources`."""
    return Path(paths.BATCH.format(batch=batch)).with_suffix(".json")


def _watched(
    step: str, log: Path, batch: str, request: Sequence[int], seconds: float
) -> int | None:
    """Run a step in a process of its own, and return its exit status, or None if its time is up.

    It is killed before it takes more memory than the job has, as the cluster would kill them all.
    """
    command = [sys.executable, "-m", "thbcore.workflow.jobs", step, *map(str, request)]
    log.parent.mkdir(parents=True, exist_ok=True)
    log.write_text(f"in batch {batch}\n")
    deadline = time.monotonic() + seconds
    with log.open("a") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        while time.monotonic() < deadline:
            with suppress(subprocess.TimeoutExpired):
                return process.wait(0.05)
            if psutil.Process(process.pid).memory_info().rss / 2**20 > request[1] - SUPERVISORS_MB:
                process.kill()
                process.wait()
                print("thbcore: error: it was killed for lack of memory", file=file)
        process.kill()
    return None


def work_off(plan: Plan, batch: str, threads: int, megabytes: int, attempt: int) -> int:
    """Solve and verify those runs of a batch that are still to do, and return the exit status.

    A run that takes far longer than expected is put off, and goes on after all the others.
    """
    contents = json.loads(contents_path(batch).read_bytes())
    queue = [
        (run, 60 + TIME_MARGIN * _seconds(Resources(*fields))) for run, fields in contents.items()
    ]
    failed = []
    for run, seconds in queue:
        status = ResultStatus(plan)
        outcome: int | None = 0
        for rule, done in (("run", status.solved(run)), ("verify", status.verified(run))):
            if outcome == 0 and not done:
                request = threads, megabytes, attempt
                outcome = _watched(f"{rule}/{run}", log_of(rule, run), batch, request, seconds)
        if outcome is None:
            queue.append((run, inf))
        elif outcome:
            failed.append(run)
    for run in failed:
        say(f"thbcore: error: {run} has failed; see its log")
    return int(bool(failed))
