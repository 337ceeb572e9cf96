"""The best rate against the unknowns that isotropic refinement can reach."""

from typing import Any

from thbcore.inputs.schema import ProblemKeys, RateKeys
from thbcore.problem.case import Case
from thbcore.problem.catalogue import CATALOGUE


def is_uniform(case: Case) -> bool:
    """Whether every element is marked."""
    return case.marking == "uniform" or (case.marking == "doerfler" and case.theta == 1)


def _of_catalogue(case: Case) -> float | None:
    p, d = min(case.degree), case.dim
    if case.problem.name == "constant_load" and d == 1:
        return None if p > 1 else p  # u is a parabola, so nothing converges
    if not (singularity := CATALOGUE[case.problem.name].singularity):
        return p / d
    if is_uniform(case):
        return singularity.order / d
    # A set of dimension k takes h^-k elements of size h, and these leave an error of h^order.
    along = d - (singularity.across or d)
    return singularity.order / along if along > 0 else p / d


def attainable_rate(case: Case, problem: Any) -> float | None:
    """The rate for a case whose `problem` was given like this, if theory or the user knows it."""
    if not isinstance(problem, dict):
        rate = _of_catalogue(case)
    elif isinstance(stated := ProblemKeys.read(problem, "problem").attainable_rate, RateKeys):
        rate = stated.uniform if is_uniform(case) else stated.adaptive
    else:
        rate = None
    return None if rate is None else min(rate, min(case.degree) / case.dim)
