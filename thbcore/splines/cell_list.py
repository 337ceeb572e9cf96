"""A list of cells, which need not form a mesh.

A *cell* is a box of the grid of some level. It is named by that level and by its index in the
level's full grid. A patch index counts from 0, whereas users count patches from 1.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from thbcore.splines.knots import Knots
from thbcore.support.arrays import Floats, Ints


class CellList:
    """Some cells of any levels, with their places and sizes. They are called its *elements*.

    Attributes:
        level: [elements] the level of each.
        index: [elements, d] its place in the full grid of that level. The indices of a patch
            follow those of the patch before it, in every direction.
        first_cells: [levels, patches + 1, d] where the indices of each patch begin.
    """

    level: Ints
    index: Ints

    def __init__(self, knots: Sequence[Knots]) -> None:
        self.knots = tuple(knots)
        self.dim = len(self.knots)
        self.degree = tuple(direction.degree for direction in self.knots)
        self.split = self.knots[0].split
        self.max_levels = min(len(direction.cells) for direction in self.knots)
        self.patches = len(self.knots[0].breaks)
        self.first_cells = np.stack([t.first_cells[: self.max_levels] for t in self.knots], axis=2)
        self._patch_of_root = np.repeat(np.arange(self.patches), np.diff(self.first_cells[0, :, 0]))

    @staticmethod
    def of(knots: Sequence[Knots], level: Ints, index: Ints) -> "CellList":
        """The list of the cells (level [n], index [n, d])."""
        cells = CellList(knots)
        cells.level, cells.index = level, index
        return cells

    def __len__(self) -> int:
        return len(self.level)

    def patch_of(self, level: Ints, index: Ints) -> Ints:
        """The patch, counted from 0, of cells (level [n], index [n, d])."""
        if self.patches == 1:
            return np.zeros(len(level), dtype=np.int64)
        return self._patch_of_root[index[:, 0] // self.split**level]

    @cached_property
    def patch_index(self) -> Ints:
        """The patch of each element, counted from 0."""
        return self.patch_of(self.level, self.index)

    @cached_property
    def corners(self) -> Floats:
        """The low and the high corner of each patch's parameter domain, as [2, patches, d]."""
        return np.array([[(breaks[0], breaks[-1]) for breaks in t.breaks] for t in self.knots]).T

    def shares(self, elements: Ints | slice = slice(None)) -> Floats:
        """The side lengths [elements, d] of some elements, relative to the whole domain.

        The domain is taken to be a unit cube that is made of equal patches.
        """
        lengths = np.ptp(self.corners, axis=0) * self.patches ** (1 / self.dim)
        return self.widths(elements) / lengths[self.patch_index[elements]]

    def widths(self, elements: Ints | slice = slice(None)) -> Floats:
        """The side lengths [elements, d] of some elements in the parameter domain."""
        level, index = self.level[elements], self.index[elements]
        return np.stack([t.width(level, index[:, k]) for k, t in enumerate(self.knots)], axis=1)

    def bounds(self) -> tuple[Floats, Floats]:
        """The corners of the elements, in the parameters of their patches.

        Returns:
            The low corners and the high corners, each [elements, d].
        """
        lines = list(zip(self.knots, self.index.T, strict=True))
        low, high = ([t.position(self.level, i, end) for t, i in lines] for end in (0, 1))
        return np.stack(low, axis=1), np.stack(high, axis=1)
