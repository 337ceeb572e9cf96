"""Telling from a run's history whether its error has stopped falling while its mesh grew."""

import numpy as np
from numpy.typing import ArrayLike

from thbcore.adaptivity.cases.case import Case

# An error has stalled if it keeps this share of its size while the mesh gains so many levels, or
# the unknowns grow by this factor.
STALL_SHARE, STALL_LEVELS, STALL_GROWTH = 0.9, 10, 4


def has_stalled(case: Case, levels: ArrayLike, dofs: ArrayLike, errors: ArrayLike) -> bool:
    """Whether the error in energy has stopped falling, from three columns of a run's history.

    A run that marks by a goal does not aim at that error, and is not judged by it.
    """
    history = np.array([levels, dofs, errors], dtype=float)
    levels, dofs, errors = history[:, history[2] > 0]
    if case.marks_by_goal or not len(errors):
        return False
    coarser = errors[(levels <= levels[-1] - STALL_LEVELS) | (STALL_GROWTH * dofs <= dofs[-1])]
    return bool(len(coarser) and errors[-1] > STALL_SHARE * coarser[-1])
