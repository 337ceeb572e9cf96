"""Sampling the data of a problem on faces: which faces need samples, and of which data.

Boundary faces are sampled for one component at a time, and inner faces for all at once.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thbcore.expressions.bounds import with_round_off
from thbcore.galerkin.problem.formulation import Kind
from thbcore.galerkin.problem.problem import COEFFICIENTS, Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.face_probe import FaceData, FaceProbe
from thbcore.galerkin.sampling.face_sets import FaceSet, on_kinks, on_sides, with_area
from thbcore.galerkin.sampling.scheme import (
    Reading,
    Scheme,
    sample,
)
from thbcore.galerkin.sampling.traces import traces
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Samples
from thbcore.splines.quadrature.pieces import gauss

SLOPE_POINTS = 64  # on each face of the map, to see whether the solution is flat there
_SLOPES_OF_G: tuple[Name, ...] = ("dirichlet_gradient", "dirichlet_by_normal")


@dataclass(frozen=True)
class Faces:
    """A set of faces with their samples."""

    where: FaceSet
    samples: Samples[FaceData]
    component: int  # the one whose flux or boundary data these are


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
                ((_, bound),) = with_round_off(program, x, [geometry.round_off] * problem.space_dim)
                if (size > negligible + pieces.flat(bound)).any():
                    return False
    return True
