"""Files: written so that a crash or a full disk never leaves half of one, and known by checksum."""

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
    """The checksum of each input file that is read meanwhile, as it was first read."""
    token = _reads.set({})
    try:
        yield _reads.get()
    finally:
        _reads.reset(token)


def note_read(path: Path, data: bytes) -> None:
    """Tell `recorded_reads` of an input file."""
    if (reads := _reads.get(None)) is not None and str(path) not in reads:
        reads[str(path)] = hashlib.sha256(data).hexdigest()


@contextmanager
def replacing(path: Path, scratch: Path | None = None, durable: bool = False) -> Iterator[Path]:
    """A temporary path, in `scratch` or beside `path`, that becomes `path` on success."""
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
    """Write UTF-8 text, all or nothing."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
