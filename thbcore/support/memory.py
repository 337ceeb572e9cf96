"""Measuring the memory that this process uses, and advising the system on how to provide it."""

import ctypes
import mmap
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

_C = ctypes.CDLL(None)  # the C library


def peak_megabytes() -> float:
    """The largest resident size so far, in MB of 2²⁰ bytes."""
    # /proc is tried first, since Linux's getrusage also counts the process that forked this one.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def prefer_large_pages(array: Any) -> None:
    """Ask the system to back an array of 1 MB or more with huge pages.

    numpy does so itself only from 4 MB on, but many new arrays of 1 MB are also filled faster with
    them.
    """
    if array.nbytes >= 2**20 and hasattr(mmap, "MADV_HUGEPAGE"):
        before = array.ctypes.data % mmap.PAGESIZE
        start, size = array.ctypes.data - before, array.nbytes + before
        _C.madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)


def release_freed() -> None:
    """Return to the system the memory that glibc has kept from freed arrays.

    Call this before allocating an array that is too large to reuse any of the gaps they left.
    """
    if hasattr(_C, "malloc_trim"):
        _C.malloc_trim(0)
