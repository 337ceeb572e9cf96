"""The parser that turns a user's formula into an expression. The text is never run as Python.

choice     = either ["if" either "else" choice]
either     = both {"or" both}
both       = comparison {"and" comparison}
comparison = "not" comparison | sum {("<" | "<=" | ">" | ">=" | "==") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/" | "%") signed}
signed     = ("+" | "-") signed | atom ["**" signed]
atom       = number | name | name "(" arguments ")" | "(" choice ")"

The `*` of a product may be left out, as in 2x, where the formula can then mean only one thing.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial, reduce

from thbcore.expressions.graph import ONE, ZERO, Node, coordinate, number, operate, ordered
from thbcore.expressions.tokens import CALLS, as_typed, hypot, mod, tokens_of, unknown_name, where
from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt

CONSTANTS = {"pi": math.pi, "e": math.e, "true": 1.0, "false": 0.0}
_COMPARISONS = ("<", "<=", ">", ">=", "==")
CONDITIONAL_HINT = "for c ? a : b, write where(c, a, b) or a if c else b"
ANGLES = ("phi", "theta", "φ", "θ")  # the names of the polar angle
_NORMAL = ("nx", "ny", "nz")
_SHAPE_VARIABLES = 12  # a vector in space, and its nine derivatives
COORDINATE = re.compile(r"[xyzw]|x_?([1-9])")


def normal_component(dim: int, axis: int) -> Node:
    """A component of the outward unit normal. These variables follow the number of the patch."""
    return coordinate(dim + 1 + axis)


def uses_normal(expression: Node, dim: int) -> bool:
    """Whether an expression in `dim` coordinates depends on the normal."""
    return any(dim < index <= 2 * dim for index in variables_in([expression]))


def shape_variables(dim: int) -> range:
    """The indices of the variables that describe a surface or a curve. They follow the normal."""
    return range(2 * dim + 1, 2 * dim + 1 + _SHAPE_VARIABLES)


def unknown(dim: int, component: int, *along: int) -> Node:
    """A component of the unknown function, or one of its derivatives up to the second.

    These variables follow all others.
    """
    place = reduce(lambda place, axis: dim * place + axis + 1, sorted(along), 0)
    return coordinate(shape_variables(dim).stop + component * (1 + dim + dim**2) + place)


def uses_unknowns(expression: Node, dim: int) -> bool:
    """Whether an expression in `dim` coordinates depends on the unknown function."""
    return max(variables_in([expression]), default=0) >= shape_variables(dim).stop


def variables_in(expressions: Iterable[Node]) -> set[int]:
    """The indices of the variables that some expressions depend on."""
    return {int(node.value) for node in ordered(expressions) if node.operation == "coordinate"}


def _polar_hint(name: str, dim: int) -> str | None:
    """What to do about a name such as r or theta where it is not built in; else None."""
    if name in ANGLES and dim > 1:
        meaning = "atan2(y, x)"
    elif name in ("r", "rho", "ρ", "radius") and dim:
        squares = " + ".join(f"x{k + 1}^2" if dim > 3 else f"{'xyz'[k]}^2" for k in range(dim))
        meaning = {1: "abs(x)", 2: "hypot(x, y)"}.get(dim, f"sqrt({squares})")
    else:
        return None
    about_the_axis = ', or "hypot(x, y)" for a cylinder' if dim == 3 and name not in ANGLES else ""
    return f'add to the problem define: {{{name}: "{meaning}"}}{about_the_axis}'


def _derivative_hint(name: str, defined: Mapping[str, Node]) -> str | None:
    """What to do about a name that looks like the unknown function or a derivative; else None."""
    for stem in (word[:-2] for word in defined if word.endswith("_x") and word[:-2] in defined):
        if re.fullmatch(rf"d?{stem}_?(d?[xyzwt]\d?)+|grad_?{stem}", name):
            return f"only first derivatives by the coordinates exist, written as {stem}_x"
    if re.fullmatch(r"u(_[xyz])?", name) and "u" not in defined:
        return "terms that depend on the solution go under the key `equation`, with its `unknowns`"
    return None


class _Parser:
    """A recursive-descent parser, with one method for each rule in the module's docstring."""

    def __init__(self, text: str, dim: int, defined: Mapping[str, Node]) -> None:
        self.text, self.dim, self.defined = text, dim, defined
        self.tokens = tokens_of(text, defined)
        self.place = self.depth = 0
        self.ends_open = False  # whether the last factor ends like x^2 or √2, with no parenthesis
        self.typed: dict[str, str] = {}  # how each defined name was first typed in this text
        if len(self.tokens) > limits.EXPRESSION_TOKENS:
            raise InputError(f"the expression has more than {limits.EXPRESSION_TOKENS} symbols")

    def fail(self, cause: str, token_index: int | None = None) -> InputError:
        """The error to raise, with the column of the given token, or else of the next one."""
        column = self.tokens[self.place if token_index is None else token_index][2]
        return InputError(f"{cause} (character {column} of {excerpt(self.text)})")

    def take(self, *words: str) -> str | None:
        """Consume and return the next token if it is one of these words; else return None."""
        word = self.tokens[self.place][1]
        if word not in words:
            return None
        self.place += 1
        return word

    def expect(self, wanted: str) -> None:
        """Consume the token `wanted`, where "" is the end, or fail with the likeliest cause."""
        kind, word, column = self.tokens[self.place]
        if word == wanted:
            self.place += kind != "end"
        elif word == "," and re.match(r"\d,\d", self.text[column - 2 :]):
            raise self.fail("a decimal comma: write a point")
        elif word == "?":
            raise self.fail(CONDITIONAL_HINT)
        elif kind in ("name", "number") or word == "(":
            raise self.fail(f"an operator, such as *, is missing before {excerpt(word)}")
        else:
            raise self.fail(f"unexpected {excerpt(word)}" if word else f"a '{wanted}' is missing")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > limits.NESTING:
            raise self.fail(f"the expression is nested more than {limits.NESTING} deep")
        yield
        self.depth -= 1

    def finite(self, node: Node) -> Node:
        """The node itself, unless it is an infinite or undefined constant, which is refused."""
        if node.constant and not math.isfinite(node.value):
            cause = "complex or undefined" if math.isnan(node.value) else "too large, or infinite"
            raise self.fail(f"a value is not a finite real number: it is {cause}", self.place - 1)
        return node

    def choice(self) -> Node:
        with self.nested():
            value = self.either()
            if self.take("if"):
                condition = self.either()
                self.expect("else")
                return where(condition, value, self.choice())
            return value

    def either(self) -> Node:
        value = self.both()
        while self.take("or"):
            value = where(value, ONE, self.both())
        return value

    def both(self) -> Node:
        value = self.comparison()
        while self.take("and"):
            value = where(value, self.comparison(), ZERO)
        return value

    def comparison(self) -> Node:
        if self.take("not"):
            with self.nested():
                return where(self.comparison(), ZERO, ONE)
        value, links = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            left, value = value, self.sum()
            strictness = "<=" if "=" in sign else "<"
            if ">" not in sign:
                links.append(operate(strictness, left, value))
            if "<" not in sign:
                links.append(operate(strictness, value, left))
        return reduce(Node.__mul__, links) if links else value

    def sum(self) -> Node:
        value = self.product()
        while sign := self.take("+", "-"):
            value = self.finite(operate(sign, value, self.product()))
        return value

    def product(self) -> Node:
        value, sign = self.signed(), "*"
        while self.tokens[self.place].word in ("*", "/", "%"):
            if self.tokens[self.place].kind == "implied":
                self.check_implied_product(after=sign)
            sign = str(self.take("*", "/", "%"))
            build = mod if sign == "%" else partial(operate, sign)
            value = self.finite(build(value, self.signed()))
        return value

    def check_implied_product(self, after: str) -> None:
        """Refuse the `*` that is left out at the next token, if there is another reading.

        Args:
            after: the sign before the last factor.
        """
        last, (_, _, column), following, *rest = self.tokens[self.place - 1 :]
        touching = not self.text[column - 2].isspace()
        if after != "*":
            raise self.fail(f"a{after}b c can mean two things: add parentheses, or write the *")
        if touching and self.ends_open:
            raise self.fail("it is not clear where the exponent or the root ends: write the *")
        # These may be a function's argument, as in f(x), or an index, as in Matlab's x(1).
        if last.kind == "name" and following.word == "(":
            meaning = self.defined.get(last.word)
            function = last.word in ANGLES if meaning is None else not meaning.constant
            if function or (len(rest) > 1 and rest[1].word in (",", ")")):
                raise self.fail(f"'{last.word}' is no function: for a product, write the *")
        # These may be slips for 2e-3 and for 2x^2.
        exponent = following.word == "e" and rest[0].word != "**"
        if last.kind == "number" and touching and (exponent or re.match(r"x\d", following.word)):
            raise self.fail(f"an operator, such as *, is missing before '{following.word}'")

    def signed(self) -> Node:
        if sign := self.take("+", "-"):
            with self.nested():
                return operate(sign, ZERO, self.signed())
        value = self.finite(self.atom())
        self.ends_open = self.tokens[self.place - 1].kind == "implied"
        if self.take("**"):
            if self.ends_open:
                raise self.fail("it is not clear where the root ends: add parentheses")
            with self.nested():
                value = self.finite(value ** self.signed())
            last = self.tokens[self.place - 1]
            self.ends_open = last.kind != "raised" and last[:2] != ("sign", ")")
        return value

    def atom(self) -> Node:
        kind, word, _ = self.tokens[self.place]
        if self.take("("):
            value = self.choice()
            self.expect(")")
            return value
        if word == "or" and "|" in self.text:
            raise self.fail("for |x|, write abs(x)")
        if kind not in ("number", "raised", "name"):
            raise self.fail(f"unexpected {excerpt(word)}" if word else "a value is missing")
        self.place += 1
        if kind != "name":
            return number(float(word))
        if word == "piecewise":
            return self.piecewise()
        is_call = word in CALLS and word not in self.defined
        return self.call(word) if is_call else self.variable(word)

    def check_spelling(self, name: str) -> None:
        """Refuse a name typed in two ways. Names ignore case, so r/R would silently be 1."""
        typed = as_typed(self.text, self.tokens[self.place - 1])
        if (first := self.typed.setdefault(name, typed)) != typed:
            cause = f"'{first}' and '{typed}' are one name; letter case does not tell names apart"
            cause += f", so define another, such as {first.upper()}0"
            raise self.fail(cause, self.place - 1)

    def variable(self, name: str) -> Node:
        if name in CONSTANTS:
            return number(CONSTANTS[name])
        if name in self.defined:
            self.check_spelling(name)
            return self.defined[name]
        if name == "patch" and self.dim:
            return coordinate(self.dim)
        if name in _NORMAL[: self.dim]:
            return normal_component(self.dim, _NORMAL.index(name))
        # A capital R is more likely a radius that the user has forgotten to define.
        typed = as_typed(self.text, self.tokens[self.place - 1])
        if self.dim == 2 and name in ("r", *ANGLES) and typed == name:
            x, y = coordinate(0), coordinate(1)
            if name == "r":
                return hypot(x, y)
            return mod(operate("atan2", y, x), number(2 * math.pi))
        if axis := COORDINATE.fullmatch(name):
            index = int(axis[1]) - 1 if axis[1] else "xyzw".index(name)
            if index < self.dim:
                return coordinate(index)
            plural = "s" if self.dim > 1 else ""
            cause = f"there is no coordinate '{name}' in {self.dim} dimension{plural}"
        elif name in ("i", "j"):
            cause = f"data must be real, not complex: '{name}' is unknown"
        elif name in ("inf", "nan"):
            cause = f"'{name}' is not a finite number"
        elif self.dim == 2 and name in ("r", *ANGLES):
            cause = f"unknown name '{typed}'; define it, or write {name} for the polar coordinate"
        elif hint := _polar_hint(name, self.dim):
            cause = f"unknown name '{name}'; {hint}"
        elif hint := _derivative_hint(name, self.defined):
            cause = f"unknown name {excerpt(name)}; {hint}"
        elif re.fullmatch(r"(pi|[xyzr])+", name) and self.dim:
            product = "*".join(re.findall(r"pi|.", name))
            cause = f"unknown name {excerpt(name)}; for a product, write {excerpt(product)}"
        else:
            has_argument = self.text[self.tokens[self.place].column - 1 :].startswith("(")
            cause = unknown_name(name, self.defined, has_argument)
        raise self.fail(cause, self.place - 1)

    def call(self, name: str) -> Node:
        start, (arity, build) = self.place - 1, CALLS[name]
        if not self.take("("):
            if self.take("**"):
                raise self.fail(f"write the power after the arguments, as in {name}(x)^2", start)
            raise self.fail(f"{name} needs its arguments in parentheses", start)
        arguments = [self.choice()]
        while self.take(","):
            arguments.append(self.choice())
        self.expect(")")
        if len(arguments) != (arity or max(len(arguments), 2)):
            hint = "; is that a decimal comma?" if re.search(r"\d,\d", self.text) else ""
            wanted = arity or "at least 2"
            raise self.fail(f"{name} takes {wanted} argument(s), not {len(arguments)}{hint}", start)
        return build(*arguments)

    def piecewise(self) -> Node:
        """Parse Piecewise((value, condition), …), which is NaN where no condition holds."""
        self.expect("(")
        branches: list[tuple[Node, Node]] = []
        while not branches or self.take(","):
            if not self.take("("):
                raise self.fail("write Piecewise((value, condition), …, (value, True))")
            value = self.choice()
            self.expect(",")
            branches.append((self.choice(), value))
            self.expect(")")
        self.expect(")")
        result = number(math.nan)
        for condition, value in reversed(branches):
            result = where(condition, value, result)
        return result


def parse_with(text: str, dim: int, defined: Mapping[str, Node]) -> Node:
    """The expression for a text that may use `dim` coordinates and the names in `defined`."""
    parser = _Parser(text, dim, defined)
    value = parser.choice()
    parser.expect("")
    return value


@lru_cache(maxsize=256)
def parse(text: str, dim: int) -> Node:
    """The expression for a text that may use `dim` coordinates, and no defined names."""
    return parse_with(text, dim, {})
