"""An iterate: what one pass of the loop gives, a file holds, and resuming and `verify` read."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from thbcore.adaptivity.columns import DETAILS, HISTORY, Row, names_of
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.round_off import estimator_round_off
from thbcore.adaptivity.loop.solve import Solution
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
