"""SIMD operations for compiled kernels, which treat eight doubles as one value.

Such a value is a *vector*, and its eight entries are its *lanes*. numba vectorises long loops only;
with these operations a short sum also stays in the processor's vector registers.

A *place* is an index into a contiguous array as if it were flattened, and a *run* is a stretch of
consecutive entries. An *address* is a position in memory, in bytes. None of them is checked.

The functions marked `@intrinsic` can be called only from compiled code, and without their first
parameter. Each returns its numba signature and a function that emits its LLVM instructions.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # untyped, since callers omit the first parameter
WIDTH = 8  # the number of doubles in a vector
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


class _Lanes(types.Type):
    """numba's type for a vector. It needs a class of its own, by which numba finds its layout."""


_LANES = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def entry_of(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    """Emit a pointer to the entry at `place` of an array whose numba type is `kind`."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [place])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a pointer to the vector that starts in the array `arguments[0]` at `arguments[1]`."""
    entry = entry_of(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(entry, _VECTOR.as_pointer())


def _spread(builder: Any, number: Any, count: int) -> Any:
    """Emit a vector of `count` lanes that all hold `number`."""
    first = builder.insert_element(ir.VectorType(_DOUBLE, count)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))


def _fused(builder: Any, *vectors: Any) -> Any:
    """Emit a · b + c for three vectors of equal length."""
    kind = vectors[0].type
    name, signature = f"llvm.fmuladd.v{kind.count}f64", ir.FunctionType(kind, [kind] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _in_runs(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[list[Any]]:
    """Emit a loop over two runs of equal length, and yield pointers to each pair of their vectors.

    The arguments are (array, place, array, place, length), and the caller emits the loop's body at
    each yield. After the full vectors, a branch picks a shorter vector of just the length that is
    left. That length is the same from call to call, so the processor predicts the branch.
    """
    starts = [entry_of(context, builder, signature.args[n], *arguments[n : n + 2]) for n in (0, 2)]

    def vectors(place: Any, count: int) -> list[Any]:
        kind = ir.VectorType(_DOUBLE, count).as_pointer()
        return [builder.bitcast(builder.gep(start, [place]), kind) for start in starts]

    count, width = arguments[4], arguments[4].type(WIDTH)
    remainder = builder.urem(count, width)
    in_full_vectors = builder.sub(count, remainder)
    with cgutils.for_range_slice(builder, count.type(0), in_full_vectors, width) as (place, _):
        yield vectors(place, WIDTH)
    end = builder.append_basic_block()
    choice = builder.switch(remainder, end)
    for length in range(1, WIDTH):
        choice.add_case(count.type(length), block := builder.append_basic_block())
        builder.position_at_end(block)
        yield vectors(in_full_vectors, length)
        builder.branch(end)
    builder.position_at_end(end)


@intrinsic
def add_run(_: Any, target: Any, to: Any, source: Any, at: Any, count: Any, factor: Any) -> Any:
    """target[to : to + count] += factor · source[at : at + count]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for pair in _in_runs(context, builder, signature, arguments):
            old, new = (builder.load(address, align=8) for address in pair)
            factors = _spread(builder, arguments[5], old.type.count)
            builder.store(_fused(builder, factors, new, old), pair[0], align=8)

    return types.void(target, types.int64, source, types.int64, types.int64, types.float64), emit


@intrinsic
def dot_run(_: Any, one: Any, here: Any, other: Any, there: Any, count: Any, sums: Any) -> Any:
    """The vector `sums` plus the products one[here + i] · other[there + i] for i < count.

    Product i is added to lane i mod 8, so `lane_sum` of the result completes a dot product.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once_value(builder, arguments[5])
        for pair in _in_runs(context, builder, signature, arguments):
            a, b = (builder.load(address, align=8) for address in pair)
            # A short vector is padded with zeros to the full width.
            order = ir.VectorType(ir.IntType(32), WIDTH)(
                [min(n, a.type.count) for n in range(WIDTH)]
            )
            a, b = (builder.shuffle_vector(v, v.type(None), order) for v in (a, b))
            builder.store(_fused(builder, a, b, builder.load(result)), result)
        return builder.load(result)

    return _LANES(one, types.int64, other, types.int64, types.int64, _LANES), emit


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    """The sum of the eight lanes of a vector, added in pairs."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_element(arguments[0], ir.IntType(32)(n)) for n in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return types.float64(_LANES), emit


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    """The vector of an array's eight entries from `place` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, place: Any, value: Any) -> Any:
    """Write a vector to an array's eight entries from `place` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.int64, _LANES), emit


@intrinsic
def load_at(_: Any, address: Any) -> Any:
    """The vector at an address. With addresses, one loop can read any of several arrays."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _VECTOR.as_pointer()), align=8)

    return _LANES(types.int64), emit


@intrinsic
def double_at(_: Any, address: Any) -> Any:
    """The single double at an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _DOUBLE.as_pointer()))

    return types.float64(types.int64), emit


@intrinsic
def store_at(_: Any, address: Any, value: Any) -> Any:
    """Write a vector to an address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], builder.inttoptr(arguments[0], _VECTOR.as_pointer()), align=8)

    return types.void(types.int64, _LANES), emit


@intrinsic
def prefetch(_: Any, address: Any, count: Any) -> Any:
    """Ask the processor to bring `count` bytes from an address, valid or not, into its cache.

    The processor does this by itself for only a few arrays at a time.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag, start = ir.IntType(32), builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [start.type, flag, flag, flag])
        ask = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        integer = arguments[1].type
        stop = builder.add(arguments[1], integer(1))  # the bytes may reach one more cache line
        with cgutils.for_range_slice(builder, integer(0), stop, integer(64)) as (line, _):
            # The flags mean: for reading, into the level 2 cache, as data and not as code.
            builder.call(ask, [builder.gep(start, [line]), flag(0), flag(2), flag(1)])

    return types.void(types.int64, types.int64), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The vector with this number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0], WIDTH)

    return _LANES(types.float64), emit


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c in each lane, as a fused multiply-add where the processor has one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder, *arguments)

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The index of the lowest bit that is set in a 64-bit integer, or 64 if none is."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit
