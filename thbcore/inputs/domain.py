"""From a geometry's file or inline keys to a domain, and from `sides` to its sides."""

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
    patch, own = side
    if not 1 <= patch <= len(domain.patches):
        raise InputError(
            f"there is no patch {patch}, for side {own}; the last is {len(domain.patches)}"
        )
    if not 1 <= own <= 2 * domain.dim:
        raise InputError(
            f"patch {patch} has no side {own}; they are numbered 1 to {2 * domain.dim}"
        )
    return side


@dataclass(frozen=True)
class Shape:
    """A domain with the boundaries that its file numbers."""

    domain: Domain
    boundaries: Boundaries = ()

    @property
    def lone(self) -> bool:
        """Whether it is one patch that is not glued."""
        return len(self.domain.patches) == 1 and not self.domain.interfaces

    @property
    def geometry(self) -> Patch | Domain:
        """As a case holds it."""
        return self.domain.patches[0] if self.lone else self.domain

    def _sides_of(self, number: int) -> tuple[Side, ...]:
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
        """The sides that some entries name; on a lone patch, by their bare numbers."""
        groups = (self._sides_of(e) if isinstance(e, int) else (e,) for e in entries)
        sides = sorted({_check_side(self.domain, side) for group in groups for side in group})
        return tuple(own for _, own in sides) if self.lone else tuple(sides)


def _listing(patches: tuple[Patch, ...], pairs: Iterable[Sequence[Side]]) -> Domain:
    """The domain with exactly these interfaces."""
    domain, partner = Domain(patches), dict[Side, Side]()
    for pair in pairs:
        a, b = (_check_side(domain, side) for side in pair)
        for own, other in ((a, b), (b, a)):
            words = [
                domain.words(domain.number(s)) for s in (own, partner.setdefault(own, other), other)
            ]
            if a == b:
                raise InputError(f"{words[0]} is glued to itself")
            if partner[own] != other:
                raise InputError(f"{words[0]} is glued twice: to {words[1]} and to {words[2]}")
    return Domain(patches, tuple(sorted((a, b) for a, b in partner.items() if a < b)))


def _patches(mappings: Sequence[Any]) -> tuple[Patch, ...]:
    check_count(len(mappings))
    patches = []
    for number, mapping in enumerate(mappings, 1):
        with at(f"patch {number}") if len(mappings) > 1 else nullcontext():
            patches.append(checked_patch(mapping))
    return flattened(patches)


@lru_cache(maxsize=8)  # a grid names the same file many times
def _file_of(text: str) -> tuple[tuple[Patch, ...], GeometryFile]:
    if not text.strip():
        raise InputError("the file is empty")
    file = read_gismo(text) if text.lstrip().startswith("<") else read_geopdes(text)
    return _patches(file.patches), replace(file, patches=[])


@lru_cache(maxsize=8)
def _completed(domain: Domain, boundary: tuple[Side, ...]) -> Domain:
    if len(domain.patches) == 1:
        return domain
    from thbcore.geometry.interfaces import completed  # which starts the compiler

    return completed(domain, [_check_side(domain, side) for side in boundary])


def _shape(patches: tuple[Patch, ...], file: GeometryFile, keys: DomainKeys) -> Shape:
    with at("walls"):
        walls = tuple(_check_side(Domain(patches), side) for side in keys.walls)
    with at("interfaces"):
        domain = _listing(patches, file.interfaces if keys.interfaces is None else keys.interfaces)
    if keys.interfaces is not None:
        return Shape(replace(domain, walls=walls), file.boundaries)
    boundary = tuple(side for some in (*file.boundaries, walls) for side in some)
    return Shape(_completed(domain, boundary), file.boundaries)


def read_shape(given: Any, folder: Path | None) -> Shape:
    """The shape of inline keys, or of a file named relative to `folder` (None: no files)."""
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
