"""Checking the marks of an iterate of a run with `mark_by: functions`."""

import numpy as np

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF, ACCURACY, LOCAL_AGREEMENT
from thbcore.adaptivity.audit.checks import Checks
from thbcore.adaptivity.audit.findings import Fault
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.functions import FIELD, Functions
from thbcore.adaptivity.loop.mark import mark
from thbcore.support.arrays import Floats

_NAME = f"fields/{FIELD}"


def _indicator_faults(checks: Checks, functions: Functions, stored: Floats) -> list[Fault]:
    """A fault for the stored indicator that is furthest off, if any is beyond its tolerance."""
    iterate, estimate = checks.stored, checks.estimate
    size = np.sqrt(max(estimate.indicator_squares.sum(), estimate.dirichlet_squares.sum()))
    is_noise = (
        iterate.stop_reason == "round_off" or size <= ABOVE_ROUND_OFF * checks.estimator_noise
    )
    # At the threshold of convergence, only one of the run and the audit may have taken Gauss sums.
    if is_noise or np.isnan(iterate.estimator) != np.isnan(estimate.estimator.value):
        return []
    true = estimate.indicators_for(functions)
    unsure = np.sqrt(estimate.estimator.uncertain_share) if estimate.estimator.failure else 0.0
    share = ACCURACY + unsure + checks.estimator_noise / size
    excess = abs(stored - true) - LOCAL_AGREEMENT * true - share * true.max()
    if not excess[worst := int(excess.argmax())] > 0:
        return []
    return [checks.fault(_NAME, f"{stored[worst]:.7g} for function {worst}", true[worst])]


def function_marks(checks: Checks) -> tuple[Row, list[Fault]]:
    """The trace's "wrong_marks" and "bulk" for an iterate, and the faults in its marking.

    The stored indicators of the functions must agree with those that are computed again, and the
    marks must follow from them exactly. A function counts for the bulk if all its M(β) is marked.
    """
    case, marked, functions = checks.case, checks.stored.marked, Functions(checks.solution.space)
    stored, count = checks.stored.fields.get(FIELD, np.zeros(0)), len(functions.space)
    if stored.shape != (count,) or not (np.isfinite(stored) & (stored >= 0)).all():
        fault = checks.fault(_NAME, "damaged", f"a number for each of {count} functions")
        return {"wrong_marks": len(marked)}, [fault]
    faults, wrong = _indicator_faults(checks, functions, stored), np.nan
    if not case.marker:
        expected = functions.elements_of(mark(stored, case.theta, case.marking))
        wrong = len(np.setxor1d(marked, expected)) + len(marked) - len(np.unique(marked))
    if wrong > 0:
        faults.append(checks.fault("marked", f"{wrong} elements differ", "MARK's"))
    bulk = np.linalg.norm(stored[functions.covered_by(marked)]) / np.linalg.norm(stored)
    return {"wrong_marks": wrong, "bulk": float(bulk)}, faults
