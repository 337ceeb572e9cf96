"""A spline at the samples of some elements."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.forms.integrands import Integrand, residual_of
from thbcore.forms.pull_back import Derivative
from thbcore.quadrature.adaptive import Unconverged
from thbcore.quadrature.samples import Samples
from thbcore.sampling.elements import ElementData
from thbcore.support.arrays import EPS, Floats, Ints
from thbcore.support.records import mapped

SPLINE_ROUND_OFF = 64 * EPS  # of the size of a spline on an element


@traced
def _needed(integrands: Sequence[Integrand], data: ElementData) -> dict[Derivative, None]:
    """The derivatives of U that some integrands ask for."""
    asked: dict[Derivative, None] = {}
    for integrand in integrands:
        integrand(data, lambda *along: asked.setdefault(along) or 0.0)
    return asked


@traced
def _evaluated(
    integrands: Sequence[Integrand], data: ElementData, known: dict[Derivative, Floats]
) -> list[Floats]:
    return [integrand(data, lambda *along: known[along]) for integrand in integrands]


def _only(wanted: Derivative, value: Floats, *along: int) -> Floats | float:
    """A function of which one derivative has a value, and all others vanish."""
    return value if along == wanted else 0.0


class SampledSpline:
    """A spline on the pieces of a batch of elements. Derivatives are by their own coordinates.

    Args:
        solution: [Π(p + 1), pieces] the polynomials that stand for u, if its samples are gone.
        missing: [2, elements] what the squared errors then lack.
    """

    def __init__(
        self,
        samples: Samples[ElementData],
        polynomials: Floats,
        degree: tuple[int, ...],
        solution: Floats | None = None,
        missing: Floats | None = None,
    ) -> None:
        self.pieces, self.data, self.unconverged = samples.pieces, samples.data, samples.unconverged
        self.degree, self.exact = degree, bool(self.data.slope) or solution is not None
        self._polynomials = self.pieces.of_owners(polynomials)
        self._solution, self._missing = solution, missing
        self._values: dict[Integrand, Floats] = {}

    def errors(self, squares: Floats) -> Floats:
        """[2, elements] the squared errors in energy and L², from the integrals of the samples."""
        return squares if self._missing is None else squares + self._missing

    def values(self, *integrands: Integrand) -> list[Floats]:
        """[points, pieces] some functions of the data and of U, all in one pass."""
        if new := [integrand for integrand in integrands if integrand not in self._values]:
            self._values.update(zip(new, self._evaluated(new), strict=True))
        return [self._values[integrand] for integrand in integrands]

    def _evaluated(self, integrands: Sequence[Integrand]) -> list[Floats]:
        evaluate, data = self.pieces.evaluator(self.degree), self.data
        if self._solution is not None:
            slope = [evaluate(self._solution, a) for a in range(len(self.degree))]
            data = replace(data, slope=slope, value=evaluate(self._solution))
        known = {along: evaluate(self._polynomials, *along) for along in _needed(integrands, data)}
        return _evaluated(integrands, data, known)

    def oscillation(self, degree: tuple[int, ...]) -> Floats:
        """[elements] ‖r - Π r‖², where Π projects onto polynomials in its coordinates."""
        pieces, residual = self.pieces, self.values(residual_of)[0]
        projection = pieces.of_owners(pieces.tested(residual, degree))
        return self.integral(
            (residual - pieces.evaluate(projection, degree)) ** 2 * self.data.abs_det
        )

    def integrals(self, *integrands: Integrand) -> list[Floats]:
        """[elements] the integral of each."""
        return [self.integral(values) for values in self.values(*integrands)]

    def integral(self, integrand: Floats) -> Floats:
        """[elements] the integral."""
        return self.pieces.total(self.pieces.integral(integrand))

    def norm(self, row: int, integrand: Integrand) -> Floats:
        """[2, elements] the integral, and its part on the pieces with a doubt in this row."""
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
        data = replace(data, source=0.0, slope=[np.zeros(1)] * len(self.degree), value=0.0)
        error = SPLINE_ROUND_OFF * abs(self._polynomials[:, pieces]).max(axis=0)
        total = np.zeros(len(pieces))
        for wrong in _needed([integrand], data):
            size = error * max(self.degree) ** (2 * len(wrong))  # by Markov's inequality
            total = total + abs(integrand(data, partial(_only, wrong, size)))
        return total
