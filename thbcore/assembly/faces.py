"""Faces of elements: the sides of the domain, and the lines across which the space is only C⁰."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from thbcore.assembly.sampling import (
    NOISE,
    SOURCE_TOLERANCE,
    TOLERANCE,
    Quadrature,
    metric,
    presplit,
    rule_for,
    survey_counts,
)
from thbcore.geometry.maps import Frame
from thbcore.problem.problem import Problem, vector
from thbcore.quadrature.adaptive import BatchTooLargeError, Gauge, Probe, resolve
from thbcore.quadrature.pieces import Pieces, Rule, gauss
from thbcore.quadrature.samples import Key, Samples, field_name
from thbcore.splines.mesh import Mesh
from thbcore.support import pointwise
from thbcore.support.arrays import EPS, Floats, Ints
from thbcore.support.errors import InputError


@dataclass(frozen=True)
class FaceSet:
    """Faces normal to one direction, each seen from the finer of its elements."""

    mesh: Mesh
    normal: int
    elements: Ints
    side: Ints  # 0 at the element's low end, 1 at its high end
    neighbors: Ints | None = None  # None on the boundary

    def __getitem__(self, which: Ints) -> "FaceSet":
        neighbors = None if self.neighbors is None else self.neighbors[which]
        return FaceSet(self.mesh, self.normal, self.elements[which], self.side[which], neighbors)

    def whole(self, rule: Rule) -> Pieces:
        """One piece for each face."""
        pieces = Pieces.whole(rule, len(self.elements))
        pieces.low[self.normal] = self.side
        return pieces

    def across(self, pieces: Pieces) -> Pieces:
        """The same pieces, in the coordinates of the neighbours."""
        assert self.neighbors is not None
        mesh, own = self.mesh, self.elements[pieces.owner]
        ratio = mesh.split ** (mesh.level[own] - mesh.level[self.neighbors[pieces.owner]])
        low, size = (mesh.index[own].T % ratio + pieces.low) / ratio, pieces.size / ratio
        low[self.normal], size[self.normal] = 1 - self.side[pieces.owner], 1
        return Pieces(pieces.rule, pieces.owner, low, size)


@dataclass(frozen=True)
class Faces:
    """Faces with their samples, per unit of the finer element's coordinates.

    "area" is the surface density and "data" the given values. ("inner", a) and ("outer", a)
    turn the slopes of U on either element into the flux out of the finer one.
    """

    where: FaceSet
    samples: Samples


def _on_sides(mesh: Mesh, sides: tuple[int, ...]) -> list[FaceSet]:
    sets = []
    for k in sorted({(side - 1) // 2 for side in sides}):
        ends = [0, mesh.knots[k].cells[mesh.level] - 1]
        touching = [(mesh.index[:, k] == ends[s]) & (2 * k + s + 1 in sides) for s in (0, 1)]
        side, elements = np.nonzero(touching)
        sets.append(FaceSet(mesh, k, elements, side))
    return sets


def _on_kinks(mesh: Mesh) -> list[FaceSet]:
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
            sets.append(FaceSet(mesh, k, elements, side, neighbors)[np.flatnonzero(finer)])
    return sets


def _traces(
    problem: Problem, frame: Frame, k: int, forgiving: bool, *names: str
) -> dict[Key, Floats]:
    """Terms on a face. Where they jump or are undefined on it, their limit from inside."""
    program, pieces = problem.program(*names), frame.pieces
    if problem.is_constant(*names):
        return problem.evaluate(frame, *names)
    points = frame.points()
    column = np.array([pieces.flat(0.0) + row[k] for row in frame.jacobian])
    length = np.maximum(abs(column).max(axis=0), 1e-300)
    step = 16 * EPS * (abs(points).max(axis=0) + length) / length * (1 - 2 * pieces.low[k])
    frame = replace(frame, x=list(points.reshape(len(points), *pieces.rule.shape[::-1], -1)))
    on = program(frame.x)
    near = program(
        [x + shift.reshape(x.shape) for x, shift in zip(frame.x, step * column, strict=True)]
    )
    for key, inner in near.items():
        scale = abs(inner) + problem.typical.get(field_name(key), problem.typical.get("u", 0))
        with np.errstate(invalid="ignore"):
            keep = (abs(on[key] - inner) <= 1e-3 * scale) | np.isinf(on[key]) | np.isnan(inner)
        on[key] = np.where(keep, on[key], inner)
    return problem.checked(frame, program, on, forgiving)


def _area(frame: Frame, k: int) -> Floats:
    """The surface density, from the Gram determinant of the tangents."""
    tangents = [column for a, column in enumerate(pointwise.transpose(frame.jacobian)) if a != k]
    gram = pointwise.determinant([[pointwise.dot(s, t) for s in tangents] for t in tangents])
    return np.sqrt(abs(gram)) + np.full((1, len(frame.pieces)), 1e-300)


class _Prober:
    """Samples a set of faces, for the Dirichlet data or for the flux."""

    def __init__(
        self, problem: Problem, where: FaceSet, adaptive: bool, names: tuple[str, ...]
    ) -> None:
        self.problem, self.where, self.adaptive = problem, where, adaptive
        self.chart = problem.geometry.chart(where.mesh, where.elements)
        self.names = names
        if where.neighbors is not None:
            self.outer = problem.geometry.chart(where.mesh, where.neighbors)

    def _conormal(
        self, frame: Frame, terms: dict[Key, Floats], scale: Floats
    ) -> list[pointwise.Entry]:
        with np.errstate(all="ignore"):
            row = metric(frame, terms)[self.where.normal]
        return [
            0.0 if pointwise.is_zero(g) else np.nan_to_num(g * scale, posinf=0, neginf=0)
            for g in row
        ]

    def __call__(self, pieces: Pieces) -> Probe:
        problem, where, k = self.problem, self.where, self.where.normal
        frame, zero = self.chart.at(pieces), pieces.flat(0.0)
        terms = _traces(problem, frame, k, self.adaptive, *self.names)
        fields: dict[Key, Floats] = {"area": _area(frame, k)}
        sign = 2.0 * where.side[pieces.owner] - 1
        noise = zero[0]
        if "A" not in self.names:
            fields["data"] = zero + terms[self.names[0]]
            noise = noise + NOISE * problem.typical.get("u", 0)
        else:
            inner = self._conormal(frame, terms, sign)
            fields |= {("inner", a): g for a, g in enumerate(inner)}
        if "flux" in terms:
            fields["data"] = zero + terms["flux"] * fields["area"]
        elif ("grad u", 0) in terms:
            slope = pointwise.times(
                pointwise.transpose(frame.jacobian), vector(terms, "grad u", problem.dim)
            )
            fields["data"] = zero + pointwise.dot(inner, slope)
            size = problem.typical["grad u"] + sum(
                abs(zero + terms["grad u", i]) for i in range(problem.dim)
            )
            noise = NOISE * problem.typical["A"] * (size * fields["area"]).max(axis=0)
        if where.neighbors is not None:
            other = self.outer.at(where.across(pieces))
            terms = _traces(problem, other, k, self.adaptive, "A")
            outer = self._conormal(other, terms, sign * other.pieces.volume / pieces.volume)
            fields |= {("outer", a): g for a, g in enumerate(outer)}
        fields = {key: values for key, values in fields.items() if not pointwise.is_zero(values)}

        gauges, degree = {}, where.mesh.degree
        if self.adaptive and not problem.flat:
            conormals = [values for key, values in fields.items() if isinstance(key, tuple)]
            shape = conormals or [fields["area"]]
            gauges["shape"] = Gauge([zero + v for v in shape], degree, TOLERANCE, deepest=2.0**-20)
        if self.adaptive and "data" in fields:
            order = tuple(p + ("dirichlet" in self.names) for p in degree)
            gauges["data"] = Gauge([fields["data"]], order, SOURCE_TOLERANCE, noise**2)
        return Probe(fields, gauges, frame.grain() if gauges else 0.0)


def sample_faces(
    problem: Problem, where: FaceSet, quadrature: Quadrature, names: tuple[str, ...]
) -> list[Faces]:
    """Sample the terms `names` on faces, in as many parts as memory asks for."""
    mesh = where.mesh
    rule = rule_for(mesh.degree, quadrature, where.normal)
    pieces = where.whole(rule)
    prober = _Prober(problem, where, quadrature == "auto", names)
    if prober.adaptive and not problem.is_constant(*prober.names):
        pieces = presplit(pieces, survey_counts(mesh, prober.chart.widths, rule))
    try:
        return [Faces(where, resolve(pieces, prober))]
    except BatchTooLargeError:
        halves = np.array_split(np.arange(len(where.elements)), 2)
        return [f for half in halves for f in sample_faces(problem, where[half], quadrature, names)]


def has_face_terms(problem: Problem, mesh: Mesh, boundary: bool = True) -> bool:
    """Whether the estimator has face terms, on this mesh or once it is refined."""
    only_continuous = any(knots.multiplicity == knots.degree for knots in mesh.knots)
    return bool((boundary and problem.neumann_sides) or only_continuous or _on_kinks(mesh))


def flux_faces(problem: Problem, mesh: Mesh, quadrature: Quadrature) -> list[Faces]:
    """The Neumann faces, and the inner faces where the space is only C⁰."""
    given = ("A", "flux" if "flux" in problem.terms else "grad u")
    sets: list[tuple[FaceSet, tuple[str, ...]]] = [(where, ("A",)) for where in _on_kinks(mesh)]
    sets += [(where, given) for where in _on_sides(mesh, problem.neumann_sides)]
    return [f for where, names in sets for f in sample_faces(problem, where, quadrature, names)]


def dirichlet_faces(problem: Problem, mesh: Mesh, quadrature: Quadrature) -> list[Faces]:
    """The faces on Dirichlet sides."""
    sets = _on_sides(mesh, problem.dirichlet_sides)
    return [f for where in sets for f in sample_faces(problem, where, quadrature, ("dirichlet",))]


@lru_cache(maxsize=16)
def is_homogeneous(problem: Problem) -> bool:
    """Whether the Dirichlet data vanish, up to the round-off of the solution's formula."""
    if problem.is_constant("dirichlet"):
        return problem.terms["dirichlet"].value == 0
    sides = dirichlet_faces(problem, problem.geometry.mesh, "auto")
    largest = max(abs(faces.samples.fields["data"]).max() for faces in sides)
    return bool(largest <= 1e-12 * problem.typical.get("u", 0))


@lru_cache(maxsize=16)
def check_boundary_data(problem: Problem) -> None:
    """Refuse boundary data that are not finite, or that contradict the solution."""
    mesh, data = problem.geometry.mesh, problem.data
    checks = [
        ("dirichlet", problem.dirichlet_sides, ("dirichlet",), ("u",), data.dirichlet),
        (
            "neumann.flux",
            problem.neumann_sides,
            ("A", "flux"),
            ("A", "grad u"),
            problem.terms.get("flux"),
        ),
    ]
    for key, sides, given, derived, stated in checks:
        for where in _on_sides(mesh, sides):
            rule = gauss((6 if mesh.dim < 5 else 2,) * mesh.dim, where.normal)
            pieces = where.whole(rule)
            pieces = presplit(pieces, survey_counts(mesh, mesh.widths(where.elements).T, rule))
            names = [given] * (stated is not None) + [derived] * problem.exact
            values = [_Prober(problem, where, False, terms)(pieces).fields for terms in names]
            if len(values) == 2:
                a, b = (v["data"] / (v["area"] if "A" in given else 1) for v in values)
                scale = problem.typical[derived[-1]] * (problem.typical["A"] if "A" in given else 1)
                if (wrong := abs(a - b) > 1e-5 * (scale + abs(b))).any():
                    place = problem.geometry.chart(mesh, where.elements).at(pieces).place(wrong)
                    raise InputError(f"problem.{key}: it contradicts the solution at {place}")
