"""One spelling for the functions that books write in several ways."""

from collections.abc import Sequence

from thbcore.expressions.algebra import summands
from thbcore.expressions.angles import angle_by_atan2
from thbcore.expressions.graph import ONE, Node, operate, rebuilt
from thbcore.support.arrays import Floats


def _power(exponent: Node) -> Node | None:
    """r^a for the exponent a log r, whose exponential would pass for a thin layer."""
    if len(terms := summands(exponent)) != 1:
        return None
    factor, logarithm = terms[0].arguments if terms[0].operation == "*" else (ONE, terms[0])
    if factor.constant and logarithm.operation == "log":
        return operate("**", logarithm.arguments[0], factor)
    return None


def respelled(expression: Node, x: Sequence[Floats]) -> Node:
    """The same function, with each angle as an atan2 and each exp(a log r) as a power.

    Args:
        x: the variables at a few points in general position.
    """

    def operation_of(name: str, arguments: list[Node]) -> Node:
        first = arguments[0]
        other = _power(first) if name == "exp" else angle_by_atan2(name, first, x)
        return other or operate(name, *arguments)

    return rebuilt(expression, operation_of)
