"""How patches meet, and which B-splines are therefore one function.

Side s of patch n, both counted from 0, has the number 2d · n + s. Cells and B-splines are given by
their indices within their own patch.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from thbcore.support.arrays import Bools, Ints, multi_indices


class Interface(NamedTuple):
    """Two sides. Direction k of the second is `axes[k]` of the first, mirrored if `flips[k]`."""

    first: int
    second: int
    axes: tuple[int, ...]
    flips: tuple[bool, ...]  # false for the normal


class Pole(NamedTuple):
    """A side inside the domain that has no length along some directions."""

    side: int
    directions: tuple[int, ...]


class Boxes(NamedTuple):
    """The supports of sets of B-splines, as ranges of cells."""

    level: Ints
    patch: Ints
    low: Ints  # [n, d]
    high: Ints
    ends: Bools  # [n, 2d] the sides of the patch that some of the B-splines reach


def classes(count: int, first: Ints, second: Ints) -> Ints:
    """[count] for each node of a graph, the least node that the edges connect it with."""
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first)), (first, second)), (count, count))
    label = connected_components(graph, directed=False)[1]
    return np.unique(label, return_index=True)[1][label]


@dataclass(frozen=True)
class Gluing:
    """The interfaces of a domain. It is false if there is none."""

    dim: int
    patches: int = 1
    interfaces: tuple[Interface, ...] = ()
    poles: tuple[Pole, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.interfaces)

    @cached_property
    def _tables(self) -> tuple[Ints, Ints, Bools, Bools]:
        shape = 2 * self.dim * self.patches, self.dim
        partner, axes = np.full(shape[0], -1), np.zeros(shape, dtype=np.int64)
        flips, short = np.zeros((2, *shape), dtype=bool)
        for a, b, turn, mirror in self.interfaces:
            partner[[a, b]] = b, a
            axes[a], flips[a] = turn, mirror
            axes[b], flips[b, list(turn)] = np.argsort(turn), mirror
        for side, directions in self.poles:
            short[side, list(directions)] = True
        return partner, axes, flips, short

    @property
    def partner(self) -> Ints:
        """[sides] the side that each is glued to, or -1."""
        return self._tables[0]

    @property
    def inner(self) -> Bools:
        """[sides] those that are no part of the boundary."""
        return (self.partner >= 0) | self._tables[3].any(axis=1)

    def turns(self, sides: Ints) -> tuple[Ints, Bools]:
        """[n, d] the `axes` and `flips` from glued sides to their partners."""
        return self._tables[1][sides], self._tables[2][sides]

    def across(self, sides: Ints, index: Ints, counts: Ints) -> Ints:
        """Indices [n, d] on glued sides, as the partners count them; these have `counts` [n, d]."""
        axes, flips = self.turns(sides)
        index = np.take_along_axis(index, axes, axis=1)
        index = np.where(flips, counts - 1 - index, index)
        normal, end = np.divmod(self.partner[sides] % (2 * self.dim), 2)
        own = np.arange(len(sides)), normal
        index[own] = end * (counts[own] - 1)
        return index

    def links(self, level: Ints, patch: Ints, index: Ints, counts: Ints) -> tuple[Ints, Ints, Ints]:
        """For B-splines, all that they are directly glued to: whose each is, its patch, its index.

        `counts` [levels, patches, d] are the numbers of B-splines.
        """
        last = counts[level, patch] - 1
        which, normal, end = np.nonzero(np.stack([index == 0, index == last], axis=2))
        sides = 2 * (self.dim * patch[which] + normal) + end
        own, side = (array[self.partner[sides] >= 0] for array in (which, sides))
        other = self.partner[side] // (2 * self.dim)
        found = [(own, other, self.across(side, index[own], counts[level[own], other]))]
        on_pole, k = np.nonzero(self._tables[3][sides])
        own = which[on_pole]
        for step in (-1, 1):
            moved = index[own] + step * np.eye(self.dim, dtype=np.int64)[k]
            found.append((own, patch[own], moved.clip(0, last[own])))
        own, other, moved = map(np.concatenate, zip(*found, strict=True))
        return own, other, moved

    @cached_property
    def nodes(self) -> Ints:
        """[patches, 3^d] a number for each corner, edge, side and inside; glued ones share it."""
        grid, shape = multi_indices((3,) * self.dim), (self.patches, 3**self.dim)
        patch, node = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
        counts = np.full((1, self.patches, self.dim), 3)
        own, other, index = self.links(0 * patch, patch, grid[node], counts)
        others = other * shape[1] + index @ 3 ** np.arange(self.dim)
        return classes(len(patch), own, others).reshape(shape)

    @cached_property
    def pieces(self) -> Ints:
        """[patches] the first patch of the connected piece of each."""
        sides = np.flatnonzero(self.partner >= 0)
        return classes(self.patches, *np.array([sides, self.partner[sides]]) // (2 * self.dim))

    def _beyond(self, boxes: Boxes, counts: Ints) -> Ints:
        """Rows of boxes: the supports that the B-splines of some boxes have one step further."""
        dim, short = self.dim, self._tables[3]
        which, local = np.nonzero(boxes.ends)
        sides = 2 * dim * boxes.patch[which] + local
        which, local, sides = (array[self.inner[sides]] for array in (which, local, sides))
        level, patch, low, high, ends = (array[which] for array in boxes)
        ends = ends.reshape(-1, dim, 2)
        normal, end = (np.arange(len(sides)), local // 2), local % 2
        low[normal] = high[normal] = end * (counts[level, patch][normal] - 1)
        low = np.where(short[sides], 0, low)
        high = np.where(short[sides], counts[level, patch] - 1, high)
        ends[short[sides]] = True
        ends[*normal, 1 - end] = False

        glued = np.flatnonzero(self.partner[sides] >= 0)
        patch[glued], local = np.divmod(self.partner[sides[glued]], 2 * dim)
        corners = [
            self.across(sides[glued], corner[glued], counts[level[glued], patch[glued]])
            for corner in (low, high)
        ]
        low[glued], high[glued] = np.minimum(*corners), np.maximum(*corners)
        axes, flips = self.turns(sides[glued])
        turned = np.take_along_axis(ends[glued], axes[:, :, None], axis=1)
        ends[glued] = np.where(flips[:, :, None], turned[:, :, ::-1], turned)
        ends[glued, local // 2] = np.eye(2, dtype=bool)[local % 2]
        return np.column_stack([level, patch, low, high, ends.reshape(-1, 2 * dim)])

    def continued(self, boxes: Boxes, counts: Ints) -> Boxes:
        """The rest of the supports, beyond the interfaces. `counts` are the numbers of cells."""

        def parted(rows: Ints) -> Boxes:
            low, high, ends = np.split(rows[:, 2:], [self.dim, 2 * self.dim], axis=1)
            return Boxes(rows[:, 0], rows[:, 1], low, high, ends > 0)

        known = np.empty((0, 2 + 4 * self.dim), dtype=np.int64)
        while len(boxes.level):
            rows = np.vstack([known, self._beyond(boxes, counts)])
            first = np.unique(rows, axis=0, return_index=True)[1]
            boxes, known = parted(rows[first[first >= len(known)]]), rows[first]
        return parted(known)
