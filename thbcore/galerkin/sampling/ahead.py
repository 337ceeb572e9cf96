"""Sampling cells before they become elements, where it is foreseeable that they will.

A round of cutting pieces costs about a millisecond of Python's time, however few elements take
part. An element at a singular corner needs up to 25 rounds, and a run splits it in nearly every
iteration. So the next levels at that corner are sampled together, and share their rounds. The
samples of a cell depend on that cell alone, so this changes no result beyond round-off.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.batch import Sampled, sample_batch
from thbcore.galerkin.sampling.compression import ElementSums
from thbcore.galerkin.sampling.scheme import Scheme, element_batches
from thbcore.splines.cell_list import CellList
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.samples import picked
from thbcore.support.arrays import Bools, Ints, multi_indices
from thbcore.support.errors import InputError

MOST_LEVELS = 10
MOST_POINTS = 2**17  # beyond these, the arithmetic outweighs the rounds, and nothing is gained


@dataclass(frozen=True)
class SampledAhead:
    """Some cells with their samples. The elements of the groups are places in `cells`."""

    cells: CellList
    parts: list[Sampled]

    def taken(self, mesh: Mesh, wanted: Bools) -> Iterator[Sampled]:
        """The samples of those cells that are among the `wanted` [elements] of a mesh."""
        holders = mesh.find(self.cells.level, self.cells.index)
        elements = mesh.element_of_cell[holders]
        useful = (mesh.cell_level[holders] == self.cells.level) & (elements >= 0) & wanted[elements]
        for group, sums in self.parts:
            if (chosen := useful[group.elements]).any():
                some = group.only(chosen)
                renumbered = replace(some, elements=elements[some.elements])
                yield renumbered, picked([sums], np.flatnonzero(chosen))

    def is_spent(self, mesh: Mesh) -> bool:
        """Whether a mesh has reached all of these cells."""
        holders = mesh.find(self.cells.level, self.cells.index)
        return bool((mesh.cell_level[holders] == self.cells.level).all())


def _towards_corners(mesh: Mesh, elements: Ints, corners: Ints, levels: int) -> CellList:
    """The children of some elements, then those of the child at each one's corner, and so on."""
    places = multi_indices((mesh.split,) * mesh.dim)
    at_corner = (corners[:, None] >> np.arange(mesh.dim) & 1) * (mesh.split - 1)
    index, rows = mesh.index[elements], []
    for _ in range(levels):
        rows.append(mesh.split * index[:, None] + places)
        index = mesh.split * index + at_corner
    level = mesh.level[elements] + np.arange(1, levels + 1)[:, None]
    return CellList.of(mesh.knots, level.repeat(len(places)), np.reshape(rows, (-1, mesh.dim)))


def at_singular_corners(mesh: Mesh, sums: ElementSums, split: Ints) -> CellList | None:
    """The next levels at the singular corners of some elements; None if they would not pay.

    Args:
        sums: those of all elements of the mesh.
        split: the elements that are being split.
    """
    if not len(elements := split[sums.singular_corner[split] >= 0]):
        return None
    room = mesh.max_levels - 1 - mesh.level[elements].max()
    levels = min(MOST_LEVELS, room, MOST_POINTS // sums.points[elements].sum())
    corners = sums.singular_corner[elements]
    return _towards_corners(mesh, elements, corners, levels) if levels > 2 else None


def sampled_ahead(problem: Problem, scheme: Scheme, cells: CellList) -> list[SampledAhead]:
    """The samples of some cells as a list of one entry, or of none if the data are refused there.

    That can happen on a cell which is too small for doubles, and which no run reaches.
    """
    with suppress(InputError):
        batches = element_batches(cells, np.arange(len(cells)), scheme)
        parts = [part for batch in batches for part in sample_batch(problem, cells, scheme, batch)]
        return [SampledAhead(cells, parts)]
    return []
