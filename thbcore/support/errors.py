"""The exceptions that reach a user as one sentence, and helpers for writing their messages."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A case, geometry, expression or file is wrong. The message names the place and the cause."""


class BreakdownError(RuntimeError):
    """A computation cannot go on, although its input was accepted."""


class AlgebraError(BreakdownError):
    """A system of equations or an eigenproblem cannot be solved, mostly because of round-off."""


class NewtonError(AlgebraError):
    """Newton's method has not found a solution of a nonlinear equation."""


def excerpt(value: object, width: int = 60) -> str:
    """Quote a user's value for a message: on one line, short, without control characters."""
    if isinstance(value, list | tuple | dict):
        return "a mapping" if isinstance(value, dict) else f"a list of {len(value)}"
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


@contextmanager
def at(place: object) -> Iterator[None]:
    """A context that puts `place`, a file or a key, in front of any `InputError`'s message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
