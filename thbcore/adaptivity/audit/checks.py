"""The base class of a task's checks, which assemble and estimate a stored iterate again.

Λ₀ is the Lipschitz constant of the indicators: Σ |ε(V, Q) - ε(W, Q)|² ≤ Λ₀ ⦀V - W⦀².
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from thbcore.adaptivity.allowances import ACCURACY, AGREEMENT, LOCAL_AGREEMENT, MARGIN
from thbcore.adaptivity.audit.findings import Fault, Statement, TrueValue
from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.estimate import Estimate, residual_estimate
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import Solution, energy_round_off, stretched_round_off
from thbcore.adaptivity.loop.steps import steps_of
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.norm import UNCERTAIN_SHARE, ElementIntegrals
from thbcore.galerkin.sampling.elements import RESIDUAL
from thbcore.galerkin.solvers.iterative import StoppingRule, corrector
from thbcore.galerkin.solvers.sparse import dot
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import BreakdownError, InputError

# The cap on an infinite Λ₀, as a multiple of the size of A. Degree 10 on a cube stays well below.
LARGEST_LIPSCHITZ = 1e6


class StoredMethods(Methods):
    """The methods of a stored iterate. Its indicators stand in for any that need a user's code.

    Args:
        integrals: the `volume_integrals` of its solution, if they are at hand.

    Attributes:
        residuals: the estimates by the residual estimator, by the names of their indicators.
    """

    def __init__(self, stored: Iterate, integrals: ElementIntegrals | None = None) -> None:
        super().__init__(stored.solution.case)
        self._stored, self._arrays = stored, stored.fields | {"indicators": stored.indicators}
        self._integrals, self.residuals = {"indicators": integrals}, dict[str, Estimate]()

    def residual_estimate(self, solution: Solution, name: str) -> Estimate:
        if len(self._arrays.get(name, ())) != len(solution.mesh):
            raise InputError(f"its {name.replace('_', ' ')} do not fit its mesh")
        coefficients, integrals = solution.carrier_coefficients, self._integrals.get(name)
        self.residuals[name] = residual_estimate(solution.samples, coefficients, integrals)
        return self.residuals[name]

    def in_case_norm(self, solution: Solution, estimate: Estimate) -> Estimate:
        if self.case.norm and self.case.estimator != RESIDUAL_ESTIMATOR:
            stored, in_energy = self._stored.row.get("round_off", 0.0), energy_round_off(solution)
            solution.norm_unit = stored / in_energy if in_energy else 1.0
        return estimate

    def indicators(self, solution: Solution, name: str) -> Floats:
        needs_code = self.case.estimator.own or self.case.solver or self.case.norm
        return self._arrays[name] if needs_code else super().indicators(solution, name)


class Distance(NamedTuple):
    """How far a stored spline is from solving its equations."""

    algebraic_error: float
    defect: float  # the distance beyond what is allowed, over the error
    faults: list[Fault]


class Checks:
    """A stored iterate, with its Galerkin system and what the task's ESTIMATE finds for it.

    As it stands, it checks a source problem and all `values` that ESTIMATE gives.

    Args:
        k: the iteration, or None for the reference solution.
        system: that of its mesh, by the quadrature of its run.
        field: the name of a further spline, if it is that which is checked.

    Attributes:
        statements: those that `verify` judges on this task alone, by their names.
        solution: the stored spline, with its energy and its round-off computed again.
        estimate, residual: after `recompute`, by the run's estimator and by the residual one.
    """

    statements: ClassVar[dict[str, Statement]] = {}
    estimate: Estimate
    residual: Estimate

    def __init__(
        self, k: int | None, stored: Iterate, system: GalerkinSystem, field: str = ""
    ) -> None:
        self.k, self.stored, self.system, self._field = k, stored, system, field
        self.case, self.solution = stored.solution.case, Solution(stored.solution, system)
        self.x = self.solution.thb_coefficients
        self.solution.splines |= stored.solution.splines

    def recompute(self, methods: StoredMethods, before: Self | None) -> None:
        """Call the task's ESTIMATE. A task first restores whatever else its SOLVE gives.

        Args:
            before: the checks of the iterate before, from which work can be taken over.
        """
        self.estimate = steps_of(self.case, methods).estimate(self.solution)
        self.residual = methods.residuals.get("indicators", self.estimate)

    def true_values(self, reference: "Checks | None") -> dict[str, TrueValue]:
        """The values of the columns that the task adds, or defines in its own way."""
        noise, values = MARGIN * self.solution.round_off, self.solution.values.items()
        return {name: TrueValue.near(true, noise, self.has_cause(name)) for name, true in values}

    def trace_row(self, values: dict[str, TrueValue]) -> Row:
        """What the task's statements need of this iterate, given its `true_values`."""
        return {name: value.true for name, value in values.items()}

    def further_stop_reasons(self) -> set[str]:
        """The reasons for which a run may end here, besides those of its estimator and limits."""
        is_lost = self.estimate.estimator.value <= 2 * stretched_round_off(self.solution)
        return {"precision"} if is_lost else set()

    def release(self) -> None:
        """Free the memory of the matrix."""
        self.system.release()

    def has_cause(self, *subjects: str) -> bool:
        """Whether the run says why any of some values is empty. Formats 1 and 2 do not always."""
        named = (cause.partition(":")[0] for cause in self.stored.causes)
        return self.stored.row["format"] < 3 or any(subject in subjects for subject in named)

    def fault(self, name: str, stored: float | str, expected: float | str) -> Fault:
        """The fault in a column or an array of this iterate."""
        return Fault(f"reference/{name}" if self.k is None else name, self.k, stored, expected)

    def value_faults(self, values: dict[str, TrueValue]) -> list[Fault]:
        """A fault for each stored value that its true value does not admit."""
        pairs = ((name, self.stored.row.get(name, np.inf), one) for name, one in values.items())
        return [self.fault(name, got, one.true) for name, got, one in pairs if not one.admits(got)]

    def array_faults(self) -> list[Fault]:
        """A fault for the stored indicator that is furthest off, if any is beyond its tolerance."""
        row, stored, norm = self.stored.row, self.stored.indicators, self.estimate.estimator
        if np.isnan(stored).all() and np.isnan(row.get("estimator", 0.0)):
            return []
        true = np.sqrt(norm.squares)
        allowed = LOCAL_AGREEMENT * true + np.sqrt(norm.uncertain) + self.estimator_noise
        if row["format"] < 3:
            # An indicator at a pole may then hold as much round-off as the whole estimator may.
            at_pole = self.system.samples.sums.unconverged[RESIDUAL] == Unconverged.POLE
            allowed[at_pole] += np.sqrt(UNCERTAIN_SHARE * norm.squares.sum())
        if row["format"] == 1:  # there, indicators too small to affect the sum may be off
            allowed += ACCURACY * np.sqrt(norm.squares.mean())
        excess = np.nan_to_num(abs(stored - true) - allowed, nan=np.inf)
        if not excess[worst := int(excess.argmax())] > 0:
            return []
        name = f"fields/{self._field}_indicators" if self._field else "indicators"
        return [self.fault(name, f"{stored[worst]:.7g} on element {worst}", true[worst])]

    @property
    def energy_noise(self) -> float:
        """The round-off in ⦀U⦀², whose terms cancel."""
        return 10 * self.system.matrix.last_digit_norm(self.x - self.x.mean()) ** 2 / EPS

    @property
    def estimator_noise(self) -> float:
        """The round-off in the estimator."""
        return stretched_round_off(self.solution)

    @property
    def distance_noise(self) -> float:
        """How far round-off may leave the solution from that of its system, in the energy norm."""
        if not (shift := self.system.mean_round_off):
            return energy_round_off(self.solution)
        of_mean = self.system.matrix.energy(np.full(len(self.system.space), shift))
        return energy_round_off(self.solution) + np.sqrt(abs(of_mean))

    def with_round_off(self, error: float) -> float:
        """An error, raised so that AGREEMENT times it also covers the round-off of a distance."""
        return error + MARGIN * self.distance_noise / AGREEMENT

    def _error_scale(self, error: float, lipschitz: float) -> float:
        """The energy norm against which the solver's error is judged, allowing for round-off.

        It is the error ⦀u - U⦀. If that is NaN, it is ε / Λ₀^½, the least distance that could
        change the estimator ε by its own size, but at most ⦀U⦀.
        """
        problem = self.solution.problem
        flaws = flaws_of(problem)
        if problem.degenerate or flaws.singular_diffusion or flaws.unbounded or np.isinf(lipschitz):
            # Λ₀ is then infinite, so the scale would be zero and no solver could pass.
            lipschitz = min(lipschitz, LARGEST_LIPSCHITZ * problem.typical["diffusion"])
        if np.isnan(error):
            squares = np.square(self.residual.marking_indicators).sum() / max(lipschitz, 1e-300)
            error = np.sqrt(np.fmin(squares, abs(self.solution.energy) + self.energy_noise))
        return self.with_round_off(error)

    def check_galerkin(self, error: float, lipschitz: float, allowed: float) -> Distance:
        """Check that the spline takes the Dirichlet data and solves the equations.

        Args:
            error: ⦀u - U⦀, or NaN.
            lipschitz: Λ₀.
            allowed: the algebraic error that the run's `solver_tolerance` allows.
        """
        scale = self._error_scale(error, lipschitz)
        # An early stop leaves the error that the solver is slowest to find, so solve more closely.
        gain = 1e-4 if allowed else 1e-2
        boundary, inside = galerkin_defects(self.system, self.x, 1e-3 * AGREEMENT * scale, gain)
        if self.stored.row["format"] < 3 and flaws_of(self.solution.problem).dirichlet_jump:
            boundary = 0.0  # these formats may have the jump 10⁻¹⁰ away from its corner
        aims = {"the Dirichlet data": (boundary, 0.0), "the Galerkin solution": (inside, allowed)}
        name = f"fields/{self._field}" if self._field else "coefficients"
        faults = [
            self.fault(name, f"{defect:.3g} from {aim}", f"within {slack + AGREEMENT * scale:.3g}")
            for aim, (defect, slack) in aims.items()
            if not defect <= slack + AGREEMENT * scale
        ]
        return Distance(inside, max(boundary, inside - allowed) / scale if scale else 0.0, faults)


def galerkin_defects(
    system: GalerkinSystem, x: Floats, negligible: float, gain: float
) -> tuple[float, float]:
    """The distances of a spline from the Dirichlet data and from the Galerkin solution.

    Both are energy norms. The first is estimated from the diagonal of the matrix, and includes a
    wrong mean where there are only Neumann sides. The second is to the Galerkin solution with the
    spline's own boundary values, and is infinite if the solver breaks down.

    Args:
        x: [functions] the spline's coefficients in the truncated basis.
        negligible: an energy norm below which the solver may stop.
        gain: the factor by which the solver is to reduce its error.
    """
    matrix = system.matrix
    gap = (system.fixed_values(system.with_motion(x)) - x) * matrix.fixed
    boundary = float(np.sqrt(dot(abs(matrix.stiffness.diagonal), gap * gap)))
    if matrix.fixed.all():
        return boundary, 0.0
    try:
        jacobian = system.linearised(x)
        # The solver measures in the Jacobian's energy, which may have other units than the norm.
        digits = jacobian.last_digit_norm(x)
        floor = max(negligible * (digits / (matrix.last_digit_norm(x) or 1) or 1), digits)
        step = corrector(jacobian)(system.residual(x), StoppingRule(gain, floor)).x
    except BreakdownError:
        return boundary, np.inf
    return boundary, float(np.sqrt(abs(matrix.energy(step))))
