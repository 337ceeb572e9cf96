"""Loops that numba compiles, and the cache of their machine code."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from thbcore.support.sources import source_digest


@cache
def _cache_folder() -> Path | None:
    """The first writable place for machine code. Each kind of processor gets its own folder."""
    from llvmlite import binding

    chosen = os.environ.get("NUMBA_CACHE_DIR")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [Path(chosen)] if chosen else []
    for place in [*places, Path(__file__).parents[1] / "__pycache__", Path(user) / "thbcore"]:
        folder = place / binding.get_host_cpu_name()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


@cache
def _digest(file: str) -> str:
    """The digest of a kernel's file, of all that it imports, and of this file with its options.

    numba notices a change only in the kernel's own file, although it compiles in the constants
    and the vector operations of others.
    """
    return source_digest([Path(file), Path(__file__)])


def _forget(function: Callable[..., Any], folder: Path) -> None:
    """Remove the machine code of a function."""
    module = function.__module__.rpartition(".")[2]
    with suppress(OSError):
        for file in folder.glob(f"*/{module}.{function.__qualname__}-*.nb[ic]"):
            file.unlink(missing_ok=True)


def _from_cache(lazy: Any, signature: str) -> bool:
    """Load stored machine code, without the compiler that numba would set up for it.

    That takes a sixth of a small run. This uses numba's insides; where they differ, numba loads it.
    """
    with suppress(ImportError, AttributeError, TypeError):
        from numba.core.runtime import rtsys

        rtsys.initialize(lazy.targetctx)
        if stored := lazy._cache._load_overload(signature, lazy.targetctx):
            lazy.add_overload(stored)
            lazy.disable_compile()
            return True
    return False


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for one signature, and keep it on disk.

    A kernel has a single signature and calls no other kernel. Processes that fill a cold
    cache at the same time therefore write equal files, by atomic renames, and need no lock.
    """
    import numba

    def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        folder, config = _cache_folder(), vars(numba.config)
        for place in [folder / _digest(function.__code__.co_filename)] * 2 if folder else []:
            before, config["CACHE_DIR"] = config["CACHE_DIR"], str(place)
            try:
                if _from_cache(lazy := numba.njit(cache=True, **options)(function), signature):
                    return lazy
                return numba.njit(signature, cache=True, **options)(function)
            except Exception:
                # A damaged cache raises whatever pickle or LLVM makes of it, and a full disk
                # OSError. They cost the cache; a fault of the kernel itself recurs below.
                _forget(function, place)
            finally:
                config["CACHE_DIR"] = before
        return numba.njit(signature, **options)(function)

    return compile_function
