"""Reading the rate of convergence that a user states for a problem, under `attainable_rate`."""

import math
from typing import Any

from thbcore.adaptivity.cases.case import Case
from thbcore.expressions.definitions import parse_defined
from thbcore.expressions.tokens import symbols
from thbcore.runs.inputs.schema import problem_keys
from thbcore.support.errors import InputError, at, excerpt


def _value(text: str, case: Case) -> float:
    """The value of an expression of p, d and the constants under `define`."""
    own = {"p": str(min(case.degree)), "d": str(case.dim)}
    definitions = dict(case.problem.define)
    if clash := sorted(own.keys() & definitions.keys() & set(symbols(text))):
        meaning = "the degree" if clash[0] == "p" else "the dimension"
        raise InputError(f"{clash[0]} is {meaning} here, but also under `define`; rename that one")
    node = parse_defined(text, case.dim, tuple((own | definitions).items()))
    if not (node.constant and 0 < node.value < math.inf):
        raise InputError(
            f"expected a positive number, or an expression of p and d, not {excerpt(text)}"
        )
    return node.value


def stated_rate(problem: Any, case: Case) -> float | None:
    """The rate that the key `problem` states for a case's kind of refinement, if it states one."""
    rates = isinstance(problem, dict) and problem_keys().read(problem, "problem").attainable_rate
    if not rates:
        return None
    with at("problem.attainable_rate"):
        adaptive, uniform = (
            None if text is None else _value(text, case) for text in (rates.adaptive, rates.uniform)
        )
    return uniform if case.refines_uniformly else adaptive
