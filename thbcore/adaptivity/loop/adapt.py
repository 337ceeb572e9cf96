"""The adaptive loop, SOLVE → ESTIMATE → MARK → REFINE, and the iterates that it gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, Self

import numpy as np

from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.columns import DETAILS, HISTORY, PREDICTED_BOUND, Row, names_of
from thbcore.adaptivity.loop.causes import causes_of, explaining_algebra
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.functions import FIELD, Functions
from thbcore.adaptivity.loop.lookahead import Forecast, look_ahead
from thbcore.adaptivity.loop.methods import STEPS, Methods
from thbcore.adaptivity.loop.solve import Solution, estimator_round_off
from thbcore.adaptivity.loop.steps import Steps, steps_of
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints

_NORMS = ("estimator", "error", "error_l2", "energy", "dirichlet_term", "bound")


@dataclass(frozen=True)
class Iterate:
    """The result of one pass of the loop. A norm that is unknown or unconverged is NaN.

    Attributes:
        iteration: its number, from 0.
        solution: the `Solution` on its mesh.
        indicators: [elements] ε(Q).
        marked: the numbers of the marked elements, before the closure.
        estimator: ε.
        error: ⦀u - U⦀, if the problem has a `solution`; or the error that its task defines.
        error_l2: ‖u - U‖ in L², for a problem with a `solution`.
        energy: ⦀U⦀².
        dirichlet_term: how far U misses the Dirichlet data.
        bound: what the tolerance bounds: max(estimator, dirichlet_term), or its task's own bound.
        seconds: the times of "refine" (which made this mesh), "solve", "estimate" and "mark".
        stop_reason: why the run ends; None before the last iterate.
        causes: the codes of why norms are NaN, or why the solution is suspect.
        measures: the further columns of the history by name: those of the task and of options.
        fields: further arrays that the task, look-ahead or marking by functions stores.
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

    @classmethod
    def of(cls, solution: Solution, row: Row | None = None, **given: Any) -> Self:
        """The iterate with a given `row` of a history, and any other attributes that are given."""
        row, common = row or {}, names_of(HISTORY, DETAILS)
        keys: dict[str, Any] = {name: row.get(name, np.nan) for name in _NORMS}
        keys["seconds"] = {step: row[name] for step in STEPS if (name := f"seconds_{step}") in row}
        keys["measures"] = {name: value for name, value in row.items() if name not in common}
        keys |= {"indicators": np.zeros(0), "marked": np.arange(0), "fields": {}}
        keys |= {"stop_reason": None, "causes": (), **given}
        iterate = cls(int(row.get("iteration", 0)), solution, **keys)
        vars(iterate)["row"] = row  # `verify` has to see what was stored, right or wrong
        return iterate

    @cached_property
    def row(self) -> Row:
        """All its numbers, by the names of their columns in the history."""
        return {
            **counts_of(self.iteration, self.solution, self.marked),
            **{name: getattr(self, name) for name in ("energy", "error", "estimator")},
            "seconds": sum(self.seconds.values()),
            **{f"seconds_{step}": time for step, time in self.seconds.items()},
            "solver_steps": self.solution.steps,
            "round_off": float(estimator_round_off(self.solution)),
            **{name: getattr(self, name) for name in ("error_l2", "dirichlet_term", "bound")},
            **self.measures,
        }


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


def iterates(methods: Methods, last: Iterate | None = None) -> Iterator[Iterate]:
    """The iterates of a case up to the end of its run, from the first mesh or after a given one.

    Args:
        methods: the case, with the estimator, the marking and the refinement that it names.
    """
    case, timing = methods.case, methods.clock.timing
    steps = steps_of(case, methods)

    for iteration in count(last.iteration + 1 if last else 0):
        before = Forecast.stored(last.solution.mesh, last.fields, last.bound) if last else None
        with timing("refine"):
            mesh, predicted_bound = _next_mesh(methods, last, before)
        if last:
            steps.previous, steps.last_row = last.solution, last.row
        del last  # or the memory of two iterates would be held at once

        with timing("solve"), explaining_algebra(case):
            solution, estimate = steps.solve_and_estimate(mesh)
        with timing("mark"):
            functions = Functions(solution.space) if case.marks_functions else None
            indicators = estimate.indicators_for(functions)
            marked = methods.marked(indicators, solution, functions)

        last = _iterate(steps, iteration, solution, estimate, marked)
        if functions:
            last.fields[FIELD] = indicators
        if case.lookahead > 1:
            last.measures[PREDICTED_BOUND.name] = predicted_bound
            last.fields.update(Forecast.of(solution, estimate, before, predicted_bound).fields)
        yield last
        if last.stop_reason:
            return
        del solution, estimate, functions, indicators


def _next_mesh(
    methods: Methods, last: Iterate | None, forecast: Forecast | None
) -> tuple[Mesh, float]:
    """The mesh after an iterate, and the bound that look-ahead predicts on it, or else NaN."""
    if last is None:
        return first_mesh(methods.case), np.nan
    if forecast is None:
        return methods.refined(last.solution.mesh, last.marked), np.nan
    ahead = look_ahead(methods, last.solution, last.marked, forecast)
    return ahead.mesh, ahead.bound


def _iterate(
    steps: Steps, iteration: int, solution: Solution, estimate: Estimate, marked: Ints
) -> Iterate:
    """The results of the four steps as one record, with the case's measures and any end."""
    reason = steps.reason_to_stop(solution, estimate, marked)
    row = counts_of(iteration, solution, marked) | {"bound": estimate.bound}
    error = estimate.error.value if estimate.error else np.nan
    seconds, measured = steps.methods.clock.lap(), steps.methods.measures(solution)
    of_norms = causes_of(estimate, bool(solution.problem.degenerate))
    return Iterate(
        iteration=iteration,
        solution=solution,
        indicators=estimate.estimator.roots,
        marked=marked,
        estimator=estimate.estimator.value,
        error=error,
        error_l2=np.nan if np.isnan(error) else estimate.error_l2,
        energy=solution.energy if estimate.energy_is_known else np.nan,
        dirichlet_term=estimate.dirichlet.value,
        bound=row["bound"],
        seconds=seconds,
        stop_reason=reason or steps.case.stop.reached(row),
        causes=(*estimate.causes, *of_norms, *measured.causes),
        measures={**solution.counts, **solution.values, **measured.columns},
        fields={name: one.coefficients for name, one in solution.splines.items()} | estimate.fields,
    )
