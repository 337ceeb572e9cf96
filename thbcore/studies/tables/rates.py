"""Observed rates of convergence: the s in error ≈ C · unknowns^(-s), fitted to a run's iterates."""

from dataclasses import dataclass

import numpy as np

from thbcore.support.arrays import Floats

DECADE = 10  # the fit takes the iterates within this factor of the last number of unknowns
FEWEST_POINTS = 3  # the fit goes back further if it needs to, to have this many different sizes
SHORTEST_SPAN = 5  # a fit is short if its largest size is less than this factor above its smallest
LEAST_START = 4  # or if it starts within this factor of the first mesh's size
DRIFT = 0.15  # a slope is still changing if it differs by this share between the halves of the fit
ABOVE_OPTIMAL = 1.1  # or if it is this many times the optimal rate


@dataclass(frozen=True)
class Rate:
    """The rate -d log(value) / d log(unknowns), and how far it can be trusted."""

    value: float
    short: bool  # whether the range of the fit is too short
    early: float = np.nan  # the rate on the first half of that range
    late: float = np.nan  # and on the second

    def is_changing(self, optimal: float) -> bool:
        """Whether the slope is still changing. It must be, if it lies above the optimal rate."""
        drifts = abs(self.late - self.early) > DRIFT * abs(self.value)
        return bool(drifts or self.value > ABOVE_OPTIMAL * optimal)


def _slope(x: Floats, y: Floats) -> float:
    """The least-squares slope of y against x; NaN if x has a single value."""
    return float(np.polyfit(x, y, 1)[0]) if np.ptp(x) > 0 else np.nan


def fit_rate(dofs: Floats, values: Floats) -> Rate:
    """The rate at which `values` decay against the numbers of unknowns `dofs`, both [iterates].

    It is the least-squares slope on logarithmic axes over the last decade of unknowns, and over at
    least three sizes. Values that are NaN or not positive take no part. The range is short if it
    has fewer than three sizes, spans less than a factor of five, or reaches back to within a factor
    of four of the start, where the first mesh still shows.
    """
    known = (values > 0) & (dofs > 0)
    dofs, values = dofs[known], values[known]
    sizes = np.unique(dofs)
    if len(sizes) < 2:
        return Rate(np.nan, True)
    used = dofs >= min(sizes[-1] / DECADE, sizes[-FEWEST_POINTS:][0])
    x, y = np.log(dofs[used]), -np.log(values[used])
    middle = x[abs(x - (x.min() + x.max()) / 2).argmin()]
    early, late = (_slope(x[half], y[half]) for half in (x <= middle, x >= middle))
    start = dofs[used].min()
    short = len(sizes) < FEWEST_POINTS or sizes[-1] < SHORTEST_SPAN * start
    short = short or start < LEAST_START * sizes[0]
    return Rate(_slope(x, y), bool(short), early, late)
