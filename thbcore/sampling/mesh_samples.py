"""The samples of a problem's data on all elements and faces of a mesh.

The samples of an element depend on that element alone. A finer mesh therefore takes over those of
the elements that it shares with the mesh before, and samples only the new ones.
"""

from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.samples import picked
from thbcore.sampling.compression import ElementSums, compressed, sums_of
from thbcore.sampling.elements import sample_elements
from thbcore.sampling.faces import Faces, dirichlet_faces, flux_faces
from thbcore.sampling.fit import can_fit, fitted
from thbcore.sampling.floating import balanced
from thbcore.sampling.groups import ElementVectors, Group, tidied
from thbcore.sampling.load import load_moments
from thbcore.sampling.scheme import Scheme, element_batches
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints
from thbcore.support.threads import in_parallel

BATCHES_AT_A_TIME = 16  # are sampled and then joined, so that small groups never pile up
_DATA: tuple[Name, ...] = ("source", "gradient", "solution")


class MeshSamples:
    """The quadrature points of a mesh, with the data of a problem at them.

    Args:
        previous: the samples of a coarser mesh, to take over if they have the same `reuse_key`.

    Attributes:
        groups: the samples on the elements.
        sums: for each element its volume, and how well its integrals have converged.
    """

    def __init__(
        self, problem: Problem, space: Space, scheme: Scheme, previous: "MeshSamples | None" = None
    ) -> None:
        self.problem, self.space, self.scheme = balanced(problem), space, scheme
        self.reuse_key = (
            problem.data,
            space.mesh.knots,
            scheme,
        )  # equal for samples that can be shared
        previous = previous if previous and previous.reuse_key == self.reuse_key else None
        # `by_fixed_rule` is taken over only if it has been computed.
        self._previous_fixed: MeshSamples | None = previous and vars(previous).get("by_fixed_rule")

        # `places` says where the sums of each element stand in the list `sums`.
        places, groups, sums = self._take_over(previous)
        batches = element_batches(space.mesh, np.flatnonzero(places < 0), scheme)
        count = sum(len(part.volume) for part in sums)
        for first in range(0, len(batches), BATCHES_AT_A_TIME):
            parts = list(
                chain(*in_parallel(self._sample, batches[first : first + BATCHES_AT_A_TIME]))
            )
            for group, group_sums in parts:
                places[group.elements] = count + np.arange(len(group.elements))
                count += len(group.elements)
                sums.append(group_sums)
            groups += tidied([group for group, _ in parts])
        self.groups: list[Group] = tidied(groups)
        self.sums: ElementSums = picked(sums, places)

    def _take_over(
        self, previous: "MeshSamples | None"
    ) -> tuple[Ints, list[Group], list[ElementSums]]:
        """Each element's number in the mesh before or -1, and that mesh's groups and sums."""
        mesh = self.space.mesh
        if previous is None:
            return np.full(len(mesh), -1), [], []
        old_mesh = previous.space.mesh
        old_numbers = mesh.ancestors(old_mesh)
        old_numbers[old_mesh.level[old_numbers] != mesh.level] = -1
        shared = np.flatnonzero(old_numbers >= 0)
        new_numbers = np.full(len(old_mesh) + 1, -1)  # the last entry is that of -1
        new_numbers[old_numbers[shared]] = shared
        groups = [replace(group, elements=new_numbers[group.elements]) for group in previous.groups]
        return old_numbers, groups, [previous.sums]

    def _sample(self, batch: Ints) -> list[tuple[Group, ElementSums]]:
        """Sample a batch of elements, integrate their load, and shrink the samples if possible.

        The load is integrated here because it may need the samples before they are shrunk.
        """
        problem, space, scheme, parts = self.problem, self.space, self.scheme, []
        degree = space.mesh.degree
        compresses = scheme.adaptive and problem.has_constant_form
        # Where the map degenerates, no polynomial is near u in the energy norm.
        fits = scheme.adaptive and problem.exact and not (compresses or problem.degenerate)
        for elements, raw in sample_elements(problem, space.mesh, batch, scheme, _DATA):
            samples, sums = (
                compressed(raw, scheme.kept_degree(degree)) if compresses else (raw, sums_of(raw))
            )
            moments = load_moments(problem, space.mesh, scheme, elements, raw, samples)
            loads, pieces = (
                ElementVectors(space.b_spline_integrals(elements, moments), None),
                samples.pieces,
            )
            if (reaction := samples.data.energy_form.get(((), ()))) is not None:
                moments = pieces.legendre_integrals(pieces.spread(reaction), degree)
                loads = replace(loads, row_sums=space.b_spline_integrals(elements, moments))
            fit = None
            if fits and scheme.audit_degree is None and can_fit(samples):
                samples, fit = fitted(samples, degree)
            parts.append((Group(elements, samples, loads, fit), sums))
        return parts

    @cached_property
    def sizes(self) -> Floats:
        """[elements] h = |Q|^(1/d)."""
        return self.sums.volume ** (1 / self.problem.dim)

    @cached_property
    def faces(self) -> list[Faces]:
        """The faces with a term in the estimator: Neumann, Robin and inner C⁰ faces."""
        return flux_faces(self.problem, self.space.mesh, self.scheme)

    @property
    def robin_faces(self) -> list[Faces]:
        """The faces on Robin sides, which have a part in the energy."""
        sides = self.problem.robin_sides
        return [f for f in self.faces if f.samples.data.robin is not None] if sides else []

    @cached_property
    def dirichlet_faces(self) -> list[Faces]:
        """The faces with Dirichlet data; none if these vanish."""
        return dirichlet_faces(self.problem, self.space.mesh, self.scheme)

    @cached_property
    def peclet(self) -> float:
        """The largest Péclet number |b| h / (2 p A) along an edge of an element."""
        largest = 0.0
        for group in self.groups:
            data = group.samples.data
            for b, (a,), _ in data.transport_terms():
                present = group.elements[group.samples.pieces.owner] >= 0
                ratios = abs(b).mean(axis=0) / data.mean_diffusion()[a]
                largest = max(largest, ratios[present].max() / (2 * self.space.mesh.degree[a]))
        return largest

    @cached_property
    def by_fixed_rule(self) -> "MeshSamples":
        """The samples of one plain Gauss rule, whose sums are finite even if integrals diverge."""
        scheme = Scheme(
            tuple(p + 2 + p % 2 for p in self.space.mesh.degree), adaptive=False, strictness="none"
        )
        previous, self._previous_fixed = self._previous_fixed, None
        return MeshSamples(self.problem, self.space, scheme, previous)
