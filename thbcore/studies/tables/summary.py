"""The tables of a study folder: summary.csv, iterations.csv and resources.csv."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thbcore.adaptivity.audit.findings import with_twins, without_twin_ending
from thbcore.adaptivity.cases.case import Case, per_direction
from thbcore.adaptivity.columns import ONE_MINUS
from thbcore.runs.verification.outcome import with_status
from thbcore.studies import paths
from thbcore.studies.cluster import forecast, resources_for
from thbcore.studies.grid import Study
from thbcore.studies.names import label_of
from thbcore.studies.offer import KEY_PREFIX
from thbcore.studies.offer import column as column_named
from thbcore.studies.planning import Plan
from thbcore.studies.tables.csv_files import with_decimal_labels, write_csv
from thbcore.studies.tables.rates import fit_rate
from thbcore.studies.tables.results import Result, equal_runs, results_by_study
from thbcore.support.arrays import grouped_by

# The first columns of summary.csv, in their order.
LEADING = (
    "study run problem dim degree m theta marking iterations dofs error estimator rate "
    "optimal_rate contraction_max contraction_mean efficiency_min efficiency_max attainable_rate"
).split()
MOST_EQUAL = 20  # runs in `same_history_as`; the file would else grow with the square of a grid
# The columns of resources.csv.
_RESOURCES = "run peak_memory_mb seconds requested_mb requested_minutes requested_threads".split()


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
        "lookahead": case.lookahead,
        **{f"{key}_name": label_of(case, key, None, 0) for key in ("solver", "refinement", "norm")},
    }


def summary_row(study: Study, result: Result) -> dict[str, Any]:
    """The row of summary.csv for one run of a study.

    The `rate` is the error's where that can be fitted, and otherwise the estimator's.
    """
    case, last, trusted = result.member.case, result.history.iloc[-1], result.trusted
    constants, of_task = result.constants, case.problem.task.columns
    dofs = trusted.dofs.to_numpy(float)
    rates = {name: fit_rate(dofs, trusted[name].to_numpy()) for name in ("error", "estimator")}
    # Errors that end early would make a long run look too short for a rate.
    ends_early = np.isnan(last.error) and rates["error"].short and not rates["estimator"].short
    rate_of = "estimator" if ends_early or np.isnan(rates["error"].value) else "error"
    rate, optimal = rates[rate_of], case.optimal_rate

    def extreme(name: str, column: str, least: bool = False) -> dict[str, Any]:
        values, levels = (trusted[c].to_numpy(float) for c in (column, "levels"))
        return with_twins(name, values, dofs, levels, least)

    return {
        "study": study.name,
        **parameters(result.member.run, case),
        "iterations": len(result.history),
        "dofs": int(last.dofs),
        "error": last.error,
        "estimator": last.estimator,
        "rate": rate.value,
        "optimal_rate": optimal,
        "contraction_mean": np.exp(np.log(trusted.contraction).mean()),
        "attainable_rate": result.member.attainable_rate or np.nan,
        "rate_of": rate_of,
        "rate_range_short": rate.short,
        "estimator_rate": rates["estimator"].value,
        "levels": int(last.levels),
        "seconds": result.history.seconds.sum(),
        "stop_reason": result.run.stop_reason,
        "error_source": result.run.error_source,
        "quasi_error_gamma": result.run.gamma,
        "grid": "; ".join(f"{key} = {result.member.labels[key]}" for key in study.varied),
        "failed": " ".join(with_status(result.verdicts, "fails")),
        "not_covered": " ".join(with_status(result.verdicts, "not covered")),
        **constants,
        **{name: 1 - constants.get(alpha, np.nan) for name, (alpha, _) in ONE_MINUS.items()},
        **extreme("contraction_max", "contraction"),
        **extreme("efficiency_min", "efficiency", least=True),
        **extreme("efficiency_max", "efficiency"),
        "rate_changing": rate.is_changing(optimal),
        "stalled": result.has_stalled,
        "rate_early": rate.early,
        "rate_late": rate.late,
        "work": int(result.history.dofs.sum()),
        "total_steps": int(result.history.solver_steps.sum()),
        "outcome": result.outcome,
        **{column.name: last[column.name] for column in case.problem.added_columns},
        **{column.name: last[column.name] for column in case.problem.task.computed_columns},
        **{c.rate: fit_rate(dofs, trusted[c.name].to_numpy()).value for c in of_task if c.rate},
        **{KEY_PREFIX + key: label for key, label in result.member.labels.items()},
    }


def summary_of(pairs: list[tuple[Study, Result]]) -> pd.DataFrame:
    """The table of summary.csv, with a row for each pair of a study and a run."""
    rows = {}
    for study, result in pairs:
        row = rows[study.name, result.member.run] = summary_row(study, result)
        row |= {"same_history_as": "", "empty": _empty_cells(result, row)}
    for name, of_study in grouped_by(pairs, lambda pair: pair[0].name).items():
        for group in equal_runs([result for _, result in of_study]):
            runs = [result.member.run for result in group]
            more = " …" if len(runs) > MOST_EQUAL + 1 else ""
            for run in runs:
                others = [other for other in runs[: MOST_EQUAL + 1] if other != run]
                rows[name, run]["same_history_as"] = " ".join(others[:MOST_EQUAL]) + more
    frame = pd.DataFrame(list(rows.values()))
    columns = list(dict.fromkeys([*LEADING, *frame.columns, "estimator_name"]))
    # The copy joins the columns into blocks again, or pandas would warn at each further one.
    return frame.reindex(columns=columns).astype({"m": "Int64"}).copy()


def _reason(name: str, reasons: dict[str, str]) -> str:
    """Why a column of summary.csv may be empty, given the reasons for a run's empty constants."""
    name = ONE_MINUS[name][0] if name in ONE_MINUS else name
    return reasons.get(name) or reasons.get(without_twin_ending(name)) or column_named(name).empty


def reason_in_row(row: dict[Any, Any], column: str, of_iteration: bool) -> str:
    """Why a row of summary.csv has no value in a column; "" if it needs an earlier iterate."""
    if of_iteration and column in ("eoc", "contraction"):
        return ""
    parts = (part.partition(": ") for part in str(row.get("empty")).split(" | "))
    return _reason(column, {name: why for names, _, why in parts for name in names.split(", ")})


def _empty_cells(result: Result, row: dict[str, Any]) -> str:
    """The constants that are empty in a run's row, with their reasons, as one text."""
    reasons = result.verdicts.get("empty", {})
    empty = (name for name in reasons if pd.isna(row.get(name)))
    by_reason = grouped_by(empty, lambda name: _reason(name, reasons))
    return " | ".join(f"{', '.join(names)}: {reason}" for reason, names in by_reason.items())


def iterations_of(results: Collection[Result]) -> pd.DataFrame:
    """The table of iterations.csv: each run's parameters beside its rows of `by_iteration`."""
    if not results:
        return pd.DataFrame(columns=["run"])
    runs = pd.DataFrame([parameters(r.member.run, r.member.case) for r in results])
    runs = runs.astype({"m": "Int64"}).loc[runs.index.repeat([len(r.history) for r in results])]
    rows = pd.concat([result.by_iteration for result in results], ignore_index=True)
    rows = rows.drop(columns="verified_quasi_error", errors="ignore")
    return pd.DataFrame(dict(runs.reset_index(drop=True).items()) | dict(rows.items()))


def _resources_row(run: str, result: Result) -> list[Any]:
    """The row of resources.csv: what a run used, and what a cluster job for it would request."""
    asked = resources_for(forecast(result.member.case, Path(paths.FORECAST.format(run=run))))
    used = np.ceil(result.run.peak_memory_mb), result.history.seconds.sum()
    return [run, *used, asked.mem_mb, asked.minutes, asked.threads]


def write_tables(plan: Plan) -> None:
    """Write summary.csv, iterations.csv and resources.csv for all studies of a plan."""
    pairs = results_by_study(plan)
    distinct = {result.member.run: result for _, result in pairs}
    write_csv(with_decimal_labels(summary_of(pairs)), Path(paths.SUMMARY))
    rows = [_resources_row(run, result) for run, result in distinct.items()]
    write_csv(pd.DataFrame(rows, columns=_RESOURCES), Path(paths.RESOURCES))
    # `time` is only the sum of `seconds`, which thus stays the one column that a repeat changes.
    iterations = iterations_of(distinct.values()).drop(columns="time", errors="ignore")
    write_csv(iterations, Path(paths.ITERATIONS))
