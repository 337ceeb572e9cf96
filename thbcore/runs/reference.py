"""Errors without a closed form, from a reference solution on a finer mesh.

⦀u - U_k⦀² = ⦀U_ref - U_k⦀² + ⦀u - U_ref⦀², and the last term, the remainder, is small. On
well-shaped elements it follows from the residual estimator. On stretched ones the efficiency
of that estimator drifts, so it follows from the energy that splitting every element gains.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from thbcore.discretization.spline import Spline
from thbcore.discretization.stretch import WELL_SHAPED, bundle, lagging, stretch
from thbcore.loop.adapt import iterates
from thbcore.loop.estimate import estimate, squared_distances
from thbcore.loop.kind import Restart
from thbcore.loop.mark import mark
from thbcore.loop.solve import Solution, solve
from thbcore.loop.stopping import round_off
from thbcore.problem.case import Case, Stop
from thbcore.runs.hidden_error import hidden_errors
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.support.errors import BreakdownError

# With at most this share of the squared error estimated, the estimate may be off by a factor
# of two and still leave the error within 2%.
SHOWN_SHARE = 0.04
AIMED_SHARE = 0.03
CALIBRATION_DROP = 1.4  # of the estimator, between the reference and the step that calibrates it
CHEAP = 4000  # unknowns; no reference is smaller, unless it is far better than any iterate

# A split leaves 1/2 of the squared error in an unresolved layer or at a slit, and less elsewhere.
# The remainder is then at most the gain; this bound on their ratio allows for leaving 3/5.
SATURATION = 1.5
WORK = 4e7  # in the units of `_work`, allowed beyond a multiple of the last mesh's


@dataclass(frozen=True)
class Reference:
    """A reference solution, the estimate of its own error, and the most that this may be."""

    solution: Solution
    remainder: float
    at_most: float

    def squared_error(self, spline: Spline) -> float:
        """⦀U_ref - U⦀² plus the squared remainder, for a spline U on a coarser mesh."""
        solution = self.solution
        squares = squared_distances(solution.samples, solution.carrier_coefficients, spline)
        return float(squares.sum()) + self.remainder**2

    def error(self, spline: Spline, share: float = SHOWN_SHARE) -> float:
        """⦀u - U⦀, or NaN if the squared remainder may be more than a share of its square."""
        square = self.squared_error(spline)
        good = self.at_most**2 <= share * square and square > round_off(self.solution) ** 2
        return float(np.sqrt(square)) if good else np.nan


def why_empty(reference: Reference | None, spline: Spline, promised: bool) -> str:
    """The code of the cause for which an iterate has no error.

    Args:
        promised: whether the reference was meant to be fine enough for this iterate.
    """
    if reference is not None:
        square = reference.squared_error(spline)
        if abs(square) <= round_off(reference.solution) ** 2:
            return "error:below_round_off"
        if square < -(reference.at_most**2):
            return "error:negative_square"
        if not promised:
            return "error:coarse_reference"
    return "error:no_reference"


def find_reference(last: Spline, needed: Spline | None) -> Reference | None:
    """A reference for the run that ends with `last`, good for the iterate `needed` if in reach."""
    limit = Stop(max_dofs=64 * last.dofs + 100_000)
    case = replace(last.case.with_built_in_methods(), quadrature="auto", theta=0.7, stop=limit)
    case = replace(case, solver_tolerance=None)
    references = _by_residuals if stretch(case) <= WELL_SHAPED else _by_splitting
    found = None
    # The run itself is sound even if a finer system is beyond the solver.
    with suppress(BreakdownError):
        for found in references(case, last):
            if found and _suffices(found, last, needed):
                break
    return found


def _by_residuals(case: Case, last: Spline) -> Iterator[Reference]:
    """Ever better references from the loop, by the efficiency index of its last steps."""
    anchors: list[tuple[float, float, Spline]] = []  # estimator, remainder, solution
    for iterate in iterates(case, Restart(0, last, np.arange(0), np.nan)):
        solution, estimator, remainder = iterate.solution, iterate.estimator, np.nan
        if np.isnan(estimator):
            return
        if iterate.stop_reason == "round_off":
            yield Reference(solution, 0.0, 0.0)
            return
        while len(anchors) > 1 and anchors[1][0] >= CALIBRATION_DROP * estimator:
            anchors.pop(0)
        if anchors and anchors[0][0] >= CALIBRATION_DROP * estimator:
            before, foreseen, anchor = anchors[0]
            gained = squared_distances(
                solution.samples, solution.carrier_coefficients, anchor
            ).sum()
            if gained >= 0:  # with an indefinite form, it need not be on coarse meshes
                remainder = estimator * np.sqrt(gained / (before**2 - estimator**2))
            if foreseen > 0 and remainder > 0:
                # The efficiency index drifts while a singularity is being resolved. Allow for
                # twice the drift by which the last estimate missed.
                missed = (gained + remainder**2) / foreseen**2
                yield Reference(solution, remainder, remainder * max(missed, missed**-0.5))
        anchors.append((estimator, remainder, Spline(case, solution.space, solution.coefficients)))


def _work(mesh: Mesh, steps: int) -> float:
    """The cost of a solution: products with its matrix, of which assembly is worth about 60."""
    return len(mesh) * (30 + prod(2 * p + 1 for p in mesh.degree)) * (1 + steps / 60)


def _by_splitting(case: Case, last: Spline) -> Iterator[Reference | None]:
    """Ever better references Û, each on a mesh with every element split once.

    The gain ⦀Û - U⦀² over the solution U on the mesh itself marks that mesh and measures the
    remainder. Their ratio is seen in what Û gains from one step to the next.
    """
    mesh, children = last.mesh, case.split**case.dim
    budget, steps = WORK + 16 * children * _work(mesh, 0), 0
    coarse = fine = last
    before, widths = np.nan, bundle(case)
    while (cost := children * _work(mesh, steps)) <= budget:
        # A load spreads across a whole bundle. Coarse elements in it would hide that from a split.
        if len(marked := lagging(mesh, widths)):
            mesh = refine(mesh, marked, case.m, case.admissibility)
            continue
        budget -= cost
        previous, coarse = fine, solve(case, mesh, coarse)
        fine = solve(case, mesh.subdivided(), previous)
        if np.isnan(indicators := estimate(fine)).any():
            return
        gains = squared_distances(fine.samples, fine.carrier_coefficients, coarse)
        hidden = hidden_errors(fine, indicators)
        gain, steps = gains.sum(), fine.steps
        if gain + hidden.sum() <= round_off(fine) ** 2:
            yield Reference(fine, 0.0, np.sqrt(SATURATION * gain + hidden.sum()))
            return
        if gain < before:
            gained = squared_distances(fine.samples, fine.carrier_coefficients, previous).sum()
            ratio = gained / (before - gain)
            at_most = max(SATURATION, 1.5 * ratio) * gain + hidden.sum()
            yield Reference(fine, np.sqrt(ratio * gain), np.sqrt(at_most))
        else:
            yield None  # a gain that grows also refutes the references before it
        before = gain
        squares = np.bincount(fine.mesh.ancestors(mesh), gains + hidden)
        mesh = refine(mesh, mark(np.sqrt(squares), 0.9), case.m, case.admissibility)


def _suffices(reference: Reference, last: Spline, needed: Spline | None) -> bool:
    """Whether a reference gives the error of `needed`. A cheap one must do far better."""
    dofs = reference.solution.dofs
    if dofs < CHEAP:
        return dofs >= CHEAP / 8 and bool(np.isfinite(reference.error(last, AIMED_SHARE / 30)))
    return needed is None or bool(np.isfinite(reference.error(needed, AIMED_SHARE)))
