"""Sampling the data of a problem on faces.

A face belongs to the finer of its elements, and is integrated over that element's coordinates ξ.
The samples serve two kinds of integral, one of values and one of tangential slopes.
Boundary faces are sampled for one component at a time, and inner faces for all at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thbcore.expressions.bounds import with_round_off
from thbcore.expressions.graph import Node
from thbcore.galerkin.forms.pull_back import conormal
from thbcore.galerkin.problem.evaluator import NEGLIGIBLE, Strictness
from thbcore.galerkin.problem.formulation import Kind
from thbcore.galerkin.problem.noise import without_noise
from thbcore.galerkin.problem.problem import COEFFICIENTS, Problem
from thbcore.galerkin.problem.quantities import Name, Quantities, block, in_groups
from thbcore.galerkin.sampling.face_sets import FaceSet, on_kinks, on_sides, with_area
from thbcore.galerkin.sampling.scheme import (
    SOURCE_TOLERANCE,
    TOLERANCE,
    Reading,
    Scheme,
    sample,
    tests_of_parts,
)
from thbcore.splines.geometry.maps import Frame
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import DEEP, ProbeResult, Samples
from thbcore.splines.quadrature.decay import DecayTest
from thbcore.splines.quadrature.pieces import gauss
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.pointwise import Entry, Matrix, transpose
from thbcore.support.trees import ArrayRecord, leaves, mapped

VALUES, SLOPES = 0, 1  # the two kinds of integral, as the rows of `Samples.unconverged`
SLOPE_POINTS = 64  # on each face of the map, to see whether the solution is flat there
_SLOPES_OF_G: tuple[Name, ...] = ("dirichlet_gradient", "dirichlet_by_normal")


@dataclass(frozen=True, eq=False)
class FaceData(ArrayRecord):
    """The data at the points of some faces. Each array is [points or 1, pieces], or else empty."""

    area: Floats  # the face's measure per unit of ξ
    given: Entry = None  # the Dirichlet data g, or the flux data times the area
    robin: Entry = None  # α times the area
    value: Entry = None  # u, on a Robin side
    inner: Sequence[Entry] = ()  # [n d] turns the slopes of U into the flux out of the element
    outer: Sequence[Entry] = ()  # the same flux, from the slopes of U on the neighbour
    outflow: Sequence[Entry] = ()  # [n] of a dual problem: area · b·n, less the neighbour's
    slope: Sequence[Entry] = ()  # of g along the face
    metric: Matrix = ()  # turns such slopes into area · A∇_Γ · ∇_Γ


@dataclass(frozen=True)
class Faces:
    """A set of faces with their samples."""

    where: FaceSet
    samples: Samples[FaceData]
    component: int  # the one whose flux or boundary data these are


def _gradient_round_off(frame: Frame, gradient: Sequence[Entry]) -> Floats:
    """[pieces] the error of a gradient on a face, from its points missing the face.

    At a singular corner, the gradient turns fully within the length of a piece. A component that
    vanishes on the face is then off by the miss's share of that length.
    """
    pieces, share = frame.pieces, NEGLIGIBLE
    if free := list(pieces.rule.free):
        columns = {a: sum(abs(row[a]) for row in frame.jacobian) for a in free}
        edges = [np.mean(columns[a], axis=0) * pieces.size[a] for a in free]
        missed = frame.margin / (np.min(edges, axis=0) + 1e-300)
        share += np.minimum(np.maximum(missed, 16 * frame.relative_eps[free].max(axis=0)), 1e-2)
    return share * pieces.spread(sum(map(abs, gradient))).max(axis=0)


def just_inside(frame: Frame, normal: int, side: Ints) -> Floats:
    """[d, points, pieces] the points of faces, moved into their elements by about round-off."""
    column = np.array([frame.pieces.spread(row[normal]) for row in frame.jacobian])
    length = np.maximum(abs(column).max(axis=0), 1e-300)
    return frame.points() + np.minimum(frame.margin / length, 0.01) * (1 - 2 * side) * column


def traces(
    problem: Problem, frame: Frame, normal: int, side: Ints, strictness: Strictness, *names: Name
) -> Quantities:
    """The values of some data on faces. Where they jump or are undefined, their limit from inside.

    Args:
        normal: the direction of ξ that is fixed on the faces.
        side: [pieces] 0 at the element's low end in that direction, and 1 at its high end.
    """
    program, pieces = problem.program(*names), frame.pieces
    if problem.is_constant(*names):
        return problem.evaluate(frame, *names)
    points, inside = frame.points(), just_inside(frame, normal, side)
    shape = len(points), *pieces.rule.shape[::-1], -1
    others = frame.variables_for(program)[len(points) :]
    on, near = (program([*x.reshape(shape), *others]) for x in (points, inside))
    # An entry of a vector or a matrix may vanish on the face, so the others give it a scale.
    sizes = {node: abs(values) for node, values in zip(program.outputs, near, strict=True)}
    scales: dict[Node, Entry] = {}
    for name in names:
        nodes = problem.expressions.nodes(name)
        scales |= dict.fromkeys(nodes, sum(sizes[n] for n in nodes) + problem.typical_size(name))
    limits = []
    for node, there, inner in zip(program.outputs, on, near, strict=True):
        # A piece takes one of the two for all its points, or their tiny gap would look like noise.
        with np.errstate(invalid="ignore"):
            same = (abs(there - inner) <= 1e-3 * scales[node]) | np.isinf(there) | np.isnan(inner)
        keep = pieces.flat(same).all(axis=0) | np.isinf(there) | np.isnan(inner)
        limits.append(np.where(keep, there, inner))
    data = problem.named(frame, names, problem.finite(frame, names, limits, strictness))
    problem.check_definite(frame, data, strictness, on_face=True)
    return data


def face_geometry(frame: Frame, normal: int) -> tuple[Matrix, Matrix, Floats]:
    """The tangents of faces, their Gram matrix, and the area per unit ξ [points or 1, pieces]."""
    tangents = [t for a, t in enumerate(transpose(frame.jacobian)) if a != normal]
    gram = [[pointwise.dot(s, t) for s in tangents] for t in tangents]
    least = np.full((1, len(frame.pieces)), 1e-300)
    return tangents, gram, np.sqrt(abs(pointwise.determinant(gram))) + least


def _finite(entries: Sequence[Entry]) -> list[Entry]:
    """The entries with 0 in place of infinities and NaN, which arise where the map degenerates."""
    return mapped(lambda values: np.nan_to_num(values, posinf=0, neginf=0), list(entries))


def area_normal(frame: Frame, normal: int, side: Ints) -> list[Entry]:
    """[d] the outer normal of faces times their area. `side` [pieces] is 1 at the high end."""
    with np.errstate(all="ignore"):
        scale = (2.0 * side - 1) * frame.abs_det
        return _finite([pointwise.dot([entry], [scale]) for entry in frame.inverse[normal]])


def _slopes_through_normal(frame: Frame, duals: Matrix, by_normal: Sequence[Entry]) -> list[Entry]:
    """The slopes along curved faces that data get from the turning of the normal n.

    By Weingarten's equations, ∂n/∂ξ_a = -Σ_b (n · ∂²x/∂ξ_a∂ξ_b) t^b, with the dual tangents t^b.
    """
    normal, hessian, free = list(frame.outer_normal()), frame.hessian, frame.pieces.rule.free
    bends = [[pointwise.dot(normal, hessian[min(a, b), max(a, b)]) for b in free] for a in free]
    return _finite([-slope for slope in pointwise.times(bends, pointwise.times(duals, by_normal))])


def _flux_weights(
    frame: Frame, values: Quantities, component: int, normal: int, scale: Floats
) -> tuple[list[Entry], list[Entry]]:
    """The weights of the slopes by ξ and of the values in one component's flux, times `scale`.

    Only a dual problem has the latter. Its flux is A∇Z + b Z, and its convection is -b.
    """
    row, dim = conormal(frame, values.diffusion, component, normal), len(frame.jacobian)
    flows = in_groups(values.convection[component], dim) if values.convection else []
    across = pointwise.times(flows, frame.inverse[normal])
    outflow = [frame.pieces.spread(-scale * frame.abs_det * flow) for flow in across]
    return _finite([pointwise.dot([g], [scale]) for g in row]), _finite(outflow)


Tested = tuple[list[FaceData], list[DecayTest]]  # the data of each component, and their tests


class FaceProbe:
    """Evaluates the Dirichlet data or the flux of each component on faces, with decay tests."""

    def __init__(
        self, problem: Problem, where: FaceSet, scheme: Scheme, names: tuple[Name, ...]
    ) -> None:
        self.problem, self.where, self.scheme, self.names = problem, where, scheme, names
        if where.neighbors is not None:
            self.outer = problem.geometry.chart(where.mesh, where.neighbors)

    def __call__(self, frame: Frame, suspect: Bools | None = None) -> ProbeResult[list[FaceData]]:
        k, side = self.where.normal, self.where.side[frame.pieces.owner]
        values = traces(self.problem, frame, k, side, self.scheme.strictness, *self.names)
        # The values stay as they are, since a limit from inside has no bound of its own.
        tested = (name for name in self.names if name not in COEFFICIENTS)
        suspect = np.zeros(len(side), dtype=bool) if suspect is None else suspect
        floors = without_noise(self.problem, frame, values, tested, suspect)[1]
        with np.errstate(all="ignore"):
            if self.where.neighbors is not None:
                data, tests = self._between_elements(frame, values, side), list[DecayTest]()
            elif values.dirichlet is not None:
                data, tests = self._dirichlet(frame, values, floors)
            else:
                data, tests = self._flux(frame, values, floors, side)
        if not self.problem.has_constant_form and "diffusion" in self.names:
            tests.append(self._geometry_test(frame, data))
        tests += tests_of_parts(self.problem, values, self.where.mesh.degree, VALUES)
        return ProbeResult(data, tests if self.scheme.adaptive else ())

    def _geometry_test(self, frame: Frame, data: list[FaceData]) -> DecayTest:
        """The decay test of the conormals, or of the area if there are none."""
        area = data[0].area
        fields, noise = list(leaves([(one.inner, one.outer) for one in data])), np.zeros(1)
        if fields:  # an A that vanishes on the face is round-off there
            with np.errstate(all="ignore"):
                unit = np.nan_to_num(area**2 / frame.abs_det, posinf=0).min(axis=0)
            noise = np.square(4 * self.problem.floor("diffusion") * unit)
        degree, both, fields = self.where.mesh.degree, (VALUES, SLOPES), fields or [area]
        return DecayTest(fields, degree, TOLERANCE, both, noise, deepest=DEEP, coefficient=True)

    def _dirichlet(self, frame: Frame, values: Quantities, floors: dict[Name, Floats]) -> Tested:
        """The Dirichlet data and their tangential slopes. `floors` has the data's round-off."""
        tangents, gram, area = face_geometry(frame, self.where.normal)
        typical, degree, spread = self.problem.typical, self.where.mesh.degree, frame.pieces.spread
        data = FaceData(area, spread(values.dirichlet))
        order, floor = tuple(p + 1 for p in degree), floors["dirichlet"]
        if values.dirichlet_gradient:
            size = spread(sum(map(abs, values.dirichlet_gradient)))
            floor = floor + size.min(axis=0) * frame.margin
        tests = [DecayTest([data.given], order, SOURCE_TOLERANCE, (VALUES,), floor**2)]
        if not (tangents and values.dirichlet_gradient):
            return [data], tests
        duals = [pointwise.times(transpose(tangents), row) for row in pointwise.inverse(gram)[0]]
        own = block(values.diffusion, self.problem.component, self.problem.dim)
        along = pointwise.congruence(duals, own)
        weights = _finite([[pointwise.dot([g], [area]) for g in row] for row in along])
        slope = [spread(s) for s in pointwise.times(tangents, values.dirichlet_gradient)]
        if values.dirichlet_by_normal and frame.bends:
            through_normal = _slopes_through_normal(frame, duals, values.dirichlet_by_normal)
            slope = [s + t for s, t in zip(slope, through_normal, strict=True)]
        scaled = [s * np.sqrt(abs(weights[a][a]).mean(axis=0)) for a, s in enumerate(slope)]
        # The slope along the face is what is left of the gradient, which may be far larger.
        floor = _gradient_round_off(frame, values.dirichlet_gradient)
        floor = floor + floors["dirichlet_gradient"]
        noise = floor**2 * typical["diffusion"] * area.mean(axis=0)
        tests.append(DecayTest(scaled, degree, TOLERANCE, (SLOPES,), noise))
        return [replace(data, slope=slope, metric=weights)], tests

    def _between_elements(self, frame: Frame, values: Quantities, side: Ints) -> list[FaceData]:
        """The conormals on both sides of inner faces, for each component."""
        problem, where, owner = self.problem, self.where, frame.pieces.owner
        other = self.outer.at(where.across(frame.pieces))
        normal, far = where.far[0], where.far[1][owner]
        there = traces(problem, other, normal, far, self.scheme.strictness, *self.names)
        scale = (1 - 2.0 * far) / where.ratios()[owner] ** (problem.dim - 1.0)
        area, data = face_geometry(frame, where.normal)[2], []
        for i in (one.component for one in problem.by_component):
            inner, leaving = _flux_weights(frame, values, i, where.normal, 2.0 * side - 1)
            outer, beyond = _flux_weights(other, there, i, normal, scale)
            outflow = [*map(np.subtract, leaving, beyond)]
            data.append(FaceData(area, inner=inner, outer=outer, outflow=outflow))
        return data

    def _flux(
        self, frame: Frame, values: Quantities, floors: dict[Name, Floats], side: Ints
    ) -> Tested:
        """The conormal and the data of a Neumann or Robin face."""
        problem, normal = self.problem, self.where.normal
        area = face_geometry(frame, normal)[2]
        inner, outflow = _flux_weights(frame, values, problem.component, normal, 2.0 * side - 1)
        data = FaceData(area, inner=inner, outflow=outflow)
        degree, spread, tests = self.where.mesh.degree, frame.pieces.spread, []
        name: Name = "flux" if values.robin is None else "robin_flux"
        given, widest = getattr(values, name), area.max(axis=0)
        if values.robin is not None:
            data = replace(data, robin=spread(values.robin * area))
            noise = (floors["robin"] * widest) ** 2
            tests.append(
                DecayTest([data.robin], degree, TOLERANCE, (VALUES,), noise, coefficient=True)
            )
        if values.solution:
            data = replace(data, value=spread(values.solution[problem.component]))
            order, noise = tuple(p + 1 for p in degree), floors["solution"] ** 2
            tests.append(DecayTest([data.value], order, TOLERANCE, (VALUES,), noise))
        if given is not None:
            given, noise = given * area, floors[name] * widest
        elif values.solution_flux:
            own = in_groups(values.solution_flux, problem.dim)[problem.component]
            given = pointwise.dot(area_normal(frame, normal, side), own)
            floor = floors["solution_flux"] + _gradient_round_off(frame, values.solution_flux)
            noise = floor * widest
            if values.robin is not None:
                given = given + data.robin * data.value
                floor = floors["solution"] + NEGLIGIBLE * abs(data.value)
                noise = noise + (abs(data.robin) * floor).max(axis=0)
        else:
            return [data], tests
        data = replace(data, given=spread(given))
        tests.append(DecayTest([data.given], degree, SOURCE_TOLERANCE, (VALUES,), noise**2))
        return [data], tests


def by_expressions(problem: Problem, where: FaceSet) -> list[tuple[Problem, FaceSet]]:
    """Boundary faces in groups, each with the problem as its conditions on sides read there."""
    groups = problem.on_faces(where.mesh, where.elements, 2 * where.normal + where.side)
    return [(variant, where if some.all() else where[some]) for some, variant in groups]


def sample_faces(
    problem: Problem, where: FaceSet, names: tuple[Name, ...], scheme: Scheme
) -> list[Faces]:
    """The samples of some data on a set of faces, in parts for each component."""
    parts = []
    has_boundary_data = bool(set(names) - set(COEFFICIENTS))
    groups = by_expressions(problem, where) if has_boundary_data else [(problem, where)]
    for variant, some in groups:
        # A flux that is not given is that of the solution.
        derived = [name for name in ("flux", "robin_flux") if not variant.has(name)]
        wanted = tuple("solution_flux" if name in derived else name for name in names)
        curvature = "dirichlet_by_normal" in names and variant.has("dirichlet_by_normal")
        reading = Reading(wanted, FaceProbe(variant, some, scheme, wanted), hessian=curvature)
        for which, samples in sample(variant, some, scheme, reading):
            for one, data in zip(problem.by_component, samples.data, strict=True):
                own = Samples(samples.pieces, data, samples.unconverged)
                parts.append(Faces(some[which], own, one.component))
    return parts


def _in_flux(problem: Problem) -> tuple[Name, ...]:
    """The coefficients in the flux A∇U, or for a dual problem in A∇Z + b Z."""
    names: tuple[Name, ...] = ("diffusion", "x_parts")
    return (*names, "convection") if problem.data.is_dual else names


def flux_conditions(problem: Problem) -> dict[Kind, tuple[tuple[int, ...], tuple[Name, ...]]]:
    """The Neumann and the Robin sides, each with the data that they need. The last is the flux."""
    return {
        "neumann": (problem.neumann_sides, (*_in_flux(problem), "flux")),
        "robin": (problem.robin_sides, (*_in_flux(problem), "robin", "solution", "robin_flux")),
    }


class Request(NamedTuple):
    """A set of faces to sample, with the problem of the components for which that is done."""

    problem: Problem
    where: FaceSet
    names: tuple[Name, ...]


def flux_requests(problem: Problem, mesh: Mesh) -> list[Request]:
    """The Neumann and Robin faces, and the inner faces where the space is only C⁰."""
    requests = [Request(problem, where, _in_flux(problem)) for where in on_kinks(mesh)]
    for one in problem.by_component:
        for sides, names in flux_conditions(one).values():
            requests += [Request(one, where, names) for where in with_area(one, mesh, sides)]
    return requests


def dirichlet_requests(problem: Problem, mesh: Mesh) -> list[Request]:
    """The faces with an area on the Dirichlet sides of each component whose data do not vanish."""
    return [
        Request(one, where, ("diffusion", "dirichlet", *_SLOPES_OF_G))
        for one in problem.by_component
        if not is_homogeneous(one)
        for where in with_area(one, mesh, one.dirichlet_sides)
    ]


def flux_faces(problem: Problem, mesh: Mesh, scheme: Scheme) -> list[Faces]:
    """The samples of the `flux_requests`."""
    return [f for request in flux_requests(problem, mesh) for f in sample_faces(*request, scheme)]


def _has_slope(problem: Problem) -> bool:
    """Whether the gradient of the solution is more than round-off on a clamped side."""
    mesh = problem.geometry.mesh
    for where in with_area(problem, mesh, problem.clamped_sides):
        whole = where.whole(gauss((SLOPE_POINTS,) * mesh.dim, where.normal))
        frame = problem.geometry.chart(mesh, where.elements).at(whole)
        gradient = traces(problem, frame, where.normal, where.side, "none", "gradient").gradient
        if max(np.max(abs(entry)) for entry in gradient) > 1e-11 * problem.typical["gradient"]:
            return True
    return False


@lru_cache(maxsize=16)
def is_homogeneous(problem: Problem) -> bool:
    """Whether the Dirichlet data vanish, up to the round-off of their formula and of the points."""
    if problem.by_component != [problem]:
        return all(map(is_homogeneous, problem.by_component))
    if not problem.dirichlet_sides:
        return True
    if problem.exact and _has_slope(problem):
        return False
    if all(node.constant for node in problem.boundary_data["dirichlet"].nodes):
        return not any(node.value for node in problem.boundary_data["dirichlet"].nodes)
    geometry, mesh = problem.geometry, problem.geometry.mesh
    scheme, negligible = Scheme.of(mesh.degree, "auto"), 1e-12 * problem.typical["solution"]
    for where in on_sides(mesh, problem.dirichlet_sides):
        for variant, some in by_expressions(problem, where):
            for faces in sample_faces(problem, some, ("dirichlet",), scheme):
                pieces, size = faces.samples.pieces, abs(faces.samples.data.given)
                if size.max() <= negligible:
                    continue
                program = variant.program("dirichlet")
                x = geometry.chart(mesh, faces.where.elements).at(pieces).variables_for(program)
                ((_, bound),) = with_round_off(program, x, [geometry.round_off] * problem.dim)
                if (size > negligible + pieces.flat(bound)).any():
                    return False
    return True
