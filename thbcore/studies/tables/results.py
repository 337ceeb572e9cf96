"""The finished runs of a study.

Each has a *history*, with a row per iteration, and *verdicts*, in which `verify` says for each
statement of the theory whether the run bears it out.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF
from thbcore.runs.notes import has_stalled
from thbcore.runs.storage.reader import Run
from thbcore.runs.verification.outcome import outcome_of
from thbcore.studies import paths
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.bookkeeping.up_to_date import Provenance, sound_run
from thbcore.studies.grid import Member, Study
from thbcore.studies.planning import Plan
from thbcore.support.arrays import grouped_by
from thbcore.support.errors import InputError

SAME = 1e-9  # two histories are the same if their numbers differ by at most this share


@dataclass(frozen=True)
class Result:
    """A finished run of a study."""

    member: Member
    run: Run
    history: pd.DataFrame
    verdicts: dict[str, Any]  # the output of `verify`; empty if that has not succeeded

    @cached_property
    def trusted(self) -> pd.DataFrame:
        """The history without the iterates whose estimator is too close to its round-off."""
        history = self.history
        return history[~(history.estimator <= ABOVE_ROUND_OFF * history.round_off)]

    @cached_property
    def has_stalled(self) -> bool:
        """Whether the error has stopped falling, although the mesh has gone on growing."""
        history = self.trusted
        return has_stalled(self.member.case, history.levels, history.dofs, history.error)

    @property
    def constants(self) -> dict[str, float]:
        """The constants of the theory that `verify` has found, by name; NaN where unknown."""
        given = self.verdicts.get("constants", {})
        return {name: np.nan if value is None else value for name, value in given.items()}

    @cached_property
    def by_iteration(self) -> pd.DataFrame:
        """The history, with running totals and with what `verify` has measured on each iterate.

        `time` and `total_steps` add up the seconds and the solver's steps. The contraction at the
        theorem's γ is `one_minus_alpha`, and `verified_quasi_error` is the quasi-error for that γ.
        """
        history, measured = self.history, dict(self.verdicts.get("by_iteration", {}))
        measured["verified_quasi_error"] = measured.pop("quasi_error", np.nan)
        frame = pd.DataFrame(measured, history.index, dtype=float).assign(
            time=history.seconds.cumsum(), total_steps=history.solver_steps.cumsum()
        )
        frame["one_minus_alpha"] = 1 - frame.get("alpha_observed", np.nan)
        return pd.concat([history, frame.drop(columns=history.columns, errors="ignore")], axis=1)

    @property
    def outcome(self) -> str:
        """The verdict on the whole run: "held", "failed", "not covered" or "unfinished"."""
        return outcome_of(self.verdicts)


def _verdicts(run: str) -> dict[str, Any]:
    """The verdicts on a run, or {} if they are missing or not about its present file.

    The rules of older releases leave no provenance record, so verdicts without one are accepted.
    """
    provenance = Provenance.read(Step("verify", run))
    with suppress(OSError, ValueError):
        if provenance is None or provenance.intact():
            return dict(json.loads(Path(paths.VERDICTS.format(run=run)).read_bytes()))
    return {}


def results_of(study: Study) -> list[Result]:
    """The runs of a study that are finished and undamaged. The report names the others."""
    results = []
    for member in study.members:
        with suppress(InputError):
            verdicts = _verdicts(member.run)
            run = Run(paths.RUN.format(run=member.run)) if verdicts else sound_run(member.run)
            results.append(Result(member, run, run.history(), verdicts))
    return results


def results_by_study(plan: Plan) -> list[tuple[Study, Result]]:
    """A pair (study, result) for each finished run of each study in the plan."""
    return [(study, one) for study in map(plan.study, plan.names) for one in results_of(study)]


def differing_in(study: Study, results: Sequence[Result], key: str) -> list[list[Result]]:
    """The groups of two or more runs that differ in one key of the grid, and in no other."""
    others = [other for other in study.varied if other != key]
    groups = grouped_by(results, lambda one: tuple(one.member.labels[other] for other in others))
    return [group for group in groups.values() if len(group) > 1]


def same_history(first: Result, second: Result) -> bool:
    """Whether two runs have the same sizes, marks, estimators and solver steps throughout.

    Errors from a reference solution are only estimates, but those from exact values must agree too.
    """
    columns = ["elements", "dofs", "marked", "estimator", "solver_steps", *first.run.measures]
    tasks = first.member.case.problem.task, second.member.case.problem.task
    if tasks[0] != tasks[1]:
        columns += ["error"] if any(task.has_exact_errors for task in tasks) else []
        columns += [name for task in tasks for name in task.errors]
    a, b = (
        np.array([h[name].to_numpy(float) if name in h else [np.nan] * len(h) for name in columns])
        for h in (first.history, second.history)
    )
    return a.shape == b.shape and np.allclose(a, b, rtol=SAME, atol=0, equal_nan=True)


def equal_runs(results: Sequence[Result]) -> list[list[Result]]:
    """The groups of two or more runs that have the same history, all in the given order.

    Runs are sorted by the sum of their estimators, so each is compared only with its neighbours.
    """
    sums = [result.history.estimator.sum() for result in results]
    groups: list[list[int]] = []
    for n in sorted(range(len(results)), key=sums.__getitem__):
        least = sums[n] * (1 - 2 * SAME)
        for group in takewhile(lambda group: sums[group[0]] >= least, reversed(groups)):  # noqa: B023
            pair = results[group[0]], results[n]
            if same_history(*pair) and same_history(*reversed(pair)):
                group.append(n)
                break
        else:
            groups.append([n])
    return [[results[n] for n in group] for group in sorted(map(sorted, groups)) if group[1:]]


def has_no_effect(study: Study, results: Sequence[Result], key: str) -> bool:
    """Whether all runs that differ in a key have the same history."""
    groups = differing_in(study, results, key)
    return bool(groups) and all(same_history(g[0], other) for g in groups for other in g[1:])
