"""What may be amiss with a goal: weights that are refused, and flaws of its dual problem."""

from functools import lru_cache

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.keys import Hypothesis
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.loop.causes import is_unseen
from thbcore.expressions.graph import ZERO
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.hypotheses.jumps import Jump, inner_jump
from thbcore.galerkin.problem.formulation import per_component
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.galerkin.problem.side_conditions import decided
from thbcore.galerkin.sampling.data_integrals import load_parts
from thbcore.galerkin.sampling.face_sets import on_sides, side_numbers
from thbcore.support.errors import InputError
from thbcore.tasks.goal.task import ON_DIRICHLET_SIDES, GoalTask, dual_of


def _weight_on_dirichlet_sides(problem: Problem, weight: str) -> str | None:
    """A Dirichlet side that a condition in a boundary weight picks out, such as `x == 0`."""
    data = problem.data
    sides = problem.dirichlet_sides + problem.flux_sides
    chosen = decided(problem.geometry, [(data.parse(weight), sides)], None)
    if ZERO not in chosen.expressions:
        return None
    for where in on_sides(problem.geometry.mesh, problem.dirichlet_sides):
        picks = chosen.which[2 * where.normal + where.side, where.elements]
        if (weighted := picks != chosen.expressions.index(ZERO)).any():
            return data.domain.words(int(side_numbers(where)[weighted][0]))
    return None


@lru_cache(maxsize=16)
def check_goal(data: ProblemData) -> None:
    """Refuse a goal that weights a Dirichlet side, or that is 0."""
    goal = GoalTask.of(data).goal
    dual, for_all_sides = problem_of(dual_of(data)), () if goal.by_sides else goal.on(1)
    inside, *on_boundary = (part.size.any() for part in load_parts(dual))
    weights = per_component(for_all_sides)
    for one, weight in zip(problem_of(data).by_component, weights, strict=False):
        if data.parse(weight) is ZERO:
            continue
        if side := _weight_on_dirichlet_sides(one, weight):
            raise InputError(
                f"problem.goal.boundary: it weights {side}, a Dirichlet side: "
                f"{ON_DIRICHLET_SIDES}; name these, as in {{sides: […], weight: 1}}"
            )
        if not any(on_boundary):
            raise InputError(
                f"problem.goal.boundary: it is 0 on all but Dirichlet sides: {ON_DIRICHLET_SIDES}"
            )
    if not (inside or any(on_boundary)):
        hint = "; does a condition hold nowhere inside? A weight on sides goes under `boundary`"
        hint = "" if dual.is_constant("source") else hint
        raise InputError(f"problem.goal: its weights are 0 everywhere{hint}")


def _flow_jump_unseen(case: Case) -> Jump | None:
    """A jump of b where the dual estimator of a goal does not measure that of b Z."""
    problem = problem_of(case.problem)
    if not problem.has("convection"):
        return None
    entries = problem.expressions.nodes("convection")
    jump = inner_jump(problem.geometry, problem.irregularities("convection"), entries, 0.0)
    return jump if is_unseen(case, jump) else None


def unmet_by_goal(case: Case) -> dict[str, Hypothesis]:
    """The flaws that matter only to the goal or to its dual problem, by their names."""
    dual, unmet = problem_of(dual_of(case.problem)), {}
    if case.marks_by_task:
        unmet["by_energy"] = Hypothesis("marking by the estimator alone, and not by a goal")
    if flaws_of(problem_of(case.problem)).dirichlet_jump:
        unmet["continuous"] = Hypothesis(
            note="refinement may stay at the jump of the Dirichlet data, so a goal that no longer "
            "changes need not have converged; check it with `marking: uniform`"
        )
    unmet |= {f"side_{n}": Hypothesis(note=note) for n, note in enumerate(dual.boundary_notes())}
    if place := flaws_of(dual).infinite_source:
        note = f"the goal's weight is not in L²: its square diverges near {place}"
        unmet["weight"] = Hypothesis("a goal's weight in L²", note)
    if jump := _flow_jump_unseen(case):
        unmet["dual_flux"] = Hypothesis(
            "a b that jumps only across C⁰ faces of the first mesh",
            f"the convection jumps near {jump.place}, and not only across C⁰ faces of the first "
            "mesh: the dual estimator misses any flow across the jump",
        )
    return unmet
