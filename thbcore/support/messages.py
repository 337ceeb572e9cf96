"""Warnings and failures as single lines on standard error, with an exit status."""

import os
import sys
import warnings
from collections.abc import Callable

from thbcore.support.errors import BreakdownError, InputError


def say(message: object) -> None:
    """Print one line, without any control character that a file may have brought in."""
    print("".join(c if c.isprintable() else " " for c in str(message)), file=sys.stderr, flush=True)


def guarded(action: Callable[[], int]) -> int:
    """Run an action; turn its warnings and expected failures into one line each, and a status."""
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"thbcore: warning: {message}")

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
        wrong_path = (
            PermissionError
            | NotADirectoryError
            | IsADirectoryError
            | FileNotFoundError
            | FileExistsError
        )
        message = f"{error.filename or 'output'}: cannot write: {error.strerror or error}"
        status = 2 if isinstance(error, wrong_path) else 1
    except KeyboardInterrupt:
        message, status = "interrupted; a run goes on with --resume", 130
    say(f"thbcore: error: {message}")
    return status
