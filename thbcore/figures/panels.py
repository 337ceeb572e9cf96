"""Panels of curves, set at a journal's width with one legend below them."""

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

# In inches. Margins are fixed, because fitting them would draw every figure once more.
LEFT, RIGHT, BELOW, LINE, HANDLE = 0.64, 0.1, 0.46, 0.16, 0.48
SPACING = 1.1  # of lines, in sizes of the font
_STEPS = [1, 2, 5, 10]


@dataclass(frozen=True)
class Series:
    """A curve. `label` and `meaning` are what the legend says of its style and of its dashes."""

    name: str
    columns: tuple[str, str]
    x: ArrayLike
    y: ArrayLike
    style: int
    label: str = ""
    meaning: str = ""
    look: dict[str, Any] = field(default_factory=dict)  # what differs from the style
    rate: float | None = None  # of its triangle


@dataclass(frozen=True)
class Panel:
    """Curves on one pair of axes, of which those named in `log` are logarithmic."""

    title: str
    xlabel: str
    ylabel: str
    log: str
    series: list[Series]


def _draw(axes: Axes, panel: Panel) -> None:
    slopes: dict[float, tuple[float, Line2D]] = {}
    for series in panel.series:
        x, y = (
            np.where(values > 0, values, np.nan) if name in panel.log else values
            for name, values in zip("xy", np.array([series.x, series.y], dtype=float), strict=True)
        )
        (line,) = axes.plot(x, y, **style.curve_style(series.style, len(x)) | series.look)
        as_data(line, series.name, *series.columns)
        if series.rate and len(known := np.flatnonzero(x * y > 0)):
            height = np.log(y[known[-1]]) + series.rate * np.log(x[known[-1]])
            if series.rate not in slopes or height < slopes[series.rate][0]:
                slopes[series.rate] = height, line  # of curves with one rate, the lowest
    style.logarithmic(axes, panel.log)
    if "x" not in panel.log:
        whole = all((np.asarray(series.x) % 1 == 0).all() for series in panel.series)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=_STEPS, integer=whole, min_n_ticks=1))
    if "y" not in panel.log:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))
        low, high = axes.get_ylim()
        if (short := 0.02 * abs(high) - (high - low)) > 0:  # or round-off would fill the panel
            axes.set_ylim(low - short / 2, high + short / 2)
    axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
    axes.grid(True)
    add_triangles(axes, [(line, rate) for rate, (_, line) in sorted(slopes.items())[::-1]])


def _entries(panels: Sequence[Panel]) -> dict[str, Line2D]:
    everything = [series for panel in panels for series in panel.series]
    styles = {s.label: style.curve_style(s.style) for s in everything if s.label}
    dashes = {s.meaning: {"color": "0.3"} | s.look for s in everything if s.meaning}
    return {label: Line2D([], [], **look) for label, look in (styles | dashes).items()}


def _legend_shape(labels: Sequence[str], width: float) -> tuple[int, int]:
    """The most columns that fit, and the lines of the longest."""
    for across in range(len(labels), 0, -1):
        columns = np.array_split(labels, across)  # as matplotlib deals them out
        if across == 1 or sum(HANDLE + style.width_of("\n".join(c), 8) for c in columns) < width:
            return across, max("\n".join(column).count("\n") + 1 for column in columns)
    return 1, 0


def panel_figure(panels: Sequence[Panel]) -> Figure:
    """One panel fills a column, and more fill the width of the text."""
    columns = {1: 1, 2: 2, 4: 2}.get(len(panels), 3)
    rows, width = -(-len(panels) // columns), style.TEXT_WIDTH if columns > 1 else style.COLUMN
    pitch = width / columns
    wide, tall = pitch - LEFT - RIGHT, 1.55 if columns == 3 else 1.95
    titles = [style.fitted(panel.title, wide + 1.8 * RIGHT) for panel in panels]
    step = tall + BELOW + 0.13 + LINE * max(t.count("\n") + bool(t) for t in titles)

    entries = _entries(panels)
    labels = [style.fitted(label, width - HANDLE, 8) for label in entries]
    across, lines = _legend_shape(labels, width)
    height = rows * step + (LINE * lines + 0.1) * bool(entries)

    figure = Figure((width, height))
    for n, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        left, bottom = pitch * (n % columns) + LEFT, height - step * (n // columns + 1) + BELOW
        axes = figure.add_axes((left / width, bottom / height, wide / width, tall / height))
        axes.set_title(title, linespacing=SPACING)
        _draw(axes, panel)
    if entries:
        legend = figure.legend(
            entries.values(),
            labels,
            loc="lower center",
            ncols=across,
            borderaxespad=0.1,
            columnspacing=1.4,
        )
        for text in legend.get_texts():
            text.set_linespacing(SPACING)
    return figure
