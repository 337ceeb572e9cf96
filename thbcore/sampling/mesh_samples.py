"""What SOLVE and ESTIMATE need of each element, carried over from mesh to mesh."""

from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from thbcore.assembly import element_matrices
from thbcore.assembly.cell_matrices import CellMatrices
from thbcore.forms.pull_back import Product, folded
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.pieces import Pieces
from thbcore.quadrature.samples import gather, picked
from thbcore.sampling.compression import ElementSums, summed
from thbcore.sampling.elements import sample_elements
from thbcore.sampling.faces import Faces, dirichlet_faces, flux_faces
from thbcore.sampling.fit import can_fit, fitted
from thbcore.sampling.groups import Group, tidied
from thbcore.sampling.scheme import Quadrature, Scheme, element_batches
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints
from thbcore.support.threads import in_parallel

AT_A_TIME = 16  # batches


class MeshSamples:
    """The samples and the totals of all elements.

    Args:
        previous: those of a coarser mesh; the elements that it shares are not integrated again.
        audit: for verification, the degree of the oscillation's projection.
        matrices: whether the element matrices will be asked for.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        quadrature: Quadrature | Scheme,
        previous: "MeshSamples | None" = None,
        audit: int | None = None,
        matrices: bool = True,
    ) -> None:
        self.problem, self.space, mesh = problem, space, space.mesh
        self._degree = tuple(max(p, audit or 0) for p in mesh.degree)
        self.scheme = (
            quadrature if isinstance(quadrature, Scheme) else Scheme.of(self._degree, quadrature)
        )
        self._audited = audit is not None
        self._stores = matrices and not problem.has_constant_form
        curved = not (
            problem.has_constant_form or problem.degenerate
        )  # at a pole, no polynomial is near u
        self._fits = curved and problem.exact and self.scheme.adaptive and not self._audited
        self._key = problem.data, mesh.knots, self.scheme, audit, self._stores
        if previous is not None and previous._key != self._key:
            previous = None
        self._last_plain: MeshSamples | None = previous and vars(previous).get("plain")

        origin, groups, sums = np.full(len(mesh), -1), [], []
        if previous is not None:
            origin = mesh.ancestors(previous.space.mesh)
            origin[previous.space.mesh.level[origin] != mesh.level] = -1
        kept, fresh = np.flatnonzero(origin >= 0), np.flatnonzero(origin < 0)
        if previous is not None:
            heir = np.full(len(previous.space.mesh) + 1, -1)  # the last is that of -1
            heir[origin[kept]] = kept
            groups = [replace(group, elements=heir[group.elements]) for group in previous.groups]
            sums = [previous.sums]
        if self._stores:
            self._kept = self._with_room(previous if len(kept) else None, fresh)

        # A few batches at a time are joined, so that the small ones never add up to a copy.
        batches = element_batches(mesh, fresh, self.scheme)
        count = sum(len(known.volume) for known in sums)
        for first in range(0, len(batches), AT_A_TIME):
            parts = in_parallel(self._integrate, batches[first : first + AT_A_TIME])
            for group, found in chain(*parts):
                origin[group.elements] = count + np.arange(len(group.elements))
                count += len(group.elements)
                sums.append(found)
            groups += tidied([group for group, _ in chain(*parts)])
        self.groups: list[Group] = tidied(groups)
        self.sums: ElementSums = picked(sums, origin)

    def _with_room(self, previous: "MeshSamples | None", fresh: Ints) -> list[CellMatrices]:
        """The matrices so far, and a last block for those of the fresh elements."""
        mesh, size = self.space.mesh, len(self.space.local)
        shapes = [(size * (size + 1) // 2,), (size, size)][: 1 + self.problem.has("convection")]
        which, blocks = np.full(len(mesh.refined), -1), [tuple[Floats, ...]()] * len(shapes)
        if previous:
            old = mesh.cells_in(previous.space.mesh)
            same = previous.space.mesh.cell_level[old] == mesh.cell_level
            which[same] = previous._kept[0].which[old[same]]
            blocks = [matrices.blocks for matrices in previous._kept]
        self._first_fresh = sum(map(len, blocks[0]))
        which[mesh.cells[fresh]] = self._first_fresh + np.arange(len(fresh))
        return [
            CellMatrices(size, (*known, np.empty((len(fresh), *shape))), which)
            for known, shape in zip(blocks, shapes, strict=True)
        ]

    def _integrate(self, batch: Ints) -> list[tuple[Group, ElementSums]]:
        problem, space, scheme, parts = self.problem, self.space, self.scheme, []
        names: tuple[Name, ...] = ("source", "gradient", "solution")
        for elements, raw in sample_elements(
            problem, space.mesh, batch, scheme, names, plain=self._audited
        ):
            samples, loads, sums = summed(problem, space, scheme, elements, raw, self._degree)
            fits = self._fits and can_fit(samples)
            kept, fit = fitted(samples, space.mesh.degree) if fits else (samples, None)
            parts.append((Group(elements, kept, loads, fit), sums))
            if self._stores:
                data, cells = samples.data, space.mesh.cells[elements]
                matrices = self._matrices(cells, samples.pieces, data.form(), data.transport())
                for store, found in zip(self._kept, matrices, strict=True):
                    store.blocks[-1][store.which[cells] - self._first_fresh] = found
        return parts

    def _matrices(
        self, cells: Ints, pieces: Pieces, form: list[Product], transport: list[Product]
    ) -> list[Floats]:
        """Those of the energy, and of any transport."""
        found = [element_matrices.matrices(self.space, cells, pieces, folded(form))]
        if transport:
            found.append(
                element_matrices.matrices(self.space, cells, pieces, transport, symmetric=False)
            )
        return found

    @cached_property
    def sizes(self) -> Floats:
        """[elements] h_Q = |Q|^(1/d)."""
        return self.sums.volume ** (1 / self.problem.dim)

    @cached_property
    def faces(self) -> list[Faces]:
        """The faces with a term in the estimator."""
        return flux_faces(self.problem, self.space.mesh, self.scheme)

    @property
    def robin_faces(self) -> list[Faces]:
        """Those of them that have a part in the energy."""
        sides = self.problem.robin_sides
        return [f for f in self.faces if f.samples.data.robin is not None] if sides else []

    @cached_property
    def peclet(self) -> float:
        """The largest |b| h / (2 p A) along an edge of an element."""
        largest = 0.0
        for group in self.groups if self.problem.has("convection") else ():
            data, there = group.samples.data, group.elements[group.samples.pieces.owner] >= 0
            for b, (a,), _ in data.transport():
                ratios = abs(b).mean(axis=0) / data.diffusion.stiffness()[a]
                largest = max(largest, ratios[there].max() / (2 * self.space.mesh.degree[a]))
        return largest

    @cached_property
    def dirichlet_faces(self) -> list[Faces]:
        """The faces with Dirichlet data; none if these vanish."""
        return dirichlet_faces(self.problem, self.space.mesh, self.scheme)

    @cached_property
    def plain(self) -> "MeshSamples":
        """The same by one Gauss rule, whose sums are finite where the integrals are not."""
        scheme = Scheme(tuple(p + 2 + p % 2 for p in self.space.mesh.degree), False, "none")
        last, self._last_plain = self._last_plain, None
        return MeshSamples(self.problem, self.space, scheme, last, matrices=False)

    def stiffness(self) -> list[CellMatrices]:
        """Those of the energy, and of any transport.

        Unless the problem is flat, a refined cell has one only if it was an element before.
        """
        space, mesh = self.space, self.space.mesh
        if not self.problem.has_constant_form:
            return self._kept
        patch_indices = mesh.patch_of(mesh.cell_level, mesh.cell_index)
        shapes = [line.shape[line.kind] for line in space.intervals]
        sizes = [len(line.shape) for line in space.intervals]
        key = np.ravel_multi_index([patch_indices, *shapes], [mesh.patches, *sizes])
        # Neighbours are mostly alike, so sort only where the shape changes.
        changes = np.flatnonzero(np.diff(key, prepend=-1))
        _, first, inverse = np.unique(key[changes], return_index=True, return_inverse=True)
        models, which = changes[first], np.repeat(inverse, np.diff(changes, append=len(key)))
        blocks = self._flat_matrices(models, patch_indices[models])
        return [
            CellMatrices(len(space.local), (np.ascontiguousarray(block),), which)
            for block in blocks
        ]

    def _flat_matrices(self, cells: Ints, patch_indices: Ints) -> list[Floats]:
        """The coefficients of a cell are those of any element of its patch, scaled."""
        mesh = self.space.mesh
        examples = np.zeros(mesh.patches, dtype=np.int64)
        examples[mesh.patch_index] = np.arange(len(mesh))
        chosen = np.zeros(len(mesh) + 1, dtype=bool)
        chosen[examples] = True
        groups = [g.only(chosen[g.elements]) for g in self.groups if chosen[g.elements].any()]
        order = np.argsort(mesh.patch_index[np.concatenate([group.elements for group in groups])])
        samples = gather([group.samples for group in groups], order[patch_indices])
        level, index = mesh.cell_level[cells], mesh.cell_index[cells]
        widths = np.array([t.width(level, index[:, k]) for k, t in enumerate(mesh.knots)])
        ratios = widths / mesh.widths(examples[patch_indices]).T

        def scaled(form: list[Product]) -> list[Product]:
            volume = ratios.prod(axis=0)
            return [Product(c * (volume / ratios[[*a, *b]].prod(axis=0)), a, b) for c, a, b in form]

        data = samples.data
        return self._matrices(cells, samples.pieces, scaled(data.form()), scaled(data.transport()))
