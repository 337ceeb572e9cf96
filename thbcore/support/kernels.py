"""Compiling loops with numba, and caching their machine code on disk.

A *kernel* is a function that is compiled for one signature, and runs without Python's lock.
"""

import os
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from thbcore.support.sources import source_digest

before_compiling: Callable[[], None] | None = None
"""If set, this is called for each kernel that is missing from a cache that can be written."""


@cache
def _cache_folders() -> tuple[list[Path], Path | None]:
    """The folders for machine code that can only be read, and the first that can be written.

    Each kind of processor gets its own. Two of one name may differ in their features, as when a
    virtual machine hides some.
    """
    from llvmlite import binding

    chosen, read_only = os.environ.get("NUMBA_CACHE_DIR"), list[Path]()
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    features = zlib.crc32(binding.get_host_cpu_features().flatten().encode())
    places = [Path(chosen)] if chosen else []
    for place in [*places, Path(__file__).parents[1] / "__pycache__", Path(user_cache) / "thbcore"]:
        folder = place / f"{binding.get_host_cpu_name()}-{features:08x}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            read_only.append(folder)
        else:
            return read_only, folder
    return read_only, None


@cache
def _digest(file: str) -> str:
    """A hash of a kernel's source file, of all that it imports, and of this file with its options.

    The hash names the kernel's cache folder. numba itself notices a change only in the kernel's own
    file, although it compiles in the constants and the vector operations of other files.
    """
    return source_digest([Path(file), Path(__file__)])


def _forget(function: Callable[..., Any], folder: Path) -> None:
    """Delete the cached machine code of a function."""
    module = function.__module__.rpartition(".")[2]
    with suppress(OSError):
        for file in folder.glob(f"*/{module}.{function.__qualname__}-*.nb[ic]"):
            file.unlink(missing_ok=True)


def _from_cache(lazy: Any, signature: str) -> bool:
    """Load cached machine code into the uncompiled numba function `lazy`; return whether it worked.

    This avoids setting up numba's compiler, which takes a sixth of the time of a small run. It
    relies on numba's internals. In a version where they differ it returns False, and the caller
    lets numba load the code in its usual way.
    """
    with suppress(ImportError, AttributeError, TypeError):
        from numba.core.runtime import rtsys

        rtsys.initialize(lazy.targetctx)
        if stored := lazy._cache._load_overload(signature, lazy.targetctx):
            lazy.add_overload(stored)
            lazy.disable_compile()
            return True
    return False


def _from_read_only_cache(cached: Callable[[Path], Any], signature: str, place: Path) -> Any:
    """A kernel from the cache folder `place`, which cannot be written; None if it is not there.

    numba passes over such a folder. So it is given an empty one, and then pointed to the files.
    """
    with suppress(Exception), tempfile.TemporaryDirectory() as scratch:  # as for a damaged cache
        lazy = cached(Path(scratch))
        files = lazy._cache._cache_file
        files._cache_path = files._cache_path.replace(scratch, str(place))
        files._index_path = files._index_path.replace(scratch, str(place))
        return lazy if _from_cache(lazy, signature) else None
    return None


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator that compiles a function at once for one numba signature, and caches it on disk.

    A kernel has a single signature and calls no other kernel. Processes that fill an empty cache at
    the same time therefore write equal files, by atomic renames, and need no lock.
    """
    import numba

    def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
        (read_only, folder), digest = _cache_folders(), _digest(function.__code__.co_filename)

        def cached(place: Path, signature: str | None = None) -> Any:
            """numba's function with its cache in `place`. It needs a signature to compile."""
            config = vars(numba.config)
            before, config["CACHE_DIR"] = config["CACHE_DIR"], str(place)
            try:
                return numba.njit(signature, cache=True, **options)(function)
            finally:
                config["CACHE_DIR"] = before

        for place in filter(os.path.isdir, (other / digest for other in read_only)):
            if stored := _from_read_only_cache(cached, signature, place):
                return stored
        # The cache is tried twice, so that the second attempt can replace damaged files.
        for place in [folder / digest] * 2 if folder else []:
            try:
                if _from_cache(lazy := cached(place), signature):
                    return lazy
                if before_compiling:
                    before_compiling()
                return cached(place, signature)
            except Exception:
                # A damaged cache can raise any exception from pickle or LLVM, and a full disk
                # raises OSError. Both only cost the cache. A fault in the kernel itself is raised
                # again by the compilation without a cache below.
                _forget(function, place)
        return numba.njit(signature, **options)(function)

    return compile_function
