"""The style that all printed figures share, and helpers for their text, axes and files.

Figures are made at the size at which a journal prints them, so font sizes are true points.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from pypdfium2 import PdfDocument

from thbcore.output.figures.data import data_of
from thbcore.output.figures.mathematics import parts_of
from thbcore.support.files import replacing, write_text

# These are Okabe and Ito's colours and three of Tol's, which colour-blind readers can tell apart.
# Each has its own marker, which tells the curves apart in a grey print.
COLOURS = tuple(
    "#0072B2 #D55E00 #009E73 #CC79A7 #E69F00 #000000 #56B4E9 #882255 #999933 #332288".split()
)
MARKERS = "os^DvXP<>p"
COLUMN, TEXT_WIDTH = 3.4, 7.0  # the widths of one column of a journal and of two, in inches
DPI = 150  # of a PNG file, and of the parts of a PDF file that are rasterised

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
    "axes.axisbelow": True,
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
    """Use the matplotlib settings of thbcore's figures, whose fonts have their size in print.

    Returns:
        A context. Make and save figures inside it.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import thbcore
        >>> with thbcore.print_style():
        ...     figure = Figure((3.4, 2.6), layout="constrained")
        ...     lines = figure.subplots().plot([0, 1], [0, 1])
        ...     figure.savefig("line.pdf")
    """
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's name
        yield


class PrintFigure(Figure):
    """A figure that keeps the settings for print, also if it is drawn or saved later."""

    def draw(self, renderer: RendererBase) -> None:
        with print_style():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with print_style():
            super().savefig(*arguments, **options)


def curve_style(number: int, points: int = 1) -> dict[str, Any]:
    """The colour and marker of style `number`, as keyword arguments for `plot`.

    On a curve with many `points`, only some get a marker. Which ones depends on the style, so that
    the markers of curves that coincide do not hide each other.
    """
    step = max(round(points / 10), 1)
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": MARKERS[number % len(MARKERS)],
        "markevery": (number % step, step),
        "markerfacecolor": "white",
        "markeredgewidth": 0.8,
    }


def literal(text: str) -> str:
    """A user's text, changed so that matplotlib prints it as ordinary text.

    matplotlib reads dollar signs as mathematics, and hides a label that begins with an underscore.
    """
    return text.replace("\\", "/").replace("$", r"\$").lstrip("_")


def with_mathematics(label: str) -> str:
    """A user's label for matplotlib, with its simple formulas set and the rest as it is."""
    return "".join(f"${part}$" if formula else literal(part) for part, formula in parts_of(label))


@lru_cache(maxsize=4096)
def width_of(text: str, size: float) -> float:
    """The width in inches of the longest line of a text, at a font size in points."""
    font, widths = FontProperties(size=size), [0.0]
    for line in filter(None, text.split("\n")):
        math = "$" in line.replace(r"\$", "")
        line = line if math else line.replace(r"\$", "$")
        widths.append(text_to_path.get_text_width_height_descent(line, font, math)[0])
    return max(widths) / 72


def fitted(text: str, inches: float, size: float = 9) -> str:
    """The text broken into lines of at most `inches`, at a font size in points.

    Lines break between words where possible, and never within mathematics.
    """
    if width_of(text, size) <= inches:
        return text
    lines = [""]
    for word in re.findall(r"(?:\\\$|\$.*?\$|[^ ])+ *", text):
        parts = [word] if width_of(word, size) <= inches else re.findall(r"\\\$|\$.*?\$|.", word)
        for part in parts:
            if lines[-1] and width_of(lines[-1] + part, size) > inches:
                lines.append("")
            lines[-1] += part
    return "\n".join(line.strip() for line in lines)


def _log_label(value: float, span: tuple[float, float]) -> str:
    """The label of a tick on a logarithmic axis with some limits: 0.02, or else 2·10⁻²."""
    if span[1] < 150 * span[0] and 1e-3 <= span[0] <= span[1] < 1e5:
        return f"{value:g}"
    digits, power = f"{value:.3e}".split("e")
    digits = digits.rstrip("0").rstrip(".")
    factor = "" if digits == "1" else rf"{digits}{{\cdot}}"
    return f"${factor}10^{{{int(power)}}}$"


def log_ticks(axis: Axis, most: int = 6) -> None:
    """Give a logarithmic axis ticks that suit its present limits."""
    low, high = sorted(axis.get_view_interval())
    steps = (1, 2, 5) if high < 20 * low else (1, 3) if high < 150 * low else (1,)
    locator = (
        LogLocator(subs=steps, numticks=most)
        if high > 4 * low
        else MaxNLocator(most - 2, steps=[1, 2, 5, 10])
    )
    axis.set_major_locator(locator)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: _log_label(value, (low, high))))


def logarithmic(axes: Axes, which: str) -> None:
    """Make the axes named in `which` ("x", "y" or "xy") logarithmic, with ticks that suit the data.

    Call this after the curves are drawn. An axis without positive values stays linear.
    """
    for name in which:
        lines = [np.asarray(getattr(line, f"get_{name}data")(), dtype=float) for line in axes.lines]
        if any((values > 0).any() for values in lines):
            axes.set(**{f"{name}scale": "log"})
            log_ticks(getattr(axes, f"{name}axis"))


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format of the path's suffix. CSV holds the plotted data."""
    if path.suffix == ".csv":
        write_text(path, data_of(figure))
        return
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=DPI)


def _rasterise(pdf: Path, png: Path) -> None:
    """Write the page of a PDF file as a PNG file."""
    document = PdfDocument(pdf.read_bytes())
    with closing(document), replacing(png) as temporary:
        image = document[0].render(DPI / 72).to_pil()
        image.save(temporary, "png", dpi=(DPI, DPI), compress_level=3)


def publish(figure: Figure, folder: Path, stem: str) -> None:
    """Write a figure into `folder` as STEM.png and STEM.pdf, and its data as STEM.data.csv.

    A chart's PNG is made from its PDF, which is far quicker than drawing it again. A mesh's is not,
    since the PDF's thinnest lines would become a pixel wide and hide the small elements.
    """
    png, pdf, data = (folder / f"{stem}.{suffix}" for suffix in ("png", "pdf", "data.csv"))
    save(figure, pdf)
    save(figure, data)
    if any(axes.collections for axes in figure.axes):
        save(figure, png)
    else:
        _rasterise(pdf, png)
