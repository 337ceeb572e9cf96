"""Drawing a figure of a study from its keys: a standard one, or one that a user has described.

studies/own_outputs.py checks the keys, and docs/own-figures.md describes them.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from thbcore.output.figures import style
from thbcore.output.figures.charts import Panel, Series, panel_figure, rows_of
from thbcore.output.reports import facets
from thbcore.output.reports.facets import Facet, RunRow, described, grouped, labels_of
from thbcore.output.reports.sheets import rate_remark
from thbcore.studies.formulas import fitted_rate_in
from thbcore.studies.offer import KEY_PREFIX, column
from thbcore.studies.own_outputs import FigureKeys, PartKeys, checked_figure, slope_of
from thbcore.studies.tables.csv_files import Frames, given_study
from thbcore.studies.tables.derived import as_numbers, with_columns
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

MOST_ROWS = 3  # of panels in one figure with `auto`
_NORMS = {"error", "estimator", "quasi_error", "dirichlet_term"}
_X_LABELS = {
    "dofs": "unknowns $N$",
    "iteration": "iteration $k$",
    "work": r"work $\sum N_k$",
    "time": "wall time in s, measured once",
}
_MARKS = {"linestyle": "", "markevery": 1, "markersize": 6, "markerfacecolor": "none"}
# The values under the key `lines`. The columns of y get the first four in turn.
_LINES: dict[str, dict[str, Any]] = {
    "solid": {},
    "dashed": {"linestyle": "--"},
    "dotted": {"linestyle": ":"},
    "dash-dotted": {"linestyle": "-."},
    "x": _MARKS | {"marker": "x"},
    "triangle": _MARKS | {"marker": "^"},
    "star": _MARKS | {"marker": "*", "markersize": 8},
}
_DASHES = list(_LINES)[:4]
# The meaning and the look of the marks on points that are not to be trusted.
_FLAGS = {
    "failed": ("a check fails on this run", _LINES["x"] | {"color": "#CC0000"}),
    "doubted": ("not yet asymptotic", _MARKS | {"marker": "o", "markersize": 9, "color": "black"}),
}


def _with_slope(series: list[Series], formula: str, run: RunRow) -> list[Series]:
    """The curves of a run, with a triangle asked for beside those that do not end early."""
    p = min(map(int, re.findall(r"\d+", str(run["degree"]))))
    attainable = run["attainable_rate"] if run["attainable_rate"] > 0 else run["optimal_rate"]
    rates = {"attainable": attainable, "optimal": run["optimal_rate"]}
    if any(np.isnan(value) and name in formula.lower() for name, value in rates.items()):
        return series
    rate = slope_of(formula, p, run["dim"], **rates)

    def is_whole(one: Series) -> bool:
        x, y = np.array([one.x, one.y], dtype=float)
        return bool((y[x > np.nanmax(x, initial=0) / 4] > 0).any())

    # The first curve is preferred. If it has no room, another norm of the same order will do.
    names = [one.columns[1] for one in series if is_whole(one)]
    names = names if set(names) <= _NORMS else names[:1]
    return [replace(s, rates=(*s.rates, rate)) if s.columns[1] in names else s for s in series]


def _drawn_columns(keys: FigureKeys) -> list[str]:
    """The columns on all axes of a figure."""
    return [keys.x, *(y for part in keys.parts or [keys] for y in part.y)]


class _Drawing:
    """Makes the panels of a figure. Its checked keys say what they show."""

    def __init__(self, frames: Frames, keys: FigureKeys, x_names: Mapping[str, str]) -> None:
        self.keys, self.x_names = keys, x_names
        picked, grid = frames.picked(keys.where), frames.labels()
        self.runs, self.x = picked.to_dict("records"), keys.x.removeprefix(KEY_PREFIX)
        x = picked.reindex(columns=[keys.x])[keys.x].dropna()
        is_text = keys.points == "runs" and as_numbers(x).isna().any()
        self.categories = list(dict.fromkeys(map(str, x))) if is_text else []
        # The columns to draw are kept as numbers, and each run knows its places in them.
        rows, self.places = picked, {run["run"]: [n] for n, run in enumerate(self.runs)}
        if keys.points == "iterations":
            rows, self.places = frames.iterations, frames.places()
        rows = rows.reindex(columns=list(dict.fromkeys(_drawn_columns(keys))))
        if self.categories:
            rows[keys.x] = x.map(lambda value: self.categories.index(str(value)))
        self.numbers = {name: as_numbers(values).to_numpy() for name, values in rows.items()}
        self.norms = {run.get("norm_name", "energy") for run in self.runs}
        # Dashes tell the columns of y apart. With a single one, they are free for a second key.
        second = picked[KEY_PREFIX + keys.curves[1]].unique() if len(keys.curves) == 2 else []
        are_free = len(second) <= len(_DASHES) and all(len(p.y) == 1 for p in keys.parts or [keys])
        self.dashes = dict(zip(second, _DASHES, strict=False)) if are_free else {}
        self.coloured = keys.curves[:1] if self.dashes else keys.curves
        # A single key has the same styles in all figures of the study.
        if len(self.coloured) == 1:
            (key,) = self.coloured
            styles = facets.styles_of(key, [run[key] for run in grid])
            self.styles: dict[tuple[str, ...], int] = {(label,): n for label, n in styles.items()}
        else:
            firsts = (labels_of(g[0], self.coloured) for g in grouped(self.runs, self.coloured))
            self.styles = {tuple(labels.values()): n for n, labels in enumerate(firsts)}
        # The labels of these keys begin the names of a curve's columns in the data file.
        self.naming = [*keys.panels, *keys.curves]
        if keys.auto:
            in_order = [key for key in grid[0] if key in self.naming]
            self.naming = keys.curves if keys.parts and keys.points == "runs" else in_order

    def label(self, name: str, usual: str = "") -> str:
        """A column's name for matplotlib: the user's label, the `usual` one, or its own."""
        if name in self.keys.labels:
            return style.with_mathematics(self.keys.labels[name])
        name = "eoc(error)" if name == "eoc" else name  # which says whose rate it is
        return usual or column(name).tex or style.literal(column(name).words)

    def describe(self, labels: dict[str, str]) -> str:
        """Some labels in words, with the user's symbols for their keys."""
        own = [key for key in labels if KEY_PREFIX + key in self.keys.labels]
        return described(labels, True, {key: self.label(KEY_PREFIX + key) for key in own})

    def points(self, runs: list[RunRow], y: list[str]) -> dict[str, Floats]:
        """The x and the columns of y on one curve, as numbers, and whether a point has failed."""
        x = self.keys.x
        failed = np.array([run.get("outcome") == "failed" for run in runs], dtype=float)
        if self.keys.points == "iterations":
            places = self.places[runs[0]["run"]]
            rows = {name: self.numbers[name][places] for name in (x, *y)}
            return rows | {"has_failed": failed[:1].repeat(len(places))}
        places = [n for run in runs for n in self.places[run["run"]]]
        rows = {name: self.numbers[name][places] for name in (x, *y)} | {"has_failed": failed}
        for name in filter(fitted_rate_in, y):
            doubts = [bool(rate_remark(run, fitted_rate_in(name))) for run in runs]
            rows[f"{name} doubted"] = np.array(doubts, dtype=float)
        order = rows[x].argsort(kind="stable")
        return {name: values[order] for name, values in rows.items()}

    def series(self, runs: list[RunRow], part: PartKeys) -> list[Series]:
        """The curves through some runs, one for each column of y, with crosses if one fails."""
        keys, rows, series = self.keys, self.points(runs, part.y), []
        names = [
            ("" if key == "problem" else key.split(".")[-1]) + label[:30]
            for key, label in labels_of(runs[0], self.naming).items()
        ]
        name, labels = " ".join(names) or "run", labels_of(runs[0], self.coloured)
        colour, words = self.styles[tuple(labels.values())], self.describe(labels)
        if words and keys.points == "iterations" and rows["has_failed"].any():
            words += " (fails)"  # since the crosses may lie on the curves of other runs too
        for n, y in enumerate(part.y):
            is_known = ~np.isnan(rows[y])
            shown = is_known if y in self.x_names else slice(None)
            points = rows[keys.x][shown], rows[y][shown]
            one = Series(name, (self.x_names.get(y, self.x), y), *points, colour)
            line, meaning = _DASHES[0], ""
            if self.dashes:
                second = labels_of(runs[0], keys.curves[1:])
                line, meaning = self.dashes[second[keys.curves[1]]], self.describe(second)
            elif len(part.y) > 1 and (keys.curves or keys.auto or keys.lines):
                line, meaning = _DASHES[n], self.label(y)
            elif len(part.y) > 1:
                one, words = replace(one, style=n), self.label(y)
            look = _LINES[keys.lines.get(y, line)]
            if n and meaning and (keys.auto or keys.points == "iterations"):
                look = {"marker": "" if keys.points == "iterations" else "."} | look
            if not keys.auto or is_known.any():
                series.append(replace(one, label=words, meaning=meaning, look=look))
        for formula in (slope for slope in keys.slopes if isinstance(slope, str)):
            series = _with_slope(series, formula, runs[0])
        flagged = [(one, f"{one.columns[1]} doubted", "doubted") for one in series]
        for one, flag, word in flagged + [(one, "has_failed", "failed") for one in series[:1]]:
            if flag in rows and (some := rows[flag] > 0).any():
                points = rows[keys.x][some], rows[one.columns[1]][some]
                series.append(Series(f"{name} {word}", one.columns, *points, 0, "", *_FLAGS[word]))
        return series

    def is_logarithmic(self, axis: str, part: PartKeys, series: Sequence[Series]) -> bool:
        """Whether an axis is logarithmic: as the user says, or as suits its column and data."""
        keys = self.keys
        if not series or (axis == "x" and self.categories):
            return False
        if part.log or keys.log or keys.slopes:
            return axis in (part.log or keys.log or "xy")
        values = np.concatenate([np.asarray(getattr(one, axis), float) for one in series])
        values, names = values[np.isfinite(values)], [keys.x] if axis == "x" else part.y
        ends = [end for end in getattr(keys, f"{axis}lim") if end is not None]
        if not (values > 0).any() or (values < 0).any() or min(ends, default=1) <= 0:
            return False
        is_wide = values.max() > 100 * values.min() > 0
        is_unknown = not any(column(name).tex for name in names)
        return any(column(name).log for name in names) or bool(is_unknown and is_wide)

    def panels(self, shown: Sequence[Facet], part: PartKeys) -> list[Panel]:
        """A panel for each facet. With several keys under `panels`, the first makes the rows."""
        keys = self.keys
        contents = [[s for runs in f.curves for s in self.series(runs, part)] for f in shown]
        every = [one for series in contents for one in series]
        log = "".join(axis for axis in "xy" if self.is_logarithmic(axis, part, every))
        xlabel = self.label(keys.x, _X_LABELS.get(keys.x, ""))
        are_norms = len(part.y) > 1 and set(part.y) <= _NORMS
        norm = style.literal(style.norm_in_words(*self.norms)) if len(self.norms) == 1 else "norm"
        ylabel = norm if are_norms else ", ".join(map(self.label, part.y))
        xlabel = xlabel if keys.xlabel is None else style.with_mathematics(keys.xlabel)
        ylabel = ylabel if part.ylabel is None else style.with_mathematics(part.ylabel)
        names = {v: style.literal(facets.shown_label(self.x, v)) for v in self.categories}
        panels, limits = [], (keys.xlim, keys.ylim)
        for facet, series in zip(shown, contents, strict=True):
            title = "" if keys.parts else self.describe(facet.shared)
            row = facet.shared[keys.panels[0]] if keys.panels[1:] and not keys.parts else None
            row = facet.problem if keys.auto else row
            panels.append(Panel(title, xlabel, ylabel, log, series, row, *limits, names))
        return [panel for panel in panels if panel.series]

    def pages(self) -> Iterator[tuple[str, list[Panel]]]:
        """The heading and the panels of each figure."""
        keys, title = self.keys, style.with_mathematics(self.keys.title)
        if keys.auto:
            along = self.x if keys.points == "runs" else ""
            shown = facets.facets_of(self.runs, keys.curves, keys.panels, along)
        else:
            groups = grouped(self.runs, keys.panels)
            shown = [Facet(labels_of(g[0], keys.panels), grouped(g, keys.curves)) for g in groups]
        if keys.parts:
            for facet in shown:
                panels = [replace(p, row=None) for k in keys.parts for p in self.panels([facet], k)]
                yield ", ".join(filter(None, [title, self.describe(facet.shared)])), panels
            return
        panels = self.panels(shown, keys)
        if not keys.auto:
            yield title, panels
            return
        # Only a problem with several panels needs a row of its own.
        if len({panel.row for panel in panels}) in (1, len(panels)):
            panels = [replace(panel, row=None) for panel in panels]
        for rows in facets.chunks(rows_of(panels, keys.width), MOST_ROWS):
            yield title, [panel for row in rows for panel in row]


def figures_of(
    frames: Frames, keys: FigureKeys, x_names: Mapping[str, str] | None = None, note: str = ""
) -> Iterator[Figure]:
    """The figure with some checked keys. With `auto` or `parts` there may be none, or several.

    Args:
        x_names: for a column of y whose x is to stand apart in the data file, the name of that x.
        note: a line to stand below the heading.
    """
    rates = [slope for slope in keys.slopes if not isinstance(slope, str)]
    frames = with_columns(frames, _drawn_columns(keys))
    runs = frames.picked(keys.where)
    # Numbers that are just the optimal rates of the runs belong to these, whatever their slopes.
    may_match = len(rates) == len(keys.slopes) > 1 and set(keys.y) <= _NORMS and keys.x == "dofs"
    if may_match and set(np.round(rates, 9)) == set(runs.optimal_rate.round(9)):
        keys, rates = keys.model_copy(update={"slopes": ["optimal"]}), []
    if len(runs):
        for heading, panels in _Drawing(frames, keys, x_names or {}).pages():
            if panels:
                lines = "\n".join(filter(None, [heading, style.literal(note)]))
                yield panel_figure(panels, lines, keys.width, rates)


def study_figure(study: str | Frames, **keys: Any) -> Figure:
    """Draw a figure of a study's results, in the style for print.

    Args:
        study: its name, if the working folder is the study folder; or what `load_study` returns
            for it, to which columns may have been added.
        **keys: those of an entry under `figures` in a study file, which docs/own-figures.md lists.

    Returns:
        A matplotlib figure.

    Examples:
        In a folder where the shipped studies have run:

        >>> import thbcore
        >>> thbcore.study_figure("theta", curves="theta", slopes=[1]).savefig("theta.pdf")
    """
    frames = given_study(study)
    with style.print_style():
        figures = list(figures_of(frames, checked_figure(keys, frames.offer())))
    if not figures:
        raise InputError("no run has a value in these columns")
    if len(figures) > 1:
        raise InputError(f"these keys make {len(figures)} figures; pick one by `where`")
    return figures[0]
