"""The style that all printed figures share, and helpers for their text and axes.

Figures are made at the size at which a journal prints them, so font sizes are true points. A user's
label may have simple mathematics between dollar signs. Anything else is shown as the text it is.
"""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import matplotlib
import numpy as np
from latex2mathml.converter import convert
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

# These are Okabe and Ito's colours and three of Tol's, which colour-blind readers can tell apart.
# Each has its own marker, which tells the curves apart in a grey print.
COLOURS = tuple(
    "#0072B2 #D55E00 #009E73 #CC79A7 #E69F00 #000000 #56B4E9 #882255 #999933 #332288".split()
)
MARKERS = "os^DvXP<>p"
COLUMN, TEXT_WIDTH = 3.4, 7.0  # the widths of one column of a journal and of two, in inches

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
    "svg.hashsalt": "thbcore",  # or the names inside an SVG file would be random
}
# Only these commands count as mathematics in a label, since LaTeX would run any other.
_COMMANDS = set(
    "alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta kappa lambda mu nu xi pi "
    "rho sigma tau phi varphi chi psi omega Gamma Delta Theta Lambda Pi Sigma Phi Psi Omega "
    "nabla partial sum int sqrt frac cdot times pm leq geq approx sim to log ln max min Vert vert "
    "ell infty mathrm mathbf mathit mathcal hat bar tilde widehat langle rangle star".split()
)
_GROUP = re.compile(r"\{[^{}]*\}")
_DOUBLE_SCRIPT = re.compile(r"\^.(_.)?\^|_.(\^.)?_|[_^][_^]")
_FORMULA = re.compile(r"(?:\\[A-Za-z]+|\\[|,#]|[A-Za-z0-9 .,:;()\[\]{}|/*+=_^'-])+")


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


def norm_in_words(name: str) -> str:
    """What the reader is told of a norm with some name or label, such as "energy norm"."""
    return name if "norm" in name.lower() else f"{name} norm"


def literal(text: str) -> str:
    """A user's text, changed so that matplotlib prints it as ordinary text.

    matplotlib reads dollar signs as mathematics, and hides a label that begins with an underscore.
    """
    return text.replace("\\", "/").replace("$", r"\$").lstrip("_")


def _has_double_script(formula: str) -> bool:
    """Whether a symbol has two superscripts or two subscripts, which only matplotlib accepts."""
    # Primes count as one superscript, together with any that follows them at once.
    text = re.sub("'+", "^a", re.sub(r"'+\^", "^", formula))
    text = "{" + re.sub(r"\\[A-Za-z]+|\\.", "a", text).replace(" ", "") + "}"
    while _GROUP.search(text) and not _DOUBLE_SCRIPT.search(text):
        text = _GROUP.sub("a", text)
    return bool(_DOUBLE_SCRIPT.search(text))


@lru_cache(maxsize=256)
def _is_formula(text: str) -> bool:
    """Whether a text is mathematics that matplotlib, LaTeX and the page can all set."""
    if not _FORMULA.fullmatch(text) or not set(re.findall(r"\\([A-Za-z]+)", text)) <= _COMMANDS:
        return False
    try:
        MathTextParser("path").parse(f"${text}$")
        convert(text)
    except Exception:  # the errors of latex2mathml have no other base class
        return False
    return bool(text.strip()) and not _has_double_script(text)


def parts_of(label: str) -> list[tuple[str, bool]]:
    """A label in parts, each with whether it is a formula. A formula has no dollar signs."""
    parts = label.split("$")
    if len(parts) % 2 == 0 or not all(map(_is_formula, parts[1::2])):
        return [(label, False)]
    return [(part, n % 2 == 1) for n, part in enumerate(parts) if part]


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
    parts = []
    for word in re.findall(r"(?:\\\$|\$.*?\$|[^ ])+ *", text):
        parts += [word] if width_of(word, size) <= inches else re.findall(r"\\\$|\$.*?\$|.", word)
    return "\n".join(in_lines(parts, lambda line: width_of(line, size) <= inches))


def in_lines(parts: Iterable[str], fits: Callable[[str], bool]) -> list[str]:
    """The parts of a text, joined into lines that are as long as fits."""
    lines = [""]
    for part in parts:
        if lines[-1] and not fits(lines[-1] + part):
            lines.append("")
        lines[-1] += part
    return [line.strip() for line in lines]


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
    if high > 4 * low:
        axis.set_major_locator(LogLocator(subs=steps, numticks=most))
    else:
        axis.set_major_locator(MaxNLocator(most - 2, steps=[1, 2, 5, 10]))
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
