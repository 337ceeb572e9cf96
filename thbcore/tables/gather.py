"""The tables of a study folder: summary.csv, iterations.csv and resources.csv.

They are gathered from each finished run's *history*, which has a row per iteration, and from its
*verdicts*, in which `verify` says for each statement of the theory whether the run bears it out.
"""

import json
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thbcore.bookkeeping.provenance import Provenance
from thbcore.bookkeeping.up_to_date import sound_run
from thbcore.cluster.forecast import forecast
from thbcore.cluster.resources import resources_for
from thbcore.problem.case import Case, per_direction
from thbcore.storage.layout import ABOVE_ROUND_OFF
from thbcore.storage.reader import Run
from thbcore.study import paths
from thbcore.study.grid import Member, Study
from thbcore.study.names import label_of
from thbcore.study.planning import Plan
from thbcore.support.errors import InputError
from thbcore.tables.csv_files import write_csv
from thbcore.tables.rates import fit_rate

# The first columns of summary.csv, in their order.
LEADING = (
    "study run problem dim degree m theta marking iterations dofs error estimator rate "
    "optimal_rate contraction_max contraction_mean efficiency_min efficiency_max attainable_rate"
).split()
# The columns of resources.csv.
_RESOURCES = "run peak_memory_mb seconds requested_mb requested_minutes requested_threads".split()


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

    @property
    def constants(self) -> dict[str, float]:
        """The constants of the theory that `verify` has found, by name; NaN where unknown."""
        given = self.verdicts.get("constants", {})
        return {name: np.nan if value is None else value for name, value in given.items()}

    def with_status(self, status: str) -> list[str]:
        """The names of the statements whose verdict is `status`, such as "fails"."""
        return [
            name
            for name, entry in self.verdicts.get("statements", {}).items()
            if entry["status"] == status
        ]


def _verdicts(run: str) -> dict[str, Any]:
    """The verdicts on a run, or {} if they are missing or not about its present file.

    The rules of older releases leave no provenance record, so verdicts without one are accepted.
    """
    provenance = Provenance.read(f"verify/{run}")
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
    return [
        (study, result) for study in map(plan.study, plan.names) for result in results_of(study)
    ]


def parameters(run: str, case: Case) -> dict[str, Any]:
    """The columns that say which run a row belongs to."""
    return {
        "run": run,
        "problem": case.problem.name,
        "dim": case.dim,
        "degree": per_direction(case.degree),
        "m": case.m,
        "theta": case.theta,
        "marking": label_of(case, "marking", None, 0),
        "estimator_name": str(case.estimator),
        "regularity": per_direction(case.regularity),
        "first_elements": per_direction(case.elements),
        **{key: getattr(case, key) for key in ("split", "admissibility", "basis", "quadrature")},
        "solver_tolerance": case.solver_tolerance or 0.0,
        **{f"{key}_name": label_of(case, key, None, 0) for key in ("solver", "refinement")},
    }


def summary_row(study: Study, result: Result) -> dict[str, Any]:
    """The row of summary.csv for one run of a study.

    The `rate` is the error's where that can be fitted, and otherwise the estimator's.
    """
    case, last, trusted = result.member.case, result.history.iloc[-1], result.trusted
    dofs = trusted.dofs.to_numpy(float)
    rates = {name: fit_rate(dofs, trusted[name].to_numpy()) for name in ("error", "estimator")}
    rate_of = "estimator" if np.isnan(rates["error"].value) else "error"
    return {
        "study": study.name,
        **parameters(result.member.run, case),
        "iterations": len(result.history),
        "dofs": int(last.dofs),
        "error": last.error,
        "estimator": last.estimator,
        "rate": rates[rate_of].value,
        "optimal_rate": min(case.degree) / case.dim,
        "contraction_max": trusted.contraction.max(),
        "contraction_mean": np.exp(np.log(trusted.contraction).mean()),
        "efficiency_min": trusted.efficiency.min(),
        "efficiency_max": trusted.efficiency.max(),
        "attainable_rate": result.member.attainable_rate or np.nan,
        "rate_of": rate_of,
        "rate_range_short": rates[rate_of].short,
        "estimator_rate": rates["estimator"].value,
        "levels": int(last.levels),
        "seconds": result.history.seconds.sum(),
        "stop_reason": result.run.stop_reason,
        "error_source": result.run.error_source,
        "quasi_error_gamma": result.run.gamma,
        "grid": "; ".join(f"{key} = {result.member.labels[key]}" for key in study.varied),
        "failed": " ".join(result.with_status("fails")),
        "not_covered": " ".join(result.with_status("not covered")),
        **result.constants,
    }


def summary_of(pairs: list[tuple[Study, Result]]) -> pd.DataFrame:
    """The table of summary.csv, with a row for each pair of a study and a run."""
    frame = pd.DataFrame([summary_row(study, result) for study, result in pairs])
    columns = list(dict.fromkeys([*LEADING, *frame.columns, "estimator_name"]))
    return frame.reindex(columns=columns).astype({"m": "Int64"})


def _resources_row(run: str, result: Result) -> list[Any]:
    """The row of resources.csv: what a run used, and what a cluster job for it would request."""
    asked = resources_for(forecast(result.member.case, Path(paths.FORECAST.format(run=run))))
    used = np.ceil(result.run.peak_memory_mb), result.history.seconds.sum()
    return [run, *used, asked.mem_mb, asked.minutes, asked.threads]


def _iteration_rows(run: str, result: Result) -> pd.DataFrame:
    """The rows of iterations.csv for one run: its parameters beside its history."""
    columns = {**parameters(run, result.member.case), **result.run.columns}
    return pd.DataFrame(columns).astype({"m": "Int64"})


def write_tables(plan: Plan) -> None:
    """Write summary.csv, iterations.csv and resources.csv for all studies of a plan."""
    pairs = results_by_study(plan)
    distinct = {result.member.run: result for _, result in pairs}
    write_csv(summary_of(pairs), Path(paths.SUMMARY))
    rows = [_resources_row(run, result) for run, result in distinct.items()]
    write_csv(pd.DataFrame(rows, columns=_RESOURCES), Path(paths.RESOURCES))
    histories = [_iteration_rows(run, result) for run, result in distinct.items()]
    iterations = pd.concat(histories) if histories else pd.DataFrame(columns=["run"])
    write_csv(iterations, Path(paths.ITERATIONS))
