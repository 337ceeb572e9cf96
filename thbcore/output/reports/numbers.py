"""Formatting numbers, ranges and lists for the sentences and tables of the report."""

import math
from collections.abc import Iterable, Sequence

NAMED = 5  # the most values or runs that one sentence lists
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


def between(values: Iterable[float], digits: int = 2) -> str:
    """The range of some finite values for a sentence, such as "20 to 44"."""
    return span(values, digits=digits).replace(" – ", " to ")


def listing(words: Sequence[str], last: str = "and", most: int = NAMED) -> str:
    """Words as a list in a sentence, with "…" in place of some if there are more than `most`."""
    words = words if len(words) <= most else [*words[: most - 1], "…", words[-1]]
    comma = "; " if any("," in word for word in words) else ", "
    return f" {last} ".join(filter(None, [comma.join(words[:-1]), *words[-1:]]))
