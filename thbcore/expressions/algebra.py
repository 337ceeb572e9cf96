"""Recognising the structure of an expression: its summands, factors, zeros and polar angles.

These functions only match patterns in the graph and never expand a product of sums. They may
therefore miss a structure that the formula does not show as it is written.

Books write an angle with atan2, atan, acos or asin, and a power also as exp(a log r). `respelled`
brings these into one form, so that the analysis of an expression has to know only that.
"""

from collections.abc import Sequence

import numpy as np

from thbcore.expressions.graph import ONE, STEPS, ZERO, Node, number, operate, ordered, rebuilt
from thbcore.expressions.program import Program
from thbcore.support.arrays import Floats

FIT = 1e-9  # the absolute tolerance within which an expression counts as the cosine of an angle
MOST_RAYS = 64  # a sine or cosine of an angle with more zeros per turn is not turned into lines


def summands(expression: Node, most: int = 256) -> list[Node]:
    """The terms of a sum, from left to right, with signs and constant factors multiplied in.

    Splitting stops at `most` terms, so some of them may still be sums.
    """
    terms, stack = list[Node](), [(ONE, expression)]
    while stack:
        factor, node = stack.pop()
        operation = node.operation if len(terms) + len(stack) < most else ""
        a, b = (node.arguments[0], node.arguments[-1]) if node.arguments else (node, node)
        if operation in ("+", "-"):
            stack += [(-factor if operation == "-" else factor, b), (factor, a)]
        elif operation in ("*", "/") and b.constant:
            stack.append((operate(operation, factor, b), a))
        elif operation == "*" and a.constant:
            stack.append((factor * a, b))
        elif node is not ZERO:
            terms.append(factor * node)
    return terms


def _signed_root(node: Node) -> tuple[float, Node] | None:
    """The sign s and the expression r with node = s r²; None if it is not written that way."""
    if node.constant:
        return float(np.sign(node.value)), number(np.sqrt(abs(node.value)))
    if node.operation not in ("**", "*", "/", "-"):
        return None
    a, b = node.arguments
    if node.operation == "**":
        even = b.constant and b.value > 0 and b.value % 2 == 0
        return (1.0, a if b.value == 2 else operate("**", a, number(b.value / 2))) if even else None
    if node.operation == "*" and a is b:
        return 1.0, a
    if node.operation == "-":
        return (-root[0], root[1]) if a is ZERO and (root := _signed_root(b)) else None
    if (first := _signed_root(a)) and (second := _signed_root(b)):
        return first[0] * second[0], operate(node.operation, first[1], second[1])
    return None


def _conjugates(node: Node) -> list[Node]:
    """The factors a - b and a + b, if the node is ±(a² - b²); else [].

    The zeros of the two may lie so close together that a search on their product would miss them.
    """
    if node.operation in ("+", "-"):
        first, second = map(_signed_root, node.arguments)
        if first and second and first[0] * second[0] == (1 if node.operation == "-" else -1):
            return [first[1] - second[1], first[1] + second[1]]
    return []


def factors(expression: Node) -> list[Node]:
    """The factors of an expression's numerator and denominator, without their multiplicity.

    Together their zeros are the places where the expression vanishes or is divided by zero.
    Constant powers and roots give way to their bases. Constants, exp and cosh are left out, since
    they have no zeros.
    """
    result, stack, seen = [], [expression], set()
    while stack:
        node = stack.pop()
        if node in seen or node.constant or node.operation in ("exp", "cosh"):
            continue
        seen.add(node)
        operation, arguments = node.operation, node.arguments
        if operation in ("*", "/"):
            stack += arguments
        elif operation in ("sqrt", "cbrt") or (operation == "**" and arguments[1].constant):
            stack.append(arguments[0])
        elif operation == "-" and arguments[0] is ZERO:
            stack.append(arguments[1])
        elif pair := _conjugates(node):
            stack += pair
        else:
            result.append(node)
    return result


def level_set(node: Node) -> tuple[Node, float]:
    """The expression g and the number c such that the node vanishes where g = c.

    g is the node without its outer constant shifts and factors: 2 (x - 1) + 4 gives x and -1.
    """
    value = 0.0
    while node.operation in ("+", "-", "*", "/"):
        a, b = node.arguments
        if b.constant and b.value:
            inverse = {"+": value - b.value, "-": value + b.value, "*": value / b.value}
            node, value = a, inverse.get(node.operation, value * b.value)
        elif a.constant and node.operation != "/" and (a.value or node.operation == "-"):
            inverse = {"+": value - a.value, "-": a.value - value}
            node, value = b, inverse[node.operation] if node.operation != "*" else value / a.value
        else:
            break
    return node, value


def _legs(node: Node) -> list[Node]:
    """The components b_i of a vector, if node = (Σ b_i²)^±½ with two or more terms; else []."""
    is_root = node.operation == "**" and abs(node.arguments[1].value) == 0.5
    if not (node.operation == "sqrt" or (is_root and node.arguments[1].constant)):
        return []
    roots = [_signed_root(term) for term in summands(node.arguments[0])]
    legs = [root[1] for root in roots if root and root[0] > 0]
    return legs if 1 < len(legs) == len(roots) else []


def _along_and_across(cosine: Node, x: Sequence[Floats]) -> tuple[Node, Node] | None:
    """The parts of a vector b along and across a constant unit vector k, if cosine = k·b / |b|.

    They are k·b and (|b|² - (k·b)²)^½. Each square root in `cosine` is tried as |b|, and k is
    fitted by least squares at the points `x`. The result is None if no fit is exact.
    """
    for legs in filter(None, map(_legs, ordered([cosine]))):
        target, *columns = (np.broadcast_to(v, x[0].shape) for v in Program([cosine, *legs])(x))
        with np.errstate(all="ignore"):
            directions = (columns / np.linalg.norm(columns, axis=0)).T
        if not (np.isfinite(directions).all() and np.isfinite(target).all()):
            continue
        k = np.linalg.lstsq(directions, target)[0]
        if abs(directions @ k - target).max() > FIT or abs(np.linalg.norm(k) - 1) > FIT:
            continue
        k[abs(k) < FIT] = 0
        pairs = list(zip(map(number, k / np.linalg.norm(k)), legs, strict=True))
        # Lagrange's identity gives |b|² - (k·b)² as a sum of squares, in which nothing cancels.
        minors = [p * d - q * c for n, (p, c) in enumerate(pairs) for q, d in pairs[:n]]
        minors = [minor for minor in minors if minor is not ZERO]
        along = sum((weight * leg for weight, leg in pairs), ZERO)
        square = sum((minor * minor for minor in minors), ZERO)
        return along, abs(minors[0]) if len(minors) == 1 else operate("sqrt", square)
    return None


def _angle_by_atan2(operation: str, argument: Node, x: Sequence[Floats]) -> Node | None:
    """The call atan(a/b), acos(x/r) or asin(y/r) rewritten with atan2; None for any other call.

    Here r is the length of a vector, and x or y its component in some direction. As they stand,
    these forms have derivatives that are 0/0 on an axis and lose all digits near it.

    Args:
        operation: the name of the function that is applied to `argument`.
        x: the values of each variable at a few points in general position.
    """
    if operation == "atan" and argument.operation == "/" and not argument.arguments[1].constant:
        a, b = argument.arguments
        flipped = operate("<", b, ZERO)
        return operate("where", flipped, operate("atan2", -a, -b), operate("atan2", a, b))
    if operation in ("acos", "asin") and (parts := _along_and_across(argument, x)):
        return operate("atan2", *(parts if operation == "asin" else parts[::-1]))
    return None


def angles_in(expression: Node) -> set[Node]:
    """The parts of an expression that are an atan2 on every branch, up to a factor and a shift.

    A comparison inside such a part, as in `atan2(y, x) + 2*pi*(y < 0)`, only picks a branch of the
    angle.
    """
    angles, steps = set[Node](), set[Node]()  # the steps are constant on each branch
    for node in ordered([expression]):
        operation, arguments = node.operation, node.arguments
        values = arguments[1:] if operation == "where" else arguments
        count = sum(value in angles for value in values)
        shifted = operation in ("+", "-") and all(v in angles or v in steps for v in values)
        scaled = operation in ("*", "/") and any(value.constant for value in values)
        branched = operation == "where" and count == 2
        is_step = node.constant or operation in STEPS
        if is_step or (values and steps.issuperset(values)):
            steps.add(node)
        elif operation == "atan2" or branched or (count and (shifted or scaled)):
            angles.add(node)
    return angles


def straightened(function: Node) -> list[Node]:
    """Smooth functions whose zeros include those of a given function of an angle.

    atan2(a, b) - c jumps on its branch cut, but its zeros lie on the line a cos c - b sin c = 0. A
    sine or cosine of a multiple of the angle gives one such line for each ray on which the function
    vanishes. A function of any other form is returned unchanged, as a list of one.
    """
    inner, value = level_set(function)
    values = [value]
    if inner.operation in ("sin", "cos") and abs(value) <= 1:
        # The phase is affine in the angle, so the angles at which it is 0 and 1 determine it.
        phase = inner.arguments[0]
        (angle, at_zero), (_, at_one) = level_set(phase), level_set(phase - ONE)
        shift = np.pi / 2 if inner.operation == "sin" else 0.0
        phases = np.arccos(value) * np.array([1, -1]) + shift
        if angle.operation != "atan2" or abs(at_one - at_zero) * MOST_RAYS < 2:
            return [function]
        nearest = np.rint(-at_zero / (at_one - at_zero) / (2 * np.pi))
        turns = 2 * np.pi * (nearest + np.arange(-MOST_RAYS, MOST_RAYS + 1))
        inner, values = angle, (at_zero + (at_one - at_zero) * np.add.outer(turns, phases)).ravel()
    if inner.operation != "atan2":
        return [function]
    a, b = inner.arguments
    rays = [(np.cos(c), np.sin(c)) for c in values if abs(c) <= np.pi * (1 + 1e-14)]
    # Round-off is removed, so that sin(pi) is exactly 0.
    exact = ([number(t if abs(t) > 1e-14 else 0) for t in ray] for ray in rays)
    return [a * cosine - b * sine for cosine, sine in exact]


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
        standard = _power(first) if name == "exp" else _angle_by_atan2(name, first, x)
        return standard or operate(name, *arguments)

    return rebuilt(expression, build)
