"""Errors where the exact solution u is unknown, from a reference solution on a finer mesh.

For an iterate U_k, ⦀u - U_k⦀² = ⦀U_ref - U_k⦀² + ⦀u - U_ref⦀².

The reference's own error is called the *remainder*. It is small, and is only estimated. On
well-shaped elements it follows from the residual estimator. On stretched ones the efficiency index
of that estimator drifts, so it follows from the *gain*: the squared energy norm by which the
solution changes when every element is split.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from thbcore.adaptivity.cases.case import Case, Stop
from thbcore.adaptivity.cases.stretch import WELL_SHAPED, bundle, lagging, stretch
from thbcore.adaptivity.loop.adapt import Iterate, iterates, kind_of
from thbcore.adaptivity.loop.causes import explaining_algebra
from thbcore.adaptivity.loop.estimate import residual_indicators, squared_distances
from thbcore.adaptivity.loop.kind import Approximation, Restart
from thbcore.adaptivity.loop.mark import mark
from thbcore.adaptivity.loop.round_off import energy_round_off, estimator_unit
from thbcore.adaptivity.loop.solve import Solution, solve
from thbcore.adaptivity.spline import Spline
from thbcore.runs.hidden_error import hidden_errors
from thbcore.runs.memory import MemoryWatch
from thbcore.runs.storage.layout import Record
from thbcore.runs.storage.records import arrays_of
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.support.errors import BreakdownError
from thbcore.tasks.goal.error import needs_reference

# An error is given if the squared remainder is at most this share of its square. That term may
# then be off by a factor of two and still leave the error within 2%.
SHOWN_SHARE = 0.04
AIMED_SHARE = 0.03  # the share at which the reference is no longer refined
# The efficiency index is measured between two solutions whose estimators differ by this factor.
CALIBRATION_DROP = 1.4
LARGEST_EFFICIENCY = 1e3  # an estimator is taken to be at most this many times its error
CHEAP = 4000  # a reference with fewer unknowns must be far better than any iterate
# The error of a goal needs a reference whose bound ε ζ is about this many times smaller. For that
# alone, a reference grows to no more than so many unknowns.
GOAL_DROP, AFFORDABLE = 300, 40_000

# A split leaves 1/2 of the squared error in an unresolved layer or at a slit, and less elsewhere.
# The squared remainder is then at most the gain; this bound on their ratio allows for 3/5.
SATURATION = 1.5
WORK = 4e7  # the fixed part of the budget for references by splitting, in the units of `_work`


@dataclass(frozen=True)
class Reference:
    """A reference solution, with an estimate of its own error and a cautious bound on it."""

    solution: Solution
    remainder: float
    at_most: float
    iterate: Iterate | None = None  # all that the loop has found with it

    def squared_error(self, coarse: Approximation) -> float:
        """⦀U_ref - U⦀² plus the squared remainder; NaN unless the mesh of U is coarser."""
        if (self.solution.mesh.ancestors(coarse.spline.mesh) < 0).any():
            return np.nan
        return _squared_distance(self.solution, coarse) + self.remainder**2

    @property
    def least_square(self) -> float:
        """The squared error below which round-off hides it."""
        return kind_of(self.solution.case).least_squared_error(self.solution)

    def error(self, coarse: Approximation) -> float:
        """⦀u - U⦀ for an iterate U, or NaN if the remainder or round-off would falsify it."""
        square = self.squared_error(coarse)
        good = self.at_most**2 <= SHOWN_SHARE * square and square > self.least_square
        return float(np.sqrt(square)) if good else np.nan

    def is_fine_enough(self, coarse: Approximation, share: float) -> bool:
        """Whether the squared remainder is within a share of all that can be seen of an error."""
        square = np.fmax(abs(self.squared_error(coarse)), self.least_square)
        return bool(self.at_most**2 <= share * square)

    def record(self) -> Record:
        """The reference as it is stored."""
        iterate, row = self.iterate, {"error": self.remainder}
        indicators = iterate.indicators if iterate else residual_indicators(self.solution)
        arrays = arrays_of(
            self.solution, indicators, np.arange(0), iterate.fields if iterate else {}
        )
        return Record(row | (iterate.measures if iterate else {}), arrays)


def _squared_distance(fine: Solution, coarse: Approximation) -> float:
    """By how much the squared error of a solution is below that of a coarser iterate."""
    kind = kind_of(fine.case)
    return kind.squared_distance(fine.samples, Approximation(fine, fine.energy), coarse)


def why_empty(reference: Reference | None, coarse: Approximation, promised: bool) -> str:
    """The code, such as "error:no_reference", that says why an iterate's error is left empty.

    Args:
        promised: whether the reference was meant to be fine enough for this iterate.
    """
    if reference is not None:
        if np.isnan(coarse.energy) and coarse.spline.case.problem.eigenvalues:
            return "error:no_value"
        square = reference.squared_error(coarse)
        if abs(square) <= reference.least_square:
            return "error:below_round_off"
        if square < -(reference.at_most**2) and not coarse.spline.case.problem.eigenvalues:
            return "error:negative_square"
        if not promised:
            return "error:coarse_reference"
    return "error:no_reference"


def find_reference(
    last: Approximation, needed: Approximation | None, goal_bound: float, memory: MemoryWatch
) -> Reference | None:
    """A reference solution for a run, or None if there is none within the limits on cost.

    Args:
        last: the iterate whose mesh it refines.
        needed: the finest iterate whose error is wanted. The reference is refined until it gives
            that error, or until a limit is reached.
        goal_bound: ε ζ of that iterate, if the error of a goal is wanted too; else infinity.
    """
    limit = Stop(max_dofs=64 * last.spline.dofs + 100_000)
    case = replace(last.spline.case.with_built_in_methods(), quadrature="auto", theta=0.7)
    case = replace(case, solver_tolerance=None, stop=limit, mark_by="goal")
    # Splitting all elements measures the error of a source problem, and knows nothing of a goal.
    splits = stretch(case) > WELL_SHAPED and not case.problem.eigenvalues
    steered = case if needs_reference(case.problem) and not splits else _without_goal(case)
    reference = None
    # The run itself is sound even if a finer system is beyond the solver.
    with suppress(BreakdownError), explaining_algebra(case):
        for reference in (_by_splitting if splits else _by_residuals)(steered, last.spline, memory):
            if reference and _suffices(reference, last, needed, goal_bound):
                break
        if reference and needs_reference(case.problem) and not reference.solution.values:
            iterate = next(iterates(case, Restart(0, reference.solution, np.arange(0), np.nan)))
            reference = replace(reference, solution=iterate.solution, iterate=iterate)
    return reference


def _without_goal(case: Case) -> Case:
    return replace(case, problem=replace(case.problem, task=case.problem.task.plain))


def _by_residuals(case: Case, last: Spline, memory: MemoryWatch) -> Iterator[Reference]:
    """Ever better references, from going on with the adaptive loop.

    The remainder is the estimator over the efficiency index. That index is measured against an
    earlier solution, the anchor: their squared distance is the drop in the squared error, and is
    compared with the drop in the squared estimator.
    """
    anchors: list[tuple[float, float, Approximation]] = []  # estimator, remainder, solution
    caution = 2 if stretch(case) > WELL_SHAPED else 1  # the index then drifts by leaps
    for iterate in iterates(case, Restart(0, last, np.arange(0), np.nan)):
        solution, estimator, remainder = iterate.solution, iterate.estimator, np.nan
        if np.isnan(estimator):
            return
        if iterate.stop_reason in ("round_off", "precision") and case.problem.goal:
            # That may be a matter of the goal alone.
            yield from _by_residuals(_without_goal(case), solution, memory)
            return
        if iterate.stop_reason == "round_off":
            yield Reference(solution, 0.0, 0.0, iterate)
            return
        while len(anchors) > 1 and anchors[1][0] >= CALIBRATION_DROP * estimator:
            anchors.pop(0)
        if anchors and anchors[0][0] >= CALIBRATION_DROP * estimator:
            anchor_estimator, anchor_remainder, anchor = anchors[0]
            gained = _squared_distance(solution, anchor)
            if _gains_only_round_off(iterate, anchor, gained):
                unseen = SHOWN_SHARE * kind_of(case).least_squared_error(solution)
                yield Reference(solution, 0.0, caution * np.sqrt(unseen), iterate)
                return
            if gained >= 0:  # with an indefinite form, it need not be on coarse meshes
                remainder = estimator * np.sqrt(gained / (anchor_estimator**2 - estimator**2))
            if anchor_remainder > 0 and remainder > 0:
                # The efficiency index drifts while a singularity is being resolved. Allow for
                # twice the drift by which the last estimate missed.
                drift = (gained + remainder**2) / anchor_remainder**2
                at_most = caution * remainder * max(drift, drift**-0.5)
                yield Reference(solution, remainder, at_most, iterate)
        bare = Spline(case, solution.space, solution.coefficients)  # without its samples
        anchors.append((estimator, remainder, Approximation(bare, solution.energy)))
        if not memory.next_mesh_fits(len(solution.mesh), len(iterate.marked)):
            return


def _gains_only_round_off(iterate: Iterate, anchor: Approximation, gained: float) -> bool:
    """Whether a larger space has lowered the squared error by no more than its round-off.

    An eigenvalue gets there long before its estimator is round-off.
    """
    solution = iterate.solution
    least = kind_of(solution.case).least_squared_error(solution)
    least_error = iterate.estimator / estimator_unit(solution.case) / LARGEST_EFFICIENCY
    has_grown = solution.dofs > anchor.spline.dofs
    return has_grown and abs(gained) <= SHOWN_SHARE * least and least_error**2 <= least


def _work(mesh: Mesh, steps: int) -> float:
    """The cost of a solve with so many solver steps, roughly in entries of the matrix.

    Assembly costs about as much as 60 steps.
    """
    return len(mesh) * (30 + prod(2 * p + 1 for p in mesh.degree)) * (1 + steps / 60)


def _by_splitting(case: Case, last: Spline, memory: MemoryWatch) -> Iterator[Reference | None]:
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
        if gain + hidden.sum() <= energy_round_off(fine) ** 2:
            yield Reference(fine, 0.0, np.sqrt(SATURATION * gain + hidden.sum()))
            return
        if gain < previous_gain:
            gained = squared_distances(fine.samples, fine.carrier_coefficients, previous).sum()
            ratio = gained / (previous_gain - gain)
            at_most = max(SATURATION, 1.5 * ratio) * gain + hidden.sum()
            yield Reference(fine, np.sqrt(ratio * gain), np.sqrt(at_most))
        else:
            yield None  # a gain that grows also refutes the references before it
        previous_gain = gain
        squares = np.bincount(fine.mesh.ancestors(mesh), gains + hidden)
        mesh = refine(mesh, mark(np.sqrt(squares), 0.9), case.m, case.admissibility)


def _suffices(
    reference: Reference, last: Approximation, needed: Approximation | None, goal_bound: float
) -> bool:
    """Whether a reference is fine enough to give the errors of the iterate `needed`.

    A reference with few unknowns is cheap to improve, so it must give even the error of the last
    iterate, with a wide margin.
    """
    dofs, own_bound = reference.solution.dofs, reference.solution.values.get("goal_bound", 0.0)
    if own_bound > max(goal_bound / GOAL_DROP, reference.solution.round_off) and dofs < AFFORDABLE:
        return False
    if dofs < CHEAP:
        return dofs >= CHEAP / 8 and reference.is_fine_enough(last, AIMED_SHARE / 30)
    if reference.squared_error(last) <= reference.least_square:
        needed = last  # little more then gives all the errors that round-off does not hide
    return needed is None or reference.is_fine_enough(needed, AIMED_SHARE)
