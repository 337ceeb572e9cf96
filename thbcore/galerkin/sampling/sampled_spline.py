"""A spline at the samples of some elements, and integrals that involve it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms.element_data import ElementData, Partial, by_component, moments
from thbcore.galerkin.forms.integrands import Integrand, residual
from thbcore.splines.quadrature.adaptive import Samples, Unconverged
from thbcore.support.arrays import EPS, Floats, Ints
from thbcore.support.trees import mapped

SPLINE_ROUND_OFF = 64 * EPS  # relative to the size of a spline on an element


@traced
def _needed(integrands: Sequence[Integrand], data: ElementData) -> dict[Partial, None]:
    """The derivatives of U that some integrands ask for."""
    asked: dict[Partial, None] = {}
    for integrand in integrands:
        integrand(data, lambda *along: asked.setdefault(along) or 0.0)
    return asked


@traced
def _evaluated(
    integrands: Sequence[Integrand], data: ElementData, spline: dict[Partial, Floats]
) -> list[Floats]:
    return [integrand(data, lambda *along: spline[along]) for integrand in integrands]


def _only(wanted: Partial, value: Floats, *along: int) -> Floats | float:
    """A function of which one derivative has a value, and all others vanish."""
    return value if along == wanted else 0.0


class SampledSpline:
    """A spline U on the pieces of a batch of elements.

    Args:
        polynomials: [n Π(p + 1), elements] its Legendre coefficients.
        fitted_solution: [n Π(p + 1), pieces] the polynomials that replace any dropped samples of u.
        fit_corrections: [2, elements] what the squared errors in energy and L² then lack.

    Attributes:
        has_exact_solution: whether u is known, and so the error.
        elements: those of the mesh that own the pieces, where `integrate_elements` has made it.
    """

    elements: Ints

    def __init__(
        self,
        samples: Samples[ElementData],
        polynomials: Floats,
        degree: tuple[int, ...],
        fitted_solution: Floats | None = None,
        fit_corrections: Floats | None = None,
    ) -> None:
        self.pieces, self.data, self.unconverged = samples.pieces, samples.data, samples.unconverged
        self.degree = degree
        self.has_exact_solution = bool(self.data.slope) or fitted_solution is not None
        self.fit_corrections = np.zeros(2) if fit_corrections is None else fit_corrections
        self._polynomials = by_component(self.pieces.of_owners(polynomials), degree)
        self._fitted_solution = fitted_solution
        self._values: dict[Integrand, Floats] = {}

    def values(self, *integrands: Integrand) -> list[Floats]:
        """[points, pieces] the values of some integrands. They are found in one pass, and kept."""
        if new := [integrand for integrand in integrands if integrand not in self._values]:
            self._values.update(zip(new, self._evaluate(new), strict=True))
        return [self._values[integrand] for integrand in integrands]

    def _evaluate(self, integrands: Sequence[Integrand]) -> list[Floats]:
        evaluate, data = self.pieces.evaluator(self.degree), self.data
        if self._fitted_solution is not None:
            u = list(by_component(self._fitted_solution, self.degree))
            slope = [evaluate(u[i], *along) for i, *along in data.derivatives]
            data = replace(data, slope=slope, value=[*map(evaluate, u)])
        components = list(self._polynomials)
        spline = {key: evaluate(components[key[0]], *key[1:]) for key in _needed(integrands, data)}
        return _evaluated(integrands, data, spline)

    def with_itself_as_source(self, factor: float) -> "SampledSpline":
        """This spline with the source f = factor · ρ U, as an eigenfunction has it."""
        weight = factor * self.data.mass
        source = [weight * self.pieces.evaluate(one, self.degree) for one in self._polynomials]
        return self.with_data(source=source)

    def with_data(self, **changes: Any) -> "SampledSpline":
        """This spline with other entries in its `ElementData`."""
        other = copy(self)
        other.data, other._values = replace(self.data, **changes), {}
        return other

    def integral(self, integrand: Integrand) -> Floats:
        """[elements] the integral of an integrand."""
        return self.pieces.total(self.pieces.integral(self.values(integrand)[0]))

    def moments(self, terms: dict[Partial, Integrand]) -> Floats:
        """[n Π(p + 1), elements] a linear form of V, for each Legendre polynomial V.

        `terms` has the integrand that multiplies each derivative of V.
        """
        values = zip(terms, self.values(*terms.values()), strict=True)
        return moments(self.pieces, self.degree, len(self._polynomials), values)

    def oscillation(self, degree: tuple[int, ...]) -> Floats:
        """[elements] ‖r - Π r‖², where Π projects onto the polynomials of a degree in ξ."""
        pieces, squares = self.pieces, np.zeros(1)
        for values in self.values(*map(residual, self.data.components)):
            projection = pieces.of_owners(pieces.legendre_integrals(values, degree))
            squares = squares + (values - pieces.evaluate(projection, degree)) ** 2
        return pieces.total(pieces.integral(squares * self.data.abs_det))

    def checked_integral(self, integrand: Integrand, row: int) -> Floats:
        """[2, elements] the integral of an integrand, and its part on unresolved pieces.

        Args:
            row: RESIDUAL or ERROR, whichever integral's pieces count as unresolved.
        """
        values, unconverged = self.values(integrand)[0], self.unconverged[row]
        integrals = self.pieces.integral(values)
        if (poles := unconverged == Unconverged.POLE).any():
            near = np.flatnonzero(np.isin(self.pieces.owner, self.pieces.owner[poles]))
            values = self.pieces.spread(values)[:, near]
            above = abs(values) > self._round_off(integrand, near)
            integrals[near] = self.pieces[near].integral(values * above)
        return self.pieces.total(np.array([integrals, abs(integrals) * (unconverged > 0)]))

    def _round_off(self, integrand: Integrand, pieces: Ints) -> Floats:
        """[points, pieces] the part of an integrand that the round-off of U alone may cause.

        Where U or its slope vanishes at the pole of a coefficient, the pole blows up its round-off.
        """
        data = mapped(lambda values: values[..., pieces], self.data)
        zeros, no_slope = [0.0] * len(data.components), [np.zeros(1)] * len(data.derivatives)
        data = replace(data, source=zeros, slope=no_slope, value=zeros, applied=())
        error = SPLINE_ROUND_OFF * abs(self._polynomials[..., pieces]).max(axis=(0, 1))
        total = np.zeros(len(pieces))
        for along in _needed([integrand], data):
            size = error * max(self.degree) ** (2 * len(along[1:]))  # by Markov's inequality
            total = total + abs(integrand(data, partial(_only, along, size)))
        return total
