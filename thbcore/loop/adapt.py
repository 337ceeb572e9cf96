"""The adaptive loop."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from thbcore.discretization.first_mesh import first_mesh
from thbcore.discretization.spline import Spline
from thbcore.discretization.stretch import stretch
from thbcore.hypotheses.notes import warn_of
from thbcore.loop.estimate import Assessment, assess, energy_is_known
from thbcore.loop.methods import Methods
from thbcore.loop.solve import Solution, Solver
from thbcore.loop.stopping import causes_of, reason_to_stop
from thbcore.problem.case import Case, checked
from thbcore.problem.method import RESIDUAL_ESTIMATOR
from thbcore.splines.admissible import refine
from thbcore.support.arrays import Floats, Ints

STEPS = ("refine", "solve", "estimate", "mark")
SUDDEN = 1e-3  # a drop of the estimator beyond which the solver's gain on the last U is too small
FORESIGHT = 0.5  # a guess of the next estimator, as a share of the last


@dataclass(frozen=True)
class Iterate:
    """One pass of the loop. A norm that is unknown, or whose integral fails, is NaN."""

    iteration: int
    solution: Solution
    indicators: Floats  # [elements] ε(Q)
    marked: Ints  # before the closure
    estimator: float
    error: float
    seconds: dict[str, float]  # of "refine" (which made this mesh), "solve", "estimate", "mark"
    stop_reason: str | None  # on the last iterate
    dirichlet_term: float = 0.0
    bound: float = np.nan  # what the tolerance is compared with
    causes: tuple[str, ...] = ()  # why norms are NaN, or the solution is suspect
    error_l2: float = np.nan
    measures: dict[str, float] = field(default_factory=dict)
    unsure: bool = False  # ⦀U⦀² cannot be given, as when the integrals of the load diverge


@dataclass(frozen=True)
class Restart:
    """An iterate to go on from."""

    iteration: int
    solution: Spline
    marked: Ints
    estimator: float


class _Clock:
    """The seconds of each step."""

    def __init__(self) -> None:
        self.seconds, self._last = dict.fromkeys(STEPS, 0.0), perf_counter()

    def after(self, step: str) -> None:
        before, self._last = self._last, perf_counter()
        self.seconds[step] += self._last - before


def _solve_and_estimate(
    case: Case, solver: Solver, estimator: float, methods: Methods, clock: _Clock
) -> tuple[Solution, Assessment, bool]:
    """In turn, from the last estimator, until the algebraic error is within the tolerance.

    The flag is `Iterate.unsure`.
    """
    # Stretched elements weaken the preconditioner, on errors that its first steps do not see.
    tolerance = case.solver_tolerance / np.sqrt(stretch(case)) if case.solver_tolerance else 0.0
    before, steps = estimator, 0
    while True:
        solution = solver(FORESIGHT * tolerance * estimator if tolerance and estimator > 0 else 0.0)
        clock.after("solve")
        found = assess(solution.samples, solution.carriers)
        unsure = not energy_is_known(
            solution.samples, solution.carriers, found.estimator, found.error
        )
        if case.estimator != RESIDUAL_ESTIMATOR:  # which `assess` has found on its way
            found = found.with_indicators(methods.indicators(solution))
        clock.after("estimate")
        estimator = found.estimator.value
        solution.steps += steps
        if not solution.algebraic_error and estimator < SUDDEN * before < np.inf:
            solver, before, steps = Solver(case, solution.mesh, solution), estimator, solution.steps
        elif not solution.algebraic_error or solution.algebraic_error <= tolerance * estimator:
            return solution, found, unsure


def iterates(case: Case, last: Restart | None = None, warn: bool = True) -> Iterator[Iterate]:
    """The loop, from the first mesh or from a stored iterate."""
    methods = Methods(case)
    for iteration in itertools.count(last.iteration + 1 if last else 0):
        clock = _Clock()
        if last is None:
            mesh = first_mesh(case)
        else:
            mesh = refine(last.solution.mesh, last.marked, case.m, case.admissibility)
        clock.after("refine")
        before, guess = (last.estimator,) * 2 if last else (np.nan, np.inf)
        solver, last = Solver(case, mesh, last.solution if last else None), None
        solution, found, unsure = _solve_and_estimate(case, solver, guess, methods, clock)
        marked = methods.marked(found.marking_indicators, solution)
        reason = reason_to_stop(solution, found, marked, before)
        reason = reason or case.stop.reached(iteration, mesh.levels, solution.dofs, found.bound)
        clock.after("mark")

        causes = tuple(causes_of(found, solution))
        for cause in causes if warn else ():
            warnings.warn(cause, stacklevel=2)
        last = Restart(iteration, solution, marked, found.estimator.value)
        yield Iterate(
            iteration,
            solution,
            found.estimator.roots,
            marked,
            found.estimator.value,
            found.error.value if found.error else np.nan,
            clock.seconds,
            reason,
            found.dirichlet.value,
            found.bound,
            causes,
            found.error_l2 if found.error and not found.error.unconverged else np.nan,
            methods.measures(solution),
            unsure,
        )
        if reason:
            return
        del solver, solution, found  # or two iterates would be held at once


def adapt(case: Case) -> Iterator[Iterate]:
    """Run SOLVE → ESTIMATE → MARK → REFINE, and yield each iterate as it is found."""
    warn_of(checked(case))
    return iterates(case)
