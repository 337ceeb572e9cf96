"""Eight doubles as one value in compiled code.

numba vectorises long loops only. With these, a short sum stays in the processor's vector registers.
Places count through a contiguous array as if it were flat, and are not checked.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # it takes the first argument away
WIDTH = 8
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


class _Lanes(types.Type):
    """Its own class, since numba finds the model of a type by that."""


_LANES = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def entry_of(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    """Emit the address of an entry."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [place])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    entry = entry_of(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(entry, _VECTOR.as_pointer())


def _spread(builder: Any, number: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(_DOUBLE, count)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))


def _fused(builder: Any, *vectors: Any) -> Any:
    kind = vectors[0].type
    name, signature = f"llvm.fmuladd.v{kind.count}f64", ir.FunctionType(kind, [kind] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _in_runs(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[list[Any]]:
    """Emit the way through two runs, and yield the addresses of each pair of vectors in them.

    A branch picks a vector of just the length that is left. Being always the same, it is free.
    """
    starts = [entry_of(context, builder, signature.args[n], *arguments[n : n + 2]) for n in (0, 2)]

    def vectors(place: Any, count: int) -> list[Any]:
        kind = ir.VectorType(_DOUBLE, count).as_pointer()
        return [builder.bitcast(builder.gep(start, [place]), kind) for start in starts]

    count, width = arguments[4], arguments[4].type(WIDTH)
    left = builder.urem(count, width)
    whole = builder.sub(count, left)
    with cgutils.for_range_slice(builder, count.type(0), whole, width) as (place, _):
        yield vectors(place, WIDTH)
    end = builder.append_basic_block()
    choice = builder.switch(left, end)
    for length in range(1, WIDTH):
        choice.add_case(count.type(length), block := builder.append_basic_block())
        builder.position_at_end(block)
        yield vectors(whole, length)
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
    """Add the products of two runs to the lanes `sums`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once_value(builder, arguments[5])
        for pair in _in_runs(context, builder, signature, arguments):
            a, b = (builder.load(address, align=8) for address in pair)
            order = ir.VectorType(ir.IntType(32), WIDTH)(
                [min(n, a.type.count) for n in range(WIDTH)]
            )
            a, b = (builder.shuffle_vector(v, v.type(None), order) for v in (a, b))
            builder.store(_fused(builder, a, b, builder.load(result)), result)
        return builder.load(result)

    return _LANES(one, types.int64, other, types.int64, types.int64, _LANES), emit


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    """The sum of the lanes, by pairs."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.extract_element(arguments[0], ir.IntType(32)(n)) for n in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return types.float64(_LANES), emit


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    """The entries from `place` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, place: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.int64, _LANES), emit


@intrinsic
def load_at(_: Any, address: Any) -> Any:
    """As `load`, from an address in bytes, so that one loop can read any of several arrays."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _VECTOR.as_pointer()), align=8)

    return _LANES(types.int64), emit


@intrinsic
def double_at(_: Any, address: Any) -> Any:
    """As `load_at`, for a single number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _DOUBLE.as_pointer()))

    return types.float64(types.int64), emit


@intrinsic
def store_at(_: Any, address: Any, value: Any) -> Any:
    """The inverse of `load_at`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], builder.inttoptr(arguments[0], _VECTOR.as_pointer()), align=8)

    return types.void(types.int64, _LANES), emit


@intrinsic
def prefetch(_: Any, address: Any, count: Any) -> Any:
    """Ask for some bytes, at any address. The processor itself follows only a few arrays."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag, start = ir.IntType(32), builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [start.type, flag, flag, flag])
        ask = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        whole = arguments[1].type
        stop = builder.add(arguments[1], whole(1))  # they may straddle one more line
        with cgutils.for_range_slice(builder, whole(0), stop, whole(64)) as (line, _):
            # To be read, into the second cache, as data.
            builder.call(ask, [builder.gep(start, [line]), flag(0), flag(2), flag(1)])

    return types.void(types.int64, types.int64), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0], WIDTH)

    return _LANES(types.float64), emit


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder, *arguments)

    return _LANES(_LANES, _LANES, _LANES), emit


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit
