"""Reporting warnings and failures as single lines, and finding the user's line of code to name."""

import inspect
import linecache
import os
import sys
import sysconfig
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from traceback import extract_tb, walk_stack
from typing import Any, NamedTuple, TypeVar

from thbcore.support.errors import BreakdownError, InputError
from thbcore.support.sources import PACKAGE

Value = TypeVar("Value")

_NOT_THE_USERS = (
    str(PACKAGE / "_")[:-1],
    *map(sysconfig.get_path, ("stdlib", "purelib")),
    "<frozen",
)
_DEPRECATIONS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
_WRONG_PATH = (
    PermissionError,
    NotADirectoryError,
    IsADirectoryError,
    FileNotFoundError,
    FileExistsError,
)


def say(message: object) -> None:
    """Print one line to standard error, with spaces for control characters that input may hold."""
    print("".join(c if c.isprintable() else " " for c in str(message)), file=sys.stderr, flush=True)


def _warning_package() -> str:
    """The name of the package whose code is issuing the current warning.

    It is read from the call stack, since `stacklevel` makes the warning's file name point
    elsewhere.
    """
    names = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    skipped = (__name__, "warnings", "_py_warnings")
    return next((name for name in names if name not in skipped), "").partition(".")[0]


def guarded(action: Callable[[], int]) -> int:
    """Run an action and return an exit status, printing each warning or failure as one line.

    The status is the action's own if it returns. It is 2 for wrong input or a wrong path, 130 for
    an interrupt, 0 if the reader of standard output has gone, and 1 for the other expected
    failures. Unexpected exceptions pass through. A repeated warning is printed once.
    """
    said: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        # No user can act on a deprecation. Developers ask for them with -W or PYTHONWARNINGS.
        outdated = issubclass(category, _DEPRECATIONS) or "Deprecat" in category.__name__
        if str(message) not in said and (sys.warnoptions or not outdated):
            said.add(str(message))
            say(f"{category.__name__ if outdated else _warning_package()}: warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            status = action()
        sys.stdout.flush()
        return status
    except InputError as error:
        message, status = str(error), 2
    except BreakdownError as error:
        message, status = f"the run broke down: {error}", 1
    except MemoryError:
        message, status = "out of memory; a run goes on with --resume", 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        message = f"{error.filename or 'output'}: cannot write: {error.strerror or error}"
        status = 2 if isinstance(error, _WRONG_PATH) else 1
    except KeyboardInterrupt:
        message, status = "interrupted; a run goes on with --resume", 130
    say(f"thbcore: error: {message}")
    return status


def or_exit(action: Callable[[], Value]) -> Value:
    """The value that an action returns, with its warnings and failures reported as by `guarded`.

    An expected failure ends the process with its exit status.
    """
    values = []

    def keep() -> int:
        values.append(action())
        return 0

    if status := guarded(keep):
        sys.exit(status)
    return values[0]


def counted(count: int, noun: str) -> str:
    """A count with its noun in the singular or plural, such as "1 run" or "2 runs"."""
    return f"{count} {noun}" + ("" if count == 1 else "s")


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
    for frame in reversed(extract_tb(error.__traceback__)):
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
