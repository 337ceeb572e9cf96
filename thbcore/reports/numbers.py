"""Numbers as they are read in a sentence or a cell."""

import math
from collections.abc import Iterable

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 3) -> str:
    """A factor just below 1 gets two digits beyond its nines."""
    if 1e-12 < 1 - value < 1e-2:
        digits = max(digits, 2 - math.ceil(math.log10(1 - value)))
    if abs(value) < 1e5 and (value == round(value) or abs(value) >= 10 ** (digits - 1)):
        return f"{value:.0f}".replace("-", "−")
    text, _, power = f"{value:#.{digits}g}".replace("-", "−").partition("e")
    if not power:
        return text
    factor = "" if text.rstrip("0") == "1." else f"{text}·"
    return f"{factor}10{str(int(power.replace('−', '-'))).translate(_RAISED)}"


def span(values: Iterable[float], form: str = "") -> str:
    """From the least to the largest of the values that are known."""
    known = [value for value in values if math.isfinite(value)]
    ends = [min(known), max(known)] if known else []
    return " – ".join(dict.fromkeys(format(end, form) if form else number(end) for end in ends))


def counted(count: int, noun: str) -> str:
    """1 run, 2 runs."""
    return f"{count} {noun}" + "s" * (count != 1)
