"""Leases: one writer at a time in a folder, without file locks and with nothing to unlock.

Each process that writes keeps a small file of its own, and renews that file's time. A process
on this machine is asked whether it lives; one elsewhere counts as dead when its file grows old.
A leader, which wants the folder to itself, writes its file first and then looks for others, so of
two that start together at least one sees the other.
"""

import json
import os
import random
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from secrets import token_hex

import psutil

from thbcore.support.errors import InputError
from thbcore.support.files import write_text
from thbcore.support.messages import say

RENEWAL = 5.0  # seconds
EXPIRY = 60.0
CONTESTS = 4  # two leaders that start together both step back, for a random time

_held: set[str] = set()  # the names of the leases of this process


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
class Holder:
    """The process that holds a lease, as the lease's file describes it."""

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
        """Whether it runs on this machine."""
        return self.machine == _machine()

    def lives(self, silence: float, folder: Path) -> bool:
        """Whether it is at work in a folder, `silence` seconds after it last renewed its lease."""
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
        here = os.path.isdir(self.folder) and os.path.samefile(self.folder, folder)
        return running and (here or not os.path.isdir(self.folder))


class Lease:
    """The claim of this process on a folder, renewed by a thread until it is released.

    Args:
        files: the directory in which the leases on `folder` lie.
        leader: whether it excludes other leaders.
        lost: called by that thread if the lease's file disappears.
    """

    def __init__(
        self, files: Path, folder: Path, leader: bool, lost: Callable[[], None] = lambda: None
    ) -> None:
        self.path, self._ended = files.absolute() / f"{token_hex(6)}.json", threading.Event()
        self._folder, self._lost = folder.resolve(), lost
        place = socket.gethostname(), _machine(), str(self._folder)
        holder = Holder(leader, *place, os.getpid(), psutil.Process().create_time())
        _held.add(self.path.name)
        try:
            write_text(self.path, json.dumps(vars(holder)))
        except FileNotFoundError:  # the last holder has just removed the empty directory
            write_text(self.path, json.dumps(vars(holder)))
        threading.Thread(target=self._renew, daemon=True).start()

    def _renew(self) -> None:
        while not self._ended.wait(RENEWAL):
            try:
                os.utime(self.path)
            except FileNotFoundError:
                if not self._ended.is_set():
                    self._lost()
                return
            except OSError:
                continue  # the file server may be back before the lease expires

    def release(self) -> None:
        """Give the claim up."""
        self._ended.set()
        _held.discard(self.path.name)
        with suppress(OSError):
            self.path.unlink()

    def others(self) -> Iterator[tuple[Holder, float]]:
        """The living holders, each with the time of its last renewal. The dead are removed."""
        os.utime(self.path)
        now = _renewed(self.path)
        for path in sorted(self.path.parent.glob("*.json")):
            with suppress(FileNotFoundError):
                renewed, holder = _renewed(path), None
                with suppress(ValueError, TypeError):  # as a power cut may leave it
                    holder = Holder(**json.loads(path.read_bytes()))
                if holder and holder.near and holder.pid == os.getpid() and path.name not in _held:
                    holder = None  # of an earlier process with the same id
                if path != self.path and holder and holder.lives(now - renewed, self._folder):
                    yield holder, renewed
                elif path != self.path:
                    path.unlink()


def _rival(lease: Lease) -> Holder | None:
    """Another leader that is surely alive. One elsewhere is watched until it stirs or expires."""
    seen: dict[Holder, float] = {}
    while leaders := {holder: renewed for holder, renewed in lease.others() if holder.leader}:
        for holder, renewed in leaders.items():
            if holder.near or seen.get(holder, renewed) != renewed:
                return holder
            if holder not in seen:
                say(f"thbcore: waiting up to {EXPIRY:g} s to see whether {holder} is still at work")
        seen = leaders
        time.sleep(RENEWAL / 10)
    return None


def exclusive_lease(
    files: Path, folder: Path, busy: str, lost: Callable[[], None] = lambda: None
) -> Lease:
    """A leader's lease. If another leader is at work, it is refused with the message `busy`."""
    for _ in range(CONTESTS):
        lease = Lease(files, folder, True, lost)
        if (rival := _rival(lease)) is None:
            return lease
        lease.release()
        time.sleep(random.random() / 2)
    raise InputError(f"{busy}, {rival}; let it end, or stop it")
