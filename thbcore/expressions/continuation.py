"""Whether an expression with switches is one analytic function across them."""

from collections.abc import Sequence

import numpy as np

from thbcore.expressions.graph import OPERATIONS, SWITCHES, Node
from thbcore.expressions.program import Program
from thbcore.expressions.round_off import with_round_off
from thbcore.support.arrays import Floats


def _continued(program: Program, start: Sequence[Floats], end: Sequence[Floats]) -> list[Floats]:
    """The outputs at `end`, on the branches that they are on at `start`."""

    def leaf(node: Node) -> tuple[Floats, Floats]:
        if node.constant:
            return np.array(node.value), np.array(node.value)
        return start[int(node.value)], end[int(node.value)]

    def step(node: Node, *arguments: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        before, after = (OPERATIONS[node.operation](*at) for at in zip(*arguments, strict=True))
        if node.operation == "atan2":
            return before, after - 2 * np.pi * np.rint((after - before) / (2 * np.pi))
        return before, before if node.operation in (*SWITCHES, "floor") else after

    return [after for _, after in program.run(leaf, step)]


def continues(program: Program, start: Sequence[Floats], end: Sequence[Floats]) -> bool:
    """Whether the branches at the points `start` give the true values at the points `end`."""
    pairs = zip(_continued(program, start, end), with_round_off(program, end), strict=True)
    with np.errstate(invalid="ignore"):
        # Other branches round otherwise, which the factor allows for.
        return all((abs(own - true) <= 64 * bound).all() for own, (true, bound) in pairs)
