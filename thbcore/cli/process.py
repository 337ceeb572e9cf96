"""Process-wide settings for threads, memory, compilation and output.

Only the command line and the workflow's jobs apply them, since they have a process to themselves.
Importing thbcore as a library never does. A process compiles the kernels one by one as it imports
them. A helper process compiles them in the opposite order into the same cache, which halves the
wait.
"""

import atexit
import ctypes
import gc
import io
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import LazyLoader, find_spec, module_from_spec

from thbcore.runs.user_code import has_run_user_code
from thbcore.support import kernels
from thbcore.support.threads import thread_count

# The flag -P keeps files of the working folder from being imported.
HELPER = [sys.executable, "-P", "-c", f"import {__name__} as helper; helper.compile_backwards()"]


@cache
def _start_helper() -> None:
    if thread_count() > 1:
        silent = subprocess.DEVNULL
        helper = subprocess.Popen(HELPER, stdin=silent, stdout=silent, stderr=silent)
        atexit.register(helper.kill)


def compile_on_two_cores() -> None:
    """Have a helper started as soon as a kernel is missing from the cache, if a core is free."""
    kernels.before_compiling = _start_helper


def compile_backwards() -> None:
    """The helper's work: import all modules without their kernels, and then compile these.

    The modules are of no use afterwards, so this needs a process of its own.
    """
    kernel, waiting = kernels.kernel, list[tuple[str, Callable[..., object]]]()

    def postponed(signature: str) -> Callable[[Callable[..., object]], None]:
        return lambda function: waiting.append((signature, function))

    vars(kernels)["kernel"] = postponed
    for module in ("runs.runner", "runs.verification.verify"):
        import_module(f"thbcore.{module}")
    for signature, function in reversed(waiting):
        kernel(signature)(function)


def _import_lazily(*names: str) -> None:
    """Make these submodules of numpy load only when they are first used.

    scipy refers to every submodule of numpy as it is imported, which would load them all.
    """
    numpy = import_module("numpy")
    for name in names:
        if name not in vars(numpy) and (spec := find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            vars(numpy)[name] = sys.modules[spec.name] = module = module_from_spec(spec)
            spec.loader.exec_module(module)


def _skip_last_collection() -> None:
    """Save the time of collecting garbage at the exit, unless that closes the files of a user."""
    if not has_run_user_code():
        gc.freeze()


def prepare_process(threads: int | None) -> None:
    """Set the process up to compute on `threads` threads, or on the default number if None.

    Call this before numpy is imported, since BLAS reads its number of threads only then.
    """
    # All parallel work runs on thbcore's own thread pool. BLAS sees only tiny matrices, so it gets
    # one thread.
    os.environ["THBCORE_THREADS"] = str(threads or thread_count())
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    compile_on_two_cores()
    # The imports make a million long-lived objects, which the garbage collector would otherwise
    # visit again and again.
    gc.set_threshold(2_000_000)
    atexit.register(_skip_last_collection)
    _import_lazily("f2py", "testing")
    # Let glibc reuse the memory of temporary arrays, so that their pages are not faulted in anew
    # each time. The negative numbers are glibc's codes for the options; the thresholds are in
    # bytes.
    with suppress(OSError, AttributeError, TypeError):
        mallopt, trim_threshold, mmap_threshold, arenas = ctypes.CDLL(None).mallopt, -1, -3, -8
        mallopt(trim_threshold, 2**27)
        mallopt(mmap_threshold, 2**25)
        mallopt(arenas, 1)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
