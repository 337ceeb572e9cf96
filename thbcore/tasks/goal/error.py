"""The error |G(u) - G(U)| of a goal: from its `value`, from the `solution`, or from a reference."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.loop.round_off import SHOWN_SHARE
from thbcore.adaptivity.loop.solve import Solution
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.data_integrals import Accuracy, load_integrals
from thbcore.support.arrays import EPS, Floats
from thbcore.tasks.goal.task import dual_of

ROUND_OFF = 4 * EPS  # of G, relative to its size
# The integral of a `solution` is taken twice, and the difference shows how many digits it has.
_ACCURACIES = (Accuracy(1e-18), Accuracy(1e-22, more_points=3))
# A reference is compared with the iterates whose bound ε ζ is at least this many times its own.
CALIBRATION_DROP = 3
SAFETY = 2  # a factor on the largest ratio of error to bound that these iterates show


class GoalError(NamedTuple):
    """The error of a goal, or NaN with the codes of the causes."""

    value: float
    causes: tuple[str, ...] = ()


def needs_reference(data: ProblemData) -> bool:
    """Whether a problem has a goal whose exact value does not follow from the case."""
    return data.goal is not None and data.goal.value is None and data.solution is None


def exact_goal(data: ProblemData) -> tuple[float, float]:
    """G(u) from the goal's `value` or else from the `solution`, and by how much it may be off."""
    assert data.goal
    if data.goal.value is not None:
        return data.parse(data.goal.value).value, rounding_of(data, data.goal.value)
    return _goal_of_solution(data)


@lru_cache(maxsize=16)
def _goal_of_solution(data: ProblemData) -> tuple[float, float]:
    """G(u) by integrating the `solution`, and by how much it may be off."""
    dual, solution = problem_of(dual_of(data)), problem_of(data).expressions.solution
    with_u = dual.with_expressions(dual.expressions.with_solution(solution))
    rough, fine = (load_integrals(with_u, "solution", accuracy=a) for a in _ACCURACIES)
    gap = abs(fine.value.sum() - rough.value.sum())
    return float(fine.value.sum()), float(gap + ROUND_OFF * fine.size.sum())


def goal_error(data: ProblemData, goal: float, round_off: float) -> GoalError:
    """The error of the value `goal` = G(U). Where it needs a reference, it is NaN with no cause."""
    if needs_reference(data):
        return GoalError(np.nan)
    if np.isnan(goal):
        return GoalError(np.nan, ("goal_error:no_value",))
    exact, uncertainty = exact_goal(data)
    if uncertainty + round_off <= SHOWN_SHARE * abs(exact - goal):
        return GoalError(abs(exact - goal))
    if uncertainty <= max(100 * ROUND_OFF * abs(exact), round_off) or abs(exact) <= uncertainty:
        return GoalError(np.nan, ("goal_error:below_round_off",))
    is_given = data.goal and data.goal.value is not None
    return GoalError(np.nan, ("goal_error:" + ("rounded_value" if is_given else "inexact_goal"),))


def errors_from_reference(goals: Floats, bounds: Floats, reference: Solution) -> Floats:
    """[iterations] the errors |G(U_ref) - G(U_k)|, or NaN where the reference is too coarse.

    The reference's own error is taken to be its bound ε ζ times the largest ratio of error to bound
    that the last iterates show, with a factor for safety. Those of two decades of the bound count,
    and at least four, since a single error may be small by cancellation.

    Args:
        goals, bounds: [iterations] G(U_k) and ε ζ.
    """
    goal, bound = reference.values["goal"], reference.values["goal_bound"]
    errors = abs(goal - goals)
    coarser = np.flatnonzero((bounds > CALIBRATION_DROP * bound) & np.isfinite(errors))
    if not len(coarser):
        return errors * np.nan
    late = np.union1d(coarser[-4:], coarser[bounds[coarser] <= 100 * bounds[coarser].min()])
    uncertainty = SAFETY * bound * (errors[late] / bounds[late]).max() + 2 * reference.round_off
    return np.where(uncertainty <= SHOWN_SHARE * errors, errors, np.nan)
