"""Numbers, ranges and lists as text, and sentences and headings as HTML.

In HTML all text is escaped. Only our own notation becomes markup.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from latex2mathml.converter import convert
from markupsafe import Markup, escape

from thbcore.output.figures.style import parts_of
from thbcore.support.arrays import grouped_by

NAMED = 5  # the most values or runs that one sentence lists
_SUBSCRIPTED = re.compile(r"\b(C|θ)_([a-z]+)(_sharp)?\b")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 3) -> str:
    """A number as text with `digits` significant digits, such as 0.125 or 1.25·10⁻⁷."""
    if abs(value) < 1e5 and (value == round(value) or abs(value) >= 10 ** (digits - 1)):
        return f"{value:.0f}".replace("-", "−")
    text, _, power = f"{value:#.{digits}g}".replace("-", "−").partition("e")
    text = text.removesuffix(".")
    if not power:
        return text
    factor = "" if re.fullmatch(r"1(\.0*)?", text) else f"{text}·"
    return f"{factor}10{str(int(power.replace('−', '-'))).translate(_RAISED)}"


def printed(values: Sequence[float], form: str = "", digits: int | None = None) -> list[str]:
    """The numbers of a column as texts with equally many decimals; "" for one that is not finite.

    Without a format, or with a number of significant `digits`, it follows from their range.
    """
    array = np.asarray(values, dtype=float)
    sizes = abs(array[np.isfinite(array) & (array != 0)])
    low, high = (sizes.min(), sizes.max()) if len(sizes) else (1, 1)
    # Fixed decimals suit neither huge numbers, nor a column in which all would be printed as 0.
    fits = form.endswith("f") and 10.0 ** -int(form[1:-1]) <= high < 1e5
    if form == "d" or (not form and (sizes % 1 == 0).all() and high < 1e9):
        form = ".0f"
    elif digits or not form or form.endswith("g") or (form.endswith("f") and not fits):
        digits = digits or (int(form[1:-1]) if form.endswith("g") else 3)
        is_plain = low >= 1e-3 and high < min(1e5, 1e3 * low) and not form.endswith("e")
        decimals = max(digits - 1 - int(np.floor(np.log10(max(low, high / 30)))), 0)
        form = f".{decimals}f" if is_plain else f".{digits - 1}e"
    return [format(value, "z" + form) if np.isfinite(value) else "" for value in array]


def span(values: Iterable[float], form: str = "", digits: int = 3) -> str:
    """The range of the finite values as text, such as "1.5 – 2.5"; empty if there are none.

    Ends that print alike are given once. `form` is a format specification for them.
    """
    finite = [value for value in values if np.isfinite(value)]
    ends = [min(finite), max(finite)] if finite else []
    texts = (format(end, form) if form else number(end, digits) for end in ends)
    return " – ".join(dict.fromkeys(texts))


def listing(words: Sequence[str], last: str = "and", most: int = NAMED) -> str:
    """Words as a list in a sentence, with "…" in place of some if there are more than `most`."""
    words = words if len(words) <= most else [*words[: most - 1], "…", words[-1]]
    comma = "; " if any("," in word for word in words) else ", "
    return f" {last} ".join(filter(None, [comma.join(words[:-1]), *words[-1:]]))


def like_notes(notes: Iterable[str]) -> list[list[str]]:
    """Some notes in groups, within which they differ only in their numbers."""
    numbers = re.compile(r"[-−]?\d[\d.]*(e[-+]?\d+)?|(?<=iteration)s \d+ to(?= )")
    return list(grouped_by(notes, lambda note: numbers.sub("", note)).values())


def prose(text: str) -> Markup:
    """A sentence with `code` between backticks set as code, and C_up with its subscript."""
    html = re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text)))
    html = html.replace("Lambda0_sharp", "sharp Λ₀")
    html = _SUBSCRIPTED.sub(lambda m: f"{'sharp ' if m[3] else ''}{m[1]}<sub>{m[2]}</sub>", html)
    return Markup(html)


def heading(text: str) -> Markup:
    """A heading, with the simple formulas that a user may have put between dollar signs."""
    parts = (Markup(convert(part)) if formula else prose(part) for part, formula in parts_of(text))
    return Markup().join(parts)


def with_powers(text: str) -> Markup:
    """A description from the catalogue, with powers such as r^(2/3) raised."""
    return Markup(re.sub(r"\^(?:\((.*?)\)|([\w.]*\w))", r"<sup>\1\2</sup>", str(escape(text))))
