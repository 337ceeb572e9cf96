"""What a verdict on a statement is made of: the finding, and the hypotheses that a run meets.

Some statements say only that a constant exists. `bounded` is the rule by which a finite run is
judged on those.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.cases.notes import diffusion_jumps_unseen
from thbcore.adaptivity.loop.adapt import kind_of
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.faces import is_homogeneous
from thbcore.runs.verification.extremes import largest, late_iterations
from thbcore.runs.verification.faults import Trace
from thbcore.support.arrays import Floats
from thbcore.tasks.goal.flaws import convection_jump_unseen
from thbcore.tasks.goal.task import dual_of

GROWTH = 2.0  # the factor by which a bounded constant may grow on the last third of the levels
STEADY_GROWTH = 1.15  # that factor for a constant that sets a new record on each of those levels
STEADY_LEVELS = 6  # the fewest levels that can show such growth
FAR_ABOVE = 1e4  # a constant above this multiple of its natural size cannot be confirmed
FIXED_RULE = "converged integrals, without which the iterates are no Galerkin solutions"
FAR_ABOVE_BOUND = "an estimator that shows the error, and this run has warned that it does not"
FEW_DIGITS = "more digits of the exact value, since the iterates have passed its last one"


@dataclass(frozen=True)
class Finding:
    """What was measured for one statement."""

    holds: bool
    measured: float
    worst: int | None  # the iteration; None if nothing could be measured
    bound: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    unmet: str | None = None  # a hypothesis that the measurement itself shows to be missing
    failure: str | None = None  # what has failed, if that is not `measured` against `bound`


def _rises_steadily(values: Floats, levels: Floats) -> bool:
    """Whether each of the late levels has a larger value than all the levels before it."""
    late, distinct = late_iterations(values, levels), np.unique(levels[~np.isnan(values)])
    records = np.array([np.nanmax(values[levels <= level]) for level in distinct])
    rises = np.diff(records)[distinct[1:] >= levels[late].min()]
    return len(distinct) >= STEADY_LEVELS and bool((rises > 0).all())


def bounded(
    values: Floats, levels: Floats, natural_size: float, is_mean: bool = False, **details: float
) -> Finding:
    """The finding on whether a constant stays bounded as the levels grow.

    It does not if its largest value on the last third of the levels is more than twice any before,
    or if it rises there with every level, and by more than 15% in all. Below its natural size, it
    may still be rising from a coarse start, and passes. Far above that size, a few meshes cannot
    confirm a bound, and the statement is not covered.

    Args:
        values, levels: [iterations] the constant as measured, or NaN, and the number of levels.
        is_mean: whether the values are running means, which rise steadily towards their limit.
        details: further values to report.
    """
    is_late, late, ceiling = late_iterations(values, levels), np.nan, np.nan
    if len(known_levels := levels[~np.isnan(values)]) and np.ptp(known_levels) >= 2:
        growth = STEADY_GROWTH if _rises_steadily(values, levels) and not is_mean else GROWTH
        late = values[is_late].max()
        ceiling = max(growth * np.nanmax(values[~is_late]), natural_size)
    measured, worst = largest(values)
    holds, unmet = not np.isinf(measured) and not late > ceiling, None
    if holds and measured > FAR_ABOVE * natural_size:
        unmet = f"a constant within 10⁴ times its natural size, which is {natural_size:.3g}"
    grows = None if np.isnan(late) else bool(late > ceiling)
    failure = (
        f"it grows with the levels: on the last third of them it reaches {late:.4g}, and a bounded "
        f"one would stay below {ceiling:.4g}"
    )
    details |= {"late": late, "ceiling": ceiling}
    return Finding(
        holds,
        measured,
        worst,
        details=details | {"grows": grows},
        unmet=unmet,
        failure=failure if grows else "it is infinite",
    )


def unmet_hypotheses(case: Case, trace: Trace) -> dict[str, str]:
    """The hypotheses that a run does not meet, as a map from each one's key to its wording."""
    problem = problem_of(case.problem)
    table = {
        "source": (
            "f in L²",
            # On the last mesh of a run, double precision may have run out instead.
            flaws_of(problem).false_solution
            or (trace["rough_source"][: max(len(trace["levels"]) - 1, 1)] == 1).any(),
        ),
        "zero": ("zero Dirichlet data", not is_homogeneous(problem)),
        "coefficient": (
            "an A that jumps only across C⁰ faces of the first mesh",
            diffusion_jumps_unseen(case),
        ),
        "definite": ("c ≥ 0 and a Robin coefficient ≥ 0", flaws_of(problem).negative_energy),
        "elliptic": (
            "an A that is bounded and uniformly positive definite",
            flaws_of(problem).singular_diffusion,
        ),
        "bounded": ("bounded coefficients b and c", flaws_of(problem).unbounded),
        "map": ("a bi-Lipschitz map", problem.degenerate),
        "admissible": ("strictly admissible meshes (a class m)", case.m is None),
        "doerfler": ("Dörfler marking", case.marking not in ("doerfler", "uniform")),
        "by_energy": ("marking by the estimator alone, and not by a goal", case.marks_by_goal),
        "weight": (
            "a goal's weight in L²",
            case.problem.goal and flaws_of(problem_of(dual_of(case.problem))).infinite_source,
        ),
        "dual_flux": (
            "a b that jumps only across C⁰ faces of the first mesh",
            case.problem.goal and convection_jump_unseen(case),
        ),
        "residual": ("the residual estimator", case.estimator != RESIDUAL_ESTIMATOR),
        "known": ("a built-in marking, since no code of yours is run", case.marker),
        "refine": ("the built-in refinement, since no code of yours is run", case.refinement),
        "exact": ("the Galerkin solution, without a `solver_tolerance`", case.solver_tolerance),
        "truncated": ("the truncated basis", case.basis == "HB"),
        "graded": (
            "H-admissible meshes for the HB basis",
            (case.basis, case.admissibility) == ("HB", "T"),
        ),
        "weak": ("a solution that solves the problem", flaws_of(problem).false_solution),
    }
    unmet = {name: words for name, (words, broken) in table.items() if broken}
    unmet |= {n: one.words for n, one in case.problem.equation.unmet_hypotheses(problem).items()}
    return unmet | kind_of(case).unmet_hypotheses
