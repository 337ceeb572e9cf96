"""Values that a user has stated as exact, and how far their digits may be from the truth."""

import math
import re
from collections.abc import Container, Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.expressions.tokens import standard_name
from thbcore.support.errors import InputError, excerpt
from thbcore.support.trees import leaves

# A decimal with this many digits is taken to be rounded, like a book's 9.64. A shorter one, like
# 0.3, is more likely meant as it stands.
ROUNDED_DIGITS = 3
_NUMBER = re.compile(r"(?<![\w.])(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_NAME = re.compile(r"[^\W\d]\w*")


def _nudged(text: str, least_digits: int, exact: Container[float]) -> Iterator[str]:
    """For each rounded decimal in a formula, the formula with half a last place added to it."""
    for match in _NUMBER.finditer(text):
        number = Decimal(match[0])
        _, digits, exponent = number.as_tuple()
        is_binary = number == Decimal(float(number))  # as 0.03125 and all usual integers are
        if len(digits) >= least_digits and not is_binary and float(number) not in exact:
            nudged = number + Decimal(5).scaleb(int(exponent) - 1)
            yield f"{text[: match.start()]}{nudged}{text[match.end() :]}"


def numbers_in(data: ProblemData, given: Any) -> set[float]:
    """The numbers in some nested formulas and values, and in all the definitions that they use."""
    text = " ".join([*leaves(given, str), *map(repr, map(float, leaves(given, float)))])
    numbers, definitions = set[float](), dict(data.define)
    while text:
        numbers |= set(map(float, _NUMBER.findall(text)))
        text = " ".join(definitions.pop(standard_name(n), "") for n in _NAME.findall(text)).strip()
    return numbers


def rounding_of(data: ProblemData, text: str, least_digits: int = ROUNDED_DIGITS) -> float:
    """How much the rounding of its decimals may change a constant formula, such as "2.4048^2".

    A number that the problem itself is stated with is exact.
    """
    exact = numbers_in(data, data.formulas) | set(data.exact_numbers)
    values = [data.parse(other).value for other in _nudged(text, least_digits, exact)]
    for name, definition in data.define:
        for other in _nudged(definition, least_digits, exact):
            define = tuple((dict(data.define) | {name: other}).items())
            values.append(replace(data, define=define).parse(text).value)
    return sum(abs(value - data.parse(text).value) for value in values)


def with_numbers_of_geometry(data: ProblemData, geometry: Any) -> ProblemData:
    """A problem whose `exact_numbers` include those that its exact values share with its geometry.

    They have to be listed, since a stored case has its geometry only as control points.
    """
    shared = numbers_in(data, geometry) & numbers_in(data, data.exact_values)
    more = replace(data, exact_numbers=tuple(sorted({*data.exact_numbers, *shared})))
    matters = any(rounding_of(more, text) < rounding_of(data, text) for text in data.exact_values)
    return more if matters else data


def check_constant(data: ProblemData, text: str) -> None:
    """Refuse an expression that is not a finite number."""
    if not ((node := data.parse(text)).constant and math.isfinite(node.value)):
        raise InputError(f"expected a number, or an expression of constants, not {excerpt(text)}")
