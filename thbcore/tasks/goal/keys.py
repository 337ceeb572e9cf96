"""Reading the key `goal`, and checking it against the boundary conditions."""

import math
import re
from typing import Any

from thbcore.adaptivity.cases.statement import Goal, ProblemData, SideWeight
from thbcore.expressions.graph import ZERO
from thbcore.expressions.values import expression_text, listed
from thbcore.runs.inputs.schema import GoalKeys, SideWeightKeys
from thbcore.splines.geometry.labels import LabelledDomain
from thbcore.splines.geometry.patch import Side
from thbcore.support.errors import InputError, at, excerpt

ON_DIRICHLET_SIDES = "u is given there, and a goal weights only Neumann and Robin sides"


def check_constant(data: ProblemData, text: str) -> None:
    """Refuse an expression that is not a finite number."""
    if not ((node := data.parse(text)).constant and math.isfinite(node.value)):
        raise InputError(f"expected a number, or an expression of constants, not {excerpt(text)}")


def _side_weights(
    given: Any, labelled: LabelledDomain, data: ProblemData
) -> tuple[SideWeight, ...]:
    """The entries of `boundary` with their sides, in one order however they were listed."""
    conditions = [*data.listed("neumann"), *data.listed("robin")]
    allowed = {data.domain.number(side) for c in conditions for side in c.sides or ()}
    weights: dict[Side, str] = {}
    for n, mapping in enumerate(listed(given)):
        place = "problem.goal.boundary" + f"[{n}]" * (not isinstance(given, dict))
        keys = SideWeightKeys.read(mapping, place)
        with at(f"{place}.weight"):
            data.parse(keys.weight)
        with at(f"{place}.sides"):
            for side in sorted(labelled.sides(keys.sides)):
                if side not in labelled.outer_sides():
                    raise InputError(f"{labelled.in_words(side)} is an interface, and no boundary")
                if data.domain.number(side) not in allowed:
                    words = labelled.in_words(side)
                    raise InputError(f"{words} is a Dirichlet side: {ON_DIRICHLET_SIDES}")
                if weights.setdefault(side, keys.weight) != keys.weight:
                    raise InputError(f"{labelled.in_words(side)} has a weight already")
    sides_of: dict[str, list[int | Side]] = {}
    for side, weight in sorted(weights.items()):
        sides_of.setdefault(weight, []).append(side[1] if labelled.lone else side)
    return tuple(SideWeight(tuple(sides), weight) for weight, sides in sides_of.items())


def read_goal(keys: GoalKeys, labelled: LabelledDomain, data: ProblemData) -> Goal:
    """The goal of a problem whose other data have been read."""
    boundary: str | tuple[SideWeight, ...]
    if re.search(r"\bu\b", keys.weight) and "u" not in dict(data.define):
        raise InputError(
            "problem.goal: give only the weight g of G(u) = ∫ g u, without u; for a value near a "
            "point, take a small disk, as in (hypot(x - 0.5, y - 0.5) < 0.01) / (pi * 0.01^2)"
        )
    if isinstance(keys.boundary, dict | list | tuple):
        boundary = _side_weights(keys.boundary, labelled, data) or "0"
    else:
        with at("problem.goal.boundary"):
            boundary = expression_text("0" if keys.boundary is None else keys.boundary)
            if data.parse(boundary) is not ZERO and not (data.neumann or data.robin):
                raise InputError(f"all sides are Dirichlet sides: {ON_DIRICHLET_SIDES}")
    if keys.value is not None:
        with at("problem.goal.value"):
            check_constant(data, keys.value)
    return Goal(keys.weight, boundary, keys.value)
