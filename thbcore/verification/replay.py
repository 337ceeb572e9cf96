"""SOLVE, MARK and REFINE, checked on what a run has stored of them."""

import numpy as np

from thbcore.assembly.system import GalerkinSystem
from thbcore.loop.estimate import Estimate
from thbcore.loop.mark import mark
from thbcore.problem.case import Case
from thbcore.solvers.iterative import corrector
from thbcore.solvers.symmetric import StoppingRule, dot
from thbcore.splines.mesh import Mesh
from thbcore.storage.layout import ABOVE_ROUND_OFF, Record
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import BreakdownError

ACCURACY = 1e-3  # of a converged integral


def galerkin_defects(
    system: GalerkinSystem, x: Floats, negligible: float, gain: float
) -> tuple[float, float]:
    """The energy norms by which x misses the Dirichlet data, and the solution for its own.

    The second is found by a solve with this `gain`.
    """
    matrix = system.matrix
    gap = (system.dirichlet_values - x) * matrix.fixed
    boundary = float(np.sqrt(dot(abs(matrix.stiffness.diagonal), gap * gap)))
    if matrix.fixed.all():
        return boundary, 0.0
    residual, floor = matrix.residual(system.load, x), max(negligible, matrix.resolution(x))
    try:
        step = corrector(matrix)(residual, StoppingRule(gain, floor)).x
    except BreakdownError:
        return boundary, np.inf
    return boundary, float(np.sqrt(abs(matrix.energy(step))))


def marking_indicators_of(record: Record, estimate: Estimate) -> Floats | None:
    """The indicators that MARK took. None: they were not stored, and cannot be found again."""
    row, indicators = record.row, record.arrays["indicators"]
    stored = bool((np.isfinite(indicators) & (indicators >= 0)).all())
    if stored and (row["format"] == 1 or row["dirichlet_term"] <= row["estimator"]):
        return indicators
    lost = row["format"] == 1 or estimate.bound <= ABOVE_ROUND_OFF * row["round_off"]
    return (
        None
        if lost or not np.isfinite(estimate.marking_indicators).all()
        else estimate.marking_indicators
    )


def wrong_marks(case: Case, marking_indicators: Floats, marked: Ints, exact: bool) -> int:
    """The elements on which MARK disagrees. Unless `exact`, near ties may go either way."""
    taken = np.zeros(len(marking_indicators), dtype=bool)
    taken[marked] = True
    wrong = taken.copy()
    wrong[mark(marking_indicators, case.theta, case.marking)] ^= True
    if not exact and len(marked) and case.marking != "uniform":
        low, high = (
            marking_indicators[
                mark(marking_indicators, min(case.theta * factor, 1), case.marking)
            ].min(initial=np.inf)
            for factor in (1 + ACCURACY, 1 - ACCURACY)
        )
        wrong &= (marking_indicators < low * (1 - ACCURACY)) | (
            marking_indicators > high * (1 + ACCURACY)
        )
    return int(wrong.sum()) + len(marked) - int(taken.sum())


def wrong_elements(mesh: Mesh, expected: Mesh) -> int:
    """The elements of a mesh that the expected one does not have."""
    if np.array_equal(mesh.refined, expected.refined):
        return 0
    origin = mesh.ancestors(expected)
    return int(((origin < 0) | (expected.level[origin] != mesh.level)).sum())
