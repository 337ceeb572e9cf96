"""The text format of GeoPDEs: a header, the patches, then interfaces, subdomains and boundaries.

GeoPDEs has Matlab evaluate each line as a row vector, and takes a line for a *name* if that fails.
After the patches, a name with the rows of numbers below it is a *record*.
"""

import re
from collections.abc import Iterator
from contextlib import nullcontext
from math import prod
from typing import Any

from thbcore.expressions.grammar import parse
from thbcore.inputs.formats.common import (
    DECIMAL,
    GeometryFile,
    check_count,
    counts,
    numbers,
)
from thbcore.support import limits
from thbcore.support.errors import InputError, at

# A number may be a formula, but only with arithmetic that means the same here and in Matlab.
_ARITHMETIC = re.compile(r"(?:[0-9.][eE]|[-+0-9./()]|\*(?!\*)|sqrt|pi)+")


def _value(word: str) -> float | None:
    """The value of a decimal number or of a short formula such as sqrt(2)/2, or else None."""
    if DECIMAL.fullmatch(decimal := word.lower().replace("d", "e")):
        return float(decimal)
    try:
        return parse(word, 0).value if len(word) < 100 and _ARITHMETIC.fullmatch(word) else None
    except InputError:
        return None


def _is_name(line: str) -> bool:
    return any(_value(word) is None for word in line.replace(",", " ").split())


class _Lines:
    """The unread lines of a file, without blank lines and comments.

    `lines` holds pairs (line number, text) in reverse order, so that the next one is the last.
    """

    def __init__(self, text: str) -> None:
        lines = (re.split("[#%]", line)[0] for line in text.replace("−", "-").split("\n"))
        stripped = (line.strip().rstrip(";").removeprefix("[").removesuffix("]") for line in lines)
        self.lines = [(n, line) for n, line in enumerate(stripped, 1) if line.strip(", ")][::-1]

    def name(self) -> bool:
        """Skip the next line if it is a name, and return whether it was."""
        return bool(self.lines and _is_name(self.lines[-1][1]) and self.lines.pop())

    def take(self, what: str, count: int | None = None) -> list[float]:
        """Read the numbers of the next line. A row of `count` numbers may go on over several."""
        values: list[float] = []
        first = self.lines[-1][0] if self.lines else 0
        while self.lines and not (values and (count is None or len(values) >= count)):
            number, line = self.lines[-1]
            if values and line[0].isalpha() and _is_name(line):
                break
            # Commas are separators only if that gives a whole row. Decimal commas would give too
            # many numbers, and are refused.
            if not values and count in (None, len(line.replace(",", " ").split())):
                line = line.replace(",", " ")
            row = numbers(line, f"line {number}, {what}", _value)
            if values and count is not None and len(values) + len(row) > count:
                break
            values += row
            self.lines.pop()
        if not values or (count is not None and len(values) < count and not self.lines):
            raise InputError(f"the file is cut off: it ends before all of {what}")
        if count is not None and len(values) != count:
            raise InputError(
                f"line {first}, {what}: wrong count: expected {count} numbers, found {len(values)}"
            )
        return values

    def counts(self, what: str, count: int | None = None) -> list[int]:
        """The whole numbers of the next line."""
        return counts(self.take(what, count), what)

    def records(self) -> Iterator[tuple[int, list[list[float]]]]:
        """Yield for each remaining name its line number and the rows of numbers below it."""
        while self.lines:
            number, rows = self.lines[-1][0], []
            if not self.name():
                raise InputError(f"line {number}: wrong count: more numbers follow the weights")
            while self.lines and not _is_name(self.lines[-1][1]):
                rows.append(self.take("a record"))
            yield number, rows


def _patch(lines: _Lines, dim: int, coordinates: int) -> dict[str, Any]:
    """Read the next patch as inline keys. The file has its coordinates times the weights."""
    lines.name()
    degree = lines.counts("the degrees", dim)
    sizes = lines.counts("the numbers of control points", dim)
    knots = [
        lines.take(f"the knots of direction {k + 1}", sizes[k] + degree[k] + 1) for k in range(dim)
    ]
    rows = [
        lines.take(f"coordinate {i + 1} of the control points", prod(sizes))
        for i in range(coordinates)
    ]
    weights = lines.take("the weights", prod(sizes))
    # Avoid dividing by a zero weight here. The check of the patch refuses it with a clear message.
    points = [[x / (w or 1) for x in point] for *point, w in zip(*rows, weights, strict=True)]
    return {"degree": degree, "knots": knots, "control_points": points, "weights": weights}


def _with_records(patches: list[dict[str, Any]], lines: _Lines, expected: int) -> GeometryFile:
    """The file's content, with the interfaces and boundaries that follow the last patch.

    A record may have any name, so the lengths of its rows tell its kind. `expected` is the number
    of interfaces that the header announces.
    """
    interfaces, boundaries = [], []
    for number, rows in lines.records():
        shape = [len(row) for row in rows]
        pairs = (counts(row, f"the record of line {number}") for row in rows if len(row) == 2)
        if len(rows) > 1 and rows[0] == [len(rows) - 1] and set(shape[1:]) <= {2} or rows == [[0]]:
            boundaries.append(tuple((patch, side) for patch, side in pairs))
        elif shape[:2] == [2, 2] and len(rows) <= 3:
            (a, b), (c, d) = next(pairs), next(pairs)
            interfaces.append(((a, b), (c, d)))
        elif len(rows) > 1:  # a subdomain has one row
            raise InputError(f"line {number}: this is no interface, subdomain or boundary")
    if len(interfaces) < expected:
        raise InputError(
            f"the file is cut off: it has {len(interfaces)} of its {expected} interfaces"
        )
    return GeometryFile(patches, tuple(interfaces), tuple(boundaries))


def read_geopdes(text: str) -> GeometryFile:
    """Read a GeoPDEs file of format 2.1, or of 0.6 or 0.7, whose header has only one dimension."""
    lines = _Lines(text)
    header = lines.counts("the dimensions")
    if re.search(r"nurbs mesh v\.? ?0\.[67]", text[:200]) or (header[0] > 1 and header[1:2] == [1]):
        header.insert(0, header[0])
    if len(header) < 2 or not 1 <= header[0] <= header[1] <= limits.DIMENSION:
        raise InputError(
            "the first line must give the parametric and the physical dimension (format 2.1)"
        )
    dim, coordinates, patch_count, interface_count = [*header, 0, 0][:4]
    check_count(patch_count)
    patches = []
    for number in range(1, max(patch_count, 1) + 1):
        with at(f"patch {number}") if patch_count > 1 else nullcontext():
            patches.append(_patch(lines, dim, coordinates))
    return _with_records(patches, lines, interface_count)
