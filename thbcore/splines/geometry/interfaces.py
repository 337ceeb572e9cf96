"""Finding the interfaces of a domain, checking them, and gluing its patches.

An *interface* is a pair of coinciding sides that are *glued*, so that the solution is continuous
across them. A *wall* is a side that stays boundary although another side is close to it. A *pole*
is a side that collapses to a point or an edge inside the domain.

Side s of patch n, both counted from 0, has the number 2d · n + s. The sides are sampled on grids.
The *gap* of two sides is the largest distance between their corresponding samples, under the turn
or mirroring that fits best.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import permutations, product

import numpy as np

from thbcore.expressions.values import NOT_PERIODIC
from thbcore.splines.geometry.folds import SHARPEST
from thbcore.splines.geometry.frames import in_words
from thbcore.splines.geometry.map_checks import SEAM_GAP, distances, find_collapses, map_at
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.geometry.patch import Domain, Patch, Side
from thbcore.splines.gluing import Gluing, Interface, Pole
from thbcore.support.arrays import Bools, Floats, Ints, batches, multi_indices, ranges
from thbcore.support.errors import InputError

NEAR_MISS = 0.01  # the largest gap at which two sides count as close, as a fraction of their size
MOST_SAMPLES = 2**20  # the limit on the number of sample points on all sides together
MOST_NOTES = 5  # the number of unglued pairs of sides that get a sentence each


def _grid(count: int, dim: int) -> Ints:
    """The indices [count^dim, dim] of a grid. With dim = 0, it is the single point of an end."""
    return multi_indices((count,) * dim) if dim else np.zeros((1, 0), dtype=np.int64)


def _pairs_within(points: Floats, reach: Floats) -> Ints:
    """The sorted index pairs [2, n] of points with i < j and a distance of at most `reach[i]`."""
    # Candidates are found by their height along a direction with which no grid of patches lines up.
    slant = np.exp(-np.arange(points.shape[1]) / 3)
    height = points @ (slant / np.linalg.norm(slant))
    order = np.argsort(height)
    low = np.searchsorted(height[order], height - reach)
    counts = np.searchsorted(height[order], height + reach, side="right") - low
    first, second = np.repeat(np.arange(len(points)), counts), order[ranges(low, counts)]
    near = np.linalg.norm(points[first] - points[second], axis=1) <= reach[first]
    return np.unique(np.array([first, second])[:, near & (first < second)], axis=1)


class Sides:
    """Samples and measures of all sides of some patches, which are taken as unglued.

    Attributes:
        patch_index, normal, end: [sides] the patch from 0, the normal direction, and 0 for its low
            end or 1 for its high end.
        points: [sides, samples, d] the physical points on a grid with `count` points per direction.
        outward: [sides, d] an outer normal at the middle, not of unit length.
        short: [sides, d] whether the side has no length along each direction. The entry of the
            normal direction says instead whether it has no area.
        size, breadth, depth: [sides] the longest and the shortest extent, and the distance from the
            middle of the patch.
        tolerance: [sides] the largest gap at which another side counts as coinciding.
    """

    def __init__(self, patches: Sequence[Patch]) -> None:
        self.geometry = geometry = Geometry(patches)
        mesh, dim = geometry.mesh, geometry.dim
        self.dim, numbers = dim, np.arange(2 * dim * len(patches))
        self.patch_index = numbers // (2 * dim)
        self.normal, self.end = numbers // 2 % dim, numbers % 2
        wanted = 2 * max(mesh.degree) * mesh.cell_counts[mesh.levels - 1].max() + 3
        affordable = (MOST_SAMPLES / len(numbers)) ** (1 / max(dim - 1, 1))
        self.count = int(max(min(wanted, affordable), 3))
        shares = self._places_on(numbers, _grid(self.count, dim - 1) / (self.count - 1))
        self.points = np.empty((*shares.shape[:2], geometry.space_dim))
        for batch in batches(len(numbers), 2**16 // shares.shape[1] + 1):
            patch_index = np.repeat(self.patch_index[batch], shares.shape[1])
            low, high = geometry.corners(patch_index)
            parameters = low + (high - low) * shares[batch].reshape(-1, dim).T
            x = geometry.variables(parameters, patch_index)
            self.points[batch] = np.transpose(x[:-1]).reshape(-1, *self.points.shape[1:])

        middles = self._places_on(numbers, np.full((1, dim - 1), 0.5))[:, 0]
        middle, jacobian = map_at(geometry, middles, self.patch_index)
        self.outward = np.linalg.pinv(jacobian)[numbers, self.normal] * (2 * self.end - 1)[:, None]
        # A surface or a curve may cross itself, so that its centre is on a side.
        shares_in = (1.0,) if dim == geometry.space_dim else (1.0, 0.4)
        inner = np.array([middles + share * (0.5 - middles) for share in shares_in])
        offsets = map_at(geometry, inner, self.patch_index)[0] - middle
        self.depth = np.linalg.norm(offsets, axis=2).max(axis=0)
        diagonal = np.linalg.norm(np.ptp(self.points, axis=1), axis=1)
        self.size = diagonal if dim > 1 else 2 * self.depth

        self.short, collapses = np.ones((len(numbers), dim), dtype=bool), find_collapses(geometry)
        for k in range(dim):
            elements, end = mesh.touching(numbers, k)
            sides = 2 * (dim * mesh.patch_index[elements] + k) + end
            np.logical_and.at(self.short, sides, collapses[2 * k + end, :, elements])
        self.breadth = self.size
        if dim > 2:  # The least extent of a thin side is far below its size.
            grid = self.points.reshape(len(numbers), *[self.count] * (dim - 1), dim)
            steps = (np.linalg.norm(np.diff(grid, axis=k), axis=-1) for k in range(1, dim))
            means = [step.reshape(len(numbers), -1).mean(axis=1) for step in steps]
            self.breadth = np.where(self.solid, np.min(means, axis=0) * (self.count - 1), self.size)
        least = np.where(self.solid, np.minimum(self.breadth, self.depth), self.depth)
        self.tolerance = np.minimum(SEAM_GAP * geometry.size, 0.1 * least)

    @property
    def solid(self) -> Bools:
        """Whether each side has an area, and so is not collapsed."""
        return ~self.short[np.arange(len(self.short)), self.normal]

    def _places_on(self, sides: Ints, along: Floats) -> Floats:
        """Points [sides, n, d] on sides of the unit cube, from coordinates [n, d - 1] there."""
        models = [np.insert(along, k, end, axis=1) for k in range(self.dim) for end in (0, 1)]
        return np.array(models)[sides % (2 * self.dim)]

    def compare(self, first: Ints, second: Ints) -> tuple[Floats, list[Interface]]:
        """The gaps [pairs] between the sides `first` and `second`, and each pair as an interface.

        Both are for the turn or mirroring under which the pair fits best.
        """
        size = self.dim - 1
        turns = list(product(permutations(range(size)), product((False, True), repeat=size)))
        index, gaps = _grid(self.count, size), np.empty((len(turns), len(first)))
        for n, (axes, flips) in enumerate(turns):
            turned = np.where(flips, self.count - 1 - index[:, axes], index[:, axes])
            order = (turned @ self.count ** np.arange(size)).astype(np.int64)
            for batch in batches(len(first), 2**18 // len(index) + 1):
                offsets = self.points[first[batch]] - self.points[second[batch]][:, order]
                gaps[n, batch] = np.linalg.norm(offsets, axis=2).max(axis=1)
        interfaces = []
        for a, b, n in zip(first.tolist(), second.tolist(), gaps.argmin(axis=0), strict=True):
            (normal_a, normal_b), (axes, flips) = self.normal[[a, b]].tolist(), turns[n]
            axes = tuple(k + (k >= normal_a) for k in axes)
            turn = (*axes[:normal_b], normal_a, *axes[normal_b:])
            mirror = (*flips[:normal_b], False, *flips[normal_b:])
            interfaces.append(Interface(a, b, turn, mirror))
        return gaps.min(axis=0), interfaces

    def close_pairs(self) -> tuple[Ints, Ints, Floats]:
        """The pairs of sides that coincide or nearly do: first sides, second sides, and gaps."""
        solid = np.flatnonzero(self.solid)
        centres = self.points[solid].mean(axis=1)
        reach = np.maximum(NEAR_MISS * self.size, self.tolerance)
        first, second = solid[_pairs_within(centres, reach[solid])]
        gaps = self.compare(first, second)[0]
        # Opposite sides of a thin patch are close by design, and so are the narrow sides of two
        # thin layers. The limit keeps them from being taken for a failed interface.
        limit = np.minimum(reach, np.minimum(self.depth, self.breadth / 2))
        close = gaps <= np.minimum(limit[first], limit[second])
        return first[close], second[close], gaps[close]

    def coincide(self, first: Ints, second: Ints, gaps: Floats) -> Bools:
        """Whether the gap of each pair of sides is within the tolerance of both."""
        return gaps <= np.minimum(self.tolerance[first], self.tolerance[second])

    def on_one_hand(self, first: Ints, second: Ints, gaps: Floats) -> Bools:
        """Whether the patches of each pair of close sides leave them in the same direction."""
        same = (self.outward[first] * self.outward[second]).sum(axis=1) > 0
        if self.dim == self.geometry.space_dim or not same.any():
            return same
        # Surfaces and curves may meet at an acute angle, and even in a cusp. They overlap only if a
        # point a little inside one patch is also on the other.
        sides = np.array([first[same], second[same]])
        middles = self._places_on(sides, np.full((1, self.dim - 1), 0.5))[:, :, 0]
        places = np.array([middles, middles + 0.1 * (0.5 - middles)])
        on_side, inside = map_at(self.geometry, places, self.patch_index[sides])[0]
        starts, others = np.concatenate(middles[::-1]), sides[::-1].ravel()
        apart = distances(self.geometry, np.concatenate(inside), starts, others, inward=True)
        slack = SHARPEST * np.linalg.norm(inside - on_side, axis=2) + 2 * gaps[same]
        same[same.copy()] = (apart.reshape(2, -1) <= slack).any(axis=0)
        return same

    def contact(self, sides: Ints) -> tuple[int, int, Floats] | None:
        """Two of the given sides that share an area, and a point of both; or None if no two do.

        Only sides of different patches are compared.
        """
        if self.dim == 1 or len(set(self.patch_index[sides])) < 2:
            return None
        from scipy.spatial import KDTree  # It is slow to import, and one patch never needs it.

        count = max(round(min(256, 2**16 / len(sides)) ** (1 / (self.dim - 1))), 3)
        places = self._places_on(sides, (multi_indices((count,) * (self.dim - 1)) + 0.47) / count)
        x = map_at(self.geometry, places, self.patch_index[sides, None])[0]
        x = x.reshape(-1, self.geometry.space_dim)
        side_of, places = np.repeat(sides, places.shape[1]), places.reshape(-1, self.dim)
        # A sample looks for others within twice the spacing of its own side.
        near = KDTree(x).query_ball_point(x, 2 * self.size[side_of] / count)
        seed = np.repeat(np.arange(len(x)), [len(neighbours) for neighbours in near])
        probe = np.concatenate(near).astype(np.int64)
        apart = self.patch_index[side_of[seed]] != self.patch_index[side_of[probe]]
        seed, probe = seed[apart], probe[apart]
        order = np.argsort(np.linalg.norm(x[seed] - x[probe], axis=1))
        probe_and_side = probe * len(self.patch_index) + side_of[seed]
        best = order[np.unique(probe_and_side[order], return_index=True)[1]]
        seed, probe = seed[best], probe[best]
        if not len(best):
            return None
        gaps = distances(self.geometry, x[probe], places[seed], side_of[seed])
        # The samples of a thin side are all near its edge, and so near any side that ends there.
        touching = self.coincide(side_of[probe], side_of[seed], gaps)
        touching &= gaps <= 0.01 * self.breadth[side_of[probe]] / count
        # A single common point may be just a corner that rests on a side, so two are required.
        pairs = np.array([side_of[probe], side_of[seed]])[:, touching]
        pairs, first, counts = np.unique(pairs, axis=1, return_index=True, return_counts=True)
        if not (counts > 1).any():
            return None
        n = counts.argmax()
        return int(pairs[0, n]), int(pairs[1, n]), x[probe[touching][first[n]]]


@lru_cache(maxsize=2)
def _close_sides(patches: tuple[Patch, ...]) -> tuple[Sides, Ints, Ints, Floats]:
    """The sampled sides, and the pairs that are close and face each other: first, second and gap.

    Two sides that coincide with the same outward direction are refused, since their patches
    overlap. So are three sides that coincide.
    """
    sides, domain = Sides(patches), Domain(patches)
    first, second, gaps = sides.close_pairs()
    same_direction = sides.on_one_hand(first, second, gaps)
    coincide = sides.coincide(first, second, gaps)
    if (overlapping := same_direction & coincide).any():
        a, b = first[overlapping][0], second[overlapping][0]
        raise InputError(
            f"{domain.words(a)} and {domain.words(b)} coincide, and both patches lie on the same "
            "side of them: the patches overlap, or one is given twice"
        )
    pairs = np.array([first, second])[:, coincide]
    if len(crowded := np.flatnonzero(np.bincount(pairs.ravel()) > 1)):
        a, b, c = np.unique(pairs[:, (pairs == crowded[0]).any(axis=0)])[:3]
        place = in_words(sides.points[a, sides.points.shape[1] // 2], 1e-9 * sides.geometry.size)
        raise InputError(
            f"{domain.words(a)}, {domain.words(b)} and {domain.words(c)} all meet at {place}; "
            f"only two patches may share {'an end' if sides.dim == 1 else 'an edge'}"
        )
    return sides, first[~same_direction], second[~same_direction], gaps[~same_direction]


def _glued_sides(domain: Domain) -> Ints:
    """The numbers [2, interfaces] of the sides that the domain lists as glued."""
    pairs = [[domain.number(side) for side in pair] for pair in domain.interfaces]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T


def completed(domain: Domain, boundary: Collection[Side] = ()) -> Domain:
    """A domain of several patches, with an interface added wherever two patches' sides coincide.

    The sides in `boundary` are never glued; those that nearly meet another side become the result's
    walls. Patches that meet in only a part of a side, or with different parametrisations, are
    refused.
    """
    sides, first, second, gaps = _close_sides(domain.patches)
    walls, free = np.zeros(len(sides.patch_index), dtype=bool), sides.solid
    walls[[domain.number(side) for side in boundary]] = True
    free[_glued_sides(domain)] = False
    same = sides.coincide(first, second, gaps)
    new = same & (free & ~walls)[first] & (free & ~walls)[second]
    new &= sides.patch_index[first] != sides.patch_index[second]
    free[first[same]] = free[second[same]] = False
    if domain.dim < domain.space_dim:  # a third patch may stand on a part of an interface
        free[first[same]] = True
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
    interfaces = tuple(sorted([*domain.interfaces, *new_interfaces]))
    return Domain(domain.patches, interfaces, tuple(map(domain.side, close[walls[close]])))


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


@lru_cache(maxsize=16)  # the cases of a study, and the steps of a loop over time, share a domain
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
    gluing = Gluing(sides.dim, len(domain.patches), with_area)
    return Geometry(domain.patches, _with_poles(gluing, sides))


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
    if (more := len(notes) - MOST_NOTES) > 0:
        notes[MOST_NOTES:] = [f"{more} more pairs of sides are close and not glued"]
    if len(components := np.unique(gluing.bodies)) > 1:
        parts = gluing.bodies[sides.patch_index]
        touch = (coincide & (parts[first] != parts[second])).any()
        hint = "; to glue all sides that coincide, give the geometry `interfaces: find`"
        notes.append(
            f"the domain is in {len(components)} pieces: no chain of interfaces connects patch 1 "
            f"with patch {components[1] + 1}{hint if touch else ''}"
        )
    return notes
