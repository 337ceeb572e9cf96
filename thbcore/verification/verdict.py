"""What a verdict on a statement is made of: the finding, and the hypotheses that a run meets.

Some statements say only that a constant exists. `bounded` is the rule by which a finite run is
judged on those.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thbcore.hypotheses.flaws import flaws_of
from thbcore.hypotheses.notes import diffusion_jumps_unseen
from thbcore.loop.adapt import kind_of
from thbcore.problem.case import Case
from thbcore.problem.method import RESIDUAL_ESTIMATOR
from thbcore.problem.problem import problem_of
from thbcore.sampling.faces import is_homogeneous
from thbcore.support.arrays import Floats
from thbcore.verification.trace import Trace

GROWTH = 2.0  # the factor by which a bounded constant may grow on the last third of the levels
FAR_ABOVE = 1e4  # a constant above this multiple of its natural size cannot be confirmed


@dataclass(frozen=True)
class Finding:
    """What was measured for one statement."""

    holds: bool
    measured: float
    worst: int | None  # the iteration; None if nothing could be measured
    bound: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    unmet: str | None = None  # a hypothesis that the measurement itself shows to be missing


def largest(values: Floats) -> tuple[float, int | None]:
    """The largest value that is known, and its iteration."""
    if np.isnan(values).all():
        return np.nan, None
    return float(np.nanmax(values)), int(np.nanargmax(values))


def smallest(values: Floats) -> tuple[float, int | None]:
    """The smallest value that is known, and its iteration."""
    value, iteration = largest(-values)
    return -value, iteration


def _late_and_ceiling(values: Floats, levels: Floats, natural_size: float) -> tuple[float, float]:
    """The largest value on the last third of the levels, and the most that it may be.

    Both are NaN if the known values span fewer than three levels.
    """
    known = ~np.isnan(values)
    values, levels = values[known], levels[known]
    if not len(values) or np.ptp(levels) < 2:
        return np.nan, np.nan
    late = levels > levels.max() - (np.ptp(levels) + 1) / 3
    return values[late].max(), max(GROWTH * values[~late].max(), natural_size)


def bounded(values: Floats, levels: Floats, natural_size: float, **details: float) -> Finding:
    """The finding on whether a constant stays bounded as the levels grow.

    It does not if its largest value on the last third of the levels is more than twice any before.
    Below its natural size, it may still be rising from a coarse start, and passes. Far above that
    size, a few meshes cannot confirm a bound, and the statement is not covered.

    Args:
        values, levels: [iterations] the constant as measured, or NaN, and the number of levels.
        details: further values to report.
    """
    late, ceiling = _late_and_ceiling(values, levels, natural_size)
    holds, unmet = not np.isinf(values).any() and not late > ceiling, None
    if holds and (values > FAR_ABOVE * natural_size).any():
        unmet = f"a constant within 10⁴ times its natural size, which is {natural_size:.3g}"
    details |= {"late": late, "ceiling": ceiling}
    return Finding(holds, *largest(values), details=details, unmet=unmet)


def unmet_hypotheses(case: Case, trace: Trace) -> dict[str, str]:
    """The hypotheses that a run does not meet, as a map from each one's key to its wording."""
    problem = problem_of(case.problem)
    table = {
        "source": (
            "f in L²",
            # On the last mesh of a run, double precision may have run out instead.
            flaws_of(problem).false_solution
            or trace["rough_source"][: max(len(trace["levels"]) - 1, 1)].any(),
        ),
        "zero": ("zero Dirichlet data", not is_homogeneous(problem)),
        "coefficient": (
            "an A that jumps only across C⁰ faces of the first mesh",
            diffusion_jumps_unseen(case),
        ),
        "definite": ("c ≥ 0 and α ≥ 0", flaws_of(problem).negative_energy),
        "elliptic": (
            "an A that is bounded and uniformly positive definite",
            flaws_of(problem).singular_diffusion,
        ),
        "bounded": ("bounded coefficients b and c", flaws_of(problem).unbounded),
        "coercive": ("c - div b / 2 ≥ 0", flaws_of(problem).not_coercive),
        "outflow": (
            "α + b·n / 2 ≥ 0 on the sides without Dirichlet data",
            flaws_of(problem).inflow,
        ),
        "symmetric": ("a symmetric problem, without convection", problem.has("convection")),
        "map": ("a bi-Lipschitz map", problem.degenerate),
        "admissible": ("strictly admissible meshes (a class m)", case.m is None),
        "doerfler": ("Dörfler marking", case.marking not in ("doerfler", "uniform")),
        "residual": (
            "the residual estimator, which alone it is about",
            case.estimator != RESIDUAL_ESTIMATOR,
        ),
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
    return unmet | kind_of(case).unmet_hypotheses
