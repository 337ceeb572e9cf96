"""The adaptive loop, SOLVE → ESTIMATE → MARK → REFINE, and the iterates that it gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.columns import DETAILS, HISTORY, Row, names_of
from thbcore.adaptivity.loop.causes import causes_of, explaining_algebra
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import Solution, estimator_round_off
from thbcore.adaptivity.loop.steps import Steps, steps_of
from thbcore.support.arrays import Floats, Ints

_NORMS = ("estimator", "error", "error_l2", "energy", "dirichlet_term", "bound")


@dataclass(frozen=True, repr=False)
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
        fields: further arrays that the task stores.
        row: all its numbers, by the names of their columns in the history.
    """

    solution: Solution
    indicators: Floats = field(default_factory=lambda: np.zeros(0))
    marked: Ints = field(default_factory=lambda: np.arange(0))
    row: Row = field(default_factory=dict)
    fields: dict[str, Floats] = field(default_factory=dict)
    stop_reason: str | None = None
    causes: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> float:
        if name not in _NORMS:
            raise AttributeError(f"'Iterate' object has no attribute {name!r}")
        return self.row.get(name, np.nan)

    def __repr__(self) -> str:
        return f"<Iterate {self.iteration}: {self.solution.dofs} unknowns>"

    @cached_property
    def iteration(self) -> int:
        return int(self.row.get("iteration", 0))

    @cached_property
    def seconds(self) -> dict[str, float]:
        steps = (name for name in names_of(DETAILS) if name.startswith("seconds_"))
        return {name.removeprefix("seconds_"): self.row[name] for name in steps}

    @cached_property
    def measures(self) -> Row:
        common = names_of(HISTORY, DETAILS)
        return {name: value for name, value in self.row.items() if name not in common}


def counts_of(iteration: int, solution: Solution, marked: Ints) -> Row:
    """The sizes of an iterate, by the names of their columns."""
    return {
        "iteration": iteration,
        "levels": solution.mesh.levels,
        "elements": len(solution.mesh),
        "functions": len(solution.space),
        "dofs": solution.dofs,
        "marked": len(marked),
    }


def results_of(solution: Solution, estimate: Estimate, seconds: dict[str, float]) -> Row:
    """What SOLVE and ESTIMATE have found and how long all steps took, by the names of columns."""
    error = estimate.error.value if estimate.error else np.nan
    return {
        "energy": solution.energy if estimate.energy_is_known else np.nan,
        "error": error,
        "estimator": estimate.estimator.value,
        "seconds": sum(seconds.values()),
        **{f"seconds_{step}": time for step, time in seconds.items()},
        "solver_steps": solution.steps,
        "round_off": float(estimator_round_off(solution)),
        "error_l2": np.nan if np.isnan(error) else estimate.error_l2,
        "dirichlet_term": estimate.dirichlet.value,
        "bound": estimate.bound,
        **solution.values,
    }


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
        if last:
            steps.previous, steps.last_row = last.solution, last.row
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
