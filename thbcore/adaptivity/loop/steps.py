"""SOLVE and ESTIMATE: the base class of a task's steps, and the public functions that call it.

Here too is the rule by which round-off or failing integrals end a run before its limits.
"""

from typing import ClassVar

import numpy as np

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF, FAR_ABOVE
from thbcore.adaptivity.cases.case import Case, Stop, require_case
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.causes import explaining_algebra
from thbcore.adaptivity.loop.estimate import Estimate, residual_indicators, squared_distances
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import (
    GalerkinSolver,
    Solution,
    energy_round_off,
    estimator_round_off,
    estimator_unit,
    stretched_round_off,
)
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.problem.problem import Problem
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Floats, Ints


def too_small_to_split(problem: Problem, mesh: Mesh, marked: Ints) -> bool:
    """Whether the children of the deepest marked elements are beyond 64-bit indices or doubles.

    `marked` must be sorted, so that its last element is among the deepest.
    """
    deepest = marked[mesh.level[marked] == mesh.level[marked[-1]]]
    if mesh.level[deepest[0]] + 1 >= mesh.max_levels:
        return True
    centres = Pieces.at(np.arange(len(deepest)), np.full((len(deepest), mesh.dim), 0.5))
    frame = problem.geometry.chart(mesh, deepest).at(centres)
    # A child must be at least 32 spacings of doubles wide, to hold distinct Gauss points.
    return bool(frame.relative_eps.max() * mesh.split > 1 / 32)


def is_at_limit_of_precision(solution: Solution, mesh: Mesh, marked: Ints) -> bool:
    """`too_small_to_split` on a solution's mesh or a finer one, but quick unless that is deep."""
    problem, geometry = solution.problem, solution.problem.geometry
    # No edge is much longer than the domain, so none is much shorter than this.
    least_edge = solution.samples.sums.volume.min() / geometry.size ** (mesh.dim - 1)
    least_edge /= mesh.split ** (mesh.levels - solution.mesh.levels)
    deep = mesh.levels >= mesh.max_levels or least_edge < 1e6 * geometry.round_off
    return bool(deep or problem.degenerate) and too_small_to_split(problem, mesh, marked)


def reason_to_stop(
    solution: Solution, estimate: Estimate, marked: Ints, last_estimator: float
) -> str | None:
    """Why the run cannot go on from an iterate, as a key of `layout.STOP_REASONS`; or None."""
    stop, mesh, estimator = solution.case.stop, solution.mesh, estimate.estimator
    failure = estimator.failure
    mostly_round_off = failure == Unconverged.ROUND_OFF and estimator.uncertain_share > 0.5
    if mostly_round_off or failure == Unconverged.UNDERFLOW:
        return "precision"

    dirichlet_is_met = np.sqrt(estimate.dirichlet_squares.sum()) <= energy_round_off(solution)
    all_indicators_vanish = not len(marked)  # MARK takes no element only then
    if all_indicators_vanish or (
        dirichlet_is_met and estimator.value <= estimator_round_off(solution)
    ):
        return "round_off"
    if dirichlet_is_met and estimator.value <= stretched_round_off(solution):
        return "precision"

    # An estimator that has never been known leaves the run to mark by Gauss sums. One that is lost
    # only now shows that the elements have become too small.
    estimator_was_known = not np.isnan(last_estimator)
    if failure == Unconverged.PRECISION and estimator_was_known:
        return "precision"

    # Without an estimator, a run whose only limit is its tolerance would never end.
    would_never_end = failure and stop == Stop(tolerance=stop.tolerance)
    if would_never_end or failure in (Unconverged.TOO_MANY_PIECES, Unconverged.FEATURE_TOO_THIN):
        return "precision" if failure == Unconverged.ROUND_OFF else "quadrature"
    return "precision" if is_at_limit_of_precision(solution, mesh, marked) else None


class Steps:
    """What a task computes for a case. As it stands, it solves a source problem exactly.

    A task overrides `solve` and `estimate`, and whatever else differs for it. One that is to heed
    `solver_tolerance` derives from `SourceSteps` in tasks/source/ instead.

    Attributes:
        previous, last_row: the solution and the row of the iterate that the loop goes on from.
        final_causes: the codes that `causes_at_end` may give.
    """

    final_causes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, methods: Methods) -> None:
        self.case, self.methods = methods.case, methods
        self.previous: Solution | None = None
        self.last_row: Row = {}

    def solve(self, mesh: Mesh, previous: Spline | None) -> Solution:
        """SOLVE: the exact Galerkin solution on a mesh, from any solution on a coarser one."""
        return GalerkinSolver(self.case, mesh, previous).solve()

    def estimate(self, solution: Solution) -> Estimate:
        """ESTIMATE: the indicators and the errors of a solution. It may add to its `values`.

        `verify` calls this too, on the solution that it has restored from the file.
        """
        return self.methods.estimate(solution)

    def indicators(self, spline: Spline) -> Floats:
        """[elements] the residual indicators of any spline."""
        return residual_indicators(spline)

    # The loop calls the following methods.

    def solve_and_estimate(self, mesh: Mesh) -> tuple[Solution, Estimate]:
        """Both steps on the next mesh. A task overrides this if its solver needs the estimator."""
        solution, self.previous = self.solve(mesh, self.previous), None
        with self.methods.clock.timing("estimate"):
            return solution, self.estimate(solution)

    def reason_to_stop(self, solution: Solution, estimate: Estimate, marked: Ints) -> str | None:
        """Why the run cannot go on, as a key of `layout.STOP_REASONS`; None if it can."""
        return reason_to_stop(solution, estimate, marked, self.last_row.get("estimator", np.nan))

    def causes_at_end(self, solution: Solution) -> list[str]:
        """The codes of the flaws that are looked for only in the last solution of a run."""
        return [] if self.case.solver else self.case.problem.equation.causes_at_end(solution)

    def large_error_note(self, reason: str, last: Row) -> str | None:
        """A note if a run has ended as if it had converged, though its last error is large."""
        tolerance = self.case.stop.tolerance or 0.0
        noise = last["round_off"] / min(estimator_unit(self.case), 1)
        limit = FAR_ABOVE * max(tolerance, ABOVE_ROUND_OFF * noise)
        if reason not in ("tolerance", "round_off") or not last["error"] > limit:
            return None
        aim = f"the tolerance {tolerance:.3g}" if tolerance else "round-off"
        return (
            f"the last error, {last['error']:.3g}, is far above {aim}, although the estimator is "
            f"only {last['estimator']:.3g}: do not take the estimator for a bound of the error here"
        )

    # The remaining methods are about errors that come from a reference solution.

    def squared_distance(self, fine: Solution, coarse: Solution) -> float:
        """By how much the squared error of one solution is below that of a coarser one."""
        return float(squared_distances(fine.samples, fine.carrier_coefficients, coarse).sum())

    def least_squared_error(self, solution: Solution) -> float:
        """The square below which round-off hides an error that is measured against a solution."""
        return energy_round_off(solution) ** 2

    def needs_finer_reference(self, reference: Solution, row: Row) -> bool:
        """Whether the task's `errors_from_reference` need a finer one, for an iterate's row."""
        return False

    def fill_in_errors(
        self, reference: Solution | None, rows: list[Row], causes: list[list[str]]
    ) -> None:
        """Put the task's `errors_from_reference` into the rows, or why they are empty."""


def steps_of(case: Case, methods: Methods | None = None) -> Steps:
    """The steps of a case's task; by default with the built-in methods."""
    return case.problem.task.Steps(methods or Methods(case))


def solve(case: Case, mesh: Mesh, previous: Spline | None = None) -> Solution:
    """SOLVE: the Galerkin solution of a case's problem on a mesh.

    It always solves the built-in equation, and exactly. The keys `solver` and `solver_tolerance`
    act only in the loop.

    Args:
        case: states the problem.
        mesh: the first mesh of the case, or a refinement of it.
        previous: the solution on a coarser mesh. It saves most of the time, since its element
            integrals are reused and the iterative solver starts from it. The result is then exact
            to 10⁻⁸ of its distance from `previous`.

    Returns:
        A `Solution`. If the case's task finds several splines, it is the first of these.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"solution": "x(1-x) y(1-y)"})
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> print(solution.dofs, solution.value([0.5, 0.5]).round(6))
        16 [0.0625]
    """
    with explaining_algebra(require_case(case)):
        return steps_of(case).solve(mesh, previous)


def estimate(spline: Spline) -> Floats:
    """ESTIMATE: the residual indicator ε(Q) of each element.

    Args:
        spline: a solution, or any other spline of its case.

    Returns:
        An array [elements], not squared. The estimator is its Euclidean norm. The values are NaN
        if the integral does not converge.

    Examples:
        >>> import numpy as np
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> print(f"{np.linalg.norm(thbcore.estimate(solution)):.2f}")
        0.41
    """
    return steps_of(spline.case).indicators(spline)
