"""Counters by which the threads of a kernel share out work and wait for each other."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from thbcore.support.lanes import entry_of, intrinsic


@intrinsic
def advance(_: Any, counters: Any, place: Any, step: Any) -> Any:
    """Add to a counter and return what it was. Whoever sees the sum sees all earlier writes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = entry_of(context, builder, signature.args[0], *arguments[:2])
        return builder.atomic_rmw("add", counter, arguments[2], "acq_rel")

    return types.int64(counters, types.int64, types.int64), emit


@intrinsic
def wait_for(_: Any, counters: Any, place: Any, least: Any) -> Any:
    """Return a counter once it has reached a value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = entry_of(context, builder, signature.args[0], *arguments[:2])
        look, rest, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(look)
        builder.position_at_end(look)
        value = builder.load_atomic(counter, "acquire", 8)
        builder.cbranch(builder.icmp_signed("<", value, arguments[2]), rest, end)
        builder.position_at_end(rest)  # the thread that is waited for may need this core
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        builder.branch(look)
        builder.position_at_end(end)
        return value

    return types.int64(counters, types.int64, types.int64), emit
