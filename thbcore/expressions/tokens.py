"""Cutting a user's formula into tokens, each in one standard spelling.

What print leaves out is put in here: the `*` of 2x, and the parentheses of √2.
"""

import re
import unicodedata
from collections.abc import Container, Iterator
from typing import NamedTuple

from thbcore.expressions.graph import FUNCTIONS
from thbcore.support import limits
from thbcore.support.errors import InputError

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
_OTHER_FUNCTIONS = "abs sign heaviside log10 log2 floor ceil mod pow hypot where max min piecewise"
RECIPROCALS = {
    "cot": "tan",
    "sec": "cos",
    "csc": "sin",
    "coth": "tanh",
    "sech": "cosh",
    "csch": "sinh",
}
FUNCTION_NAMES = (*FUNCTIONS, *RECIPROCALS, *_OTHER_FUNCTIONS.split())
# Released cases may use these names under `define`, where they then keep that meaning.
DEFINABLE = (*RECIPROCALS, "erfc", "log1p", "expm1")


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
        return token.word in defined or token.word not in (*KEYWORDS, *FUNCTION_NAMES)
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
