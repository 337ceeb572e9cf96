"""What the readers of geometry files share."""

import re
import zlib
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from math import isfinite
from typing import Any, TypeVar

import numpy as np

from thbcore.splines.geometry.patch import Boundaries, Side
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError, at, excerpt

Result = TypeVar("Result")
DECIMAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class GeometryFile:
    """The unchecked content of a geometry file: its patches, interfaces and boundaries.

    Each patch is a mapping with the keys that a case uses for an inline patch. The orientation of
    an interface's sides is left out, since it follows from their maps.
    """

    patches: list[dict[str, Any]]
    interfaces: tuple[tuple[Side, Side], ...] = ()
    boundaries: Boundaries = ()
    names: tuple[str, ...] = ()  # of each boundary; "" for one without a name
    numbers_sides: bool = False  # whether a number means a side of the one patch, even if glued


def check_count(patches: int) -> None:
    """Refuse a number of patches that is above the limit."""
    if patches > limits.PATCHES:
        raise InputError(f"{patches} patches are more than the limit of {limits.PATCHES}")


def read_each(read: Callable[[Any], Result], patches: Collection[Any]) -> list[Result]:
    """The result of `read` for each patch. If there are several, an error names the patch."""
    check_count(len(patches))
    results = []
    for number, patch in enumerate(patches, 1):
        with at(f"patch {number}") if len(patches) > 1 else nullcontext():
            results.append(read(patch))
    return results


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
            hint = "; a decimal comma? Write points, with spaces between numbers"
            cause = f"{what}: {excerpt(word)} is not a number"
            raise InputError(cause + hint if "," in word else cause)
        if not isfinite(number):
            raise InputError(f"{what}: {excerpt(word)} is not a finite number")
        values.append(number)
    return values


def counts(values: Sequence[float], what: str) -> list[int]:
    """The values as integers. Any that is negative, huge or not whole is refused."""
    if not all(value.is_integer() and 0 <= value < 2**40 for value in values):
        raise InputError(f"{what}: expected whole numbers that are not negative")
    return [int(value) for value in values]


def from_homogeneous(degree: list[int], knots: list[list[float]], rows: Floats) -> dict[str, Any]:
    """The inline keys of a patch whose control points are rows of w x, and then the weight w."""
    weights = rows[:, -1]
    # A zero weight is not divided by. The check of the patch refuses it with a clear message.
    with np.errstate(all="ignore"):
        points = rows[:, :-1] / np.where(weights == 0, 1, weights)[:, None]
    return {"degree": degree, "knots": knots, "control_points": points, "weights": weights}


def decimal(word: str) -> float | None:
    """The value of a decimal number, also with Fortran's exponent letter d, or else None."""
    return float(spelled) if DECIMAL.fullmatch(spelled := word.lower().replace("d", "e")) else None


def unpacked(data: bytes, limit: int) -> tuple[bytes, bytes]:
    """The content of a zlib or gzip stream, and the bytes after it. It may have `limit` bytes."""
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        content = stream.decompress(data, limit + 1)
    except zlib.error:
        raise InputError("the compressed data are damaged") from None
    if len(content) > limit:
        most = limits.GEOMETRY_BYTES // 2**20
        raise InputError(f"unpacked, the file is larger than the limit of {most} MiB")
    if not stream.eof:
        raise InputError("the file is cut off: its compressed data end too soon")
    return content, stream.unused_data
