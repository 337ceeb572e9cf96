"""Many arithmetic operations on arrays, in one pass through the memory.

numpy takes each operation through its whole arrays. Here a block of points goes through all of
them while it is in the first cache, which is about eight times as fast and needs no Python lock.
Each operation rounds as numpy's does, so the results are the same to the last bit.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from thbcore.expressions.graph import Node, number, ordered
from thbcore.support.arrays import Floats, Ints
from thbcore.support.kernels import kernel
from thbcore.support.lanes import WIDTH, intrinsic

_BLOCK = 64  # points in a register
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ZERO, _ONE = _VECTOR(None), _VECTOR([1.0] * WIDTH)

# As in `graph.OPERATIONS`, for LLVM's builder.
_EMITTERS: dict[str, Callable[..., Any]] = {
    "+": lambda to, a, b, _: to.fadd(a, b),
    "-": lambda to, a, b, _: to.fsub(a, b),
    "*": lambda to, a, b, _: to.fmul(a, b),
    "/": lambda to, a, b, _: to.fdiv(a, b),
    "<": lambda to, a, b, _: to.select(to.fcmp_ordered("<", a, b), _ONE, _ZERO),
    "<=": lambda to, a, b, _: to.select(to.fcmp_ordered("<=", a, b), _ONE, _ZERO),
    "where": lambda to, a, b, c: to.select(to.fcmp_unordered("!=", a, _ZERO), b, c),
    "chain": lambda to, a, b, _: to.select(to.fcmp_ordered("==", b, _ZERO), _ZERO, to.fmul(a, b)),
}
_LOAD, _STORE = -1, -2


def _instruction(node: Node) -> tuple[str, tuple[Node, ...]]:
    if node.operation == "**" and node.arguments[1] is number(2):
        return "*", node.arguments[:1] * 2
    return node.operation, node.arguments


def knows(node: Node) -> bool:
    """Whether the machine has this operation."""
    return _instruction(node)[0] in _EMITTERS


@intrinsic
def _operate(_: Any, operation: Any, target: Any, a: Any, b: Any, c: Any) -> Any:
    """One operation on the registers at these addresses."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        registers = [builder.inttoptr(at, _VECTOR.as_pointer()) for at in arguments[1:]]
        end, whole = builder.append_basic_block(), arguments[0].type
        choice = builder.switch(arguments[0], end)
        for code, emitter in enumerate(_EMITTERS.values()):
            choice.add_case(whole(code), block := builder.append_basic_block())
            builder.position_at_end(block)
            for n in range(_BLOCK // WIDTH):
                result, *sources = (builder.gep(start, [whole(n)]) for start in registers)
                builder.store(emitter(builder, *map(builder.load, sources)), result)
            builder.branch(end)
        builder.position_at_end(end)

    return types.void(*[types.int64] * 5), emit


@intrinsic
def _copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy doubles from one address to another."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        to, start = (builder.inttoptr(at, cgutils.voidptr_t) for at in arguments[:2])
        cgutils.raw_memcpy(builder, to, start, arguments[2], 8)

    return types.void(*[types.int64] * 3), emit


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    """Ask for a block. The processor itself cannot follow so many arrays at a time."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag, start = ir.IntType(32), builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [start.type, flag, flag, flag])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, 8 * _BLOCK, 64):  # to be read, into the second cache, as data
            builder.call(prefetch, [builder.gep(start, [flag(line)]), flag(0), flag(2), flag(1)])

    return types.void(types.int64), emit


@kernel("void(i8[:, ::1], f8[:, ::1], i8[:, ::1], i8[::1])")
def _run(code: Ints, registers: Floats, arrays: Ints, shape: Ints) -> None:
    """`arrays`: the address of each, and its strides along all axes but the last."""
    length, rows = shape[-1], np.empty((len(arrays), shape[:-1].prod()), dtype=np.int64)
    for array in range(len(arrays)):
        rows[array, 0], known = arrays[array, 0], 1
        for axis in range(len(shape) - 2, -1, -1):
            for row in range(known, known * shape[axis]):
                rows[array, row] = rows[array, row - known] + arrays[array, 1 + axis]
            known *= shape[axis]
    base, total = np.int64(registers.ctypes.data), rows.shape[1] * length
    for start in range(0, total, _BLOCK):
        first, offset = divmod(start, length)
        for n in range(len(code)):
            operation, own = code[n, 0], base + code[n, 1]
            if operation >= 0:
                _operate(operation, own, base + code[n, 2], base + code[n, 3], base + code[n, 4])
                continue
            left, row, place = min(_BLOCK, total - start), first, offset
            while left:
                count = min(left, length - place)
                far = rows[np.uint64(code[n, 2]), np.uint64(row)] + 8 * place
                if operation == _LOAD:
                    _copy(own, far, count)
                else:
                    _copy(far, own, count)
                left, own, row, place = left - count, own + 8 * count, row + 1, 0
            _prefetch(far + 8 * count)


class Pass:
    """The way from `given` nodes and numbers to some outputs, by operations that the machine knows.

    Attributes:
        inputs: those of the given nodes that it reads.
    """

    def __init__(self, outputs: Sequence[Node], given: Collection[Node]) -> None:
        steps = [node for node in ordered(outputs, given) if node.arguments and node not in given]
        last_use = {argument: node for node in steps for argument in _instruction(node)[1]}
        self.outputs = outputs
        self.inputs = [node for node in last_use if node in given and not node.constant]
        array = {node: n for n, node in enumerate([*self.inputs, *outputs])}
        register = {node: n for n, node in enumerate(node for node in last_use if node.constant)}
        self._numbers = np.array([node.value for node in register])
        free: list[int] = []

        def reserved(node: Node) -> int:
            register[node] = free.pop() if free else len(register)
            return register[node] * 8 * _BLOCK

        code, self._registers = [], 0
        for node in steps:
            operation, arguments = _instruction(node)
            distinct = dict.fromkeys(arguments)
            code += [[_LOAD, reserved(a), array[a], 0, 0] for a in distinct if a not in register]
            sources = [register[argument] * 8 * _BLOCK for argument in arguments]
            free += [register.pop(a) for a in distinct if last_use[a] is node and not a.constant]
            code.append([list(_EMITTERS).index(operation), reserved(node), *sources, 0][:5])
            self._registers = max(self._registers, len(register) + len(free))
            if node in array:
                code.append([_STORE, code[-1][1], array[node], 0, 0])
            if node not in last_use:
                free.append(register.pop(node))
        self._code = np.array(code, dtype=np.int64)

    def __call__(self, inputs: Sequence[Floats]) -> list[Floats]:
        """The outputs, for inputs that broadcast together."""
        shape = np.broadcast_shapes(*set(map(np.shape, inputs)))
        outputs = [np.empty(shape) for _ in self.outputs]
        arrays = [_in_rows(values, shape[-1]) for values in inputs] + outputs
        table = [
            [values.ctypes.data, *[0] * (len(shape) - values.ndim)]
            + [step * (n > 1) for step, n in zip(values.strides[:-1], values.shape, strict=False)]
            for values in arrays
        ]
        room = np.zeros((self._registers + 1) * _BLOCK)
        start = -room.ctypes.data % (8 * WIDTH) // 8  # the vectors are aligned
        registers = room[start : start + self._registers * _BLOCK].reshape(-1, _BLOCK)
        registers[: len(self._numbers)] = self._numbers[:, None]
        _run(self._code, registers, np.array(table, dtype=np.int64), np.array(shape, np.int64))
        return outputs


def _in_rows(values: Floats, length: int) -> Floats:
    """Doubles that are contiguous along a last axis of this length."""
    values = np.asarray(values, dtype=float)
    if values.shape[-1:] == (length,) and values.strides[-1] == 8:
        return values
    return np.broadcast_to(values, (*values.shape[:-1], length)).copy()
