"""report.html: the answers first, then each study."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from thbcore import __version__
from thbcore.storage.layout import STOP_REASONS
from thbcore.study import paths
from thbcore.study.failures import log_of, why_failed
from thbcore.study.planning import Plan
from thbcore.study.tables import Result, results_by_study, summary_of
from thbcore.support.files import write_text


def _unfinished(plan: Plan, finished: dict[str, Result]) -> list[dict[str, str]]:
    """The runs that have no sound file or no verdicts, each with the reason."""
    found = []
    for run in plan.runs():
        if run not in finished or not finished[run].verdicts:
            rule = "verify" if run in finished else "run"
            log, why = log_of(rule, run), why_failed(rule, run)
            if Path((paths.VERDICTS if run in finished else paths.RUN).format(run=run)).exists():
                why = "its file is cut off, damaged or changed; the next call makes up for that"
            elif rule == "verify":
                why = f"solved, but not verified: {why}"
            link = log.relative_to(paths.RESULTS).as_posix() if log.exists() else ""
            found.append({"run": run, "log": link, "why": why})
    return found


def _notes(results: dict[str, Result], usual: bool) -> dict[str, list[str]]:
    """Notes, each with its runs. The usual one is on the last errors without a closed form."""
    runs: dict[str, list[str]] = {}
    for run, result in results.items():
        for note in result.run.notes:
            if ("the reference solution is not fine enough" in note) == usual:
                runs.setdefault(note, []).append(run)
    return runs


def _statements(results: dict[str, Result]) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for result in results.values():
        for name, entry in result.verdicts.get("statements", {}).items():
            row = rows.setdefault(name, {"name": name, "counts": Counter(), "unmet": {}})
            row["counts"][entry["status"]] += 1
            row["unmet"] |= dict.fromkeys(entry["unmet_hypotheses"])
    return list(rows.values())


def _span(low: float, high: float, form: str) -> str:
    return (
        "" if pd.isna(low) else " – ".join(dict.fromkeys([format(low, form), format(high, form)]))
    )


def _answers(summary: pd.DataFrame) -> list[list[str]]:
    """A row for each problem, dimension, degree and marking, over all the other keys."""
    rows, marking = [], summary.marking.replace("doerfler", "Dörfler")
    everything = (summary.theta == 1) & (marking == "Dörfler")  # which is uniform in effect
    estimator = ("; " + summary.estimator_name).where(summary.estimator_name != "residual", "")
    summary = summary.assign(marking=marking.mask(everything, "Dörfler, θ = 1") + estimator)
    for (problem, dim, degree, marking), runs in summary.drop_duplicates("run").groupby(
        ["problem", "dim", "degree", "marking"]
    ):
        rate = _span(runs.rate.min(), runs.rate.max(), ".2f")
        rows.append(
            [
                *map(str, (problem, dim, degree, marking, len(runs))),
                f"({rate})" if runs.rate_range_short.any() and rate else rate,
                f"{runs.optimal_rate.iloc[0]:.2f}",
                _span(runs.contraction_mean.min(), runs.contraction_mean.max(), ".2f"),
                _span(runs.contraction_max.max(), runs.contraction_max.max(), ".5f"),
                _span(runs.efficiency_min.min(), runs.efficiency_max.max(), ".1f"),
            ]
        )
    return rows


def write_report(plan: Plan) -> None:
    """Write the page from the runs, their verdicts, and the folders of the studies."""
    pairs = results_by_study(plan)
    results = {result.member.run: result for _, result in pairs}
    studies = []
    for slug in plan.names:
        study = plan.study(slug)
        contents = Path(paths.STUDY.format(study=slug)) / "contents.json"
        sections = json.loads(contents.read_text(encoding="utf-8")) if contents.exists() else []
        runs = [results[run] for run in plan.runs(slug) if run in results]
        studies.append(
            {
                "name": study.name,
                "slug": slug,
                "varied": study.varied,
                "sections": sections,
                "runs": runs,
            }
        )
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.j2").render(
        version=__version__,
        runs=len(results),
        unfinished=_unfinished(plan, results),
        warnings=_notes(results, usual=False),
        gaps=_notes(results, usual=True),
        failures=[
            (run, name, result.verdicts["statements"][name])
            for run, result in results.items()
            for name in result.with_status("fails")
        ],
        statements=_statements(results),
        answers=_answers(summary_of(pairs)) if pairs else [],
        studies=studies,
        paper=Path(paths.PAPER, "basis.pdf").exists(),
        reasons=STOP_REASONS,
    )
    write_text(Path(paths.REPORT), page)
