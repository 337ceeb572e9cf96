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
    """The unchecked content of a geometry file: its patches, interfaces and boundaries.

    Each patch is a mapping with the keys that a case uses for an inline patch. The orientation of
    an interface's sides is left out, since it follows from their maps.
    """

    patches: list[dict[str, Any]]
    interfaces: tuple[tuple[Side, Side], ...] = ()
    boundaries: Boundaries = ()


def check_count(patches: int) -> None:
    """Refuse a number of patches that is above the limit."""
    if patches > limits.PATCHES:
        raise InputError(f"{patches} patches are more than the limit of {limits.PATCHES}")


def numbers(text: str, what: str, value: Callable[[str], float | None]) -> list[float]:
    """The finite numbers in a text, separated by blanks. `what` names the text in errors.

    `value` reads one word, and returns None if it is not a number.
    """
    words = text.replace("−", "-").split(maxsplit=limits.VALUES)
    if len(words) > limits.VALUES:
        raise InputError(f"{what}: more than {limits.VALUES} numbers")
    values = []
    for word in words:
        number = value(word)
        if number is None:
            hint = "; a decimal comma? Write points, with spaces between numbers" * ("," in word)
            raise InputError(f"{what}: {excerpt(word)} is not a number{hint}")
        if not isfinite(number):
            raise InputError(f"{what}: {excerpt(word)} is not a finite number")
        values.append(number)
    return values


def counts(values: Sequence[float], what: str) -> list[int]:
    """The values as integers. Any that is negative, huge or not whole is refused."""
    if not all(value.is_integer() and 0 <= value < 2**40 for value in values):
        raise InputError(f"{what}: expected whole numbers that are not negative")
    return [int(value) for value in values]
