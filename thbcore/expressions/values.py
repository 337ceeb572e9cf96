"""Validators for pydantic that accept values as people type them, and give plain messages.

A *reader* is a function that converts a given value, often still text, or raises `InputError`.
"""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Collection
from difflib import get_close_matches
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ValidationError, model_validator

from thbcore.expressions.definitions import check_free
from thbcore.expressions.grammar import parse
from thbcore.expressions.tokens import standard_name
from thbcore.support.errors import InputError, excerpt

NOT_PERIODIC = "periodic sides are not offered, so only sides that coincide can be glued"
_GREEK = {"θ": "theta", "γ": "gamma"}
# Hints for keys that exist, but elsewhere. The keys are in lower case and without underscores.
_MISPLACED = {
    **dict.fromkeys(("maxdofs", "maxiterations", "maxlevels", "tolerance"), "it goes under `stop`"),
    **dict.fromkeys(
        "geometry diffusion solution source dirichlet neumann define goal eigenvalues".split(),
        "it goes under `problem`",
    ),
    "studies": "a study file is run by snakemake",
    "periodic": NOT_PERIODIC,
}


def fold(name: object) -> str:
    """A name in a normal form that ignores letter case, umlauts, and the kind of separator."""
    text = unicodedata.normalize("NFKC", str(name)).strip().lower().replace("ö", "oe")
    text = _GREEK.get(text, text).replace("dorfler", "doerfler")
    return re.sub(r"[-\s]", "_", text)


def _cut_at_comma(key: str) -> str | None:
    """A hint if a key looks like the tail of a value that YAML has cut at a comma, else None."""
    if re.match(r"\d", key) and ")" not in key:
        return "is there a comma inside a number, or inside an expression without quotes?"
    if key.count(")") > key.count("("):
        return "inside { }, put quotes around an expression with a comma"
    return None


def choose(name: object, names: Collection[str], what: str) -> str:
    """The entry of `names` that a user means by `name`, however it is spelled.

    If there is none, the error suggests the nearest. `what` is its noun for a name, such as "key".
    """
    known = {fold(option).replace("_", ""): option for option in names}
    given = fold(name).replace("_", "") if isinstance(name, str | int | float) else ""
    if given in known:
        return known[given]
    near = get_close_matches(given[:100], known, 1)
    if not near and len(known) > 40:  # too many to list, so the nearest is named however far it is
        near = get_close_matches(given[:100], known, 1, 0)
    hint = f"did you mean '{known[near[0]]}'?" if near else "choose from " + ", ".join(names)
    if what == "key" and given in _MISPLACED:
        hint = _MISPLACED[given]
    raise InputError(f"unknown {what} {excerpt(name)}; {_cut_at_comma(given) or hint}")


def spelled(mapping: Any, spell: Callable[[Any], str]) -> dict[str, Any]:
    """A mapping with `spell` applied to each key. Two spellings of one key are refused."""
    if not isinstance(mapping, dict):
        raise InputError(f"expected keys with values, not {excerpt(mapping)}")
    result = {}
    for key, value in mapping.items():
        name = spell(key)
        if name in result:
            raise InputError(f"the key '{name}' is given twice")
        result[name] = value
    return result


def known_keys(mapping: Any, names: Collection[str]) -> dict[str, Any]:
    """A mapping with its keys spelled as in `names`. Any other key is refused."""
    return spelled(mapping, lambda key: choose(key, names, "key"))


def defined_name(key: Any) -> str:
    """The standard spelling of a name that the user introduces under the key `define`."""
    name = standard_name(str(key))
    if hint := _cut_at_comma(name):
        raise InputError(f"{excerpt(key)} is not a name; {hint}")
    check_free(name)
    return name


def _computed(text: str) -> float:
    """The value of a formula such as 1/3, or NaN if it has none."""
    if re.fullmatch(r"\s*[-+−]?[\d.]*,[\d,.eE+-]+\s*", text):
        raise InputError(f"{excerpt(text)} has a comma: write a decimal point, and no separators")
    if text.count("(") > text.count(")"):
        raise InputError(f"{excerpt(text)} is cut at a comma; write a point as [x, y]")
    try:
        return math.nan if re.search(r"(?i)true|false|[<>=]", text) else parse(text, 0).value
    except InputError:
        return math.nan


def real(value: Any) -> float:
    """A finite number, from a number or from text such as 1e-6 or 1/3."""
    if isinstance(value, list):
        raise InputError("expected one number; in a study, a list of values goes under `grid`")
    if value is None:
        raise InputError("a number is missing")
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise InputError(f"expected a number, not {excerpt(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    except ValueError:
        result = _computed(str(value))
    if not math.isfinite(result):
        raise InputError(f"expected a finite number, not {excerpt(value)}")
    return result + 0.0


def comparable(value: Any) -> Any:
    """A value in a normal form for comparisons, in which 0.50 equals 0.5 and Peak equals peak."""
    if isinstance(value, list):
        return [comparable(entry) for entry in value]
    if isinstance(value, dict):
        return {fold(key): comparable(entry) for key, entry in value.items()}
    try:
        return real(value)
    except InputError:
        return fold(value)


def whole(low: int, high: int = 10**15) -> Callable[[Any], int]:
    """A reader of whole numbers from `low` to `high`, which takes 2.0 and 1e5 too."""

    def read(value: Any) -> int:
        result = real(value)
        if not result.is_integer():
            raise InputError(f"expected a whole number, not {excerpt(value)}")
        if result < low:
            raise InputError(f"must be at least {low}, not {result:g}")
        if result > high:
            raise InputError(f"{result:g} is above the limit of {high}")
        return int(result)

    return read


def positive(value: Any) -> float:
    """Read a finite number above 0."""
    if real(value) <= 0:
        raise InputError(f"must be positive, not {real(value):g}")
    return real(value)


def word_or(words: dict[str, Any], read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A reader that looks up a word in `words`, and passes any other value on to `read`."""

    def either(value: Any) -> Any:
        if isinstance(value, str) and re.fullmatch(r"[A-Za-z]+", value.strip()):
            return words[choose(value, words, "value")]
        return read(value)

    return either


def listed(value: Any) -> list[Any]:
    """A value as a list: the entries of a list, tuple or array, or else a list of one."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple) else [value]


def rows(value: Any) -> list[Any]:
    """Read a list of lists. If there is only one row, the outer brackets may be left out."""
    entries = listed(value)
    is_nested = any(isinstance(row, list | tuple | np.ndarray) for row in entries)
    return entries if is_nested else [entries]


def expression_text(value: Any) -> str:
    """Read an expression as text, without parsing it yet."""
    if not isinstance(value, str | numbers.Real):
        raise InputError(f"expected one expression, as text, not {excerpt(value)}")
    if isinstance(value, str) and re.search(r"[A-Z][a-z]\w*\s*\[", value):
        raise InputError("a function's arguments stand in ( ), as in Sin(Pi x), and not in [ ]")
    if isinstance(value, str) and "[" in value:
        raise InputError(
            "an expression has no [ ]: group with ( ); a matrix is [[2, x], [x, 1]], unquoted"
        )
    return value.strip() if isinstance(value, str) else repr(real(value))


def _flag(value: Any) -> bool:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    return words[choose(str(value), words, "value")]


def one_of(*names: str) -> BeforeValidator:
    """A validator that accepts any spelling of one of `names`."""
    return BeforeValidator(lambda value: choose(value, names, "value"))


Real = Annotated[float, BeforeValidator(real)]
Count = Annotated[int, BeforeValidator(whole(1))]
Expression = Annotated[str, BeforeValidator(expression_text)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Many = BeforeValidator(listed)  # lets a single value stand for a list of one


class Keys(BaseModel):
    """A base for models of mappings that takes keys in any spelling and refuses unknown ones."""

    @model_validator(mode="before")
    @classmethod
    def _spell(cls, mapping: Any) -> Any:
        return known_keys(mapping, [f.alias or name for name, f in cls.model_fields.items()])

    @classmethod
    def read(cls, mapping: Any, prefix: str = "") -> Self:
        """Validate a mapping. An error names the first wrong key by its path, after `prefix`."""
        try:
            return cls.model_validate(mapping)
        except ValidationError as error:
            fault = error.errors(include_input=False)[0]
        path = prefix + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])
        # These keys are often given as a single value, for which an index would be confusing.
        path = re.sub(r"\b(degree|regularity|elements|sides|eigenvalues)\[0\]$", r"\1", path)
        cause = fault.get("ctx", {}).get("error") or fault["msg"].lower()
        cause = "this key is required" if fault["type"] == "missing" else cause
        raise InputError(f"{path.lstrip('.')}: {cause}" if path else str(cause))
