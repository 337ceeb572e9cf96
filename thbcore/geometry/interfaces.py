"""Finding the interfaces of a domain, checking them, and gluing its patches."""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache

import numpy as np

from thbcore.geometry.maps import Geometry, in_words
from thbcore.geometry.patch import Domain, Patch, Side
from thbcore.geometry.sides import Sides
from thbcore.splines.gluing import Gluing, Pole
from thbcore.support.arrays import Floats, Ints, multi_indices
from thbcore.support.errors import InputError

MOST_NOTES = 5


@lru_cache(maxsize=2)
def _surveyed(patches: tuple[Patch, ...]) -> tuple[Sides, Ints, Ints, Floats]:
    """The sides, and the pairs of them that are close. Patches that overlap there are refused."""
    sides, domain = Sides(patches), Domain(patches)
    first, second, gaps = sides.close_pairs()
    alike = (sides.outward[first] * sides.outward[second]).sum(axis=1) > 0
    if (wrong := alike & sides.coincide(first, second, gaps)).any():
        a, b = first[wrong][0], second[wrong][0]
        raise InputError(
            f"{domain.words(a)} and {domain.words(b)} coincide, and both patches lie on the same "
            "side of them: the patches overlap, or one is given twice"
        )
    return sides, first[~alike], second[~alike], gaps[~alike]


def _numbers(domain: Domain) -> Ints:
    """[2, interfaces] the sides that are glued."""
    pairs = [[domain.number(side) for side in pair] for pair in domain.interfaces]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T


def completed(domain: Domain, boundary: Collection[Side] = ()) -> Domain:
    """The domain with all other coinciding sides of different patches glued, but for a boundary."""
    if len(domain.patches) == 1:
        return domain
    sides, first, second, gaps = _surveyed(domain.patches)
    walls, free = np.zeros(len(sides.patch_index), dtype=bool), sides.solid
    walls[[domain.number(side) for side in boundary]] = True
    free[_numbers(domain)] = False
    same = sides.coincide(first, second, gaps)
    new = same & (free & ~walls)[first] & (free & ~walls)[second]
    new &= sides.patch_index[first] != sides.patch_index[second]
    free[first[same]] = free[second[same]] = False
    if contact := sides.contact(np.flatnonzero(free & ~walls)):
        a, b, point = contact
        place = in_words(point, 1e-9 * sides.geometry.size)
        raise InputError(
            f"{domain.words(a)} meets {domain.words(b)} near {place}, "
            "but only in part or at another pace; patches must meet in whole sides on which "
            "their maps agree, so split the larger one"
        )
    found = zip(map(domain.side, first[new]), map(domain.side, second[new]), strict=True)
    close = np.union1d(first[~same], second[~same])
    return Domain(
        domain.patches,
        tuple(sorted([*domain.interfaces, *found])),
        tuple(map(domain.side, close[walls[close]])),
    )


def _with_poles(gluing: Gluing, sides: Sides) -> Gluing:
    """A collapsed side is a pole if what it collapses to lies inside the domain."""
    dim, grid = sides.dim, multi_indices((3,) * sides.dim)
    along = sides.short & (np.arange(dim) != sides.normal[:, None])
    collapsed = np.flatnonzero(along.any(axis=1) & ~sides.solid)
    poles = [Pole(side, tuple(np.flatnonzero(along[side]).tolist())) for side in collapsed.tolist()]
    if not (poles and gluing):
        return gluing
    nodes = replace(gluing, poles=tuple(poles)).nodes[sides.patch_index]
    on_side = 2 * sides.end[:, None] == grid[:, sides.normal].T
    outer = nodes[on_side & (sides.solid & (gluing.partner < 0))[:, None]]
    middle = nodes[on_side & ((grid == 1).sum(axis=1) == dim - 1)]
    return replace(gluing, poles=tuple(pole for pole in poles if middle[pole.side] not in outer))


def glued(domain: Domain) -> Geometry:
    """The geometry of a domain. Sides that are listed as glued must coincide."""
    if len(domain.patches) == 1 and not domain.interfaces:
        return Geometry(domain.patches)
    sides, (first, second) = _surveyed(domain.patches)[0], _numbers(domain)
    gaps, interfaces = sides.compare(first, second)
    for a, b, gap, same in zip(
        first, second, gaps, sides.coincide(first, second, gaps), strict=True
    ):
        if not same:
            raise InputError(
                f"{domain.words(a)} and {domain.words(b)} are listed as an interface, but do not "
                f"coincide: under the best turn or mirroring their maps have a gap of {gap:.3g}"
            )
    proper = tuple(one for one in interfaces if sides.solid[one.first] and sides.solid[one.second])
    return Geometry(
        domain.patches, _with_poles(Gluing(sides.dim, len(domain.patches), proper), sides)
    )


def domain_notes(domain: Domain, gluing: Gluing) -> list[str]:
    """Sentences on walls that may not be meant, and on a domain in several pieces."""
    if len(domain.patches) == 1:
        return []
    sides, first, second, gaps = _surveyed(domain.patches)
    listed = gluing.partner >= 0
    listed[[domain.number(side) for side in domain.walls]] = True
    notes = []
    for a, b, gap, same in zip(
        first, second, gaps, sides.coincide(first, second, gaps), strict=True
    ):
        if not (listed[a] or listed[b] or (same and sides.patch_index[a] != sides.patch_index[b])):
            how = "coincide" if same else f"miss each other by a gap of only {gap:.3g}"
            notes.append(
                f"{domain.words(a)} and {domain.words(b)} {how} and are not glued: "
                "the domain has a wall there"
            )
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES:] = [
            f"{len(notes) - MOST_NOTES} more pairs of sides are close and not glued"
        ]
    if len(pieces := np.unique(gluing.pieces)) > 1:
        notes.append(
            f"the domain is in {len(pieces)} pieces: no chain of interfaces connects patch 1 "
            f"with patch {pieces[1] + 1}"
        )
    return notes
