"""The look of a figure for print, and saving it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from thbcore.figures.data import data_of
from thbcore.support.files import replacing, write_text

# Okabe and Ito's colours and three of Tol's, which colour-blind readers tell apart; the markers
# do so in grey.
COLOURS = tuple(
    "#0072B2 #D55E00 #009E73 #CC79A7 #E69F00 #000000 #56B4E9 #882255 #999933 #332288".split()
)
MARKERS = "os^DvXP<>p"
COLUMN, TEXT_WIDTH = 3.4, 7.0  # inches: one column of a journal, and two
NORMS = {"error": "error", "estimator": r"estimator $\varepsilon$", "quasi_error": "quasi-error"}

_SETTINGS: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "text.hinting": "no_hinting",  # so that a text is as wide in a PNG as in a PDF
    "font.size": 9,
    "axes.titlesize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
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
        "color": COLOURS[number % len(COLOURS)],
        "marker": MARKERS[number % len(MARKERS)],
        "markevery": (number % step, step),
        "markerfacecolor": "white",
        "markeredgewidth": 0.8,
    }


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics or as a hidden label."""
    return text.replace("\\", "/").replace("$", r"\$").lstrip("_")


@lru_cache(maxsize=4096)
def width_of(text: str, size: float) -> float:
    """In inches, of the longest line."""
    font, widths = FontProperties(size=size), [0.0]
    for line in filter(None, text.split("\n")):
        math = "$" in line.replace(r"\$", "")
        line = line if math else line.replace(r"\$", "$")
        widths.append(text_to_path.get_text_width_height_descent(line, font, math)[0])
    return max(widths) / 72


def fitted(text: str, inches: float, size: float = 9) -> str:
    """Text broken into lines: between words if it can be, and never within mathematics."""
    if width_of(text, size) <= inches:
        return text
    lines = [""]
    for word in re.findall(r"[^ ]+ *", text):
        parts = [word] if width_of(word, size) <= inches else re.findall(r"\\\$|\$.*?\$|.", word)
        for part in parts:
            if lines[-1] and width_of(lines[-1] + part, size) > inches:
                lines.append("")
            lines[-1] += part
    return "\n".join(line.strip() for line in lines)


def _power(value: float, _: int) -> str:
    digit, power = f"{value:.0e}".split("e")
    return "$" + rf"{digit}{{\cdot}}" * (digit != "1") + f"10^{{{int(power)}}}$"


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
            plain = len(steps) > 1 and 1e-3 <= values.min() <= values.max() < 1e5
            axis.set_major_formatter(FuncFormatter(lambda v, _: f"{v:g}") if plain else _power)


def save(figure: Figure, *paths: Path) -> None:
    """Write a figure in the format of each path's suffix; as CSV, its data."""
    for path in paths:
        if path.suffix == ".csv":
            write_text(path, data_of(figure))
            continue
        with replacing(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)


def publish(figure: Figure, folder: Path, stem: str) -> None:
    """Write a figure as PNG and PDF, with its data beside it."""
    save(figure, *(folder / f"{stem}.{suffix}" for suffix in ("png", "pdf", "data.csv")))
