"""Reading the key `geometry`, whatever its form, into a domain with named boundaries."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from thbcore.expressions.definitions import Definitions, constant_of
from thbcore.expressions.values import fold
from thbcore.runs.inputs.formats.common import GeometryFile, read_each, unpacked
from thbcore.runs.inputs.formats.geopdes import read_geopdes
from thbcore.runs.inputs.formats.gismo import read_gismo
from thbcore.runs.inputs.formats.gotools import read_gotools
from thbcore.runs.inputs.formats.inline import checked_patch, flattened
from thbcore.runs.inputs.formats.matlab import SAVE_AGAIN, read_matlab
from thbcore.runs.inputs.formats.named_shapes import SHAPES, read_shape
from thbcore.runs.inputs.schema import DomainKeys
from thbcore.runs.inputs.text import decode, read_bytes
from thbcore.splines.geometry.patch import Domain, LabelledDomain, Patch, Side, check_side
from thbcore.support import limits
from thbcore.support.errors import InputError, at, excerpt

_GZIP = b"\x1f\x8b"
_EXPECTED = "expected 'box', a shape, a file or inline keys"
MOST_MEMBERS = 1000  # of a gzip file, which may be several joined ones


def _without_gzip(data: bytes) -> bytes:
    content = b""
    for _ in range(MOST_MEMBERS):
        member, data = unpacked(data, limits.GEOMETRY_BYTES - len(content))
        content += member
        if not data.startswith(_GZIP):
            return content
    raise InputError(f"the gzip file has more than {MOST_MEMBERS} parts")


def read_geometry_file(data: bytes, path: Path) -> GeometryFile:
    """The geometry in the content of a file of any known format, which gzip may have packed."""
    data = _without_gzip(data) if data.startswith(_GZIP) else data
    if data.startswith(b"MATLAB") and b"\0" in data[:512]:
        return read_matlab(data)
    if data.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"this is Octave's own format, and not Matlab's; {SAVE_AGAIN}")
    text = decode(data, path)
    if not text.strip():
        raise InputError("the file is empty")
    if text.lstrip().startswith("<"):
        return read_gismo(text)
    # A GoTools file starts with a class of three digits, and a GeoPDEs file with a dimension.
    is_named_so = path.name.lower().endswith((".g2", ".g2.gz"))
    is_gotools = is_named_so or re.match(r"\s*[1-9]\d\d\s+1\s+0\s", text)
    return read_gotools(text) if is_gotools else read_geopdes(text)


def _with_interfaces(patches: tuple[Patch, ...], pairs: Iterable[Sequence[Side]]) -> Domain:
    """The domain whose interfaces are exactly these pairs of sides."""
    domain, partner = Domain(patches), dict[Side, Side]()
    for pair in pairs:
        a, b = (check_side(domain, side) for side in pair)
        for first, second in ((a, b), (b, a)):
            earlier = partner.setdefault(first, second)
            words = [domain.words(domain.number(side)) for side in (first, earlier, second)]
            if a == b:
                raise InputError(f"{words[0]} is glued to itself")
            if partner[first] != second:
                raise InputError(f"{words[0]} is glued twice: to {words[1]} and to {words[2]}")
    return Domain(patches, tuple(sorted((a, b) for a, b in partner.items() if a < b)))


def _patches(mappings: Sequence[Any]) -> tuple[Patch, ...]:
    """The checked patches that some inline keys describe, without surplus coordinates."""
    return flattened(read_each(checked_patch, mappings))


@lru_cache(maxsize=8)  # the cases of a study name the same file many times
def _file_of(data: bytes, path: Path) -> tuple[tuple[Patch, ...], GeometryFile]:
    """The checked patches in the content of a file, and its interfaces and boundaries."""
    file = read_geometry_file(data, path)
    return _patches(file.patches), replace(file, patches=[])


@lru_cache(maxsize=8)
def _completed(domain: Domain, boundary: tuple[Side, ...]) -> Domain:
    """The domain with interfaces added where sides coincide, except at the sides in `boundary`."""
    if len(domain.patches) == 1:
        return domain
    # This import is late because it starts the compiler, which a single patch does not need.
    from thbcore.splines.geometry.interfaces import completed

    return completed(domain, [check_side(domain, side) for side in boundary])


def _glued(patches: tuple[Patch, ...], file: GeometryFile, keys: DomainKeys) -> Domain:
    """Glue patches at the case's `interfaces`, or else at the file's and where sides coincide."""
    with at("walls"):
        walls = tuple(check_side(Domain(patches), side) for side in keys.walls)
    if keys.interfaces == "find":
        return _completed(Domain(patches), walls)
    with at("interfaces"):
        pairs = file.interfaces if keys.interfaces is None else keys.interfaces
        domain = _with_interfaces(patches, pairs)
    if keys.interfaces is not None:
        return replace(domain, walls=walls)
    return _completed(domain, tuple(side for sides in (*file.boundaries, walls) for side in sides))


def _labelled(patches: tuple[Patch, ...], file: GeometryFile, keys: DomainKeys) -> LabelledDomain:
    """The glued domain, with the boundaries of its file."""
    domain, names = _glued(patches, file, keys), dict[str, tuple[Side, ...]]()
    found = {side for pair in domain.interfaces for side in pair if keys.interfaces == "find"}
    boundaries = tuple(tuple(s for s in sides if s not in found) for sides in file.boundaries)
    for name, sides in zip(file.names, boundaries, strict=True):
        if name and sides:
            names[name] = names.get(name, ()) + sides
    one_patch = len(patches) == 1 and (file.numbers_sides or not (domain.interfaces and boundaries))
    return LabelledDomain(domain, names, boundaries, "sides" if one_patch else "boundaries")


def _with_constants(value: Any, definitions: Definitions) -> Any:
    """Inline keys, with each expression that uses a defined name replaced by its value."""
    if isinstance(value, dict):
        result = {}
        for key, entry in value.items():
            with at(str(key)[:40]):
                finds = isinstance(entry, str) and entry == "find"
                is_text = finds or fold(key) in ("file", "shape")
                result[key] = entry if is_text else _with_constants(entry, definitions)
        return result
    if isinstance(value, list):
        return [_with_constants(entry, definitions) for entry in value]
    return constant_of(value, definitions) if isinstance(value, str) else value


def read_domain(
    given: Any, folder: Path | None, dim: int | None, definitions: Definitions
) -> LabelledDomain:
    """The domain that a value of the key `geometry` describes.

    The value is a shape or inline keys, or names a file relative to `folder`. If that is None,
    files are refused. `dim` is the dimension that the case states, if any.
    """
    if isinstance(given, dict):
        given = _with_constants(given, definitions) if definitions else given
        if "shape" in map(fold, given):
            return read_shape(given, dim)
        if not set(map(fold, given)) & set(DomainKeys.model_fields):
            return LabelledDomain(Domain(_patches([given])))
    if not isinstance(given, str | Path | dict):
        raise InputError(f"{_EXPECTED}, not {excerpt(given)}")
    keys = DomainKeys.read(given if isinstance(given, dict) else {"file": given})
    if (keys.file is None) == (not keys.patches):
        raise InputError("give either `patches` or a `file`")
    if keys.patches:
        return _labelled(_patches(keys.patches), GeometryFile([]), keys)
    if not isinstance(keys.file, str | Path) or folder is None:
        raise InputError(f"{_EXPECTED}, not {excerpt(keys.file)}")
    path = folder / str(keys.file).replace("\\", "/")
    if fold(keys.file) in SHAPES and not path.exists():
        return read_shape({"shape": keys.file}, dim)
    with at(excerpt(str(path), 200)):
        return _labelled(*_file_of(read_bytes(path, limits.GEOMETRY_BYTES), path), keys)
