"""Checking a stored solution, by assembling and estimating again with the quadrature of its run.

Λ₀ is the Lipschitz constant of the indicators: Σ |ε(V, Q) - ε(W, Q)|² ≤ Λ₀ ⦀V - W⦀². Carriers are
the B-splines of each level whose support meets that level's subdomain. Every spline of a mesh can
be written in them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.loop.adapt import kind_of
from thbcore.adaptivity.loop.estimate import Estimate, residual_estimate
from thbcore.adaptivity.loop.kind import Approximation
from thbcore.adaptivity.loop.methods import BUILT_IN
from thbcore.adaptivity.loop.round_off import MARGIN, distance_round_off, stretched_round_off
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.elements import ElementIntegrals, integrate_elements
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.galerkin.solvers.system import SolverResult
from thbcore.runs.reference import SHOWN_SHARE
from thbcore.runs.storage.layout import Record, Row
from thbcore.runs.storage.reader import Run
from thbcore.runs.verification.faults import Fault
from thbcore.runs.verification.replay import galerkin_defects
from thbcore.runs.verification.stored_values import AGREEMENT, Figure
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import at

# The cap on an infinite Λ₀, as a multiple of the size of A. Degree 10 on a cube stays well below.
LARGEST_LIPSCHITZ = 1e6


@dataclass
class Recomputed:
    """A stored spline, with its Galerkin system and what ESTIMATE finds for it.

    This is that of a source problem. Another kind of problem has a subclass, which adds its own.

    Attributes:
        estimate: by the residual estimator.
        stored_indicators: those in the file, which stand in for any that need a user's code.
        has_source: whether the statements on a given source can be measured.
    """

    spline: Spline
    system: GalerkinSystem
    estimate: Estimate
    stored_indicators: Floats
    has_source: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        record: Record,
        spline: Spline,
        system: GalerkinSystem,
        integrals: ElementIntegrals | None = None,
        before: "Recomputed | None" = None,
    ) -> "Recomputed":
        """Estimate a stored spline again.

        Args:
            integrals: its `volume_integrals`, if they are at hand.
            before: the iterate before it, from which work can be taken over.
        """
        estimate = residual_estimate(system.samples, spline.carrier_coefficients, integrals)
        return Recomputed(spline, system, estimate, record.arrays["indicators"])

    @cached_property
    def run_estimate(self) -> Estimate:
        """The estimate by the run's own estimator. The audit runs no code of the user's."""
        estimator = self.spline.case.estimator
        if estimator == RESIDUAL_ESTIMATOR:
            return self.estimate
        if estimator.own or self.spline.case.solver:
            return self.estimate.with_indicators(self.stored_indicators)
        return self.estimate.with_indicators(BUILT_IN[estimator.name](self.solution))

    def figures(self, record: Record, reference: "Recomputed | None") -> dict[str, Figure]:
        """The true values of the columns that the kind of problem adds or defines."""
        return {}

    def field_faults(self, k: int | None, record: Record) -> list[Fault]:
        """The faults in the further vectors that the kind of problem stores."""
        return []

    def trace_row(self, figures: dict[str, Figure]) -> Row:
        """What the statements on the kind of problem need of this iterate."""
        return {}

    def further_stop_reasons(self) -> set[str]:
        """The reasons for which a run may end here, besides those of its estimator and limits."""
        is_lost = self.run_estimate.estimator.value <= 2 * stretched_round_off(self.solution)
        return {"precision"} if is_lost else set()

    def release(self) -> None:
        """Free the memory of the matrix."""
        self.system.release()

    @cached_property
    def x(self) -> Floats:
        """[functions] the spline's coefficients in the truncated basis."""
        return self.spline.thb_coefficients

    @cached_property
    def solution(self) -> Solution:
        """The spline as a `Solution`, which gives its energy and its round-off."""
        return Solution(self.spline.case, self.system, SolverResult(self.x))

    @property
    def energy_noise(self) -> float:
        """The round-off in ⦀U⦀², whose terms cancel."""
        return 10 * self.system.matrix.last_digit_norm(self.x - self.x.mean()) ** 2 / EPS

    @property
    def estimator_noise(self) -> float:
        """The round-off in the estimator."""
        return stretched_round_off(self.solution)

    def _error_scale(self, error: float, lipschitz: float) -> float:
        """The energy norm against which the solver's error is judged, allowing for round-off.

        It is the error ⦀u - U⦀. If that is NaN, it is ε / Λ₀^½, the least distance that could
        change the estimator ε by its own size, but at most ⦀U⦀.
        """
        problem = self.spline.problem
        flaws = flaws_of(problem)
        if problem.degenerate or flaws.singular_diffusion or flaws.unbounded or np.isinf(lipschitz):
            # Λ₀ is then infinite, so the scale would be zero and no solver could pass.
            lipschitz = min(lipschitz, LARGEST_LIPSCHITZ * problem.typical["diffusion"])
        if np.isnan(error):
            squares = np.square(self.estimate.marking_indicators).sum() / max(lipschitz, 1e-300)
            error = np.sqrt(np.fmin(squares, abs(self.solution.energy) + self.energy_noise))
        return self.with_round_off(error)

    def with_round_off(self, error: float) -> float:
        """An error, raised so that AGREEMENT times it also covers the round-off of a distance."""
        return error + MARGIN * distance_round_off(self.solution, self.system) / AGREEMENT

    def check_galerkin(
        self, k: int | None, error: float, lipschitz: float, version: float, allowed: float
    ) -> tuple[float, float, list[Fault]]:
        """Check that the spline takes the Dirichlet data and solves the equations.

        Args:
            k: the iteration, or None for the reference solution.
            error: ⦀u - U⦀, or NaN.
            lipschitz: Λ₀.
            version: the format under which the spline was computed.
            allowed: the algebraic error that the run's `solver_tolerance` allows.

        Returns:
            The algebraic error; the defect beyond what is allowed, over the error; and the faults.
        """
        scale = self._error_scale(error, lipschitz)
        # An early stop leaves the error that the solver is slowest to find, so solve more closely.
        gain = 1e-4 if allowed else 1e-2
        boundary, inside = galerkin_defects(self.system, self.x, 1e-3 * AGREEMENT * scale, gain)
        if version < 3 and flaws_of(self.spline.problem).dirichlet_jump:
            boundary = 0.0  # these formats may have the jump 10⁻¹⁰ away from its corner
        goals = {"the Dirichlet data": (boundary, 0.0), "the Galerkin solution": (inside, allowed)}
        name = "fields/dual" if self.spline.case.problem.is_dual else "coefficients"
        name = f"reference/{name}" if k is None else name
        faults = [
            Fault(name, k, f"{defect:.3g} from {goal}", f"within {slack + AGREEMENT * scale:.3g}")
            for goal, (defect, slack) in goals.items()
            if not defect <= slack + AGREEMENT * scale
        ]
        return inside, max(boundary, inside - allowed) / scale if scale else 0.0, faults


class StoredReference:
    """The reference solution of a run, and the errors that follow from it."""

    def __init__(self, run: Run, kind: type[Recomputed]) -> None:
        record, spline = run.reference_record(), run.reference()
        assert record is not None and spline is not None
        self.samples = MeshSamples(
            spline.problem, spline.space, Scheme.of(run.case.degree, "auto", 0)
        )
        self.record, self.remainder = record, record.row["error"]
        case = replace(run.case.with_built_in_methods(), quadrature="auto", solver_tolerance=None)
        spline = Spline(case, spline.space, spline.coefficients)
        # A reference has the dual solution only if the error of the goal comes from it.
        kind = Recomputed if case.problem.goal and not record.fields else kind
        with at(f"{run.path}: the reference solution is damaged"):
            self.recomputed = kind.of(record, spline, GalerkinSystem(self.samples))

    def _gap(self, spline: Spline) -> Floats:
        """[carriers] the coefficients of U_ref - U on the reference mesh."""
        reference = self.recomputed.spline
        return reference.carrier_coefficients - spline.prolonged(reference.space)

    def error(self, coarse: Approximation) -> float:
        """⦀u - U⦀; NaN unless the reference is finer, and good enough for this U."""
        reference = self.recomputed
        if (reference.spline.mesh.ancestors(coarse.spline.mesh) < 0).any():
            return np.nan
        fine = Approximation(reference.spline, reference.solution.energy)
        square = kind_of(fine.spline.case).squared_distance(self.samples, fine, coarse)
        square += self.remainder**2
        good = self.remainder**2 <= (1 + AGREEMENT) * SHOWN_SHARE * square
        return float(np.sqrt(square)) if good else np.nan

    def local_errors(self, spline: Spline) -> tuple[Floats, Floats]:
        """[elements] ‖U_ref - U‖²_H¹; and 0, or NaN on those where the reference is no richer.

        Splitting an element may add no function, so all B-splines of its children must be there.
        """
        space, mesh = self.recomputed.spline.space, self.recomputed.spline.mesh
        owner, cells = mesh.ancestors(spline.mesh), spline.mesh.cells_in(mesh)[spline.mesh.cells]
        lacking = mesh.parent[~space.inside[space.cell_carriers].all(axis=1)]
        richer = mesh.refined[cells] & ~np.isin(cells, lacking)
        squares = integrate_elements(
            self.samples, self._gap(spline), lambda gap: {"h1": gap.integral(integrands.h1)}
        )
        return np.bincount(owner, squares["h1"]), np.where(richer, 0.0, np.nan)
