"""The words of a user's formula: the functions that it may call, and how it is cut into tokens.

Each token gets one standard spelling. What print leaves out is put in here: the `*` of 2x, and the
parentheses of √2.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator
from difflib import get_close_matches
from functools import partial, reduce
from typing import NamedTuple

from thbcore.expressions.graph import FUNCTIONS, ONE, ZERO, Node, number, operate
from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt

RECIPROCALS = {
    "cot": "tan",
    "sec": "cos",
    "csc": "sin",
    "coth": "tanh",
    "sech": "cosh",
    "csch": "sinh",
}
# Released cases may use these names under `define`, where they then keep that meaning.
DEFINABLE = (*RECIPROCALS, "erfc", "log1p", "expm1")
_SYNONYMS = {
    "tg": "tan",
    "ctg": "cot",
    "cotan": "cot",
    "cosec": "csc",
    "cosech": "csch",
    "sgn": "sign",
    **{"ar" + name: "a" + name for name in ("sinh", "cosh", "tanh")},
}


def _less(a: Node, b: Node) -> Node:
    return operate("<", a, b)


def where(condition: Node, a: Node, b: Node) -> Node:
    """The value a where a condition holds, and b elsewhere."""
    return operate("where", condition, a, b)


def hypot(a: Node, b: Node) -> Node:
    """The length of the vector (a, b)."""
    return operate("sqrt", a * a + b * b)


def mod(a: Node, b: Node) -> Node:
    """The remainder with the sign of b."""
    return number(math.nan) if b is ZERO else a - b * operate("floor", a / b)


def _reciprocal(name: str, a: Node) -> Node:
    """1 over a function. cot is written as cos / sin, since it is smooth at the poles of tan."""
    return operate("cos", a) / operate("sin", a) if name == "tan" else ONE / operate(name, a)


# For each function: its number of arguments (None for two or more), and what builds its node.
CALLS: dict[str, tuple[int | None, Callable[..., Node]]] = {
    **{name: (2 if name == "atan2" else 1, partial(operate, name)) for name in FUNCTIONS},
    **{name: (1, partial(_reciprocal, other)) for name, other in RECIPROCALS.items()},
    "abs": (1, lambda a: where(_less(a, ZERO), -a, a)),
    "sign": (1, lambda a: _less(ZERO, a) - _less(a, ZERO)),
    "heaviside": (1, lambda a: (_less(ZERO, a) + operate("<=", ZERO, a)) / number(2)),
    "log10": (1, lambda a: operate("log", a) / number(math.log(10))),
    "log2": (1, lambda a: operate("log", a) / number(math.log(2))),
    "floor": (1, partial(operate, "floor")),
    "ceil": (1, lambda a: -operate("floor", -a)),
    "mod": (2, mod),
    "pow": (2, Node.__pow__),
    "hypot": (2, hypot),
    "where": (3, where),
    "max": (None, lambda *values: reduce(lambda a, b: where(_less(a, b), b, a), values)),
    "min": (None, lambda *values: reduce(lambda a, b: where(_less(b, a), b, a), values)),
}


def unknown_name(name: str, defined: Iterable[str], has_argument: bool) -> str:
    """The message for a name that is not known.

    Functions with similar names are mostly different ones, as sinc and sin are. So one is proposed
    only if the name is another for it, or differs by a doubled letter or two swapped ones.
    """
    slips = {re.sub(r"([a-z])\1", r"\1", name)}
    slips |= {name[:n] + name[n + 1] + name[n] + name[n + 2 :] for n in range(len(name) - 1)}
    same = [_SYNONYMS[name]] if name in _SYNONYMS else sorted(slips & {*CALLS, "piecewise"})
    if near := same or ([] if has_argument else get_close_matches(name, list(defined), 1)):
        return f"unknown name {excerpt(name)}; did you mean '{near[0]}'?"
    if has_argument:
        return f"unknown name {excerpt(name)}; the functions are {' '.join(sorted(CALLS))}"
    return f"unknown name {excerpt(name)}"


_LETTERS = "A-Za-z_Α-Ωα-ορ-ωϑϕϵµ"  # without π, which is a name by itself
NAME = f"[{_LETTERS}][{_LETTERS}0-9₀-₉]*|π"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?:(?:np|numpy|math|sympy|sp)\.)?(?P<name>{NAME})"
    r"|(?P<sign>\.?\*\*|\.?[*/^]|[<>]=?|==|&&?|\|\|?|[-+%(),~≤≥√])"
    r"|(?P<power>⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)|(?P<other>\S)"
)
_TYPESET = str.maketrans("−–‐‑×·⋅∗÷", "----****/")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
SPELLINGS = {  # other ways to write an operator or a name, each with its standard spelling
    "^": "**",
    ".^": "**",
    ".**": "**",
    ".*": "*",
    "./": "/",
    "≤": "<=",
    "≥": ">=",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "~": "not",
    "π": "pi",
    "ln": "log",
    **{"arc" + name[1:]: name for name in FUNCTIONS if name.startswith("a")},
    "maximum": "max",
    "minimum": "min",
    "fabs": "abs",
    "absolute": "abs",
    "power": "pow",
    "ceiling": "ceil",
}
KEYWORDS = ("if", "else", "and", "or", "not")


class Token(NamedTuple):
    """A part of a formula."""

    # "number", "name", "sign", "other" or "end"; "raised" for a number that is typed as a
    # superscript; "implied" for a sign that is not typed at all.
    kind: str
    word: str
    column: int  # counted from 1


def standard_name(name: str) -> str:
    """A name in lower case, with one form of each Greek letter and digit."""
    return unicodedata.normalize("NFKC", name.strip()).lower()


def _typed_tokens(text: str) -> Iterator[Token]:
    for match in _TOKEN.finditer(text.translate(_TYPESET)):
        kind = str(match.lastgroup)
        word, column = match[kind], match.start() + 1
        word = standard_name(word) if kind == "name" else word.lower()
        if kind == "power":
            yield Token("sign", "**", column)
            yield Token("raised", word.translate(_SUPERSCRIPTS), column)
        else:
            yield Token(kind, SPELLINGS.get(word, word), column)
    yield Token("end", "", len(text) + 1)


def _is_value(token: Token, defined: Container[str]) -> bool:
    """Whether a token is a number, or a name that stands for a value."""
    if token.kind == "name":
        return token.word in defined or token.word not in (*KEYWORDS, *CALLS, "piecewise")
    return token.kind in ("number", "raised")


def tokens_of(text: str, defined: Container[str] = ()) -> list[Token]:
    """The tokens of a text, and one of the kind "end". `defined` has the user's names.

    A `*` is implied between a factor and a name, a root or a parenthesis, but not before a number.
    The parser refuses it where it could be read in two ways.
    """
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(f"the expression has more than {limits.EXPRESSION_CHARACTERS} characters")
    tokens, after_root = list[Token](), False
    for token in _typed_tokens(text):
        kind, word, column = token
        starts_factor = word in ("(", "√") or (kind == "name" and word not in KEYWORDS)
        if tokens and starts_factor and (tokens[-1].word == ")" or _is_value(tokens[-1], defined)):
            tokens.append(Token("implied", "*", column))
        if after_root and _is_value(token, defined):
            tokens += [Token("implied", "(", column), token, Token("implied", ")", column)]
        else:
            tokens.append(Token("name", "sqrt", column) if word == "√" else token)
        after_root = word == "√"
    return tokens


def symbols(text: str) -> list[str]:
    """The numbers, names, operators and punctuation of a text, in their standard spelling."""
    return [token.word for token in tokens_of(text)[:-1]]


def as_typed(text: str, token: Token) -> str:
    """A name in the letter case in which it stands in a text."""
    return unicodedata.normalize("NFKC", text[token.column - 1 :][: len(token.word)])


def matlab_reads_otherwise(text: str) -> bool:
    """Whether a text has Matlab's dotted operators and a chain a^b^c, which is (a^b)^c there."""
    if not re.search(r"\.\s*\^|\.[*/]", text):
        return False
    in_power = [False]  # for each open parenthesis, whether the present factor has a power
    words = symbols(text)
    for before, word in zip(["", *words], words, strict=False):
        is_sign = word in ("+", "-") and before in ("**", "+", "-")
        if word == "(":
            in_power.append(False)
        elif word == ")":
            in_power = in_power[:-1] or [False]
        elif word == "**" and in_power[-1]:
            return True
        elif not (is_sign or re.match(r"-?[\w.]", word)) or word in KEYWORDS:
            in_power[-1] = word == "**"
    return False
