"""A stored solution, put through SOLVE and ESTIMATE again by the rule of its own run."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thbcore.assembly.system import assemble
from thbcore.discretization.spline import Spline
from thbcore.forms import integrands
from thbcore.hypotheses.flaws import flaws_of
from thbcore.loop.estimate import Assessment, assess
from thbcore.loop.solve import Solution
from thbcore.loop.stopping import round_off
from thbcore.norms.elements import over_elements
from thbcore.norms.faces import energies
from thbcore.problem.problem import problem_of
from thbcore.runs.reference import SHOWN_SHARE
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.solvers.system import Solved, System
from thbcore.storage.reader import Run
from thbcore.support.arrays import EPS, Floats
from thbcore.verification.faults import Fault
from thbcore.verification.figures import AGREEMENT
from thbcore.verification.replay import galerkin_defects

LARGEST_LIPSCHITZ = 1e6  # over the size of A; degree 10 on a cube stays well below


@dataclass
class Recomputed:
    """A spline with its integrals, and what ESTIMATE finds for it."""

    spline: Spline
    samples: MeshSamples
    found: Assessment

    @cached_property
    def system(self) -> System:
        """The equations that it should solve."""
        return assemble(self.samples)

    @cached_property
    def x(self) -> Floats:
        """Its coefficients in the truncated basis."""
        return self.spline.carriers[self.spline.space.active]

    @cached_property
    def solution(self) -> Solution:
        """The same, with its energy and round-off."""
        return Solution(self.spline.case, self.samples, self.system, Solved(self.x, 0))

    @property
    def energy_noise(self) -> float:
        """The round-off in ⦀U⦀², whose terms cancel."""
        return 10 * self.system.resolution(self.x - self.x.mean()) ** 2 / EPS

    def galerkin(
        self, k: int | None, error: float, lipschitz: float, version: float, asked: float = 0.0
    ) -> tuple[float, float, Iterator[Fault]]:
        """The algebraic error; what exceeds the `asked` one, over the error; and the faults.

        A distance d moves the estimator by at most Λ₀^½ d, which gives the scale without an error.
        """
        size, problem = error, self.samples.problem
        if (
            problem.degenerate
            or flaws_of(problem).singular_diffusion
            or flaws_of(problem).unbounded
        ):
            # Λ₀ is then infinite, and would leave the solver no room at all.
            lipschitz = min(lipschitz, LARGEST_LIPSCHITZ * problem.typical["diffusion"])
        if np.isnan(error):
            squares = np.square(self.found.marking_indicators).sum() / max(lipschitz, 1e-300)
            size = np.sqrt(np.fmin(squares, abs(self.solution.energy) + self.energy_noise))
        size += round_off(self.solution) / AGREEMENT
        # What an early stop leaves is what the solver is slowest to find.
        gain = 1e-4 if asked else 1e-2
        boundary, inside = galerkin_defects(self.system, self.x, 1e-3 * AGREEMENT * size, gain)
        if version <= 2 and flaws_of(problem).dirichlet_jump:
            boundary = 0.0  # these formats may have the jump 10⁻¹⁰ away from its corner
        goals = {"the Dirichlet data": (boundary, 0.0), "the Galerkin solution": (inside, asked)}
        name = "reference/coefficients" if k is None else "coefficients"
        faults = (
            Fault(name, k, f"{defect:.3g} from {goal}", f"within {room + AGREEMENT * size:.3g}")
            for goal, (defect, room) in goals.items()
            if not defect <= room + AGREEMENT * size
        )
        return inside, max(boundary, inside - asked) / size if size else 0.0, faults


class StoredReference:
    """The reference solution of a run, and the errors that follow from it."""

    def __init__(self, run: Run) -> None:
        record, spline = run.reference_record(), run.reference()
        assert record is not None and spline is not None
        samples = MeshSamples(problem_of(run.case.problem), spline.space, "auto", audit=0)
        self.record, self.remainder = record, record.row["error"]
        self.again = Recomputed(spline, samples, assess(samples, spline.carriers))

    def _gap(self, spline: Spline) -> Floats:
        reference = self.again.spline
        return reference.carriers - reference.space.prolong(spline.space, spline.carriers)

    def error(self, spline: Spline) -> float:
        """⦀u - U⦀; NaN unless the reference is finer, and good enough for this U."""
        if (self.again.spline.mesh.ancestors(spline.mesh) < 0).any():
            return np.nan
        square = energies(self.again.samples, self._gap(spline)).sum() + self.remainder**2
        good = self.remainder**2 <= (1 + AGREEMENT) * SHOWN_SHARE * square
        return float(np.sqrt(square)) if good else np.nan

    def local_errors(self, spline: Spline) -> tuple[Floats, Floats]:
        """[elements] ‖U_ref - U‖²_H¹; and 0, or NaN on those where the reference is no richer.

        Splitting an element may add no function, so all B-splines of its children must be there.
        """
        space, mesh = self.again.spline.space, self.again.spline.mesh
        owner, cells = mesh.ancestors(spline.mesh), spline.mesh.cells_in(mesh)[spline.mesh.cells]
        lacking = mesh.parent[~space.inside[space.cell_carriers].all(axis=1)]
        richer = mesh.refined[cells] & ~np.isin(cells, lacking)
        rows = over_elements(
            self.again.samples, self._gap(spline), lambda v: v.integrals(integrands.h1)
        )
        return np.bincount(owner, rows[0]), np.where(richer, 0.0, np.nan)
