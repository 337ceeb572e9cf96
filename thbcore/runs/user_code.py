"""Importing a user's file, and the modules beside it, for one run alone.

Python keeps one module of each name per process. Two cases may each have a `helper.py`, so a run
puts its own modules in place while its user's code is running, and takes them away afterwards.
"""

import gc
import hashlib
import importlib
import io
import pkgutil
import sys
import sysconfig
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

_PREFIX = "thbcore_method_"  # of the names of users' modules


def _is_installed(name: str) -> bool:
    """Whether Python or an installed package has a module of this name, which then comes first."""
    if name in sys.stdlib_module_names or name in ("thbcore", "__main__"):
        return True
    libraries = [path for path in sys.path if Path(path).name.endswith("-packages")]
    return PathFinder.find_spec(name, [sysconfig.get_path("purelib"), *libraries]) is not None


def _withdrawn(names: Collection[str]) -> dict[str, ModuleType]:
    """Take the modules of these names, and their submodules, out of Python's table."""
    keys = [key for key in sys.modules if key.partition(".")[0] in names] if names else []
    return {key: sys.modules.pop(key) for key in keys}


def _comes_from(module: ModuleType | None, folders: Collection[Path]) -> bool:
    """Whether a module or a package lies directly in one of these folders."""
    spec = getattr(module, "__spec__", None)
    places = spec and (spec.submodule_search_locations or [spec.origin])
    return any(place and Path(place).resolve().parent in folders for place in places or ())


def has_run_user_code() -> bool:
    """Whether this process has imported a user's file."""
    return any(name.startswith(_PREFIX) for name in list(sys.modules))


def flush_open_files() -> None:
    """Write out what a user's code has left in the buffers of its open files.

    A module and its functions refer to each other, so Python frees the module's files late and in
    no useful order, which can lose their last lines.
    """
    for one in gc.get_objects():
        if issubclass(type(one), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with suppress(OSError, ValueError):  # it may be closed
                one.flush()


class UserFolder:
    """The folder of a user's file, with the modules that one run has imported from it."""

    def __init__(self, path: Path) -> None:
        self._path, self._files = path, dict[Path, ModuleType]()
        self._search_path = [str(path)]  # and whatever the user's code adds to `sys.path`
        self._imported: dict[str, ModuleType] = {}
        importlib.invalidate_caches()
        # A module that the calling program has imported itself is shared, with any changes.
        self._names = {
            name
            for _, name, _ in pkgutil.iter_modules(self._search_path)
            if not (_is_installed(name) or _comes_from(sys.modules.get(name), [path]))
        }

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """Find a module in this folder. This is what Python's import system asks of a finder."""
        return PathFinder.find_spec(name, self._search_path) if name in self._names else None

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Let `import` find the modules of this folder, in place of others of the same names."""
        others, search_path = _withdrawn(self._names), sys.path.copy()
        sys.modules.update(self._imported)
        sys.meta_path.insert(0, self)
        sys.path += self._search_path
        known = set(sys.modules)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            added = (entry for entry in sys.path if entry not in search_path)
            self._search_path = list(dict.fromkeys([*self._search_path, *added]))
            sys.path[:] = search_path
            folders = [Path(entry).resolve() for entry in self._search_path]
            new = (name for name in sys.modules.keys() - known if "." not in name)
            own = (name for name in new if _comes_from(sys.modules[name], folders))
            self._names |= {name for name in own if not _is_installed(name)}
            self._imported = _withdrawn(self._names)
            sys.modules.update(others)

    def module(self, path: Path, text: str) -> ModuleType:
        """The module of a file. It is made from `text`, whose digest the case has."""
        if path not in self._files:
            name = _PREFIX + hashlib.sha256(str(path).encode()).hexdigest()[:12]
            self._files[path] = sys.modules[name] = module = ModuleType(name)
            module.__file__ = str(path)
            exec(compile(text, str(path), "exec"), vars(module))
        return self._files[path]
