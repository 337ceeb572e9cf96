"""The best rate of convergence that isotropic refinement can reach for a problem.

A rate s means that the energy error falls like N^-s in the number N of unknowns. It is at most p/d,
and a singularity of the solution can lower it. Reports compare observed rates with it.
"""

from typing import Any

from thbcore.adaptivity.cases.case import Case
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.runs.inputs.rates import stated_rate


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
    rate = stated_rate(problem, case) if isinstance(problem, dict) else _catalogue_rate(case)
    return None if rate is None else min(rate, min(case.degree) / case.dim)
