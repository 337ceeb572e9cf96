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
from thbcore.output.reports.facets import (
    RunRow,
    chunks,
    described,
    facets_of,
    labels_of,
    styles_of,
    symbol,
)
from thbcore.output.reports.findings import Findings
from thbcore.output.reports.standard import TABLES, task_tables
from thbcore.studies.names import number_of
from thbcore.studies.offer import by_interest, column
from thbcore.studies.tables.results import Result

# These are plotly's names for the markers of the printed figures, in the same order.
_MARKERS = (
    "circle square triangle-up diamond triangle-down x cross triangle-left triangle-right pentagon"
).split()
# The charts offer these constants for each iterate, and these columns of the summary for each run.
_CONSTANTS = "C_up C_lb C_drel lambda Lambda0 Lambda0_observed complexity one_minus_alpha".split()
_SUMMARIES = [*" ".join(TABLES.values()).split(), "total_steps", "C_up_last"]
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


def _summaries(results: Sequence[Result]) -> list[str]:
    """The columns of the summary that the charts offer."""
    of_tasks = (name for columns in task_tables(results).values() for name in columns)
    return list(dict.fromkeys([*_SUMMARIES, *of_tasks]))


def _member(run: RunRow, varied: list[str], summaries: list[str]) -> dict[str, Any]:
    """The title, the labels and the summary figures of one run within a study."""
    labels = labels_of(run, varied)
    return {
        "title": described(labels_of(run, ["problem", *varied])),
        "labels": labels,
        "numbers": {key: _json_number(number_of(label)) for key, label in labels.items()},
        "words": {key: described({key: label}) for key, label in labels.items()},
        "summary": {name: _json_number(run.get(name)) for name in summaries},
        "failed": run["outcome"] == "failed",
    }


def study_data(found: Findings) -> dict[str, Any]:
    """The data for one study's chart: its first axes, its varied keys, its runs and its panels."""
    study, varied = found.study, found.study.varied
    runs, summaries = found.summary.to_dict("records"), _summaries(found.results)
    keys = by_interest(varied, study.subject)
    main, others = keys[:1], [key for key in varied if key not in keys[:1]]
    styles = styles_of(main[0], [m.labels[main[0]] for m in study.members]) if main else {}

    def curve(run: RunRow) -> dict[str, Any]:
        labels = labels_of(run, main)
        style = styles[labels[main[0]]] if main else 0
        return {"run": run["run"], "label": described(labels), "style": style}

    panels = [
        {
            "title": described(facet.shared),
            "problem": facet.problem,
            "curves": [curve(run) for (run,) in facet.curves],
        }
        for facet in facets_of(runs, main, others)
    ]
    # The panels of a problem form a row, unless each problem has a single one.
    groups = [list(group) for _, group in groupby(panels, lambda panel: panel["problem"])]
    groups = [panels] if len(groups) == len(panels) else groups
    rows = [row for group in groups for row in chunks(group, PANELS_AT_ONCE)]
    return {
        "name": study.slug,
        **dict(zip("xy", found.axes(), strict=True)),
        "keys": [[key, symbol(key)] for key in keys],
        "members": [[run["run"], _member(run, varied, summaries)] for run in runs],
        "pages": chunks(rows, max(PANELS_AT_ONCE // max(map(len, rows)), 1)),
    }


def page_data(results: Sequence[Result], studies: list[dict[str, Any] | None]) -> dict[str, Any]:
    """All the data that the page embeds, given what `study_data` returned for each study.

    A study without a finished run has None in `studies`.
    """
    budget = animations.allowance([result.run for result in results])
    histories = {result.member.run: _history(result) for result in results}
    names = dict.fromkeys(name for history in histories.values() for name in history)
    summaries = _summaries(results)
    return {
        "colours": COLOURS,
        "markers": _MARKERS,
        "names": [[name, _NAMES.get(name, column(name).words)] for name in names],
        "linear": [
            name for name in (*names, *summaries) if column(name).tex and not column(name).log
        ],
        "summaries": {name: column(name).words for name in summaries},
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
