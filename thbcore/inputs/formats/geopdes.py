"""The text format of GeoPDEs: a header, the patches, then interfaces, subdomains and boundaries.

GeoPDEs hands each line to Matlab as a row vector, and takes a line that is none for a name.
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

# Only arithmetic that means the same here and in Matlab.
_ARITHMETIC = re.compile(r"(?:[0-9.][eE]|[-+0-9./()]|\*(?!\*)|sqrt|pi)+")


def _value(word: str) -> float | None:
    if DECIMAL.fullmatch(plain := word.lower().replace("d", "e")):
        return float(plain)
    try:
        return parse(word, 0).value if len(word) < 100 and _ARITHMETIC.fullmatch(word) else None
    except InputError:
        return None


def _is_name(line: str) -> bool:
    return any(_value(word) is None for word in line.replace(",", " ").split())


class _Lines:
    """The lines that are neither blank nor comments."""

    def __init__(self, text: str) -> None:
        lines = (re.split("[#%]", line)[0] for line in text.replace("−", "-").split("\n"))
        stripped = (line.strip().rstrip(";").removeprefix("[").removesuffix("]") for line in lines)
        self.lines = [(n, line) for n, line in enumerate(stripped, 1) if line.strip(", ")][::-1]

    def name(self) -> bool:
        """Pass over the next line if it is a name."""
        return bool(self.lines and _is_name(self.lines[-1][1]) and self.lines.pop())

    def take(self, what: str, count: int | None = None) -> list[float]:
        """The numbers of the next line; a long row may go on over several."""
        found: list[float] = []
        first = self.lines[-1][0] if self.lines else 0
        while self.lines and not (found and (count is None or len(found) >= count)):
            number, line = self.lines[-1]
            if found and line[0].isalpha() and _is_name(line):
                break
            # Commas part the numbers if that gives a whole row; decimal commas give too many.
            if not found and count in (None, len(line.replace(",", " ").split())):
                line = line.replace(",", " ")
            row = numbers(line, f"line {number}, {what}", _value)
            if found and count is not None and len(found) + len(row) > count:
                break
            found += row
            self.lines.pop()
        if not found or (count is not None and len(found) < count and not self.lines):
            raise InputError(f"the file is cut off: it ends before all of {what}")
        if count is not None and len(found) != count:
            raise InputError(
                f"line {first}, {what}: wrong count: expected {count} numbers, found {len(found)}"
            )
        return found

    def counts(self, what: str, count: int | None = None) -> list[int]:
        """The whole numbers of the next line."""
        return counts(self.take(what, count), what)

    def records(self) -> Iterator[tuple[int, list[list[float]]]]:
        """For each name that is left, its line and the rows of numbers below it."""
        while self.lines:
            number, rows = self.lines[-1][0], []
            if not self.name():
                raise InputError(f"line {number}: wrong count: more numbers follow the weights")
            while self.lines and not _is_name(self.lines[-1][1]):
                rows.append(self.take("a record"))
            yield number, rows


def _patch(lines: _Lines, dim: int, coordinates: int) -> dict[str, Any]:
    """The next patch. Its coordinates stand multiplied by the weights."""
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
    # A weight that is not positive is refused by name later on.
    points = [[x / (w or 1) for x in point] for *point, w in zip(*rows, weights, strict=True)]
    return {"degree": degree, "knots": knots, "control_points": points, "weights": weights}


def _with_records(patches: list[dict[str, Any]], lines: _Lines, expected: int) -> GeometryFile:
    """Add what follows the last patch. Records have any name, so their shape tells them."""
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
    """A file of format 2.1, or of the formats 0.6 and 0.7, whose header has a single dimension."""
    lines = _Lines(text)
    header = lines.counts("the dimensions")
    if re.search(r"nurbs mesh v\.? ?0\.[67]", text[:200]) or (header[0] > 1 and header[1:2] == [1]):
        header.insert(0, header[0])
    if len(header) < 2 or not 1 <= header[0] <= header[1] <= limits.DIMENSION:
        raise InputError(
            "the first line must give the parametric and the physical dimension (format 2.1)"
        )
    dim, coordinates, patches, interfaces = [*header, 0, 0][:4]
    check_count(patches)
    found = []
    for number in range(1, max(patches, 1) + 1):
        with at(f"patch {number}") if patches > 1 else nullcontext():
            found.append(_patch(lines, dim, coordinates))
    return _with_records(found, lines, interfaces)
