"""The data that the report embeds as JSON, for the scripts that draw its interactive charts.

They are the history and the mesh animation of each run, and for each study the summaries of its
runs and their arrangement in panels.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from thbcore.output.figures.style import COLOURS
from thbcore.output.reports import animations
from thbcore.output.reports.answers import Answer
from thbcore.output.reports.panels import by_interest, chunks, describe, facets_of, symbol
from thbcore.output.reports.study_tables import TABLES
from thbcore.studies.columns import column
from thbcore.studies.grid import Study
from thbcore.studies.names import number_of
from thbcore.studies.tables.results import Result
from thbcore.studies.tables.summary import summary_row

# These are plotly's names for the markers of the printed figures, in the same order.
_MARKERS = (
    "circle square triangle-up diamond triangle-down x cross triangle-left triangle-right pentagon"
).split()
# The charts offer these constants for each iterate, and these columns of the summary for each run.
_CONSTANTS = "C_up C_lb C_drel lambda Lambda0 Lambda0_observed complexity one_minus_alpha".split()
_SUMMARIES = list(dict.fromkeys([*" ".join(TABLES.values()).split(), "total_steps", "C_up_last"]))
# These columns need more words on an axis than in the heading of a table.
_NAMES = {
    "time": "wall time so far in s, measured once",
    "work": "work: unknowns so far",
    "total_steps": "solver steps so far",
    "eoc": "rate since the last smaller mesh",
    "one_minus_alpha": "1 − α of the step",
    "C_up": "error / estimator",
    "C_up_sharp": "sharp C_up, for all data",
}
PANELS_AT_ONCE = 6


def _json_number(value: Any) -> float | None:
    """A value rounded to eight digits; None if it is not finite, since JSON has no NaN."""
    return float(f"{value:.8g}") if value is not None and math.isfinite(value) else None


def _history(result: Result) -> dict[str, list[float | None]]:
    """The columns that a run's charts can show, as lists. Contraction is shown as 1 - α."""
    names = [name for name in result.run.public_columns if name != "contraction"]
    names += ["time", "total_steps", *_CONSTANTS]
    frame = result.by_iteration
    return {name: list(map(_json_number, frame[name])) for name in names if name in frame}


def _member(study: Study, result: Result) -> dict[str, Any]:
    """The title, the labels and the summary figures of one run within a study."""
    row = summary_row(study, result)
    return {
        "title": describe(result, dict.fromkeys(["problem", *study.varied])),
        "labels": {key: result.member.labels[key] for key in study.varied},
        "numbers": {
            key: _json_number(number_of(result.member.labels[key])) for key in study.varied
        },
        "words": {key: describe(result, [key]) for key in study.varied},
        "summary": {name: _json_number(row.get(name)) for name in _SUMMARIES},
        "failed": result.outcome == "failed",
    }


def study_data(study: Study, results: Sequence[Result], answer: Answer) -> dict[str, Any]:
    """The data for one study's chart: its first axes, its varied keys, its runs and its panels."""
    panels = [
        {
            "title": facet.title(),
            "problem": facet.problem,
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
    # The panels of a problem form a row, unless each problem has a single one.
    groups = [list(group) for _, group in groupby(panels, lambda panel: panel["problem"])]
    groups = [panels] if len(groups) == len(panels) else groups
    rows = [row for group in groups for row in chunks(group, PANELS_AT_ONCE)]
    return {
        "name": study.slug,
        "x": answer.x,
        "y": answer.y,
        "keys": [[key, symbol(key)] for key in by_interest(study)],
        "members": [[result.member.run, _member(study, result)] for result in results],
        "pages": chunks(rows, max(PANELS_AT_ONCE // max(map(len, rows)), 1)),
    }


def page_data(results: Sequence[Result], studies: list[dict[str, Any] | None]) -> dict[str, Any]:
    """All the data that the page embeds, given what `study_data` returned for each study.

    A study without a finished run has None in `studies`.
    """
    budget = animations.allowance([result.run for result in results])
    histories = {result.member.run: _history(result) for result in results}
    names = dict.fromkeys(name for history in histories.values() for name in history)
    return {
        "colours": COLOURS,
        "markers": _MARKERS,
        "names": [[name, _NAMES.get(name, column(name).words)] for name in names],
        "linear": [
            name for name in (*names, *_SUMMARIES) if column(name).tex and not column(name).log
        ],
        "summaries": {name: column(name).words for name in _SUMMARIES},
        "shades": {"count": animations.SHADES, "decades": animations.DECADES},
        "studies": studies,
        "runs": {
            r.member.run: {
                "history": histories[r.member.run],
                "film": animations.animation(r.run, budget),
            }
            for r in results
        },
    }
