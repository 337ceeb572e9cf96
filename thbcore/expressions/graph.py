"""Expressions as graphs of shared nodes, with exact derivatives.

The chain rule is applied node by node. A derivative is thus a bounded multiple of its
expression in size, and the user's order of operations, which matters near a singularity,
is never rearranged. SymPy guarantees neither, and importing it would add a third to a small
run; the tests check every rule against it.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from thbcore.support.arrays import Floats


def _erf(x: Floats) -> Floats:
    from scipy.special import erf

    return erf(np.asarray(x, dtype=float))


def _sech2(x: Floats) -> Floats:
    decay = np.exp(-2 * abs(x))
    return 4 * decay / (1 + decay) ** 2


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh exp log sqrt cbrt".split()},
    **{"a" + name: getattr(np, "arc" + name) for name in "sin cos tan sinh cosh tanh".split()},
    "atan2": np.arctan2,
    "erf": _erf,
}
SWITCHES: dict[str, Callable[..., Any]] = {
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **SWITCHES,
    "floor": np.floor,
    "sech2": _sech2,  # 1 - tanh² would leave only round-off in the tails of a steep front
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": lambda a, b: a**b,
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
    # Where max(0, g) is flat, so is any power of it, even one with an infinite slope at 0.
    "chain": lambda outer, inner: np.where(inner == 0, 0.0, outer * inner),
}


_Operator = Callable[["Node", "Node | float"], "Node"]


def _operators(operation: str) -> tuple[_Operator, _Operator]:
    """An operator of Python for nodes and numbers, and its reflection."""

    def forward(*operands: "Node | float") -> "Node":
        return operate(operation, *(a if isinstance(a, Node) else number(a) for a in operands))

    return forward, lambda a, b: forward(b, a)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A number, a coordinate or an operation. Equal expressions are the same object."""

    operation: str
    arguments: tuple["Node", ...] = ()
    value: float = 0.0  # the number, or the index of the coordinate
    piecewise: bool = field(default=False)

    @property
    def constant(self) -> bool:
        """Whether this is a number."""
        return self.operation == "number"

    def __neg__(self) -> "Node":
        return operate("-", ZERO, self)

    def __abs__(self) -> "Node":
        return operate("where", operate("<=", self, ZERO), -self, self)

    __add__, __radd__ = _operators("+")
    __sub__, __rsub__ = _operators("-")
    __mul__, __rmul__ = _operators("*")
    __truediv__, __rtruediv__ = _operators("/")
    __pow__, __rpow__ = _operators("**")


_nodes: WeakValueDictionary[tuple[str, tuple[int, ...], float], Node] = WeakValueDictionary()


def _node(operation: str, arguments: tuple[Node, ...] = (), value: float = 0.0) -> Node:
    piecewise = operation in (*SWITCHES, "floor") or any(a.piecewise for a in arguments)
    key = operation, tuple(map(id, arguments)), value
    return _nodes.setdefault(key, Node(operation, arguments, value, piecewise))


def number(value: float) -> Node:
    """A constant."""
    return _node("number", value=float(value))


def coordinate(index: int) -> Node:
    """The physical coordinate x_(index + 1). The one after the last is the patch's number."""
    return _node("coordinate", value=index)


ZERO, ONE = number(0), number(1)


def operate(operation: str, *arguments: Node) -> Node:
    """Apply an operation; fold constants, and drop terms that are zero and factors that are one."""
    if all(argument.constant for argument in arguments):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*(np.float64(a.value) for a in arguments)))
    a, b = arguments[0], arguments[-1]
    if operation in ("*", "chain") and (a is ZERO or b is ZERO) or operation == "/" and a is ZERO:
        return ZERO
    if operation in ("+", "-") and b is ZERO or operation in ("*", "/", "**") and b is ONE:
        return a
    if operation == "+" and a is ZERO or operation == "*" and a is ONE:
        return b
    if operation == "**" and b is ZERO:
        return ONE
    if operation == "where" and (a.constant or arguments[1] is b):
        return arguments[1] if a.value else b
    return _node(operation, arguments)


def total(terms: Iterable[Node]) -> Node:
    """The sum of terms."""
    return reduce(Node.__add__, terms, ZERO)


def ordered(outputs: Iterable[Node], ends: Container[Node] = ()) -> list[Node]:
    """All nodes below the outputs and not only below `ends`, each after its arguments."""
    done: dict[Node, None] = {}
    stack = list(outputs)
    while stack:
        missing = [argument for argument in stack[-1].arguments if argument not in done]
        if missing and stack[-1] not in ends:
            stack.extend(missing)
        else:
            done[stack.pop()] = None
    return list(done)


def rebuilt(
    expression: Node, build: Callable[..., Node], replaced: Mapping[Node, Node] | None = None
) -> Node:
    """The expression with each operation made by `build(operation, arguments)`.

    The parts that are keys of `replaced` are not rebuilt, but give way to their values.
    """
    new = dict(replaced or {})
    for node in ordered([expression], new):
        if node not in new:
            arguments = [new[argument] for argument in node.arguments]
            new[node] = build(node.operation, arguments) if arguments else node
    return new[expression]


def substituted(expression: Node, replaced: Mapping[Node, Node]) -> Node:
    """The expression with some of its parts replaced."""
    return rebuilt(expression, lambda name, arguments: operate(name, *arguments), replaced)


def _root(a: Node) -> Node:
    return operate("sqrt", a)


# The partial derivatives of each function, from its value f and its arguments.
_PARTIALS: dict[str, Callable[..., list[Node]]] = {
    "sin": lambda f, a: [operate("cos", a)],
    "cos": lambda f, a: [-operate("sin", a)],
    "tan": lambda f, a: [ONE + f * f],
    "sinh": lambda f, a: [operate("cosh", a)],
    "cosh": lambda f, a: [operate("sinh", a)],
    "tanh": lambda f, a: [operate("sech2", a)],
    "sech2": lambda f, a: [number(-2) * f * operate("tanh", a)],
    "exp": lambda f, a: [f],
    "log": lambda f, a: [ONE / a],
    "sqrt": lambda f, a: [number(0.5) / f],
    "cbrt": lambda f, a: [number(1 / 3) / (f * f)],
    "asin": lambda f, a: [ONE / _root(ONE - a * a)],
    "acos": lambda f, a: [-ONE / _root(ONE - a * a)],
    "atan": lambda f, a: [ONE / (ONE + a * a)],
    "asinh": lambda f, a: [ONE / _root(a * a + ONE)],
    "acosh": lambda f, a: [ONE / _root(a * a - ONE)],
    "atanh": lambda f, a: [ONE / (ONE - a * a)],
    "atan2": lambda f, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
    "erf": lambda f, a: [number(2 / np.sqrt(np.pi)) * operate("exp", -(a * a))],
    "**": lambda f, a, b: [b * a ** (b - ONE), f * operate("log", a)],
}


def _slope(node: Node, slopes: list[Node]) -> Node:
    """The derivative of a node from those of its arguments."""
    operation, arguments = node.operation, node.arguments
    if operation in (*SWITCHES, "floor") or all(slope is ZERO for slope in slopes):
        return ZERO
    (a, b), (da, db) = (arguments[0], arguments[-1]), (slopes[0], slopes[-1])
    if operation in ("+", "-"):
        return operate(operation, da, db)
    if operation in ("*", "chain"):
        return operate(operation, da, b) + operate(operation, a, db)
    if operation == "/":
        return (da - node * db) / b
    if operation == "where":
        return operate("where", a, *slopes[1:])
    pairs = zip(_PARTIALS[operation](node, *arguments), slopes, strict=True)
    return total(operate("chain" if inner.piecewise else "*", o, inner) for o, inner in pairs)


def derivative(expression: Node, index: int) -> Node:
    """∂/∂x_(index + 1), taken piece by piece in a piecewise expression."""
    slopes = {coordinate(index): ONE}
    for node in ordered([expression]):
        if node not in slopes:
            slopes[node] = _slope(node, [slopes[argument] for argument in node.arguments])
    return slopes[expression]
