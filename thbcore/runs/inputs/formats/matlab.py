"""Matlab files with structures of the NURBS toolbox, as GeoPDEs loads them.

scipy reads the file. It trusts the sizes and the types that a file states, so these are checked
first. A file of version 5 to 7 is a header and a row of elements, each with a type and a length.
"""

import io
import struct
import warnings
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from thbcore.runs.inputs.formats.common import GeometryFile, check_count, from_homogeneous, unpacked
from thbcore.support import limits
from thbcore.support.errors import InputError, at, excerpt

SAVE_AGAIN = "save it again with save('-v7', 'name.mat', 'geo')"
_HEADER = 128  # bytes
_MATRIX, _COMPRESSED = 14, 15  # types of elements
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types of numbers and of text
_CELL, _STRUCTURE, _TEXT, _NUMBERS = 1, 2, 4, range(6, 16)  # classes of matrices
_DAMAGED = "the Matlab file is cut off or damaged"


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each element. `order` is the byte order, "<" or ">"."""
    while len(data):
        kind, length = struct.unpack_from(order + "II", data)
        start, end = 8, 8 + length + (0 if kind == _COMPRESSED else -length % 8)
        if kind >> 16:  # a short element holds its content in the place of the length
            kind, length, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + length > min(len(data), end):
            raise InputError(_DAMAGED)
        yield kind, data[start : start + length]
        data = data[end:]


def _is_readable(matrix: memoryview, order: str, depth: int = 0) -> bool:
    """Whether a matrix holds only real numbers, text, cells and structures. Damage is refused."""
    if not len(matrix):
        return True
    (_, flags), *parts = _elements(matrix, order)
    word = struct.unpack_from(order + "I", flags)[0]
    kind, is_complex = word & 0xFF, word & 0x800
    if kind not in (_CELL, _STRUCTURE, _TEXT, *_NUMBERS) or is_complex or depth > limits.NESTING:
        return False
    size = prod(np.frombuffer(parts[0][1], order + "i4").tolist())
    # After the sizes and the name come the fields' names, and then the entries.
    own = {_CELL: 2, _STRUCTURE: 4}.get(kind, 3)
    plain, entries = parts[:own], parts[own:]
    fields = int(kind == _CELL)
    if kind == _STRUCTURE:
        fields = len(parts[3][1]) // max(struct.unpack_from(order + "i", parts[2][1])[0], 1)
    if (
        len(flags) != 8
        or len(plain) < own
        or not 0 <= size <= len(matrix)
        or len(entries) != size * fields
        or any(t != _MATRIX for t, _ in entries)
        or any(t not in _PLAIN for t, _ in plain)
    ):
        raise InputError(_DAMAGED)
    return all(_is_readable(entry, order, depth + 1) for _, entry in entries)


def _checked(data: bytes) -> bytes:
    """The file without compression, and without variables that cannot hold a geometry."""
    order, result = "<" if data[126:128] == b"IM" else ">", bytearray(data[:_HEADER])
    room = limits.GEOMETRY_BYTES
    for kind, content in _elements(memoryview(data)[_HEADER:], order):
        if kind == _COMPRESSED:
            plain = unpacked(bytes(content), room)[0]
            room -= len(plain)
            kind, content = next(_elements(memoryview(plain), order))
        if kind == _MATRIX and len(content) and _is_readable(content, order):
            result += struct.pack(order + "II", kind, len(content)) + content
    return bytes(result)


def _variables(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat  # slow to import, and few cases need it

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"Matlab's format 7.3 is not supported; {SAVE_AGAIN}")
    try:
        with warnings.catch_warnings(action="ignore"):
            return dict(loadmat(io.BytesIO(_checked(data))))
    except InputError:
        raise
    except Exception:  # scipy and struct raise many kinds of error for a damaged file
        raise InputError(_DAMAGED) from None


def _structures(value: Any) -> Iterator[Any]:
    """Yield the NURBS in a value: a structure, or an array, cell or structure of such."""
    if not isinstance(value, np.ndarray):
        return
    fields = value.dtype.names or ()
    for entry in value.ravel(order="F") if value.dtype.hasobject else ():
        if {"coefs", "knots"} <= set(fields):
            yield entry
        elif "nurbs" in fields or not fields:  # GeoPDEs keeps one in the field `nurbs`
            yield from _structures(entry["nurbs"] if fields else entry)


def _numbers(value: Any, field: str) -> Any:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiu":
        raise InputError(f"the field '{field}' does not hold real numbers")
    if value.size > limits.VALUES or not np.isfinite(value).all():
        raise InputError(f"the field '{field}' needs at most {limits.VALUES} numbers, all finite")
    return value.astype(float)


def _patch(nurbs: Any) -> dict[str, Any]:
    """The inline keys of a structure, whose `coefs` [4, n_1, …] are w x, w y, w z and w."""
    coefs, given = _numbers(nurbs["coefs"], "coefs"), nurbs["knots"]
    vectors = given.ravel() if getattr(given, "dtype", None) == np.dtype(object) else [given]
    knots = [_numbers(vector, "knots").ravel().tolist() for vector in vectors]
    if len(coefs) != 4 or coefs.ndim != len(knots) + 1:
        raise InputError(
            f"'coefs' has the size {coefs.shape}, which is not 4 by the numbers of control points "
            f"in {len(knots)} direction(s)"
        )
    degree = [len(vector) - size - 1 for vector, size in zip(knots, coefs.shape[1:], strict=True)]
    if "order" in nurbs.dtype.names:
        orders = _numbers(nurbs["order"], "order").ravel()
        if (orders - 1).tolist() != degree:
            raise InputError("'order' does not fit the numbers of knots and of control points")
    return from_homogeneous(degree, knots, coefs.reshape(4, -1, order="F").T)


def read_matlab(data: bytes) -> GeometryFile:
    """Read the patches in the variable `geo`, or else in the only variable that holds any."""
    held = {name: list(_structures(value)) for name, value in _variables(data).items()}
    names = ["geo"] if held.get("geo") else [name for name in held if held[name]]
    if not names:
        raise InputError("no variable holds a structure of the NURBS toolbox, as nrbmak makes it")
    if names[1:]:
        raise InputError(
            f"the variables {excerpt(names[0])} and {excerpt(names[1])} both hold a geometry; "
            "name the one that you mean 'geo'"
        )
    check_count(len(held[names[0]]))
    patches = []
    for number, nurbs in enumerate(held[names[0]], 1):
        with at(f"patch {number}"):
            patches.append(_patch(nurbs))
    return GeometryFile(patches)
