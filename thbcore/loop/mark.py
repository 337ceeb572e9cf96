"""MARK: choose the elements to refine."""

import numpy as np
from numpy.typing import ArrayLike

from thbcore.support.arrays import Ints
from thbcore.support.errors import InputError

TIE = 1e-6  # squares this close to the last one taken are taken too, to keep symmetry


def mark(indicators: ArrayLike, theta: float = 0.5, strategy: str = "doerfler") -> Ints:
    """The numbers of the marked elements, from their indicators ε(Q).

    "doerfler" takes the fewest with ε(M) ≥ θ ε, "maximum" those with ε(Q) ≥ θ max ε, and
    "uniform" all. An element that ties with a marked one is marked too.
    """
    values = np.asarray(indicators, dtype=float)
    if not 0 < theta <= 1:
        raise InputError(f"theta must lie in (0, 1], not {theta}")
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("the indicators must be one finite, non-negative number per element")
    if strategy == "uniform":
        return np.arange(len(values))
    if strategy not in ("doerfler", "maximum"):
        raise InputError("the marking is 'doerfler', 'maximum' or 'uniform'")
    if values.max() == 0:
        return np.arange(0)
    squares = np.square(values / values.max())
    if strategy == "maximum":
        return np.flatnonzero(squares >= (1 - TIE) * theta**2)
    # Summing what is left out, smallest first, keeps θ = 1 exact.
    ascending = np.sort(squares)
    sums = np.cumsum(ascending)
    last = min(np.searchsorted(sums, (1 - theta**2) * sums[-1], side="right"), len(sums) - 1)
    return np.flatnonzero(squares >= (1 - TIE) * ascending[last])
