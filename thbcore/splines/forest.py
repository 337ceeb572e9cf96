"""The compiled walks through the cells of a hierarchical mesh.

A *cell* is an active or a refined element of any level. Cells are listed level by level, with the
children of one cell side by side. The array `child` holds the first child of each cell, or -1.
"""

import numpy as np

from thbcore.support.arrays import Bools, Ints
from thbcore.support.kernels import kernel


@kernel("void(i8[::1], i8[:, ::1], i8, i8[::1], i8[:, ::1], i8[::1])")
def grow(child: Ints, places: Ints, split: int, level: Ints, index: Ints, parent: Ints) -> None:
    """Fill in the `level`, `index` and `parent` of all cells below level 0."""
    for cell in range(len(child)):
        if child[cell] >= 0:
            for c in range(len(places)):
                new = child[cell] + c
                level[new], parent[new] = level[cell] + 1, cell
                for k in range(index.shape[1]):
                    index[new, k] = index[cell, k] * split + places[c, k]


@kernel("void(i8[::1], b1[::1], i8, i8, b1[::1])")
def split_cells(child: Ints, chosen: Bools, roots: int, children: int, refined: Bools) -> None:
    """Fill in the flags `refined` of the mesh that results from splitting the `chosen` cells."""
    old_cells = np.full(len(refined), -1)
    for cell in range(roots):
        old_cells[cell] = cell
    end = roots
    for cell in range(len(refined)):
        old_cell = old_cells[cell]
        if old_cell >= 0 and (chosen[old_cell] or child[old_cell] >= 0):
            refined[cell] = True
            if child[old_cell] >= 0:
                for c in range(children):
                    old_cells[end + c] = child[old_cell] + c
            end += children


@kernel("void(i8[::1], i8[::1], i8, i8[::1])")
def match_cells(child: Ints, other_child: Ints, children: int, match: Ints) -> None:
    """Fill in the deepest cell of another mesh that contains each cell below level 0."""
    for cell in range(len(child)):
        if child[cell] >= 0:
            first = other_child[match[cell]]
            for c in range(children):
                match[child[cell] + c] = first + c if first >= 0 else match[cell]


@kernel("void(i8[::1], i8[::1], i8[:, ::1], i8[::1], i8, i8[::1], i8[:, ::1], i8[::1])")
def descend(
    child: Ints,
    patch_of_root: Ints,
    starts: Ints,
    roots: Ints,
    split: int,
    level: Ints,
    index: Ints,
    cells: Ints,
) -> None:
    """Find the deepest cell that contains each (level, index), by walking down from level 0."""
    places, root = np.empty(64, dtype=np.int64), np.empty(index.shape[1], dtype=np.int64)
    for n in range(len(level)):
        # The digits of the index in base `split` say which child to take on each level.
        # Division is slow, so base 2 uses a shift.
        for depth in range(level[n]):
            places[depth] = 0
        for k in range(index.shape[1] - 1, -1, -1):
            remaining = index[n, k]
            for depth in range(level[n] - 1, -1, -1):
                above = remaining >> 1 if split == 2 else remaining // split
                places[depth], remaining = places[depth] * split + remaining - above * split, above
            root[k] = remaining
        cell, patch = 0, patch_of_root[root[0]]
        for k in range(index.shape[1] - 1, -1, -1):
            first = starts[patch, k]
            cell = cell * (starts[patch + 1, k] - first) + root[k] - first
        cell += roots[patch]
        for depth in range(level[n]):
            if child[cell] < 0:
                break
            cell = child[cell] + places[depth]
        cells[n] = cell
