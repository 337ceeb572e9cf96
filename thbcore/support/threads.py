"""A pool of threads, used so that their number changes no result."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def thread_count() -> int:
    """The threads that the environment grants; without a word from it, up to four cores."""
    for name in ("THBCORE_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdecimal():
            return max(int(os.environ[name]), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 4)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool per process: a forked child does not inherit its parent's threads."""
    return ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "busy", True))


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over items. Callers cut their work without regard to the threads, so results agree."""
    threads = thread_count()
    if threads == 1 or len(items) < 2 or hasattr(_worker, "busy"):
        return [function(item) for item in items]
    return list(_pool(threads, os.getpid()).map(function, items))


def in_background(work: int, task: Callable[[], Result]) -> Callable[[], Result]:
    """Start a task, if its operations repay a handover, and return the wait for its result."""
    threads = thread_count() if work > 200_000 and not hasattr(_worker, "busy") else 1
    return task if threads == 1 else _pool(threads, os.getpid()).submit(task).result
