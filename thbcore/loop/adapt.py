"""The adaptive loop."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from thbcore.loop.estimate import Norm, measure
from thbcore.loop.mark import mark
from thbcore.loop.solve import Solution, solve
from thbcore.problem.case import Case, Stop, checked
from thbcore.problem.first_mesh import first_mesh
from thbcore.problem.problem import problem_of
from thbcore.problem.spline import Spline
from thbcore.quadrature.adaptive import Doubt
from thbcore.quadrature.pieces import Pieces
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints

_DOUBTS = {
    Doubt.PRECISION: "does not converge within double precision",
    Doubt.BUDGET: "does not converge: the data are too rough for this mesh",
    Doubt.DIVERGENT: "diverges: the data are not square integrable",
}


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


@dataclass(frozen=True)
class Restart:
    """An iterate to go on from."""

    iteration: int
    solution: Spline
    marked: Ints
    estimator: float


def round_off(solution: Solution) -> float:
    """The estimator below which round-off may be all that it measures."""
    degree = solution.mesh.degree
    return 10 * max(degree) ** 2 * 2 ** (sum(degree) / 3) * solution.resolution


def _out_of_digits(case: Case, mesh: Mesh, marked: Ints) -> bool:
    """Whether the children of the deepest marked elements could not be told apart."""
    deepest = marked[mesh.level[marked] == mesh.level[marked[-1]]]
    if mesh.level[deepest[0]] + 1 >= mesh.max_levels:
        return True
    centres = Pieces.at(np.arange(len(deepest)), np.full((len(deepest), mesh.dim), 0.5))
    frame = problem_of(case.problem).geometry.chart(mesh, deepest).at(centres)
    return bool(frame.grain().max() * mesh.split > 1 / 32)


def _obstacle(
    solution: Solution, estimator: Norm, marked: Ints, converged_before: bool
) -> str | None:
    """Why the loop cannot go on, if it cannot."""
    case = solution.case
    if estimator.value <= round_off(solution) or not len(marked):
        return "round_off"
    if estimator.doubt == Doubt.PRECISION and converged_before:
        return "precision"
    endless = case.stop == Stop(tolerance=case.stop.tolerance)
    if estimator.doubt == Doubt.BUDGET or (estimator.doubt and endless):
        return "quadrature"
    return "precision" if _out_of_digits(case, solution.mesh, marked) else None


def _explain(name: str, doubt: Doubt, case: Case) -> None:
    cause = _DOUBTS[doubt]
    if problem_of(case.problem).degenerate:
        cause = "does not converge where the map is degenerate; `quadrature: n` gives a finite sum"
    warnings.warn(f"the {name} is left empty: its integral {cause}", stacklevel=3)


def iterates(case: Case, restart: Restart | None = None, warn: bool = True) -> Iterator[Iterate]:
    """The loop, from the first mesh or from a stored iterate."""
    last = restart
    for iteration in itertools.count(last.iteration + 1 if last else 0):
        clock = [perf_counter()]
        if last is None:
            mesh = first_mesh(case)
        else:
            mesh = refine(last.solution.mesh, last.marked, case.m, case.admissibility)
        clock.append(perf_counter())
        solution = solve(case, mesh, last.solution if last else None)
        clock.append(perf_counter())
        estimator, error = measure(solution.integrals, solution.carriers)
        indicators = np.sqrt(estimator.squares)
        clock.append(perf_counter())
        marked = mark(indicators, case.theta, case.marking)
        reason = case.stop.reached(iteration, mesh.levels, solution.dofs, estimator.value)
        converged_before = last is not None and not np.isnan(last.estimator)
        reason = _obstacle(solution, estimator, marked, converged_before) or reason
        clock.append(perf_counter())

        for name, norm in (("estimator", estimator), ("error", error)):
            if norm is not None and norm.doubt and warn:
                _explain(name, norm.doubt, case)
        last = Restart(iteration, solution, marked, estimator.value)
        yield Iterate(
            iteration,
            solution,
            indicators * (np.nan if estimator.doubt else 1),
            marked,
            estimator.value,
            error.value if error else np.nan,
            dict(
                zip(("refine", "solve", "estimate", "mark"), np.diff(clock).tolist(), strict=True)
            ),
            reason,
        )
        if reason:
            return


def adapt(case: Case) -> Iterator[Iterate]:
    """Run SOLVE → ESTIMATE → MARK → REFINE, and yield each iterate as it is found."""
    problem_of(checked(case).problem).warn()
    return iterates(case)
