"""ESTIMATE: the indicators of a spline, its Dirichlet term and its true error.

The Dirichlet term measures how far the spline's trace misses the Dirichlet data. It is no part of
the estimator, but the tolerance bounds it too, and it steers the marking where it is the larger.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np

from thbcore.adaptivity.loop.functions import Functions, Residual
from thbcore.adaptivity.loop.solve import samples_of
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.norms import estimator as norms
from thbcore.galerkin.norms.norm import (
    ElementIntegrals,
    Norm,
    unless_underflowing,
)
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

_LOST_DIGITS = (Unconverged.ROUND_OFF, Unconverged.UNDERFLOW)


@dataclass(frozen=True)
class Estimate:
    """All that ESTIMATE finds for a spline.

    Attributes:
        error, error_l2: None and NaN unless the exact solution is known.
        indicator_squares, dirichlet_squares: [elements] the squares of `estimator` and `dirichlet`.
            Where an integral does not converge, a Gauss sum stands in, so that MARK can go on.
        energy_is_known: whether ⦀U⦀² can be given.
        causes: the codes of the task's reasons to distrust the spline or to lack a value.
        fields: further arrays that the task stores with the iterate, by their names.
        residuals: the splines whose r and J give `indicator_squares`; none if these have another
            origin.
    """

    estimator: Norm
    dirichlet: Norm
    error: Norm | None
    error_l2: float
    indicator_squares: Floats
    dirichlet_squares: Floats
    energy_is_known: bool
    _: KW_ONLY
    causes: tuple[str, ...] = ()
    fields: dict[str, Floats] = field(default_factory=dict)
    residuals: tuple[Residual, ...] = ()

    @cached_property
    def marking_indicators(self) -> Floats:
        """[elements] what MARK takes if it picks elements."""
        return self.indicators_for(None)

    def indicators_for(self, functions: Functions | None) -> Floats:
        """What MARK takes, for each function or else for each element.

        The Dirichlet term is added if it exceeds the estimator.
        """
        squares, dirichlet = self.indicator_squares, self.dirichlet_squares
        adds_dirichlet = dirichlet.sum() > squares.sum()
        if functions and self.residuals:
            squares = functions.squares(self.residuals)
        elif functions:
            squares = functions.shared(squares)
        if adds_dirichlet:
            squares = squares + (functions.shared(dirichlet) if functions else dirichlet)
        return np.sqrt(squares)

    @property
    def bound(self) -> float:
        """The larger of estimator and Dirichlet term, which the tolerance is compared with.

        For a Dirichlet term that diverges, its Gauss sum counts.
        """
        return float(np.maximum(self.estimator.value, np.sqrt(self.dirichlet_squares.sum())))

    def with_indicators(self, indicators: Floats) -> "Estimate":
        """This estimate with the indicators of another estimator."""
        squares = np.square(indicators)
        residual, norm = self.estimator, Norm(squares, 0 * squares)
        if residual.failure in _LOST_DIGITS:  # lost digits affect every estimator
            norm = Norm(squares, residual.uncertain_share * squares, residual.failure)
        return replace(self, estimator=norm, indicator_squares=squares, residuals=())


def _finite_squares(norm: Norm, by_fixed_rule: Callable[[], Norm]) -> Floats:
    """[elements] the squares of a norm, with Gauss sums in place of those that diverge.

    A divergent square would take all the marks.
    """
    if not norm.failure or norm.failure in _LOST_DIGITS:
        return norm.squares
    return np.where(norm.uncertain > 0, by_fixed_rule().squares, norm.squares)


def residual_estimate(
    samples: MeshSamples, coefficients: Floats, integrals: ElementIntegrals | None = None
) -> Estimate:
    """ESTIMATE with the residual estimator.

    Args:
        coefficients: those of the spline, in the carriers.
        integrals: its `volume_integrals`, if they are at hand.
    """
    discretisation = discretised(samples)
    integrals = integrals or discretisation.integrate(coefficients, norms.volume_integrals)
    estimator = discretisation.indicator_norm(coefficients, integrals)
    dirichlet = discretisation.dirichlet_norm(coefficients)
    if samples.dirichlet_faces and samples.problem.dim > 1:
        dirichlet = unless_underflowing(dirichlet, samples, coefficients)
    error = norms.error_norm(samples, coefficients, integrals) if samples.problem.exact else None
    squares = _finite_squares(
        estimator, lambda: discretised(samples.by_fixed_rule).indicator_norm(coefficients)
    )
    # The estimator of a fourth-order equation has other terms than r and J.
    has_r_and_j = squares is estimator.squares and samples.problem.data.equation.order == 1
    return Estimate(
        estimator,
        dirichlet,
        error,
        norms.l2_error(samples, integrals) if error else np.nan,
        squares,
        _finite_squares(
            dirichlet, lambda: discretised(samples.by_fixed_rule).dirichlet_norm(coefficients)
        ),
        norms.energy_is_known(samples, coefficients, estimator, error),
        residuals=(Residual(samples, coefficients),) if has_r_and_j else (),
    )


def residual_indicators(spline: Spline) -> Floats:
    """[elements] the residual indicators ε(Q) of a source problem; NaN if they do not converge."""
    if spline.problem.components > spline.case.problem.equation.components:
        raise InputError("the case's equation is for a single spline; pass one, as in solution[0]")
    return discretised(samples_of(spline)).indicator_norm(spline.carrier_coefficients).roots


def squared_distances(samples: MeshSamples, coefficients: Floats, coarse: Spline) -> Floats:
    """[elements] ⦀V - W⦀² on each element, for V on the mesh of the samples and a coarser W."""
    return norms.energies(samples, coefficients - coarse.prolonged(samples.space))


def true_error(spline: Spline) -> float:
    """The error ⦀u - U⦀ in the energy norm.

    Args:
        spline: U, of a case whose problem has a `solution` u.

    Returns:
        The error, or NaN if the integral does not converge.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> print(f"{thbcore.true_error(solution):.3f}")
        0.055
    """
    if not spline.problem.exact:
        raise InputError("the problem has no `solution` to compare with, for all components")
    return norms.error_norm(samples_of(spline), spline.carrier_coefficients).value
