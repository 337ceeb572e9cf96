"""The allowances for round-off and for inexact integrals that the loop and `verify` share.

loop/solve.py gives the round-off of a solution itself. What only one task needs is in its
folder.
"""

import numpy as np

from thbcore.support.arrays import EPS

SUM = 8 * EPS  # the round-off of a long sum, over the sum of the sizes of its terms

SHOWN_SHARE = 0.02  # an error is given if it is uncertain by at most this share of itself
SQUARE_SHARE = 2 * SHOWN_SHARE  # of a squared error, that changes the error by SHOWN_SHARE
# A number that a task finds is given if DIGITS of its digits are certain. LEAST_DIGITS suffice if
# it is also uncertain by at most BOUND_SHARE of the error that its estimator leads one to expect.
LEAST_DIGITS, DIGITS, BOUND_SHARE = 4, 9, 0.05
ABOVE_ROUND_OFF = 100  # an estimator this many times its round-off is trusted in fits and verdicts
FAR_ABOVE = 10  # an error of this many times the tolerance gets a note

# `verify` allows this multiple of any round-off. A solver may stall somewhat above it, and to
# measure again adds round-off of its own.
MARGIN = 10
ROUND_OFF = 1e-10  # the relative slack in a statement that holds exactly
ACCURACY = 1e-3  # the relative accuracy of a converged integral
AGREEMENT = 2 * ACCURACY  # the relative gap allowed between two values, each right to ACCURACY
LOCAL_AGREEMENT = 5 * ACCURACY  # the relative gap allowed in the indicator of one element


def can_be_shown(round_off: float, bound: float, size: float) -> bool:
    """Whether the round-off of a number that a task finds is too small to mislead.

    Args:
        bound: about its error, from the estimator; NaN or infinite if that is not known.
        size: that of the number, without what cancels in it.
    """
    allowed = np.fmin(BOUND_SHARE * bound, 10.0**-LEAST_DIGITS * size)
    return bool(round_off <= max(allowed, 10.0**-DIGITS * size))
