"""The hypotheses on the convection and the reaction, and where a problem breaks them."""

from functools import lru_cache

from thbcore.adaptivity.cases.keys import Hypothesis
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.galerkin.hypotheses.flaws import find_negative, negative_on_sides
from thbcore.galerkin.problem.problem import problem_of

_UNSTABLE = "the problem may have no stable solution, and the run is outside the theorem"


@lru_cache(maxsize=16)
def unmet_by_flow(stated: ProblemData) -> dict[str, Hypothesis]:
    """The form is coercive if c - div b / 2 ≥ 0, and α + b·n / 2 ≥ 0 on the sides that are free."""
    problem = problem_of(stated)
    data, geometry, unmet = problem.expressions, problem.geometry, {}
    half_flow = [b / 2 for b in data.flow(0, 0)]
    # Where div b is a constant, its terms were summed when the expression was built. The bound on
    # round-off cannot see the error of that sum, so it is allowed for here.
    folded_round_off = 1e-12 * problem.typical["convection"] / geometry.size
    divergence = data.embedding.divergence(half_flow)
    if place := find_negative(geometry, data.rate(0, 0) - divergence + folded_round_off):
        note = f"c - div b / 2 is negative at {place}: {_UNSTABLE}"
        unmet["coercive"] = Hypothesis("c - div b / 2 ≥ 0", note)
    if half_flow and (place := negative_on_sides(problem, half_flow)):
        unmet["outflow"] = Hypothesis(
            "(Robin coefficient) + b·n / 2 ≥ 0 on the sides without Dirichlet data",
            f"the flow enters at {place} through a side without Dirichlet data, and "
            f"(Robin coefficient) + b·n / 2 is negative: {_UNSTABLE}",
        )
    if half_flow:
        words = "a symmetric problem, without convection"
        unmet["symmetric"] = Hypothesis(words, breakdown="the convection dominates")
    return unmet
