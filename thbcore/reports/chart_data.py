"""The data that the report embeds as JSON, for the scripts that draw its interactive charts.

They are the history and the mesh animation of each run, and for each study the summaries of its
runs and their arrangement in panels.
"""

import math
from collections.abc import Sequence
from typing import Any

from thbcore.figures.style import COLOURS
from thbcore.reports import animations
from thbcore.reports.answers import Answer
from thbcore.reports.panels import by_interest, describe, facets_of, symbol
from thbcore.reports.study_tables import COLUMNS
from thbcore.study.grid import Study
from thbcore.tables.results import Result
from thbcore.tables.summary import summary_row

# These are plotly's names for the markers of the printed figures, in the same order.
_MARKERS = (
    "circle square triangle-up diamond triangle-down x cross triangle-left triangle-right pentagon"
).split()
# These columns of a history are shown under a name other than their own.
_NAMES = {
    "dofs": "unknowns",
    "time": "wall time so far in s, measured once",
    "work": "work: unknowns so far",
    "total_steps": "solver steps so far",
    "eoc": "rate since the last smaller mesh",
    "one_minus_alpha": "1 − α of the step",
    "C_up": "C_up: error / estimator",
    "C_up_sharp": "sharp C_up, for all data",
    "Lambda0_sharp": "sharp Λ₀",
    "lambda": "λ seen",
    "Lambda0": "Λ₀",
    "Lambda0_observed": "Λ₀ seen",
    "quasi_error": "quasi-error",
    "efficiency": "efficiency index",
    "error_l2": "error in L²",
    "dirichlet_term": "Dirichlet term",
    "solver_steps": "solver steps",
}


def _json_number(value: Any) -> float | None:
    """A value rounded to eight digits; None if it is not finite, since JSON has no NaN."""
    return float(f"{value:.8g}") if value is not None and math.isfinite(value) else None


def _history(result: Result) -> dict[str, list[float | None]]:
    """The columns that a run's charts can show, as lists. Contraction is shown as 1 - α."""
    constants = "C_up C_lb C_drel lambda Lambda0 Lambda0_observed complexity one_minus_alpha"
    names = [name for name in result.run.public_columns if name != "contraction"]
    names += ["time", "total_steps", *constants.split()]
    frame = result.by_iteration
    return {name: list(map(_json_number, frame[name])) for name in names if name in frame}


def _member(study: Study, result: Result) -> dict[str, Any]:
    """The title, the labels and the summary figures of one run within a study."""
    row = summary_row(study, result)
    return {
        "title": describe(result, dict.fromkeys(["problem", *study.varied])),
        "labels": {key: result.member.labels[key] for key in study.varied},
        "words": {key: describe(result, [key]) for key in study.varied},
        "summary": {name: _json_number(row.get(name)) for name in COLUMNS},
    }


def study_data(study: Study, results: Sequence[Result], answer: Answer) -> dict[str, Any]:
    """The data for one study's chart: its first axes, its varied keys, its runs and its panels."""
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
    """All the data that the page embeds, given what `study_data` returned for each study.

    A study without a finished run has None in `studies`.
    """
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
