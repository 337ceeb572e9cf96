"""MARK: choose the elements to refine."""

import numpy as np
from numpy.typing import ArrayLike

from thbcore.support.arrays import Ints
from thbcore.support.errors import InputError

TIE = 1e-6  # squares this close to the last one taken are taken too, to keep symmetry


def mark(indicators: ArrayLike, theta: float = 0.5, strategy: str = "doerfler") -> Ints:
    """MARK: choose the elements to refine. One that ties with a marked element is marked too.

    Args:
        indicators: [elements] ε(Q), not squared.
        theta: the marking parameter θ in (0, 1].
        strategy: "doerfler" takes the fewest elements M with ε(M) ≥ θ ε, which is θ² on the
            squares. "maximum" takes those with ε(Q) ≥ θ max ε, and "uniform" takes all.

    Returns:
        The numbers of the marked elements.

    Examples:
        >>> import thbcore
        >>> thbcore.mark([1, 4, 2, 3], theta=0.8).tolist()
        [1, 3]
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
