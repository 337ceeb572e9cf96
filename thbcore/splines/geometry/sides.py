"""The sides of some patches, sampled on grids to find out which of them coincide or touch.

Side s of patch n, both counted from 0, has the number 2d · n + s. The *gap* of two sides is the
largest distance between their corresponding samples, under the turn or mirroring that fits best.
"""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np

from thbcore.splines.geometry.map_checks import SEAM_GAP, distances, find_collapses, map_at
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.geometry.patch import Patch
from thbcore.splines.gluing import Interface
from thbcore.support.arrays import Bools, Floats, Ints, batches, multi_indices, ranges

NEAR_MISS = 0.01  # the largest gap at which two sides count as close, as a fraction of their size
MOST_SAMPLES = 2**20  # the limit on the number of sample points on all sides together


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
        self.count = int(
            max(min(wanted, (MOST_SAMPLES / len(numbers)) ** (1 / max(dim - 1, 1))), 3)
        )
        shares = self._places_on(numbers, _grid(self.count, dim - 1) / (self.count - 1))
        self.points = np.empty(shares.shape)  # [sides, samples, d]
        for batch in batches(len(numbers), 2**16 // shares.shape[1] + 1):
            patch_index = np.repeat(self.patch_index[batch], shares.shape[1])
            low, high = geometry.corners(patch_index)
            x = geometry.variables(
                low + (high - low) * shares[batch].reshape(-1, dim).T, patch_index
            )
            self.points[batch] = np.transpose(x[:dim]).reshape(-1, *shares.shape[1:])

        middles = self._places_on(numbers, np.full((1, dim - 1), 0.5))[:, 0]
        middle, jacobian = map_at(geometry, middles, self.patch_index)
        self.outward = np.linalg.pinv(jacobian)[numbers, self.normal] * (2 * self.end - 1)[:, None]
        self.depth = np.linalg.norm(
            map_at(geometry, 0 * middles + 0.5, self.patch_index)[0] - middle, axis=1
        )
        self.size = (
            np.linalg.norm(np.ptp(self.points, axis=1), axis=1) if dim > 1 else 2 * self.depth
        )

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

    def contact(self, sides: Ints) -> tuple[int, int, Floats] | None:
        """Two of the given sides that share an area, and a point of both; or None if no two do.

        Only sides of different patches are compared.
        """
        if self.dim == 1 or len(set(self.patch_index[sides])) < 2:
            return None
        from scipy.spatial import KDTree  # It is slow to import, and one patch never needs it.

        count = max(round(min(256, 2**16 / len(sides)) ** (1 / (self.dim - 1))), 3)
        places = self._places_on(sides, (multi_indices((count,) * (self.dim - 1)) + 0.47) / count)
        x = map_at(self.geometry, places, self.patch_index[sides, None])[0].reshape(-1, self.dim)
        side_of, places = np.repeat(sides, places.shape[1]), places.reshape(-1, self.dim)
        # A sample looks for others within twice the spacing of its own side.
        near = KDTree(x).query_ball_point(x, 2 * self.size[side_of] / count)
        seed = np.repeat(np.arange(len(x)), [len(neighbours) for neighbours in near])
        probe = np.concatenate(near).astype(np.int64)
        apart = self.patch_index[side_of[seed]] != self.patch_index[side_of[probe]]
        seed, probe = seed[apart], probe[apart]
        order = np.argsort(np.linalg.norm(x[seed] - x[probe], axis=1))
        best = order[
            np.unique((probe * len(self.patch_index) + side_of[seed])[order], return_index=True)[1]
        ]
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
