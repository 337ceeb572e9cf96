"""Readers for the values that the keys of conditions, equations and tasks have in common."""

import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.expressions.values import Many, expression_text, listed, whole
from thbcore.galerkin.problem.formulation import Texts, per_component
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


def read_expressions(value: Any) -> Texts:
    """Read one expression, or a list with one for each component, as text."""
    if isinstance(value, list | tuple) or getattr(value, "shape", ()):
        return tuple(map(expression_text, listed(value)))
    return expression_text(value)


Expressions = Annotated[Any, BeforeValidator(read_expressions)]


def for_components(texts: Any, components: int, shared: bool = False) -> Any:
    """Some `Expressions` or None, after checking that there is one for each component.

    A single 0 stands for all. If they are `shared`, so does any single expression.
    """
    if texts is None or (isinstance(texts, str) and components == 1):
        return texts
    if components == 1:
        raise InputError(f"expected one expression, as text, not {excerpt(list(texts))}")
    if isinstance(texts, str) and (shared or re.fullmatch(r"[-+]?0+\.?0*", texts)):
        return (texts,) * components
    if isinstance(texts, str) or len(texts) != components:
        count = "a single one" if isinstance(texts, str) else len(texts)
        is_cut = any(text.count("(") != text.count(")") for text in per_component(texts))
        hint = "; inside [ ], put quotes around an entry with a comma" if is_cut else ""
        raise InputError(
            f"expected a list of {components} expressions, one per component, not {count}{hint}"
        )
    return texts


def check_constant(data: ProblemData, text: str) -> None:
    """Refuse an expression that is not a finite number."""
    if not ((node := data.parse(text)).constant and math.isfinite(node.value)):
        raise InputError(f"expected a number, or an expression of constants, not {excerpt(text)}")
