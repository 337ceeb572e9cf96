"""How much of a solution's norms may be round-off. allowances.py has the margins on these."""

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.loop.solve import Solution
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.problem.problem import problem_of


def energy_round_off(solution: Solution) -> float:
    """The energy norm below which round-off may be all that an error or a distance measures.

    The factor on the solution's `last_digit_norm` covers the noise seen for solutions in the space.
    """
    degree = solution.mesh.degree
    return 10 * max(degree) ** 2 * 2 ** (sum(degree) / 3) * solution.last_digit_norm


def estimator_unit(case: Case) -> float:
    """About the size of a case's estimator for an error of energy norm 1."""
    return problem_of(case.problem).residual_unit if case.estimator == RESIDUAL_ESTIMATOR else 1.0


def estimator_round_off(solution: Solution) -> float:
    """The estimator below which round-off may be all that it measures."""
    return energy_round_off(solution) * estimator_unit(solution.case)


def stretched_round_off(solution: Solution) -> float:
    """The round-off of the estimator on elements that are stretched S to 1, which grows like √S.

    The margin in `estimator_round_off` covers this up to S = 10⁴.
    """
    ratio = metric_of(solution.problem, solution.mesh).aspect_ratio
    return estimator_round_off(solution) * max(np.sqrt(ratio / 1e4), 1)
