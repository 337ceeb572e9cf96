"""A small machine that takes blocks of pieces through many operations while they are in the cache.

numpy takes each operation through its whole arrays, which is several times slower and needs
Python's lock. Each operation rounds as numpy's does, so the results are the same to the last bit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from thbcore.support.arrays import Floats, Ints
from thbcore.support.kernels import kernel
from thbcore.support.lanes import WIDTH, fused, intrinsic, load_at, prefetch, splat, store_at

BLOCK = 64  # pieces in a register
BYTES, _STEP = 8 * BLOCK, 8 * WIDTH  # of a register, and of its lanes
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
OPERATIONS = {name: code for code, name in enumerate(_EMITTERS)}
"""An instruction is such a code, its register, and those of its operands. Or it is one of:"""
LOAD = -1  # register, array
STORE = -2  # the same
TAKE = -3  # register, array, row: load this row and not that of the point
CONTRACT = -4  # register, first source, first entry of a table, direction, terms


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
            for n in range(BLOCK // WIDTH):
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


@kernel("void(i8[:, ::1], f8[:, ::1], i8[:, ::1], i8[::1], i8[:, ::1])")
def _run(code: Ints, registers: Floats, arrays: Ints, shape: Ints, visits: Ints) -> None:
    length, rows = shape[-1], np.empty((len(arrays), len(visits)), dtype=np.int64)
    for array in range(len(arrays)):
        rows[array, 0], known = arrays[array, 0], 1
        for axis in range(len(shape) - 2, -1, -1):
            for row in range(known, known * shape[axis]):
                rows[array, row] = rows[array, row - known] + arrays[array, 1 + axis]
            known *= shape[axis]
    base = np.int64(registers.ctypes.data)
    for start in range(0, length, BLOCK):
        count = min(BLOCK, length - start)
        for visit in range(len(visits)):
            row, last = visits[visit, 0], visit + 1 == len(visits)
            next_row, next_start = visits[0 if last else visit + 1, 0], start + BLOCK * last
            for n in range(np.uint64(visits[visit, 1]), np.uint64(len(code))):
                operation, own, one = code[n, 0], base + code[n, 1], code[n, 2]
                if operation >= 0:
                    _operate(operation, own, base + one, base + code[n, 3], base + code[n, 4])
                elif operation == CONTRACT:
                    span = code[n, 5] * BYTES
                    table = base + code[n, 3] + visits[visit, np.uint64(2 + code[n, 4])] * span
                    for part in range(0, BYTES, 4 * _STEP):
                        a = b = c = d = splat(0.0)
                        for j in range(part, span, BYTES):
                            t, s = table + j, base + one + j
                            a = fused(load_at(t), load_at(s), a)
                            b = fused(load_at(t + _STEP), load_at(s + _STEP), b)
                            c = fused(load_at(t + 2 * _STEP), load_at(s + 2 * _STEP), c)
                            d = fused(load_at(t + 3 * _STEP), load_at(s + 3 * _STEP), d)
                        store_at(own + part, a)
                        store_at(own + part + _STEP, b)
                        store_at(own + part + 2 * _STEP, c)
                        store_at(own + part + 3 * _STEP, d)
                elif operation == TAKE:
                    _copy(own, arrays[one, 0] + code[n, 3] * arrays[one, 1] + 8 * start, count)
                else:
                    far = rows[np.uint64(one), np.uint64(row)] + 8 * start
                    to, source = (own, far) if operation == LOAD else (far, own)
                    if count < BLOCK:
                        _copy(to, source, count)
                    else:
                        for part in range(0, BYTES, _STEP):
                            store_at(to + part, load_at(source + part))
                    prefetch(rows[np.uint64(one), np.uint64(next_row)] + 8 * next_start, BYTES)


def run(
    code: Ints, numbers: Floats, arrays: list[Floats], shape: tuple[int, ...], visits: Ints
) -> None:
    """Run some code. It names registers by their bytes, and the first of them hold `numbers`.

    Args:
        arrays: they broadcast to `shape`, and are contiguous along its last axis, the pieces.
        visits: for each point in turn: its number, its first instruction, and its node in each
            direction.
    """
    table = [
        [values.ctypes.data, *[0] * (len(shape) - values.ndim)]
        + [step * (n > 1) for step, n in zip(values.strides[:-1], values.shape, strict=False)]
        for values in arrays
    ]
    size = int(code[:, 1].max()) // 8 + BLOCK
    room = np.zeros(size + WIDTH)
    start = -room.ctypes.data % _STEP // 8  # the vectors are aligned
    registers = room[start : start + size].reshape(-1, BLOCK)
    registers[: len(numbers)] = numbers[:, None]
    _run(code, registers, np.array(table, dtype=np.int64), np.array(shape, np.int64), visits)
