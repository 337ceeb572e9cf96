"""Reading the keys that name a method, such as `estimator`, `measure`, `solver` and `norm`.

A *method* is a built-in name, a function in a user's file, or a function that a program passes. A
user's file is read and searched for the function's name, but not run.

A passed function is identified by a text, whose hash decides whether a stored run may be resumed
with it. So the text holds the function's code, and also the values that it has captured: two
closures of one source may be different methods. Global variables are not followed.
"""

import ast
import hashlib
import inspect
import json
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from textwrap import dedent
from types import CodeType
from typing import Any

import numpy as np

from thbcore.adaptivity.cases.case import Method
from thbcore.adaptivity.columns import DETAILS, HISTORY, OF_CASE, names_of
from thbcore.expressions.values import choose, fold, listed
from thbcore.runs.inputs.text import read_text
from thbcore.support import limits
from thbcore.support.errors import InputError, at, excerpt

DEEPEST = 6  # how many levels of nested captured values are followed; they may form a cycle
BUILT_IN = {  # the names of the built-in methods, by their keys
    "estimator": ("residual", "h-h/2"),
    "marking": ("doerfler", "maximum", "uniform"),
    "measure": ("nonzeros", "condition", "sharp_constants"),
    "solver": ("galerkin",),
    "refinement": ("admissible",),
    "norm": ("energy",),
}
# A measure may not take these columns of a history and of iterations.csv, nor any that begins with
# "seconds". The others were free in earlier releases, and stay so.
_RESERVED_COLUMNS = set(names_of(HISTORY, DETAILS, OF_CASE))
_RESERVED_COLUMNS -= {"study", "grid", "solver_name", "refinement_name", "norm_name", "lookahead"}
TAKEN = "measure: the column '{}' is taken; give the measure another `column`"
MOST_SPLINES = 16  # that a user's solver may return
NO_RESIDUAL = (
    "estimator: the residual one is that of the built-in equation, for a single spline; for "
    "several take `estimator: h-h/2`, or one of your own"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _name_of(function: Callable[..., Any]) -> str:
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
        return hashlib.sha256(_text_of(value, depth + 1).encode()).hexdigest()[:16]
    return repr(value)


def _text_of(function: Callable[..., Any], depth: int = 0) -> str:
    """The source of a function, followed by comments on its code and on what it has captured."""
    if isinstance(function, partial):
        captured: Any = [function.args, function.keywords]
        text = _text_of(function.func, depth)
    elif inspect.ismethod(function):
        captured = getattr(function.__self__, "__dict__", function.__self__)
        text = _text_of(function.__func__, depth)
    elif inspect.isfunction(function):
        variables = inspect.getclosurevars(function).nonlocals if function.__closure__ else {}
        captured = [function.__defaults__, function.__kwdefaults__, variables]
        try:
            text = dedent(inspect.getsource(function))
        except (OSError, SyntaxError):  # as for a function that was typed at the prompt
            text = f"# {function.__qualname__}\n"
        text += f"# code: {_compiled(function.__code__)}\n"
    elif inspect.ismethod(call := getattr(function, "__call__", None)):  # noqa: B004
        return _text_of(call, depth)
    else:
        return f"# {function!r}\n"
    return f"{text}# captured: {_value(captured, depth)}\n"


def _bound_names(node: ast.AST) -> Iterator[str]:
    """The names that a module binds; "*" if it may bind any."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield child.name
        elif isinstance(child, ast.alias):
            yield child.asname or child.name
        elif isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
            yield child.id
        else:
            yield from _bound_names(child)


@lru_cache(maxsize=16)
def _names_in(text: str) -> frozenset[str]:
    """The names that a Python source defines outside its functions and classes."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return frozenset(_bound_names(ast.parse(text)))
    except SyntaxError as error:
        raise InputError(f"line {error.lineno}: {error.msg}") from None
    except (ValueError, RecursionError, MemoryError):
        raise InputError("this is not Python, or it is nested too deeply") from None


def _as_json_data(value: Any) -> Any:
    """A method's argument as data that JSON can hold.

    The YAML reader leaves 1e-3 as text, so a text that looks like a number becomes one.
    """
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_as_json_data(entry) for entry in value]
    if isinstance(value, dict):
        return {str(key): _as_json_data(entry) for key, entry in value.items()}
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").isdecimal() and len(value) < 100 else float(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"an argument is a number, a text, a list or a mapping, not {excerpt(value)}")


def _passed(function: Callable[..., Any], arguments: str, column: str) -> Method:
    """The method for a function that a program has passed."""
    name, text = _name_of(function), _text_of(function)
    digest = hashlib.sha256(text.encode()).hexdigest()
    return Method(name, digest, arguments, column, f"<function {digest[:8]}>", None, text, function)


def _users_method(keys: dict[Any, Any], folder: Path | None) -> Method:
    """A user's method, from the mapping with its `function` and its arguments."""
    reserved = {fold(k): v for k, v in keys.items() if fold(k) in ("function", "sha256", "column")}
    stated_hash, column = str(reserved.get("sha256", "")), str(reserved.get("column", ""))
    others = {key: value for key, value in keys.items() if fold(key) not in reserved}
    arguments = json.dumps(_as_json_data(others), sort_keys=True)
    if callable(reserved.get("function")):
        return _passed(reserved["function"], arguments, column)
    file, _, name = str(reserved.get("function", "")).strip().replace("\\", "/").rpartition(":")
    if not (file and name.isidentifier()):
        raise InputError('expected "FILE.py:NAME", or {function: "FILE.py:NAME", …} with arguments')
    method = Method(name, stated_hash, arguments, column, file)
    if folder is None:
        if not stated_hash:
            raise InputError("a stored method lacks its `sha256`")
        return method
    if file.startswith("<function "):
        raise InputError(f"the function '{name}' was passed from Python; pass it again")
    # A case that was resolved before states the hash, and its file is relative to the working
    # folder.
    path = Path(file) if stated_hash and not (folder / file).exists() else folder / file
    with at(excerpt(str(path), 200)):
        if not path.exists() and Path(f"{path}.py").exists():
            raise InputError("write the file's name with its ending, .py")
        text = read_text(path, limits.CASE_BYTES)
        digest = hashlib.sha256(text.encode()).hexdigest()
        if stated_hash not in ("", digest):
            raise InputError("it has changed since this case was resolved")
        if not {name, "*"} & _names_in(text):
            raise InputError(f"it defines no function '{name}'")
    return replace(method, sha256=digest, file=path.as_posix(), path=path.absolute(), text=text)


def read_method(key: str, given: Any, folder: Path | None) -> Method:
    """The method that a key's value names: a built-in one, or a user's function.

    A user's file is relative to `folder`. For a stored case that is None, and no file is read.
    """
    with at(key):
        if isinstance(given, dict):
            return _users_method(given, folder)
        if callable(given) or (isinstance(given, str) and (":" in given or given.endswith(".py"))):
            return _users_method({"function": given}, folder)
        if isinstance(given, list):
            raise InputError("expected one value; in a study, a list of values goes under `grid`")
        name = str(given).replace("–", "-").replace("−", "-")
        return Method(choose(name, BUILT_IN[key], "value"))


def read_measures(given: Any, folder: Path | None) -> tuple[Method, ...]:
    """The methods in the key `measure`, each of which adds a distinct column to the history."""
    measures = tuple(read_method("measure", one, folder) for one in listed(given or []))
    headings = [name for measure in measures for name in measure.columns]
    for name in headings:
        if not name.isidentifier():
            raise InputError(f"measure: the column {excerpt(name)} is not a name")
        if name in _RESERVED_COLUMNS or name.startswith("seconds") or headings.count(name) > 1:
            raise InputError(TAKEN.format(name))
    return measures
