"""REFINE: support extensions, neighbourhoods, and the closure that keeps a mesh admissible."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Ints, ranges
from thbcore.support.errors import InputError

Admissibility = Literal["T", "H"]


def _extension(mesh: Mesh, cells: Ints) -> tuple[Ints, Ints]:
    """The first and last index [n, d] of the support extension of cells, on their own level."""
    level, index = mesh.cell_level[cells], mesh.cell_index[cells]
    ends = [t.support_extension(level, index[:, k]) for k, t in enumerate(mesh.knots)]
    return np.stack([low for low, _ in ends], 1), np.stack([high for _, high in ends], 1)


def _boxes(level: Ints, low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """The level and index of all cells in boxes of indices."""
    sides = high - low + 1
    counts = sides.prod(axis=1)
    rest = ranges(np.zeros_like(counts), counts)
    index = np.repeat(low, counts, axis=0)
    for k in range(index.shape[1]):
        rest, step = np.divmod(rest, np.repeat(sides[:, k], counts))
        index[:, k] += step
    return np.repeat(level, counts), index


def _required(mesh: Mesh, cells: Ints, m: int, admissibility: Admissibility) -> tuple[Ints, Ints]:
    """The cells of level l - m + 1 that must be refined before cells of level l are."""
    if m < 2 or admissibility not in ("T", "H"):
        raise InputError("the class m is at least 2, and admissibility is 'T' or 'H'")
    cells = cells[mesh.cell_level[cells] >= m - 1]
    for _ in range(min(m - 2 if admissibility == "T" else m - 1, mesh.levels)):
        cells = mesh.parent[cells]
    cells = np.unique(cells)
    low, high = _extension(mesh, cells)
    if admissibility == "T":
        return _boxes(mesh.cell_level[cells] - 1, low // mesh.split, high // mesh.split)
    return _boxes(mesh.cell_level[cells], low, high)


def support_extension(mesh: Mesh, element: int, level: int) -> Ints:
    """S(Q, k): the indices [n, d] of the level-k cells that share a B-spline of level k with Q."""
    cell = mesh.cells[mesh.selection([element])]
    if not 0 <= level <= mesh.level[element]:
        raise InputError(f"the level must lie between 0 and the element's, {mesh.level[element]}")
    for _ in range(mesh.level[element] - level):
        cell = mesh.parent[cell]
    return _boxes(mesh.cell_level[cell], *_extension(mesh, cell))[1]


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
