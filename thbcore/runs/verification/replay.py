"""Replaying MARK and REFINE, to count where a stored run departs from them."""

import numpy as np

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF, ACCURACY
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.iterate import Iterate
from thbcore.adaptivity.loop.mark import mark
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints


def marking_indicators_of(case: Case, stored: Iterate, estimate: Estimate) -> Floats | None:
    """[elements] the indicators that MARK used, or None if they cannot be known.

    These are the stored ones, unless those are empty or MARK added the Dirichlet term or the task's
    indicators to them. Then they come from `estimate`, which is impossible near round-off and for
    format 1.
    """
    row, indicators = stored.row, stored.indicators
    usable = bool((np.isfinite(indicators) & (indicators >= 0)).all()) and not case.marks_by_task
    if usable and (row["format"] == 1 or row["dirichlet_term"] <= row["estimator"]):
        return indicators
    largest = max(estimate.estimator.value, np.sqrt(estimate.dirichlet_squares.sum()))
    lost = row["format"] == 1 or largest <= ABOVE_ROUND_OFF * row["round_off"]
    if lost or not np.isfinite(estimate.marking_indicators).all():
        return None
    return estimate.marking_indicators


def wrong_marks(case: Case, marking_indicators: Floats, marked: Ints, exact: bool) -> int:
    """The number of elements on which `marked` differs from MARK's choice, plus any repeats.

    Unless the indicators are `exact`, an element near the threshold may go either way.
    """
    taken = np.zeros(len(marking_indicators), dtype=bool)
    taken[marked] = True
    wrong = taken.copy()
    wrong[mark(marking_indicators, case.theta, case.marking)] ^= True
    if not exact and len(marked) and case.marking != "uniform":

        def least_marked(factor: float) -> float:
            chosen = mark(marking_indicators, min(case.theta * factor, 1), case.marking)
            return marking_indicators[chosen].min(initial=np.inf)

        low = least_marked(1 + ACCURACY) * (1 - ACCURACY)
        high = least_marked(1 - ACCURACY) * (1 + ACCURACY)
        wrong &= (marking_indicators < low) | (marking_indicators > high)
    return int(wrong.sum()) + len(marked) - int(taken.sum())


def wrong_elements(mesh: Mesh, expected: Mesh) -> int:
    """The number of elements of a mesh that the expected mesh does not have."""
    if np.array_equal(mesh.refined, expected.refined):
        return 0
    origin = mesh.ancestors(expected)
    return int(((origin < 0) | (expected.level[origin] != mesh.level)).sum())
