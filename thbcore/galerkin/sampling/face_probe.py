"""What the samples of faces hold at each point, and the tests of whether a rule resolves that.

A face belongs to the finer of its elements, and is integrated over that element's coordinates ξ.
The samples serve two kinds of integral, one of values and one of tangential slopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thbcore.galerkin.forms.pull_back import conormal
from thbcore.galerkin.problem.evaluator import NEGLIGIBLE
from thbcore.galerkin.problem.noise import without_noise
from thbcore.galerkin.problem.problem import COEFFICIENTS, Problem
from thbcore.galerkin.problem.quantities import Name, Quantities, block, in_groups
from thbcore.galerkin.sampling.face_sets import FaceSet
from thbcore.galerkin.sampling.scheme import (
    SOURCE_TOLERANCE,
    TOLERANCE,
    Scheme,
    x_part_tests,
)
from thbcore.galerkin.sampling.traces import (
    area_normal,
    face_geometry,
    finite_or_zero,
    traces,
)
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.tangents import unit_normal
from thbcore.splines.quadrature.adaptive import DEEP, ProbeResult
from thbcore.splines.quadrature.decay import DecayTest
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.pointwise import Entry, Matrix, transpose
from thbcore.support.trees import ArrayRecord, leaves

VALUES, SLOPES = 0, 1  # the two kinds of integral, as the rows of `Samples.unconverged`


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


def _slopes_through_normal(frame: Frame, duals: Matrix, by_normal: Sequence[Entry]) -> list[Entry]:
    """The slopes along curved faces that data get from the turning of the normal n.

    By Weingarten's equations, ∂n/∂ξ_a = -Σ_b (n · ∂²x/∂ξ_a∂ξ_b) t^b, with the dual tangents t^b.
    On a surface, n also tilts with the tangent plane.
    """
    normal, hessian, free = list(frame.outer_normal()), frame.hessian, frame.pieces.rule.free
    bends = [[pointwise.dot(normal, hessian[min(a, b), max(a, b)]) for b in free] for a in free]
    slopes = [-slope for slope in pointwise.times(bends, pointwise.times(duals, by_normal))]
    if frame.dim < frame.space_dim:
        upright, by_xi = unit_normal(frame.jacobian), pointwise.times(frame.inverse, normal)
        tilt = [pointwise.dot(upright, hessian[min(*free, b), max(*free, b)]) for b in (0, 1)]
        slopes[0] = slopes[0] + pointwise.dot(tilt, by_xi) * pointwise.dot(upright, by_normal)
    return finite_or_zero(slopes)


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
    return finite_or_zero([pointwise.dot([g], [scale]) for g in row]), finite_or_zero(outflow)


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
        tests += x_part_tests(self.problem, values, self.where.mesh.degree, VALUES)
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
        own = block(values.diffusion, self.problem.component, frame.space_dim)
        along = pointwise.congruence(duals, own)
        weights = finite_or_zero([[pointwise.dot([g], [area]) for g in row] for row in along])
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
        other = self.outer.at(where.across(frame.pieces), hessian=bool(frame.bends))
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
            own = in_groups(values.solution_flux, frame.space_dim)[problem.component]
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
