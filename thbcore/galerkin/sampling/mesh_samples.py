"""The samples of a problem's data on all elements and faces of a mesh.

The samples of an element depend on that element alone. A finer mesh therefore takes over those of
the elements that it shares with the mesh before, and samples only the new ones.

Cells that will foreseeably become elements are sampled *ahead*. A round of cutting pieces costs
about a millisecond of Python's time, however few elements take part. An element at a singular
corner needs up to 25 rounds, and a run splits it in nearly every iteration. So the next levels at
that corner are sampled together, and share their rounds. This changes no result beyond round-off.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.faces import (
    Faces,
    Request,
    dirichlet_requests,
    flux_requests,
    sample_faces,
)
from thbcore.galerkin.sampling.floating import balanced
from thbcore.galerkin.sampling.groups import ElementSums, Group, Sampled, sample_batch, tidied
from thbcore.galerkin.sampling.scheme import Scheme, element_batches
from thbcore.splines.mesh import CellList, Mesh
from thbcore.splines.quadrature.adaptive import picked
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices
from thbcore.support.errors import InputError
from thbcore.support.threads import in_parallel

MOST_LEVELS = 10
MOST_POINTS = 2**17  # beyond these, the arithmetic outweighs the rounds, and nothing is gained

BATCHES_AT_A_TIME = 16  # are sampled and then joined, so that small groups never pile up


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


class MeshSamples:
    """The quadrature points of a mesh, with the data of a problem at them.

    Args:
        previous: the samples of a coarser mesh, to take over if they have the same `reuse_key`.
        later: a small mesh that the following ones are known to lead to. All its cells are then
            sampled at once, which is far quicker than a few at a time.

    Attributes:
        space: that of the splines with all the components of the problem.
        groups: the samples on the elements.
        sums: for each element its volume, and how well its integrals have converged.
        linearised_at: for the dual of a nonlinear problem, a function that returns the THB
            coefficients of the primal solution.
    """

    linearised_at: Callable[[], Floats] | None = None

    def __init__(
        self,
        problem: Problem,
        space: Space,
        scheme: Scheme,
        previous: "MeshSamples | None" = None,
        later: Mesh | None = None,
    ) -> None:
        self.problem, self.scheme = balanced(problem), scheme
        self.space = space.power(problem.components)
        self.reuse_key = problem.data, space.mesh.knots, scheme  # equal if samples can be shared
        previous = previous if previous and previous.reuse_key == self.reuse_key else None
        # `by_fixed_rule` is taken over only if it has been computed.
        self._previous_fixed: MeshSamples | None = previous and vars(previous).get("by_fixed_rule")

        self._kept_faces: dict[Hashable, tuple[Request, list[Faces]]] = {}
        # `places` says where the sums of each element stand in the list `sums`.
        places, groups, sums = self._take_over(previous)
        self._ahead: list[SampledAhead] = previous._ahead if previous else []
        if later:
            # A cell that is refined already never is an element, and may span several of the map.
            to_come = ~space.mesh.refined[later.cells_in(space.mesh)]
            cells = CellList.of(later.knots, later.cell_level[to_come], later.cell_index[to_come])
            self._ahead = sampled_ahead(self.problem, scheme, cells)
        for parts in self._new_samples(previous, places < 0):
            for group, group_sums in parts:
                count = sum(len(part.volume) for part in sums)
                places[group.elements] = count + np.arange(len(group.elements))
                sums.append(group_sums)
            groups += tidied([group for group, _ in parts])
        self.groups: list[Group] = tidied(groups)
        self.sums: ElementSums = picked(sums, places)

    def _take_over(
        self, previous: "MeshSamples | None"
    ) -> tuple[Ints, list[Group], list[ElementSums]]:
        """Each element's number in the mesh before or -1, and that mesh's groups and sums.

        Those sets of faces of which no element has been split are taken over too. A set costs a few
        milliseconds however small it is, so nothing is gained by sampling only its new faces.
        """
        mesh = self.space.mesh
        if previous is None:
            return np.full(len(mesh), -1), [], []
        old_mesh = previous.space.mesh
        old_numbers = mesh.ancestors(old_mesh)
        old_numbers[old_mesh.level[old_numbers] != mesh.level] = -1
        shared = np.flatnonzero(old_numbers >= 0)
        new_numbers = np.full(len(old_mesh) + 1, -1)  # the last entry is that of -1
        new_numbers[old_numbers[shared]] = shared
        for (problem, old, names), parts in previous._kept_faces.values():
            where = old.renumbered(mesh, new_numbers)
            neighbors = where.elements if where.neighbors is None else where.neighbors
            if (where.elements >= 0).all() and (neighbors >= 0).all():
                moved = [replace(f, where=f.where.renumbered(mesh, new_numbers)) for f in parts]
                self._kept_faces[problem, where.key, names] = Request(problem, where, names), moved
        groups = [replace(group, elements=new_numbers[group.elements]) for group in previous.groups]
        return old_numbers, groups, [previous.sums]

    def _new_samples(self, previous: "MeshSamples | None", new: Bools) -> Iterator[list[Sampled]]:
        """The samples of the flagged elements, a few batches at a time."""
        mesh = self.space.mesh
        yield from (self._taken(ahead, new) for ahead in self._ahead)
        self._ahead = [ahead for ahead in self._ahead if not ahead.is_spent(mesh)]
        if previous and new.any():
            old_mesh = previous.space.mesh
            split = np.unique(mesh.ancestors(old_mesh)[new])
            cells = at_singular_corners(old_mesh, previous.sums, split)
            for ahead in sampled_ahead(self.problem, self.scheme, cells) if cells else ():
                self._ahead.append(ahead)
                yield self._taken(ahead, new)
        batches = element_batches(mesh, np.flatnonzero(new), self.scheme)
        sample = partial(sample_batch, self.problem, mesh, self.scheme)
        for first in range(0, len(batches), BATCHES_AT_A_TIME):
            yield list(chain(*in_parallel(sample, batches[first : first + BATCHES_AT_A_TIME])))

    def _taken(self, ahead: SampledAhead, new: Bools) -> list[Sampled]:
        """The samples that `ahead` has of the `new` elements. Their flags are cleared."""
        parts = list(ahead.taken(self.space.mesh, new))
        for group, _ in parts:
            new[group.elements] = False
        return parts

    def _on_faces(self, requests: list[Request]) -> list[Faces]:
        """The samples of some sets of faces, in parts. They are kept for a finer mesh."""
        found = []
        for request in requests:
            if (key := (request.problem, request.where.key, request.names)) not in self._kept_faces:
                self._kept_faces[key] = request, sample_faces(*request, self.scheme)
            found += self._kept_faces[key][1]
        return found

    @cached_property
    def sizes(self) -> Floats:
        """[elements] h = |Q|^(1/d)."""
        return self.sums.volume ** (1 / self.problem.dim)

    @cached_property
    def faces(self) -> list[Faces]:
        """The faces with a term in the estimator: Neumann, Robin and inner C⁰ faces."""
        return self._on_faces(flux_requests(self.problem, self.space.mesh))

    @property
    def loaded_faces(self) -> list[Faces]:
        """Those of the `faces` that lie on Neumann and Robin sides."""
        return (
            [f for f in self.faces if f.where.neighbors is None] if self.problem.flux_sides else []
        )

    @cached_property
    def robin_faces(self) -> list[Faces]:
        """The faces on Robin sides, if they have a part in the energy."""
        if not self.problem.robin_sides or self.problem.is_only_norm:
            return []
        return [f for f in self.faces if f.samples.data.robin is not None]

    @cached_property
    def dirichlet_faces(self) -> list[Faces]:
        """The faces with Dirichlet data; none if these vanish."""
        return self._on_faces(dirichlet_requests(self.problem, self.space.mesh))

    @cached_property
    def peclet(self) -> float:
        """The largest Péclet number |b| h / (2 p A) along an edge of an element."""
        largest = 0.0
        for group in self.groups:
            data = group.samples.data
            flows = (term for term in data.transport_terms() if term.trial[1:])
            for b, (j, a), _ in flows:
                present = group.elements[group.samples.pieces.owner] >= 0
                ratios = abs(b).mean(axis=0) / data.mean_diffusion()[j * self.problem.dim + a]
                largest = max(largest, ratios[present].max() / (2 * self.space.mesh.degree[a]))
        return largest

    @cached_property
    def by_fixed_rule(self) -> "MeshSamples":
        """The samples of one plain Gauss rule, whose sums are finite even if integrals diverge."""
        points = tuple(p + 2 + p % 2 for p in self.space.mesh.degree)
        scheme = Scheme(points, adaptive=False, strictness="none")
        previous, self._previous_fixed = self._previous_fixed, None
        samples = MeshSamples(self.problem, self.space, scheme, previous)
        samples.linearised_at = self.linearised_at
        return samples
