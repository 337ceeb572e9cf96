"""What SOLVE and ESTIMATE need of each element, carried over from mesh to mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thbcore.assembly import forms
from thbcore.assembly.elements import ElementData, sample_elements
from thbcore.assembly.faces import Faces, dirichlet_faces, flux_faces
from thbcore.assembly.sampling import Quadrature, Scheme, element_batches
from thbcore.assembly.terms import folded
from thbcore.assembly.totals import Totals, summed
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.samples import Samples, gather, picked
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints
from thbcore.support.threads import in_parallel


@dataclass(frozen=True)
class Group:
    """Elements whose pieces are of one kind, and their samples."""

    elements: Ints
    samples: Samples[ElementData]


def _regrouped(groups: list[Group]) -> list[Group]:
    """One sorted group for each kind of piece. Elements with the number -1 are left out."""
    kinds: dict[type, list[Group]] = {}
    for group in groups:
        kinds.setdefault(type(group.samples.pieces), []).append(group)
    result = []
    for alike in kinds.values():
        elements = np.concatenate([group.elements for group in alike])
        order = np.argsort(elements, kind="stable")[np.count_nonzero(elements < 0) :]
        if len(order):
            result.append(Group(elements[order], gather([g.samples for g in alike], order)))
    return result


class _MatrixStore:
    """Element matrices, shared by the meshes of a run. What is in it never changes."""

    def __init__(self, kinds: int, size: int) -> None:
        self.matrices, self.count = np.empty((0, kinds, size, size)), 0

    def reserve(self, count: int) -> None:
        if self.count + count > len(self.matrices):
            larger = np.empty((3 * (self.count + count), *self.matrices.shape[1:]))
            larger[: self.count] = self.matrices[: self.count]
            self.matrices = larger

    def add(self, matrices: Floats) -> Ints:
        slots = np.arange(self.count, self.count + len(matrices))
        self.matrices[slots], self.count = matrices, self.count + len(matrices)
        return slots


class Integrals:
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
        previous: "Integrals | None" = None,
        audit: int | None = None,
        matrices: bool = True,
    ) -> None:
        self.problem, self.space, mesh = problem, space, space.mesh
        self._degree = tuple(max(p, audit or 0) for p in mesh.degree)
        self.scheme = (
            quadrature if isinstance(quadrature, Scheme) else Scheme.of(self._degree, quadrature)
        )
        self._audited = audit is not None
        self._stores = matrices and not problem.flat
        self._key = problem.data, mesh.knots, self.scheme, audit, self._stores
        if previous is not None and previous._key != self._key:
            previous = None
        self._last_plain: Integrals | None = previous and vars(previous).get("plain")

        origin, groups, totals = np.full(len(mesh), -1), [], []
        if previous is not None:
            origin = mesh.ancestors(previous.space.mesh)
            origin[previous.space.mesh.level[origin] != mesh.level] = -1
        kept, fresh = np.flatnonzero(origin >= 0), np.flatnonzero(origin < 0)
        if previous is not None:
            heir = np.full(len(previous.space.mesh), -1)
            heir[origin[kept]] = kept
            groups = [Group(heir[group.elements], group.samples) for group in previous.groups]
            totals = [previous.totals]
        batches = in_parallel(self._integrate, element_batches(mesh, fresh, self.scheme))
        parts = [part for batch in batches for part in batch]
        count = sum(len(known.volume) for known in totals)
        for group, _, _ in parts:
            origin[group.elements] = count + np.arange(len(group.elements))
            count += len(group.elements)
        self.groups: list[Group] = _regrouped(groups + [group for group, _, _ in parts])
        self.totals: Totals = picked(totals + [found for _, found, _ in parts], origin)

        if self._stores:
            empty = _MatrixStore(1 + problem.has("convection"), len(space.local))
            self._store: _MatrixStore = previous._store if previous and len(kept) else empty
            self._slots: Ints = np.empty(len(mesh), dtype=np.int64)
            if previous and len(kept):
                self._slots[kept] = previous._slots[origin[kept]]
            self._store.reserve(len(fresh))
            for group, _, stiffness in parts:
                self._slots[group.elements] = self._store.add(stiffness)

    def _integrate(self, batch: Ints) -> list[tuple[Group, Totals, Floats]]:
        problem, space, scheme, parts = self.problem, self.space, self.scheme, []
        names: tuple[Name, ...] = ("source", "gradient", "solution")
        for elements, raw in sample_elements(
            problem, space.mesh, batch, scheme, names, plain=self._audited
        ):
            samples, totals = summed(problem, space, scheme, elements, raw, self._degree)
            group = Group(elements, samples)
            parts.append((group, totals, self._matrices(group) if self._stores else np.empty(0)))
        return parts

    def _matrices(self, group: Group) -> Floats:
        """[elements, 1 or 2, n, n] those of the energy, and of any transport."""
        where, data = (self.space, group.elements, group.samples.pieces), group.samples.data
        energy = forms.matrices(*where, folded(data.form()))
        if transport := data.transport():
            return np.stack([energy, forms.matrices(*where, transport, symmetric=False)], axis=1)
        return energy[:, None]

    @cached_property
    def sizes(self) -> Floats:
        """[elements] h_Q = |Q|^(1/d)."""
        return self.totals.volume ** (1 / self.problem.dim)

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
        numbers = (
            (abs(b).mean(axis=0) / group.samples.data.diffusion.stiffness()[a]).max()
            / (2 * self.space.mesh.degree[a])
            for group in self.groups
            for b, (a,), _ in group.samples.data.transport()
        )
        return max(numbers, default=0.0)

    @cached_property
    def dirichlet_faces(self) -> list[Faces]:
        """The faces with Dirichlet data; none if these vanish."""
        return dirichlet_faces(self.problem, self.space.mesh, self.scheme)

    @cached_property
    def plain(self) -> "Integrals":
        """The same by one Gauss rule, whose sums are finite where the integrals are not."""
        scheme = Scheme(tuple(p + 2 + p % 2 for p in self.space.mesh.degree), False, "none")
        last, self._last_plain = self._last_plain, None
        return Integrals(self.problem, self.space, scheme, last, matrices=False)

    def stiffness(self) -> tuple[Floats, Ints]:
        """The distinct element matrices [m, 1 or 2, n, n], and which one each element has."""
        space = self.space
        if not self.problem.flat:
            return self._store.matrices, self._slots
        shapes = [line.shape[line.kind[space.mesh.cells]] for line in space.intervals]
        sizes = [len(line.shape) for line in space.intervals]
        key = np.ravel_multi_index([space.mesh.home, *shapes], [space.mesh.patches, *sizes])
        # Neighbours are mostly alike, so sort only where the shape changes.
        changes = np.flatnonzero(np.diff(key, prepend=-1))
        _, first, inverse = np.unique(key[changes], return_index=True, return_inverse=True)
        models, which = changes[first], np.repeat(inverse, np.diff(changes, append=len(key)))
        samples = picked([self.groups[0].samples], models).owned_by(np.arange(len(models)))
        return self._matrices(Group(models, samples)), which
