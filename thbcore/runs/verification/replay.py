"""Replaying SOLVE, MARK and REFINE, to count or measure where a stored run departs from them."""

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.mark import mark
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.solvers.iterative import corrector
from thbcore.galerkin.solvers.symmetric import StoppingRule, dot
from thbcore.runs.storage.layout import ABOVE_ROUND_OFF, Record
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import BreakdownError

ACCURACY = 1e-3  # the relative accuracy of a converged integral


def galerkin_defects(
    system: GalerkinSystem, x: Floats, negligible: float, gain: float
) -> tuple[float, float]:
    """The distances of a spline from the Dirichlet data and from the Galerkin solution.

    Both are energy norms. The first is estimated from the diagonal of the matrix, and includes a
    wrong mean where there are only Neumann sides. The second is to the Galerkin solution with the
    spline's own boundary values, and is infinite if the solver breaks down.

    Args:
        x: [functions] the spline's coefficients in the truncated basis.
        negligible: an energy norm below which the solver may stop.
        gain: the factor by which the solver is to reduce its error.
    """
    matrix = system.matrix
    gap = (system.fixed_values(system.with_motion(x)) - x) * matrix.fixed
    boundary = float(np.sqrt(dot(abs(matrix.stiffness.diagonal), gap * gap)))
    if matrix.fixed.all():
        return boundary, 0.0
    residual, floor = matrix.residual(system.load, x), max(negligible, matrix.last_digit_norm(x))
    try:
        step = corrector(matrix)(residual, StoppingRule(gain, floor)).x
    except BreakdownError:
        return boundary, np.inf
    return boundary, float(np.sqrt(abs(matrix.energy(step))))


def marking_indicators_of(case: Case, record: Record, estimate: Estimate) -> Floats | None:
    """[elements] the indicators that MARK used, or None if they cannot be known.

    These are the stored ones, unless those are empty or MARK added the Dirichlet term or the dual
    indicators to them. Then they come from `estimate`, which is impossible near round-off and for
    format 1.
    """
    row, indicators = record.row, record.arrays["indicators"]
    stored = bool((np.isfinite(indicators) & (indicators >= 0)).all()) and not case.marks_by_goal
    if stored and (row["format"] == 1 or row["dirichlet_term"] <= row["estimator"]):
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
