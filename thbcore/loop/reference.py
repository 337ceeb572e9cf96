"""Errors without a closed form, from a reference solution on a finer mesh.

The loop goes on from the last mesh with converged integrals. Then
⦀u - U_k⦀² = ⦀U_ref - U_k⦀² + ⦀u - U_ref⦀². The last term is small, and follows from the
reference's estimator and the efficiency index seen on its last few steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from thbcore.arrays import Floats
from thbcore.case import Stop
from thbcore.loop.adapt import Restart, iterates, round_off
from thbcore.loop.estimate import energies
from thbcore.loop.integrals import Integrals
from thbcore.loop.spline import Solution, Spline

# With at most this share of the squared error estimated, an efficiency index that is off by
# a quarter still leaves the error within 2%.
SHOWN_SHARE = 0.06
AIMED_SHARE = 0.04
CALIBRATION_DROP = 1.6  # of the estimator, between the reference and the step that calibrates it
CHEAP = 4000  # unknowns; below this the reference is made good enough for every iterate


def squared_distances(integrals: Integrals, carriers: Floats, coarse: Spline) -> Floats:
    """[elements] ⦀V - W⦀²_Q, for V given by its carriers and W on a coarser mesh."""
    return energies(integrals, carriers - integrals.space.prolong(coarse.space, coarse.carriers))


@dataclass(frozen=True)
class Reference:
    """A reference solution, and the estimate of its own error."""

    solution: Solution
    remainder: float

    def error(self, spline: Spline, share: float = SHOWN_SHARE) -> float:
        """⦀u - U⦀, or NaN if the reference is not good enough for this U."""
        solution = self.solution
        square = squared_distances(solution.integrals, solution.carriers, spline).sum()
        square += self.remainder**2
        good = self.remainder**2 <= share * square and square > round_off(solution) ** 2
        return float(np.sqrt(square)) if good else np.nan


def find_reference(last: Spline, needed: Spline | None) -> Reference | None:
    """A reference for the run that ends with `last`, good at least for the iterate `needed`."""
    limit = Stop(max_dofs=64 * last.dofs + 100_000)
    case = replace(last.case, quadrature="auto", marking="doerfler", theta=0.7, stop=limit)
    anchors: list[tuple[float, Spline]] = []
    found = None
    for iterate in iterates(case, Restart(0, last, np.arange(0), np.nan), warn=False):
        solution, estimator = iterate.solution, iterate.estimator
        if np.isnan(estimator):
            break
        if iterate.stop_reason == "round_off":
            return Reference(solution, 0.0)
        while len(anchors) > 1 and anchors[1][0] >= CALIBRATION_DROP * estimator:
            anchors.pop(0)
        if anchors and anchors[0][0] >= CALIBRATION_DROP * estimator:
            before, anchor = anchors[0]
            gained = squared_distances(solution.integrals, solution.carriers, anchor).sum()
            found = Reference(solution, estimator * np.sqrt(gained / (before**2 - estimator**2)))
            goal = last if solution.dofs < CHEAP else needed
            enough = goal is None or np.isfinite(found.error(goal, AIMED_SHARE))
            if enough and solution.dofs >= CHEAP / 8:
                break
        anchors.append((estimator, Spline(case, solution.space, solution.coefficients)))
    return found
