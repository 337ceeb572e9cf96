"""Atomic counters, by which threads in compiled code share out work and wait for each other.

A counter is the entry at the index `place` of an int64 array. Both functions are numba intrinsics:
they can be called only from compiled code, and without their first parameter.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from thbcore.support.lanes import entry_of, intrinsic


@intrinsic
def advance(_: Any, counters: Any, place: Any, step: Any) -> Any:
    """Add `step` to a counter atomically, and return its previous value.

    A thread that sees the new value also sees all that this thread wrote before.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = entry_of(context, builder, signature.args[0], *arguments[:2])
        return builder.atomic_rmw("add", counter, arguments[2], "acq_rel")

    return types.int64(counters, types.int64, types.int64), emit


@intrinsic
def wait_for(_: Any, counters: Any, place: Any, least: Any) -> Any:
    """Wait until a counter is at least `least`, and return its value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = entry_of(context, builder, signature.args[0], *arguments[:2])
        check, pause, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(check)
        builder.position_at_end(check)
        value = builder.load_atomic(counter, "acquire", 8)
        builder.cbranch(builder.icmp_signed("<", value, arguments[2]), pause, end)
        builder.position_at_end(pause)  # the thread that is waited for may need this core
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        builder.branch(check)
        builder.position_at_end(end)
        return value

    return types.int64(counters, types.int64, types.int64), emit
