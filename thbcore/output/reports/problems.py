"""Describing a problem for the reader of the report: its equation, its domain and its data.

An expression is set as MathML, in the shape in which it was typed. It has been checked before. Its
symbols are in an order that Python's own parser reads, so that builds the tree here. Names and
numbers are masked for it, and nothing is ever evaluated.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from markupsafe import Markup

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.expressions.tokens import CALLS, KEYWORDS, as_typed, tokens_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.output.reports.text import number
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.runs.inputs.resolve import resolve
from thbcore.splines.geometry.patch import Patch, Side, names_of_sides
from thbcore.support.messages import counted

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
_SHAPES = {
    ("lshape", 2): "the L-shaped domain (−1, 1)² without the quadrant x > 0, y < 0",
    ("slit", 2): "the square (−1, 1)² with a slit along the positive x axis",
    ("kellogg", 2): "the square (−1, 1)², in four patches",
    ("ring", 2): "a quarter of an annulus",
    ("ring", 3): "a quarter of a hollow cylinder",
    ("fichera", 3): "the cube (−1, 1)³ without the octant x, y, z > 0",
}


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
        product = _joined("·", [_tag("mn", match[1]), power])
        return (power, POWER) if float(match[1]) == 1 else (product, PRODUCT)
    if re.match(r"[-\d.]", word):
        return _tag("mn", word.replace("-", "−").removesuffix(".0")), ATOM
    if match := re.fullmatch(r"(\D+?)_?(\d+)", word):
        return _tag("msub", _word(match[1])[0], _tag("mn", match[2])), ATOM
    if match := re.fullmatch(r"([^_]+)_([xyzw])", word):  # as a derivative is written
        return _tag("msub", _word(match[1])[0], _tag("mi", match[2])), ATOM
    letter = _GREEK.get(word.lower(), word)
    is_capital = word.istitle() and word != "Pi"
    return _tag("mi", letter.title() if is_capital else letter), ATOM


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
                terms = self.at(left, SUM), self.at(right, PRODUCT)
                return _joined(_SIGNS[type(sign)], terms), SUM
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


def _typed_words(text: str) -> list[str]:
    """The symbols of an expression in their standard spelling, but names in their typed case."""
    words, fixed = [], {*KEYWORDS, *CALLS, "piecewise", "true"}
    for token in tokens_of(text)[:-1]:
        typed = as_typed(text, token)
        is_free = token.kind == "name" and token.word not in fixed and typed.lower() == token.word
        words.append(typed if is_free else token.word)
    return words


def mathml(text: str) -> Markup:
    """An expression as an element `math`, or as `code` if it is too long to be set."""
    words, source = dict[str, str](), list[str]()
    for word in _typed_words(text):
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


@dataclass(frozen=True)
class WrittenOut:
    """A problem as text for the report."""

    name: str
    title: str  # of the equation, if its formula does not show what it is
    equation: str
    domain: str
    data: list[tuple[str, Markup]]  # pairs of a symbol and its formula
    definitions: dict[Markup, list[Markup]]  # the user's own names, each with its formulas
    remark: str  # the description of a built-in problem; empty for a user's own
    operators: str  # what the equation means on a surface or a curve


def _built_in(name: str, dim: int) -> ProblemData:
    """A problem of the catalogue."""
    return resolve({"problem": name, "dim": dim}, None).problem


def _is_closed(data: ProblemData) -> bool:
    """Whether a domain has no boundary."""
    return bool(problem_of(data).geometry.mesh.gluing.inner.all())


def _embedding(data: ProblemData) -> str:
    """What a surface or a curve is, such as "closed curve in the plane"; else empty."""
    dim, space_dim = data.domain.dim, data.domain.space_dim
    if dim == space_dim:
        return ""
    words = f"{'curve' if dim == 1 else 'surface'} in {'the plane' if space_dim == 2 else 'space'}"
    return f"closed {words}" if _is_closed(data) else words


def _remark_on_operators(data: ProblemData, equation: str) -> str:
    """What an equation means on a surface or a curve, as sentences; empty for other domains."""
    if not _embedding(data):
        return ""
    noun = "curve" if data.domain.dim == 1 else "surface"
    laplacian = ", so Δ is the Laplace–Beltrami operator" if "Δ" in equation else ""
    closed = f" The {noun} has no boundary." if _is_closed(data) else ""
    return f"All derivatives are along the {noun}{laplacian}.{closed}"


def _domain(data: ProblemData) -> str:
    """The domain in words: a known one by name, and any other by its patches and a box round it."""
    dim, patches = data.domain.dim, data.domain.patches
    if data.domain_name:
        return data.domain_name
    if data.geometry == Patch.box(dim):
        return {1: "the unit interval", 2: "the unit square"}.get(dim, f"the unit cube, d = {dim}")
    for (name, of_dim), words in _SHAPES.items():
        if of_dim == dim and _built_in(name, dim).geometry == data.geometry:
            return words
    columns = zip(*(point for patch in patches for point in patch.control_points), strict=True)
    box = " × ".join(f"[{number(min(values))}, {number(max(values))}]" for values in columns)
    kind = "NURBS" if any(patch.weights for patch in patches) else "B-spline"
    patches_in_words = f"{len(patches)} {kind} {'patches' if patches[1:] else 'patch'}"
    noun = f"{words}, made" if (words := _embedding(data)) else "domain"
    return f"a {noun} of {patches_in_words} within {box}"


def _sides(data: ProblemData, given: Sequence[int | Side] | None) -> str:
    """The sides of a boundary condition: by their names, as a list, or as a count if many."""
    if given is None:
        return (
            "the other sides"
            if data.conditions[1:] or data.equation.hinged_sides
            else "the boundary"
        )
    left, words = set(map(data.domain.number, given)), []
    for name, sides in names_of_sides(data.domain, data.side_names).items():
        if (numbers := set(map(data.domain.number, sides))) <= left:
            words.append(name)
            left -= numbers
    unnamed = (side for side in given if data.domain.number(side) in left)
    words += [str(list(side) if isinstance(side, tuple) else side) for side in unnamed]
    if len(words) >= 9:
        return counted(len(words), "side")
    return f"{'sides' if words[1:] else 'side'} {', '.join(words)}"


def _description(data: ProblemData) -> str:
    """The catalogue's description of a built-in problem.

    It is empty for a user's problem, even one that has the name of a built-in one.
    """
    entry, dim = CATALOGUE.get(data.name), data.domain.dim
    if entry and dim in entry.dims and _built_in(data.name, dim) == data:
        return entry.description.partition(" on ")[0]  # the page names the domain itself
    return ""


def _formula(given: Any) -> Markup:
    """An expression, a vector of them in a line, or a matrix of them as a table in parentheses."""
    if not isinstance(given, list | tuple):
        return mathml(str(given))
    if not isinstance(given[0], list | tuple):
        return Markup("({})").format(Markup(", ").join(map(_formula, given)))
    in_span = Markup("<span>{}</span>").format
    rows = (Markup().join(in_span(_formula(entry)) for entry in row) for row in given)
    return Markup('<span class="matrix">{}</span>').format(Markup().join(map(in_span, rows)))


def _on_sides(data: ProblemData) -> Iterator[tuple[str, Markup]]:
    """The two sides of each boundary condition that holds somewhere, and is not that of u."""
    flux, value = data.equation.written.flux, data.equation.written.value
    named = {data.domain.number(side) for c in data.conditions for side in c.sides or ()}
    if hinged := data.equation.hinged_sides:
        named.update(map(data.domain.number, hinged))
        right = _formula(data.dirichlet) if data.dirichlet else Markup("that of u")
        yield f"on {_sides(data, hinged)}: {data.equation.words['hinged']}, with u", right
    has_others = len(named) < (~problem_of(data).geometry.mesh.gluing.inner).sum()
    for condition in data.conditions:
        if condition.sides is None and (condition.data is None or not has_others):
            continue
        # α is the contraction factor on the page, so the Robin coefficient is κ.
        left = {"dirichlet": value, "neumann": flux, "robin": f"{flux} + κ u"}[condition.kind]
        right = _formula(condition.data) if condition.data else Markup("that of u")
        if condition.coefficient:
            right += Markup(", with κ = {}").format(_formula(condition.coefficient))
        yield f"on {_sides(data, condition.sides)}: {left}", right


def written_out(data: ProblemData) -> WrittenOut:
    """A problem's equation, domain and data as text, without data derived from its solution."""
    written, report = data.equation.written, data.task.report
    equation = f"{written.left_side} = {report.right_side}"
    inside = written.symbols | {"u": data.solution, "f": data.source}
    formulas = [
        *((symbol, _formula(text)) for symbol, text in inside.items() if text),
        *_on_sides(data),
        *((words, _formula(text)) for words, text in report.data(data, partial(_sides, data))),
    ]
    # A case keeps the names that it defines in lower case, but its formulas as they were typed.
    texts = (*data.formulas, *dict(data.define).values())
    typed = {word.lower(): word for text in texts for word in _typed_words(text)}
    return WrittenOut(
        data.name,
        "" if data.own_equation else written.title,
        "the equation of your own solver" if data.own_equation else equation,
        _domain(data),
        formulas,
        {mathml(typed.get(name, name)): [mathml(text)] for name, text in data.define},
        _description(data),
        _remark_on_operators(data, equation),
    )
