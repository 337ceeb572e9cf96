"""The hierarchical mesh: a forest of cells, stored level by level.

A *cell* is a box of the grid of some level. It is either refined, and then has children on the next
level, or it is an *element* of the mesh. A cell is named by its level and its index in the full
grid of that level. A patch index counts from 0, whereas users count patches from 1. A `CellList`
holds any cells, which need not form a mesh.
"""

from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thbcore.splines import forest
from thbcore.splines.gluing import Gluing
from thbcore.splines.knots import Knots
from thbcore.support.arrays import Bools, Floats, Ints, boxes, multi_indices
from thbcore.support.errors import BreakdownError, InputError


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


class Mesh(CellList):
    """A hierarchical mesh, as `first_mesh`, `refine` and `coarsen` return it.

    `len(mesh)` counts its elements. It carries the degree and the knots of its case, and serves
    only cases that share them.

    The elements are the cells that are not refined. Cells are listed by level. Level 0 runs patch
    by patch with the first index fastest, and the children of the refined cells follow in the order
    of their parents. So one flag per cell is the whole mesh. Elements keep the order of the cells.

    Attributes:
        dim: the dimension d.
        levels: the number of levels.
        level: [elements] the level of each element, from 0.
        index: [elements, d] its place in the full grid of that level. The indices of a patch begin
            where those of the patch before end.
        cells: [elements] the number of each element as a cell.
        cell_level, cell_index: [cells] and [cells, d] the level and index of every cell.
        parent, child: [cells] the parent and the first child of each cell, or -1.

    Examples:
        >>> import thbcore
        >>> mesh = thbcore.refine(thbcore.first_mesh(thbcore.make_case(problem="sine")), [0])
        >>> (element,), _ = mesh.locate([0.2, 0.1])
        >>> low, high = mesh.bounds()
        >>> print(mesh.level[element], low[element], high[element])
        1 [0.125 0.   ] [0.25  0.125]
    """

    def __init__(
        self, knots: Sequence[Knots], refined: Bools | None = None, gluing: Gluing | None = None
    ) -> None:
        super().__init__(knots)
        self.gluing = Gluing(self.dim, self.patches) if gluing is None else gluing
        starts, sides = self.first_cells[0, :-1], np.diff(self.first_cells[0], axis=0)
        self._roots = np.cumsum([0, *sides.prod(axis=1)])
        self._children, roots = self.split**self.dim, int(self._roots[-1])
        self.refined = np.zeros(roots, dtype=bool) if refined is None else refined
        cells = len(self.refined)
        first = roots + self._children * (np.cumsum(self.refined) - 1)
        self.child = np.where(self.refined, first, -1)
        orphans = self.refined & (first <= np.arange(cells))
        if cells != roots + self._children * self.refined.sum() or orphans.any():
            raise InputError("the flags of the refined cells do not form a mesh")
        self.cell_level = np.zeros(cells, dtype=np.int64)
        self.cell_index = np.zeros((cells, self.dim), dtype=np.int64)
        self.cell_index[:roots] = boxes(starts, starts + sides - 1)[1]
        self.parent = np.full(cells, -1)
        places = multi_indices((self.split,) * self.dim)
        forest.grow(self.child, places, self.split, self.cell_level, self.cell_index, self.parent)
        self.levels = int(self.cell_level[-1]) + 1
        if self.levels > self.max_levels:
            raise BreakdownError(f"64-bit cell indices end at {self.max_levels} levels")
        self.cells = np.flatnonzero(~self.refined)
        self.level = self.cell_level[self.cells]
        self.index = self.cell_index.take(self.cells, axis=0)

    def __reduce__(self) -> tuple[type, tuple[Sequence[Knots], Bools, Gluing]]:
        """Only the knots, the flags and the gluing are pickled. All else follows from them."""
        return Mesh, (self.knots, self.refined, self.gluing)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle of the first two releases, which holds all attributes."""
        knots = [astuple(direction) for direction in state["knots"]]
        if "gluing" not in state:  # the first release had one patch, and listed only its breaks
            knots = [(p, (breaks,), (counts,), *rest) for p, breaks, counts, *rest in knots]
        Mesh.__init__(self, [Knots(*k) for k in knots], state["refined"], state.get("gluing"))

    def __repr__(self) -> str:
        return f"<Mesh: {len(self)} elements on {self.levels} levels, d = {self.dim}>"

    @cached_property
    def element_of_cell(self) -> Ints:
        """The number of each cell as an element, or -1 if it is refined, as an array [cells]."""
        return np.where(self.refined, -1, np.cumsum(~self.refined) - 1)

    @property
    def patch(self) -> Ints:
        """The patch of each element, counted from 1 as in a case file."""
        return self.patch_index + 1

    @cached_property
    def cell_counts(self) -> Ints:
        """The number of cells per direction in the full grids, as [levels, patches, d]."""
        return np.diff(self.first_cells, axis=1)

    def touching(self, sides: Sequence[int] | Ints, k: int) -> tuple[Ints, Ints]:
        """The elements that touch one of the given sides whose normal is direction k.

        Sides count from 0 through all patches. The second result holds 0 for each element that
        touches with its low end, and 1 for each that does with its high end.
        """
        chosen = np.zeros((self.patches, self.dim, 2), dtype=bool)
        chosen.flat[np.asarray(sides, dtype=np.int64)] = True
        touches = np.zeros((2, len(self)), dtype=bool)
        for end in np.flatnonzero(chosen[:, k].any(axis=0)):
            limit = self.first_cells[self.level, self.patch_index + end, k] - end
            touches[end] = chosen[self.patch_index, k, end] & (self.index[:, k] == limit)
        ends, elements = np.nonzero(touches)
        return elements, ends

    def selection(self, elements: ArrayLike) -> Ints:
        """Sorted element numbers, from numbers or from one flag per element."""
        flags = np.asarray(elements)
        if flags.dtype == bool and flags.size and flags.shape != (len(self),):
            shape = " by ".join(map(str, flags.shape or [1]))
            raise InputError(f"the mesh has {len(self)} elements, but there are {shape} flags")
        return selected_numbers(elements, len(self), "elements are numbers")

    def subdivide(self, elements: ArrayLike) -> "Mesh":
        """The mesh in which these elements, and no others, are split once."""
        cells = self.cells[self.selection(elements)]
        chosen = np.zeros_like(self.refined)
        chosen[cells] = True
        refined = np.zeros(len(chosen) + self._children * len(cells), dtype=bool)
        forest.split_cells(self.child, chosen, int(self._roots[-1]), self._children, refined)
        return Mesh(self.knots, refined, self.gluing)

    def uniformly_refined(self) -> "Mesh":
        """The mesh with every element split once."""
        return self.subdivide(np.arange(len(self)))

    def find(self, level: Ints, index: Ints) -> Ints:
        """The deepest cell of the mesh that contains each cell (level [n], index [n, d])."""
        cells = np.empty(len(level), dtype=np.int64)
        level, index = np.ascontiguousarray(level), np.ascontiguousarray(index)
        roots = self._patch_of_root, self.first_cells[0], self._roots
        forest.descend(self.child, *roots, self.split, level, index, cells)
        return cells

    def check_alike(self, other: "Mesh") -> None:
        """Refuse a mesh of another case, whose cells or B-splines are not those of this one."""
        if other.knots != self.knots or other.gluing != self.gluing:
            what = "degree, regularity, elements, split or the geometry's knots"
            what = "the interfaces of their patches" if other.knots == self.knots else what
            raise InputError(f"the two meshes do not stem from the same first mesh: {what} differ")

    def cells_in(self, other: "Mesh") -> Ints:
        """For each cell, the deepest cell of `other` that contains it."""
        self.check_alike(other)
        match = np.arange(len(self.refined))
        forest.match_cells(self.child, other.child, self._children, match)
        return match

    def ancestors(self, coarse: "Mesh") -> Ints:
        """For each element, the element of `coarse` that holds it; -1 where `coarse` is finer."""
        return coarse.element_of_cell[self.cells_in(coarse)[self.cells]]

    def patch_indices(self, patch: ArrayLike | None, count: int) -> Ints:
        """The patch indices [count] from 0, for a user's patch number or numbers from 1."""
        if patch is None and self.patches > 1:
            raise InputError("the domain has several patches, so parameters need a `patch`")
        given = np.asarray(1 if patch is None else patch)
        wrong = given.dtype.kind not in "iu" or given.size not in (1, count)
        if wrong or (given < 1).any() or (given > self.patches).any():
            raise InputError(f"`patch` is a number from 1 to {self.patches}, or one for each point")
        return np.broadcast_to(given.ravel().astype(np.int64) - 1, count)

    def locate(self, points: ArrayLike, patch: ArrayLike | None = None) -> tuple[Ints, Floats]:
        """Find the elements that hold some points.

        Args:
            points: [n, d] parameters.
            patch: on several patches, a number from 1 for all points, or one for each.

        Returns:
            The element [n] of each point, and its coordinates [n, d] in [0, 1] within that element.
        """
        given = np.asarray(points, dtype=float)
        if self.dim > 1 and given.shape[-1:] != (self.dim,):
            raise InputError(f"a point has {self.dim} coordinates")
        local = given.reshape(-1, self.dim).copy()
        patch_index = self.patch_indices(patch, len(local))
        index = np.empty(local.shape, dtype=np.int64)
        for k, knots in enumerate(self.knots):
            low, high = self.corners[:, patch_index, k]
            for n in np.flatnonzero(~((local[:, k] >= low) & (local[:, k] <= high))):
                raise InputError(f"parameter {k + 1} must lie in [{low[n]:g}, {high[n]:g}]")
            index[:, k], local[:, k] = knots.locate(patch_index, local[:, k])
        cell = self.find(np.zeros(len(index), dtype=np.int64), index)
        while (deeper := self.refined[cell]).any():
            t = local[deeper] * self.split
            part = np.minimum(t.astype(np.int64), self.split - 1)
            local[deeper] = t - part
            cell[deeper] = self.child[cell[deeper]] + part @ self.split ** np.arange(self.dim)
        return self.element_of_cell[cell], local


def selected_numbers(chosen: ArrayLike, count: int, rule: str) -> Ints:
    """The sorted numbers of some of `count` things, from their numbers or from a flag for each.

    `rule` begins the message for any other input.
    """
    given = np.asarray(sorted(chosen) if isinstance(chosen, set) else chosen)
    if given.dtype == bool and given.shape == (count,):
        return np.flatnonzero(given)
    if given.size and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= count):
        raise InputError(f"{rule} below {count}, or that many flags")
    if given.shape == (count,) and count > 2 and given.max() <= 1:
        raise InputError("are these zeros and ones flags? Then give them as booleans")
    return np.unique(given).astype(np.int64)


def require_mesh(mesh: object) -> Mesh:
    """The argument itself, which is refused unless it is a mesh."""
    if not isinstance(mesh, Mesh):
        hint = "; give its `.mesh`" if hasattr(mesh, "mesh") else ", as `first_mesh` returns it"
        raise InputError(f"got {type(mesh).__name__} in the place of a Mesh{hint}")
    return mesh
