"""The adaptive loop: SOLVE → ESTIMATE → MARK → REFINE."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from thbcore.adaptivity.cases.case import Case, require_case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.cases.notes import warn_of
from thbcore.adaptivity.loop.causes import causes_of, explaining_algebra, sentence
from thbcore.adaptivity.loop.clock import Clock
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.kind import ProblemKind, Restart
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import Solution
from thbcore.support.arrays import Floats, Ints
from thbcore.tasks.eigenvalues.steps import EigenvalueProblem
from thbcore.tasks.goal.steps import GoalProblem
from thbcore.tasks.source.own_solver import OwnEquation
from thbcore.tasks.source.steps import SourceProblem


@dataclass(frozen=True)
class Iterate:
    """The result of one pass of the loop. A norm that is unknown or unconverged is NaN.

    Attributes:
        iteration: its number, from 0.
        solution: the `Solution` on its mesh.
        indicators: [elements] ε(Q).
        marked: the numbers of the marked elements, before the closure.
        estimator: ε.
        error: ⦀u - U⦀, for a problem with a `solution` or with `exact_eigenvalues`.
        error_l2: ‖u - U‖ in L², for a problem with a `solution`.
        energy: ⦀U⦀².
        dirichlet_term: how far U misses the Dirichlet data.
        bound: what the tolerance bounds: max(estimator, dirichlet_term), times any dual estimator.
        seconds: the times of "refine" (which made this mesh), "solve", "estimate" and "mark".
        stop_reason: why the run ends; None before the last iterate.
        causes: the codes of why norms are NaN, or why the solution is suspect.
        measures: the further columns of the history by name: those of `measure`, of a goal, and
            of eigenvalues.
        fields: further vectors that the kind of problem stores.
    """

    iteration: int
    solution: Solution
    indicators: Floats
    marked: Ints
    estimator: float
    error: float
    error_l2: float
    energy: float
    dirichlet_term: float
    bound: float
    seconds: dict[str, float]
    stop_reason: str | None
    causes: tuple[str, ...]
    measures: dict[str, float]
    fields: dict[str, Floats]


def kind_of(case: Case) -> type[ProblemKind]:
    """The kind of problem that a case states."""
    if case.problem.goal:
        return GoalProblem
    if case.problem.eigenvalues:
        return EigenvalueProblem
    return OwnEquation if case.solver else SourceProblem


def iterates(case: Case, restart: Restart | None = None) -> Iterator[Iterate]:
    """The iterates of a case up to the end of its run, from the first mesh or from a stored one."""
    methods, clock = Methods(case), Clock()
    kind = kind_of(case)(case, methods, clock, restart)
    solve, estimate = clock.timing("solve")(kind.solve), clock.timing("estimate")(kind.estimate)
    mark, refine = clock.timing("mark")(methods.marked), clock.timing("refine")(methods.refined)

    with clock.timing("refine"):
        mesh = refine(restart.solution.mesh, restart.marked) if restart else first_mesh(case)
    first, last_estimator = (restart.iteration + 1, restart.estimator) if restart else (0, np.nan)
    del restart

    for iteration in count(first):
        with explaining_algebra(case):
            solution = solve(mesh)
            estimates = estimate(solution)
        marked = mark(estimates.marking_indicators, solution)

        reason = kind.reason_to_stop(solution, estimates, marked, last_estimator)
        reason = reason or case.stop.reached(iteration, mesh.levels, solution.dofs, estimates.bound)
        yield _iterate(kind, iteration, solution, estimates, marked, reason)
        if reason:
            return

        mesh = refine(mesh, marked)
        last_estimator = estimates.estimator.value
        del solution, estimates  # or the memory of two iterates would be held at once


def _iterate(
    kind: ProblemKind,
    iteration: int,
    solution: Solution,
    estimates: Estimate,
    marked: Ints,
    reason: str | None,
) -> Iterate:
    """The results of the four steps as one record, with the case's measures."""
    error = estimates.error.value if estimates.error else np.nan
    seconds, measured = kind.clock.lap(), kind.methods.measures(solution)
    causes = causes_of(estimates, bool(solution.problem.degenerate))
    return Iterate(
        iteration=iteration,
        solution=solution,
        indicators=estimates.estimator.roots,
        marked=marked,
        estimator=estimates.estimator.value,
        error=error,
        error_l2=np.nan if np.isnan(error) else estimates.error_l2,
        energy=solution.energy if estimates.energy_is_known else np.nan,
        dirichlet_term=estimates.dirichlet.value,
        bound=estimates.bound,
        seconds=seconds,
        stop_reason=reason,
        causes=(*kind.warnings(solution), *causes, *measured.causes),
        measures=kind.columns(solution) | measured.columns,
        fields=kind.fields(solution),
    )


def with_warnings(iterate: Iterate) -> Iterate:
    """Issue the causes of an iterate as warnings, and pass it on."""
    for cause in iterate.causes:
        warnings.warn(sentence(cause, iterate.solution.case), stacklevel=2)
    return iterate


def _with_last_warnings(iterate: Iterate) -> Iterate:
    """An iterate with the further causes that it has if it is the last."""
    if not iterate.stop_reason:
        return iterate
    further = kind_of(iterate.solution.case).last_warnings(iterate.solution, iterate.fields)
    return replace(iterate, causes=(*iterate.causes, *further))


def adapt(case: Case) -> Iterator[Iterate]:
    """Run SOLVE → ESTIMATE → MARK → REFINE until a limit in `stop` is reached. Nothing is stored.

    Args:
        case: the problem and the method.

    Returns:
        An iterator that yields each `Iterate` as it is found.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="peak", stop={"max_iterations": 3})
        >>> [iterate.solution.dofs for iterate in thbcore.adapt(case)]
        [16, 16, 37]
    """
    warn_of(require_case(case))

    def generator() -> Iterator[Iterate]:
        yield from map(with_warnings, map(_with_last_warnings, iterates(case)))

    return generator()
