"""Packing short runs with their verifications into one job, called a *batch*.

A cluster's administrators forbid many jobs of seconds, and on any machine most of such a job's time
goes into loading the libraries. A batch loads them once, and forks a process for each run. That
keeps the runs' modules and memory apart, and lets it be watched so that it cannot take the others
with it.

Snakemake's own groups would not do: they ask for the sum of their jobs' memory, and delete all
their outputs if one job fails. The runs of a batch are no outputs of its rule.

In the same way, the job of the page forks a process for the tables and for each folder of figures.
"""

import ctypes
import gc
import json
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from math import ceil, inf
from multiprocessing import get_context
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from thbcore.runs.user_code import has_run_user_code
from thbcore.studies import paths
from thbcore.studies.bookkeeping.failures import Attempt
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.bookkeeping.up_to_date import ResultStatus
from thbcore.studies.cluster import FLOOR_MINUTES, TIME_MARGIN, Resources
from thbcore.studies.planning import Plan
from thbcore.support.files import write_text
from thbcore.support.messages import say
from thbcore.support.process_memory import resident_megabytes

CAN_FORK = sys.platform == "linux"  # elsewhere, forking is not safe
BATCH_SECONDS = 240  # that the runs of a batch are expected to take together, at most
START_SECONDS = 2  # that a run takes however small it is
SNAKEMAKE_MB = 200  # of a cluster's job, for the processes of Snakemake itself
WARM_MB = 500  # for the process that has loaded the libraries, and for the margin below
MARGIN_MB = 200  # by which a run may grow before it is next looked at
LEAST_RUNS = 4  # on one machine; fewer would not repay the warming up of their batches
MOST_RUNS = 12  # of a batch on one machine; more would leave cores idle at the end
PATIENCE = 60  # seconds that a run may take beyond its share of the time, before it is put off

Job = Callable[[Step], int]  # carries out a step, and returns its exit status


def _seconds(request: Resources) -> float:
    """The expected time of a run and its verification."""
    return START_SECONDS + 2 * request.seconds


def packed(requests: Mapping[str, Resources]) -> list[list[str]]:
    """For a cluster: the short ones among some runs, in batches that need about equal memory."""
    batches, room = list[list[str]](), 0.0
    for run in sorted(requests, key=lambda run: requests[run].verify_mb):
        if (seconds := _seconds(requests[run])) <= BATCH_SECONDS:
            if seconds > room:
                batches.append([])
                room = BATCH_SECONDS
            batches[-1].append(run)
            room -= seconds
    return batches


def shared_out(requests: Mapping[str, Resources], cores: int) -> list[list[str]]:
    """For one machine: the runs for one thread, in batches that keep the cores equally busy."""
    runs = [run for run, request in requests.items() if request.threads == 1]
    if len(runs) < LEAST_RUNS or not CAN_FORK:
        return []
    seconds = {run: _seconds(requests[run]) for run in runs}
    count = min(cores * ceil(len(runs) / (cores * MOST_RUNS)), len(runs))
    batches = [list[str]() for _ in range(count)]
    for run in sorted(runs, key=lambda run: -seconds[run]):
        with_room = (batch for batch in batches if len(batch) < MOST_RUNS)
        min(with_room, key=lambda batch: sum(map(seconds.__getitem__, batch))).append(run)
    return batches


def request_of_batch(requests: Sequence[Resources]) -> Resources:
    """What a batch asks for. Its runs are made one after another."""
    megabytes = max(max(r.mem_mb, r.verify_mb) for r in requests) + WARM_MB
    seconds = sum(map(_seconds, requests))
    minutes = ceil(FLOOR_MINUTES + TIME_MARGIN * seconds / 60)
    return Resources(megabytes, minutes, max(r.threads for r in requests), megabytes, ceil(seconds))


def runs_of_batch(batch: str) -> dict[str, Resources]:
    """The runs of a batch, each with its own request."""
    listed = json.loads(Path(paths.BATCH_RUNS.format(batch=batch)).read_bytes())
    return {run: Resources(*fields) for run, fields in listed.items()}


def _warm_up() -> None:
    """Load the libraries and the kernels, and fill the caches that every run needs."""
    from thbcore.runs.inputs.resolve import make_case
    from thbcore.runs.runner import run
    from thbcore.runs.verification.verify import verify

    with TemporaryDirectory() as folder:
        case = make_case(problem="lshape", elements=2, stop={"max_iterations": 2})
        verify(run(case, Path(folder) / "run.h5").path)
    gc.freeze()  # a forked process would copy each page that its garbage collector visits


def _carry_out(steps: Sequence[Step], job: Job) -> None:
    """In a forked process: carry out some steps, each with its own log, and exit."""
    status = 0
    for step in steps:
        write_text(step.log, "")
        with step.log.open("a") as file:
            for stream in [sys.stderr, sys.stdout] if step.kind == "verify" else [sys.stderr]:
                os.dup2(file.fileno(), stream.fileno())
        if status := job(step):
            break
    if has_run_user_code():
        # A forked process skips Python's usual end, which closes open files and runs `atexit`.
        ctypes.pythonapi.Py_Exit(status)
    sys.exit(status)


def _watch(process: BaseProcess, steps: Sequence[Step], seconds: float, room: float) -> int | None:
    """Wait for the process of a run, and return its exit status, or None if its time is up.

    It is killed before it takes more than `room` MB, as a cluster would kill the whole batch.
    """
    deadline, view, error = time.monotonic() + seconds, psutil.Process(process.pid), ""
    while process.exitcode is None and time.monotonic() < deadline:
        if view.memory_info().rss / 2**20 > room:
            process.kill()
            error = "it was killed for lack of memory"
        process.join(0.02 if room < inf else 0.5)
    status = process.exitcode
    process.kill()
    process.join()
    _record_death(steps, status, error)
    return status


def _record_death(steps: Sequence[Step], status: int | None, error: str = "") -> None:
    """Record the exit status of a process for the step in which it has died, if it has."""
    for attempt in filter(None, (Attempt.read(step.log) for step in steps)):
        if status and attempt.status is None:
            replace(attempt, error=error, status=status if status > 0 else 128 - status).write()


def work_off(plan: Plan, batch: str, megabytes: int, job: Job) -> int:
    """Solve and verify those runs of a batch that are still to do, and return the exit status.

    A run that takes far longer than expected is put off until the others are done.
    """
    room, failed = inf, []
    if plan.cluster_attempts:
        # Compiling the kernels leaves a process large, so that is left to one that then ends.
        compiler = get_context("fork").Process(target=_warm_up)
        compiler.start()
        compiler.join()
    _warm_up()
    if plan.cluster_attempts:  # a cluster may add up the sizes of processes that share their pages
        room = megabytes - SNAKEMAKE_MB - MARGIN_MB - resident_megabytes()
    queue = [(run, PATIENCE + TIME_MARGIN * _seconds(r)) for run, r in runs_of_batch(batch).items()]
    while queue:
        (run, seconds), status = queue.pop(0), ResultStatus(plan)
        steps = [s for s in (Step("run", run), Step("verify", run)) if not status.current(s)]
        process = get_context("fork").Process(target=_carry_out, args=(steps, job))
        process.start()
        if (outcome := _watch(process, steps, seconds if queue else inf, room)) is None:
            queue.append((run, inf))
        elif outcome:
            failed.append(run)
    for run in failed:
        say(f"thbcore: error: {run} has failed; see its log")
    return int(bool(failed))


def make_parts(parts: Sequence[Step], processes: int, job: Job) -> bool:
    """Make tables and folders of figures in some processes at once, and return whether all are."""
    for module in ("reports.page", "reports.study_folder", "figures.paper"):
        import_module(f"thbcore.output.{module}")
    gc.freeze()
    started = list[BaseProcess]()
    for part in parts:
        while len(busy := [p.sentinel for p in started if p.is_alive()]) >= processes:
            wait(busy)
        started.append(get_context("fork").Process(target=_carry_out, args=([part], job)))
        started[-1].start()
    for part, process in zip(parts, started, strict=True):
        process.join()
        _record_death([part], process.exitcode)
    return not any(process.exitcode for process in started)
