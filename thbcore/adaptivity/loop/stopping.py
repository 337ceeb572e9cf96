"""Why the loop must end before it reaches a limit of its case: round-off, or failing integrals."""

import numpy as np

from thbcore.adaptivity.cases.case import Stop
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.round_off import (
    energy_round_off,
    estimator_round_off,
    stretched_round_off,
)
from thbcore.adaptivity.loop.solve import Solution
from thbcore.galerkin.problem.problem import Problem
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Ints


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


def _may_be_too_small(solution: Solution) -> bool:
    """A quick test that rules out `too_small_to_split` on all but very deep meshes."""
    mesh, geometry = solution.mesh, solution.problem.geometry
    # No edge is much longer than the domain, so none is much shorter than this.
    least_edge = solution.samples.sums.volume.min() / geometry.size ** (mesh.dim - 1)
    deep = mesh.levels >= mesh.max_levels or least_edge < 1e6 * geometry.round_off
    return bool(deep or solution.problem.degenerate)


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
    if _may_be_too_small(solution) and too_small_to_split(solution.problem, mesh, marked):
        return "precision"
    return None
