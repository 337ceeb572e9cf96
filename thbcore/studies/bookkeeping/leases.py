"""Letting only one call of Snakemake work in a study folder at a time.

A *call* is one invocation of `snakemake`, with all its jobs. Each of its processes holds a *lease*:
a small file that the process renews every few seconds, to show that it is alive. The main process
is the *leader*, and a folder has one leader at most. The jobs join it.
"""

import atexit
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from thbcore.studies import paths
from thbcore.support.errors import InputError
from thbcore.support.lease_files import RENEWAL, Lease, exclusive_lease
from thbcore.support.messages import say


def _give_up() -> None:
    """End this process at once, because its lease has been removed as if it were dead.

    Nothing is tidied up, since even that could delete the work of another call.
    """
    say("thbcore: error: the results were moved, or another call took them over")
    os._exit(1)


def lead() -> Lease:
    """Become the folder's leader until this process ends, and return the lease.

    Raises InputError if another leader is alive. If the leader of an earlier call has died, this
    waits until the jobs that it left running have ended.
    """
    busy = "another call is at work in this folder"
    lease = exclusive_lease(paths.LEASES, paths.RESULTS, busy, _give_up)
    atexit.register(lease.release)
    # Without their plan, the jobs of an earlier call that are still queued end as they start.
    shutil.rmtree(paths.CALLS, ignore_errors=True)
    announced = False
    while jobs := [holder for holder, _ in lease.others() if not holder.leader]:
        if not announced:
            say(f"thbcore: waiting for the jobs of an earlier call to end, such as {jobs[0]}")
        announced = True
        time.sleep(RENEWAL / 10)
    return lease


@contextmanager
def leading() -> Iterator[None]:
    """Be the folder's leader for the duration of a `with` block."""
    lease = lead()
    try:
        yield
    finally:
        lease.release()


def await_file(path: Path, seconds: float) -> None:
    """Wait until a file that the leader has written shows here. A later leader deletes it."""
    deadline = time.monotonic() + seconds
    # Listing the folder makes a network file system ask its server.
    while path not in path.parent.glob("*"):
        if time.monotonic() >= deadline:
            raise InputError(
                f"this job has not seen {path} within {seconds:g} s: either a later call of "
                "Snakemake has taken over, or the file system needs a longer --latency-wait"
            )
        time.sleep(0.2)


def join(call: Path, latency: float = 0.0) -> Lease:
    """Hold a lease as a job of a call, until it is released or this process ends.

    `call` is the file in which the leader saved its plan of the runs. InputError is raised if it
    does not show within `latency` seconds.
    """
    await_file(call, latency)
    atexit.register((lease := Lease(paths.LEASES, paths.RESULTS, False, _give_up)).release)
    await_file(call, 0)  # a new leader may have deleted it before it could see this lease
    return lease
