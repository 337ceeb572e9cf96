"""The memory that this process has used."""

import resource
import sys
from contextlib import suppress
from pathlib import Path


def peak_megabytes() -> float:
    """The largest resident size so far, in MB of 2²⁰ bytes."""
    # On Linux, getrusage also counts the process from which this one was forked.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
