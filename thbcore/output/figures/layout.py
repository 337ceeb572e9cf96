"""Arranging panels as one figure for a journal: in rows, with one legend below them all."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from thbcore.output.figures import style
from thbcore.output.figures.panels import Drawn, Panel, finish, plot

# These are lengths in inches: the margins to the left of, to the right of and below a panel, the
# height of a line of text, and the width of a legend entry without its text. The margins are fixed,
# because fitting them would draw every figure once more.
LEFT, RIGHT, BELOW, LINE, HANDLE = 0.64, 0.1, 0.46, 0.16, 0.48
SPACING = 1.1  # the distance between lines of text, as a multiple of the font size
GAP = 0.14  # to the left of a panel that shares its y axis
TIGHTEST = 1.2  # the least width of a panel


def rows_of(panels: Sequence[Panel], width: float | None = None) -> list[list[Panel]]:
    """The panels in rows. Those with one `row` stay in one if they fit, and are else cut evenly."""
    shared = len({panel.ylabel for panel in panels}) == 1
    margin = (GAP if shared else LEFT) + RIGHT
    most = max(
        int(((width or style.TEXT_WIDTH) - (LEFT if shared else 0)) / (TIGHTEST + margin)), 1
    )
    rows = []
    for value in dict.fromkeys(panel.row for panel in panels):
        group = [panel for panel in panels if panel.row == value]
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
            axes = figure.add_axes(
                (left / width, bottom / height, axes_width / width, axes_height / height)
            )
            axes.set_title(titles[id(panel)], linespacing=SPACING)
            axes.set_xlabel(xlabels[id(panel)], linespacing=SPACING)
            if j and shared:
                axes.tick_params(labelleft=False)
            else:
                axes.set_ylabel(style.fitted(panel.ylabel, axes_height + 0.4), linespacing=SPACING)
            plot(axes, panel)
            drawn.append((axes, panel))
    finish(drawn, rates, axes_width)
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
