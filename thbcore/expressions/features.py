"""What the graph of an expression says about the places that samples can miss.

A *surface* is a function on whose zeros the expression is not smooth. A *watch* is an inner
argument through which a thin feature can arise: that of exp or tanh, or the base of a power or
a quotient.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from thbcore.expressions.algebra import factors, level_set
from thbcore.expressions.angles import straightened
from thbcore.expressions.bounds import Interval, enclose
from thbcore.expressions.graph import (
    ONE,
    SWITCHES,
    ZERO,
    Node,
    derivative,
    number,
    operate,
    ordered,
    rebuilt,
)
from thbcore.expressions.program import Program
from thbcore.support.arrays import EPS, Floats

MOST_BRANCHES = 512  # of one argument; beyond this it is taken as it is, with its own switches
STEEP_POWER = 8  # a power above this acts like an exponential

_EXPONENTIAL = ("exp", "sinh", "cosh", "tanh", "sech2", "erf")


@dataclass(frozen=True)
class CriticalArgument:
    """An argument near whose zero something happens."""

    argument: Node
    exponential: bool  # it happens within a few units of 0; otherwise where it is relatively small
    least: float  # a lower bound on its magnitude in the domain; negative if it may change sign
    centre_surfaces: tuple[Node, ...]  # surfaces that the feature may follow


def _distinct(nodes: Iterable[Node]) -> list[Node]:
    return [node for node in dict.fromkeys(nodes) if not node.constant]


def _base(node: Node) -> Node | None:
    """The function at whose zeros an operation, or a derivative of it, is singular."""
    operation = node.operation
    if not node.arguments:
        return None
    a, b = node.arguments[0], node.arguments[-1]
    if operation == "/":
        return b
    if operation in ("log", "sqrt", "cbrt"):
        return a
    if operation == "**":
        return None if b.constant and b.value >= 0 and b.value.is_integer() else a
    if operation in ("atan", "asinh"):
        return ONE + a * a
    if operation in ("asin", "acos", "atanh", "acosh"):
        return (ONE - a) * (ONE + a)
    if operation == "atan2":
        return a * a + b * b
    return operate("cos", a) if operation == "tan" else None


def _exponent(node: Node) -> Node | None:
    """The argument by which an operation grows or decays exponentially."""
    if node.operation in _EXPONENTIAL:
        return node.arguments[0]
    if node.operation == "**":
        a, b = node.arguments
        if not b.constant or abs(b.value) > STEEP_POWER:
            return b * number(0.5) * operate("log", a * a)
    return None


def _ridges(expression: Node) -> Iterator[Node]:
    """The functions that stand squared in an expression: it has a ridge where they vanish."""
    for node in ordered([expression]):
        a, b = node.arguments[:1], node.arguments[-1:]
        even = node.operation == "**" and b[0].constant and b[0].value % 2 == 0
        if even or node.operation == "cosh" or (node.operation == "*" and a == b):
            yield from factors(a[0])


def _defined(operation: str, arguments: list[Node]) -> Node:
    """Continue a root or a logarithm beyond its domain, where only an unused branch looks."""
    fractional = operation == "**" and not arguments[1].value.is_integer()
    if operation in ("sqrt", "log") or fractional:
        least = number(1e-300)
        base = operate("where", operate("<", least, arguments[0]), arguments[0], least)
        return operate(operation, base, *arguments[1:])
    return operate(operation, *arguments)


class Features:
    """The surfaces and the watches of some expressions, in the box that holds the domain.

    Attributes:
        surfaces: those that may cross the box. Each is smooth, being one branch of an argument.
        singular: those of them on which an operation is singular. The others only part branches.
        critical_arguments: inner ones first.
        switched: whether there is any surface at all, even one along a side of the box.
    """

    def __init__(self, expressions: Sequence[Node], box: Sequence[Interval]) -> None:
        self.box = box
        self._branches: dict[Node, list[Node]] = {}
        self._by_level: dict[tuple[Node, float], Node] = {}
        self._planes: dict[Node, Floats] = {}
        levels, bases = list[Node](), list[Node]()
        arguments: dict[tuple[Node, bool], None] = {}
        for node in ordered(expressions):
            if node.operation in SWITCHES:
                levels.append(node.arguments[0] - node.arguments[1])
            elif node.operation == "atan2":
                levels.append(node.arguments[0])
            elif node.operation == "floor":
                a = node.arguments[0]
                steps = [a - step for step in self._integers(a)]
                levels += steps or [operate("sin", number(np.pi) * a)]
            if base := _base(node):
                levels.append(base)
                bases.append(base)
                arguments |= {(factor, False): None for factor in factors(base)}
            if (exponent := _exponent(node)) and not exponent.constant:
                arguments[exponent, True] = None
        self.surfaces = self._crossing(levels)
        self.singular = set(self._crossing(bases)) if self.surfaces else set()
        self.switched = bool(self.surfaces) or any(e.piecewise for e in expressions)
        self.critical_arguments = [self._critical(*pair) for pair in arguments]

    def _bounds(self, nodes: Sequence[Node]) -> list[Interval]:
        return enclose(Program(nodes), self.box)

    def _integers(self, argument: Node) -> list[Node]:
        """The values that the floor of an argument may take; none if they are too many."""
        low, high = np.floor(self._bounds([argument])[0]).ravel()
        few = high - low < MOST_BRANCHES
        return [number(k) for k in np.arange(low, high + 1)] if few else []

    def _alternatives(self, expression: Node) -> list[Node]:
        """Expressions without switches, one of which equals this one at every point."""
        known = self._branches
        for node in ordered([expression]):
            if node in known:
                continue
            choices = [known[argument] for argument in node.arguments]
            if not node.piecewise:
                found = [node]
            elif node.operation in SWITCHES:
                found = [ZERO, ONE]
            elif node.operation == "floor":
                found = self._integers(node.arguments[0])
            elif node.operation == "where":
                found = choices[1] + choices[2]
            elif prod(map(len, choices)) > 8 * MOST_BRANCHES:
                found = []
            elif len(choices) == 2 and node.arguments[0] is node.arguments[1]:
                found = [operate(node.operation, a, a) for a in choices[0]]
            else:
                found = [operate(node.operation, *some) for some in itertools.product(*choices)]
            found = list(dict.fromkeys(found))
            known[node] = found if 0 < len(found) <= MOST_BRANCHES else [node]
        return known[expression]

    def _crossing(self, levels: Iterable[Node]) -> list[Node]:
        """The smooth functions behind these levels that may change their sign."""
        parts = _distinct(part for level in levels for part in factors(level))
        branches = _distinct(branch for part in parts for branch in self._alternatives(part))
        parts = _distinct(part for branch in branches for part in factors(branch))
        lines = _distinct(line for part in parts for line in straightened(part))
        smooth = _distinct(part for line in lines for part in factors(line))
        pairs = zip(smooth, self._bounds(smooth), strict=True)
        crossing = (node for node, (low, high) in pairs if low < 0 < high)
        return [rebuilt(node, _defined) for node in _distinct(map(self._first_like, crossing))]

    def _first_like(self, surface: Node) -> Node:
        """The first formula that was met for a surface. Two would leave cells of no width."""
        key = level_set(surface)
        if key not in self._by_level:
            self._by_level[key] = surface
            if (plane := self._plane(surface)) is not None:
                for other, known in self._planes.items():
                    if min(abs(plane - known).max(), abs(plane + known).max()) <= 32 * EPS:
                        self._by_level[key] = other
                        return other
                self._planes[surface] = plane
        return self._by_level[key]

    def _plane(self, surface: Node) -> Floats | None:
        """For an affine function, its value at 0 and its slopes, scaled to the box and to 1."""
        slopes = [derivative(surface, i) for i in range(len(self.box))]
        if surface.piecewise or not all(slope.constant for slope in slopes):
            return None
        (value,) = Program([surface])([np.zeros(1)] * len(self.box))
        reach = [abs(np.array(interval)).max() for interval in self.box]
        plane = np.append(value, np.multiply([slope.value for slope in slopes], reach))
        return plane / np.linalg.norm(plane)

    def _critical(self, argument: Node, exponential: bool) -> CriticalArgument:
        each = self._bounds(self._alternatives(argument) if argument.piecewise else [])
        (bounds,) = self._bounds([argument])
        across = bounds.low < 0 < bounds.high or any(low < 0 < high for low, high in each)
        least = -1.0 if across else float(bounds.magnitude.low[0])
        centre_surfaces = self._crossing([*[argument] * exponential, *_ridges(argument)])
        return CriticalArgument(argument, exponential, least, tuple(centre_surfaces))
