"""Sentences and headings as HTML. All text is escaped; only our own notation becomes markup."""

import re

from latex2mathml.converter import convert
from markupsafe import Markup, escape

from thbcore.output.figures.mathematics import parts_of

_SUBSCRIPTED = re.compile(r"\b(C|θ)_(up|lb|drel|opt)(_sharp)?\b")


def prose(text: str) -> Markup:
    """A sentence with `code` between backticks set as code, and C_up with its subscript."""
    html = re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text)))
    html = html.replace("Lambda0_sharp", "sharp Λ₀")
    return Markup(
        _SUBSCRIPTED.sub(lambda m: "sharp " * bool(m[3]) + f"{m[1]}<sub>{m[2]}</sub>", html)
    )


def heading(text: str) -> Markup:
    """A heading, with the simple formulas that a user may have put between dollar signs."""
    return Markup().join(
        Markup(convert(part)) if formula else prose(part) for part, formula in parts_of(text)
    )


def with_powers(text: str) -> Markup:
    """A description from the catalogue, with powers such as r^(2/3) raised."""
    return Markup(re.sub(r"\^(?:\((.*?)\)|([\w.]*\w))", r"<sup>\1\2</sup>", str(escape(text))))
