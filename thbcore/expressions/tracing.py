"""A decorator that speeds up the library's own pointwise formulas.

To *trace* a Python function is to call it with symbolic variables in place of its arrays. It then
returns expressions, and on large arrays their arithmetic runs in one compiled pass, without numpy's
temporary array for each operation.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

from thbcore.expressions import passes  # noqa: F401  compile now, before a run is timed
from thbcore.expressions.graph import Node, coordinate
from thbcore.expressions.program import Program
from thbcore.support.trees import Outline

Function = TypeVar("Function", bound=Callable[..., Any])


def traced(function: Function) -> Function:
    """Speed up a function that does nothing but arithmetic on the arrays in its arguments.

    The arrays may lie in lists and records. The function is called with variables in their place,
    once for each `Outline` of the arguments, which is their structure and all their values other
    than arrays. From then on the expressions that it returned are evaluated instead. So it must not
    branch on the values in its arrays.
    """

    @lru_cache(maxsize=256)
    def trace(outline: Outline) -> tuple[Outline, Program]:
        result, nodes = Outline.of(function(*outline.filled(coordinate)), Node)
        return result, Program(nodes)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        outline, arrays = Outline.of(arguments)
        result, program = trace(outline)
        return result.filled(program.plain(arrays).__getitem__)

    return cast(Function, call)
