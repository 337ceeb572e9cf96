"""Expressions as graphs of shared nodes, with exact derivatives.

An *expression* is a `Node`: a number, a coordinate, or an operation on other nodes. A *switch* is a
comparison, whose value is 0 or 1. An expression that contains a switch or a floor is *piecewise*,
and each smooth formula that it can select is a *branch*.

The chain rule is applied node by node. A derivative is thus at most a fixed multiple of its
expression in size, and the user's order of operations, which matters near a singularity, is never
rearranged. SymPy guarantees neither, and importing it would add a third to the time of a small run;
the tests check every rule against it.
"""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from thbcore.support.arrays import Floats


def _special(name: str, x: Floats) -> Floats:
    """A function of scipy.special. That is imported only if an expression needs it."""
    from scipy import special

    return getattr(special, name)(np.asarray(x, dtype=float))


def _sech2(x: Floats) -> Floats:
    """1 / cosh² x, in a form that cannot overflow."""
    decay = np.exp(-2 * abs(x))
    return 4 * decay / (1 + decay) ** 2


# The elementary functions, which users call by these names.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh exp log sqrt cbrt".split()},
    **{"a" + name: getattr(np, "arc" + name) for name in "sin cos tan sinh cosh tanh".split()},
    "atan2": np.arctan2,
    **{name: partial(_special, name) for name in ("erf", "erfc")},
    "log1p": np.log1p,
    "expm1": np.expm1,
}
SWITCHES: dict[str, Callable[..., Any]] = {
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
}
STEPS = (*SWITCHES, "floor")  # the operations that are constant between their jumps
# Every operation that a node may have, with the function that applies it to arrays.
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
    # The product of the chain rule, in which ∞ · 0 is 0. Where max(0, g) is constant, so is any
    # power of it, even one with an infinite slope at 0.
    "chain": lambda outer, inner: np.where(inner == 0, 0.0, outer * inner),
}


_Operator = Callable[["Node", "Node | float"], "Node"]


def _operators(operation: str) -> tuple[_Operator, _Operator]:
    """Two methods, such as `__add__` and `__radd__`, for an operation on nodes or numbers."""

    def forward(*operands: "Node | float") -> "Node":
        return operate(operation, *(a if isinstance(a, Node) else number(a) for a in operands))

    return forward, lambda a, b: forward(b, a)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An expression: a number, a coordinate, or an operation on other nodes.

    Nodes come from `number`, `coordinate`, `operate` and Python's arithmetic operators. These
    return the same object for the same formula, so `is` compares expressions, and a part that
    occurs twice is evaluated once.
    """

    operation: str  # "number", "coordinate", or a key of OPERATIONS
    arguments: tuple["Node", ...] = ()
    value: float = 0.0  # the number, or the index of the coordinate
    piecewise: bool = False  # whether it contains a comparison or a floor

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
    """The one node with this content, which is created if it does not exist yet."""
    piecewise = operation in STEPS or any(a.piecewise for a in arguments)
    key = operation, tuple(map(id, arguments)), value
    return _nodes.setdefault(key, Node(operation, arguments, value, piecewise))


def number(value: float) -> Node:
    """The expression with this constant value."""
    return _node("number", value=float(value))


def coordinate(index: int) -> Node:
    """The variable with this index, which counts from 0.

    In a problem's data the first d variables are the physical coordinates, and the next one is the
    number of the patch. In the data of a side, the d components of the outward normal follow.
    """
    return _node("coordinate", value=index)


ZERO, ONE = number(0), number(1)


def operate(operation: str, *arguments: Node) -> Node:
    """The expression that applies an operation to some arguments.

    An operation on constants is carried out at once. Terms that are zero and factors that are one
    are dropped, and so is a `where` whose choice is known or makes no difference.
    """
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
    """The sum of some expressions, added from left to right."""
    return reduce(Node.__add__, terms, ZERO)


def ordered(outputs: Iterable[Node], ends: Container[Node] = ()) -> list[Node]:
    """All nodes that the outputs depend on, and the outputs, each after its arguments.

    The search stops at the nodes in `ends`: they are listed, but their arguments only if another
    node needs them.
    """
    done: dict[Node, None] = {}
    stack = list(outputs)
    while stack:
        missing = [argument for argument in stack[-1].arguments if argument not in done]
        if missing and stack[-1] not in ends:
            stack.extend(missing)
        else:
            done[stack.pop()] = None
    return list(done)


def last_uses(uses: Sequence[Sequence[Any]], kept: Iterable[Any]) -> list[list[Any]]:
    """For each step, those of the values it uses that no later step does, except the `kept`."""
    last_step = {value: n for n, used in enumerate(uses) for value in used}
    released: list[list[Any]] = [[] for _ in uses]
    for value in last_step.keys() - set(kept):
        released[last_step[value]].append(value)
    return released


def rebuilt(
    expression: Node, build: Callable[..., Node], replaced: Mapping[Node, Node] | None = None
) -> Node:
    """A copy of an expression, in which `build(operation, arguments)` makes each operation's node.

    A part that is a key of `replaced` is not rebuilt; its value in `replaced` takes its place.
    """
    copies = dict(replaced or {})
    for node in ordered([expression], copies):
        if node not in copies:
            arguments = [copies[argument] for argument in node.arguments]
            copies[node] = build(node.operation, arguments) if arguments else node
    return copies[expression]


def substituted(expression: Node, replaced: Mapping[Node, Node]) -> Node:
    """The expression with each part that is a key of `replaced` exchanged for its value."""
    return rebuilt(expression, lambda name, arguments: operate(name, *arguments), replaced)


def _sqrt(a: Node) -> Node:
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
    "expm1": lambda f, a: [operate("exp", a)],
    "log1p": lambda f, a: [ONE / (ONE + a)],
    "sqrt": lambda f, a: [number(0.5) / f],
    "cbrt": lambda f, a: [number(1 / 3) / (f * f)],
    "asin": lambda f, a: [ONE / _sqrt(ONE - a * a)],
    "acos": lambda f, a: [-ONE / _sqrt(ONE - a * a)],
    "atan": lambda f, a: [ONE / (ONE + a * a)],
    "asinh": lambda f, a: [ONE / _sqrt(a * a + ONE)],
    "acosh": lambda f, a: [ONE / _sqrt(a * a - ONE)],
    "atanh": lambda f, a: [ONE / (ONE - a * a)],
    "atan2": lambda f, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
    "erf": lambda f, a: [number(2 / np.sqrt(np.pi)) * operate("exp", -(a * a))],
    "erfc": lambda f, a: [number(-2 / np.sqrt(np.pi)) * operate("exp", -(a * a))],
    "**": lambda f, a, b: [b * a ** (b - ONE), f * operate("log", a)],
}


def _chain_rule(node: Node, slopes: list[Node]) -> Node:
    """The derivative of a node, given the derivatives `slopes` of its arguments."""
    operation, arguments = node.operation, node.arguments
    if operation in STEPS or all(slope is ZERO for slope in slopes):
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
    terms = (operate("chain" if inner.piecewise else "*", outer, inner) for outer, inner in pairs)
    return total(terms)


def derivative(expression: Node, index: int) -> Node:
    """The partial derivative with respect to the coordinate `index`, which counts from 0.

    A piecewise expression is differentiated branch by branch, so its jumps contribute nothing.
    """
    slopes = {coordinate(index): ONE}
    for node in ordered([expression]):
        if node not in slopes:
            slopes[node] = _chain_rule(node, [slopes[argument] for argument in node.arguments])
    return slopes[expression]
