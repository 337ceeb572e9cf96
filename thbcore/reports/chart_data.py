"""What the page's scripts read: histories, summaries, panels and meshes, as plain data."""

import math
from collections.abc import Sequence
from typing import Any

from thbcore.figures.style import COLOURS
from thbcore.reports import animations
from thbcore.reports.answers import Answer
from thbcore.reports.panels import by_interest, describe, facets_of, symbol
from thbcore.reports.study_tables import COLUMNS
from thbcore.storage.layout import HISTORY
from thbcore.study.grid import Study
from thbcore.tables.gather import Result, summary_row

# Those of the figures for print, in plotly's words.
_MARKERS = (
    "circle square triangle-up diamond triangle-down x cross triangle-left triangle-right pentagon"
).split()
_NAMES = {
    "dofs": "unknowns",
    "time": "cumulative time in s",
    "quasi_error": "quasi-error",
    "efficiency": "efficiency index",
    "error_l2": "error in L²",
    "dirichlet_term": "Dirichlet term",
    "solver_steps": "solver steps",
}


def _short(value: Any) -> float | None:
    return float(f"{value:.8g}") if value is not None and math.isfinite(value) else None


def _history(result: Result) -> dict[str, list[float | None]]:
    history = result.history[[*HISTORY, *result.run.measures]]
    history = history.assign(time=history.seconds.cumsum())
    return {name: list(map(_short, history[name])) for name in history}


def _member(study: Study, result: Result) -> dict[str, Any]:
    row = summary_row(study, result)
    return {
        "title": describe(result, dict.fromkeys(["problem", *study.varied])),
        "labels": {key: result.member.labels[key] for key in study.varied},
        "words": {key: describe(result, [key]) for key in study.varied},
        "summary": {name: _short(row.get(name)) for name in COLUMNS},
    }


def study_data(study: Study, results: Sequence[Result], answer: Answer) -> dict[str, Any]:
    """The runs of a study, and their panels."""
    panels = [
        {
            "title": facet.title(),
            "curves": [
                {
                    "run": curve.result.member.run,
                    "label": describe(curve.result, facet.differing),
                    "style": curve.style,
                }
                for curve in facet.curves
            ],
        }
        for facet in facets_of(study, results)
    ]
    return {
        "x": answer.x,
        "y": answer.y,
        "keys": [[key, symbol(key)] for key in by_interest(study)],
        "members": [[result.member.run, _member(study, result)] for result in results],
        "panels": panels,
    }


def page_data(results: Sequence[Result], studies: list[dict[str, Any] | None]) -> dict[str, Any]:
    """All that is embedded."""
    budget = animations.allowance([result.run for result in results])
    return {
        "colours": COLOURS,
        "markers": _MARKERS,
        "names": _NAMES,
        "summaries": {name: words for name, (words, *_) in COLUMNS.items()},
        "shades": {"count": animations.SHADES, "decades": animations.DECADES},
        "studies": studies,
        "runs": {
            r.member.run: {"history": _history(r), "film": animations.animation(r.run, budget)}
            for r in results
        },
    }
