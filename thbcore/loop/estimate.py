"""ESTIMATE: ε²(Q) = h² ‖r‖²_Q + h ‖J‖²_∂Q, the Dirichlet term and the true error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thbcore.assembly import integrands
from thbcore.assembly.face_norms import dirichlet_norm, energies, jump_norm, robin_norm
from thbcore.assembly.integrals import Integrals
from thbcore.assembly.local import Local
from thbcore.assembly.lost_digits import LEAST_SQUARE, unless_underflowing, with_data_round_off
from thbcore.assembly.norms import Norm, norm_of, over_elements
from thbcore.assembly.terms import ERROR, RESIDUAL
from thbcore.assembly.totals import L2
from thbcore.loop.solve import Solution, solve
from thbcore.problem.problem import problem_of
from thbcore.problem.spline import Spline
from thbcore.quadrature.adaptive import Doubt
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError


def indicator_rows(local: Local) -> list[Floats]:
    """‖r‖² per element, and its doubtful part."""
    return [local.norm(RESIDUAL, integrands.residual)]


def all_rows(local: Local) -> list[Floats]:
    """Those of `indicator_rows`; with a solution also ⦀u - U⦀², its doubtful part and ‖u - U‖²."""
    if not local.exact:
        return indicator_rows(local)
    l2 = local.values(integrands.residual, integrands.energy_error, integrands.l2_error)[-1]
    energy, doubtful = local.norm(ERROR, integrands.energy_error)
    energy, l2 = local.errors(np.array([energy, local.integral(l2)]))
    return [*indicator_rows(local), energy, doubtful, np.maximum(l2, 0)]


def indicator_norm(integrals: Integrals, carriers: Floats, rows: Floats | None = None) -> Norm:
    """ε²(Q), from the rows of `indicator_rows` if they are at hand."""
    rows = over_elements(integrals, carriers, indicator_rows) if rows is None else rows
    volume = norm_of(integrals, RESIDUAL, rows, bool(integrals.problem.flaws.infinite_source))
    weight = integrals.sizes**2
    norm = Norm(weight * volume.squares, weight * volume.doubtful, volume.cause)
    norm += jump_norm(integrals, carriers)
    return unless_underflowing(with_data_round_off(norm, integrals, "source"), integrals, carriers)


def error_norm(integrals: Integrals, carriers: Floats, rows: Floats | None = None) -> Norm:
    """⦀u - U⦀²_Q, from the last three of `all_rows` if they are at hand."""
    rows = over_elements(integrals, carriers, all_rows)[2:] if rows is None else rows
    flaws = integrals.problem.flaws
    norm = norm_of(integrals, ERROR, rows, bool(flaws.infinite_energy or flaws.solution_jump))
    norm += robin_norm(integrals, carriers, of_error=True)
    if not flaws.negative_energy:  # a negative square is then the round-off of terms that cancel
        norm = replace(norm, squares=np.maximum(norm.squares, 0))
    return unless_underflowing(
        with_data_round_off(norm, integrals, "gradient"), integrals, carriers
    )


def energy_is_known(
    integrals: Integrals, carriers: Floats, estimator: Norm, error: Norm | None
) -> bool:
    """Whether the integrals of the matrix and the load converge, and so ⦀U⦀² can be given."""
    if estimator.doubt in (Doubt.NONE, Doubt.ROUND_OFF):
        return True
    if estimator.doubt == Doubt.UNDERFLOW:
        return bool(abs(energies(integrals, carriers).sum()) >= LEAST_SQUARE)
    # For an f outside L², a finite error shows that the integrals of the load converge.
    if integrals.problem.degenerate or (error and not error.doubt):
        return True
    if estimator.doubt != Doubt.POLE:
        return False
    rows = over_elements(integrals, carriers, lambda v: [v.norm(ERROR, integrands.energy)])
    inside = Norm(abs(rows[0]), rows[1], Doubt.POLE)
    return not (inside + robin_norm(integrals, carriers, of_error=False)).doubt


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
        residual, norm = self.estimator, Norm(squares, 0 * squares)
        if residual.doubt in (Doubt.ROUND_OFF, Doubt.UNDERFLOW):  # these spare no estimator
            norm = Norm(squares, residual.doubtful_share * squares, residual.doubt)
        return replace(self, estimator=norm, inside=squares)


def _finite(norm: Norm, plain: Callable[[], Norm]) -> Floats:
    """The squares of a norm. Unresolved ones say nothing of U, and would take all the marks."""
    if norm.doubt in (Doubt.NONE, Doubt.ROUND_OFF, Doubt.UNDERFLOW):
        return norm.squares
    return np.where(norm.doubtful > 0, plain().squares, norm.squares)


def assess(integrals: Integrals, carriers: Floats, rows: Floats | None = None) -> Assessment:
    """ESTIMATE for a spline. `rows`: those of `all_rows`, if they are at hand."""
    exact = integrals.problem.exact
    rows = over_elements(integrals, carriers, all_rows) if rows is None else rows
    estimator, dirichlet = (
        indicator_norm(integrals, carriers, rows),
        dirichlet_norm(integrals, carriers),
    )
    if integrals.dirichlet_faces and integrals.problem.dim > 1:
        dirichlet = unless_underflowing(dirichlet, integrals, carriers)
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
