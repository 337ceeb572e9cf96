"""The norms of a spline that have a part on faces."""

from collections.abc import Iterable, Sequence

import numpy as np

from thbcore.forms import integrands
from thbcore.hypotheses.flaws import flaws_of
from thbcore.norms.elements import Norm, over_elements, with_singular, worst
from thbcore.quadrature.adaptive import Unconverged
from thbcore.quadrature.pieces import Pieces
from thbcore.sampling.faces import SLOPES, VALUES, Faces
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints
from thbcore.support.pointwise import Entry


def _flux(
    space: Space, carriers: Floats, elements: Ints, pieces: Pieces, conormal: Sequence[Entry]
) -> Floats:
    polynomials, degree = space.polynomials(carriers, elements[pieces.owner]), space.mesh.degree
    slope = (
        0.0 if pointwise.is_zero(g) else pieces.evaluate(polynomials, degree, a)
        for a, g in enumerate(conormal)
    )
    return pointwise.dot(conormal, slope)


def _values(space: Space, carriers: Floats, faces: Faces) -> Floats:
    pieces = faces.samples.pieces
    polynomials = space.polynomials(carriers, faces.where.elements[pieces.owner])
    return pieces.evaluate(polynomials, space.mesh.degree)


def jump_values(space: Space, carriers: Floats, faces: Faces) -> Floats:
    """[points, pieces] J times the area, with the sign of the flux out of the element."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    jump = _flux(space, carriers, where.elements, pieces, data.inner)
    if where.neighbors is None:
        jump -= data.given
        if data.robin is not None:
            jump += data.robin * _values(space, carriers, faces)
    else:
        jump -= _flux(space, carriers, where.neighbors, where.across(pieces), data.outer)
    return jump


def _jumps(space: Space, carriers: Floats, faces: Faces, degree: int | None) -> Floats:
    """[pieces] ‖J‖², or with a degree ‖J - ΠₙJ‖²."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    jump = jump_values(space, carriers, faces)
    if degree is not None:
        degrees = tuple(degree * (a != where.normal) for a in range(space.mesh.dim))
        projection = pieces.of_owners(pieces.tested(jump, degrees))
        jump = jump - pieces.evaluate(projection, degrees)
    return pieces.integral(jump**2 / data.area)


def _misfit(space: Space, carriers: Floats, faces: Faces) -> Floats:
    """[pieces] ‖A^½ ∇_Γ(g - U)‖²."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    polynomials = space.polynomials(carriers, where.elements[pieces.owner])
    along = (a for a in range(space.mesh.dim) if a != where.normal)
    gap = [
        g - pieces.evaluate(polynomials, space.mesh.degree, a)
        for g, a in zip(data.slope, along, strict=True)
    ]
    return pieces.integral(pointwise.dot(pointwise.times(data.metric, gap), gap))


def _weighted(h: Floats, row: int, parts: Iterable[tuple[Faces, Floats]]) -> Norm:
    """h_Q times the integrals over the pieces of the faces of each element."""
    squares, uncertain, cause = np.zeros(len(h)), np.zeros(len(h)), Unconverged.NONE
    for faces, values in parts:
        unconverged = faces.samples.unconverged[row]
        cause = max(cause, worst(unconverged))
        whole, part = faces.samples.pieces.total(
            np.array([values, abs(values) * (unconverged > 0)])
        )
        gravest = np.maximum.reduceat(unconverged, faces.samples.starts()[:-1])
        for elements in (faces.where.elements, faces.where.neighbors):
            if elements is not None:
                squares += np.bincount(elements, whole, len(h))
                uncertain += np.bincount(elements, with_singular(part, whole, gravest), len(h))
    return Norm(h * squares, h * uncertain, cause)


def jump_norm(samples: MeshSamples, carriers: Floats, degree: int | None = None) -> Norm:
    """h_Q ‖J‖²_∂Q, or its oscillation about the polynomials of a degree."""
    space = samples.space
    parts = ((faces, _jumps(space, carriers, faces, degree)) for faces in samples.faces)
    return _weighted(samples.sizes, VALUES, parts)


def robin_norm(samples: MeshSamples, carriers: Floats, of_error: bool) -> Norm:
    """∫ α V², or ∫ α (u - V)², on the Robin faces of Q."""
    parts = []
    for faces in samples.robin_faces:
        data, values = faces.samples.data, _values(samples.space, carriers, faces)
        gap = values - data.value if of_error else values
        parts.append((faces, faces.samples.pieces.integral(data.robin * gap**2)))
    return _weighted(np.ones(len(samples.space.mesh)), VALUES, parts)


def dirichlet_norm(samples: MeshSamples, carriers: Floats) -> Norm:
    """h_Q ‖A^½ ∇_Γ(g - U)‖² on the Dirichlet faces of Q. Data that jump have no such norm."""
    parts = ((faces, _misfit(samples.space, carriers, faces)) for faces in samples.dirichlet_faces)
    norm = _weighted(samples.sizes, SLOPES, parts if samples.problem.dim > 1 else ())
    if samples.scheme.adaptive and flaws_of(samples.problem).dirichlet_jump:
        return norm.left_empty(Unconverged.DIVERGENT)
    return norm


def energies(samples: MeshSamples, carriers: Floats) -> Floats:
    """[elements] ⦀V⦀²_Q of a spline."""
    inside = over_elements(samples, carriers, lambda v: v.integrals(integrands.energy))
    return inside[0] + robin_norm(samples, carriers, of_error=False).squares
