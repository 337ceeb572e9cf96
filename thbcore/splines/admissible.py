"""REFINE: support extensions, neighbourhoods, and the closure that keeps a mesh admissible."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from thbcore.splines.gluing import Boxes
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Bools, Ints, boxes
from thbcore.support.errors import InputError

Admissibility = Literal["T", "H"]
Ranges = tuple[Ints, Ints, Ints]
"""Boxes of cells: their levels [n], and their first and last indices [n, d]."""


def continued(mesh: Mesh, level: Ints, low: Ints, high: Ints, ends: Bools) -> Ranges:
    """Boxes of cells, with what lies beyond the interfaces on the sides `ends` [n, 2d]."""
    patch = mesh.patch_of(level, low)
    first = mesh.first_cells[level, patch]
    more = mesh.gluing.continued(
        Boxes(level, patch, low - first, high - first, ends), mesh.cell_counts
    )
    first = mesh.first_cells[more.level, more.patch]
    return (
        np.append(level, more.level),
        np.vstack([low, first + more.low]),
        np.vstack([high, first + more.high]),
    )


def _extension(mesh: Mesh, cells: Ints) -> Ranges:
    """The support extensions of cells, on their own level."""
    level, index = mesh.cell_level[cells], mesh.cell_index[cells]
    ranges = [t.support_extension(level, index[:, k]) for k, t in enumerate(mesh.knots)]
    low, high = np.stack(ranges, axis=2)
    if not mesh.gluing:
        return level, low, high
    patch = mesh.patch_of(level, index)
    ends = [index == mesh.first_cells[level, patch + end] - end for end in (0, 1)]
    return continued(mesh, level, low, high, np.stack(ends, axis=2).reshape(-1, 2 * mesh.dim))


def cells_of(level: Ints, low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """The level and index of all cells in some boxes."""
    box, index = boxes(low, high)
    return level[box], index


def _required(mesh: Mesh, cells: Ints, m: int, admissibility: Admissibility) -> tuple[Ints, Ints]:
    """The cells of level l - m + 1 that must be refined before cells of level l are."""
    if m < 2 or admissibility not in ("T", "H"):
        raise InputError("the class m is at least 2, and admissibility is 'T' or 'H'")
    cells = cells[mesh.cell_level[cells] >= m - 1]
    for _ in range(min(m - 2 if admissibility == "T" else m - 1, mesh.levels)):
        cells = mesh.parent[cells]
    level, low, high = _extension(mesh, np.unique(cells))
    if admissibility == "T":
        return cells_of(level - 1, low // mesh.split, high // mesh.split)
    return cells_of(level, low, high)


def support_extension(mesh: Mesh, element: int, level: int) -> Ints:
    """S(Q, k): the indices [n, d] of the level-k cells that share a B-spline of level k with Q."""
    cell = mesh.cells[mesh.selection([element])]
    if not 0 <= level <= mesh.level[element]:
        raise InputError(f"the level must lie between 0 and the element's, {mesh.level[element]}")
    for _ in range(mesh.level[element] - level):
        cell = mesh.parent[cell]
    index = cells_of(*_extension(mesh, cell))[1]
    return np.unique(index[:, ::-1], axis=0)[:, ::-1]


def neighborhood(
    mesh: Mesh, elements: ArrayLike, m: int = 2, admissibility: Admissibility = "T"
) -> Ints:
    """N(Q, m), united over the given elements: elements of level l - m + 1 near Q."""
    level, index = _required(mesh, mesh.cells[mesh.selection(elements)], m, admissibility)
    found = mesh.find(level, index)
    found = found[(mesh.cell_level[found] == level) & ~mesh.refined[found]]
    return mesh.element_of_cell[np.unique(found)]


def refine(
    mesh: Mesh, marked: ArrayLike, m: int | None = 2, admissibility: Admissibility = "T"
) -> Mesh:
    """Split the marked elements and, recursively, their neighbourhoods. m = None: no closure."""
    chosen = np.zeros(len(mesh), dtype=bool)
    front = mesh.selection(marked)
    while len(front):
        chosen[front] = True
        if m is None:
            break
        front = neighborhood(mesh, front, m, admissibility)
        front = front[~chosen[front]]
    return mesh.subdivide(chosen)


def is_strictly_admissible(mesh: Mesh, m: int, admissibility: Admissibility = "T") -> bool:
    """Whether Ω^l ⊆ ω^(l - m + 1) on every level, or the stricter inclusion for "H"."""
    level, index = _required(mesh, np.flatnonzero(mesh.refined), m, admissibility)
    return bool(mesh.refined[mesh.find(level, index)].all())
