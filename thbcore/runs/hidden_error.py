"""Bounds on the error that splitting every element does not reveal.

A split shows nothing of data that vary faster than the children, and little of a layer that a
flux drives into a long element. The weights follow each edge, so they hold at any stretch.
"""

from dataclasses import replace
from functools import lru_cache
from math import prod

import numpy as np
from numpy.polynomial import legendre

from thbcore.discretization.first_mesh import first_mesh
from thbcore.discretization.spline import Spline
from thbcore.discretization.stretch import diffusion, edges, frames, stacked
from thbcore.geometry.maps import Frame
from thbcore.loop.estimate import estimate
from thbcore.loop.solve import solve
from thbcore.problem.case import Case
from thbcore.problem.problem import COEFFICIENTS, Problem, problem_of
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.sampling.face_sets import FaceSet, on_sides
from thbcore.sampling.faces import by_expressions
from thbcore.support.arrays import Floats

PROBED = 2  # Legendre modes beyond the degree, that are sampled
MISSED = 0.01  # of a squared indicator; samples that are off by more have missed a feature


def hidden_errors(spline: Spline, indicators: Floats) -> Floats:
    """[elements] about the most squared error that the data may cause unseen."""
    problem = problem_of(spline.case.problem)
    squares = np.zeros(len(spline.mesh))
    if not problem.is_constant("source"):
        squares += _of_source(spline)
    if not problem.is_constant("source", *COEFFICIENTS, "flux", "robin", "robin_flux"):
        squares += _between_samples(spline, indicators)
    varying = () if problem.is_constant("dirichlet") else problem.dirichlet_sides
    conditions = {
        "neumann": problem.neumann_sides,
        "robin": problem.robin_sides,
        "dirichlet": varying,
    }
    for kind, sides in conditions.items():
        for faces in on_sides(spline.mesh, sides):
            for variant, where in by_expressions(problem, faces):
                squares += _of_side(variant, spline, where, kind)
    return squares


@lru_cache(maxsize=1)
def _friedrichs(case: Case) -> float:
    """About the largest ‖v‖² / ⦀v⦀², which is at most the maximum of the solution for f = 1."""
    data = case.problem
    neumann = data.neumann and replace(data.neumann, flux="0")
    data = replace(data, solution=None, source="1", dirichlet="0", neumann=neumann)
    data = replace(data, robin=data.robin and replace(data.robin, flux="0"), convection=None)
    loaded = replace(case, problem=data, basis="THB")
    mesh = first_mesh(loaded)
    return float(solve(loaded, mesh.subdivided()).coefficients.max())


def _unresolved(samples: Floats, degree: int) -> Floats:
    """[lines…] the mean square of what splines cannot follow, from Gauss points on the last axis.

    A wave of two elements is the longest that is lost. It shows only faintly in the modes beyond
    the degree, so these are scaled to count it in full, but never to more than all that varies.
    """
    from scipy.special import spherical_jn  # slow to import, and most runs do without

    count, beyond = samples.shape[-1], degree + 1
    nodes, weights = legendre.leggauss(count)
    basis = legendre.legvander(nodes, count - 1) * np.sqrt(2 * np.arange(count) + 1)
    modes = np.square(samples @ (basis * weights[:, None] / 2))
    faint = (2 * beyond + 1) * spherical_jn(beyond, np.pi / 2) ** 2
    return np.minimum(modes[..., beyond:].sum(axis=-1) / faint, 2 * modes[..., 1:].sum(axis=-1))


def _points(spline: Spline) -> tuple[int, ...]:
    return tuple(p + 1 + PROBED for p in spline.mesh.degree)


def _poincare(case: Case, frame: Frame) -> Floats:
    """[points or 1, pieces, d] the largest ‖v‖² / ⦀v⦀² for v without a mean along each edge."""
    lengths = np.square(edges(problem_of(case.problem), frame)).sum(axis=-2)
    return np.minimum(lengths / np.pi**2, _friedrichs(case))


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


def _of_source(spline: Spline) -> Floats:
    problem, parts = problem_of(spline.case.problem), []
    for frame in frames(problem, spline.mesh, _points(spline)):
        source = problem.evaluate(frame, "source", strictness="none").source
        density = _oscillation(spline, frame, source)
        parts.append((density * frame.pieces.weights * frame.abs_det).sum(axis=0))
    return np.concatenate(parts)


def _between_samples(spline: Spline, indicators: Floats) -> Floats:
    """The residual that converged integrals find and a Gauss rule does not, as of a needle."""
    case, dim, weights = spline.case, spline.mesh.dim, []
    for frame in frames(problem_of(case.problem), spline.mesh, (1,) * dim):
        weights.append((_poincare(case, frame).max(axis=-1) / frame.abs_det ** (2 / dim))[0])
    sampled = replace(case, quadrature=max(_points(spline)))
    missed = indicators**2 - estimate(Spline(sampled, spline.space, spline.coefficients)) ** 2
    return np.concatenate(weights) * missed * (missed > MISSED * indicators**2)


def _of_side(problem: Problem, spline: Spline, where: FaceSet, kind: str) -> Floats:
    """From what the spline lacks of the boundary data on some faces."""
    mesh = spline.mesh
    k, high, elements = where.normal, where.side, where.elements
    whole = Pieces.whole(gauss(_points(spline), k), len(elements))
    # Just inside, since a side may be collapsed and data may jump on it.
    whole.low[k] = abs(high - 1e-9)
    frame, value, gradient = spline.on(Pieces(whole.rule, elements, whole.low, whole.size))
    normal = stacked(frame.inverse)[..., k, :] * (2 * high - 1)[:, None]
    conormal = np.einsum("...ij,...j", diffusion(problem, frame), normal)
    height = np.einsum("...i,...i", normal, conormal) ** -0.5  # of the element, in the metric of A
    if kind != "dirichlet":
        given = problem.evaluate(frame, "flux", "robin", "robin_flux", strictness="none")
        flux = given.robin_flux - given.robin * value if kind == "robin" else given.flux
        load = flux * np.linalg.norm(normal, axis=-1)  # spread over the element
        lack = load - np.einsum("...i,...i", conormal, np.moveaxis(gradient, 0, -1))
        depth = np.minimum(height / mesh.degree[k] ** 2, np.sqrt(_friedrichs(spline.case)))
        density = lack**2 * height * depth + _oscillation(spline, frame, load)
    else:
        lack = problem.evaluate(frame, "dirichlet", strictness="none").dirichlet - value
        shortest = np.linalg.norm(edges(problem, frame), axis=-2).min(axis=-1)
        density = np.pi * lack**2 / (height * np.minimum(height, shortest))
    return np.bincount(elements, (density * whole.weights * frame.abs_det).sum(axis=0), len(mesh))
