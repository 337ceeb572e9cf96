"""The best rate of convergence that isotropic refinement can reach for a problem.

A rate s means that the energy error falls like N^-s in the number N of unknowns. It is at most p/d,
and a singularity of the solution can lower it. The catalogue knows it, and a user may state it
under `attainable_rate`. Reports compare observed rates with it.
"""

import math
from typing import Any

from thbcore.adaptivity.cases.case import Case
from thbcore.expressions.definitions import parse_defined
from thbcore.expressions.tokens import symbols
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.runs.inputs.schema import problem_keys
from thbcore.support.errors import InputError, at, excerpt


def _value(text: str, case: Case) -> float:
    """The value of an expression of p, d and the constants under `define`."""
    own = {"p": str(min(case.degree)), "d": str(case.dim)}
    definitions = dict(case.problem.define)
    unknowns = tuple(name for name in case.problem.equation.unknowns if name not in own)
    if clash := sorted(own.keys() & definitions.keys() & set(symbols(text))):
        meaning = "the degree" if clash[0] == "p" else "the dimension"
        raise InputError(f"{clash[0]} is {meaning} here, but also under `define`; rename that one")
    dim = case.problem.domain.space_dim
    node = parse_defined(text, dim, tuple((own | definitions).items()), unknowns)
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
        adaptive, uniform = (None if text is None else _value(text, case) for _, text in rates)
    return uniform if case.refines_uniformly else adaptive


def _catalogue_rate(case: Case) -> float | None:
    """The attainable rate of a built-in problem, before it is capped at p/d."""
    p, d = min(case.degree), case.dim
    if case.problem.name == "constant_load" and d == 1:
        return None if p > 1 else p  # u is a parabola, which the space contains for p > 1
    if not (singularity := CATALOGUE[case.problem.name].singularity):
        return p / d
    if case.refines_uniformly:
        return singularity.order / d
    # A singular set of dimension k > 0 is covered by h^-k elements of size h, which leave an error
    # of h^order. At a singular point, adaptive refinement recovers the full rate.
    singular_dim = d - (singularity.across or d)
    return singularity.order / singular_dim if singular_dim > 0 else p / d


def attainable_rate(case: Case, problem: Any) -> float | None:
    """The best rate that a case can reach, at most p/d; None if it is not known.

    `problem` is the value of that key in the study file. For the name of a built-in problem, theory
    gives the rate. A mapping is the user's own problem, and may state its rate.
    """
    if case.norm:  # in which only the user knows the rates
        return stated_rate(problem, case)
    rate = stated_rate(problem, case) if isinstance(problem, dict) else _catalogue_rate(case)
    return None if rate is None else min(rate, case.optimal_rate)
