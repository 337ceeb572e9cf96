"""How patches meet, and which of their B-splines are therefore parts of one function.

Two sides are *glued* if the splines are continuous across them. Side s of patch n, both counted
from 0, has the number 2d · n + s, where s = 2k for the low end of direction k and 2k + 1 for the
high end. Cells (active or refined elements of any level) and B-splines are given by their indices
within their own patch.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from thbcore.support.arrays import Bools, Ints, multi_indices


class Interface(NamedTuple):
    """Two glued sides, and how the directions of their patches correspond.

    Direction k of the second patch is direction `axes[k]` of the first, mirrored if `flips[k]`.
    """

    first: int
    second: int
    axes: tuple[int, ...]
    flips: tuple[bool, ...]  # The entry of the normal direction is False.


class Pole(NamedTuple):
    """A collapsed side inside the domain, which has no length along some `directions`.

    The B-splines on it that differ only in these directions are glued to one function.
    """

    side: int
    directions: tuple[int, ...]


class Boxes(NamedTuple):
    """The supports of sets of B-splines, as ranges of cells."""

    level: Ints  # [n]
    patch: Ints  # [n]
    low: Ints  # [n, d] the index of the first cell
    high: Ints  # [n, d] the index of the last cell
    ends: Bools  # [n, 2d] the sides of the patch that some of the B-splines reach


def classes(count: int, first: Ints, second: Ints) -> Ints:
    """The connected components of a graph, as the least node in the component of each node.

    The graph has `count` nodes, and an edge from each of `first` to the matching one of `second`.
    """
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first)), (first, second)), (count, count))
    label = connected_components(graph, directed=False)[1]
    return np.unique(label, return_index=True)[1][label]


@dataclass(frozen=True)
class Gluing:
    """The interfaces and poles of a domain. As a boolean, it says whether there is an interface."""

    dim: int
    patches: int = 1
    interfaces: tuple[Interface, ...] = ()
    poles: tuple[Pole, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.interfaces)

    @cached_property
    def _tables(self) -> tuple[Ints, Ints, Bools, Bools]:
        """Per side: the partner, the axes and flips towards it, and the directions of a pole."""
        shape = 2 * self.dim * self.patches, self.dim
        partner, axes = np.full(shape[0], -1), np.zeros(shape, dtype=np.int64)
        flips, collapsed = np.zeros((2, *shape), dtype=bool)
        for a, b, turn, mirror in self.interfaces:
            partner[[a, b]] = b, a
            axes[a], flips[a] = turn, mirror
            axes[b], flips[b, list(turn)] = np.argsort(turn), mirror
        for side, directions in self.poles:
            collapsed[side, list(directions)] = True
        return partner, axes, flips, collapsed

    @property
    def partner(self) -> Ints:
        """The side that each side is glued to, or -1, as an array [sides]."""
        return self._tables[0]

    @property
    def inner(self) -> Bools:
        """Whether each side lies inside the domain, being glued or a pole, as an array [sides]."""
        return (self.partner >= 0) | self._tables[3].any(axis=1)

    def turns(self, sides: Ints) -> tuple[Ints, Bools]:
        """The `axes` and `flips` [n, d] that map some glued sides' directions to the partners'."""
        return self._tables[1][sides], self._tables[2][sides]

    def across(self, sides: Ints, index: Ints, counts: Ints) -> Ints:
        """The indices [n, d] in the partner patches of cells or B-splines on some glued sides.

        `counts` [n, d] are the numbers of cells, or of B-splines, in the partner patches.
        """
        axes, flips = self.turns(sides)
        index = np.take_along_axis(index, axes, axis=1)
        index = np.where(flips, counts - 1 - index, index)
        normal, end = np.divmod(self.partner[sides] % (2 * self.dim), 2)
        normal_entries = np.arange(len(sides)), normal
        index[normal_entries] = end * (counts[normal_entries] - 1)
        return index

    def links(self, level: Ints, patch: Ints, index: Ints, counts: Ints) -> tuple[Ints, Ints, Ints]:
        """The B-splines that the given ones are directly glued to, at an interface or along a pole.

        `counts` [levels, patches, d] are the numbers of B-splines. For each link, the result holds
        the position of the given B-spline in the arguments, and the patch [links] and index
        [links, d] of the B-spline at the other end.
        """
        last = counts[level, patch] - 1
        on_side, normal, end = np.nonzero(np.stack([index == 0, index == last], axis=2))
        sides = 2 * (self.dim * patch[on_side] + normal) + end
        source, side = (array[self.partner[sides] >= 0] for array in (on_side, sides))
        other = self.partner[side] // (2 * self.dim)
        groups = [(source, other, self.across(side, index[source], counts[level[source], other]))]
        on_pole, k = np.nonzero(self._tables[3][sides])
        source = on_side[on_pole]
        for step in (-1, 1):
            moved = index[source] + step * np.eye(self.dim, dtype=np.int64)[k]
            groups.append((source, patch[source], moved.clip(0, last[source])))
        source, other, moved = map(np.concatenate, zip(*groups, strict=True))
        return source, other, moved

    @cached_property
    def nodes(self) -> Ints:
        """Labels [patches, 3^d] for the corners, edges, sides and interior of each patch.

        Those that are glued together have the same label.
        """
        grid, shape = multi_indices((3,) * self.dim), (self.patches, 3**self.dim)
        patch, node = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
        counts = np.full((1, self.patches, self.dim), 3)
        source, other, index = self.links(0 * patch, patch, grid[node], counts)
        others = other * shape[1] + index @ 3 ** np.arange(self.dim)
        return classes(len(patch), source, others).reshape(shape)

    @cached_property
    def bodies(self) -> Ints:
        """For each patch its *body*: the connected part of the domain, as its first patch."""
        sides = np.flatnonzero(self.partner >= 0)
        return classes(self.patches, *np.array([sides, self.partner[sides]]) // (2 * self.dim))

    def _beyond(self, boxes: Boxes, counts: Ints) -> Ints:
        """The continuations of some boxes across one interface or pole.

        Each row holds the fields of `Boxes` side by side, so that duplicates are easy to find.
        """
        dim, collapsed = self.dim, self._tables[3]
        box, local_side = np.nonzero(boxes.ends)
        sides = 2 * dim * boxes.patch[box] + local_side
        box, local_side, sides = (array[self.inner[sides]] for array in (box, local_side, sides))
        level, patch, low, high, ends = (array[box] for array in boxes)
        ends = ends.reshape(-1, dim, 2)
        normal, end = (np.arange(len(sides)), local_side // 2), local_side % 2
        low[normal] = high[normal] = end * (counts[level, patch][normal] - 1)
        low = np.where(collapsed[sides], 0, low)
        high = np.where(collapsed[sides], counts[level, patch] - 1, high)
        ends[collapsed[sides]] = True
        ends[*normal, 1 - end] = False

        glued = np.flatnonzero(self.partner[sides] >= 0)
        patch[glued], local_side = np.divmod(self.partner[sides[glued]], 2 * dim)
        corners = [
            self.across(sides[glued], corner[glued], counts[level[glued], patch[glued]])
            for corner in (low, high)
        ]
        low[glued], high[glued] = np.minimum(*corners), np.maximum(*corners)
        axes, flips = self.turns(sides[glued])
        turned = np.take_along_axis(ends[glued], axes[:, :, None], axis=1)
        ends[glued] = np.where(flips[:, :, None], turned[:, :, ::-1], turned)
        ends[glued, local_side // 2] = np.eye(2, dtype=bool)[local_side % 2]
        return np.column_stack([level, patch, low, high, ends.reshape(-1, 2 * dim)])

    def continued(self, boxes: Boxes, counts: Ints) -> Boxes:
        """The parts of some supports that lie beyond the interfaces and poles, however many.

        `counts` [levels, patches, d] are the numbers of cells.
        """

        def as_boxes(rows: Ints) -> Boxes:
            low, high, ends = np.split(rows[:, 2:], [self.dim, 2 * self.dim], axis=1)
            return Boxes(rows[:, 0], rows[:, 1], low, high, ends > 0)

        known = np.empty((0, 2 + 4 * self.dim), dtype=np.int64)
        while len(boxes.level):
            rows = np.vstack([known, self._beyond(boxes, counts)])
            first = np.unique(rows, axis=0, return_index=True)[1]
            boxes, known = as_boxes(rows[first[first >= len(known)]]), rows[first]
        return as_boxes(known)
