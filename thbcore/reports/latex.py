"""Text and numbers as LaTeX that needs no package."""

import re

_GREEK = "alpha beta gamma delta varepsilon theta lambda mu pi sigma varphi omega Lambda Omega"
# These characters must be replaced for LaTeX to print them as they are.
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "…": r"\dots{}",
    "–": "--",
    "−": "$-$",
    "\u00a0": "~",
    "·": r"$\cdot$",
    "≥": r"$\ge$",
    "≤": r"$\le$",
    **{sign: f"$^{n}$" for n, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{n}$" for n, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "⁻": "$^-$",
    **{
        letter: f"$\\{name}$" for letter, name in zip("αβγδεθλμπσφωΛΩ", _GREEK.split(), strict=True)
    },
}


def latex_text(text: str) -> str:
    """The text escaped for LaTeX. Letters beyond Latin-1 are written as their code points."""
    return "".join(
        _LATEX.get(c)
        or (c if ord(c) < 127 or "À" <= c <= "ÿ" and c not in "ÐÞðþ" else f"U+{ord(c):04X}")
        for c in text
    )


def latex_number(text: str) -> str:
    """A printed number such as 1.5e-03 as mathematics; empty for an empty text."""
    formula = re.sub(r"e(-?)\+?0*(\d+)", r" \\cdot 10^{\1\2}", text)
    return f"${formula}$" if text else ""
