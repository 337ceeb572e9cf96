"""The *machine*: a compiled interpreter that applies many operations to arrays in one pass.

The last axis of each array runs over *pieces*, which are boxes inside elements with one Gauss rule
each. The other axes run over the points of a piece. A *register* holds one value for each piece of
a block of `BLOCK` pieces. The machine takes a block through all instructions, point by point, while
its registers are in the cache.

numpy takes each operation through its whole arrays, which is several times slower and needs
Python's lock. Each operation here rounds as numpy's does, so the results agree to the last bit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from thbcore.support.arrays import Floats, Ints
from thbcore.support.kernels import kernel
from thbcore.support.lanes import (
    INTEGER,
    WIDTH,
    fused,
    intrinsic,
    load_at,
    prefetch,
    splat,
    store_at,
)

BLOCK = 64  # the number of pieces, and so of doubles, in a register
BYTES, _STEP = 8 * BLOCK, 8 * WIDTH  # the sizes in bytes of a register and of one SIMD vector
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ZERO, _ONE = _VECTOR(None), _VECTOR([1.0] * WIDTH)

# The machine's operations, which mean the same as in `graph.OPERATIONS`. Each function takes LLVM's
# builder and three vectors of operands, and emits the code for the result.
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
"""The code of each arithmetic operation."""

# An instruction is a row of six integers, padded with zeros. For arithmetic these are the code,
# the result's register and the operands' registers. The other instructions have negative codes.
LOAD = -1  # (register, array): read the array's row for the current point
STORE = -2  # (register, array): write the array's row for the current point
TAKE = -3  # (register, array, row): read this row of the array, whatever the current point
# (register, source, table, direction, terms): sum a polynomial along one direction. The result is
# Σ_j table[i, j] · source[j] over j < terms, where i is the current point's index in the direction.
# `source` and `table` are the first of consecutive registers.
CONTRACT = -4


@intrinsic(types.void, *[INTEGER] * 5)
def _operate(builder: Any, operation: Any, target: Any, a: Any, b: Any, c: Any) -> None:
    """Apply the operation with this code to the registers at the addresses a, b and c.

    The result goes to the register at the address `target`.
    """
    registers = [builder.inttoptr(at, _VECTOR.as_pointer()) for at in (target, a, b, c)]
    end, integer = builder.append_basic_block(), operation.type
    choice = builder.switch(operation, end)
    for code, emitter in enumerate(_EMITTERS.values()):
        choice.add_case(integer(code), block := builder.append_basic_block())
        builder.position_at_end(block)
        for n in range(BLOCK // WIDTH):
            result, *sources = (builder.gep(start, [integer(n)]) for start in registers)
            builder.store(emitter(builder, *map(builder.load, sources)), result)
        builder.branch(end)
    builder.position_at_end(end)


@intrinsic(types.void, INTEGER, INTEGER, INTEGER)
def _copy(builder: Any, target: Any, source: Any, count: Any) -> None:
    """Copy `count` doubles from the address `source` to the address `target`."""
    to, start = (builder.inttoptr(at, cgutils.voidptr_t) for at in (target, source))
    cgutils.raw_memcpy(builder, to, start, count, 8)


@kernel("void(i8[:, ::1], f8[:, ::1], i8[:, ::1], i8[::1], i8[:, ::1])")
def _run(code: Ints, registers: Floats, arrays: Ints, shape: Ints, visits: Ints) -> None:
    """The compiled loop of `run`.

    A row of `arrays` describes one array: its address, and then its stride in bytes along each axis
    but the last.
    """
    # The address of each array's row for each point is tabulated first, as [arrays, points].
    length, row_addresses = shape[-1], np.empty((len(arrays), len(visits)), dtype=np.int64)
    for array in range(len(arrays)):
        row_addresses[array, 0], filled = arrays[array, 0], 1
        for axis in range(len(shape) - 2, -1, -1):
            for row in range(filled, filled * shape[axis]):
                row_addresses[array, row] = (
                    row_addresses[array, row - filled] + arrays[array, 1 + axis]
                )
            filled *= shape[axis]
    base = np.int64(registers.ctypes.data)
    for start in range(0, length, BLOCK):
        count = min(BLOCK, length - start)
        for visit in range(len(visits)):
            row, last = visits[visit, 0], visit + 1 == len(visits)
            next_row, next_start = visits[0 if last else visit + 1, 0], start + BLOCK * last
            for n in range(np.uint64(visits[visit, 1]), np.uint64(len(code))):
                operation, register, operand = code[n, 0], base + code[n, 1], code[n, 2]
                if operation >= 0:
                    _operate(
                        operation, register, base + operand, base + code[n, 3], base + code[n, 4]
                    )
                elif operation == CONTRACT:
                    span = code[n, 5] * BYTES
                    table = base + code[n, 3] + visits[visit, np.uint64(2 + code[n, 4])] * span
                    # Four independent sums let the processor overlap their multiplications.
                    for part in range(0, BYTES, 4 * _STEP):
                        a = b = c = d = splat(0.0)
                        for j in range(part, span, BYTES):
                            t, s = table + j, base + operand + j
                            a = fused(load_at(t), load_at(s), a)
                            b = fused(load_at(t + _STEP), load_at(s + _STEP), b)
                            c = fused(load_at(t + 2 * _STEP), load_at(s + 2 * _STEP), c)
                            d = fused(load_at(t + 3 * _STEP), load_at(s + 3 * _STEP), d)
                        store_at(register + part, a)
                        store_at(register + part + _STEP, b)
                        store_at(register + part + 2 * _STEP, c)
                        store_at(register + part + 3 * _STEP, d)
                elif operation == TAKE:
                    in_array = arrays[operand, 0] + code[n, 3] * arrays[operand, 1] + 8 * start
                    _copy(register, in_array, count)
                else:
                    in_array = row_addresses[np.uint64(operand), np.uint64(row)] + 8 * start
                    to, source = (register, in_array) if operation == LOAD else (in_array, register)
                    if count < BLOCK:
                        _copy(to, source, count)
                    else:
                        for part in range(0, BYTES, _STEP):
                            store_at(to + part, load_at(source + part))
                    following = row_addresses[np.uint64(operand), np.uint64(next_row)]
                    prefetch(following + 8 * next_start, BYTES)


def run(
    code: Ints, numbers: Floats, arrays: list[Floats], shape: tuple[int, ...], visits: Ints
) -> None:
    """Execute instructions for every point of every piece. The results are written into `arrays`.

    Args:
        code: the instructions [n, 6]. They name a register by its offset in bytes.
        numbers: the constants, which fill the first registers.
        arrays: the inputs and outputs. They broadcast to `shape`, and are contiguous along its
            last axis, the pieces.
        visits: one row for each point, in the order of execution. It holds the point's flat
            index, the first instruction to execute there, and its index in each direction.
    """
    layouts = [
        [values.ctypes.data, *[0] * (len(shape) - values.ndim)]
        + [s if n > 1 else 0 for s, n in zip(values.strides[:-1], values.shape, strict=False)]
        for values in arrays
    ]
    size = int(code[:, 1].max()) // 8 + BLOCK
    buffer = np.zeros(size + WIDTH)
    start = -buffer.ctypes.data % _STEP // 8  # `_operate` needs aligned vectors
    registers = buffer[start : start + size].reshape(-1, BLOCK)
    registers[: len(numbers)] = numbers[:, None]
    _run(code, registers, np.array(layouts, dtype=np.int64), np.array(shape, np.int64), visits)
