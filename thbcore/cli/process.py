"""Settings for a process that thbcore has to itself. The library never applies them."""

import atexit
import ctypes
import gc
import io
import os
import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import LazyLoader, find_spec, module_from_spec

from thbcore.support.threads import thread_count


def _put_off(*names: str) -> None:
    """Load some parts of numpy only if they are used. scipy names them all as it starts."""
    numpy = import_module("numpy")
    for name in names:
        if name not in vars(numpy) and (spec := find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            vars(numpy)[name] = sys.modules[spec.name] = module = module_from_spec(spec)
            spec.loader.exec_module(module)


def prepare_process(threads: int | None) -> None:
    """Call this before numpy is imported."""
    # All parallel work is on our own pool; BLAS sees only tiny matrices.
    os.environ["THBCORE_THREADS"] = str(threads or thread_count())
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    # The imports make a million lasting objects, which the collector would visit again and again.
    gc.set_threshold(2_000_000)
    atexit.register(gc.freeze)
    _put_off("f2py", "testing")
    # Let glibc reuse temporary arrays instead of faulting their pages in anew each time.
    with suppress(OSError, AttributeError, TypeError):
        mallopt, trim_threshold, mmap_threshold, arenas = ctypes.CDLL(None).mallopt, -1, -3, -8
        mallopt(trim_threshold, 2**27)
        mallopt(mmap_threshold, 2**25)
        mallopt(arenas, 1)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
