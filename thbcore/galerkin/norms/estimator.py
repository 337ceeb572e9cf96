"""The residual estimator, the error and the energy of a spline, on each element.

The indicator is ε²(Q) = h² ‖r‖²_Q + h ‖J‖²_∂Q, with the residual r and the jump J of the flux.
"""

from dataclasses import replace

import numpy as np

from thbcore.galerkin.forms import integrands
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.elements import ElementIntegrals, Norm, integrate_elements, norm_of
from thbcore.galerkin.norms.faces import jump_norm, robin_norm
from thbcore.galerkin.norms.lost_digits import (
    LEAST_SQUARE,
    unless_underflowing,
    with_data_round_off,
)
from thbcore.galerkin.sampling.compression import L2
from thbcore.galerkin.sampling.elements import ERROR, RESIDUAL
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.support.arrays import Floats


def residual_integral(spline: SampledSpline) -> ElementIntegrals:
    """Under "residual", [2, elements] ‖r‖² and its uncertain part."""
    return {"residual": spline.checked_integral(integrands.squared_residual, RESIDUAL)}


def volume_integrals(spline: SampledSpline) -> ElementIntegrals:
    """The `residual_integral`, and if the solution is known the squared errors.

    These are "error", [2, elements] ⦀u - U⦀² and its uncertain part, and "l2", [elements] ‖u - U‖².
    """
    if not spline.has_exact_solution:
        return residual_integral(spline)
    spline.values(
        integrands.squared_residual, integrands.energy_error, integrands.l2_error
    )  # in one pass
    error = spline.checked_integral(integrands.energy_error, ERROR)
    error[0] += spline.fit_corrections[0]
    l2 = np.maximum(spline.integral(integrands.l2_error) + spline.fit_corrections[1], 0)
    return residual_integral(spline) | {"error": error, "l2": l2}


def indicator_norm(
    samples: MeshSamples, coefficients: Floats, integrals: ElementIntegrals | None = None
) -> Norm:
    """The residual estimator. `integrals` holds the `residual_integral`, if that is at hand."""
    integrals = integrals or integrate_elements(samples, coefficients, residual_integral)
    divergent = bool(flaws_of(samples.problem).infinite_source)
    volume, weight = norm_of(samples, RESIDUAL, integrals["residual"], divergent), samples.sizes**2
    norm = Norm(weight * volume.squares, weight * volume.uncertain, volume.cause)
    norm += jump_norm(samples, coefficients)
    return unless_underflowing(with_data_round_off(norm, samples, "source"), samples, coefficients)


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
    return unless_underflowing(
        with_data_round_off(norm, samples, "gradient"), samples, coefficients
    )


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
