"""COARSEN, which merges elements, and the overlay of two meshes.

A *cell* is an active or a refined element of any level. A refined cell *requires* the coarser cells
that REFINE would have split before it, and a mesh is strictly admissible if all these are refined.
Both operations take a time that is linear in the number of cells, however many levels there are.
"""

import numpy as np
from numpy.typing import ArrayLike

from thbcore.splines.admissible import Admissibility, check_class, required_cells
from thbcore.splines.mesh import Mesh, require_mesh
from thbcore.support.arrays import Bools, Ints
from thbcore.support.errors import InputError
from thbcore.support.kernels import kernel


@kernel("void(i8[::1], i8[:, ::1], i8[::1], i8[:, ::1], i8[::1], i8[::1])")
def _probe(
    listed_level: Ints, listed_index: Ints, level: Ints, index: Ints, table: Ints, places: Ints
) -> None:
    """Look up cells (level, index) in a hash table, and fill in their `places` in a list, or -1.

    The table holds such places, or -1, and its length is a power of two. If `places` is empty, the
    cells are those of the list, and are entered into the table instead.
    """
    mask = len(table) - 1
    for n in range(len(level)):
        key = level[n]
        for k in range(index.shape[1]):
            key = (key * 0x2545F4914F6CDD1D + index[n, k]) * 0x2545F4914F6CDD1D
            key ^= key >> 32
        slot = key & mask
        while table[slot] >= 0:
            same = listed_level[table[slot]] == level[n]
            for k in range(index.shape[1]):
                same &= listed_index[table[slot], k] == index[n, k]
            if same:
                break
            slot = (slot + 1) & mask
        if len(places):
            places[n] = table[slot]
        else:
            table[slot] = n


class _RefinedCells:
    """The refined cells of a mesh in a hash table, since `Mesh.find` walks through all levels."""

    def __init__(self, mesh: Mesh) -> None:
        self._cells = np.flatnonzero(mesh.refined)
        self._listed = mesh.cell_level[self._cells], mesh.cell_index[self._cells]
        self._table = np.full(4 << len(self._cells).bit_length(), -1)
        _probe(*self._listed, *self._listed, self._table, np.arange(0))

    def find(self, level: Ints, index: Ints) -> Ints | None:
        """The numbers of the cells (level [n], index [n, d]), or None if one is not refined."""
        places = np.empty(len(level), dtype=np.int64)
        _probe(*self._listed, level, np.ascontiguousarray(index), self._table, places)
        return None if (places < 0).any() else self._cells[places]


def _keep_required(mesh: Mesh, kept: Bools, m: int, admissibility: Admissibility) -> None:
    """Add to the flags `kept` [cells] all that these cells require, directly or through others.

    Every refined cell is looked at once, so a mesh that is not admissible is noticed and refused.
    """
    refined = _RefinedCells(mesh)

    def required_by(cells: Ints) -> Ints:
        found = refined.find(*required_cells(mesh, cells, m, admissibility))
        if found is None:
            raise InputError(
                f"the mesh is not strictly {admissibility}-admissible of class m = {m}; "
                "give the `m` and the `admissibility` that it was refined with"
            )
        return found

    front = np.flatnonzero(kept)
    while len(front):
        found = required_by(front)
        front = np.unique(found[~kept[found]])
        kept[front] = True
    required_by(np.flatnonzero(mesh.refined & ~kept))


def coarsen(
    mesh: Mesh, marked: ArrayLike, m: int | None = 2, admissibility: Admissibility = "T"
) -> Mesh:
    """COARSEN: merge marked elements into their parents, as far as the mesh stays admissible.

    The children of a cell are merged if all of them are marked elements, so a call takes back at
    most one level. The result is the coarsest strictly admissible refinement of the merged mesh,
    as in the algorithm of Carraturo, Giannelli, Reali and Vázquez. Elements of level 0 stay.

    No element may reach over two of a THB geometry's. On such a geometry, nothing is therefore
    merged into a level that lacks some of the lines of the geometry's finest level.

    Args:
        mesh: a mesh that is strictly admissible for `m` and `admissibility`. It is not changed.
        marked: element numbers, or a boolean for each element.
        m: the class of admissibility. With None, any mesh is taken, and no merger is held back.
        admissibility: "T" or "H", as for `refine`.

    Returns:
        A new `Mesh`.

    Examples:
        >>> import thbcore
        >>> mesh = thbcore.refine(thbcore.first_mesh(thbcore.make_case(problem="sine")), [5])
        >>> mesh = thbcore.refine(mesh, mesh.level == 1)
        >>> [len(thbcore.coarsen(mesh, mesh.level == level)) for level in (1, 2)]
        [55, 43]
    """
    stays = np.ones(len(require_mesh(mesh).refined), dtype=bool)
    stays[mesh.cells[mesh.selection(marked)]] = False
    check_class(2 if m is None else m, admissibility)
    is_root, kept = mesh.parent < 0, np.zeros_like(mesh.refined)
    kept[mesh.parent[stays & ~is_root]] = True
    for knots in mesh.knots:
        if knots.seam_level:
            has_all_lines = knots.cells_per_span[mesh.cell_level] % 2**knots.seam_level == 0
            kept |= mesh.refined & ~has_all_lines
    if m is not None:
        _keep_required(mesh, kept, m, admissibility)
    return Mesh(mesh.knots, kept[is_root | kept[mesh.parent]], mesh.gluing)


@kernel("i8(i8[::1], i8[::1], i8, i8, b1[::1])")
def _unite(child_a: Ints, child_b: Ints, roots: int, children: int, refined: Bools) -> int:
    """Flag the cells that either of two meshes refines, and return the number of all cells."""
    in_a, in_b = np.arange(len(refined)), np.arange(len(refined))  # -1 where a mesh lacks the cell
    cell, end = 0, roots
    while cell < end:
        first_a = child_a[in_a[cell]] if in_a[cell] >= 0 else -1
        first_b = child_b[in_b[cell]] if in_b[cell] >= 0 else -1
        if first_a >= 0 or first_b >= 0:
            refined[cell] = True
            for c in range(children):
                in_a[end + c] = first_a + c if first_a >= 0 else -1
                in_b[end + c] = first_b + c if first_b >= 0 else -1
            end += children
        cell += 1
    return end


def overlay(a: Mesh, b: Mesh) -> Mesh:
    """The coarsest mesh that refines two others. It is strictly admissible if both of them are.

    Args:
        a: a mesh.
        b: another mesh of the same case.

    Returns:
        A new `Mesh`, whose space holds the splines of both.

    Examples:
        >>> import thbcore
        >>> mesh = thbcore.first_mesh(thbcore.make_case(problem="sine"))
        >>> thbcore.overlay(thbcore.refine(mesh, [0, 5]), thbcore.refine(mesh, [5, 15]))
        <Mesh: 25 elements on 2 levels, d = 2>
    """
    require_mesh(a).check_alike(require_mesh(b))
    refined = np.zeros(len(a.refined) + len(b.refined), dtype=bool)
    cells = _unite(a.child, b.child, int((a.parent < 0).sum()), a.split**a.dim, refined)
    return Mesh(a.knots, refined[:cells].copy(), a.gluing)
