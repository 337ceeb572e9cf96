"""Errors without a closed form, from a reference solution on a finer mesh.

The loop goes on from the last mesh with converged integrals. Then
⦀u - U_k⦀² = ⦀U_ref - U_k⦀² + ⦀u - U_ref⦀². The last term is small, and follows from the
reference's estimator and the efficiency index seen on its last few steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from thbcore.assembly.integrals import Integrals
from thbcore.assembly.local import energies
from thbcore.loop.adapt import Restart, iterates, round_off
from thbcore.loop.solve import Solution
from thbcore.problem.case import Stop
from thbcore.problem.spline import Spline
from thbcore.support.arrays import Floats

# With at most this share of the squared error estimated, the estimate may be off by a factor
# of two and still leave the error within 2%.
SHOWN_SHARE = 0.04
AIMED_SHARE = 0.03
CALIBRATION_DROP = 1.4  # of the estimator, between the reference and the step that calibrates it
CHEAP = 4000  # unknowns; no reference is smaller, unless it is far better than any iterate


def squared_distances(integrals: Integrals, carriers: Floats, coarse: Spline) -> Floats:
    """[elements] ⦀V - W⦀²_Q, for V given by its carriers and W on a coarser mesh."""
    return energies(integrals, carriers - integrals.space.prolong(coarse.space, coarse.carriers))


@dataclass(frozen=True)
class Reference:
    """A reference solution, the estimate of its own error, and the most that this may be."""

    solution: Solution
    remainder: float
    at_most: float

    def error(self, spline: Spline, share: float = SHOWN_SHARE) -> float:
        """⦀u - U⦀, or NaN if the reference is not good enough for this U."""
        solution = self.solution
        square = squared_distances(solution.integrals, solution.carriers, spline).sum()
        square += self.remainder**2
        good = self.at_most**2 <= share * square and square > round_off(solution) ** 2
        return float(np.sqrt(square)) if good else np.nan


def find_reference(last: Spline, needed: Spline | None) -> Reference | None:
    """A reference for the run that ends with `last`, good at least for the iterate `needed`."""
    limit = Stop(max_dofs=64 * last.dofs + 100_000)
    case = replace(last.case, quadrature="auto", marking="doerfler", theta=0.7, stop=limit)
    anchors: list[tuple[float, float, Spline]] = []  # estimator, remainder, solution
    found = None
    for iterate in iterates(case, Restart(0, last, np.arange(0), np.nan), warn=False):
        solution, estimator, remainder = iterate.solution, iterate.estimator, np.nan
        if np.isnan(estimator):
            break
        if iterate.stop_reason == "round_off":
            return Reference(solution, 0.0, 0.0)
        while len(anchors) > 1 and anchors[1][0] >= CALIBRATION_DROP * estimator:
            anchors.pop(0)
        if anchors and anchors[0][0] >= CALIBRATION_DROP * estimator:
            before, foreseen, anchor = anchors[0]
            gained = squared_distances(solution.integrals, solution.carriers, anchor).sum()
            remainder = estimator * np.sqrt(gained / (before**2 - estimator**2))
            if foreseen > 0 and remainder > 0:
                # The efficiency index drifts on stretched elements, and while a singularity is
                # being resolved. Allow for twice the drift by which the last estimate missed.
                missed = (gained + remainder**2) / foreseen**2
                found = Reference(solution, remainder, remainder * max(missed, missed**-0.5))
                if _suffices(found, last, needed):
                    break
        anchors.append((estimator, remainder, Spline(case, solution.space, solution.coefficients)))
    return found


def _suffices(reference: Reference, last: Spline, needed: Spline | None) -> bool:
    dofs = reference.solution.dofs
    if dofs < CHEAP:
        return dofs >= CHEAP / 8 and bool(np.isfinite(reference.error(last, AIMED_SHARE / 30)))
    return needed is None or bool(np.isfinite(reference.error(needed, AIMED_SHARE)))
