"""Sets of faces of elements: on the sides of the domain, on interfaces, and inside the patches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from thbcore.galerkin.problem.problem import Problem
from thbcore.splines.mesh import CellList, Mesh
from thbcore.splines.quadrature.cells import Warped
from thbcore.splines.quadrature.pieces import Pieces, Rule
from thbcore.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class ElementSet:
    """Some elements of a mesh. They are sampled like a `FaceSet`, but have no normal."""

    mesh: CellList
    elements: Ints
    normal = None

    def whole(self, rule: Rule) -> Pieces:
        """One piece with a rule for each element."""
        return Pieces.whole(rule, len(self.elements))


@dataclass(frozen=True)
class FaceSet:
    """Faces normal to one direction, each seen from the finer of its elements."""

    mesh: Mesh
    normal: int
    elements: Ints
    side: Ints  # 0 at the element's low end, 1 at its high end
    neighbors: Ints | None = None  # None on the boundary
    interface: int | None = None  # a glued side that is turned like those of all these faces

    def __len__(self) -> int:
        return len(self.elements)

    def __getitem__(self, which: Ints | Bools) -> "FaceSet":
        neighbors = None if self.neighbors is None else self.neighbors[which]
        elements, side = self.elements[which], self.side[which]
        return replace(self, elements=elements, side=side, neighbors=neighbors)

    def renumbered(self, mesh: Mesh, numbers: Ints) -> "FaceSet":
        """These faces on another mesh, in which the present elements have the given `numbers`."""
        neighbors = None if self.neighbors is None else numbers[self.neighbors]
        return replace(self, mesh=mesh, elements=numbers[self.elements], neighbors=neighbors)

    @property
    def key(self) -> tuple[int, bytes, bytes, bytes]:
        """A value that is equal for equal sets of faces of one mesh."""
        neighbors = b"" if self.neighbors is None else self.neighbors.tobytes()
        return self.normal, self.elements.tobytes(), self.side.tobytes(), neighbors

    @property
    def far(self) -> tuple[int, Ints]:
        """The faces' normal direction and [faces] their end, in the neighbours' coordinates."""
        if self.interface is None:
            return self.normal, 1 - self.side
        normal, end = divmod(self.mesh.gluing.partner[self.interface] % (2 * self.mesh.dim), 2)
        return int(normal), np.full(len(self), end)

    def whole(self, rule: Rule) -> Pieces:
        """One piece with a rule for each face, in the coordinates of its element."""
        pieces = Pieces.whole(rule, len(self))
        pieces.low[self.normal] = self.side
        return pieces

    def ratios(self) -> Floats:
        """[faces] the width of each neighbour over that of the element."""
        assert self.neighbors is not None
        return self.mesh.split ** (self.mesh.level[self.elements] - self.mesh.level[self.neighbors])

    def across(self, pieces: Pieces) -> Pieces:
        """Pieces on these faces, in the coordinates of the neighbours."""
        ratio = self.ratios()[pieces.owner]
        shift = self.mesh.index[self.elements[pieces.owner]].T % ratio / ratio
        scale, side = np.ones(shift.shape) / ratio, self.far[1]
        shift[self.normal], scale[self.normal] = (side - self.side)[pieces.owner], 1
        pieces = pieces.moved(shift, scale)
        if self.interface is None:
            return pieces
        (axes,), (flips,) = self.mesh.gluing.turns(np.array([self.interface]))
        points = np.array([pieces.flat(pieces.coordinate(k)) for k in axes])
        points[flips] = 1 - points[flips]
        unit_weights = np.ones(points.shape[1:])
        return Warped(pieces.rule, pieces.owner, pieces.low, pieces.size, points, unit_weights)


def on_sides(mesh: Mesh, sides: Sequence[int] | Ints) -> list[FaceSet]:
    """The faces on some sides, which count from 0 through all patches."""
    normals = np.unique(np.asarray(sides, dtype=np.int64) // 2 % mesh.dim).tolist()
    return [FaceSet(mesh, k, *mesh.touching(sides, k)) for k in normals]


def side_numbers(where: FaceSet) -> Ints:
    """[faces] the sides on which they lie."""
    return 2 * (where.mesh.dim * where.mesh.patch_index[where.elements] + where.normal) + where.side


def on_interfaces(mesh: Mesh) -> list[FaceSet]:
    """The faces between patches, in sets that are turned alike."""
    gluing, sets = mesh.gluing, []
    for where in on_sides(mesh, np.flatnonzero(gluing.partner >= 0)):
        sides, level = side_numbers(where), mesh.level[where.elements]
        other, far = np.divmod(gluing.partner[sides], 2 * mesh.dim)
        first_cells = mesh.first_cells[level, mesh.patch_index[where.elements]]
        index = mesh.index[where.elements] - first_cells
        index = gluing.across(sides, index, mesh.cell_counts[level, other])
        neighbors = mesh.element_of_cell[mesh.find(level, index + mesh.first_cells[level, other])]
        is_first_side = sides < gluing.partner[sides]
        finer = (neighbors >= 0) & ((mesh.level[neighbors] < level) | is_first_side)
        axes, flips = gluing.turns(sides)
        turn = (2 * axes + flips) @ (2 * mesh.dim) ** np.arange(1, mesh.dim + 1) + far
        for kind in np.unique(turn[finer]):
            which = np.flatnonzero(finer & (turn == kind))
            sets.append(replace(where, neighbors=neighbors, interface=int(sides[which[0]]))[which])
    return sets


def _inside_patches(mesh: Mesh, k: int, chosen: Bools) -> list[FaceSet]:
    """Some of the faces normal to direction k that part two elements of one patch.

    Args:
        chosen: [2, elements] flags for the low and the high face of each element.
    """
    side, elements = np.nonzero(chosen)
    index = mesh.index[elements]
    index[:, k] += 2 * side - 1
    neighbors = mesh.element_of_cell[mesh.find(mesh.level[elements], index)]
    # Each face is taken once: from its finer element, or else from the lower one.
    finer = (neighbors >= 0) & ((mesh.level[neighbors] < mesh.level[elements]) | (side == 1))
    return [FaceSet(mesh, k, elements, side, neighbors)[finer]] if finer.any() else []


def inner_faces(mesh: Mesh) -> list[FaceSet]:
    """All faces between two elements."""
    sets = on_interfaces(mesh)
    for k in range(mesh.dim):
        first, end = (mesh.first_cells[mesh.level, mesh.patch_index + n, k] for n in (0, 1))
        index = mesh.index[:, k]
        sets += _inside_patches(mesh, k, np.array([index > first, index < end - 1]))
    return sets


def on_kinks(mesh: Mesh) -> list[FaceSet]:
    """The inner faces across which the space is only C⁰."""
    sets = on_interfaces(mesh)
    for k, knots in enumerate(mesh.knots):
        seam = knots.seam_multiplicity if knots.seam_level else 1
        if max(knots.multiplicity, seam, *chain(*knots.break_multiplicities)) < knots.degree:
            continue
        # Across a knot of multiplicity p, the first B-spline of the cell moves on by p.
        index = mesh.index[:, k]
        beside = np.clip(index + np.array([[-1], [1]]), 0, knots.cells[mesh.level] - 1)
        step = knots.first_function(mesh.level, beside) - knots.first_function(mesh.level, index)
        sets += _inside_patches(mesh, k, abs(step) == knots.degree)
    return sets


def collapsed(problem: Problem, where: FaceSet) -> tuple[Bools, Bools]:
    """Where the map collapses faces that lie on the sides of patches.

    Returns:
        [faces] flags for those with no area, and [d, faces] flags for tangents of no length.
    """
    if not problem.degenerate:
        return np.zeros(len(where), dtype=bool), np.zeros((problem.dim, len(where)), dtype=bool)
    hosts = problem.geometry.host(where.mesh, where.elements)
    flags = problem.collapses[2 * where.normal + where.side, :, hosts].T
    return flags[where.normal], flags & (np.arange(problem.dim) != where.normal)[:, None]


def with_area(problem: Problem, mesh: Mesh, sides: tuple[int, ...]) -> list[FaceSet]:
    """The faces on some sides that are not collapsed."""
    sets = (where[~collapsed(problem, where)[0]] for where in on_sides(mesh, sides))
    return [where for where in sets if len(where)]


def has_face_terms(problem: Problem, mesh: Mesh) -> bool:
    """Whether the estimator has face terms, on this mesh or once it is refined."""
    only_continuous = any(knots.multiplicity == knots.degree for knots in mesh.knots)
    return bool(problem.flux_sides or only_continuous or on_kinks(mesh))
