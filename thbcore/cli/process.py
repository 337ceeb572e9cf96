"""Process-wide settings for threads, memory and output.

Only the command line and the workflow's jobs apply them, since they have a process to themselves.
Importing thbcore as a library never does.
"""

import atexit
import ctypes
import gc
import io
import os
import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import LazyLoader, find_spec, module_from_spec

from thbcore.cli.precompile import compile_on_two_cores
from thbcore.runs.user_code import has_run_user_code
from thbcore.support.threads import thread_count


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
