"""Checking a stored solution, by assembling and estimating again with the quadrature of its run.

Λ₀ is the Lipschitz constant of the indicators: Σ |ε(V, Q) - ε(W, Q)|² ≤ Λ₀ ⦀V - W⦀². Carriers are
the B-splines of each level whose support meets that level's subdomain. Every spline of a mesh can
be written in them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thbcore.assembly.system import GalerkinSystem
from thbcore.discretization.spline import Spline
from thbcore.forms import integrands
from thbcore.hypotheses.flaws import flaws_of
from thbcore.loop.estimate import Estimate, residual_estimate
from thbcore.loop.solve import Solution
from thbcore.loop.stopping import energy_round_off
from thbcore.norms.elements import integrate_elements
from thbcore.norms.estimator import energies
from thbcore.runs.reference import SHOWN_SHARE
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.sampling.scheme import Scheme
from thbcore.solvers.system import SolverResult
from thbcore.storage.reader import Run
from thbcore.support.arrays import EPS, Floats
from thbcore.verification.faults import Fault
from thbcore.verification.replay import galerkin_defects
from thbcore.verification.stored_values import AGREEMENT

# The cap on an infinite Λ₀, as a multiple of the size of A. Degree 10 on a cube stays well below.
LARGEST_LIPSCHITZ = 1e6


@dataclass
class Recomputed:
    """A stored spline, with its Galerkin system and what ESTIMATE finds for it."""

    spline: Spline
    system: GalerkinSystem
    estimate: Estimate

    @cached_property
    def x(self) -> Floats:
        """[functions] the spline's coefficients in the truncated basis."""
        return self.spline.carrier_coefficients[self.spline.space.active]

    @cached_property
    def solution(self) -> Solution:
        """The spline as a `Solution`, which gives its energy and its round-off."""
        return Solution(self.spline.case, self.system, SolverResult(self.x))

    @property
    def energy_noise(self) -> float:
        """The round-off in ⦀U⦀², whose terms cancel."""
        return 10 * self.system.matrix.last_digit_norm(self.x - self.x.mean()) ** 2 / EPS

    def _error_scale(self, error: float, lipschitz: float) -> float:
        """The energy norm against which the solver's error is judged, allowing for round-off.

        It is the error ⦀u - U⦀. If that is NaN, it is ε / Λ₀^½, the least distance that could
        change the estimator ε by its own size, but at most ⦀U⦀.
        """
        problem = self.spline.problem
        if problem.degenerate or (flaws := flaws_of(problem)).singular_diffusion or flaws.unbounded:
            # Λ₀ is then infinite, so the scale would be zero and no solver could pass.
            lipschitz = min(lipschitz, LARGEST_LIPSCHITZ * problem.typical["diffusion"])
        if np.isnan(error):
            squares = np.square(self.estimate.marking_indicators).sum() / max(lipschitz, 1e-300)
            error = np.sqrt(np.fmin(squares, abs(self.solution.energy) + self.energy_noise))
        return error + energy_round_off(self.solution) / AGREEMENT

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
        name = "reference/coefficients" if k is None else "coefficients"
        faults = [
            Fault(name, k, f"{defect:.3g} from {goal}", f"within {slack + AGREEMENT * scale:.3g}")
            for goal, (defect, slack) in goals.items()
            if not defect <= slack + AGREEMENT * scale
        ]
        return inside, max(boundary, inside - allowed) / scale if scale else 0.0, faults


class StoredReference:
    """The reference solution of a run, and the errors that follow from it."""

    def __init__(self, run: Run) -> None:
        record, spline = run.reference_record(), run.reference()
        assert record is not None and spline is not None
        self.samples = MeshSamples(
            spline.problem, spline.space, Scheme.of(run.case.degree, "auto", 0)
        )
        self.record, self.remainder = record, record.row["error"]
        estimate = residual_estimate(self.samples, spline.carrier_coefficients)
        self.recomputed = Recomputed(spline, GalerkinSystem(self.samples), estimate)

    def _gap(self, spline: Spline) -> Floats:
        """[carriers] the coefficients of U_ref - U on the reference mesh."""
        reference = self.recomputed.spline
        return reference.carrier_coefficients - reference.space.prolong(
            spline.space, spline.carrier_coefficients
        )

    def error(self, spline: Spline) -> float:
        """⦀u - U⦀; NaN unless the reference is finer, and good enough for this U."""
        if (self.recomputed.spline.mesh.ancestors(spline.mesh) < 0).any():
            return np.nan
        square = energies(self.samples, self._gap(spline)).sum() + self.remainder**2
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
