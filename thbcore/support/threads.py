"""Running work on a shared pool of threads, in such a way that their number changes no result.

Work that is started from within the pool runs in the calling thread, so the pool's threads never
wait for a free thread.
"""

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
    """The number of threads to use: as set in the environment, or else the cores, up to four."""
    for name in ("THBCORE_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdecimal():
            return max(int(os.environ[name]), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 4)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """This process's pool. It is cached by process id, as a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "busy", True))


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The list of `function(item)` for all items, in their order, computed on the pool's threads.

    No sum of the caller's may depend on how the work is divided among the threads. The results are
    then the same for any number of them.
    """
    threads = thread_count()
    if threads == 1 or len(items) < 2 or hasattr(_worker, "busy"):
        return [function(item) for item in items]
    return list(_pool(threads, os.getpid()).map(function, items))


def in_background(work: int, task: Callable[[], Result]) -> Callable[[], Result]:
    """Start a task on another thread, and return a function that waits for its result.

    `work` estimates the task's number of operations. If that is too small to repay the handover, or
    there is no other thread to use, the task itself is returned and runs when it is called.
    """
    threads = thread_count() if work > 200_000 and not hasattr(_worker, "busy") else 1
    return task if threads == 1 else _pool(threads, os.getpid()).submit(task).result
