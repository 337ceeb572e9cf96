"""The parts of the residual estimator, on elements and on faces, for building other estimators.

For a spline U, r = f + div(A∇U) - b·∇U - c U is the residual on an element Q. J is the jump of the
flux A∇U·n across a face, or its misfit to the data on a Neumann or Robin side.
"""

from dataclasses import dataclass

import numpy as np

from thbcore.discretization.gauss_values import checked_count
from thbcore.discretization.spline import Spline
from thbcore.hypotheses.flaws import flaws_of
from thbcore.loop.solve import samples_of
from thbcore.norms.elements import ElementIntegrals, integrate_elements, norm_of
from thbcore.norms.estimator import error_norm, residual_integral
from thbcore.norms.faces import jump_norm, jump_values
from thbcore.sampling.elements import RESIDUAL
from thbcore.sampling.faces import flux_faces
from thbcore.sampling.sampled_spline import SampledSpline
from thbcore.sampling.scheme import Scheme
from thbcore.support.arrays import Floats, Ints


@dataclass(frozen=True)
class ElementTerms:
    """The size, the parts of the indicator, and the error of each element, as arrays [elements].

    They are integrated by the quadrature of the case. What does not converge is NaN.
    """

    h: Floats  # |Q|^(1/d)
    volume: Floats  # h ‖r‖_Q
    faces: Floats  # h^½ ‖J‖_∂Q
    oscillation: Floats  # h ‖r - Π r‖_Q, for the polynomials of the spline's degree
    error: Floats  # ⦀u - U⦀_Q; NaN without a `solution`


def element_terms(spline: Spline) -> ElementTerms:
    """The parts of a spline's indicators ε(Q)² = volume² + faces², and its true error."""
    samples, coefficients = samples_of(spline), spline.carrier_coefficients
    problem, h = samples.problem, samples.sizes

    def of_residual(sampled: SampledSpline) -> ElementIntegrals:
        return residual_integral(sampled) | {"oscillation": sampled.oscillation(sampled.degree)}

    integrals = integrate_elements(samples, coefficients, of_residual)
    divergent = bool(flaws_of(problem).infinite_source)
    volume = h * norm_of(samples, RESIDUAL, integrals["residual"], divergent).roots
    oscillation = h * np.sqrt(integrals["oscillation"] + samples.sums.projection_error[RESIDUAL])
    oscillation[np.isnan(volume)] = np.nan
    error = error_norm(samples, coefficients).roots if problem.exact else np.full(len(h), np.nan)
    jumps = jump_norm(samples, coefficients).roots
    return ElementTerms(h.copy(), volume, jumps, oscillation, error)


@dataclass(frozen=True)
class FaceValues:
    """The jump J of the flux, and the geometry, at Gauss points of the faces that have a jump.

    A face between two levels is that of the finer element. Leading axes are [faces, points].
    """

    elements: Ints  # [faces, 2] the finer element, and its neighbour or -1
    x: Floats  # [..., d]
    weight: Floats  # sums to the area of each face
    normal: Floats  # [..., d] out of the first element
    jump: Floats  # the fluxes out of both elements; on the boundary A∇U·n + α U - g


def faces(spline: Spline, n: int | None = None, *, count: int | None = None) -> FaceValues:
    """The jump of a spline's flux at n Gauss points per direction of each face that has one.

    These are the interfaces, C⁰ lines, Neumann and Robin sides. `count` is another name for n.
    """
    problem, mesh, dim = spline.problem, spline.mesh, spline.mesh.dim
    count = checked_count(n, count)
    points = count ** (dim - 1)
    scalars, vectors = np.empty((0, points)), np.empty((0, points, dim))
    parts = [(np.empty((0, 2), dtype=np.int64), vectors, scalars, vectors, scalars)]
    for batch in flux_faces(problem, mesh, Scheme((count,) * dim, False, "points")):
        where, pieces, area = batch.where, batch.samples.pieces, batch.samples.data.area
        frame = problem.geometry.chart(mesh, where.elements).at(pieces)
        normal = frame.stacked(frame.inverse)[where.normal] * (2 * where.side - 1)
        neighbors = np.full(len(where), -1) if where.neighbors is None else where.neighbors
        jump = jump_values(spline.space, spline.carrier_coefficients, batch) / area
        normal, weight = normal / np.linalg.norm(normal, axis=0), pieces.weights * area
        elements = np.stack([where.elements, neighbors], 1)
        parts.append((elements, frame.points().T, weight.T, normal.T, jump.T))
    return FaceValues(*map(np.concatenate, zip(*parts, strict=True)))
