"""The .g2 format of GoTools, which IFEM and Splipy write: a row of patches with no topology.

As in GoTools, the file is one stream of numbers, so the ends of lines mean nothing. A patch has a
header, its number of coordinates, whether it is rational, a basis per direction, and its points.
"""

from math import prod
from typing import Any

import numpy as np

from thbcore.runs.inputs.formats.common import (
    GeometryFile,
    check_count,
    counts,
    decimal,
    from_homogeneous,
    numbers,
)
from thbcore.support import limits
from thbcore.support.errors import InputError, at

_PARAMETERS = {100: 1, 200: 2, 700: 3}  # of the classes of spline curves, surfaces and volumes
_OTHER_CLASSES = {210: "a trimmed surface", 293: "an LR spline surface", 793: "an LR spline volume"}


class _Stream:
    """The unread numbers of a file. Comments from # or % to the end of a line are skipped."""

    def __init__(self, text: str) -> None:
        self._lines = enumerate(text.split("\n"), 1)
        self._waiting: list[float] = []
        self.line = 0  # the last one that has been read

    def has_more(self) -> bool:
        """Whether any number is left."""
        while not self._waiting and (following := next(self._lines, None)):
            self.line, text = following
            text = text.partition("#")[0].partition("%")[0]
            self._waiting = numbers(text, f"line {self.line}", decimal)[::-1]
        return bool(self._waiting)

    def take(self, what: str, count: int) -> list[float]:
        """The next numbers."""
        if count > limits.VALUES:
            raise InputError(f"line {self.line}, {what}: more than {limits.VALUES} numbers")
        values = [self._waiting.pop() for _ in range(count) if self.has_more()]
        if len(values) < count:
            raise InputError(f"the file is cut off: it ends before all of {what}")
        return values

    def counts(self, what: str, count: int) -> list[int]:
        """The next whole numbers."""
        values = self.take(what, count)
        return counts(values, f"line {self.line}, {what}")


def _parameter_count(stream: _Stream) -> int:
    """Read the header of an object, which must be a spline."""
    kind, major, minor, extras = stream.take("the header", 4)
    if (major, minor) != (1, 0) or not (kind.is_integer() and 100 <= kind < 1000):
        raise InputError(
            f"line {stream.line}: expected a header such as 200 1 0 0; "
            "has the patch before it a wrong count of numbers?"
        )
    if kind not in _PARAMETERS:
        what = _OTHER_CLASSES.get(int(kind), f"an object of GoTools' class {kind:g}")
        raise InputError(
            f"line {stream.line}: this is {what}; only spline curves, surfaces and volumes are "
            "supported, of the classes 100, 200 and 700"
        )
    stream.take("the header's colour", counts([extras], f"line {stream.line}, the header")[0])
    return _PARAMETERS[int(kind)]


def _patch(stream: _Stream) -> dict[str, Any]:
    """Read the next patch as inline keys. The file has its coordinates times the weights."""
    dim = _parameter_count(stream)
    coordinates, rational = stream.counts("the dimension", 2)
    if not 1 <= coordinates <= limits.DIMENSION or rational > 1:
        raise InputError(
            f"line {stream.line}: expected the number of coordinates, and then 1 for a rational "
            "map or 0 for another"
        )
    degree, knots, sizes = [], [], []
    for k in range(1, dim + 1):
        size, order = stream.counts(f"the count and the order of direction {k}", 2)
        knots.append(stream.take(f"the knots of direction {k}", size + order))
        degree.append(order - 1)
        sizes.append(size)
    width = coordinates + rational
    rows = np.reshape(stream.take("the control points", prod(sizes) * width), (-1, width))
    with_weights = np.pad(rows, [(0, 0), (0, 1 - rational)], constant_values=1)
    return from_homogeneous(degree, knots, with_weights)


def read_gotools(text: str) -> GeometryFile:
    """Read the patches of a .g2 file."""
    if text.lstrip().startswith("# LRSPLINE"):
        raise InputError("LR splines are not supported")
    stream, patches = _Stream(text), list[dict[str, Any]]()
    while stream.has_more():
        check_count(len(patches) + 1)
        with at(f"patch {len(patches) + 1}"):
            patches.append(_patch(stream))
    if not patches:
        raise InputError("the file holds no patch")
    return GeometryFile(patches)
