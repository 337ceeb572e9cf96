"""Hashes of the package's own source files, each together with all the files that it imports.

Such a hash, a *digest*, tells whether something that was stored, such as compiled code, was made by
the present source. Only imports of the form `from thbcore.… import …` are followed.
"""

import hashlib
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]

# Imports are found by a pattern, since parsing every file would take longer than a small run.
# A test checks that Python's parser finds the same ones.
_IMPORT = re.compile(rb"from thbcore\.([\w.]+) import (\([^)]*\)|.*)")


@cache
def _text(file: Path) -> bytes:
    return file.read_bytes()


@cache
def _file_of(module: str) -> Path | None:
    """The file of a module whose name is given without "thbcore."; None if there is none."""
    path = PACKAGE.joinpath(*module.split("."))
    return next((f for f in (path.with_suffix(".py"), path / "__init__.py") if f.is_file()), None)


@cache
def direct_imports(file: Path) -> frozenset[Path]:
    """The files of the package that a file imports, at its top or inside a function."""
    files = set()
    for module, names in _IMPORT.findall(_text(file)):
        if (imported := _file_of(module.decode())) is None:
            continue
        files.add(imported)
        if imported.name == "__init__.py":  # the names may be modules themselves
            members = (b"%s.%s" % (module, name) for name in re.findall(rb"\w+", names))
            files.update(filter(None, (_file_of(member.decode()) for member in members)))
    return frozenset(files)


def with_imports(files: Iterable[Path]) -> set[Path]:
    """These files and all that they import from the package, directly or not."""
    reached, waiting = set(), list(files)
    while waiting:
        if (file := waiting.pop()) not in reached:
            reached.add(file)
            waiting += direct_imports(file) if file.suffix == ".py" else ()
    return reached


def source_digest(files: Iterable[Path]) -> str:
    """A hash of 16 hex digits that changes with these files and with all that they import."""
    digest = hashlib.sha256()
    for file in sorted(with_imports(files), key=str):
        digest.update(_text(file))
    return digest.hexdigest()[:16]
