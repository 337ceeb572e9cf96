"""Reading the key `geometry` into a domain, and finding the sides that a key `sides` names.

A side is a pair (patch, side), both counted from 1. A geometry file may also number *boundaries*,
each of which is a set of sides.
"""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from thbcore.geometry.patch import Domain, Patch, Side
from thbcore.inputs.formats.common import Boundaries, GeometryFile, check_count
from thbcore.inputs.formats.geopdes import read_geopdes
from thbcore.inputs.formats.gismo import read_gismo
from thbcore.inputs.patch import checked_patch, flattened
from thbcore.inputs.schema import DomainKeys
from thbcore.inputs.text import read_text
from thbcore.inputs.values import fold
from thbcore.support import limits
from thbcore.support.errors import InputError, at, excerpt


def _check_side(domain: Domain, side: Side) -> Side:
    """Return a side after checking that the domain has it."""
    patch, number = side
    if not 1 <= patch <= len(domain.patches):
        raise InputError(
            f"there is no patch {patch}, for side {number}; the last is {len(domain.patches)}"
        )
    if not 1 <= number <= 2 * domain.dim:
        raise InputError(
            f"patch {patch} has no side {number}; they are numbered 1 to {2 * domain.dim}"
        )
    return side


@dataclass(frozen=True)
class Shape:
    """A domain with the boundaries that its file numbers."""

    domain: Domain
    boundaries: Boundaries = ()

    @property
    def lone(self) -> bool:
        """Whether the domain is a single patch with no interface."""
        return len(self.domain.patches) == 1 and not self.domain.interfaces

    @property
    def geometry(self) -> Patch | Domain:
        """The geometry as a case stores it: the patch if it is `lone`, and else the domain."""
        return self.domain.patches[0] if self.lone else self.domain

    def _sides_of(self, number: int) -> tuple[Side, ...]:
        """The sides that a bare number in `sides` stands for.

        It is a boundary of the file, except on a single patch that is unglued or has no numbered
        boundaries. There it is a side of that patch.
        """
        if len(self.domain.patches) == 1 and (self.lone or not self.boundaries):
            if number > 2 * self.domain.dim:
                raise InputError(f"they are numbered 1 to {2 * self.domain.dim}, not {number}")
            named = self.boundaries[number - 1 : number]
            if named not in ((), (((1, number),),)):
                warnings.warn(
                    f"{number} in `sides` is side {number} of the patch, not the file's "
                    f"boundary {number}, which has the sides {[side for _, side in named[0]]}",
                    stacklevel=2,
                )
            return ((1, number),)
        if number > len(self.boundaries):
            raise InputError(
                f"there is no boundary {number}: the geometry defines {len(self.boundaries)}; "
                "name a side as in [[patch, side]], with both pairs of brackets"
            )
        return self.boundaries[number - 1]

    def sides(self, entries: Iterable[int | Side]) -> tuple[int | Side, ...]:
        """The sorted sides that the entries of a key `sides` name.

        They are pairs (patch, side), or bare numbers if the domain is a single unglued patch.
        """
        groups = (self._sides_of(e) if isinstance(e, int) else (e,) for e in entries)
        sides = sorted({_check_side(self.domain, side) for group in groups for side in group})
        return tuple(number for _, number in sides) if self.lone else tuple(sides)


def _with_interfaces(patches: tuple[Patch, ...], pairs: Iterable[Sequence[Side]]) -> Domain:
    """The domain whose interfaces are exactly these pairs of sides."""
    domain, partner = Domain(patches), dict[Side, Side]()
    for pair in pairs:
        a, b = (_check_side(domain, side) for side in pair)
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
    check_count(len(mappings))
    patches = []
    for number, mapping in enumerate(mappings, 1):
        with at(f"patch {number}") if len(mappings) > 1 else nullcontext():
            patches.append(checked_patch(mapping))
    return flattened(patches)


@lru_cache(maxsize=8)  # the cases of a study name the same file many times
def _file_of(text: str) -> tuple[tuple[Patch, ...], GeometryFile]:
    """The checked patches in a G+Smo or GeoPDEs text, and its interfaces and boundaries."""
    if not text.strip():
        raise InputError("the file is empty")
    file = read_gismo(text) if text.lstrip().startswith("<") else read_geopdes(text)
    return _patches(file.patches), replace(file, patches=[])


@lru_cache(maxsize=8)
def _completed(domain: Domain, boundary: tuple[Side, ...]) -> Domain:
    """The domain with interfaces added where sides coincide, except at the sides in `boundary`."""
    if len(domain.patches) == 1:
        return domain
    # This import is late because it starts the compiler, which a single patch does not need.
    from thbcore.geometry.interfaces import completed

    return completed(domain, [_check_side(domain, side) for side in boundary])


def _shape(patches: tuple[Patch, ...], file: GeometryFile, keys: DomainKeys) -> Shape:
    """Glue patches at the case's `interfaces`, or else at the file's and where sides coincide."""
    with at("walls"):
        walls = tuple(_check_side(Domain(patches), side) for side in keys.walls)
    with at("interfaces"):
        pairs = file.interfaces if keys.interfaces is None else keys.interfaces
        domain = _with_interfaces(patches, pairs)
    if keys.interfaces is not None:
        return Shape(replace(domain, walls=walls), file.boundaries)
    boundary = tuple(side for sides in (*file.boundaries, walls) for side in sides)
    return Shape(_completed(domain, boundary), file.boundaries)


def read_shape(given: Any, folder: Path | None) -> Shape:
    """The domain and the numbered boundaries that a value of the key `geometry` describes.

    The value is inline keys, or names a file relative to `folder`. If that is None, files are
    refused.
    """
    if isinstance(given, dict) and not set(map(fold, given)) & set(DomainKeys.model_fields):
        return Shape(Domain(_patches([given])))
    if not isinstance(given, str | Path | dict):
        raise InputError(f"expected 'box', a file or inline keys, not {excerpt(given)}")
    keys = DomainKeys.read(given if isinstance(given, dict) else {"file": given})
    if (keys.file is None) == (not keys.patches):
        raise InputError("give either `patches` or a `file`")
    if keys.patches:
        return _shape(_patches(keys.patches), GeometryFile([]), keys)
    if not isinstance(keys.file, str | Path) or folder is None:
        raise InputError(f"expected 'box', a file or inline keys, not {excerpt(keys.file)}")
    path = folder / str(keys.file).replace("\\", "/")
    with at(excerpt(str(path), 200)):
        return _shape(*_file_of(read_text(path, limits.GEOMETRY_BYTES)), keys)
