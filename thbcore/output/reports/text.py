"""Numbers, ranges and lists as text, and sentences and headings as HTML.

In HTML all text is escaped. Only our own notation becomes markup.
"""

import math
import re
from collections.abc import Iterable, Sequence

from latex2mathml.converter import convert
from markupsafe import Markup, escape

from thbcore.output.figures.style import parts_of

NAMED = 5  # the most values or runs that one sentence lists
_SUBSCRIPTED = re.compile(r"\b(C|θ)_([a-z]+)(_sharp)?\b")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 3) -> str:
    """A number as text with `digits` significant digits, such as 0.125 or 1.25·10⁻⁷."""
    if abs(value) < 1e5 and (value == round(value) or abs(value) >= 10 ** (digits - 1)):
        return f"{value:.0f}".replace("-", "−")
    text, _, power = f"{value:#.{digits}g}".replace("-", "−").partition("e")
    if not power:
        return text
    factor = "" if text.rstrip("0") == "1." else f"{text}·"
    return f"{factor}10{str(int(power.replace('−', '-'))).translate(_RAISED)}"


def span(values: Iterable[float], form: str = "", digits: int = 3) -> str:
    """The range of the finite values as text, such as "1.5 – 2.5"; empty if there are none.

    Ends that print alike are given once. `form` is a format specification for them.
    """
    finite = [value for value in values if math.isfinite(value)]
    ends = [min(finite), max(finite)] if finite else []
    return " – ".join(
        dict.fromkeys(format(end, form) if form else number(end, digits) for end in ends)
    )


def listing(words: Sequence[str], last: str = "and", most: int = NAMED) -> str:
    """Words as a list in a sentence, with "…" in place of some if there are more than `most`."""
    words = words if len(words) <= most else [*words[: most - 1], "…", words[-1]]
    comma = "; " if any("," in word for word in words) else ", "
    return f" {last} ".join(filter(None, [comma.join(words[:-1]), *words[-1:]]))


def prose(text: str) -> Markup:
    """A sentence with `code` between backticks set as code, and C_up with its subscript."""
    html = re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text)))
    html = html.replace("Lambda0_sharp", "sharp Λ₀")
    return Markup(
        _SUBSCRIPTED.sub(lambda m: f"{'sharp ' if m[3] else ''}{m[1]}<sub>{m[2]}</sub>", html)
    )


def heading(text: str) -> Markup:
    """A heading, with the simple formulas that a user may have put between dollar signs."""
    return Markup().join(
        Markup(convert(part)) if formula else prose(part) for part, formula in parts_of(text)
    )


def with_powers(text: str) -> Markup:
    """A description from the catalogue, with powers such as r^(2/3) raised."""
    return Markup(re.sub(r"\^(?:\((.*?)\)|([\w.]*\w))", r"<sup>\1\2</sup>", str(escape(text))))
