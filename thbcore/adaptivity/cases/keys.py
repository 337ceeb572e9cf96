"""Readers for the values that the keys of conditions, equations and tasks have in common."""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.expressions.values import Many, listed, whole
from thbcore.support.errors import InputError, excerpt


def patch_and_side(value: Any) -> tuple[int, int]:
    """Read a pair [patch, side]."""
    if len(pair := listed(value)) != 2 or any(isinstance(n, list | tuple) for n in pair):
        raise InputError(f"expected [patch, side], not {excerpt(value)}")
    return whole(1)(pair[0]), whole(1)(pair[1])


def _side(value: Any) -> int | str | tuple[int, int]:
    """Read an entry of `sides`: a number, a name, or a pair [patch, side]."""
    if isinstance(value, list | tuple):
        return patch_and_side(value)
    try:
        return whole(1)(value)
    except InputError:
        if isinstance(value, str):
            return value
        raise InputError(
            "a side is a name, or a number from 1: the low and the high end of the first "
            "parameter, then of the second, and so on"
        ) from None


Sides = Annotated[list[Annotated[Any, BeforeValidator(_side)]], Many]


def check_constant(data: ProblemData, text: str) -> None:
    """Refuse an expression that is not a finite number."""
    if not ((node := data.parse(text)).constant and math.isfinite(node.value)):
        raise InputError(f"expected a number, or an expression of constants, not {excerpt(text)}")
