"""Dividing the evaluation of expressions on large arrays between numpy and compiled code.

The compiled code is the *machine* of `machine.py`, which knows arithmetic, comparisons and `where`.
A node that it evaluates is *fused*: one `Pass` over the arrays computes many such nodes, without an
array for each intermediate result.
"""

from collections.abc import Sequence

import numpy as np

from thbcore.expressions.graph import OPERATIONS, Node, ordered
from thbcore.expressions.passes import Pass, is_known
from thbcore.support.arrays import Floats
from thbcore.support.pointwise import Entry


class Schedule:
    """A sequence of numpy calls and passes of the machine that evaluates some expressions.

    numpy takes the elementary functions, and every node that is constant along some axis, as sin(x)
    is on a box, since it then works on a smaller array. The machine takes all other nodes, in one
    pass for each depth to which functions are nested.

    Args:
        axes: a bit mask for each variable. Bit k says that its array varies along the k-th axis
            from the end.
    """

    def __init__(self, outputs: Sequence[Node], axes: Sequence[int]) -> None:
        nodes, varies, depth = ordered(outputs), dict[Node, int](), dict[Node, int]()
        for node in nodes:
            varies[node] = axes[int(node.value)] if node.operation == "coordinate" else 0
            for argument in node.arguments:
                varies[node] |= varies[argument]
        all_axes = int(np.bitwise_or.reduce([0, *varies.values()]))
        fused = {node for node in nodes if all_axes and varies[node] == all_axes and is_known(node)}
        # A node's depth counts the passes that must end before it can be evaluated.
        for node in nodes:
            after = (depth[a] + (a in fused and node not in fused) for a in node.arguments)
            depth[node] = max(after, default=0)

        stages: list[list[Node]] = [[] for _ in range(max(depth.values(), default=0) + 1)]
        for node in nodes:
            if node not in fused:
                stages[depth[node]].append(node)
        needs = [[a for node in stage for a in node.arguments] for stage in stages[1:]]
        self._steps: list[Node | Pass] = []
        computed: set[Node] = set()
        for stage, needed in zip(stages, [*needs, list(outputs)], strict=True):
            self._steps += stage
            computed.update(stage)
            if wanted := [n for n in dict.fromkeys(needed) if n in fused and n not in computed]:
                self._steps.append(Pass(wanted, computed))
                computed.update(wanted)

        self._outputs, self._released_after = outputs, [list[Node]() for _ in self._steps]
        last_use = {
            node: n
            for n, step in enumerate(self._steps)
            for node in (step.arguments if isinstance(step, Node) else step.inputs)
        }
        for node in last_use.keys() - set(outputs):
            self._released_after[last_use[node]].append(node)

    def __call__(self, x: Sequence[Floats]) -> list[Floats]:
        """The value of each output, given the array of each variable."""
        values: dict[Node, Entry] = {}
        for step, released in zip(self._steps, self._released_after, strict=True):
            if isinstance(step, Pass):
                values.update(
                    zip(step.outputs, step([values[n] for n in step.inputs]), strict=True)
                )
            elif step.arguments:
                values[step] = OPERATIONS[step.operation](*map(values.get, step.arguments))
            else:
                values[step] = step.value if step.constant else x[int(step.value)]
            for node in released:
                del values[node]
        return [values[node] for node in self._outputs]
