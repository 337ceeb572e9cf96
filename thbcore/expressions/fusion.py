"""Sharing the nodes of expressions between numpy and the machine."""

from collections.abc import Sequence

import numpy as np

from thbcore.expressions.graph import OPERATIONS, Node, ordered
from thbcore.expressions.passes import Pass, is_known
from thbcore.support.arrays import Floats
from thbcore.support.pointwise import Entry


class Schedule:
    """How to evaluate expressions on variables that vary along given axes.

    numpy takes the functions, and whatever is constant along an axis, as sin(x) is on a box.
    The machine takes the rest, in one pass for each depth to which functions are nested.

    Args:
        axes: for each variable, bit k says that it varies along the k-th axis from the end.
    """

    def __init__(self, outputs: Sequence[Node], axes: Sequence[int]) -> None:
        nodes, varies, depth = ordered(outputs), dict[Node, int](), dict[Node, int]()
        for node in nodes:
            varies[node] = axes[int(node.value)] if node.operation == "coordinate" else 0
            for argument in node.arguments:
                varies[node] |= varies[argument]
        full = int(np.bitwise_or.reduce([0, *varies.values()]))
        fused = {node for node in nodes if full and varies[node] == full and is_known(node)}
        for node in nodes:
            after = (depth[a] + (a in fused and node not in fused) for a in node.arguments)
            depth[node] = max(after, default=0)

        stages: list[list[Node]] = [[] for _ in range(max(depth.values(), default=0) + 1)]
        for node in nodes:
            if node not in fused:
                stages[depth[node]].append(node)
        needs = [[a for node in stage for a in node.arguments] for stage in stages[1:]]
        self._steps: list[Node | Pass] = []
        given: set[Node] = set()
        for stage, needed in zip(stages, [*needs, list(outputs)], strict=True):
            self._steps += stage
            given.update(stage)
            if wanted := [n for n in dict.fromkeys(needed) if n in fused and n not in given]:
                self._steps.append(Pass(wanted, given))
                given.update(wanted)

        self._outputs, self._spent = outputs, [list[Node]() for _ in self._steps]
        last_use = {
            node: n
            for n, step in enumerate(self._steps)
            for node in (step.arguments if isinstance(step, Node) else step.inputs)
        }
        for node in last_use.keys() - set(outputs):
            self._spent[last_use[node]].append(node)

    def __call__(self, x: Sequence[Floats]) -> list[Floats]:
        """The values of the outputs."""
        values: dict[Node, Entry] = {}
        for step, spent in zip(self._steps, self._spent, strict=True):
            if isinstance(step, Pass):
                values.update(
                    zip(step.outputs, step([values[n] for n in step.inputs]), strict=True)
                )
            elif step.arguments:
                values[step] = OPERATIONS[step.operation](*map(values.get, step.arguments))
            else:
                values[step] = step.value if step.constant else x[int(step.value)]
            for node in spent:
                del values[node]
        return [values[node] for node in self._outputs]
