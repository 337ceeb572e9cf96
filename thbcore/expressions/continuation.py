"""A test of whether a piecewise expression is in fact one analytic function.

Jumps can cancel: in mod(atan2(y, x), 2*pi), those of atan2 and of mod do so on the negative x axis.
The test evaluates an expression on one side of such a line with the branches that hold on the other
side, and compares the result with the true value.
"""

from collections.abc import Sequence

import numpy as np

from thbcore.expressions.graph import OPERATIONS, SWITCHES, Node
from thbcore.expressions.program import Program
from thbcore.expressions.round_off import with_round_off
from thbcore.support.arrays import Floats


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
        return before, before if node.operation in (*SWITCHES, "floor") else after

    return [after for _, after in program.run(leaf, step)]


def continues(program: Program, start: Sequence[Floats], end: Sequence[Floats]) -> bool:
    """Whether the branches that hold at the points `start` give the true values at `end`.

    Both list the values of each variable, and their points correspond in pairs.
    """
    pairs = zip(_continued(program, start, end), with_round_off(program, end), strict=True)
    with np.errstate(invalid="ignore"):
        # The bound is for the true branch. The factor allows for the round-off of the other one.
        return all(
            (abs(continued - true) <= 64 * bound).all() for continued, (true, bound) in pairs
        )
