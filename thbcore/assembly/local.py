"""A spline at the samples of some elements."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thbcore.assembly.elements import ElementData
from thbcore.assembly.integrands import Integrand, residual_of
from thbcore.assembly.terms import Derivative
from thbcore.expressions.tracing import traced
from thbcore.quadrature.samples import Samples
from thbcore.support.arrays import Floats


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


class Local:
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
        self.pieces, self.data, self.doubt = samples.pieces, samples.data, samples.doubt
        self.degree, self.exact = degree, bool(self.data.slope) or solution is not None
        self._polynomials = self.pieces.of_owners(polynomials)
        self._solution, self._missing = solution, missing
        self._values: dict[Integrand, Floats] = {}

    def errors(self, squares: Floats) -> Floats:
        """[2, elements] the squared errors in energy and L², from the integrals of the samples."""
        return squares if self._missing is None else np.maximum(squares + self._missing, 0)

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
            (residual - pieces.evaluate(projection, degree)) ** 2 * self.data.density
        )

    def integrals(self, *integrands: Integrand) -> list[Floats]:
        """[elements] the integral of each."""
        return [self.integral(values) for values in self.values(*integrands)]

    def integral(self, integrand: Floats) -> Floats:
        """[elements] the integral."""
        return self.pieces.total(self.pieces.integral(integrand))

    def norm(self, row: int, integrand: Floats) -> Floats:
        """[2, elements] the integral, and its part on the pieces with a doubt in this row."""
        values = self.pieces.integral(integrand)
        return self.pieces.total(np.array([values, values * (self.doubt[row] > 0)]))
