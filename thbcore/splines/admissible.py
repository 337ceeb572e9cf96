"""REFINE: splitting the marked elements, and enough others to keep the mesh admissible.

A mesh is *admissible of class m* if the basis functions on any element come from at most m
successive levels. Admissibility "T" asks this of the truncated basis, and "H" of the untruncated
one too. A *cell* is an active or a refined element of any level.

For an element Q of level l, the *support extension* S(Q, k) consists of the cells of level k that
share a B-spline of level k with Q. The *neighbourhood* N(Q, m) consists of the elements of level l
- m + 1 that meet S(Q, l - m + 2) for "T", or lie in S(Q, l - m + 1) for "H". They must be split
whenever Q is.
"""

from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from thbcore.splines.gluing import Boxes
from thbcore.splines.mesh import Mesh, require_mesh
from thbcore.support.arrays import Bools, Ints, boxes
from thbcore.support.errors import InputError

Admissibility = Literal["T", "H"]
Ranges = tuple[Ints, Ints, Ints]
"""Boxes of cells: their levels [n], and their first and last indices [n, d]."""


def continued(mesh: Mesh, level: Ints, low: Ints, high: Ints, ends: Bools) -> Ranges:
    """The given boxes of cells, followed by their continuations across the patch interfaces.

    Each box is the support of some B-splines within one patch. `ends` [n, 2d] flags the sides of
    the patch on which these B-splines do not vanish, and only there does the box continue.
    """
    patch = mesh.patch_of(level, low)
    first = mesh.first_cells[level, patch]
    in_patch = Boxes(level, patch, low - first, high - first, ends)
    beyond = mesh.gluing.continued(in_patch, mesh.cell_counts)
    first = mesh.first_cells[beyond.level, beyond.patch]
    low, high = np.vstack([low, first + beyond.low]), np.vstack([high, first + beyond.high])
    return np.append(level, beyond.level), low, high


def _extension(mesh: Mesh, cells: Ints) -> Ranges:
    """The support extensions of some cells on their own level, as boxes of cells."""
    level, index = mesh.cell_level[cells], mesh.cell_index[cells]
    ranges = [t.support_extension(level, index[:, k]) for k, t in enumerate(mesh.knots)]
    low, high = np.stack(ranges, axis=2)
    if not mesh.gluing:
        return level, low, high
    patch = mesh.patch_of(level, index)
    ends = [index == mesh.first_cells[level, patch + end] - end for end in (0, 1)]
    return continued(mesh, level, low, high, np.stack(ends, axis=2).reshape(-1, 2 * mesh.dim))


def cells_of(level: Ints, low: Ints, high: Ints) -> tuple[Ints, Ints]:
    """The levels [n] and indices [n, d] of all cells in the inclusive ranges `low` to `high`."""
    box, index = boxes(low, high)
    return level[box], index


def check_class(m: object, admissibility: object) -> None:
    """Refuse what is no class of admissibility."""
    is_class = m == np.inf or (isinstance(m, Integral) and int(m) >= 2)
    if not (is_class and isinstance(admissibility, str) and admissibility in ("T", "H")):
        raise InputError("the class m is an integer, at least 2, and admissibility is 'T' or 'H'")


def required_cells(
    mesh: Mesh, cells: Ints, m: int, admissibility: Admissibility
) -> tuple[Ints, Ints]:
    """The cells of level l - m + 1 that must be refined before the given cells of level l are.

    They are returned as levels [n] and indices [n, d], and need not exist in the mesh.
    """
    check_class(m, admissibility)
    cells = cells[mesh.cell_level[cells] >= m - 1]
    for _ in range(min(m - 2 if admissibility == "T" else m - 1, mesh.levels)):
        cells = mesh.parent[cells]
    level, low, high = _extension(mesh, np.unique(cells))
    if admissibility == "T":
        return cells_of(level - 1, low // mesh.split, high // mesh.split)
    return cells_of(level, low, high)


def support_extension(mesh: Mesh, element: int, level: int) -> Ints:
    """The support extension S(Q, k): the cells of level k that share a B-spline of level k with Q.

    Args:
        mesh: the mesh that Q belongs to.
        element: the number of Q.
        level: k.

    Returns:
        [n, d] the indices of those cells in the full grid of level k.

    Examples:
        >>> import thbcore
        >>> mesh = thbcore.first_mesh(thbcore.make_case(problem="sine", dim=1, elements=9))
        >>> thbcore.support_extension(mesh, element=4, level=0).ravel().tolist()
        [2, 3, 4, 5, 6]
    """
    cell = require_mesh(mesh).cells[mesh.selection([element])]
    if not 0 <= level <= mesh.level[element]:
        raise InputError(f"the level must lie between 0 and the element's, {mesh.level[element]}")
    for _ in range(mesh.level[element] - level):
        cell = mesh.parent[cell]
    index = cells_of(*_extension(mesh, cell))[1]
    return np.unique(index[:, ::-1], axis=0)[:, ::-1]


def neighborhood(
    mesh: Mesh, elements: ArrayLike, m: int = 2, admissibility: Admissibility = "T"
) -> Ints:
    """The coarser elements that must be split along with some given ones, to keep the class m.

    Args:
        mesh: the mesh that the elements belong to.
        elements: their numbers, or a boolean for each element.
        m: the class of admissibility.
        admissibility: "T" or "H", as for `refine`.

    Returns:
        The element numbers of the neighbourhoods N(Q, m) of all given elements Q. If Q has the
        level l, its neighbourhood holds elements of level l - m + 1.

    Examples:
        >>> import thbcore
        >>> mesh = thbcore.refine(thbcore.first_mesh(thbcore.make_case(problem="sine")), [5])
        >>> len(thbcore.neighborhood(mesh, [len(mesh) - 1], m=2))
        8
    """
    cells = require_mesh(mesh).cells[mesh.selection(elements)]
    level, index = required_cells(mesh, cells, m, admissibility)
    cells = mesh.find(level, index)
    cells = cells[(mesh.cell_level[cells] == level) & ~mesh.refined[cells]]
    return mesh.element_of_cell[np.unique(cells)]


def refine(
    mesh: Mesh, marked: ArrayLike, m: int | None = 2, admissibility: Admissibility = "T"
) -> Mesh:
    """REFINE: split the marked elements, and as many others as keep the mesh admissible.

    Args:
        mesh: the mesh to refine. It is not changed.
        marked: element numbers, or a boolean for each element.
        m: the class of admissibility. With None, only the marked elements are split.
        admissibility: "T" bounds the levels of the THB-splines on an element, and "H" those of
            the HB-splines too.

    Returns:
        A new `Mesh`.

    Examples:
        >>> import thbcore
        >>> mesh = thbcore.refine(thbcore.first_mesh(thbcore.make_case(problem="sine")), [5])
        >>> marked = mesh.level == 1
        >>> len(thbcore.refine(mesh, marked, m=None)), len(thbcore.refine(mesh, marked, m=2))
        (31, 55)
    """
    chosen = np.zeros(len(require_mesh(mesh)), dtype=bool)
    front = mesh.selection(marked)
    while len(front):
        chosen[front] = True
        if m is None:
            break
        front = neighborhood(mesh, front, m, admissibility)
        front = front[~chosen[front]]
    return mesh.subdivide(chosen)


def is_strictly_admissible(
    mesh: Mesh, m: int, admissibility: Admissibility = "T", coarser: Mesh | None = None
) -> bool:
    """Whether the mesh is graded enough to be strictly admissible of class m.

    For "T" this means Ω^l ⊆ ω^(l - m + 1) on every level. Here Ω^l is the region that the cells of
    level l cover, and ω^k the union of the cells of level k whose support extension lies in Ω^k.
    For "H" the inclusion is stricter.

    Args:
        coarser: a strictly admissible mesh that this one refines. Only the cells that have been
            refined since then need to be checked.
    """
    cells = np.flatnonzero(mesh.refined)
    if coarser:
        cells = cells[~coarser.refined[mesh.cells_in(coarser)[cells]]]
    level, index = required_cells(mesh, cells, m, admissibility)
    return bool(mesh.refined[mesh.find(level, index)].all())
