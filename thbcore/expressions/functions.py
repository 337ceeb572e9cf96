"""The functions that a formula may call, and what to say of a name that is none of them."""

import math
import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import partial, reduce

from thbcore.expressions.graph import FUNCTIONS, ONE, ZERO, Node, number, operate
from thbcore.expressions.tokens import RECIPROCALS
from thbcore.support.errors import excerpt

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
