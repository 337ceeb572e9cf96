"""The histories and verdicts of runs, gathered in data frames."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thbcore.problem.case import Case, per_direction
from thbcore.storage.layout import ABOVE_ROUND_OFF
from thbcore.storage.reader import Run
from thbcore.study import plan as paths
from thbcore.study.grid import Member, Study
from thbcore.study.plan import Plan
from thbcore.study.rates import fit_rate
from thbcore.support.errors import InputError
from thbcore.support.files import write_text

LEADING = (
    "study run problem dim degree m theta marking iterations dofs error estimator rate "
    "optimal_rate contraction_max contraction_mean efficiency_min efficiency_max"
).split()


@dataclass(frozen=True)
class Result:
    """A finished run of a study."""

    member: Member
    run: Run
    history: pd.DataFrame
    verdicts: dict[str, Any]  # the output of `verify`; empty if that has not succeeded

    @property
    def trusted(self) -> pd.DataFrame:
        """The history without its iterates at round-off."""
        history = self.history
        return history[~(history.estimator <= ABOVE_ROUND_OFF * history.round_off)]

    @property
    def constants(self) -> dict[str, float]:
        """The verified constants, NaN where unknown."""
        given = self.verdicts.get("constants", {})
        return {name: np.nan if value is None else value for name, value in given.items()}

    def with_status(self, status: str) -> list[str]:
        """The names of the statements that have this verdict."""
        return [
            name
            for name, entry in self.verdicts.get("statements", {}).items()
            if entry["status"] == status
        ]


def results_of(study: Study) -> list[Result]:
    """The runs of a study that are finished."""
    results = []
    for member in study.members:
        path, verdicts = (Path(form.format(run=member.run)) for form in (paths.RUN, paths.VERDICTS))
        if path.exists():
            run = Run(path)
            try:
                stored = (
                    json.loads(verdicts.read_text(encoding="utf-8")) if verdicts.exists() else {}
                )
            except ValueError:
                raise InputError(f"{verdicts}: the file is damaged; delete it") from None
            results.append(Result(member, run, run.history(), stored))
    return results


def parameters(run: str, case: Case) -> dict[str, Any]:
    """The columns that say which run a row belongs to."""
    return {
        "run": run,
        "problem": case.problem.name,
        "dim": case.dim,
        "degree": per_direction(case.degree),
        "m": case.m,
        "theta": case.theta,
        "marking": case.marking,
        "regularity": per_direction(case.regularity),
        "first_elements": per_direction(case.elements),
        **{key: getattr(case, key) for key in ("split", "admissibility", "basis", "quadrature")},
    }


def summary_row(study: Study, result: Result) -> dict[str, Any]:
    """The row of summary.csv."""
    case, last, trusted = result.member.case, result.history.iloc[-1], result.trusted
    dofs = trusted.dofs.to_numpy(float)
    rates = {name: fit_rate(dofs, trusted[name].to_numpy()) for name in ("error", "estimator")}
    basis = "estimator" if np.isnan(rates["error"].value) else "error"
    return {
        "study": study.name,
        **parameters(result.member.run, case),
        "iterations": len(result.history),
        "dofs": int(last.dofs),
        "error": last.error,
        "estimator": last.estimator,
        "rate": rates[basis].value,
        "optimal_rate": min(case.degree) / case.dim,
        "contraction_max": trusted.contraction.max(),
        "contraction_mean": np.exp(np.log(trusted.contraction).mean()),
        "efficiency_min": trusted.efficiency.min(),
        "efficiency_max": trusted.efficiency.max(),
        "rate_of": basis,
        "rate_range_short": rates[basis].short,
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
    """A row per study and run."""
    frame = pd.DataFrame([summary_row(study, result) for study, result in pairs])
    columns = [*LEADING, *(name for name in frame.columns if name not in LEADING)]
    return frame.reindex(columns=columns).astype({"m": "Int64"})


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table in which no text is a formula to a spreadsheet."""

    def inert(value: Any) -> Any:
        formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if formula else value

    texts = {
        name: frame[name].map(inert)
        for name in frame
        if not pd.api.types.is_numeric_dtype(frame[name])
    }
    write_text(path, frame.assign(**texts).to_csv(index=False, lineterminator="\n"))


def write_tables(plan: Plan) -> None:
    """summary.csv and iterations.csv."""
    pairs = [(study, result) for study in plan.studies.values() for result in results_of(study)]
    write_csv(summary_of(pairs), paths.RESULTS / "summary.csv")
    histories = [
        pd.DataFrame({**parameters(run, result.member.case), **result.run.columns}).astype(
            {"m": "Int64"}
        )
        for run, result in {result.member.run: result for _, result in pairs}.items()
    ]
    write_csv(
        pd.concat(histories) if histories else pd.DataFrame(columns=["run"]),
        paths.RESULTS / "iterations.csv",
    )
