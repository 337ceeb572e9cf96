"""Processor instructions that numba lacks: SIMD operations, prefetching and atomic counters.

SIMD operations treat eight doubles as one value, a *vector*, whose entries are its *lanes*. numba
vectorises long loops only; with these a short sum also stays in the processor's vector registers.

A *place* is an index into a contiguous array as if it were flattened, and a *run* is a stretch of
consecutive entries. An *address* is a position in memory, in bytes. None of them is checked.

The functions marked `@intrinsic` can be called only from compiled code, and without their first
parameter. That is LLVM's builder, with which each emits its machine code.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

WIDTH = 8  # the number of doubles in a vector
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
INTEGER, ARRAY = types.int64, None  # types of the arguments of an intrinsic


class _Lanes(types.Type):
    """numba's type for a vector. It needs a class of its own, by which numba finds its layout."""


_LANES = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def intrinsic(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that turns a function which emits LLVM code into one that kernels can call.

    Args:
        result: numba's type of the result.
        kinds: those of the arguments. An `ARRAY` of any type arrives as a pointer to its entries.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = [
                context.make_array(given)(context, builder, value).data if kind is ARRAY else value
                for kind, given, value in zip(kinds, signature.args, arguments, strict=True)
            ]
            return emit(builder, *values)

        @wraps(emit)  # numba reads the names of the parameters
        def typed(_: Any, *given: Any) -> Any:
            pairs = zip(kinds, given, strict=True)
            return result(*(own if kind is ARRAY else kind for kind, own in pairs)), generate

        return extending.intrinsic(typed)

    return decorate


def _vector_at(builder: Any, array: Any, place: Any, count: int = WIDTH) -> Any:
    """Emit a pointer to the vector of `count` lanes that starts at a place of an array."""
    return builder.bitcast(builder.gep(array, [place]), ir.VectorType(_DOUBLE, count).as_pointer())


def _spread(builder: Any, number: Any, count: int) -> Any:
    """Emit a vector of `count` lanes that all hold `number`."""
    first = builder.insert_element(ir.VectorType(_DOUBLE, count)(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))


def _fused(builder: Any, *vectors: Any) -> Any:
    """Emit a · b + c for three vectors of equal length."""
    kind = vectors[0].type
    name, signature = f"llvm.fmuladd.v{kind.count}f64", ir.FunctionType(kind, [kind] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _in_runs(builder: Any, count: Any, *runs: tuple[Any, Any]) -> Iterator[list[Any]]:
    """Emit a loop over runs of `count` entries, and yield pointers to each set of their vectors.

    Each run is an array and a place, and the caller emits the loop's body at each yield. After the
    full vectors, a branch picks a shorter vector of just the length that is left. That length is
    the same from call to call, so the processor predicts the branch.
    """
    starts, width = [builder.gep(array, [place]) for array, place in runs], count.type(WIDTH)
    remainder = builder.urem(count, width)
    in_full_vectors = builder.sub(count, remainder)
    with cgutils.for_range_slice(builder, count.type(0), in_full_vectors, width) as (place, _):
        yield [_vector_at(builder, start, place) for start in starts]
    end = builder.append_basic_block()
    choice = builder.switch(remainder, end)
    for length in range(1, WIDTH):
        choice.add_case(count.type(length), block := builder.append_basic_block())
        builder.position_at_end(block)
        yield [_vector_at(builder, start, in_full_vectors, length) for start in starts]
        builder.branch(end)
    builder.position_at_end(end)


@intrinsic(types.void, ARRAY, INTEGER, ARRAY, INTEGER, INTEGER, types.float64)
def add_run(
    builder: Any, target: Any, to: Any, source: Any, at: Any, count: Any, factor: Any
) -> None:
    """target[to : to + count] += factor · source[at : at + count]."""
    for pair in _in_runs(builder, count, (target, to), (source, at)):
        old, new = (builder.load(address, align=8) for address in pair)
        factors = _spread(builder, factor, old.type.count)
        builder.store(_fused(builder, factors, new, old), pair[0], align=8)


@intrinsic(_LANES, ARRAY, INTEGER, ARRAY, INTEGER, INTEGER, _LANES)
def dot_run(
    builder: Any, one: Any, here: Any, other: Any, there: Any, count: Any, sums: Any
) -> Any:
    """The vector `sums` plus the products one[here + i] · other[there + i] for i < count.

    Product i is added to lane i mod 8, so `lane_sum` of the result completes a dot product.
    """
    result = cgutils.alloca_once_value(builder, sums)
    for pair in _in_runs(builder, count, (one, here), (other, there)):
        a, b = (builder.load(address, align=8) for address in pair)
        # A short vector is padded with zeros to the full width.
        order = ir.VectorType(ir.IntType(32), WIDTH)([min(n, a.type.count) for n in range(WIDTH)])
        a, b = (builder.shuffle_vector(v, v.type(None), order) for v in (a, b))
        builder.store(_fused(builder, a, b, builder.load(result)), result)
    return builder.load(result)


@intrinsic(types.float64, _LANES)
def lane_sum(builder: Any, value: Any) -> Any:
    """The sum of the eight lanes of a vector, added in pairs."""
    parts = [builder.extract_element(value, ir.IntType(32)(n)) for n in range(WIDTH)]
    while half := len(parts) // 2:
        parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
    return parts[0]


@intrinsic(_LANES, ARRAY, INTEGER)
def load(builder: Any, array: Any, place: Any) -> Any:
    """The vector of an array's eight entries from `place` on."""
    return builder.load(_vector_at(builder, array, place), align=8)


@intrinsic(types.void, ARRAY, INTEGER, _LANES)
def store(builder: Any, array: Any, place: Any, value: Any) -> None:
    """Write a vector to an array's eight entries from `place` on."""
    builder.store(value, _vector_at(builder, array, place), align=8)


@intrinsic(_LANES, INTEGER)
def load_at(builder: Any, address: Any) -> Any:
    """The vector at an address. With addresses, one loop can read any of several arrays."""
    return builder.load(builder.inttoptr(address, _VECTOR.as_pointer()), align=8)


@intrinsic(types.float64, INTEGER)
def double_at(builder: Any, address: Any) -> Any:
    """The single double at an address."""
    return builder.load(builder.inttoptr(address, _DOUBLE.as_pointer()))


@intrinsic(types.void, INTEGER, _LANES)
def store_at(builder: Any, address: Any, value: Any) -> None:
    """Write a vector to an address."""
    builder.store(value, builder.inttoptr(address, _VECTOR.as_pointer()), align=8)


@intrinsic(types.void, INTEGER, INTEGER)
def prefetch(builder: Any, address: Any, count: Any) -> None:
    """Ask the processor to bring `count` bytes from an address, valid or not, into its cache.

    The processor does this by itself for only a few arrays at a time.
    """
    flag, start = ir.IntType(32), builder.inttoptr(address, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [start.type, flag, flag, flag])
    ask = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    stop = builder.add(count, count.type(1))  # the bytes may reach one more cache line
    with cgutils.for_range_slice(builder, count.type(0), stop, count.type(64)) as (line, _):
        # The flags mean: for reading, into the level 2 cache, as data and not as code.
        builder.call(ask, [builder.gep(start, [line]), flag(0), flag(2), flag(1)])


@intrinsic(_LANES, types.float64)
def splat(builder: Any, number: Any) -> Any:
    """The vector with this number in every lane."""
    return _spread(builder, number, WIDTH)


@intrinsic(_LANES, _LANES, _LANES, _LANES)
def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c in each lane, as a fused multiply-add where the processor has one."""
    return _fused(builder, a, b, c)


@intrinsic(INTEGER, INTEGER)
def lowest_bit(builder: Any, word: Any) -> Any:
    """The index of the lowest bit that is set in a 64-bit integer, or 64 if none is."""
    return builder.cttz(word, ir.IntType(1)(0))


@intrinsic(INTEGER, ARRAY, INTEGER, INTEGER)
def advance(builder: Any, counters: Any, place: Any, step: Any) -> Any:
    """Add `step` to an entry of an int64 array atomically, and return its previous value.

    Threads share out work by such counters. One that sees the new value also sees all that this
    thread wrote before.
    """
    return builder.atomic_rmw("add", builder.gep(counters, [place]), step, "acq_rel")


@intrinsic(INTEGER, ARRAY, INTEGER, INTEGER)
def wait_for(builder: Any, counters: Any, place: Any, least: Any) -> Any:
    """Wait until other threads `advance` a counter to at least `least`, and return its value."""
    counter = builder.gep(counters, [place])
    check, pause, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(check)
    builder.position_at_end(check)
    value = builder.load_atomic(counter, "acquire", 8)
    builder.cbranch(builder.icmp_signed("<", value, least), pause, end)
    builder.position_at_end(pause)  # the thread that is waited for may need this core
    kind = ir.FunctionType(ir.IntType(32), [])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
    builder.branch(check)
    builder.position_at_end(end)
    return value
