"""Evaluating expressions on large arrays, by numpy and by the compiled interpreter of machine.py.

A `Schedule` divides the work between the two. The machine knows arithmetic, comparisons and
`where`. A node that it evaluates is *fused*: one `Pass` over the arrays computes many such nodes,
without an array for each intermediate result.

The last axis of the arrays is that of the pieces (boxes inside elements, with one Gauss rule each).
An input may also be a `Polynomial`, whose values a pass computes as it goes, by sum factorisation.
"""

from collections.abc import Collection, Sequence
from functools import lru_cache
from math import prod

import numpy as np

from thbcore.expressions import machine
from thbcore.expressions.graph import OPERATIONS, Node, last_uses, ordered
from thbcore.expressions.machine import BYTES, CONTRACT, LOAD, STORE, TAKE
from thbcore.support.arrays import Floats, Ints, Polynomial
from thbcore.support.pointwise import Entry
from thbcore.support.process_memory import prefer_large_pages

_Factors = tuple[tuple[int, int, int], ...]
"""The arrays of a `Polynomial`: first its coefficients, then its table for each direction.

Each is given as (index among the machine's arrays, rows, columns). With only the first few tables,
the tuple stands for the partial sum over their directions.
"""


def _instruction(node: Node) -> tuple[str, tuple[Node, ...]]:
    """The operation and operands by which the machine computes a node. A square is a product."""
    if node.operation == "**" and node.arguments[1].constant and node.arguments[1].value == 2:
        return "*", node.arguments[:1] * 2
    return node.operation, node.arguments


def _is_known(node: Node) -> bool:
    """Whether the machine can compute this node from its arguments."""
    return _instruction(node)[0] in machine.OPERATIONS


def _in_rows(values: Floats, length: int) -> Floats:
    """The values as doubles that are contiguous along a last axis of this length.

    They are copied only if they do not have that layout already.
    """
    values = np.asarray(values, dtype=float)
    if values.shape[-1:] == (length,) and values.strides[-1] == 8:
        return values
    return np.broadcast_to(values, (*values.shape[:-1], length)).copy()


def _visits(nodes: Sequence[int], starts: Ints) -> Ints:
    """The order in which the machine visits the points of a grid, with direction 0 slowest.

    Each row is as `machine.run` takes it.

    Args:
        nodes: the number of points in each direction.
        starts: for each direction, the first instruction to repeat when its index changes.
    """
    index = np.indices(nodes).reshape(len(nodes), -1)
    changed = (np.diff(index, prepend=-1) != 0).argmax(axis=0)
    first = np.append(0, np.take(starts, changed[1:]))
    return np.column_stack([np.cumprod([1, *nodes[:-1]]) @ index, first, *index])


class Pass:
    """The machine's instructions that compute some outputs from constants and `given` nodes.

    Attributes:
        inputs: the given nodes that it reads, in the order in which a call takes their values.
    """

    def __init__(self, outputs: Sequence[Node], given: Collection[Node]) -> None:
        steps = [node for node in ordered(outputs, given) if node.arguments and node not in given]
        last_use = {argument: node for node in steps for argument in _instruction(node)[1]}
        self.outputs = outputs
        self.inputs = [node for node in last_use if node in given and not node.constant]
        array_index = {node: n for n, node in enumerate([*self.inputs, *outputs])}
        register = {node: n * BYTES for n, node in enumerate(n for n in last_use if n.constant)}
        self._numbers, free = np.array([node.value for node in register]), list[int]()

        def reserve(node: Node) -> int:
            """Give a node a register, a freed one if possible, and return its offset in bytes."""
            register[node] = free.pop() if free else len(register) * BYTES
            return register[node]

        self._code: list[list[int]] = []
        for node in steps:
            operation, arguments = _instruction(node)
            distinct = dict.fromkeys(arguments)
            missing = [argument for argument in distinct if argument not in register]
            self._code += [[LOAD, reserve(a), array_index[a]] for a in missing]
            sources = [register[argument] for argument in arguments]
            free += [register.pop(a) for a in distinct if last_use[a] is node and not a.constant]
            self._code.append([machine.OPERATIONS[operation], reserve(node), *sources])
            if node in array_index:
                self._code.append([STORE, register[node], array_index[node]])
            if node not in last_use:
                free.append(register.pop(node))
        self._linked = lru_cache(maxsize=64)(self._link)

    def _link(self, polynomials: tuple[_Factors, ...], points: int) -> tuple[Ints, Ints]:
        """The instructions with the sums of polynomials inserted, and the order of the points.

        A polynomial is summed one direction at a time, and a partial sum is repeated only when the
        point's index changes in a direction that it covers. Polynomials that differ only in a later
        table share the earlier sums.

        Args:
            polynomials: the factors of each input, which are empty for an ordinary array.
            points: the number of points in a piece.
        """
        nodes = [rows for _, rows, _ in max(polynomials, key=len)[1:]] or [points]
        # loops[0] runs once for each block of pieces, and loops[k] holds the sums over k tables.
        loops: list[list[list[int]]] = [[] for _ in nodes]
        first_registers, end = dict[_Factors, int](), max(line[1] for line in self._code) + BYTES

        def contraction(factors: _Factors, target: int, n: int = 0) -> list[int]:
            """The instruction for entry n of the sum over the last table in `factors`."""
            terms = factors[-1][2]
            source = register_of(factors[:-1]) + n * terms * BYTES
            table = register_of(factors[-1:])
            return [CONTRACT, target + n * BYTES, source, table, len(factors) - 2, terms]

        def register_of(factors: _Factors) -> int:
            """The first register of an array or a partial sum. Its code is added on first use."""
            nonlocal end
            if factors not in first_registers:
                (array, rows, columns), *tables = factors
                count = rows * columns // prod(terms for _, _, terms in tables)
                first, end = first_registers.setdefault(factors, end), end + count * BYTES
                if tables:
                    loops[len(tables)] += [contraction(factors, first, n) for n in range(count)]
                else:
                    loops[0] += [[TAKE, first + n * BYTES, array, n] for n in range(count)]
            return first_registers[factors]

        inner = [
            contraction(polynomials[line[2]], line[1])
            if line[0] == LOAD and polynomials[line[2]]
            else line
            for line in self._code
        ]
        code = [line + [0] * (6 - len(line)) for lines in (*loops, inner) for line in lines]
        return np.array(code, dtype=np.int64), _visits(nodes, np.cumsum([*map(len, loops)]))

    def __call__(self, inputs: Sequence[Floats | Polynomial]) -> list[Floats]:
        """The value of each output, given values for `self.inputs` that broadcast together."""
        shape = np.broadcast_shapes(*{values.shape for values in inputs})
        outputs = [np.empty(shape) for _ in self.outputs]
        for values in outputs:
            prefer_large_pages(values)
        # A polynomial's own array is never read, so an output holds its place in the list.
        arrays = [
            outputs[0] if isinstance(v, Polynomial) else _in_rows(v, shape[-1]) for v in inputs
        ]
        arrays, described = arrays + outputs, dict[int, tuple[int, int, int]]()

        def factor(values: Floats) -> tuple[int, int, int]:
            if id(values) not in described:
                described[id(values)] = len(arrays), len(values), prod(values.shape[1:-1])
                arrays.append(_in_rows(values.reshape(-1, shape[-1]), shape[-1]))
            return described[id(values)]

        polynomials = tuple(
            tuple(map(factor, (v.coefficients, *v.tables))) if isinstance(v, Polynomial) else ()
            for v in inputs
        )
        code, visits = self._linked(polynomials, prod(shape[:-1]))
        machine.run(code, self._numbers, arrays, shape, visits)
        return outputs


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
        fused = {n for n in nodes if all_axes and varies[n] == all_axes and _is_known(n)}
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

        uses = [step.arguments if isinstance(step, Node) else step.inputs for step in self._steps]
        self._outputs, self._released_after = outputs, last_uses(uses, outputs)

    def __call__(self, x: Sequence[Floats]) -> list[Floats]:
        """The value of each output, given the array of each variable."""
        values: dict[Node, Entry] = {}
        for step, released in zip(self._steps, self._released_after, strict=True):
            if isinstance(step, Pass):
                results = step([values[node] for node in step.inputs])
                values.update(zip(step.outputs, results, strict=True))
            elif step.arguments:
                values[step] = OPERATIONS[step.operation](*map(values.get, step.arguments))
            else:
                values[step] = step.value if step.constant else x[int(step.value)]
            for node in released:
                del values[node]
        return [values[node] for node in self._outputs]
