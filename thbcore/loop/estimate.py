"""ESTIMATE: ε²(Q) = h² ‖r‖²_Q + h ‖J‖²_∂Q, the Dirichlet term and the true error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thbcore.assembly import integrands
from thbcore.assembly.face_norms import dirichlet_norm, energies, jump_norm, robin_norm
from thbcore.assembly.integrals import Integrals
from thbcore.assembly.local import Local
from thbcore.assembly.norms import Norm, norm_of, over_elements
from thbcore.assembly.terms import ERROR, RESIDUAL
from thbcore.assembly.totals import L2
from thbcore.loop.solve import Solution, solve
from thbcore.problem.problem import problem_of
from thbcore.problem.spline import Spline
from thbcore.quadrature.adaptive import Doubt
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

NOISE = 1e-24  # of the energy


def indicator_rows(local: Local) -> list[Floats]:
    """‖r‖² per element, and its doubtful part."""
    return [local.norm(RESIDUAL, *local.values(integrands.residual))]


def all_rows(local: Local) -> list[Floats]:
    """Those of `indicator_rows`; with a solution also ⦀u - U⦀², its doubtful part and ‖u - U‖²."""
    if not local.exact:
        return indicator_rows(local)
    residual, energy, l2 = local.values(
        integrands.residual, integrands.energy_error, integrands.l2_error
    )
    energy, doubtful = local.norm(ERROR, energy)
    energy, l2 = local.errors(np.array([energy, local.integral(l2)]))
    return [local.norm(RESIDUAL, residual), energy, doubtful, l2]


def _unless_noise(
    norm: Norm, of: Callable[[Integrals, Floats], Norm], integrals: Integrals, carriers: Floats
) -> Norm:
    """Where a map degenerates it blows round-off up, even for a solution that is in the space."""
    problem = integrals.problem
    if norm.doubt == Doubt.PRECISION and problem.degenerate and not problem.hazards("source"):
        plain = of(integrals.plain, carriers)
        if plain.squares.sum() <= NOISE * energies(integrals.plain, carriers).sum():
            return plain
    return norm


def indicator_norm(integrals: Integrals, carriers: Floats, rows: Floats | None = None) -> Norm:
    """ε²(Q), from the rows of `indicator_rows` if they are at hand."""
    rows = over_elements(integrals, carriers, indicator_rows) if rows is None else rows
    volume = norm_of(integrals, RESIDUAL, rows, bool(integrals.problem.flaws.infinite_source))
    weight = integrals.sizes**2
    norm = Norm(weight * volume.squares, weight * volume.doubtful, volume.cause)
    norm += jump_norm(integrals, carriers)
    return _unless_noise(norm, indicator_norm, integrals, carriers)


def error_norm(integrals: Integrals, carriers: Floats, rows: Floats | None = None) -> Norm:
    """⦀u - U⦀²_Q, from the last three of `all_rows` if they are at hand."""
    rows = over_elements(integrals, carriers, all_rows)[2:] if rows is None else rows
    flaws = integrals.problem.flaws
    norm = norm_of(integrals, ERROR, rows, bool(flaws.infinite_energy or flaws.solution_jump))
    norm += robin_norm(integrals, carriers, of_error=True)
    return _unless_noise(norm, error_norm, integrals, carriers)


@dataclass(frozen=True)
class Assessment:
    """All that ESTIMATE finds.

    Where an integral does not converge, a Gauss sum stands in for it in `guide` and, for the
    Dirichlet term, in `bound`.
    """

    estimator: Norm
    dirichlet: Norm
    error: Norm | None  # if the solution is known
    error_l2: float  # NaN if not
    inside: Floats  # [elements] the squares of the indicators, or their stand-ins
    outside: Floats  # the same for the Dirichlet term

    @cached_property
    def guide(self) -> Floats:
        """[elements] the indicators that MARK takes."""
        return np.sqrt(self.inside + self.outside * (self.outside.sum() > self.inside.sum()))

    @property
    def bound(self) -> float:
        """The larger of estimator and Dirichlet term, which the tolerance bounds."""
        return float(np.maximum(self.estimator.value, np.sqrt(self.outside.sum())))

    def with_indicators(self, indicators: Floats) -> "Assessment":
        """The same with another estimator."""
        squares = np.square(indicators)
        return replace(self, estimator=Norm(squares, 0 * squares), inside=squares)


def _finite(norm: Norm, plain: Callable[[], Norm]) -> Floats:
    """The squares of a norm. Unresolved ones say nothing of U, and would take all the marks."""
    return (
        np.where(norm.doubtful > 0, plain().squares, norm.squares) if norm.doubt else norm.squares
    )


def assess(integrals: Integrals, carriers: Floats, rows: Floats | None = None) -> Assessment:
    """ESTIMATE for a spline. `rows`: those of `all_rows`, if they are at hand."""
    exact = integrals.problem.exact
    rows = over_elements(integrals, carriers, all_rows) if rows is None else rows
    estimator, dirichlet = (
        indicator_norm(integrals, carriers, rows),
        dirichlet_norm(integrals, carriers),
    )
    inside = _finite(estimator, lambda: indicator_norm(integrals.plain, carriers))
    outside = _finite(dirichlet, lambda: dirichlet_norm(integrals.plain, carriers))
    return Assessment(
        estimator,
        dirichlet,
        error_norm(integrals, carriers, rows[2:]) if exact else None,
        float(np.sqrt((rows[4] + integrals.totals.rest[L2]).sum())) if exact else np.nan,
        inside,
        outside,
    )


def integrals_of(spline: Spline) -> Integrals:
    """The element integrals of a solution; for any other spline they are computed."""
    if isinstance(spline, Solution):
        return spline.integrals
    problem = problem_of(spline.case.problem)
    return Integrals(problem, spline.space, spline.case.quadrature, matrices=False)


def estimate(spline: Spline) -> Floats:
    """[elements] the indicators ε(Q); the estimator is their Euclidean norm.

    If the integral does not converge they are NaN.
    """
    return indicator_norm(integrals_of(spline), spline.carriers).roots


def finer_distance(spline: Spline) -> Floats:
    """[elements] the h-h/2 indicators ⦀Û - U⦀_Q; Û solves the problem with every element split."""
    mesh = spline.mesh
    fine = solve(spline.case, mesh.subdivide(np.arange(len(mesh))), spline)
    gap = fine.carriers - fine.space.prolong(spline.space, spline.carriers)
    return np.sqrt(abs(np.bincount(fine.mesh.ancestors(mesh), energies(fine.integrals, gap))))


def true_error(spline: Spline) -> float:
    """⦀u - U⦀ for a problem with a known solution; NaN if the integral does not converge."""
    if spline.case.problem.solution is None:
        raise InputError("the problem has no `solution` to compare with")
    return error_norm(integrals_of(spline), spline.carriers).value
