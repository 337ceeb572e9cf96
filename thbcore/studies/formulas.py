"""Columns that are formulas of others, such as `error^2`, `eoc(error_l2)` and `rate(error_l2)`.

The name of such a column is its formula, with the columns in it in their standard spelling.
"""

import re
from collections.abc import Callable

from thbcore.adaptivity.columns import Column
from thbcore.expressions.grammar import CONSTANTS, parse_with
from thbcore.expressions.graph import Node, coordinate
from thbcore.expressions.tokens import CALLS, KEYWORDS, SPELLINGS, symbols
from thbcore.support.errors import InputError, excerpt

_WORD = re.compile(r"[\d.]+(?:[eE][-+]?\d+)?|([A-Za-z_]\w*(?:\.[A-Za-z_]\w*)*)", re.ASCII)
_NO_COLUMNS = {*CALLS, *CONSTANTS, *KEYWORDS, *SPELLINGS, "piecewise"}
_SIGNS = {"*": r"\cdot ", "%": r"\ \mathrm{mod}\ ", "<=": r"\leq ", ">=": r"\geq ", "pi": r"\pi "}


def is_formula(name: str) -> bool:
    """Whether a name is more than one word of letters, digits and points."""
    return not re.fullmatch(r"[A-Za-z_][\w.]*", name, re.ASCII)


def rate_in(name: str) -> tuple[str, str]:
    """The pair ("eoc", X) for eoc(X), and likewise for rate(X); and else ("", name)."""
    match = re.fullmatch(r"\s*(eoc|rate)\s*\((.*)\)\s*", name, re.IGNORECASE)
    # In rate(a) / rate(b) the first parenthesis closes before the end.
    inner = match[2] if match else ")"
    closes = any(inner[:n].count(")") > inner[:n].count("(") for n in range(len(inner) + 1))
    return (match[1].lower(), inner.strip()) if match and not closes else ("", name)


def renamed(formula: str, rename: Callable[[str], str]) -> str:
    """A formula with a function applied to the name of each column in it."""

    def new(word: re.Match[str]) -> str:
        return rename(word[1]) if word[1] and word[1].lower() not in _NO_COLUMNS else word[0]

    return _WORD.sub(new, formula)


def _masked(formula: str) -> tuple[str, list[str]]:
    """A formula in the names c0, c1 and so on, and the columns that these stand for.

    The grammar knows neither points in a name nor letter case, which tells m from M.
    """
    columns: dict[str, int] = {}
    text = renamed(formula, lambda name: f" c{columns.setdefault(name, len(columns))} ")
    return text, list(columns)


def columns_in(name: str) -> list[str]:
    """The plain columns from which a column is computed."""
    return _masked(rate_in(name)[1])[1]


def fitted_rate_in(name: str) -> str:
    """The fitted rate that a column is or is computed from, and whose doubts it shares; or ""."""
    return name if rate_in(name)[0] == "rate" else "rate" if "rate" in columns_in(name) else ""


def expression_of(formula: str) -> Node:
    """The expression of a formula without a rate. Its variables are the `columns_in` it."""
    if re.search(r"\b(eoc|rate)\s*\(", formula):
        raise InputError(f"{excerpt(formula)}: put eoc( ) or rate( ) around the whole formula")
    text, columns = _masked(formula)
    if formula.count("(") != formula.count(")"):
        hint = "inside [ ], put quotes around a formula with a comma"
        raise InputError(f"{excerpt(formula)}: its parentheses do not match; {hint}")
    if not columns:
        raise InputError(f"{excerpt(formula)} names no column")
    try:
        return parse_with(text, 0, {f"c{n}": coordinate(n) for n in range(len(columns))})
    except InputError as error:
        cause = str(error).partition(" (character")[0]
        cause = re.sub(r"\bc(\d+)\b", lambda masked: columns[int(masked[1])], cause)
        raise InputError(f"{excerpt(formula)}: {cause}") from None


def _upright(text: str) -> str:
    return r"\mathrm{" + re.sub(r"[^A-Za-z0-9,]", r"\\ ", text) + "}" if text else ""


def _as_factor(column: Column) -> str:
    """The heading of a column as mathematics, in parentheses if it is more than one symbol."""
    parts = (heading := column.tex or column.words).split("$")
    math = "".join(part if n % 2 else _upright(part) for n, part in enumerate(parts))
    return f"{{({math})}}" if re.search(r"[ /-]", heading) else f"{{{math}}}"


def _typeset(words: list[str], factors: dict[str, str], only_one: bool = False) -> str:
    """Take the symbols up to a closing parenthesis, or only one factor, and set them in TeX."""
    math = ""
    while words and (word := words.pop(0)) != ")":
        if word == "**":
            math += f"^{{{_typeset(words, factors, True)}}}"
        elif word == "(":
            inner = _typeset(words, factors)
            is_exponent = only_one and not math and words[:1] != ["**"]
            math += inner if is_exponent else f"({inner})"
        else:
            name = rf"\ {_upright(word)}\ " if word in KEYWORDS else _upright(word)
            sign = _SIGNS.get(word, word.replace("e", r"\mathrm{e}"))
            math += factors.get(word) or (name if word[0].isalpha() and word != "pi" else sign)
        if only_one and word not in ("+", "-", *CALLS) and words[:1] != ["**"]:
            break
    return math


def column_of(name: str, plain: Callable[[str], Column]) -> Column:
    """How the column of a formula is shown, given how the plain ones are."""
    function, inner = rate_in(name)
    if function:
        of = column_of(inner, plain) if is_formula(inner) else plain(inner)
        words, tex = (f"{function} of {text}" if text else "" for text in (of.words, of.tex))
        why = "too few iterations have a positive value" if function == "rate" else ""
        return Column(name, words, tex, form=".2f", empty=why)
    expression_of(name)  # which refuses a text that is no formula
    text, names = _masked(name)
    used = {f"c{n}": plain(one) for n, one in enumerate(names)}
    math = _typeset(symbols(text), {key: _as_factor(one) for key, one in used.items()})
    is_log = any(one.log for one in used.values())
    return Column(name, name, f"${math}$", log=is_log, empty="its formula has no value here")
