"""The parts of norms that lie on faces: jumps of the flux, the Robin term, the Dirichlet term."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.forms.pull_back import conormal
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.elements import Norm, gravest, inflated_at_singularities
from thbcore.galerkin.sampling.faces import SLOPES, VALUES, Faces, traces
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints
from thbcore.support.pointwise import Entry


def _polynomials(space: Space, coefficients: Floats, elements: Ints, pieces: Pieces) -> Floats:
    """[n, Π(p + 1), pieces] the Legendre coefficients of U on the owners of some pieces."""
    return by_component(space.polynomials(coefficients, elements[pieces.owner]), space.mesh.degree)


def _flux(
    space: Space, coefficients: Floats, elements: Ints, pieces: Pieces, weights: Sequence[Entry]
) -> Floats:
    """[points, pieces] the slopes of U times the weights of a `conormal`, on faces of elements."""
    polynomials, mesh = _polynomials(space, coefficients, elements, pieces), space.mesh
    slope = (
        0.0 if pointwise.is_zero(g) else pieces.evaluate(polynomials[j], mesh.degree, a)
        for (j, a), g in zip(np.ndindex(len(polynomials), mesh.dim), weights, strict=True)
    )
    return pointwise.dot(weights, slope)


def values_on(space: Space, coefficients: Floats, faces: Faces) -> Floats:
    """[points, pieces] the component of U that some faces belong to."""
    pieces = faces.samples.pieces
    polynomials = _polynomials(space, coefficients, faces.where.elements, pieces)
    return pieces.evaluate(polynomials[faces.component], space.mesh.degree)


def jump_values(space: Space, coefficients: Floats, faces: Faces) -> Floats:
    """[points, pieces] the jump J times the area, with the sign of the flux out of the element."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    jump = _flux(space, coefficients, where.elements, pieces, data.inner)
    if where.neighbors is None:
        jump -= data.given
        if data.robin is not None:
            jump += data.robin * values_on(space, coefficients, faces)
    else:
        jump -= _flux(space, coefficients, where.neighbors, where.across(pieces), data.outer)
    for j, outflow in enumerate(data.outflow):
        jump += outflow * values_on(space, coefficients, replace(faces, component=j))
    return jump


def _jumps(space: Space, coefficients: Floats, faces: Faces, degree: int | None) -> Floats:
    """[pieces] ‖J‖², or with a degree ‖J - ΠₙJ‖²."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    jump = jump_values(space, coefficients, faces)
    if degree is not None:
        degrees = tuple(degree * (a != where.normal) for a in range(space.mesh.dim))
        projection = pieces.of_owners(pieces.legendre_integrals(jump, degrees))
        jump = jump - pieces.evaluate(projection, degrees)
    return pieces.integral(jump**2 / data.area)


def _misfit(space: Space, coefficients: Floats, faces: Faces) -> Floats:
    """[pieces] ‖A^½ ∇_Γ(g - U)‖²."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    polynomials = _polynomials(space, coefficients, where.elements, pieces)[faces.component]
    along = (a for a in range(space.mesh.dim) if a != where.normal)
    gap = [
        g - pieces.evaluate(polynomials, space.mesh.degree, a)
        for g, a in zip(data.slope, along, strict=True)
    ]
    return pieces.integral(pointwise.dot(pointwise.times(data.metric, gap), gap))


def _summed_per_element(h: Floats, row: int, parts: Iterable[tuple[Faces, Floats]]) -> Norm:
    """A norm from integrals over faces. An inner face counts in full for both its elements.

    Args:
        h: [elements] a factor on each element's sum.
        row: VALUES or SLOPES, whichever integral's pieces count as unresolved.
        parts: sets of faces, each with the integrals over its pieces.
    """
    squares, uncertain, cause = np.zeros(len(h)), np.zeros(len(h)), Unconverged.NONE
    for faces, values in parts:
        unconverged = faces.samples.unconverged[row]
        cause = max(cause, gravest(unconverged))
        whole, part = faces.samples.pieces.total(
            np.array([values, abs(values) * (unconverged > 0)])
        )
        reasons = np.maximum.reduceat(unconverged, faces.samples.starts()[:-1])
        for elements in (faces.where.elements, faces.where.neighbors):
            if elements is not None:
                squares += np.bincount(elements, whole, len(h))
                uncertain += np.bincount(
                    elements, inflated_at_singularities(part, whole, reasons), len(h)
                )
    return Norm(h * squares, h * uncertain, cause)


def jump_norm(samples: MeshSamples, coefficients: Floats, degree: int | None = None) -> Norm:
    """The estimator's face term h ‖J‖²_∂Q, or its oscillation about polynomials of a degree."""
    space = samples.space
    parts = ((faces, _jumps(space, coefficients, faces, degree)) for faces in samples.faces)
    return _summed_per_element(samples.sizes, VALUES, parts)


def robin_norm(samples: MeshSamples, coefficients: Floats, of_error: bool) -> Norm:
    """The Robin term of the energy: ∫ α U², or ∫ α (u - U)², on the faces of each element."""
    parts = []
    for faces in samples.robin_faces:
        data, values = faces.samples.data, values_on(samples.space, coefficients, faces)
        gap = values - data.value if of_error else values
        parts.append((faces, faces.samples.pieces.integral(data.robin * gap**2)))
    return _summed_per_element(np.ones(len(samples.space.mesh)), VALUES, parts)


def dirichlet_norm(samples: MeshSamples, coefficients: Floats) -> Norm:
    """The Dirichlet term h ‖A^½ ∇_Γ(g - U)‖² on each element's faces. It diverges if g jumps."""
    parts = (
        (faces, _misfit(samples.space, coefficients, faces)) for faces in samples.dirichlet_faces
    )
    norm = _summed_per_element(samples.sizes, SLOPES, parts if samples.problem.dim > 1 else ())
    if samples.scheme.adaptive and flaws_of(samples.problem).dirichlet_jump:
        return norm.left_empty(Unconverged.DIVERGENT)
    return norm


def dirichlet_shares(samples: MeshSamples, coefficients: Floats, dual: Floats) -> Floats:
    """[elements] the sum of |∫ (g - U) A∇Z·n| over each element's Dirichlet faces.

    These integrals are what the missed Dirichlet data g add to the error of a goal.

    Args:
        dual: the coefficients of the goal's dual solution Z.
    """
    problem, space, shares = samples.problem, samples.space, np.zeros(len(samples.space.mesh))
    for faces in samples.dirichlet_faces if problem.dim > 1 else ():
        where, pieces = faces.where, faces.samples.pieces
        frame = problem.geometry.chart(space.mesh, where.elements).at(pieces)
        data = traces(problem, frame, where.normal, where.side[pieces.owner], "none", "diffusion")
        with np.errstate(all="ignore"):  # a degenerate map has no metric at some points
            weights = conormal(frame, data.diffusion, faces.component, where.normal)
            flux = np.nan_to_num(
                _flux(space, dual, where.elements, pieces, weights), False, 0, 0, 0
            )
        misfit = faces.samples.data.given - values_on(space, coefficients, faces)
        np.add.at(shares, where.elements, abs(pieces.total(pieces.integral(misfit * flux))))
    return shares
