"""Compiled kernels and threads."""

import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


@cache
def _cache_folder() -> Path | None:
    """The first writable place for machine code. Each kind of processor gets its own folder."""
    from llvmlite import binding

    chosen = os.environ.get("NUMBA_CACHE_DIR")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [Path(chosen)] if chosen else []
    for place in [*places, Path(__file__).parent / "__pycache__", Path(user) / "thbcore"]:
        folder = place / binding.get_host_cpu_name()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for one signature, and keep it on disk.

    A kernel has a single signature and calls no other kernel. Processes that fill a cold
    cache at the same time therefore write equal files, by atomic renames, and need no lock.
    """
    import numba

    def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        folder, config = _cache_folder(), vars(numba.config)
        if folder is not None:
            before, config["CACHE_DIR"] = config["CACHE_DIR"], str(folder)
            try:
                return numba.njit(signature, cache=True, **options)(function)
            except OSError:
                pass  # a full disk costs the cache, not the run
            finally:
                config["CACHE_DIR"] = before
        return numba.njit(signature, **options)(function)

    return compile_function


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
