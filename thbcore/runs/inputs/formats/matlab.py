"""Matlab files with structures of the NURBS toolbox, or with the `geometry` that GeoPDEs builds.

A file of version 5 to 7 is a header and a row of *elements*, each with a type and a length. A
variable is an element of the type *matrix*, whose content is again a row of elements: its class,
its sizes, its name, and then its entries. So what no geometry needs, such as a function handle or
an object, is skipped by its length alone. No size that the file states is trusted.
"""

import struct
import warnings
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from thbcore.runs.inputs.formats.common import (
    GeometryFile,
    check_count,
    counts,
    from_homogeneous,
    unpacked,
)
from thbcore.splines.geometry.patch import Side
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError, at, excerpt

_AS_V7 = "save it again with save('-v7', 'name.mat', 'geo')"
SAVE_AGAIN = f"{_AS_V7}; for a GeoPDEs geometry, first set geo = [geometry.nurbs]"
"""The advice for Octave, which cannot write function handles into a Matlab file."""
_HEADER = 128  # bytes
_MATRIX, _COMPRESSED = 14, 15  # types of elements, as are the keys of the next two
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_ENCODINGS = {4: "utf-16-{}e", 16: "utf-8", 17: "utf-16-{}e", 18: "utf-32-{}e"}
_CELL, _STRUCTURE, _TEXT, _NUMBERS = 1, 2, 4, range(6, 16)  # classes of matrices
_COMPLEX = 0x800  # a flag beside the class
_MOST_AXES = 32
_INTERFACE = ("patch1", "side1", "patch2", "side2")
_FIELDS = {"nurbs", "map", "coefs", "knots", "order", "name", "patches", "faces", *_INTERFACE}
_DAMAGED = "the Matlab file is cut off or damaged"

Structure = dict[str, Any]
"""One entry of a structure array, with those of its fields that are among `_FIELDS`."""


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview, int]]:
    """Yield the type, content and offset of each element. `order` is the byte order, < or >."""
    offset = 0
    while offset < len(data):
        kind, length = struct.unpack_from(order + "II", data, offset)
        start, end = 8, 8 + length + (0 if kind == _COMPRESSED else -length % 8)
        if kind >> 16:  # a short element holds its content in the place of the length
            kind, length, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + length > min(len(data) - offset, end):
            raise InputError(_DAMAGED)
        yield kind, data[offset + start : offset + start + length], offset
        offset += end


def _matrix(content: memoryview, order: str, depth: int = 0) -> tuple[str, Any]:
    """The name and the value of a matrix.

    Real numbers give an array and text a string. A cell array gives the list of its values, and a
    structure array a list of `Structure`. Anything else gives None.
    """
    if not len(content):
        return "", np.zeros((0, 0))
    parts = _elements(content, order)
    flags = struct.unpack(order + "II", next(parts)[1])[0]
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCTURE, _TEXT, *_NUMBERS) or flags & _COMPLEX:
        return "", None
    shape = np.frombuffer(next(parts)[1], order + "i4")[: _MOST_AXES + 1].tolist()
    name = bytes(next(parts)[1]).decode("latin-1")
    if len(shape) > _MOST_AXES or depth > limits.NESTING:
        return name, None
    if min(shape) < 0:
        raise InputError(_DAMAGED)
    if kind in (_TEXT, *_NUMBERS):
        stored_as, data, _ = next(parts)
        if kind in _NUMBERS:  # Matlab stores whole numbers in the smallest type that holds them
            return name, np.frombuffer(data, order + _DTYPES[stored_as]).reshape(shape, order="F")
        encoding = _ENCODINGS.get(stored_as, "latin-1").format("l" if order == "<" else "b")
        return name, bytes(data).decode(encoding, "replace")
    width, names = 1, b" "  # a cell array is laid out like a structure array with one field
    if kind == _STRUCTURE:
        width, names = max(struct.unpack(order + "i", next(parts)[1])[0], 1), bytes(next(parts)[1])
    entries, count = list(parts), len(names) // width
    if len(entries) != prod(shape) * count or any(entry[0] != _MATRIX for entry in entries):
        raise InputError(_DAMAGED)
    if kind == _CELL:
        return name, [_matrix(entry[1], order, depth + 1)[1] for entry in entries]
    structures: list[Structure] = [{} for _ in range(len(entries) // max(count, 1))]
    for k in range(count if entries else 0):
        field = names[k * width : (k + 1) * width].partition(b"\0")[0].decode("latin-1")
        if field in _FIELDS:
            for structure, entry in zip(structures, entries[k::count], strict=True):
                structure[field] = _matrix(entry[1], order, depth + 1)[1]
    return name, structures


def _variables(data: bytes) -> dict[str, Any]:
    """The values of a file's variables by their names, as `_matrix` gives them."""
    if data.startswith(b"MATLAB 7.3") or data[_HEADER - 4 : _HEADER] == b"\0\2IM":
        raise InputError(f"Matlab's format 7.3 is not supported; {_AS_V7}")
    variables, room = dict[str, Any](), limits.GEOMETRY_BYTES
    try:
        order = {b"IM": "<", b"MI": ">"}[data[_HEADER - 2 : _HEADER]]
        # The header points to the subsystem, which has copies of all that function handles capture.
        subsystem = struct.unpack_from(order + "Q", data, _HEADER - 12)[0] - _HEADER
        for kind, content, offset in _elements(memoryview(data)[_HEADER:], order):
            if offset == subsystem:
                continue
            if kind == _COMPRESSED:
                plain = unpacked(bytes(content), room)[0]
                room -= len(plain)
                kind, content, _ = next(_elements(memoryview(plain), order))
            if kind == _MATRIX:
                variables.update([_matrix(content, order)])
    except InputError:
        raise
    except (struct.error, StopIteration, KeyError, ValueError):
        raise InputError(_DAMAGED) from None
    return variables


def _with_fields(value: Any, *fields: str) -> list[Structure]:
    """The entries of a structure array, if the value is one and has these fields."""
    entries = value if isinstance(value, list) else []
    return [one for one in entries if isinstance(one, dict) and one.keys() >= set(fields)]


def _structures(value: Any) -> Iterator[Structure]:
    """Yield the NURBS in a value: a structure, or an array, cell or structure of such."""
    for entry in value if isinstance(value, list) else ():
        if not isinstance(entry, dict):
            yield from _structures(entry)
        elif entry.keys() >= {"coefs", "knots"}:
            yield entry
        else:  # GeoPDEs keeps one in the field `nurbs`
            yield from _structures(entry.get("nurbs"))


def _numbers(value: Any, field: str) -> Floats:
    if not isinstance(value, np.ndarray):
        raise InputError(f"the field '{field}' does not hold real numbers")
    if value.size > limits.VALUES or not np.isfinite(value).all():
        raise InputError(f"the field '{field}' needs at most {limits.VALUES} numbers, all finite")
    return value.astype(float)


def _patch(nurbs: Structure) -> dict[str, Any]:
    """The inline keys of a structure, whose `coefs` [4, n_1, …] are w x, w y, w z and w."""
    coefs, given = _numbers(nurbs["coefs"], "coefs"), nurbs["knots"]
    vectors = given if isinstance(given, list) else [given]
    if len(coefs) != 4 or coefs.ndim != len(vectors) + 1:
        raise InputError(
            f"'coefs' has the size {coefs.shape}, which is not 4 by the numbers of control points "
            f"in {len(vectors)} direction(s)"
        )
    knots = [_numbers(vector, "knots").ravel().tolist() for vector in vectors]
    degree = [len(vector) - size - 1 for vector, size in zip(knots, coefs.shape[1:], strict=True)]
    if "order" in nurbs and (_numbers(nurbs["order"], "order").ravel() - 1).tolist() != degree:
        raise InputError("'order' does not fit the numbers of knots and of control points")
    return from_homogeneous(degree, knots, coefs.reshape(4, -1, order="F").T)


def _sides(record: Structure, *fields: str) -> tuple[Side, ...]:
    """The sides whose patches are in one field of a structure, and whose numbers in another."""
    patches, sides = (counts(_numbers(record[f], f).ravel().tolist(), f) for f in fields)
    if len(patches) != len(sides) or len(sides) > limits.DIMENSION * 2 * limits.PATCHES:
        raise InputError(f"'{fields[0]}' and '{fields[1]}' need one number each for every side")
    return tuple(zip(patches, sides, strict=True))


def _with_records(patches: list[dict[str, Any]], variables: dict[str, Any]) -> GeometryFile:
    """The patches, with the `interfaces` and `boundaries` that GeoPDEs' `mp_geo_load` returns."""
    interfaces, boundaries, names = list[tuple[Side, Side]](), [], []
    for number, record in enumerate(_with_fields(variables.get("interfaces"), *_INTERFACE), 1):
        with at(f"interfaces({number})"):
            first, second = _sides(record, *_INTERFACE[:2]), _sides(record, *_INTERFACE[2:])
            if (len(first), len(second)) not in ((0, 0), (1, 1)):
                raise InputError("an interface has one side on either hand")
            interfaces += zip(first, second, strict=True)
    room = limits.VALUES
    for number, record in enumerate(
        _with_fields(variables.get("boundaries"), "faces", "patches"), 1
    ):
        with at(f"boundaries({number})"):
            boundaries.append(_sides(record, "patches", "faces"))
            names.append(name.strip() if isinstance(name := record.get("name"), str) else "")
        if (room := room - len(boundaries[-1])) < 0:
            raise InputError(f"the boundaries have more than {limits.VALUES} sides")
    return GeometryFile(patches, tuple(interfaces), tuple(boundaries), tuple(names))


def _chosen(variables: dict[str, Any], holders: list[str]) -> str:
    """The variable that is meant, among the `holders` of a geometry."""
    if "geo" in holders:
        return "geo"
    bare = [name for name in holders if not _with_fields(variables[name], "map")]
    if len(bare) == 1 and (others := [name for name in holders if name not in bare]):
        warnings.warn(
            f"the variable {excerpt(bare[0])} is read, and not {excerpt(others[0])}; "
            "name the one that you mean 'geo', or save it without the other",
            stacklevel=2,
        )
    for names in (bare, [name for name in holders if name == "geometry"], holders):
        if len(names) == 1:
            return names[0]
    raise InputError(
        f"the variables {excerpt(holders[0])} and {excerpt(holders[1])} both hold a geometry; "
        "name the one that you mean 'geo'"
    )


def read_matlab(data: bytes) -> GeometryFile:
    """Read the patches of one variable, with the interfaces and boundaries beside it, if any."""
    try:
        variables = _variables(data)
        held = {name: found for name in variables if (found := list(_structures(variables[name])))}
        if not held:
            cause = "no variable holds a structure of the NURBS toolbox, as nrbmak makes it"
            if any(_with_fields(value, "map") for value in variables.values()):
                cause += "; a geometry that has only function handles cannot be read"
            raise InputError(cause)
    except InputError as error:
        if b"Octave" not in data[:_HEADER]:
            raise
        # At a function handle Octave gives up, and leaves what it has written so far.
        raise InputError(f"{error}; if `save` failed, {SAVE_AGAIN}") from None
    name = _chosen(variables, list(held))
    check_count(len(held[name]))
    patches = []
    for number, nurbs in enumerate(held[name], 1):
        with at(f"patch {number}"):
            patches.append(_patch(nurbs))
    belong_to_another = name != "geometry" and len(held.get("geometry", patches)) != len(patches)
    return _with_records(patches, {} if belong_to_another else variables)
