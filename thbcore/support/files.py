"""Writing files safely, and recording the checksums of the files that are read.

A file is written under a temporary name and then renamed, so that a crash or a full disk never
leaves half of one.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from secrets import token_hex

_reads: ContextVar[dict[str, str]] = ContextVar("reads")


def checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def recorded_reads() -> Iterator[dict[str, str]]:
    """A context that collects the SHA-256 of each input file that is read within it, by path.

    Only files that are reported to `note_read` count, each with the content of its first reading.
    """
    token = _reads.set({})
    try:
        yield _reads.get()
    finally:
        _reads.reset(token)


def note_read(path: Path, data: bytes) -> None:
    """Record that `data` was read from `path`, if a `recorded_reads` context is open."""
    if (reads := _reads.get(None)) is not None and str(path) not in reads:
        reads[str(path)] = hashlib.sha256(data).hexdigest()


@contextmanager
def replacing(path: Path, scratch: Path | None = None, durable: bool = False) -> Iterator[Path]:
    """A context that gives a temporary path to write to, and renames it to `path` on success.

    Args:
        scratch: the folder for the temporary file. By default it lies beside `path`.
        durable: whether to force the content onto the disk before renaming.
    """
    temporary = (scratch or path.parent) / f".{token_hex(6)}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        if durable:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 text file, which appears either complete or not at all."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
