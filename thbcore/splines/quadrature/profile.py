"""Bounds on a smooth function on boxes, from its samples at the nodes of a Gauss rule.

The interpolant of the samples lies between its least and its largest Bernstein coefficient, and its
highest Legendre coefficients, or *modes*, estimate how far the function is from it. These bounds
are much tighter than interval arithmetic, and need nothing from the geometry map.
"""

from functools import cache, cached_property
from math import comb

import numpy as np

from thbcore.expressions.bounds import Interval
from thbcore.splines import tensor
from thbcore.splines.quadrature.pieces import Rule, gauss, legendre
from thbcore.support.arrays import EPS, Bools, Floats, multi_indices

DEGREE = 4  # the polynomial degree of the Bernstein form, in each direction


@cache
def _to_bernstein(rule: Rule) -> list[tensor.Factor]:
    """The matrix of each direction from Legendre to Bernstein coefficients.

    Modes above DEGREE are dropped, and a direction with one node keeps one coefficient.
    """
    t, j = gauss((DEGREE + 1,)).nodes[0][:, None], np.arange(DEGREE + 1)
    bernstein = t**j * (1 - t) ** (DEGREE - j) * [comb(DEGREE, i) for i in j]
    tables = [
        np.linalg.solve(bernstein, legendre(t[:, 0], n - 1)) * (np.arange(n) <= DEGREE)
        for n in rule.shape
    ]
    return [((table if table.shape[1] > 1 else table[:1])[None], None) for table in tables]


@cache
def _mode_weights(rule: Rule) -> tuple[Floats, Floats, Floats]:
    """Three tables on the tensor Legendre polynomials of a rule.

    They hold each polynomial's maximum [modes, 1], its weight [modes] in the estimate of the
    interpolation error, and whether it varies along each direction [d, modes].
    """
    index = multi_indices(rule.shape)
    highest = index.max(axis=1)
    heights = np.sqrt(2 * index + 1).prod(axis=1)[:, None]
    return heights, np.select([highest >= DEGREE, highest == DEGREE - 1], [3.0, 0.5]), index.T > 0


class Profile:
    """A function on boxes, known by its values [points, boxes] at the nodes of a Gauss rule.

    Args:
        relative_eps: [boxes] the spacing of doubles relative to a box's extent.
        noise: [boxes] the round-off of the values, if it is known to be more than that implies.

    Attributes:
        finite: [boxes] whether all values are finite. If not, they are replaced by zeros.
        noise: [boxes] the round-off of the values. Smaller modes count as 0.
        variation: [d, boxes] how much the function changes along each direction.
        margin: [boxes] how far it may lie from its interpolant, judged by the highest modes.
    """

    def __init__(
        self, values: Floats, rule: Rule, relative_eps: Floats, noise: Floats | float = 0.0
    ) -> None:
        self.rule = rule
        self.finite = (abs(values) < 1e300).all(axis=0)
        self.values = values = np.where(self.finite, values, 0.0)
        rounding = 4 * (relative_eps * np.ptp(values, axis=0) + EPS * abs(values).max(axis=0))
        self.noise = np.maximum(noise, rounding)
        heights, margin_weights, varies = _mode_weights(rule)
        modes = tensor.apply(rule.transform, values)
        modes[1:][abs(modes[1:]) <= self.noise] = 0
        self._modes, sizes = modes, abs(modes) * heights
        self.variation = 2 * (varies @ sizes)
        self.margin, self._slope_margins = margin_weights @ sizes, (varies * margin_weights) @ sizes

    @cached_property
    def _bernstein(self) -> Floats:
        """[coefficients, boxes] the Bernstein coefficients of the interpolant."""
        return tensor.apply(_to_bernstein(self.rule), self._modes)

    @cached_property
    def bounds(self) -> Interval:
        """[boxes] lower and upper bounds on the function, which do not include the noise."""
        return Interval(
            self._bernstein.min(axis=0) - self.margin, self._bernstein.max(axis=0) + self.margin
        )

    @property
    def smooth(self) -> Bools:
        """[boxes] whether the samples resolve the function well enough to trust its bounds."""
        return self.finite & (self.margin <= 0.25 * self.variation.max(axis=0))

    def steepness(self, k: int) -> Floats:
        """[boxes] the least |slope| along direction k, divided by the largest variation.

        It is 0 where the function may not be monotone along k.
        """
        shape = [DEGREE + 1 if n > 1 else 1 for n in self.rule.shape[::-1]]
        steps = np.diff(self._bernstein.reshape(*shape, -1), axis=len(shape) - 1 - k)
        steps = steps.reshape(-1, self._bernstein.shape[1])
        least = np.maximum(steps.min(axis=0), -steps.max(axis=0)) - self._slope_margins[k]
        monotone = least > 0.1 * abs(steps).max(axis=0)
        return np.where(monotone, DEGREE * least / (self.variation.max(axis=0) + 1e-300), 0)
