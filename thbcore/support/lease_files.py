"""Keeping two processes from writing to one folder, without file locks and with nothing to unlock.

A *lease* is a small file by which a process says that it is writing to a folder. The process, its
*holder*, renews the file's modification time regularly. Whether a holder on this machine is alive
is asked of the operating system; one elsewhere counts as dead when its file grows old.

A *leader* is a holder that tolerates no other leader. It writes its file first and then looks for
others, so of two that start together at least one sees the other.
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

RENEWAL = 5.0  # seconds between two renewals of a lease
EXPIRY = 60.0  # seconds without a renewal, after which a holder on another machine counts as dead
# The number of attempts to become the leader. Two processes that start together may both step
# back, so each waits for a random time and tries again.
CONTESTS = 4

_held: set[str] = set()  # the file names of the leases that this process holds


def _machine() -> str:
    """A text that is equal for two processes if their process ids can be compared.

    The host name is only a fallback, since containers may share it without sharing their ids.
    """
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _renewed(path: Path) -> float:
    """A file's modification time by the file server's clock.

    The file is opened because that makes NFS ask the server instead of its cache.
    """
    with path.open("rb") as file:
        return os.fstat(file.fileno()).st_mtime


@dataclass(frozen=True)
class Holder:
    """The process that holds a lease, as the lease's file describes it."""

    leader: bool
    host: str
    machine: str  # equal for processes whose ids can be compared
    folder: str  # the claimed folder, so that a lease which was copied with it claims nothing
    pid: int
    started: float  # when the process started, in seconds since the epoch

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    @property
    def near(self) -> bool:
        """Whether the holder runs on this machine."""
        return self.machine == _machine()

    def lives(self, silence: float, folder: Path) -> bool:
        """Whether the holder still works in `folder`, `silence` seconds after its last renewal."""
        if not self.near:
            return silence < EXPIRY
        try:
            process = psutil.Process(self.pid)
            # A process id may be reused, so the start times must agree. But setting the clock
            # shifts them, so a recent renewal is proof enough as well.
            same_process = abs(process.create_time() - self.started) < 2 or silence < 2 * RENEWAL
            running = same_process and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return silence < EXPIRY
        same_folder = os.path.isdir(self.folder) and os.path.samefile(self.folder, folder)
        return running and (same_folder or not os.path.isdir(self.folder))


class Lease:
    """The claim of this process on a folder, renewed by a thread until it is released.

    Args:
        files: the directory that holds the files of all leases on `folder`.
        leader: whether this lease excludes other leaders.
        lost: called by the renewing thread if the lease's file disappears.
    """

    def __init__(
        self, files: Path, folder: Path, leader: bool, lost: Callable[[], None] = lambda: None
    ) -> None:
        self.path, self._ended = files.absolute() / f"{token_hex(6)}.json", threading.Event()
        self._folder, self._lost, self._process = folder.resolve(), lost, os.getpid()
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
        """Give up the claim: stop renewing it, and delete its file."""
        if os.getpid() != self._process:  # a forked process inherits the handlers for the exit
            return
        self._ended.set()
        _held.discard(self.path.name)
        with suppress(OSError):
            self.path.unlink()

    def others(self) -> Iterator[tuple[Holder, float]]:
        """The other living holders, each with the time of its last renewal.

        The files of dead holders are deleted on the way.
        """
        os.utime(self.path)
        now = _renewed(self.path)
        for path in sorted(self.path.parent.glob("*.json")):
            with suppress(FileNotFoundError):
                renewed, holder = _renewed(path), None
                with suppress(ValueError, TypeError):  # a power cut may leave a damaged file
                    holder = Holder(**json.loads(path.read_bytes()))
                if holder and holder.near and holder.pid == os.getpid() and path.name not in _held:
                    holder = None  # an earlier process with the same id left this file
                if path != self.path and holder and holder.lives(now - renewed, self._folder):
                    yield holder, renewed
                elif path != self.path:
                    path.unlink()


def _rival(lease: Lease) -> Holder | None:
    """Another leader that is certainly alive, or None if there is none.

    For a leader on another machine, this waits until its lease is either renewed or has expired.
    """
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
    """A lease that makes this process the only leader in a folder.

    If another leader is at work, this raises an `InputError` whose message starts with `busy`. The
    other arguments are as for `Lease`.
    """
    for _ in range(CONTESTS):
        lease = Lease(files, folder, True, lost)
        if (rival := _rival(lease)) is None:
            return lease
        lease.release()
        time.sleep(random.random() / 2)
    raise InputError(f"{busy}, {rival}; let it end, or stop it")
