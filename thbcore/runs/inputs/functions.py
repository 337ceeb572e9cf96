"""A text that identifies a Python function which a program has put into a case.

A run stores this text, and its hash decides whether a stored run may be resumed with the function.
So it holds the function's code, and also the values that the function has captured: two closures of
one source may be different methods. Global variables are not followed.
"""

import hashlib
import inspect
from collections.abc import Callable
from functools import partial
from textwrap import dedent
from types import CodeType
from typing import Any

import numpy as np

DEEPEST = 6  # how many levels of nested captured values are followed; they may form a cycle


def name_of(function: Callable[..., Any]) -> str:
    """The function's name, as an identifier."""
    while isinstance(function, partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return name if name.isidentifier() else "anonymous"


def _compiled(code: CodeType) -> str:
    """A hash of compiled code, which tells apart lambdas on one line or without a source."""
    constants = [_compiled(c) if isinstance(c, CodeType) else _value(c, 0) for c in code.co_consts]
    return hashlib.sha256(repr([code.co_code, code.co_names, constants]).encode()).hexdigest()[:16]


def _value(value: Any, depth: int) -> str:
    """A captured value as text.

    The text of an unknown object shows its address, so that it will not match a stored run's.
    """
    if depth > DEEPEST:
        return "…"
    if isinstance(value, np.ndarray):
        return f"array {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
    if isinstance(value, dict):
        return _value(list(value.items()), depth)
    if isinstance(value, list | tuple | set | frozenset):
        entries = [_value(entry, depth + 1) for entry in value]
        return f"[{', '.join(entries if isinstance(value, list | tuple) else sorted(entries))}]"
    if isinstance(value, partial) or inspect.isfunction(value) or inspect.ismethod(value):
        return hashlib.sha256(record_of(value, depth + 1).encode()).hexdigest()[:16]
    return repr(value)


def record_of(function: Callable[..., Any], depth: int = 0) -> str:
    """The source of a function, followed by comments on its code and on what it has captured."""
    if isinstance(function, partial):
        captured: Any = [function.args, function.keywords]
        text = record_of(function.func, depth)
    elif inspect.ismethod(function):
        captured = getattr(function.__self__, "__dict__", function.__self__)
        text = record_of(function.__func__, depth)
    elif inspect.isfunction(function):
        variables = inspect.getclosurevars(function).nonlocals if function.__closure__ else {}
        captured = [function.__defaults__, function.__kwdefaults__, variables]
        try:
            text = dedent(inspect.getsource(function))
        except (OSError, SyntaxError):  # as for a function that was typed at the prompt
            text = f"# {function.__qualname__}\n"
        text += f"# code: {_compiled(function.__code__)}\n"
    elif inspect.ismethod(call := getattr(function, "__call__", None)):  # noqa: B004
        return record_of(call, depth)
    else:
        return f"# {function!r}\n"
    return f"{text}# captured: {_value(captured, depth)}\n"
