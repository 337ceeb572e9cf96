"""The text format of GeoPDEs: a header, the patches, then interfaces, subdomains and boundaries.

GeoPDEs has Matlab evaluate each line as a row vector, and takes a line for a *name* if that fails.
After the patches come *records*. The first line of each is its name, even if that is a number.
"""

import re
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np

from thbcore.expressions.grammar import parse
from thbcore.runs.inputs.formats.common import (
    GeometryFile,
    counts,
    decimal,
    from_homogeneous,
    numbers,
    read_each,
)
from thbcore.splines.geometry.patch import Side
from thbcore.support import limits
from thbcore.support.errors import InputError

# A number may be a formula, but only with arithmetic that means the same here and in Matlab.
_ARITHMETIC = re.compile(r"(?:[0-9.][eE]|[-+0-9./()]|\*(?!\*)|sqrt|pi)+")


def _value(word: str) -> float | None:
    """The value of a decimal number or of a short formula such as sqrt(2)/2, or else None."""
    if (number := decimal(word)) is not None:
        return number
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

    def widths(self, count: int) -> list[int]:
        """How many numbers each of the next lines has. A name and the file's end have 0."""
        lines = [line for _, line in self.lines[: -count - 1 : -1]]
        widths = [0 if _is_name(line) else len(line.replace(",", " ").split()) for line in lines]
        return widths + [0] * (count - len(widths))

    def side(self, what: str) -> Side:
        """Read a line with a patch and one of its sides."""
        patch, side = self.counts(what, 2)
        return patch, side


def _patch(lines: _Lines, dim: int, coordinates: int) -> dict[str, Any]:
    """Read the next patch as inline keys. The file has its coordinates times the weights."""
    lines.name()
    degree = lines.counts("the degrees", dim)
    sizes = lines.counts("the numbers of control points", dim)
    lengths = [size + p + 1 for size, p in zip(sizes, degree, strict=True)]
    knots = [lines.take(f"the knots of direction {k}", n) for k, n in enumerate(lengths, 1)]
    names = [f"coordinate {i + 1} of the control points" for i in range(coordinates)]
    rows = [lines.take(what, prod(sizes)) for what in [*names, "the weights"]]
    return from_homogeneous(degree, knots, np.transpose(rows))


def _with_records(
    patches: list[dict[str, Any]], lines: _Lines, interface_count: int, subdomain_count: int
) -> GeometryFile:
    """The file's content, with the interfaces, subdomains and boundaries after the last patch.

    The header counts the first two kinds. Further ones are known by their rows.
    """
    interfaces, boundaries, names = list[tuple[Side, Side]](), [], []
    while lines.lines:
        is_number, (number, name) = lines.widths(1)[0], lines.lines.pop()
        first, second = lines.widths(2)
        if len(interfaces) < interface_count or (first, second, is_number) == (2, 2, 0):
            what = f"the interface of line {number}"
            interfaces.append((lines.side(what), lines.side(what)))
            # The orientation follows from the maps. An interface in one dimension has none.
            orientation, after = lines.widths(2)
            if orientation and (len(patches[0]["degree"]) > 1 or not after):
                lines.take(what)
        elif first and (
            subdomain_count or not (is_number or second or lines.lines[-1][1].strip() == "0")
        ):
            subdomain_count = max(subdomain_count - 1, 0)
            lines.take(f"the subdomain of line {number}")
        elif first == 1:
            what = f"the boundary of line {number}"
            boundaries.append(tuple(lines.side(what) for _ in range(lines.counts(what, 1)[0])))
            names.append(name.strip())
        elif is_number:
            raise InputError(f"line {number}: wrong count: more numbers follow than are announced")
        elif first:
            raise InputError(f"line {number}: this is no interface, subdomain or boundary")
    if len(interfaces) < interface_count:
        raise InputError(
            f"the file is cut off: it has {len(interfaces)} of its {interface_count} interfaces"
        )
    return GeometryFile(patches, tuple(interfaces), tuple(boundaries), tuple(names))


def _read(text: str, old: bool) -> GeometryFile:
    """Read a file. The header of an `old` one, of format 0.6 or 0.7, has only one dimension."""
    lines = _Lines(text)
    header = lines.counts("the dimensions")
    header = header[:1] + header if old else header
    if len(header) < 2 or not 1 <= header[0] <= header[1] <= limits.DIMENSION:
        raise InputError(
            "the first line must give the parametric and the physical dimension (format 2.1)"
        )
    dim, coordinates, patch_count, *record_counts = [*header, 0, 0, 0][:5]
    patches = read_each(lambda _: _patch(lines, dim, coordinates), range(max(patch_count, 1)))
    return _with_records(patches, lines, *record_counts)


def read_geopdes(text: str) -> GeometryFile:
    """Read a GeoPDEs file of format 2.1, 0.7 or 0.6.

    Only a comment tells them apart, and it may be missing or out of date. So a file that does not
    fit the likelier header is tried with the other.
    """
    header = _Lines(text).counts("the dimensions")
    stated = re.search(r"nurbs (?:mesh|geometry) v\.? ?0\.[67]", text, re.IGNORECASE)
    old = bool(stated) or (header[0] > 1 and header[1:2] == [1])
    try:
        return _read(text, old)
    except InputError:
        with suppress(InputError):
            if len(header) > 1:
                return _read(text, not old)
        raise
