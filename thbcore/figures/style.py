"""The look of a figure for print, and saving it."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from thbcore.support.arrays import Floats
from thbcore.support.files import replacing

# Okabe and Ito's colours, which colour-blind readers tell apart; the markers do so in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "X")
MOST_CURVES = len(COLOURS)
NORMS = {"error": "error", "estimator": r"estimator $\varepsilon$", "quasi_error": "quasi-error"}

_SETTINGS: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "legend.labelspacing": 0.2,
    "legend.handlelength": 1.8,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.8,
    "pdf.fonttype": 42,
}


@contextmanager
def print_style() -> Iterator[None]:
    """The settings under which figures are made and saved."""
    with matplotlib.rc_context(_SETTINGS):
        yield


def curve_style(number: int, points: int = 1) -> dict[str, Any]:
    """The colour and marker of a curve. Markers thin out on a long one, and are staggered."""
    step = max(points // 14, 1)
    return {
        "color": COLOURS[number % MOST_CURVES],
        "marker": MARKERS[number % MOST_CURVES],
        "markevery": (number % step, step),
        "markerfacecolor": "white",
        "markeredgewidth": 0.8,
    }


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics or as a hidden label."""
    return text.replace("\\", "/").replace("$", r"\$").lstrip("_")


def panels(
    count: int, columns: int, legend_rows: int = 0, title_lines: int = 1
) -> tuple[Figure, list[Axes]]:
    """A figure of equal panels, with margins that are fixed because fitting them is slow."""
    columns = min(columns, count)
    rows = -(-count // columns)
    pitch = 2.4 + 0.16 * title_lines
    width, height = 2.9 * columns, pitch * rows + 0.2 * legend_rows
    figure = Figure((width, height))
    boxes = [
        ((2.9 * (n % columns) + 0.68) / width, 1 - (pitch * (n // columns + 1) - 0.47) / height)
        for n in range(count)
    ]
    axes = [figure.add_axes((left, bottom, 2.1 / width, 1.72 / height)) for left, bottom in boxes]
    for panel in axes:
        panel.grid(True)
    return figure, axes


def logarithmic(axes: Axes, which: str) -> None:
    """Put log scales on the axes named in `which`, once the curves are drawn."""
    for name in which:
        lines = [np.asarray(getattr(line, f"get_{name}data")(), dtype=float) for line in axes.lines]
        values = np.concatenate([[], *lines])
        values = values[np.isfinite(values) & (values > 0)]
        if len(values):
            axes.set(**{f"{name}scale": "log"})
            axis, span = getattr(axes, f"{name}axis"), values.max() / values.min()
            steps = (1, 2, 5) if span < 30 else (1, 3) if span < 150 else (1,)
            axis.set_major_locator(LogLocator(subs=steps, numticks=6))
            axis.set_minor_locator(NullLocator())
            if len(steps) > 1:
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def optimal_triangle(axes: Axes, dofs: Floats, values: Floats, rate: Fraction) -> None:
    """A triangle with the slope -rate, below the end of a curve."""
    known = np.flatnonzero((values > 0) & (dofs > 0))
    if len(known) < 2 or dofs[known[-1]] <= dofs[known[0]]:
        return
    dofs, values = dofs[known], values[known]
    right, left = dofs[-1], dofs[-1] * (dofs[0] / dofs[-1]) ** 0.13
    beside = np.append(dofs[1:] >= left, True)
    bottom = (values * (dofs / right) ** float(rate))[beside].min() / 1.5
    top = bottom * (right / left) ** float(rate)
    axes.plot([left, right, left, left], [top, bottom, bottom, top], color="0.3", linewidth=0.7)
    axes.annotate(
        str(rate), (right, bottom), (3, 0), textcoords="offset points", va="center", fontsize=8
    )
    axes.plot(right * (right / left) ** 0.6, bottom, linestyle="none")  # room for the label


def save(figure: Figure, *paths: Path) -> None:
    """Write a figure in the format of each path's suffix."""
    for path in paths:
        with replacing(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)
