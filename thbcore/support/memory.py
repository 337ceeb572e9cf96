"""The memory of this process: how much it has used, and hints on how to provide it."""

import ctypes
import mmap
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

_C = ctypes.CDLL(None)


def peak_megabytes() -> float:
    """The largest resident size so far, in MB of 2²⁰ bytes."""
    # On Linux, getrusage also counts the process from which this one was forked.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def prefer_large_pages(array: Any) -> None:
    """numpy asks for them from 4 MB on. Many new arrays of 1 MB are also filled sooner so."""
    if array.nbytes >= 2**20 and hasattr(mmap, "MADV_HUGEPAGE"):
        before = array.ctypes.data % mmap.PAGESIZE
        start, size = array.ctypes.data - before, array.nbytes + before
        _C.madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)


def release_freed() -> None:
    """Give back what glibc keeps of freed arrays, before one that fits into none of their gaps."""
    if hasattr(_C, "malloc_trim"):
        _C.malloc_trim(0)
