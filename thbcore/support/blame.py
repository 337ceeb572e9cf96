"""Finding the line of a user's code that an error message should name."""

import inspect
import linecache
import sysconfig
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from thbcore.support.errors import BreakdownError, InputError
from thbcore.support.sources import PACKAGE

_NOT_THE_USERS = (
    str(PACKAGE / "_")[:-1],
    *map(sysconfig.get_path, ("stdlib", "purelib")),
    "<frozen",
)


class Line(NamedTuple):
    """A line of Python."""

    file: str
    number: int

    @property
    def number_and_text(self) -> str:
        """Its number, and its text if the file can be read."""
        text = linecache.getline(self.file, self.number).strip()[:120]
        return f"line {self.number}, `{text}`" if text else f"line {self.number}"

    def __str__(self) -> str:
        return f"{Path(self.file).name}, {self.number_and_text}"


def users_line(error: BaseException, file: Path | None = None) -> Line | None:
    """The innermost line of an exception's traceback that is the user's, if there is one.

    With `file`, that is a line of this file. Without, it is any line outside thbcore and the
    libraries.
    """
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename == str(file) if file else not frame.filename.startswith(_NOT_THE_USERS):
            return Line(frame.filename, frame.lineno or 0)
    return None


def returning_line(function: Callable[..., Any]) -> Line | None:
    """A function's last `return` line, or else its last line; None if it is not in Python."""
    while isinstance(function, partial):
        function = function.func
    unwrapped = inspect.unwrap(function if inspect.isroutine(function) else type(function).__call__)
    if (code := getattr(unwrapped, "__code__", None)) is None:
        return None
    lines = [Line(code.co_filename, n) for n in sorted({n for *_, n in code.co_lines() if n})]
    returns = [line for line in lines if linecache.getline(*line).lstrip().startswith("return")]
    return (returns or lines)[-1]


def described(error: BaseException) -> str:
    """An exception as one short line, with the name of its type unless it is one of thbcore's."""
    ours = isinstance(error, InputError | BreakdownError)
    message = " ".join(str(error).split())
    return message[:400] if ours else f"{type(error).__name__}: {message[:200]}"
