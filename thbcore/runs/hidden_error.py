"""Rough bounds on the error that splitting every element does not reveal.

A reference solution on stretched elements is judged by how much a split changes it. But a split
shows nothing of data that vary faster than the children, and little of a layer that a flux drives
into a long element. The bounds here cover both. They weigh each direction by the length of the
element's edge in the metric of A, so they hold at any aspect ratio.

In the shapes of arrays, a piece is a box with one Gauss rule: here a whole element or face.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import chain
from math import prod

import numpy as np
from numpy.polynomial import legendre

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.loop.estimate import residual_indicators
from thbcore.adaptivity.loop.solve import samples_of, solve
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.problem.metric import diffusion, edges, frames, stacked
from thbcore.galerkin.problem.problem import COEFFICIENTS, Problem, problem_of
from thbcore.galerkin.problem.quantities import in_groups
from thbcore.galerkin.sampling.face_sets import FaceSet, on_sides
from thbcore.galerkin.sampling.faces import by_expressions
from thbcore.galerkin.sampling.floating import free_motions
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support import pointwise
from thbcore.support.arrays import Floats

EXTRA_MODES = 2  # the number of Legendre modes beyond the degree that are sampled
# A Gauss rule that falls short of a squared indicator by more than this share has missed a feature.
MISSED_SHARE = 0.01


def hidden_errors(spline: Spline, indicators: Floats) -> Floats:
    """[elements] a rough bound on the squared energy error that a split would not reveal.

    Args:
        indicators: [elements] the spline's residual indicators, from converged integrals.
    """
    problem = problem_of(spline.case.problem)
    squares = np.zeros(len(spline.mesh))
    if not problem.is_constant("source"):
        squares += _source_error(spline)
    fluxes = (
        one.is_constant_on_sides("flux", "robin", "robin_flux") for one in problem.by_component
    )
    if not (problem.is_constant("source", *COEFFICIENTS) and all(fluxes)):
        squares += _missed_feature_error(spline, indicators)
    for one in problem.by_component:
        varying = () if one.is_constant_on_sides("dirichlet") else one.dirichlet_sides
        conditions = {"neumann": one.neumann_sides, "robin": one.robin_sides, "dirichlet": varying}
        for kind, sides in conditions.items():
            for faces in on_sides(spline.mesh, sides):
                for variant, where in by_expressions(one, faces):
                    squares += _boundary_error(variant, spline, where, kind)
    return squares


@lru_cache(maxsize=1)
def _friedrichs(case: Case) -> float:
    """An estimate of the largest ‖v‖² / ⦀v⦀² on the domain, the squared Friedrichs constant.

    That ratio is at most the maximum of the solution for f = 1 with zero boundary data, which is
    computed here on the first mesh, split once.
    """
    if free_motions(problem := problem_of(case.problem)):
        # There is no such solution, and Poincaré's constant of a convex domain stands in.
        each = problem.geometry.size**2 * case.dim / np.pi**2
        return each**case.problem.equation.order / problem.typical["diffusion"]
    unit_load_case = replace(case, problem=case.problem.with_load("1"), basis="THB")
    mesh = first_mesh(unit_load_case)
    return float(solve(unit_load_case, mesh.uniformly_refined()).coefficients.max())


def _unresolved(samples: Floats, degree: int) -> Floats:
    """[lines…] the mean square of the part of a function that splines of a degree cannot follow.

    The samples [lines…, points] lie at Gauss points along lines through elements. The longest wave
    that splines lose spans two elements. It shows only faintly in the Legendre modes beyond the
    degree, so these are scaled to count it in full. The result is capped at twice the variance.
    """
    from scipy.special import spherical_jn  # slow to import, and most runs do without

    count, beyond = samples.shape[-1], degree + 1
    nodes, weights = legendre.leggauss(count)
    basis = legendre.legvander(nodes, count - 1) * np.sqrt(2 * np.arange(count) + 1)
    modes = np.square(samples @ (basis * weights[:, None] / 2))
    wave_share = (2 * beyond + 1) * spherical_jn(beyond, np.pi / 2) ** 2
    return np.minimum(
        modes[..., beyond:].sum(axis=-1) / wave_share, 2 * modes[..., 1:].sum(axis=-1)
    )


def _points(spline: Spline) -> tuple[int, ...]:
    """The number of Gauss points in each direction at which the data are sampled."""
    return tuple(p + 1 + EXTRA_MODES for p in spline.mesh.degree)


def _poincare(case: Case, frame: Frame) -> Floats:
    """[points or 1, pieces, d] the squared Poincaré constant along each edge of an element.

    This is the largest ‖v‖² / ⦀v⦀² for a v whose mean along that edge is zero.
    """
    constants = np.square(edges(problem_of(case.problem), frame)).sum(axis=-2) / np.pi**2
    for _ in range(case.problem.equation.order - 1):  # each further derivative has its own
        constants = constants * np.square(stacked(frame.jacobian)).sum(axis=-2) / np.pi**2
    return np.minimum(constants, _friedrichs(case))


def _oscillation(spline: Spline, frame: Frame, load: Floats) -> Floats:
    """[points, pieces] the squared error per volume from the unresolved part of a load."""
    shape, poincare = frame.pieces.rule.shape, _poincare(spline.case, frame)
    load = np.broadcast_to(load, (prod(shape), len(frame.pieces)))
    grid, total = load.reshape(*shape[::-1], -1), np.zeros(load.shape)
    for a, degree in enumerate(spline.mesh.degree):
        axis = len(shape) - 1 - a
        lines = np.expand_dims(_unresolved(np.moveaxis(grid, axis, -1), degree), axis)
        total += poincare[..., a] * np.broadcast_to(lines, grid.shape).reshape(load.shape)
    return total


def _source_error(spline: Spline) -> Floats:
    """[elements] the squared error from the part of the source f that splines cannot follow."""
    problem, parts = problem_of(spline.case.problem), []
    for frame in frames(problem, spline.mesh, _points(spline)):
        source = problem.evaluate(frame, "source", strictness="none").source
        per_volume = sum(_oscillation(spline, frame, component) for component in source)
        parts.append((per_volume * frame.pieces.weights * frame.abs_det).sum(axis=0))
    return np.concatenate(parts)


def _missed_feature_error(spline: Spline, indicators: Floats) -> Floats:
    """[elements] the squared error from features, such as needles, between the Gauss points.

    It comes from the part of the residual that converged integrals find and a Gauss rule misses.
    """
    case, dim, weights = spline.case, spline.mesh.dim, []
    for frame in frames(problem_of(case.problem), spline.mesh, (1,) * dim):
        weights.append((_poincare(case, frame).max(axis=-1) / frame.abs_det ** (2 / dim))[0])
    sampled = replace(case, quadrature=max(_points(spline)))
    found = residual_indicators(Spline(sampled, spline.space, spline.coefficients))
    missed = indicators**2 - found**2
    missed *= missed > MISSED_SHARE * indicators**2
    if case.problem.equation.order > 1:  # its estimator weights the residual otherwise than by h²
        samples = samples_of(spline)
        missed *= samples.sizes**2 / discretised(samples).volume_weights
    return np.concatenate(weights) * missed


def _boundary_error(problem: Problem, spline: Spline, where: FaceSet, kind: str) -> Floats:
    """[elements] the squared error from the spline's misfit to the boundary data on some faces.

    Args:
        kind: the condition on these faces, "dirichlet", "neumann" or "robin".
    """
    mesh = spline.mesh
    k, high, elements = where.normal, where.side, where.elements
    whole = Pieces.whole(gauss(_points(spline), k), len(elements))
    # The points lie just inside, since a side may be collapsed and data may jump on it.
    whole.low[k] = abs(high - 1e-9)
    frame, values, gradients = spline.components_on(replace(whole, owner=elements))
    value = values[problem.component]
    normal = stacked(frame.inverse)[..., k, :] * (2 * high - 1)[:, None]
    conormal = np.einsum("...ij,...j", diffusion(problem, frame), normal)
    height = np.einsum("...i,...i", normal, conormal) ** -0.5  # of the element, in the metric of A
    if kind != "dirichlet":
        given = problem.evaluate(
            frame, "diffusion", "flux", "robin", "robin_flux", strictness="none"
        )
        rows = in_groups(given.diffusion, frame.space_dim)[problem.component]
        own_flux = pointwise.times(rows, list(chain(*gradients)))
        flux = given.robin_flux - given.robin * value if kind == "robin" else given.flux
        load = flux * np.linalg.norm(normal, axis=-1)  # spread over the element
        misfit = load - pointwise.dot(np.moveaxis(normal, -1, 0), own_flux)
        depth = np.minimum(height / mesh.degree[k] ** 2, np.sqrt(_friedrichs(spline.case)))
        per_volume = _oscillation(spline, frame, load)
        if not problem.is_fourth_order:  # for which A∇U·n is not the flux
            per_volume += misfit**2 * height * depth
    else:
        misfit = problem.evaluate(frame, "dirichlet", strictness="none").dirichlet - value
        shortest = np.linalg.norm(edges(problem, frame), axis=-2).min(axis=-1)
        per_volume = np.pi * misfit**2 / (height * np.minimum(height, shortest))
    squares = (per_volume * whole.weights * frame.abs_det).sum(axis=0)
    return np.bincount(elements, squares, len(mesh))
