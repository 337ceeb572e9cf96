"""The hierarchical mesh: a forest of cells, stored level by level."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from thbcore.splines.knots import Knots
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices
from thbcore.support.errors import BreakdownError, InputError
from thbcore.support.kernels import kernel


@kernel("void(i8[::1], i8[:, ::1], i8, i8[::1], i8[:, ::1], i8[::1])")
def _grow(child: Ints, places: Ints, split: int, level: Ints, index: Ints, parent: Ints) -> None:
    for cell in range(len(child)):
        if child[cell] >= 0:
            for c in range(len(places)):
                new = child[cell] + c
                level[new], parent[new] = level[cell] + 1, cell
                for k in range(index.shape[1]):
                    index[new, k] = index[cell, k] * split + places[c, k]


@kernel("void(i8[::1], b1[::1], i8, i8, b1[::1])")
def _split(child: Ints, chosen: Bools, roots: int, children: int, refined: Bools) -> None:
    old = np.full(len(refined), -1)
    for cell in range(roots):
        old[cell] = cell
    end = roots
    for cell in range(len(refined)):
        was = old[cell]
        if was >= 0 and (chosen[was] or child[was] >= 0):
            refined[cell] = True
            if child[was] >= 0:
                for c in range(children):
                    old[end + c] = child[was] + c
            end += children


@kernel("void(i8[::1], i8[::1], i8, i8[::1])")
def _match(child: Ints, other_child: Ints, children: int, match: Ints) -> None:
    for cell in range(len(child)):
        if child[cell] >= 0:
            first = other_child[match[cell]]
            for c in range(children):
                match[child[cell] + c] = first + c if first >= 0 else match[cell]


@kernel("void(i8[::1], i8[::1], i8, i8[::1], i8[:, ::1], i8[::1])")
def _descend(child: Ints, roots: Ints, split: int, level: Ints, index: Ints, found: Ints) -> None:
    for n in range(len(level)):
        size = 1
        for _ in range(level[n]):
            size *= split
        cell = 0
        for k in range(len(roots) - 1, -1, -1):
            cell = cell * roots[k] + index[n, k] // size
        while size > 1 and child[cell] >= 0:
            size //= split
            place = 0
            for k in range(len(roots) - 1, -1, -1):
                place = place * split + index[n, k] // size % split
            cell = child[cell] + place
        found[n] = cell


class Mesh:
    """An immutable hierarchical mesh. Its *elements* are the cells that are not refined.

    Cells are listed by level. Level 0 runs with the first index fastest, and the children of
    the refined cells follow in the order of their parents, so that the flags `refined` are
    the whole mesh. Elements keep the order of the cells.

    Attributes:
        level: [elements] the level of each element.
        index: [elements, d] its place in the full grid of that level.
    """

    def __init__(self, knots: Sequence[Knots], refined: Bools | None = None) -> None:
        self.knots = tuple(knots)
        self.dim = len(self.knots)
        self.degree = tuple(direction.degree for direction in self.knots)
        self.split = self.knots[0].split
        self.max_levels = min(len(direction.cells) for direction in self.knots)
        self._roots = np.array([direction.cells[0] for direction in self.knots])
        self._children = self.split**self.dim
        roots = int(self._roots.prod())
        self.refined = np.zeros(roots, dtype=bool) if refined is None else refined
        cells = len(self.refined)
        first = roots + self._children * (np.cumsum(self.refined) - 1)
        self.child = np.where(self.refined, first, -1)
        orphans = self.refined & (first <= np.arange(cells))
        if cells != roots + self._children * self.refined.sum() or orphans.any():
            raise InputError("the flags of the refined cells do not form a mesh")
        self.cell_level = np.zeros(cells, dtype=np.int64)
        self.cell_index = np.zeros((cells, self.dim), dtype=np.int64)
        self.cell_index[:roots] = multi_indices(tuple(self._roots))
        self.parent = np.full(cells, -1)
        places = multi_indices((self.split,) * self.dim)
        _grow(self.child, places, self.split, self.cell_level, self.cell_index, self.parent)
        self.levels = int(self.cell_level[-1]) + 1
        if self.levels > self.max_levels:
            raise BreakdownError(f"64-bit cell indices end at {self.max_levels} levels")
        self.cells = np.flatnonzero(~self.refined)
        self.level = self.cell_level[self.cells]
        self.index = self.cell_index.take(self.cells, axis=0)

    def __len__(self) -> int:
        return len(self.cells)

    def __repr__(self) -> str:
        return f"<Mesh: {len(self)} elements on {self.levels} levels, d = {self.dim}>"

    @cached_property
    def element_of_cell(self) -> Ints:
        """[cells] the number of each cell as an element, or -1."""
        return np.where(self.refined, -1, np.cumsum(~self.refined) - 1)

    def widths(self, elements: Ints | slice = slice(None)) -> Floats:
        """[elements, d] side lengths in the parameter domain."""
        level, index = self.level[elements], self.index[elements]
        return np.stack([t.width(level, index[:, k]) for k, t in enumerate(self.knots)], axis=1)

    def bounds(self) -> tuple[Floats, Floats]:
        """The low and the high corner, each [elements, d], in the parameter domain."""
        low, high = (
            np.stack([t.position(self.level, index[:, k]) for k, t in enumerate(self.knots)], 1)
            for index in (self.index, self.index + 1)
        )
        return low, high

    def selection(self, elements: ArrayLike) -> Ints:
        """Sorted element numbers, from numbers or from one flag per element."""
        given = np.asarray(sorted(elements) if isinstance(elements, set) else elements)
        if given.dtype == bool and given.shape == (len(self),):
            return np.flatnonzero(given)
        if given.size and (
            given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= len(self)
        ):
            raise InputError(f"elements are numbers below {len(self)}, or that many flags")
        if given.shape == (len(self),) and len(self) > 2 and given.max() <= 1:
            raise InputError("are these zeros and ones flags? Then give them as booleans")
        return np.unique(given).astype(np.int64)

    def subdivide(self, elements: ArrayLike) -> "Mesh":
        """Split these elements once, and no others."""
        cells = self.cells[self.selection(elements)]
        chosen = np.zeros_like(self.refined)
        chosen[cells] = True
        refined = np.zeros(len(chosen) + self._children * len(cells), dtype=bool)
        _split(self.child, chosen, int(self._roots.prod()), self._children, refined)
        return Mesh(self.knots, refined)

    def find(self, level: Ints, index: Ints) -> Ints:
        """The deepest cell of the mesh that contains each cell (level [n], index [n, d])."""
        found = np.empty(len(level), dtype=np.int64)
        level, index = np.ascontiguousarray(level), np.ascontiguousarray(index)
        _descend(self.child, self._roots, self.split, level, index, found)
        return found

    def cells_in(self, other: "Mesh") -> Ints:
        """For each cell, the deepest cell of `other` that contains it."""
        if other.knots != self.knots:
            raise InputError("the two meshes do not stem from the same first mesh")
        match = np.arange(len(self.refined))
        _match(self.child, other.child, self._children, match)
        return match

    def ancestors(self, coarse: "Mesh") -> Ints:
        """For each element, the element of `coarse` that holds it; -1 where `coarse` is finer."""
        return coarse.element_of_cell[self.cells_in(coarse)[self.cells]]

    def locate(self, points: ArrayLike) -> tuple[Ints, Floats]:
        """The element of each parameter point [n, d], and the point's coordinates in it."""
        given = np.asarray(points, dtype=float)
        if self.dim > 1 and given.shape[-1:] != (self.dim,):
            raise InputError(f"a point has {self.dim} coordinates")
        local = given.reshape(-1, self.dim).copy()
        index = np.empty(local.shape, dtype=np.int64)
        for k, knots in enumerate(self.knots):
            t, breaks = local[:, k], np.array(knots.breaks)
            if not np.all((t >= breaks[0]) & (t <= breaks[-1])):
                raise InputError(f"parameter {k + 1} must lie in [{breaks[0]:g}, {breaks[-1]:g}]")
            span = np.minimum(np.searchsorted(breaks, t, side="right") - 1, len(breaks) - 2)
            t = (t - breaks[span]) / knots.spans[span] * knots.parts
            part = np.minimum(t.astype(np.int64), knots.parts - 1)
            index[:, k], local[:, k] = span * knots.parts + part, t - part
        cell = self.find(np.zeros(len(index), dtype=np.int64), index)
        while (deeper := self.refined[cell]).any():
            t = local[deeper] * self.split
            part = np.minimum(t.astype(np.int64), self.split - 1)
            local[deeper] = t - part
            cell[deeper] = self.child[cell[deeper]] + part @ self.split ** np.arange(self.dim)
        return self.element_of_cell[cell], local
