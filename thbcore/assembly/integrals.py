"""What SOLVE and ESTIMATE need of each element, carried over from mesh to mesh."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from thbcore.assembly import forms
from thbcore.assembly.faces import Faces, flux_faces
from thbcore.assembly.sampling import Quadrature, element_batches, rule_for, sample
from thbcore.problem.problem import Problem, symmetric, vector
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.quadrature.samples import Key, Samples, field_name, gather
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints
from thbcore.support.threads import in_parallel

# The fields that each of the two integrals depends on.
_RELIES_ON = {"residual": ("source", "metric", "drift"), "metric": ("slope", "metric")}


def squared(
    fields: dict[Key, Floats], form: str, slope: Sequence[pointwise.Entry]
) -> pointwise.Entry:
    """G slope · slope, where G is the field `form`."""
    return pointwise.dot(pointwise.times(symmetric(fields, form, len(slope)), slope), slope)


def _with_causes(samples: Samples) -> Samples:
    """Replace the doubts about each field by one cause for each integral."""
    fields = {k: v for k, v in samples.fields.items() if not field_name(k).startswith("doubt")}
    for integral, names in _RELIES_ON.items():
        doubts = [samples.fields[key] for n in names if (key := "doubt " + n) in samples.fields]
        if doubts:
            fields["cause " + integral] = np.maximum.reduce(doubts)
    return Samples(samples.pieces, fields)


def _compress(samples: Samples, degree: tuple[int, ...]) -> Samples:
    """Replace the data of a flat problem by their projections, one piece for each element.

    The norm of what is projected away is kept as "rest …". Being orthogonal to all that U
    contributes, it adds to error and residual without cancellation.
    """
    pieces, dim, starts = samples.pieces, len(degree), samples.starts()[:-1]
    whole = Pieces.whole(gauss(tuple(n + 1 for n in degree)), samples.owners)
    fields, rest = {}, dict(samples.fields)
    for key, values in samples.fields.items():
        if len(values) == 1:
            fields[key] = np.maximum.reduceat(values, starts, axis=1)
        else:
            moments = pieces.total(pieces.moments(values, degree))
            fields[key] = whole.evaluate(moments, degree)
            rest[key] = values - pieces.evaluate(moments.take(pieces.owner, axis=1), degree)
    norms = {"residual": rest["source"] ** 2 / rest["density"]}
    if ("slope", 0) in rest:
        norms["metric"] = squared(rest, "metric", vector(rest, "slope", dim))
    if "value" in rest:
        norms["plain"] = squared(rest, "plain", vector(rest, "slope", dim))
        norms["plain"] += rest["value"] ** 2 * rest["density"]
    totals: dict[Key, Floats] = {}
    for name, integrand in norms.items():
        integral = pieces.integral(integrand)
        totals["rest " + name] = pieces.total(integral)
        if "cause " + name in rest:
            totals["doubtful " + name] = pieces.total(integral * (rest["cause " + name][0] > 0))
    return Samples(whole, fields, totals)


def _stiffness(space: Space, elements: Ints, pieces: Pieces, fields: dict[Key, Floats]) -> Floats:
    dim = space.mesh.dim
    pairs = [(a, b) for b in range(dim) for a in range(b + 1) if ("metric", a, b) in fields]
    terms = [(fields["metric", a, b] * (1 if a == b else 2), a, b) for a, b in pairs]
    return forms.matrices(space, elements, pieces, terms)


class _Shelf:
    """Element matrices, shared by the meshes of a run. What is on it never changes."""

    def __init__(self, size: int) -> None:
        self.matrices, self.count = np.empty((0, size, size)), 0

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
    """The samples of all elements, with their totals "volume" and "load".

    Args:
        previous: those of a coarser mesh; the elements that it shares are not integrated again.
        audit: for verification, the degree of the oscillation's projection.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        quadrature: Quadrature,
        previous: "Integrals | None" = None,
        audit: int | None = None,
    ) -> None:
        self.problem, self.space, self.quadrature, self.audit = problem, space, quadrature, audit
        mesh = space.mesh
        self._degree = tuple(max(p, audit or 0) for p in mesh.degree)
        self._rule = rule_for(self._degree, quadrature)
        self._names = ("f", "grad u") if audit is None else ("f", "grad u", "u")

        origin = np.full(len(mesh), -1)
        sources: list[Samples] = []
        if previous is not None and previous._terms == self._terms:
            origin = mesh.ancestors(previous.space.mesh)
            origin[previous.space.mesh.level[origin] != mesh.level] = -1
            sources.append(previous.samples)
        kept, fresh = np.flatnonzero(origin >= 0), np.flatnonzero(origin < 0)
        batches = in_parallel(
            self._integrate, element_batches(mesh, fresh, self._rule, quadrature == "auto")
        )
        parts = [part for batch in batches for part in batch]
        origin[fresh] = np.arange(len(fresh)) + sum(source.owners for source in sources)
        self.samples: Samples = gather([*sources, *(samples for _, samples, _ in parts)], origin)

        if not problem.flat:
            self._shelf: _Shelf = (
                previous._shelf if previous and len(kept) else _Shelf(len(space.local))
            )
            self._slots: Ints = np.empty(len(mesh), dtype=np.int64)
            if previous and len(kept):
                self._slots[kept] = previous._slots[origin[kept]]
            self._shelf.reserve(len(fresh))
            for elements, _, stiffness in parts:
                self._slots[elements] = self._shelf.add(stiffness)

    @property
    def _terms(self) -> tuple[object, ...]:
        return self.problem.data, self.space.mesh.knots, self.quadrature, self.audit

    def _integrate(self, batch: Ints) -> list[tuple[Ints, Samples, Floats]]:
        space, flat, adaptive = self.space, self.problem.flat, self.quadrature == "auto"
        parts = []
        for elements, raw in sample(
            self.problem, space.mesh, batch, self._rule, adaptive, self._names
        ):
            samples = _with_causes(raw)
            if flat and adaptive:
                samples = _compress(samples, self._degree)
            pieces, fields = samples.pieces, samples.fields
            moments = pieces.total(pieces.moments(fields["source"], space.mesh.degree))
            samples.totals["load"] = forms.loads(space, elements, moments)
            samples.totals["volume"] = pieces.total(pieces.integral(fields["density"]))
            stiffness = np.empty(0) if flat else _stiffness(space, elements, pieces, fields)
            parts.append((elements, samples, stiffness))
        return parts

    @cached_property
    def sizes(self) -> Floats:
        """[elements] h_Q = |Q|^(1/d)."""
        return self.samples.totals["volume"] ** (1 / self.problem.dim)

    @cached_property
    def faces(self) -> list[Faces]:
        """The faces with a term in the estimator."""
        return flux_faces(self.problem, self.space.mesh, self.quadrature)

    def stiffness(self) -> tuple[Floats, Ints]:
        """The distinct element matrices [m, n, n], and which one each element has."""
        space = self.space
        if not self.problem.flat:
            return self._shelf.matrices, self._slots
        shapes = [line.shape[line.kind[space.mesh.cells]] for line in space.intervals]
        key = np.ravel_multi_index(shapes, [len(line.shape) for line in space.intervals])
        # Neighbours are mostly alike, so sort only where the shape changes.
        changes = np.flatnonzero(np.diff(key, prepend=-1))
        _, first, inverse = np.unique(key[changes], return_index=True, return_inverse=True)
        models, which = changes[first], np.repeat(inverse, np.diff(changes, append=len(key)))
        fields = {k: v[:, models] for k, v in self.samples.fields.items() if k[0] == "metric"}
        pieces = Pieces.whole(self.samples.pieces.rule, len(models))
        return _stiffness(space, models, pieces, fields), which
