"""The value G(U) of a goal with its round-off, and its error |G(u) - G(U)|.

G(u) comes from the goal's `value`, from the `solution`, or from a reference solution.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thbcore.adaptivity.allowances import SHOWN_SHARE, SUM, can_be_shown
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.loop.solve import Solution, estimator_unit
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import DualSystem, GalerkinSystem
from thbcore.galerkin.norms.poles import load_defect, reaction_defect
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.data_integrals import Accuracy, load_integrals
from thbcore.galerkin.sampling.elements import has_weak_load
from thbcore.galerkin.sampling.floating import loads_on_motions, taken_from_source
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.solvers.sparse import dot
from thbcore.support.arrays import EPS, Floats
from thbcore.tasks.goal.task import GoalTask, dual_of

ROUND_OFF = 4 * EPS  # of G, relative to its size
# The integral of a `solution` is taken twice, and the difference shows how many digits it has.
_ACCURACIES = (Accuracy(1e-18), Accuracy(1e-22, more_points=3))
# A reference is compared with the iterates whose bound ε ζ is at least this many times its own.
CALIBRATION_DROP = 3
SAFETY = 2  # a factor on the largest ratio of error to bound that these iterates show


class GoalValue(NamedTuple):
    """G(U), with what it takes to judge it."""

    value: float
    size: float  # the sum of the sizes of its terms
    round_off: float  # which includes what is unresolved at poles
    is_at_pole: bool  # whether that is most of it

    def is_shown(self, case: Case, bound: float) -> bool:
        """Whether it can be given beside a bound ε ζ."""
        return can_be_shown(self.round_off, bound / estimator_unit(case) ** 2, self.size)

    def hides(self, shares: Floats) -> bool:
        """Whether its round-off hides the error δ from the Dirichlet data, given its shares."""
        return bool(SHOWN_SHARE * shares.sum() <= self.round_off)


def _round_off(primal: GalerkinSystem, dual: GalerkinSystem, x: Floats, z: Floats) -> float:
    """How far G(U) may be from that of exact arithmetic.

    An error in the equations of U changes G(U) by its product with the dual solution Z.

    Args:
        x, z: [functions] the coefficients of U and of Z, in the truncated basis.
    """
    matrix, metric = dual.matrix.transposed, metric_of(primal.samples.problem, primal.space.mesh)
    loads = dot(abs(primal.load), abs(z)) + dot(abs(dual.load), abs(x))
    ratio = 1 if matrix.sampled_form else metric.aspect_ratio
    entries = ratio**2 * np.sqrt(abs(matrix.energy(x) * matrix.energy(z)))
    return float(SUM * (loads + entries) + primal.mean_round_off * abs(dual.load.sum()))


def _defect(primal: MeshSamples, dual: MeshSamples, solution: Spline, adjoint: Spline) -> float:
    """How much of G(U) the quadrature misses at the poles of the data, given U and Z."""
    u, z = solution.carrier_coefficients, adjoint.carrier_coefficients
    if has_weak_load(primal.problem, primal.scheme):  # which lacks just what the matrix lacks
        return load_defect(dual, u)
    of_reaction = np.sqrt(reaction_defect(primal, u) * reaction_defect(primal, z))
    return float(load_defect(dual, u) + load_defect(primal, z) + of_reaction)


def goal_of(u: Spline, z: Spline, primal: GalerkinSystem, dual: GalerkinSystem) -> GoalValue:
    """G(U), from the load of the dual problem, which holds G of each THB-spline.

    Where a motion is free, that load has been balanced, and what it has lost is put back.
    """
    x, z_values = u.thb_coefficients, z.thb_coefficients
    load, motions, problem = dual.load, dual.null_space, problem_of(z.case.problem)
    if motions and motions.is_constant:  # then G of each is known more closely than the load has it
        load = load + motions.load_with(loads_on_motions(problem)[..., 0].sum(axis=1))
    elif motions:
        load = dual.load_of_data + motions.moments.T @ taken_from_source(problem)
    round_off = _round_off(primal, dual, x, z_values)
    assert isinstance(dual, DualSystem)
    if not u.case.solver_tolerance:  # or else the solver's error is part of the iterate
        round_off += abs(dot(z_values, dual.primal_residual(primal, x)))
    unresolved = _defect(primal.samples, dual.samples, u, z)
    size = dot(abs(load), abs(x))
    return GoalValue(dot(load, x), size, round_off + unresolved, unresolved > round_off)


def exact_goal(data: ProblemData) -> tuple[float, float]:
    """G(u) from the goal's `value` or else from the `solution`, and by how much it may be off."""
    if (text := GoalTask.of(data).goal.value) is not None:
        return data.parse(text).value, rounding_of(data, text)
    return _goal_of_solution(data)


@lru_cache(maxsize=16)
def _goal_of_solution(data: ProblemData) -> tuple[float, float]:
    """G(u) by integrating the `solution`, and by how much it may be off."""
    dual, solution = problem_of(dual_of(data)), problem_of(data).expressions.solution
    with_u = dual.with_expressions(dual.expressions.with_solution(solution))
    rough, fine = (load_integrals(with_u, "solution", accuracy=a) for a in _ACCURACIES)
    gap = abs(fine.value.sum() - rough.value.sum())
    return float(fine.value.sum()), float(gap + ROUND_OFF * fine.size.sum())


def goal_error(data: ProblemData, goal: float, round_off: float) -> tuple[float, list[str]]:
    """The error of the value `goal` = G(U), or NaN with the codes of the causes.

    There is no cause if the error is left to a reference solution.
    """
    if data.task.errors_from_reference(data):
        return np.nan, []
    if np.isnan(goal):
        return np.nan, ["goal_error:no_value"]
    exact, uncertainty = exact_goal(data)
    if uncertainty + round_off <= SHOWN_SHARE * abs(exact - goal):
        return abs(exact - goal), []
    if uncertainty <= max(100 * ROUND_OFF * abs(exact), round_off) or abs(exact) <= uncertainty:
        return np.nan, ["goal_error:below_round_off"]
    return np.nan, ["goal_error:rounded_value" if data.exact_values else "goal_error:inexact_goal"]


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
