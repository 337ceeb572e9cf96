"""Measuring the memory that this process uses, and advising the system on how to provide it."""

import ctypes
import mmap
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import psutil

_C = None if sys.platform == "win32" else ctypes.CDLL(None)  # the C library
_CONTROL_GROUPS, _MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def peak_megabytes() -> float:
    """The largest resident size so far, in MB of 2²⁰ bytes."""
    # /proc is tried first, since Linux's getrusage also counts the process that forked this one.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0]) / 2**10
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**20
    import resource  # which Windows lacks

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def resident_megabytes() -> float:
    """The present resident size."""
    return psutil.Process().memory_info().rss / 2**20


def _control_groups() -> Iterator[Path]:
    """Yield the folders of this process's control groups, as containers and Slurm make them."""
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                for folder in (Path(group), *Path(group).parents):
                    yield Path(f"{_CONTROL_GROUPS / controllers}{folder}")


def _numbers(group: Path, *names: str) -> Iterator[int]:
    """Yield the number in each of a control group's files that exists and holds one."""
    for name in names:
        with suppress(OSError, ValueError):
            yield int((group / name).read_text())


def _group_limits(own: int) -> Iterator[int]:
    """Yield what each limit of a control group leaves to this process, which uses `own` bytes.

    The names are those of the second and the first version of control groups. Above `memory.high`
    a process is not killed, but it is slowed to a halt.
    """
    for group in _control_groups():
        used = sum(_numbers(group, "memory.current", "memory.usage_in_bytes"))
        with suppress(OSError, ValueError):  # cached files are dropped when memory is short
            sizes = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
            for name in ("active_file", "inactive_file"):
                used -= int(sizes.get(f"total_{name}") or sizes.get(name, "0"))
        for limit in _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes"):
            yield limit - max(used - own, 0)


def available_megabytes() -> float:
    """The resident size up to which this process can grow, as far as the system tells."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [used.rss + psutil.virtual_memory().available, *_group_limits(used.rss)]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(used.rss + address_space - used.vms)
    return float(min(limits)) / 2**20


def prefer_large_pages(array: Any) -> None:
    """Ask the system to back an array of 1 MB or more with huge pages.

    numpy does so itself only from 4 MB on, but many new arrays of 1 MB are also filled faster with
    them.
    """
    if _C and array.nbytes >= 2**20 and hasattr(mmap, "MADV_HUGEPAGE"):
        before = array.ctypes.data % mmap.PAGESIZE
        start, size = array.ctypes.data - before, array.nbytes + before
        _C.madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)


def sparse_zeros(shape: tuple[int, ...]) -> Any:
    """An array of zeros that takes memory only in the small pages that are written to."""
    import numpy as np  # late, so that the process can be set up before numpy is loaded

    pages = mmap.mmap(-1, max(8 * prod(shape), 8), access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with suppress(OSError):
            pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, count=prod(shape)).reshape(shape)


def release_freed() -> None:
    """Return to the system the memory that glibc has kept from freed arrays.

    Call this before allocating an array that is too large to reuse any of the gaps they left.
    """
    if _C and hasattr(_C, "malloc_trim"):
        _C.malloc_trim(0)
