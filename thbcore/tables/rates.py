"""Observed rates of convergence: the s in error ≈ C · unknowns^(-s), fitted to a run's iterates."""

from dataclasses import dataclass

import numpy as np

from thbcore.support.arrays import Floats

DECADE = 10  # the fit takes the iterates within this factor of the last number of unknowns
FEWEST_POINTS = 3  # the fit goes back further if it needs to, to have this many different sizes
SHORTEST_SPAN = 5  # a fit is short if its largest size is less than this factor above its smallest


@dataclass(frozen=True)
class Rate:
    """The rate -d log(value) / d log(unknowns), and whether its range is too short to trust."""

    value: float
    short: bool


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
    slope = np.polyfit(np.log(dofs[used]), np.log(values[used]), 1)[0]
    start = dofs[used].min()
    short = len(sizes) < FEWEST_POINTS or sizes[-1] < SHORTEST_SPAN * start or start < 4 * sizes[0]
    return Rate(float(-slope), bool(short))
