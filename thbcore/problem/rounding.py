"""How far a value that a user has stated as exact may be from the truth, by its digits."""

import re
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache

from thbcore.problem.statement import ProblemData
from thbcore.support.records import leaves

# A decimal with this many digits is taken to be rounded, like a book's 9.64. A shorter one, like
# 0.3, is more likely meant as it stands.
ROUNDED_DIGITS = 3
_NUMBER = re.compile(r"(?<![\w.])(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_NAME = re.compile(r"[^\W\d]\w*")


def _nudged(text: str, least_digits: int) -> Iterator[str]:
    """For each rounded decimal in a formula, the formula with half a last place added to it."""
    for match in _NUMBER.finditer(text):
        number = Decimal(match[0])
        _, digits, exponent = number.as_tuple()
        is_binary = number == Decimal(float(number))  # as 0.03125 and all usual integers are
        if len(digits) >= least_digits and not is_binary:
            nudged = number + Decimal(5).scaleb(int(exponent) - 1)
            yield f"{text[: match.start()]}{nudged}{text[match.end() :]}"


def _parameters(data: ProblemData) -> set[str]:
    """The names under `define` that the equation or the goal uses, and which are thus exact."""
    formulas = [
        [data.diffusion, data.solution, data.source, data.convection, data.reaction],
        [(condition.data, condition.coefficient) for condition in data.conditions],
        data.goal and (data.goal.weight, data.goal.boundary),
    ]
    used, definitions = " ".join(leaves(formulas, str)), dict(data.define)
    names: set[str] = set()
    while found := set(_NAME.findall(used)) & definitions.keys() - names:
        names |= found
        used = " ".join(definitions[name] for name in found)
    return names


@lru_cache(maxsize=256)
def rounding_of(data: ProblemData, text: str, least_digits: int = ROUNDED_DIGITS) -> float:
    """How much the rounding of its decimals may change a constant formula, such as "2.4048^2"."""
    values = [data.parse(other).value for other in _nudged(text, least_digits)]
    exact = _parameters(data)
    for name, definition in data.define:
        for other in () if name in exact else _nudged(definition, least_digits):
            define = tuple((dict(data.define) | {name: other}).items())
            values.append(replace(data, define=define).parse(text).value)
    return sum(abs(value - data.parse(text).value) for value in values)
