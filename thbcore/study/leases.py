"""One call at a time in a study folder, without file locks and with nothing to unlock.

Each process that writes results keeps a file of its own, and renews that file's time. A process
on this machine is asked whether it lives; one elsewhere counts as dead when its file grows old.
The leader of a call writes its file first and then looks for others, so of two that start
together at least one sees the other.
"""

import atexit
import json
import os
import random
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from secrets import token_hex

import psutil

from thbcore.study import paths
from thbcore.support.errors import InputError
from thbcore.support.files import write_text
from thbcore.support.messages import say

RENEWAL = 5.0  # seconds
EXPIRY = 60.0
CONTESTS = 4  # two leaders that start together both step back, for a random time


def _machine() -> str:
    """What processes share if their ids can be compared. Containers may share a host's name."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _renewed(path: Path) -> float:
    """A file's time by the file server's clock. Opening it makes NFS ask the server."""
    with path.open("rb") as file:
        return os.fstat(file.fileno()).st_mtime


@dataclass(frozen=True)
class _Holder:
    leader: bool
    host: str
    machine: str
    folder: str  # a copy of a busy folder is free
    pid: int
    started: float

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    @property
    def near(self) -> bool:
        return self.machine == _machine()

    def lives(self, silence: float) -> bool:
        if not self.near:
            return silence < EXPIRY
        try:
            process = psutil.Process(self.pid)
            # An id may be given out again, and a change of the clock moves the time of a start.
            same = abs(process.create_time() - self.started) < 2 or silence < 2 * RENEWAL
            running = same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return silence < EXPIRY
        here = os.path.isdir(self.folder) and os.path.samefile(self.folder, paths.RESULTS)
        return running and self.pid != os.getpid() and (here or not os.path.isdir(self.folder))


class _Lease:
    def __init__(self, leader: bool) -> None:
        self.path, self._ended = paths.LEASES.absolute() / f"{token_hex(6)}.json", threading.Event()
        place = socket.gethostname(), _machine(), str(paths.RESULTS.resolve())
        holder = _Holder(leader, *place, os.getpid(), psutil.Process().create_time())
        write_text(self.path, json.dumps(vars(holder)))
        atexit.register(self.release)
        threading.Thread(target=self._renew, daemon=True).start()

    def _renew(self) -> None:
        while not self._ended.wait(RENEWAL):
            try:
                os.utime(self.path)
            except FileNotFoundError:
                if not self._ended.is_set():
                    # Taken for dead. Even tidying up could now delete the work of another call.
                    say("thbcore: error: the results were moved, or another call took them over")
                    os._exit(1)
            except OSError:
                continue  # the file server may be back before the lease expires

    def release(self) -> None:
        self._ended.set()
        with suppress(OSError):
            self.path.unlink()

    def others(self) -> Iterator[tuple[_Holder, float]]:
        """The living holders, each with the time of its last renewal. The dead are removed."""
        os.utime(self.path)
        now = _renewed(self.path)
        for path in sorted(self.path.parent.glob("*.json")):
            with suppress(FileNotFoundError):
                renewed, holder = _renewed(path), None
                with suppress(ValueError, TypeError):  # as a power cut may leave it
                    holder = _Holder(**json.loads(path.read_bytes()))
                if path != self.path and holder and holder.lives(now - renewed):
                    yield holder, renewed
                elif path != self.path:
                    path.unlink()


def _rival(lease: _Lease) -> _Holder | None:
    """Another leader that is surely alive. One elsewhere is watched until it stirs or expires."""
    seen: dict[_Holder, float] = {}
    while leaders := {holder: renewed for holder, renewed in lease.others() if holder.leader}:
        for holder, renewed in leaders.items():
            if holder.near or seen.get(holder, renewed) != renewed:
                return holder
            if holder not in seen:
                say(f"thbcore: waiting up to {EXPIRY:g} s to see whether {holder} is still at work")
        seen = leaders
        time.sleep(RENEWAL / 10)
    return None


def lead() -> _Lease:
    """Have the folder until this process ends, or refuse. Waits for the jobs of a dead call."""
    for _ in range(CONTESTS):
        lease = _Lease(leader=True)
        if (rival := _rival(lease)) is None:
            break
        lease.release()
        time.sleep(random.random() / 2)
    else:
        raise InputError(f"another call is at work in this folder, {rival}; let it end, or stop it")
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
    _Lease(leader=False)
    if not call.exists():
        raise InputError("the call of Snakemake that started this job has been replaced by another")
