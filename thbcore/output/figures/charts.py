"""Charts for a journal: panels of curves in rows, with one legend below them all.

A `Series` is one curve, and a `Panel` is a pair of axes with its curves. Panels that show the
same quantity share its limits and ticks.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from thbcore.output.figures import style
from thbcore.output.figures.saving import as_data
from thbcore.output.figures.triangles import Slope, add_triangles, final_slope
from thbcore.support.arrays import grouped_by

NEAR = 0.15  # curves whose slopes differ by less than this share can show the same rate
_STEPS = [1, 2, 5, 10]  # ticks on a linear axis are one of these times a power of ten apart
# These are lengths in inches: the margins to the left of, to the right of and below a panel, the
# height of a line of text, and the width of a legend entry without its text. The margins are fixed,
# because fitting them would draw every figure once more.
LEFT, RIGHT, BELOW, LINE, HANDLE = 0.64, 0.1, 0.46, 0.16, 0.48
SPACING = 1.1  # the distance between lines of text, as a multiple of the font size
GAP = 0.14  # to the left of a panel that shares its y axis
TIGHTEST = 1.2  # the least width of a panel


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
    rates: tuple[float, ...] = ()  # a triangle for each of these slopes is drawn beside the curve


@dataclass(frozen=True)
class Panel:
    """One pair of axes with its curves. `log` names the logarithmic axes: "", "x", "y" or "xy".

    Attributes:
        row: panels with the same value begin a new row together.
        xlim, ylim: the ends of the axes, with None for an end that follows from the data.
        categories: if x is no number, its values at x = 0, 1, and so on, each with its name.
    """

    title: str
    xlabel: str
    ylabel: str
    log: str
    series: list[Series]
    row: Hashable = None
    xlim: tuple[float | None, float | None] = (None, None)
    ylim: tuple[float | None, float | None] = (None, None)
    categories: dict[str, str] = field(default_factory=dict)


Drawn = tuple[Axes, Panel]


def _plot(axes: Axes, panel: Panel) -> None:
    """Plot a panel's curves. The lines of the axes are then in the order of its series."""
    for series in panel.series:
        x, y = (
            np.where(values > 0, values, np.nan) if name in panel.log else values
            for name, values in zip("xy", np.array([series.x, series.y], dtype=float), strict=True)
        )
        (line,) = axes.plot(x, y, **style.curve_style(series.style, len(x)) | series.look)
        as_data(line, series.name, *series.columns, categories=list(panel.categories))
    axes.grid(True)


def _set_limits(group: Sequence[Drawn], name: str) -> None:
    """Give the axis "x" or "y" of some panels one range for all their data."""
    lines = [line for axes, _ in group for line in axes.lines]
    points = np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in lines)])
    values = points[np.isfinite(points).all(axis=1), "xy".index(name)]
    panel = group[0][1]
    log = name in panel.log and len(values) > 0
    values = np.log(values) if log else values if len(values) else np.arange(2.0)
    # The axis spans at least 2% of its values, or round-off would fill the panel.
    span = max(np.ptp(values), 0.02 * (1 if log else abs(values).max() or 50))
    margin = 0.55 * span + (0.3 if name == "x" and panel.categories else 0)
    ends = (values.min() + values.max()) / 2 + np.array([-margin, margin])
    given = getattr(panel, f"{name}lim")
    low, high = np.exp(ends) if log else ends
    low = low if given[0] is None else given[0]
    high = high if given[1] is None else given[1]
    if low >= high and given[0] is not None:  # the given end lies beyond all the data
        high = 10 * low if log else low + abs(low) + abs(high) + 1
    elif low >= high:
        low = high / 10 if log else high - abs(low) - abs(high) - 1
    for axes, _ in group:
        axes.set(**{f"{name}scale": "log" if log else "linear", f"{name}lim": (low, high)})


def _set_ticks(axes: Axes, panel: Panel, inches: float) -> None:
    """Choose the ticks of both axes, for a panel of some width."""
    most = 6 if inches > 1.9 else 5 if inches > 1.5 else 4
    if panel.categories:
        width = inches / len(panel.categories)
        names = [style.fitted(name, width, 8) for name in panel.categories.values()]
        axes.set_xticks(range(len(names)), names)
    elif axes.get_xscale() == "log":
        style.log_ticks(axes.xaxis, most)
    else:
        whole = not any(np.nan_to_num(np.asarray(s.x, float) % 1).any() for s in panel.series)
        axes.xaxis.set_major_locator(MaxNLocator(most, steps=_STEPS, integer=whole, min_n_ticks=1))
    if axes.get_yscale() == "log":
        style.log_ticks(axes.yaxis, 7)
    else:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=_STEPS))


def _gap(slope: float, rate: float) -> float:
    return abs(np.log(slope / rate))


def _slopes(drawn: Sequence[Drawn], rates: Sequence[float]) -> dict[Axes, list[Slope]]:
    """The triangles of each panel: those that its series ask for, and those of further `rates`.

    A further rate is shown in the panels that have a curve for it, or else in all.
    """
    slopes: dict[Axes, list[Slope]] = {axes: [] for axes, _ in drawn}
    final: dict[Line2D, float] = {}  # the size of each curve's own slope
    for axes, panel in drawn:
        if axes.get_xscale() == axes.get_yscale() == "log":
            pairs = list(zip(panel.series, axes.lines, strict=True))
            for rate in sorted({r for s in panel.series for r in s.rates if r}, reverse=True):
                slopes[axes].append(Slope(rate, [line for s, line in pairs if rate in s.rates]))
            final |= {line: size for line in axes.lines if (size := abs(final_slope(line))) > 0}
    # A curve belongs to the rate that is nearest to its own slope.
    own = grouped_by(final, lambda line: min(rates, key=partial(_gap, final[line]), default=0))
    for rate, axes in product(rates, slopes):
        gaps = {line: _gap(final[line], rate) for line in own.get(rate, final) if line.axes is axes}
        near = (line for line in gaps if gaps[line] < min(gaps.values()) + NEAR)
        slopes[axes].append(Slope(rate, sorted(near, key=gaps.__getitem__)))
    return slopes


def _finish(drawn: Sequence[Drawn], rates: Sequence[float], inches: float) -> None:
    """Set the limits, the triangles and the ticks of panels whose curves are plotted."""
    sharing_x = grouped_by(drawn, lambda pair: (pair[1].xlabel, "x" in pair[1].log)).values()
    sharing_y = grouped_by(drawn, lambda pair: (pair[1].ylabel, "y" in pair[1].log)).values()
    for group in sharing_x:
        _set_limits(group, "x")
    for group in sharing_y:
        _set_limits(group, "y")
    slopes = _slopes(drawn, rates)
    for group in sharing_y:
        add_triangles([(axes, slopes[axes]) for axes, _ in group], group[0][1].ylim[0] is None)
    for axes, panel in drawn:
        _set_ticks(axes, panel, inches)


def rows_of(panels: Sequence[Panel], width: float | None = None) -> list[list[Panel]]:
    """The panels in rows. Those with one `row` stay in one if they fit, and are else cut evenly."""
    shared = len({panel.ylabel for panel in panels}) == 1
    margin = (GAP if shared else LEFT) + RIGHT
    room = (width or style.TEXT_WIDTH) - (LEFT if shared else 0)
    most, rows = max(int(room / (TIGHTEST + margin)), 1), []
    for value, group in grouped_by(panels, lambda panel: panel.row).items():
        if value is None and len(group) > 3 and not width:
            across = 2 if len(group) == 4 else 3
        else:
            across = -(-len(group) // -(-len(group) // most))
        rows += [group[n : n + across] for n in range(0, len(group), across)]
    return rows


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


def panel_figure(
    panels: Sequence[Panel],
    heading: str = "",
    width: float | None = None,
    rates: Sequence[float] = (),
) -> Figure:
    """A figure of some panels in rows, with one legend below them.

    Args:
        width: in inches. By default a single panel is as wide as a journal's column, and several
            are as wide as its text.
        rates: slopes to show by triangles, beside the curves that have about that slope.
    """
    rows = rows_of(panels, width)
    columns = max(map(len, rows))
    width = width or (style.TEXT_WIDTH if columns > 1 else style.COLUMN)
    # Panels that share a y axis need its labels only at the start of a row.
    shared = len({panel.ylabel for panel in panels}) == 1
    between = (GAP if shared else LEFT) + RIGHT
    axes_width = (width - LEFT - RIGHT - (columns - 1) * between) / columns
    axes_height = float(np.clip(0.8 * axes_width, 1.5, 4))
    titles = {id(panel): style.fitted(panel.title, axes_width + 1.8 * RIGHT) for panel in panels}
    title_lines = max(title.count("\n") + bool(title) for title in titles.values())
    xlabels = {id(panel): style.fitted(panel.xlabel, axes_width + 1.8 * RIGHT) for panel in panels}
    further = max(label.count("\n") for label in xlabels.values())
    categories = panels[0].categories
    names = [style.fitted(name, axes_width / len(categories), 8) for name in categories]
    further += max((name.count("\n") for name in names), default=0)
    below = BELOW + LINE * further
    row_height = axes_height + below + 0.13 + LINE * title_lines

    entries = _legend_entries(panels)
    labels = [style.fitted(label, width - HANDLE, 8) for label in entries]
    legend_columns, legend_lines = _legend_shape(labels, width)
    top = len(rows) * row_height + (LINE * legend_lines + 0.1 if entries else 0)
    heading = style.fitted(heading, width - 2 * RIGHT)
    height = top + LINE * len(heading.splitlines())

    figure, drawn = style.PrintFigure((width, height)), list[Drawn]()
    if heading:
        figure.suptitle(heading, y=1 - 0.04 / height, size=9, linespacing=SPACING)
    for i, row in enumerate(rows):
        for j, panel in enumerate(row):
            left, bottom = LEFT + j * (axes_width + between), top - row_height * (i + 1) + below
            box = left / width, bottom / height, axes_width / width, axes_height / height
            axes = figure.add_axes(box)
            axes.set_title(titles[id(panel)], linespacing=SPACING)
            axes.set_xlabel(xlabels[id(panel)], linespacing=SPACING)
            if j and shared:
                axes.tick_params(labelleft=False)
            else:
                axes.set_ylabel(style.fitted(panel.ylabel, axes_height + 0.4), linespacing=SPACING)
            _plot(axes, panel)
            drawn.append((axes, panel))
    _finish(drawn, rates, axes_width)
    if entries:
        shape = {"ncols": legend_columns, "borderaxespad": 0.1, "columnspacing": 1.4}
        legend = figure.legend(entries.values(), labels, loc="lower center", **shape)
        for text in legend.get_texts():
            text.set_linespacing(SPACING)
    return figure
