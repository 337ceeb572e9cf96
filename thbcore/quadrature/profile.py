"""Bounds on a smooth function from its samples, by the Bernstein form of their interpolant.

These are much tighter than interval arithmetic, and need nothing from the map.
"""

from functools import cache, cached_property
from math import comb

import numpy as np

from thbcore.expressions.bounds import Interval
from thbcore.quadrature.pieces import Rule, gauss, legendre
from thbcore.splines import tensor
from thbcore.support.arrays import EPS, Bools, Floats, multi_indices

DEGREE = 4


@cache
def _to_bernstein(rule: Rule) -> list[tensor.Factor]:
    t, j = gauss((DEGREE + 1,)).nodes[0][:, None], np.arange(DEGREE + 1)
    bernstein = t**j * (1 - t) ** (DEGREE - j) * [comb(DEGREE, i) for i in j]
    tables = [
        np.linalg.solve(bernstein, legendre(t[:, 0], n - 1)) * (np.arange(n) <= DEGREE)
        for n in rule.shape
    ]
    return [((table if table.shape[1] > 1 else table[:1])[None], None) for table in tables]


@cache
def _mode_weights(rule: Rule) -> tuple[Floats, Floats, Floats]:
    """Per mode: its maximum, its weight in the margin, and [d, modes] where it varies."""
    index = multi_indices(rule.shape)
    highest = index.max(axis=1)
    heights = np.sqrt(2 * index + 1).prod(axis=1)[:, None]
    return heights, np.select([highest >= DEGREE, highest == DEGREE - 1], [3.0, 0.5]), index.T > 0


class Profile:
    """A function on boxes, known by its values [points, boxes] at the nodes of a Gauss rule.

    Args:
        relative_eps: [boxes] the spacing of doubles relative to a box's extent.
        noise: [boxes] round-off that the values have beyond that.

    Attributes:
        variation: [d, boxes] how far it moves along each direction.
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
        heights, unconverged, varies = _mode_weights(rule)
        modes = tensor.apply(rule.transform, values)
        modes[1:][abs(modes[1:]) <= self.noise] = 0
        self._modes, sizes = modes, abs(modes) * heights
        self.variation = 2 * (varies @ sizes)
        self.margin, self._slope_margins = unconverged @ sizes, (varies * unconverged) @ sizes

    @cached_property
    def _net(self) -> Floats:
        return tensor.apply(_to_bernstein(self.rule), self._modes)

    @cached_property
    def bounds(self) -> Interval:
        """Bounds, up to the noise."""
        return Interval(self._net.min(axis=0) - self.margin, self._net.max(axis=0) + self.margin)

    @property
    def smooth(self) -> Bools:
        """Whether the samples resolve the function well enough for its bounds to be trusted."""
        return self.finite & (self.margin <= 0.25 * self.variation.max(axis=0))

    def steepness(self, k: int) -> Floats:
        """The least slope along direction k over the largest variation; 0 if it may turn."""
        shape = [DEGREE + 1 if n > 1 else 1 for n in self.rule.shape[::-1]]
        steps = np.diff(self._net.reshape(*shape, -1), axis=len(shape) - 1 - k)
        steps = steps.reshape(-1, self._net.shape[1])
        least = np.maximum(steps.min(axis=0), -steps.max(axis=0)) - self._slope_margins[k]
        firm = least > 0.1 * abs(steps).max(axis=0)
        return np.where(firm, DEGREE * least / (self.variation.max(axis=0) + 1e-300), 0)
