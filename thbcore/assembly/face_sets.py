"""Faces of elements: the sides of the domain, and the lines across which the space is only C⁰."""

from dataclasses import dataclass

import numpy as np

from thbcore.problem.problem import Problem
from thbcore.quadrature.pieces import Pieces, Rule
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class FaceSet:
    """Faces normal to one direction, each seen from the finer of its elements."""

    mesh: Mesh
    normal: int
    elements: Ints
    side: Ints  # 0 at the element's low end, 1 at its high end
    neighbors: Ints | None = None  # None on the boundary

    def __len__(self) -> int:
        return len(self.elements)

    def __getitem__(self, which: Ints | Bools) -> "FaceSet":
        neighbors = None if self.neighbors is None else self.neighbors[which]
        return FaceSet(self.mesh, self.normal, self.elements[which], self.side[which], neighbors)

    def whole(self, rule: Rule) -> Pieces:
        """One piece for each face."""
        pieces = Pieces.whole(rule, len(self))
        pieces.low[self.normal] = self.side
        return pieces

    def ratios(self) -> Floats:
        """[faces] the width of each neighbour over that of the element."""
        assert self.neighbors is not None
        return self.mesh.split ** (self.mesh.level[self.elements] - self.mesh.level[self.neighbors])

    def across(self, pieces: Pieces) -> Pieces:
        """The same pieces, in the coordinates of the neighbours."""
        ratio = self.ratios()[pieces.owner]
        shift = self.mesh.index[self.elements[pieces.owner]].T % ratio / ratio
        scale = np.ones(shift.shape) / ratio
        shift[self.normal], scale[self.normal] = 1 - 2 * self.side[pieces.owner], 1
        return pieces.moved(shift, scale)


def on_sides(mesh: Mesh, sides: tuple[int, ...]) -> list[FaceSet]:
    """The faces on some sides of the domain."""
    sets = []
    for k in sorted({(side - 1) // 2 for side in sides}):
        ends = [0, mesh.knots[k].cells[mesh.level] - 1]
        touching = [(mesh.index[:, k] == ends[s]) & (2 * k + s + 1 in sides) for s in (0, 1)]
        side, elements = np.nonzero(touching)
        sets.append(FaceSet(mesh, k, elements, side))
    return sets


def on_kinks(mesh: Mesh) -> list[FaceSet]:
    """The inner faces across which the space is only C⁰."""
    sets = []
    for k, knots in enumerate(mesh.knots):
        seam = knots.seam_multiplicity if knots.seam_level else 1
        if max(knots.multiplicity, seam, *knots.break_multiplicities) < knots.degree:
            continue
        own = mesh.index[:, k]
        other = np.clip(own + np.array([[-1], [1]]), 0, knots.cells[mesh.level] - 1)
        step = knots.first_function(mesh.level, other) - knots.first_function(mesh.level, own)
        side, elements = np.nonzero(abs(step) == knots.degree)
        index = mesh.index[elements]
        index[:, k] = other[side, elements]
        neighbors = mesh.element_of_cell[mesh.find(mesh.level[elements], index)]
        finer = (neighbors >= 0) & ((mesh.level[neighbors] < mesh.level[elements]) | (side == 1))
        if finer.any():
            sets.append(FaceSet(mesh, k, elements, side, neighbors)[finer])
    return sets


def collapsed(problem: Problem, where: FaceSet) -> tuple[Bools, Bools]:
    """Of faces on sides: [faces] those with no area, and [d, faces] their tangents of no length."""
    if not problem.degenerate:
        return np.zeros(len(where), dtype=bool), np.zeros((problem.dim, len(where)), dtype=bool)
    found = problem.collapses[
        2 * where.normal + where.side, :, problem.geometry.host(where.mesh, where.elements)
    ].T
    return found[where.normal], found & (np.arange(problem.dim) != where.normal)[:, None]


def with_area(problem: Problem, mesh: Mesh, sides: tuple[int, ...]) -> list[FaceSet]:
    """The faces on some sides that are not collapsed."""
    sets = (where[~collapsed(problem, where)[0]] for where in on_sides(mesh, sides))
    return [where for where in sets if len(where)]


def has_face_terms(problem: Problem, mesh: Mesh) -> bool:
    """Whether the estimator has face terms, on this mesh or once it is refined."""
    only_continuous = any(knots.multiplicity == knots.degree for knots in mesh.knots)
    return bool(problem.flux_sides or only_continuous or on_kinks(mesh))
