"""What the readers of geometry files share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any

from thbcore.geometry.patch import Side
from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt

DECIMAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")

Boundaries = tuple[tuple[Side, ...], ...]
"""The sides of each boundary that a file numbers."""


@dataclass(frozen=True)
class GeometryFile:
    """Patches as their inline keys, and what the file says of their sides. Nothing is checked.

    How the sides of an interface are turned is left out, since their maps tell.
    """

    patches: list[dict[str, Any]]
    interfaces: tuple[tuple[Side, Side], ...] = ()
    boundaries: Boundaries = ()


def check_count(patches: int) -> None:
    """Refuse too many patches."""
    if patches > limits.PATCHES:
        raise InputError(f"{patches} patches are more than the limit of {limits.PATCHES}")


def numbers(text: str, what: str, value: Callable[[str], float | None]) -> list[float]:
    """The finite numbers of a text. `value` reads a word, and gives None if it is no number."""
    words = text.replace("−", "-").split(maxsplit=limits.VALUES)
    if len(words) > limits.VALUES:
        raise InputError(f"{what}: more than {limits.VALUES} numbers")
    found = []
    for word in words:
        number = value(word)
        if number is None:
            hint = "; a decimal comma? Write points, with spaces between numbers" * ("," in word)
            raise InputError(f"{what}: {excerpt(word)} is not a number{hint}")
        if not isfinite(number):
            raise InputError(f"{what}: {excerpt(word)} is not a finite number")
        found.append(number)
    return found


def counts(values: Sequence[float], what: str) -> list[int]:
    """Whole numbers that are not negative."""
    if not all(value.is_integer() and 0 <= value < 2**40 for value in values):
        raise InputError(f"{what}: expected whole numbers that are not negative")
    return [int(value) for value in values]
