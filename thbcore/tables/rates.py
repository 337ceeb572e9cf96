"""Observed rates of convergence."""

from dataclasses import dataclass

import numpy as np

from thbcore.support.arrays import Floats

DECADE = 10  # the fit takes the iterates within this factor of the last number of unknowns
FEWEST_POINTS = 3
SHORTEST_SPAN = 5


@dataclass(frozen=True)
class Rate:
    """-d log(value) / d log(unknowns), and whether its range is too short to trust."""

    value: float
    short: bool


def fit_rate(dofs: Floats, values: Floats) -> Rate:
    """The least-squares slope over the last decade of unknowns, and at least three sizes.

    Values that are NaN take no part. The range is short if it has fewer than three sizes,
    spans less than a factor of five, or reaches back to within a factor of four of the start,
    where the first mesh still shows.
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
