"""The residual estimator, the error and the energy of a spline, on each element.

The indicator is ε²(Q) = h² ‖r‖²_Q + h ‖J‖²_∂Q, with the residual r and the jump J of the flux. The
parts that lie on faces come first: those jumps, the Robin term and the Dirichlet term.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from thbcore.galerkin.forms import integrands
from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.forms.pull_back import conormal
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.norm import (
    LEAST_SQUARE,
    ElementIntegrals,
    Norm,
    gravest,
    inflated_at_singularities,
    integrate_elements,
    norm_of,
    with_lost_digits,
)
from thbcore.galerkin.sampling.elements import ERROR, RESIDUAL
from thbcore.galerkin.sampling.face_probe import SLOPES, VALUES
from thbcore.galerkin.sampling.faces import Faces
from thbcore.galerkin.sampling.groups import L2
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.sampling.traces import traces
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


def _jumps(faces: Faces, jump: Floats, degree: int | None) -> Floats:
    """[pieces] ‖J‖², or with a degree ‖J - ΠₙJ‖², from J times the area."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    if degree is not None:
        degrees = tuple(degree * (a != where.normal) for a in range(where.mesh.dim))
        projection = pieces.of_owners(pieces.legendre_integrals(jump, degrees))
        jump = jump - pieces.evaluate(projection, degrees)
    return pieces.integral(jump**2 / data.area)


def _misfit(space: Space, coefficients: Floats, faces: Faces) -> Floats:
    """[pieces] ‖A^½ ∇_Γ(g - U)‖²."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    polynomials = _polynomials(space, coefficients, where.elements, pieces)[faces.component]
    along = (a for a in range(space.mesh.dim) if a != where.normal)
    slopes = (pieces.evaluate(polynomials, space.mesh.degree, a) for a in along)
    gap = [g - slope for g, slope in zip(data.slope, slopes, strict=True)]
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
        pieces, unconverged = faces.samples.pieces, faces.samples.unconverged[row]
        cause = max(cause, gravest(unconverged))
        whole, part = pieces.total(np.array([values, abs(values) * (unconverged > 0)]))
        reasons = np.maximum.reduceat(unconverged, faces.samples.starts()[:-1])
        part = inflated_at_singularities(part, whole, reasons)
        for elements in (faces.where.elements, faces.where.neighbors):
            if elements is not None:
                squares += np.bincount(elements, whole, len(h))
                uncertain += np.bincount(elements, part, len(h))
    return Norm(h * squares, h * uncertain, cause)


def jump_norm(
    samples: MeshSamples, jumps: Iterable[tuple[Faces, Floats]], degree: int | None
) -> Norm:
    """h ‖J‖²_∂Q from the `jump_values`, or its oscillation about polynomials of a degree."""
    parts = ((faces, _jumps(faces, jump, degree)) for faces, jump in jumps)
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
    parts = ((f, _misfit(samples.space, coefficients, f)) for f in samples.dirichlet_faces)
    norm = _summed_per_element(samples.sizes, SLOPES, parts if samples.problem.dim > 1 else ())
    if samples.scheme.adaptive and flaws_of(samples.problem).dirichlet_jump:
        return norm.left_empty(Unconverged.DIVERGENT)
    return norm


def conormal_flux(samples: MeshSamples, coefficients: Floats, faces: Faces) -> Floats:
    """[points, pieces] A∇U·n times the area, up to its sign, on faces whose samples lack A."""
    problem, space, where = samples.problem, samples.space, faces.where
    pieces = faces.samples.pieces
    frame = problem.geometry.chart(space.mesh, where.elements).at(pieces)
    data = traces(problem, frame, where.normal, where.side[pieces.owner], "none", "diffusion")
    with np.errstate(all="ignore"):  # a degenerate map has no metric at some points
        weights = conormal(frame, data.diffusion, faces.component, where.normal)
        return _flux(space, coefficients, where.elements, pieces, weights)


def dirichlet_shares(
    samples: MeshSamples, coefficients: Floats, fluxes: Iterable[tuple[Faces, Floats]]
) -> Floats:
    """[elements] the sum of |∫ (g - U) A∇Z·n| over each element's Dirichlet faces.

    These integrals are what the missed Dirichlet data g add to the error of a goal.

    Args:
        fluxes: those faces, with the flux of the goal's dual solution Z times the area.
    """
    shares = np.zeros(len(samples.space.mesh))
    for faces, flux in fluxes:
        pieces, flux = faces.samples.pieces, np.nan_to_num(flux, posinf=0, neginf=0)
        misfit = faces.samples.data.given - values_on(samples.space, coefficients, faces)
        np.add.at(shares, faces.where.elements, abs(pieces.total(pieces.integral(misfit * flux))))
    return shares


def residual_integral(spline: SampledSpline) -> ElementIntegrals:
    """Under "residual", [2, elements] ‖r‖² and its uncertain part."""
    return {"residual": spline.checked_integral(integrands.squared_residual, RESIDUAL)}


def volume_integrals(spline: SampledSpline) -> ElementIntegrals:
    """The `residual_integral`, and if the solution is known the squared errors.

    These are "error", [2, elements] ⦀u - U⦀² and its uncertain part, and "l2", [elements] ‖u - U‖².
    """
    if not spline.has_exact_solution:
        return residual_integral(spline)
    # The values of all three are found in one pass, and kept.
    spline.values(integrands.squared_residual, integrands.energy_error, integrands.l2_error)
    error = spline.checked_integral(integrands.energy_error, ERROR)
    error[0] += spline.fit_corrections[0]
    l2 = np.maximum(spline.integral(integrands.l2_error) + spline.fit_corrections[1], 0)
    return residual_integral(spline) | {"error": error, "l2": l2}


def error_norm(
    samples: MeshSamples, coefficients: Floats, integrals: ElementIntegrals | None = None
) -> Norm:
    """The error ⦀u - U⦀. `integrals` holds the `volume_integrals`, if they are at hand."""
    integrals = integrals or integrate_elements(samples, coefficients, volume_integrals)
    flaws = flaws_of(samples.problem)
    divergent = bool(flaws.infinite_energy or flaws.solution_jump)
    norm = norm_of(samples, ERROR, integrals["error"], divergent)
    norm += robin_norm(samples, coefficients, of_error=True)
    if not flaws.negative_energy:  # a negative square is then the round-off of terms that cancel
        norm = replace(norm, squares=np.maximum(norm.squares, 0))
    return with_lost_digits(norm, samples, coefficients, samples.problem.leading)


def l2_error(samples: MeshSamples, integrals: ElementIntegrals) -> float:
    """‖u - U‖ on the domain, from the `volume_integrals`."""
    return float(np.sqrt((integrals["l2"] + samples.sums.projection_error[L2]).sum()))


def _energy_integral(spline: SampledSpline) -> ElementIntegrals:
    return {"energy": spline.checked_integral(integrands.energy, ERROR)}


def energies(samples: MeshSamples, coefficients: Floats) -> Floats:
    """[elements] ⦀U⦀² on each element."""
    inside = integrate_elements(samples, coefficients, _energy_integral)["energy"][0]
    return inside + robin_norm(samples, coefficients, of_error=False).squares


def energy_is_known(
    samples: MeshSamples, coefficients: Floats, estimator: Norm, error: Norm | None
) -> bool:
    """Whether the integrals of the matrix and the load converge, so that ⦀U⦀² can be given."""
    # The estimator needs more of the data than the energy does, and round-off hardly touches that.
    if estimator.failure in (Unconverged.NONE, Unconverged.ROUND_OFF):
        return True
    if estimator.failure == Unconverged.UNDERFLOW:
        return bool(abs(energies(samples, coefficients).sum()) >= LEAST_SQUARE)
    # A degenerate map makes the residual singular, but the load has the factor |det J| and the
    # Dirichlet data keep the energy finite. And if the error converges, then u has a finite energy,
    # so the load is finite although f may lie outside L².
    if samples.problem.degenerate or (error and not error.failure):
        return True
    if estimator.failure != Unconverged.POLE:
        return False  # the source itself is not resolved, and so neither is the load
    # Only a coefficient has a pole, so the load is right, and the energy can be judged by itself.
    squares, uncertain = integrate_elements(samples, coefficients, _energy_integral)["energy"]
    inside = Norm(abs(squares), uncertain, Unconverged.POLE)
    return not (inside + robin_norm(samples, coefficients, of_error=False)).failure
