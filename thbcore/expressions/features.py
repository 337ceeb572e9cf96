"""Finding, from its formula, the places where samples of an expression can miss something.

A *surface* is a function on whose zeros the expression is not smooth: it has a jump, a kink or a
pole there. A *critical argument* is a part of the expression through which a thin feature, such as
a layer, a front or a needle, can arise: the argument of exp or tanh, or the base of a power or a
quotient. A *centre surface* is a function whose zeros may run along the middle of such a feature.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from thbcore.expressions.algebra import factors, level_set, straightened
from thbcore.expressions.bounds import Interval, enclose, with_round_off
from thbcore.expressions.graph import (
    ONE,
    OPERATIONS,
    STEPS,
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

# The most branches into which a piecewise argument is split. One with more is kept whole.
MOST_BRANCHES = 512
STEEP_POWER = 8  # a power whose exponent is larger in magnitude is treated like an exponential

_EXPONENTIAL = ("exp", "expm1", "sinh", "cosh", "tanh", "sech2", "erf", "erfc")


@dataclass(frozen=True)
class CriticalArgument:
    """A part of an expression near whose zeros the expression may have a thin feature.

    Attributes:
        exponential: whether it acts as an exponent, so that the feature lies where it is within
            a few units of 0. Otherwise it is a base, and the feature lies where it is small
            compared with its values nearby.
        least: a lower bound on its magnitude in the domain; negative if it may change sign.
        centre_surfaces: functions whose zeros the feature may follow.
    """

    argument: Node
    exponential: bool
    least: float
    centre_surfaces: tuple[Node, ...]


def _distinct(nodes: Iterable[Node]) -> list[Node]:
    """The nodes in their order, without repetitions and without constants."""
    return [node for node in dict.fromkeys(nodes) if not node.constant]


def _base(node: Node) -> Node | None:
    """The function at whose zeros a node's operation, or a derivative of it, is singular, if any.

    For atan and asinh it is 1 + a². That has no real zero, but where it is relatively small they
    change quickly.
    """
    operation = node.operation
    if not node.arguments:
        return None
    a, b = node.arguments[0], node.arguments[-1]
    if operation == "/":
        return b
    if operation in ("log", "sqrt", "cbrt"):
        return a
    if operation == "log1p":
        return ONE + a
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
    """The argument with which a node's operation grows or decays exponentially, if any.

    For a power a^b with a variable or large exponent it is b log |a|.
    """
    if node.operation in _EXPONENTIAL:
        return node.arguments[0]
    if node.operation == "**":
        a, b = node.arguments
        if not b.constant or abs(b.value) > STEEP_POWER:
            return b * number(0.5) * operate("log", a * a)
    return None


def _ridges(expression: Node) -> Iterator[Node]:
    """The factors of all that stands in a square, an even power or a cosh in an expression.

    The expression may have a ridge or a valley where one of them vanishes.
    """
    for node in ordered([expression]):
        a, b = node.arguments[:1], node.arguments[-1:]
        even = node.operation == "**" and b[0].constant and b[0].value % 2 == 0
        if even or node.operation == "cosh" or (node.operation == "*" and a == b):
            yield from factors(a[0])


def _with_positive_base(operation: str, arguments: list[Node]) -> Node:
    """The node for an operation, with the argument of a root or a logarithm kept above 0.

    A surface that comes from one branch is also evaluated where that branch is not in use, and must
    not be NaN there.
    """
    exponent = arguments[-1]
    fractional = operation == "**" and not (exponent.constant and exponent.value.is_integer())
    if operation in ("sqrt", "log") or fractional:
        least = number(1e-300)
        base = operate("where", operate("<", least, arguments[0]), arguments[0], least)
        return operate(operation, base, *arguments[1:])
    return operate(operation, *arguments)


class Features:
    """The surfaces and the critical arguments of some expressions, in a box around the domain.

    Attributes:
        box: the range of each variable.
        surfaces: the surfaces that may change sign in the box. Each is smooth, because a
            piecewise function is split into its branches.
        singular: the surfaces on which an operation is singular. The others only separate
            branches.
        critical_arguments: all of them, with inner ones before those that contain them.
        switched: whether there is a surface or a piecewise expression, even one that switches
            only along a side of the box.
    """

    def __init__(self, expressions: Sequence[Node], box: Sequence[Interval]) -> None:
        self.box = box
        self._branches: dict[Node, list[Node]] = {}
        self._by_level_set: dict[tuple[Node, float], Node] = {}
        self._planes: dict[Node, Floats] = {}
        candidates, bases = list[Node](), list[Node]()
        arguments: dict[tuple[Node, bool], None] = {}
        for node in ordered(expressions):
            if node.operation in SWITCHES:
                candidates.append(node.arguments[0] - node.arguments[1])
            elif node.operation == "atan2":
                candidates.append(node.arguments[0])
            elif node.operation == "floor":
                a = node.arguments[0]
                steps = [a - step for step in self._integers(a)]
                candidates += steps or [operate("sin", number(np.pi) * a)]
            if base := _base(node):
                candidates.append(base)
                bases.append(base)
                arguments |= {(factor, False): None for factor in factors(base)}
            if (exponent := _exponent(node)) and not exponent.constant:
                arguments[exponent, True] = None
        self.surfaces = self._crossing(candidates)
        self.singular = set(self._crossing(bases)) if self.surfaces else set()
        self.switched = bool(self.surfaces) or any(e.piecewise for e in expressions)
        self.critical_arguments = [self._critical(*pair) for pair in arguments]

    def _bounds(self, nodes: Sequence[Node]) -> list[Interval]:
        """Bounds on each of these expressions over the box."""
        return enclose(Program(nodes), self.box)

    def _integers(self, argument: Node) -> list[Node]:
        """The values that the floor of an argument may take; none if they are too many."""
        low, high = np.floor(self._bounds([argument])[0]).ravel()
        few = high - low < MOST_BRANCHES
        return [number(k) for k in np.arange(low, high + 1)] if few else []

    def _branches_of(self, expression: Node) -> list[Node]:
        """Expressions without switches such that, at every point, one of them equals this one.

        A part that has too many branches is kept as it is, with its switches.
        """
        known = self._branches
        for node in ordered([expression]):
            if node in known:
                continue
            choices = [known[argument] for argument in node.arguments]
            if not node.piecewise:
                branches = [node]
            elif node.operation in SWITCHES:
                branches = [ZERO, ONE]
            elif node.operation == "floor":
                branches = self._integers(node.arguments[0])
            elif node.operation == "where":
                branches = choices[1] + choices[2]
            elif prod(map(len, choices)) > 8 * MOST_BRANCHES:
                branches = []
            elif len(choices) == 2 and node.arguments[0] is node.arguments[1]:
                branches = [operate(node.operation, a, a) for a in choices[0]]
            else:
                branches = [operate(node.operation, *choice) for choice in product(*choices)]
            branches = list(dict.fromkeys(branches))
            known[node] = branches if 0 < len(branches) <= MOST_BRANCHES else [node]
        return known[expression]

    def _crossing(self, functions: Iterable[Node]) -> list[Node]:
        """The smooth factors of these functions' branches that may change sign in the box."""
        parts = _distinct(part for function in functions for part in factors(function))
        branches = _distinct(branch for part in parts for branch in self._branches_of(part))
        parts = _distinct(part for branch in branches for part in factors(branch))
        lines = _distinct(line for part in parts for line in straightened(part))
        smooth = _distinct(part for line in lines for part in factors(line))
        pairs = zip(smooth, self._bounds(smooth), strict=True)
        crossing = (node for node, (low, high) in pairs if low < 0 < high)
        surfaces = _distinct(map(self._representative, crossing))
        return [rebuilt(surface, _with_positive_base) for surface in surfaces]

    def _representative(self, surface: Node) -> Node:
        """The first formula that was met for the zeros of this surface.

        The quadrature cuts elements along every surface, so two formulas for the same zeros would
        leave parts of no width between them.
        """
        key = level_set(surface)
        if key not in self._by_level_set:
            self._by_level_set[key] = surface
            if (plane := self._plane(surface)) is not None:
                for other, known in self._planes.items():
                    if min(abs(plane - known).max(), abs(plane + known).max()) <= 32 * EPS:
                        self._by_level_set[key] = other
                        return other
                self._planes[surface] = plane
        return self._by_level_set[key]

    def _plane(self, surface: Node) -> Floats | None:
        """The unit vector of an affine function's value at 0 and its slopes; None if not affine.

        Each slope is first multiplied by the largest magnitude of its variable in the box, so that
        the entries are comparable.
        """
        slopes = [derivative(surface, i) for i in range(len(self.box))]
        if surface.piecewise or not all(slope.constant for slope in slopes):
            return None
        (value,) = Program([surface])([np.zeros(1)] * len(self.box))
        reach = [abs(np.array(interval)).max() for interval in self.box]
        plane = np.append(value, np.multiply([slope.value for slope in slopes], reach))
        return plane / np.linalg.norm(plane)

    def _critical(self, argument: Node, exponential: bool) -> CriticalArgument:
        """An argument that may cause a thin feature, with its least size and where that may lie."""
        branch_bounds = self._bounds(self._branches_of(argument) if argument.piecewise else [])
        (bounds,) = self._bounds([argument])
        changes_sign = any(low < 0 < high for low, high in [bounds, *branch_bounds])
        least = -1.0 if changes_sign else float(bounds.magnitude.low[0])
        centre_surfaces = self._crossing([*([argument] if exponential else []), *_ridges(argument)])
        return CriticalArgument(argument, exponential, least, tuple(centre_surfaces))


def _continued(program: Program, start: Sequence[Floats], end: Sequence[Floats]) -> list[Floats]:
    """The outputs at the points `end`, evaluated with the branches that hold at `start`.

    Comparisons and floors keep their values from `start`. An atan2 is shifted by whole turns to lie
    nearest to its value there.
    """

    def leaf(node: Node) -> tuple[Floats, Floats]:
        if node.constant:
            return np.array(node.value), np.array(node.value)
        return start[int(node.value)], end[int(node.value)]

    def step(node: Node, *arguments: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        before, after = (OPERATIONS[node.operation](*at) for at in zip(*arguments, strict=True))
        if node.operation == "atan2":
            return before, after - 2 * np.pi * np.rint((after - before) / (2 * np.pi))
        return before, before if node.operation in STEPS else after

    return [after for _, after in program.run(leaf, step)]


def continues(program: Program, start: Sequence[Floats], end: Sequence[Floats]) -> bool:
    """Whether the branches that hold at the points `start` give the true values at `end`.

    If so, a piecewise expression is one analytic function there, since its jumps cancel. Those of
    atan2 and mod in mod(atan2(y, x), 2*pi) do so on the negative x axis. `start` and `end` list the
    values of each variable, and their points correspond in pairs.
    """
    pairs = zip(_continued(program, start, end), with_round_off(program, end), strict=True)
    with np.errstate(invalid="ignore"):
        # The bound is for the true branch. The factor allows for the round-off of the other one.
        return all((abs(value - true) <= 64 * bound).all() for value, (true, bound) in pairs)
