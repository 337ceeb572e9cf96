"""From expressions to the code of the machine."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from math import prod

import numpy as np

from thbcore.expressions import machine
from thbcore.expressions.graph import Node, ordered
from thbcore.expressions.machine import BYTES, CONTRACT, LOAD, STORE, TAKE
from thbcore.support.arrays import Floats, Ints, Polynomial
from thbcore.support.memory import prefer_large_pages

_Factors = tuple[tuple[int, int, int], ...]
"""A polynomial: (array, rows, columns) of its coefficients, and then of each table."""


def _instruction(node: Node) -> tuple[str, tuple[Node, ...]]:
    if node.operation == "**" and node.arguments[1].constant and node.arguments[1].value == 2:
        return "*", node.arguments[:1] * 2
    return node.operation, node.arguments


def is_known(node: Node) -> bool:
    """Whether the machine has this operation."""
    return _instruction(node)[0] in machine.OPERATIONS


def _in_rows(values: Floats, length: int) -> Floats:
    """Doubles that are contiguous along a last axis of this length."""
    values = np.asarray(values, dtype=float)
    if values.shape[-1:] == (length,) and values.strides[-1] == 8:
        return values
    return np.broadcast_to(values, (*values.shape[:-1], length)).copy()


def _visits(nodes: Sequence[int], starts: Ints) -> Ints:
    """For `machine.run`, with direction 0 slowest. `starts`: where each direction's code begins."""
    index = np.indices(nodes).reshape(len(nodes), -1)
    changed = (np.diff(index, prepend=-1) != 0).argmax(axis=0)
    first = np.append(0, np.take(starts, changed[1:]))
    return np.column_stack([np.cumprod([1, *nodes[:-1]]) @ index, first, *index])


class Pass:
    """The way from `given` nodes and numbers to some outputs, by operations of the machine.

    Attributes:
        inputs: those of the given nodes that it reads.
    """

    def __init__(self, outputs: Sequence[Node], given: Collection[Node]) -> None:
        steps = [node for node in ordered(outputs, given) if node.arguments and node not in given]
        last_use = {argument: node for node in steps for argument in _instruction(node)[1]}
        self.outputs = outputs
        self.inputs = [node for node in last_use if node in given and not node.constant]
        array = {node: n for n, node in enumerate([*self.inputs, *outputs])}
        register = {node: n * BYTES for n, node in enumerate(n for n in last_use if n.constant)}
        self._numbers, free = np.array([node.value for node in register]), list[int]()

        def reserved(node: Node) -> int:
            register[node] = free.pop() if free else len(register) * BYTES
            return register[node]

        self._code: list[list[int]] = []
        for node in steps:
            operation, arguments = _instruction(node)
            distinct = dict.fromkeys(arguments)
            self._code += [[LOAD, reserved(a), array[a]] for a in distinct if a not in register]
            sources = [register[argument] for argument in arguments]
            free += [register.pop(a) for a in distinct if last_use[a] is node and not a.constant]
            self._code.append([machine.OPERATIONS[operation], reserved(node), *sources])
            if node in array:
                self._code.append([STORE, register[node], array[node]])
            if node not in last_use:
                free.append(register.pop(node))
        self._linked = lru_cache(maxsize=64)(self._link)

    def _link(self, polynomials: tuple[_Factors, ...], points: int) -> tuple[Ints, Ints]:
        """The code and the visits, for inputs of which some are polynomials.

        These are summed one direction at a time, each only when its node changes. Those that
        differ in a later table alone share the earlier sums.
        """
        nodes = [rows for _, rows, _ in max(polynomials, key=len)[1:]] or [points]
        loops: list[list[list[int]]] = [[] for _ in nodes]  # the first is before all loops
        place, end = dict[_Factors, int](), max(line[1] for line in self._code) + BYTES

        def summed(factors: _Factors, target: int, n: int = 0) -> list[int]:
            terms = factors[-1][2]
            source = found(factors[:-1]) + n * terms * BYTES
            return [
                CONTRACT,
                target + n * BYTES,
                source,
                found(factors[-1:]),
                len(factors) - 2,
                terms,
            ]

        def found(factors: _Factors) -> int:
            """The first register of an array, or of a partial sum."""
            nonlocal end
            if factors not in place:
                (array, rows, columns), *tables = factors
                count = rows * columns // prod(terms for _, _, terms in tables)
                own, end = place.setdefault(factors, end), end + count * BYTES
                lines = [
                    summed(factors, own, n) if tables else [TAKE, own + n * BYTES, array, n]
                    for n in range(count)
                ]
                loops[len(tables)] += lines
            return place[factors]

        inner = [
            summed(polynomials[line[2]], line[1])
            if line[0] == LOAD and polynomials[line[2]]
            else line
            for line in self._code
        ]
        code = [line + [0] * (6 - len(line)) for lines in (*loops, inner) for line in lines]
        return np.array(code, dtype=np.int64), _visits(nodes, np.cumsum([*map(len, loops)]))

    def __call__(self, inputs: Sequence[Floats | Polynomial]) -> list[Floats]:
        """The outputs, for inputs that broadcast together."""
        shape = np.broadcast_shapes(*{values.shape for values in inputs})
        outputs = [np.empty(shape) for _ in self.outputs]
        for values in outputs:
            prefer_large_pages(values)
        arrays = [
            outputs[0] if isinstance(v, Polynomial) else _in_rows(v, shape[-1]) for v in inputs
        ]
        arrays, known = arrays + outputs, dict[int, tuple[int, int, int]]()

        def factor(values: Floats) -> tuple[int, int, int]:
            if id(values) not in known:
                known[id(values)] = len(arrays), len(values), prod(values.shape[1:-1])
                arrays.append(_in_rows(values.reshape(-1, shape[-1]), shape[-1]))
            return known[id(values)]

        polynomials = tuple(
            tuple(map(factor, (v.coefficients, *v.tables))) if isinstance(v, Polynomial) else ()
            for v in inputs
        )
        code, visits = self._linked(polynomials, prod(shape[:-1]))
        machine.run(code, self._numbers, arrays, shape, visits)
        return outputs
