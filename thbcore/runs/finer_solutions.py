"""Reference solutions of the built-in equation: ever better ones, each with its own error.

For an iterate U_k, ⦀u - U_k⦀² = ⦀U_ref - U_k⦀² + ⦀u - U_ref⦀².

The reference's own error is called the *remainder*. It is small, and is only estimated. On
well-shaped elements it follows from the residual estimator. On stretched ones the efficiency index
of that estimator drifts, so it follows from the *gain*: the squared energy norm by which the
solution changes when every element is split.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from thbcore.adaptivity.allowances import SQUARE_SHARE
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import WELL_SHAPED, bundle, lagging, stretch
from thbcore.adaptivity.loop.adapt import Iterate, iterates
from thbcore.adaptivity.loop.estimate import residual_indicators, squared_distances
from thbcore.adaptivity.loop.mark import mark
from thbcore.adaptivity.loop.solve import Solution, energy_round_off, estimator_unit, solve
from thbcore.adaptivity.loop.steps import steps_of
from thbcore.runs.hidden_error import hidden_errors
from thbcore.runs.memory import MemoryWatch
from thbcore.runs.storage.layout import Record
from thbcore.runs.storage.records import record_of
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh

# The efficiency index is measured between two solutions whose estimators differ by this factor.
CALIBRATION_DROP = 1.4
LARGEST_EFFICIENCY = 1e3  # an estimator is taken to be at most this many times its error

# A split leaves 1/2 of the squared error in an unresolved layer or at a slit, and less elsewhere.
# The squared remainder is then at most the gain; this bound on their ratio allows for 3/5.
SATURATION = 1.5
WORK = 4e7  # the fixed part of the budget for references by splitting, in the units of `_work`


@dataclass(frozen=True)
class Reference:
    """A reference solution, with an estimate of its own error and a cautious bound on it."""

    iterate: Iterate
    remainder: float
    at_most: float

    @property
    def solution(self) -> Solution:
        """The reference solution."""
        return self.iterate.solution

    def squared_error(self, coarse: Solution) -> float:
        """⦀U_ref - U⦀² plus the squared remainder; NaN unless the mesh of U is coarser."""
        if (self.solution.mesh.ancestors(coarse.mesh) < 0).any():
            return np.nan
        distance = steps_of(self.solution.case).squared_distance(self.solution, coarse)
        return distance + self.remainder**2

    def doubt(self, coarse: Solution) -> float:
        """A cautious bound on how far the `squared_error` may be off."""
        return self.at_most**2

    @property
    def least_square(self) -> float:
        """The squared error below which round-off hides it."""
        return steps_of(self.solution.case).least_squared_error(self.solution)

    def error(self, coarse: Solution) -> float:
        """⦀u - U⦀ for an iterate U, or NaN if the remainder or round-off would falsify it."""
        square = self.squared_error(coarse)
        good = square > self.least_square and self.doubt(coarse) <= SQUARE_SHARE * square
        return float(np.sqrt(square)) if good else np.nan

    def is_fine_enough(self, coarse: Solution, share: float) -> bool:
        """Whether the squared remainder is within a share of all that can be seen of an error."""
        square = np.fmax(abs(self.squared_error(coarse)), self.least_square)
        return bool(self.doubt(coarse) <= share * square)

    def record(self) -> Record:
        """The reference as it is stored."""
        found, row = self.iterate, {"error": self.remainder} | self.iterate.measures
        iterate = Iterate.of(self.solution, row, indicators=found.indicators, fields=found.fields)
        return record_of(iterate)


def built_in_case(case: Case, is_plain: bool = False) -> Case:
    """A case as its reference is computed: exactly, and with the built-in methods.

    Args:
        is_plain: whether to leave out all that the task needs for other errors than `error`.
    """
    task = case.problem.task
    problem = replace(case.problem, task=task.plain if is_plain else task)
    exact = replace(case.with_built_in_methods(), quadrature="auto", solver_tolerance=None)
    # Look-ahead gains nothing here: it overshoots the size at which a reference is good enough.
    return replace(exact, problem=problem, mark_by=Case.mark_by, lookahead=1)


def by_residuals(case: Case, last: Solution, memory: MemoryWatch) -> Iterator[Reference]:
    """Ever better references, from going on with the adaptive loop.

    The remainder is the estimator over the efficiency index. That index is measured against an
    earlier solution, the anchor: their squared distance is the drop in the squared error, and is
    compared with the drop in the squared estimator.
    """
    anchors: list[tuple[float, float, Solution]] = []  # estimator, remainder, solution
    caution = 2 if stretch(case) > WELL_SHAPED else 1  # the index then drifts by leaps
    steps, plain = steps_of(case), built_in_case(case, is_plain=True)
    for iterate in iterates(steps.methods, Iterate.of(last)):
        solution, estimator, remainder = iterate.solution, iterate.estimator, np.nan
        if np.isnan(estimator):
            return
        if iterate.stop_reason in ("round_off", "precision") and case != plain:
            # That may be a matter of the task alone.
            yield from by_residuals(plain, solution, memory)
            return
        if iterate.stop_reason == "round_off":
            yield Reference(iterate, 0.0, 0.0)
            return
        while len(anchors) > 1 and anchors[1][0] >= CALIBRATION_DROP * estimator:
            anchors.pop(0)
        if anchors and anchors[0][0] >= CALIBRATION_DROP * estimator:
            anchor_estimator, anchor_remainder, anchor = anchors[0]
            gained = steps.squared_distance(solution, anchor)
            if _gains_only_round_off(iterate, anchor, gained):
                unseen = SQUARE_SHARE * steps.least_squared_error(solution)
                yield Reference(iterate, 0.0, caution * np.sqrt(unseen))
                return
            if gained >= 0:  # with an indefinite form, it need not be on coarse meshes
                remainder = estimator * np.sqrt(gained / (anchor_estimator**2 - estimator**2))
            if anchor_remainder > 0 and remainder > 0:
                # The efficiency index drifts while a singularity is being resolved. Allow for
                # twice the drift by which the last estimate missed.
                drift = (gained + remainder**2) / anchor_remainder**2
                at_most = caution * remainder * max(drift, drift**-0.5)
                yield Reference(iterate, remainder, at_most)
        anchors.append((estimator, remainder, Solution.bare(solution, solution.energy)))
        if not memory.next_mesh_fits(len(solution.mesh), len(iterate.marked)):
            return


def _gains_only_round_off(iterate: Iterate, anchor: Solution, gained: float) -> bool:
    """Whether a larger space has lowered the squared error by no more than its round-off.

    An error that is a difference of two numbers gets there long before its estimator is round-off.
    """
    solution = iterate.solution
    least = steps_of(solution.case).least_squared_error(solution)
    least_error = iterate.estimator / estimator_unit(solution.case) / LARGEST_EFFICIENCY
    has_grown = solution.dofs > anchor.dofs
    return has_grown and abs(gained) <= SQUARE_SHARE * least and least_error**2 <= least


def _work(mesh: Mesh, steps: int) -> float:
    """The cost of a solve with so many solver steps, roughly in entries of the matrix.

    Assembly costs about as much as 60 steps.
    """
    return len(mesh) * (30 + prod(2 * p + 1 for p in mesh.degree)) * (1 + steps / 60)


def by_splitting(case: Case, last: Solution, memory: MemoryWatch) -> Iterator[Reference | None]:
    """Ever better references Û, each on a mesh with every element split once.

    Let U be the solution on the mesh before the split. The gain ⦀Û - U⦀² marks that mesh, and the
    squared remainder is taken to be a multiple of it. The factor is the squared distance between
    two successive Û over the drop in the gain. None is yielded where the gain has not dropped.
    """
    mesh, children = last.mesh, case.split**case.dim
    budget, steps = WORK + 16 * children * _work(mesh, 0), 0
    coarse = fine = last
    previous_gain, widths = np.nan, bundle(case)
    while (cost := children * _work(mesh, steps)) <= budget:
        # A bundle is a row of thin elements that together are as wide as they are long. A load
        # spreads across all of it, and coarse elements in it would hide that from a split.
        if len(marked := lagging(mesh, widths)):
            mesh = refine(mesh, marked, case.m, case.admissibility)
            continue
        if not memory.next_mesh_fits(len(mesh), len(mesh)):
            return
        budget -= cost
        previous, coarse = fine, solve(case, mesh, coarse)
        fine = solve(case, mesh.uniformly_refined(), previous)
        if np.isnan(indicators := residual_indicators(fine)).any():
            return
        gains = squared_distances(fine.samples, fine.carrier_coefficients, coarse)
        hidden = hidden_errors(fine, indicators)
        gain, steps = gains.sum(), fine.steps
        iterate = Iterate.of(fine, indicators=indicators)
        if gain + hidden.sum() <= energy_round_off(fine) ** 2:
            yield Reference(iterate, 0.0, np.sqrt(SATURATION * gain + hidden.sum()))
            return
        if gain < previous_gain:
            gained = squared_distances(fine.samples, fine.carrier_coefficients, previous).sum()
            ratio = gained / (previous_gain - gain)
            at_most = max(SATURATION, 1.5 * ratio) * gain + hidden.sum()
            yield Reference(iterate, np.sqrt(ratio * gain), np.sqrt(at_most))
        else:
            yield None  # a gain that grows also refutes the references before it
        previous_gain = gain
        squares = np.bincount(fine.mesh.ancestors(mesh), gains + hidden)
        mesh = refine(mesh, mark(np.sqrt(squares), 0.9), case.m, case.admissibility)
