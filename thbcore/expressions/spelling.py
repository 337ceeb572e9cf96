"""Rewriting functions that books write in several ways into one standard form.

Angles become atan2, and exp(a log r) becomes a power. The analysis of an expression then has to
recognise only these forms.
"""

from collections.abc import Sequence

from thbcore.expressions.algebra import summands
from thbcore.expressions.angles import angle_by_atan2
from thbcore.expressions.graph import ONE, Node, operate, rebuilt
from thbcore.support.arrays import Floats


def _power(exponent: Node) -> Node | None:
    """exp(exponent) as the power r^a, if the exponent is a log r with a constant a; else None.

    Written as an exponential, the power would be mistaken for a thin layer.
    """
    if len(terms := summands(exponent)) != 1:
        return None
    factor, logarithm = terms[0].arguments if terms[0].operation == "*" else (ONE, terms[0])
    if factor.constant and logarithm.operation == "log":
        return operate("**", logarithm.arguments[0], factor)
    return None


def respelled(expression: Node, x: Sequence[Floats]) -> Node:
    """An equal expression, with each angle as an atan2 and each exp(a log r) as a power.

    Args:
        x: the values of each variable at a few points in general position.
    """

    def build(name: str, arguments: list[Node]) -> Node:
        first = arguments[0]
        standard = _power(first) if name == "exp" else angle_by_atan2(name, first, x)
        return standard or operate(name, *arguments)

    return rebuilt(expression, build)
