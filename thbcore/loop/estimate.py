"""ESTIMATE: ε²(Q) = h² ‖r‖²_Q + h ‖J‖²_∂Q, the Dirichlet term and the true error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thbcore.discretization.spline import Spline
from thbcore.forms import integrands
from thbcore.forms.pull_back import ERROR, RESIDUAL
from thbcore.hypotheses.flaws import flaws_of
from thbcore.loop.solve import Solution, solve
from thbcore.norms.elements import Norm, norm_of, over_elements
from thbcore.norms.faces import dirichlet_norm, energies, jump_norm, robin_norm
from thbcore.norms.lost_digits import LEAST_SQUARE, unless_underflowing, with_data_round_off
from thbcore.problem.problem import problem_of
from thbcore.quadrature.adaptive import Unconverged
from thbcore.sampling.compression import L2
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.sampling.sampled_spline import SampledSpline
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError


def indicator_rows(local: SampledSpline) -> list[Floats]:
    """‖r‖² per element, and its doubtful part."""
    return [local.norm(RESIDUAL, integrands.residual)]


def all_rows(local: SampledSpline) -> list[Floats]:
    """Those of `indicator_rows`; with a solution also ⦀u - U⦀², its doubtful part and ‖u - U‖²."""
    if not local.exact:
        return indicator_rows(local)
    l2 = local.values(integrands.residual, integrands.energy_error, integrands.l2_error)[-1]
    energy, uncertain = local.norm(ERROR, integrands.energy_error)
    energy, l2 = local.errors(np.array([energy, local.integral(l2)]))
    return [*indicator_rows(local), energy, uncertain, np.maximum(l2, 0)]


def indicator_norm(samples: MeshSamples, carriers: Floats, rows: Floats | None = None) -> Norm:
    """ε²(Q), from the rows of `indicator_rows` if they are at hand."""
    rows = over_elements(samples, carriers, indicator_rows) if rows is None else rows
    volume = norm_of(samples, RESIDUAL, rows, bool(flaws_of(samples.problem).infinite_source))
    weight = samples.sizes**2
    norm = Norm(weight * volume.squares, weight * volume.uncertain, volume.cause)
    norm += jump_norm(samples, carriers)
    return unless_underflowing(with_data_round_off(norm, samples, "source"), samples, carriers)


def error_norm(samples: MeshSamples, carriers: Floats, rows: Floats | None = None) -> Norm:
    """⦀u - U⦀²_Q, from the last three of `all_rows` if they are at hand."""
    rows = over_elements(samples, carriers, all_rows)[2:] if rows is None else rows
    flaws = flaws_of(samples.problem)
    norm = norm_of(samples, ERROR, rows, bool(flaws.infinite_energy or flaws.solution_jump))
    norm += robin_norm(samples, carriers, of_error=True)
    if not flaws.negative_energy:  # a negative square is then the round-off of terms that cancel
        norm = replace(norm, squares=np.maximum(norm.squares, 0))
    return unless_underflowing(with_data_round_off(norm, samples, "gradient"), samples, carriers)


def energy_is_known(
    samples: MeshSamples, carriers: Floats, estimator: Norm, error: Norm | None
) -> bool:
    """Whether the integrals of the matrix and the load converge, and so ⦀U⦀² can be given."""
    if estimator.unconverged in (Unconverged.NONE, Unconverged.ROUND_OFF):
        return True
    if estimator.unconverged == Unconverged.UNDERFLOW:
        return bool(abs(energies(samples, carriers).sum()) >= LEAST_SQUARE)
    # For an f outside L², a finite error shows that the integrals of the load converge.
    if samples.problem.degenerate or (error and not error.unconverged):
        return True
    if estimator.unconverged != Unconverged.POLE:
        return False
    rows = over_elements(samples, carriers, lambda v: [v.norm(ERROR, integrands.energy)])
    inside = Norm(abs(rows[0]), rows[1], Unconverged.POLE)
    return not (inside + robin_norm(samples, carriers, of_error=False)).unconverged


@dataclass(frozen=True)
class Assessment:
    """All that ESTIMATE finds.

    Where an integral does not converge, a Gauss sum stands in for it in `marking_indicators` and, for the
    Dirichlet term, in `bound`.
    """

    estimator: Norm
    dirichlet: Norm
    error: Norm | None  # if the solution is known
    error_l2: float  # NaN if not
    inside: Floats  # [elements] the squares of the indicators, or their stand-ins
    outside: Floats  # the same for the Dirichlet term

    @cached_property
    def marking_indicators(self) -> Floats:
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
        if residual.unconverged in (
            Unconverged.ROUND_OFF,
            Unconverged.UNDERFLOW,
        ):  # these spare no estimator
            norm = Norm(squares, residual.uncertain_share * squares, residual.unconverged)
        return replace(self, estimator=norm, inside=squares)


def _finite(norm: Norm, plain: Callable[[], Norm]) -> Floats:
    """The squares of a norm. Unresolved ones say nothing of U, and would take all the marks."""
    if norm.unconverged in (Unconverged.NONE, Unconverged.ROUND_OFF, Unconverged.UNDERFLOW):
        return norm.squares
    return np.where(norm.uncertain > 0, plain().squares, norm.squares)


def assess(samples: MeshSamples, carriers: Floats, rows: Floats | None = None) -> Assessment:
    """ESTIMATE for a spline. `rows`: those of `all_rows`, if they are at hand."""
    exact = samples.problem.exact
    rows = over_elements(samples, carriers, all_rows) if rows is None else rows
    estimator, dirichlet = (
        indicator_norm(samples, carriers, rows),
        dirichlet_norm(samples, carriers),
    )
    if samples.dirichlet_faces and samples.problem.dim > 1:
        dirichlet = unless_underflowing(dirichlet, samples, carriers)
    inside = _finite(estimator, lambda: indicator_norm(samples.plain, carriers))
    outside = _finite(dirichlet, lambda: dirichlet_norm(samples.plain, carriers))
    return Assessment(
        estimator,
        dirichlet,
        error_norm(samples, carriers, rows[2:]) if exact else None,
        float(np.sqrt((rows[4] + samples.sums.projection_error[L2]).sum())) if exact else np.nan,
        inside,
        outside,
    )


def samples_of(spline: Spline) -> MeshSamples:
    """The element integrals of a solution; for any other spline they are computed."""
    if isinstance(spline, Solution):
        return spline.samples
    problem = problem_of(spline.case.problem)
    return MeshSamples(problem, spline.space, spline.case.quadrature, matrices=False)


def estimate(spline: Spline) -> Floats:
    """[elements] the indicators ε(Q); the estimator is their Euclidean norm.

    If the integral does not converge they are NaN.
    """
    return indicator_norm(samples_of(spline), spline.carriers).roots


def finer_distance(spline: Spline) -> Floats:
    """[elements] the h-h/2 indicators ⦀Û - U⦀_Q; Û solves the problem with every element split."""
    mesh = spline.mesh
    fine = solve(spline.case, mesh.subdivided(), spline)
    gap = fine.carriers - fine.space.prolong(spline.space, spline.carriers)
    return np.sqrt(abs(np.bincount(fine.mesh.ancestors(mesh), energies(fine.samples, gap))))


def true_error(spline: Spline) -> float:
    """⦀u - U⦀ for a problem with a known solution; NaN if the integral does not converge."""
    if spline.case.problem.solution is None:
        raise InputError("the problem has no `solution` to compare with")
    return error_norm(samples_of(spline), spline.carriers).value
