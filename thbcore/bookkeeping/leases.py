"""One call of Snakemake at a time in a study folder. Each of its processes holds a lease."""

import atexit
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from thbcore.study import paths
from thbcore.support.errors import InputError
from thbcore.support.leases import RENEWAL, Lease, exclusive_lease
from thbcore.support.messages import say


def _give_up() -> None:
    """End at once when taken for dead. Even tidying up could delete the work of another call."""
    say("thbcore: error: the results were moved, or another call took them over")
    os._exit(1)


def lead() -> Lease:
    """Have the folder until this process ends, or refuse. Waits for the jobs of a dead call."""
    busy = "another call is at work in this folder"
    lease = exclusive_lease(paths.LEASES, paths.RESULTS, busy, _give_up)
    atexit.register(lease.release)
    for call in paths.CALLS.glob("*"):
        call.unlink()  # its jobs that are still queued will not start
    told = False
    while jobs := [holder for holder, _ in lease.others() if not holder.leader]:
        if not told:
            say(f"thbcore: waiting for the jobs of an earlier call to end, such as {jobs[0]}")
        told = True
        time.sleep(RENEWAL / 10)
    return lease


@contextmanager
def leading() -> Iterator[None]:
    """Have the folder for a while."""
    lease = lead()
    try:
        yield
    finally:
        lease.release()


def join(call: Path) -> None:
    """Work for the call whose frozen plan is at this path, until this process ends."""
    atexit.register(Lease(paths.LEASES, paths.RESULTS, False, _give_up).release)
    if not call.exists():
        raise InputError("the call of Snakemake that started this job has been replaced by another")
