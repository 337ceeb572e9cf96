"""The adaptive loop: SOLVE → ESTIMATE → MARK → REFINE."""

from collections.abc import Iterator
from itertools import count

from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.loop.causes import causes_of, explaining_algebra
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.iterate import Iterate, counts_of, results_of
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.loop.steps import Steps, steps_of
from thbcore.support.arrays import Ints


def iterates(methods: Methods, last: Iterate | None = None) -> Iterator[Iterate]:
    """The iterates of a case up to the end of its run, from the first mesh or after a given one.

    Args:
        methods: the case, with the estimator, the marking and the refinement that it names.
    """
    case, timing = methods.case, methods.clock.timing
    steps = steps_of(case, methods)

    for iteration in count(last.iteration + 1 if last else 0):
        with timing("refine"):
            mesh = methods.refined(last.solution.mesh, last.marked) if last else first_mesh(case)
        steps.go_on_from(last)
        del last  # or the memory of two iterates would be held at once

        with timing("solve"), explaining_algebra(case):
            solution, estimate = steps.solve_and_estimate(mesh)
        with timing("mark"):
            marked = methods.marked(estimate.marking_indicators, solution)

        yield (last := _iterate(steps, iteration, solution, estimate, marked))
        if last.stop_reason:
            return
        del solution, estimate


def _iterate(
    steps: Steps, iteration: int, solution: Solution, estimate: Estimate, marked: Ints
) -> Iterate:
    """The results of the four steps as one record, with the case's measures and any end."""
    reason = steps.reason_to_stop(solution, estimate, marked)
    row = counts_of(iteration, solution, marked)
    row |= results_of(solution, estimate, steps.methods.clock.lap())
    measured = steps.methods.measures(solution)
    of_norms = causes_of(estimate, bool(solution.problem.degenerate))
    return Iterate(
        solution=solution,
        indicators=estimate.estimator.roots,
        marked=marked,
        row=row | measured.columns,
        fields={name: one.coefficients for name, one in solution.splines.items()} | estimate.fields,
        stop_reason=reason or steps.case.stop.reached(row),
        causes=(*estimate.causes, *of_norms, *measured.causes),
    )
