"""Our own pointwise formulas, turned into expressions so that they run in one pass."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

from thbcore.expressions import fusion  # noqa: F401  compiled now, and not on a run's clock
from thbcore.expressions.graph import Node, coordinate
from thbcore.expressions.program import Program
from thbcore.support.records import Outline

Function = TypeVar("Function", bound=Callable[..., Any])


def traced(function: Function) -> Function:
    """Speed up a function that does nothing but arithmetic on the arrays in its arguments.

    These may lie in lists and records. It is called with variables in their place, once for each
    outline of the arguments, and the expressions that it returns are evaluated from then on.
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
