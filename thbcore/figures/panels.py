"""Laying out plots of curves as one figure for a journal.

A `Series` is one curve, and a `Panel` is a pair of axes with its curves. `panel_figure` arranges
panels in rows at the width of a column or of the text, with one legend below them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from thbcore.figures import style
from thbcore.figures.data import as_data
from thbcore.figures.triangles import add_triangles

# These are lengths in inches: the margins to the left of, to the right of and below a panel, the
# height of a line of text, and the width of a legend entry without its text. The margins are fixed,
# because fitting them would draw every figure once more.
LEFT, RIGHT, BELOW, LINE, HANDLE = 0.64, 0.1, 0.46, 0.16, 0.48
SPACING = 1.1  # the distance between lines of text, as a multiple of the font size
_STEPS = [1, 2, 5, 10]  # ticks on a linear axis are one of these times a power of ten apart


@dataclass(frozen=True)
class Series:
    """One curve, with its style and what the legend says about it.

    The legend explains the colour and marker by `label`, such as "p = 2", and the dashes by
    `meaning`, such as "estimator".
    """

    name: str  # begins the names of the curve's columns in the exported data
    columns: tuple[str, str]  # the ends of those names, for x and y
    x: ArrayLike
    y: ArrayLike
    style: int  # the number of its colour and marker
    label: str = ""
    meaning: str = ""
    look: dict[str, Any] = field(default_factory=dict)  # line properties that override the style
    rate: float | None = None  # if given, a triangle of the slope -rate is drawn beside the curve


@dataclass(frozen=True)
class Panel:
    """One pair of axes with its curves. `log` names the logarithmic axes: "", "x", "y" or "xy"."""

    title: str
    xlabel: str
    ylabel: str
    log: str
    series: list[Series]


def _draw(axes: Axes, panel: Panel) -> None:
    """Plot a panel's curves, with one slope triangle for each distinct rate."""
    slopes: dict[float, tuple[float, Line2D]] = {}
    for series in panel.series:
        x, y = (
            np.where(values > 0, values, np.nan) if name in panel.log else values
            for name, values in zip("xy", np.array([series.x, series.y], dtype=float), strict=True)
        )
        (line,) = axes.plot(x, y, **style.curve_style(series.style, len(x)) | series.look)
        as_data(line, series.name, *series.columns)
        if series.rate and len(positive := np.flatnonzero(x * y > 0)):
            height = np.log(y[positive[-1]]) + series.rate * np.log(x[positive[-1]])
            if series.rate not in slopes or height < slopes[series.rate][0]:
                slopes[series.rate] = height, line  # the triangle goes to the lowest such curve
    style.logarithmic(axes, panel.log)
    if "x" not in panel.log:
        integer_x = all((np.asarray(series.x) % 1 == 0).all() for series in panel.series)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=_STEPS, integer=integer_x, min_n_ticks=1))
    if "y" not in panel.log:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))
        low, high = axes.get_ylim()
        # The axis spans at least 2% of its values, or round-off would fill the panel.
        if (missing_range := 0.02 * abs(high) - (high - low)) > 0:
            axes.set_ylim(low - missing_range / 2, high + missing_range / 2)
    axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
    axes.grid(True)
    add_triangles(axes, [(line, rate) for rate, (_, line) in sorted(slopes.items())[::-1]])


def _legend_entries(panels: Sequence[Panel]) -> dict[str, Line2D]:
    """The texts of the legend, each with its sample line: first the labels, then the meanings."""
    all_series = [series for panel in panels for series in panel.series]
    styles = {s.label: style.curve_style(s.style) for s in all_series if s.label}
    dashes = {s.meaning: {"color": "0.3"} | s.look for s in all_series if s.meaning}
    return {label: Line2D([], [], **look) for label, look in (styles | dashes).items()}


def _legend_shape(labels: Sequence[str], width: float) -> tuple[int, int]:
    """The most legend columns that fit into `width` inches, and the longest one's line count."""
    for across in range(len(labels), 0, -1):
        columns = np.array_split(labels, across)  # matplotlib splits them in the same way
        if across == 1 or sum(HANDLE + style.width_of("\n".join(c), 8) for c in columns) < width:
            return across, max("\n".join(column).count("\n") + 1 for column in columns)
    return 1, 0


def panel_figure(panels: Sequence[Panel], heading: str = "") -> Figure:
    """A figure of the panels, up to three in a row, with one legend below them.

    A single panel is as wide as a journal's column, and several are as wide as its text.
    """
    columns = {1: 1, 2: 2, 4: 2}.get(len(panels), 3)
    rows, width = -(-len(panels) // columns), style.TEXT_WIDTH if columns > 1 else style.COLUMN
    column_width = width / columns
    axes_width, axes_height = column_width - LEFT - RIGHT, 1.55 if columns == 3 else 1.95
    titles = [style.fitted(panel.title, axes_width + 1.8 * RIGHT) for panel in panels]
    row_height = axes_height + BELOW + 0.13 + LINE * max(t.count("\n") + bool(t) for t in titles)

    entries = _legend_entries(panels)
    labels = [style.fitted(label, width - HANDLE, 8) for label in entries]
    legend_columns, legend_lines = _legend_shape(labels, width)
    height = rows * row_height + (LINE * legend_lines + 0.1) * bool(entries)

    heading = style.fitted(heading, width - 2 * RIGHT)
    top, height = height, height + LINE * (heading.count("\n") + 1) * bool(heading)

    figure = Figure((width, height))
    if heading:
        figure.suptitle(heading, y=1 - 0.04 / height, size=9, linespacing=SPACING)
    for n, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        left, bottom = (
            column_width * (n % columns) + LEFT,
            top - row_height * (n // columns + 1) + BELOW,
        )
        axes = figure.add_axes(
            (left / width, bottom / height, axes_width / width, axes_height / height)
        )
        axes.set_title(title, linespacing=SPACING)
        _draw(axes, panel)
    if entries:
        legend = figure.legend(
            entries.values(),
            labels,
            loc="lower center",
            ncols=legend_columns,
            borderaxespad=0.1,
            columnspacing=1.4,
        )
        for text in legend.get_texts():
            text.set_linespacing(SPACING)
    return figure
