"""A user's expression as MathML, in the shape in which it was typed.

The expression has been checked before. Its symbols are in an order that Python's own parser reads,
so that builds the tree here. Names and numbers are masked for it, and nothing is ever evaluated.
"""

import ast
import re
from collections.abc import Iterable
from contextlib import suppress

from markupsafe import Markup

from thbcore.expressions.tokens import KEYWORDS, symbols

LONGEST = 120  # symbols; a longer expression is shown as it was typed
_SPELLED = "alpha beta gamma delta epsilon eps kappa lambda mu nu pi rho sigma tau theta phi omega"
_GREEK = dict(zip(_SPELLED.split(), "αβγδεεκλμνπρστθφω", strict=True))
_SIGNS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "−",
    ast.UAdd: "+",
    ast.USub: "−",
    ast.Mod: "mod",
    ast.Lt: "<",
    ast.LtE: "≤",
    ast.Gt: ">",
    ast.GtE: "≥",
    ast.Eq: "=",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
}
# How tightly each kind of term binds. One that binds less than its place needs gets parentheses.
CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, POWER, ATOM = range(7)
Term = tuple[Markup, int]


def _tag(name: str, *parts: str) -> Markup:
    """An element with some content, which is escaped unless it is `Markup`."""
    return Markup(f"<{name}>{{}}</{name}>").format(Markup().join(parts))


def _joined(sign: str, parts: Iterable[Markup]) -> Markup:
    return _tag("mrow", _tag("mo", sign).join(parts))


def _fenced(part: Markup, left: str = "(", right: str = ")") -> Markup:
    fence = Markup('<mo stretchy="false" lspace="0" rspace="0">{}</mo>')
    return _tag("mrow", fence.format(left), part, fence.format(right))


def _word(word: str) -> Term:
    """A name or a number."""
    if match := re.fullmatch(r"([\d.]+)e\+?(-?)0*(\d+)", word):
        power = _tag("msup", _tag("mn", "10"), _tag("mn", match[2].replace("-", "−") + match[3]))
        return (
            (power, POWER)
            if float(match[1]) == 1
            else (_joined("·", [_tag("mn", match[1]), power]), PRODUCT)
        )
    if re.match(r"[-\d.]", word):
        return _tag("mn", word.replace("-", "−").removesuffix(".0")), ATOM
    if match := re.fullmatch(r"(\D+?)_?(\d+)", word):
        return _tag("msub", _word(match[1])[0], _tag("mn", match[2])), ATOM
    return _tag("mi", _GREEK.get(word, word)), ATOM


class _Writer:
    """Writes the tree of an expression, whose masked names are keys of `words`."""

    def __init__(self, words: dict[str, str]) -> None:
        self.words = words

    def at(self, node: ast.expr, least: int = CHOICE) -> Markup:
        """A term in a place that needs it to bind at least so tightly."""
        markup, binding = self.term(node)
        return markup if binding >= least else _fenced(markup)

    def term(self, node: ast.expr) -> Term:
        """The MathML of a node, and how tightly it binds."""
        match node:
            case ast.Name(id=name):
                return _word(self.words[name])
            case ast.BinOp(left, ast.Div(), right):
                return _tag("mfrac", self.at(left), self.at(right)), PRODUCT
            case ast.BinOp(left, ast.Pow(), right):
                return _tag("msup", self.at(left, ATOM), self.at(right)), POWER
            case ast.BinOp(left, ast.Mult(), right):  # a leading sign needs no parentheses
                first = self.at(left, SUM if isinstance(left, ast.UnaryOp) else PRODUCT)
                return _joined("·", [first, self.at(right, PRODUCT)]), PRODUCT
            case ast.BinOp(left, ast.Mod(), right):
                return _joined("mod", [self.at(left, POWER), self.at(right, POWER)]), COMPARISON
            case ast.BinOp(left, sign, right):
                return _joined(
                    _SIGNS[type(sign)], [self.at(left, SUM), self.at(right, PRODUCT)]
                ), SUM
            case ast.UnaryOp(sign, operand):
                markup = _tag("mrow", _tag("mo", _SIGNS[type(sign)]), self.at(operand, PRODUCT))
                return markup, LOGIC if isinstance(sign, ast.Not) else SUM
            case ast.BoolOp(sign, values):
                return _joined(_SIGNS[type(sign)], (self.at(v, COMPARISON) for v in values)), LOGIC
            case ast.Compare(left, signs, others):
                links = zip(signs, others, strict=True)
                rest = (_tag("mo", _SIGNS[type(s)]) + self.at(other, SUM) for s, other in links)
                return _tag("mrow", self.at(left, SUM), *rest), COMPARISON
            case ast.IfExp(test, body, otherwise):
                first = _joined("if", [self.at(body, LOGIC), self.at(test, LOGIC)])
                return _joined("else", [first, self.at(otherwise)]), CHOICE
            case ast.Tuple(elts=parts):
                return _fenced(_joined(",", map(self.at, parts))), ATOM
            case ast.Call(ast.Name(id=name), arguments):
                return self.call(self.words[name], _joined(",", map(self.at, arguments))), ATOM
        raise SyntaxError

    @staticmethod
    def call(name: str, arguments: Markup) -> Markup:
        if name == "sqrt":
            return _tag("msqrt", arguments)
        if name == "abs":
            return _fenced(arguments, "|", "|")
        return _tag("mrow", _tag("mi", name), _fenced(arguments))


def mathml(text: str) -> Markup:
    """An expression as an element `math`, or as `code` if it is too long to be set."""
    words, source = dict[str, str](), list[str]()
    for word in symbols(text):
        if word not in KEYWORDS and re.match(r"-?[\w.]", word):
            source.append(f"v{len(source)}")
            words[source[-1]] = word
        else:
            source.append(word)
    if len(source) <= LONGEST:
        with suppress(SyntaxError):
            tree = ast.parse(" ".join(source), mode="eval").body
            return _tag("math", _Writer(words).at(tree))
    return _tag("code", text)
