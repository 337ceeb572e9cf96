"""A figure that a user has described under the key `figures`, or in a call of `study_figure`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from thbcore.output.figures import style
from thbcore.output.figures.layout import panel_figure
from thbcore.output.figures.panels import Panel, Series
from thbcore.output.reports.charts import AXIS_LABELS, FAILED, FAILED_LOOK, series_name
from thbcore.output.reports.panels import described, shown_label, styles_of
from thbcore.studies.columns import KEY_PREFIX, column
from thbcore.studies.names import number_of
from thbcore.studies.own_outputs import FigureKeys
from thbcore.studies.tables.loading import Frames

_DASHES: list[dict[str, Any]] = [{}, {"linestyle": "--"}, {"linestyle": ":"}, {"linestyle": "-."}]
_NORMS = {"error", "estimator", "quasi_error", "dirichlet_term"}


def _groups(
    runs: pd.DataFrame, keys: Sequence[str]
) -> Iterator[tuple[dict[str, str], pd.DataFrame]]:
    """The rows of a summary in groups that agree in some keys, each with its labels for these."""
    if not keys:
        yield {}, runs
        return
    for labels, group in runs.groupby([KEY_PREFIX + key for key in keys], sort=False):
        yield dict(zip(keys, labels, strict=True)), group


def _numbers(values: pd.Series) -> pd.Series:
    """A column as numbers. A label such as "3pi/2" is its value, and any other text is NaN."""
    return values.map(lambda v: number_of(v) if isinstance(v, str) else v).astype(float)


class _Drawing:
    """Makes the panels of one figure. Its checked keys say what they show."""

    def __init__(self, frames: Frames, keys: FigureKeys) -> None:
        self.frames, self.keys, self.runs = frames, keys, frames.picked(keys.where)
        x = self.runs.reindex(columns=[keys.x])[keys.x].dropna()
        is_text = keys.points == "runs" and _numbers(x).isna().any()
        self.categories = list(dict.fromkeys(map(str, x))) if is_text else []
        # Dashes tell the columns of y apart. With a single one, they are free for a second key.
        second = self.runs[KEY_PREFIX + keys.curves[1]].unique() if len(keys.curves) == 2 else []
        self.dashed_labels = (
            list(second) if len(keys.y) == 1 and len(second) <= len(_DASHES) else []
        )
        self.coloured = keys.curves[:1] if self.dashed_labels else keys.curves

    def label(self, name: str, usual: dict[str, str]) -> str:
        """A column's name for matplotlib: the user's label, one from `usual`, or its own."""
        if name in self.keys.labels:
            return style.with_mathematics(self.keys.labels[name])
        return usual.get(name) or column(name).tex or style.literal(column(name).words)

    def describe(self, labels: dict[str, str]) -> str:
        """Some labels in words, with the user's symbols for their keys."""
        own = {
            key: self.label(KEY_PREFIX + key, {})
            for key in labels
            if KEY_PREFIX + key in self.keys.labels
        }
        return described(labels, tex=True, symbols=own)

    def colour(self, labels: dict[str, str]) -> int:
        """The style of a curve. A single key has the styles of the study's other figures."""
        if len(self.coloured) == 1:
            (key,) = self.coloured
            return styles_of(key, [run[key] for run in self.frames.labels()])[labels[key]]
        known = [of_group for of_group, _ in _groups(self.runs, self.coloured)]
        return known.index({key: labels[key] for key in self.coloured})

    def points(self, runs: pd.DataFrame) -> pd.DataFrame:
        """The x and the columns of y on one curve, as numbers, and whether a point has failed."""
        keys, failed = self.keys, runs.reindex(columns=["outcome"]).outcome == "failed"
        of_one_run = keys.points == "iterations"
        rows = self.frames.history(runs.run.iloc[0]) if of_one_run else runs
        rows = rows.reindex(columns=list(dict.fromkeys([keys.x, *keys.y])))
        rows["has_failed"] = failed.iloc[0] if of_one_run else failed
        if self.categories:
            rows[keys.x] = rows[keys.x].map(lambda x: self.categories.index(str(x)), "ignore")
        rows = rows.apply(_numbers)
        return rows.sort_values(keys.x) if keys.points == "runs" else rows

    def series(self, panel: dict[str, str], runs: pd.DataFrame) -> Iterator[Series]:
        """The curves of one panel."""
        keys, x = self.keys, self.keys.x.removeprefix(KEY_PREFIX)
        for labels, some in _groups(runs, keys.curves):
            rows, name = self.points(some), series_name(panel | labels)
            words = self.describe({key: labels[key] for key in self.coloured})
            for n, y in enumerate(keys.y):
                colour, label, meaning, look = self.colour(labels), words, "", _DASHES[n]
                if self.dashed_labels:
                    key = keys.curves[1]
                    meaning, look = (
                        self.describe({key: labels[key]}),
                        _DASHES[self.dashed_labels.index(labels[key])],
                    )
                elif len(keys.y) > 1 and keys.curves:
                    meaning, look = (
                        self.label(y, {}),
                        look | ({"marker": ""} if n and keys.points == "iterations" else {}),
                    )
                elif len(keys.y) > 1:
                    colour, label, look = n, self.label(y, {}), {}
                yield Series(name, (x, y), rows[keys.x], rows[y], colour, label, meaning, look)
            if rows.has_failed.any():
                wrong = rows[rows.has_failed > 0]
                yield Series(
                    f"{name} failed",
                    (x, keys.y[0]),
                    wrong[keys.x],
                    wrong[keys.y[0]],
                    0,
                    "",
                    FAILED,
                    FAILED_LOOK,
                )

    def is_logarithmic(self, axis: str, series: Sequence[Series]) -> bool:
        """Whether an axis is logarithmic: as the user says, or as suits its column and data."""
        keys = self.keys
        if axis == "x" and self.categories:
            return False
        if keys.log or keys.slopes:
            return axis in (keys.log or "xy")
        values = np.concatenate([np.asarray(getattr(one, axis), float) for one in series])
        values, names = values[np.isfinite(values)], [keys.x] if axis == "x" else keys.y
        if (
            not (values > 0).any()
            or (values < 0).any()
            or any(end is not None and end <= 0 for end in getattr(keys, f"{axis}lim"))
        ):
            return False
        unknown = not any(column(name).tex for name in names)
        return any(column(name).log for name in names) or bool(
            unknown and values.max() > 100 * values.min() > 0
        )

    def panels(self) -> list[Panel]:
        """All the panels. With two or more keys under `panels`, the first one makes the rows."""
        keys = self.keys
        contents = [
            (labels, list(self.series(labels, runs)))
            for labels, runs in _groups(self.runs, keys.panels)
        ]
        every = [one for _, series in contents for one in series]
        log = "".join(axis for axis in "xy" if self.is_logarithmic(axis, every))
        usual = (
            "energy norm"
            if len(keys.y) > 1 and set(keys.y) <= _NORMS
            else ", ".join(self.label(y, {}) for y in keys.y)
        )
        xlabel = (
            self.label(keys.x, AXIS_LABELS)
            if keys.xlabel is None
            else style.with_mathematics(keys.xlabel)
        )
        ylabel = usual if keys.ylabel is None else style.with_mathematics(keys.ylabel)
        names = [
            style.literal(shown_label(keys.x.removeprefix(KEY_PREFIX), c)) for c in self.categories
        ]
        return [
            Panel(
                self.describe(labels),
                xlabel,
                ylabel,
                log,
                series,
                labels[keys.panels[0]] if keys.panels[1:] else None,
                keys.xlim,
                keys.ylim,
                dict(zip(self.categories, names, strict=True)),
            )
            for labels, series in contents
        ]


def own_figure(frames: Frames, keys: FigureKeys) -> Figure:
    """The figure with some checked keys. At least one of the runs that it picks must be there."""
    heading = style.with_mathematics(keys.title)
    return panel_figure(_Drawing(frames, keys).panels(), heading, keys.width, keys.slopes)
