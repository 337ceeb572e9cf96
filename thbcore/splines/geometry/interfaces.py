"""Finding the interfaces of a domain, checking them, and gluing its patches.

An *interface* is a pair of coinciding sides that are *glued*, so that the solution is continuous
across them. A *wall* is a side that stays boundary although another side is close to it. A *pole*
is a side that collapses to a point or an edge inside the domain. Sides are numbered from 0 through
all patches.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache

import numpy as np

from thbcore.expressions.values import NOT_PERIODIC
from thbcore.splines.geometry.maps import Geometry, in_words
from thbcore.splines.geometry.patch import Domain, Patch, Side
from thbcore.splines.geometry.sides import Sides
from thbcore.splines.gluing import Gluing, Pole
from thbcore.support.arrays import Floats, Ints, multi_indices
from thbcore.support.errors import InputError

MOST_NOTES = 5  # the number of unglued pairs of sides that get a sentence each


@lru_cache(maxsize=2)
def _close_sides(patches: tuple[Patch, ...]) -> tuple[Sides, Ints, Ints, Floats]:
    """The sampled sides, and the pairs that are close and face each other: first, second and gap.

    Two sides that coincide with the same outward direction are refused, since their patches
    overlap.
    """
    sides, domain = Sides(patches), Domain(patches)
    first, second, gaps = sides.close_pairs()
    same_direction = (sides.outward[first] * sides.outward[second]).sum(axis=1) > 0
    if (overlapping := same_direction & sides.coincide(first, second, gaps)).any():
        a, b = first[overlapping][0], second[overlapping][0]
        raise InputError(
            f"{domain.words(a)} and {domain.words(b)} coincide, and both patches lie on the same "
            "side of them: the patches overlap, or one is given twice"
        )
    return sides, first[~same_direction], second[~same_direction], gaps[~same_direction]


def _glued_sides(domain: Domain) -> Ints:
    """The numbers [2, interfaces] of the sides that the domain lists as glued."""
    pairs = [[domain.number(side) for side in pair] for pair in domain.interfaces]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T


def completed(domain: Domain, boundary: Collection[Side] = ()) -> Domain:
    """The domain with an interface added wherever two unglued sides of different patches coincide.

    The sides in `boundary` are never glued; those that nearly meet another side become the result's
    walls. Patches that meet in only a part of a side, or with different parametrisations, are
    refused.
    """
    if len(domain.patches) == 1:
        return domain
    sides, first, second, gaps = _close_sides(domain.patches)
    walls, free = np.zeros(len(sides.patch_index), dtype=bool), sides.solid
    walls[[domain.number(side) for side in boundary]] = True
    free[_glued_sides(domain)] = False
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
    new_interfaces = zip(map(domain.side, first[new]), map(domain.side, second[new]), strict=True)
    close = np.union1d(first[~same], second[~same])
    return Domain(
        domain.patches,
        tuple(sorted([*domain.interfaces, *new_interfaces])),
        tuple(map(domain.side, close[walls[close]])),
    )


def _with_poles(gluing: Gluing, sides: Sides) -> Gluing:
    """The gluing with its poles: the collapsed sides whose image lies inside the domain."""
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
    """The geometry of a domain, with its interfaces and poles.

    Sides that are listed as an interface but do not coincide are refused.
    """
    if len(domain.patches) == 1 and not domain.interfaces:
        return Geometry(domain.patches)
    sides, (first, second) = _close_sides(domain.patches)[0], _glued_sides(domain)
    gaps, interfaces = sides.compare(first, second)
    for n in np.flatnonzero(~sides.coincide(first, second, gaps)):
        hint = f"; {NOT_PERIODIC}" if gaps[n] > 0.01 * sides.geometry.size else ""
        raise InputError(
            f"{domain.words(first[n])} and {domain.words(second[n])} are listed as an interface, "
            "but do not coincide: under the best turn or mirroring their maps have a gap of "
            f"{gaps[n]:.3g}{hint}"
        )
    with_area = tuple(
        pair for pair in interfaces if sides.solid[pair.first] and sides.solid[pair.second]
    )
    return Geometry(
        domain.patches, _with_poles(Gluing(sides.dim, len(domain.patches), with_area), sides)
    )


def domain_notes(domain: Domain, gluing: Gluing) -> list[str]:
    """Sentences for the user on close sides that are not glued, and on a disconnected domain."""
    if len(domain.patches) == 1:
        return []
    sides, first, second, gaps = _close_sides(domain.patches)
    listed = gluing.partner >= 0
    listed[[domain.number(side) for side in domain.walls]] = True
    notes, coincide = [], sides.coincide(first, second, gaps)
    for a, b, gap, same in zip(first, second, gaps, coincide, strict=True):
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
    if len(components := np.unique(gluing.bodies)) > 1:
        parts = gluing.bodies[sides.patch_index]
        touch = (coincide & (parts[first] != parts[second])).any()
        hint = "; to glue all sides that coincide, give the geometry `interfaces: find`"
        notes.append(
            f"the domain is in {len(components)} pieces: no chain of interfaces connects patch 1 "
            f"with patch {components[1] + 1}{hint if touch else ''}"
        )
    return notes
