"""Splitting expressions into summands and factors, and finding where they vanish.

These functions only match patterns in the graph and never expand a product of sums. They may
therefore miss a structure that the formula does not show as it is written.
"""

import numpy as np

from thbcore.expressions.graph import ONE, ZERO, Node, number, operate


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


def signed_root(node: Node) -> tuple[float, Node] | None:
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
        return (-root[0], root[1]) if a is ZERO and (root := signed_root(b)) else None
    if (first := signed_root(a)) and (second := signed_root(b)):
        return first[0] * second[0], operate(node.operation, first[1], second[1])
    return None


def _conjugates(node: Node) -> list[Node]:
    """The factors a - b and a + b, if the node is ±(a² - b²); else [].

    The zeros of the two may lie so close together that a search on their product would miss them.
    """
    if node.operation in ("+", "-"):
        first, second = map(signed_root, node.arguments)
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
