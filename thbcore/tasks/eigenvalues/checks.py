"""What `verify` checks of a run for eigenvalues: its eigenpairs, and how their values fall."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.loop.causes import explaining_algebra
from thbcore.adaptivity.loop.round_off import MARGIN, SUM, eigenvalue_round_off, estimator_unit
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.norms.elements import ElementIntegrals
from thbcore.galerkin.solvers.system import SolverResult
from thbcore.runs.storage.layout import Record, Row
from thbcore.runs.storage.records import further_splines
from thbcore.runs.verification.extremes import largest
from thbcore.runs.verification.faults import Fault
from thbcore.runs.verification.recompute import Recomputed
from thbcore.runs.verification.stored_values import AGREEMENT, Figure, has_cause
from thbcore.runs.verification.verdict import FEW_DIGITS, FIXED_RULE, Finding
from thbcore.support.arrays import Floats
from thbcore.support.errors import BreakdownError
from thbcore.tasks.eigenvalues.eigenproblem import Eigenproblem
from thbcore.tasks.eigenvalues.steps import (
    Eigenfunctions,
    estimate_of,
    exact_eigenvalues,
    is_shown,
    prolonged,
)

if TYPE_CHECKING:
    from thbcore.runs.verification.audit import Audit

ERROR_SHARE = 0.03  # of the estimator, which is a low guess of the error
ORTHONORMAL = 1e-5  # how far the L² products of the eigenfunctions may be from 0 and 1


@dataclass
class RecomputedEigenvalues(Recomputed):
    """Stored eigenfunctions, with their Rayleigh quotients.

    Attributes:
        vectors: [functions, listed] their coefficients in the truncated basis.
        start: the eigenvectors of the mesh before, and this mesh's once they have been found.
    """

    values: Floats
    vectors: Floats
    start: list[Floats]
    squared_error: float  # as it is stored; that of a reference solution cannot be checked
    found: Eigenfunctions | None = None
    has_source: ClassVar[bool] = False

    @classmethod
    def of(
        cls,
        record: Record,
        spline: Spline,
        system: GalerkinSystem,
        integrals: ElementIntegrals | None = None,
        before: Recomputed | None = None,
    ) -> Recomputed:
        functions = list(further_splines(spline, record).values())
        vectors = [function.thb_coefficients for function in functions]
        values = np.array(
            [system.matrix.energy(x) / (x @ system.times_mass(x) or 1) for x in vectors]
        )
        pairs = list(zip(values, functions, strict=True))
        estimate = estimate_of(system.samples, pairs)
        previous = before.found if isinstance(before, RecomputedEigenvalues) else None
        start, stored = prolonged(previous, spline.space), record.arrays["indicators"]
        further = np.transpose(vectors), start, record.row["error"] ** 2
        return cls(spline, system, estimate, stored, values, *further)

    @cached_property
    def solution(self) -> Solution:
        solution = Solution(self.spline.case, self.system, SolverResult(self.x))
        solution.energy = float(self.values.sum())
        for value, x in zip(self.values, self.vectors.T, strict=True):
            function = Spline.from_thb(solution.case, solution.space, x)
            solution.round_off += eigenvalue_round_off(solution, value, function)
        return solution

    @cached_property
    def _error_guess(self) -> float:
        """About the error, or somewhat less."""
        estimator = np.sqrt(self.estimate.indicator_squares.sum())
        return float(ERROR_SHARE * estimator / estimator_unit(self.spline.case))

    @cached_property
    def noise(self) -> float:
        """How far the errors of the integrals and round-off may move an eigenvalue."""
        # Earlier releases took their eigenvalues from matrices that may have lost some digits.
        of_matrix = min(self.energy_noise, 1e-6 * abs(self.values).sum())
        return float(
            AGREEMENT * self._error_guess**2 + MARGIN * self.solution.round_off + of_matrix
        )

    @property
    def estimator_noise(self) -> float:
        """It includes the round-off of Λ, which the residual multiplies by h."""
        of_values = SUM * abs(self.values).sum() * self.system.samples.sizes.max()
        return super().estimator_noise + float(of_values)

    def figures(self, record: Record, reference: Recomputed | None) -> dict[str, Figure]:
        data, values, noise = self.spline.case.problem, self.values, self.noise

        def shown(round_off: float) -> bool:
            return is_shown(self.spline, values, round_off, self.estimate)

        may_be_empty = not shown(MARGIN * self.solution.round_off)
        true = values if shown(MARGIN**-2 * self.solution.round_off) else values * np.nan
        figures = {
            name: Figure(value, noise, may_be_empty)
            for name, value in zip(data.columns, true, strict=True)
        }
        figures["energy"] = Figure(true.sum(), len(values) * noise, may_be_empty)
        lower = exact_eigenvalues(data)
        if isinstance(reference, RecomputedEigenvalues):
            lower, noise = reference.values - reference.squared_error / len(values), 2 * noise
        if len(lower):
            error = np.sqrt(max((values - lower).sum(), 0))
            slack = np.sqrt(error**2 + 2 * len(values) * noise) - error
            figures["error"] = Figure.near(error, slack, has_cause(record, "error"))
        return figures

    def field_faults(self, k: int | None, record: Record) -> list[Fault]:
        """A fault if the stored solution is not the first listed eigenfunction."""
        name = "reference/" * (k is None) + "coefficients"
        is_first = np.array_equal(self.x, self.vectors[:, 0])
        return [] if is_first else [Fault(name, k, "another spline", "the first eigenfunction")]

    def check_galerkin(
        self, k: int | None, error: float, lipschitz: float, version: float, allowed: float
    ) -> tuple[float, float, list[Fault]]:
        """Check that the functions are orthonormal eigenfunctions, and have the right numbers."""
        case, system, prefix = self.spline.case, self.system, "reference/" * (k is None)
        numbers, problem = np.array(case.problem.eigenvalues), Eigenproblem(case, system)
        scale = self.with_round_off(self._error_guess)
        faults, defect = [], 0.0
        for number, value, x in zip(numbers, self.values, self.vectors.T, strict=True):
            name, distance = (
                f"{prefix}fields/eigenfunction_{number}",
                problem.defect(value, x.copy()),
            )
            products = system.times_mass(x.copy()) @ self.vectors
            if abs(products - (numbers == number)).max() > ORTHONORMAL:
                faults.append(Fault(name, k, "other products in L²", "orthonormal functions"))
            if not distance <= AGREEMENT * scale:
                within = f"within {AGREEMENT * scale:.3g}"
                faults.append(Fault(name, k, f"{distance:.3g} from an eigenfunction", within))
            defect = max(defect, distance)
        try:
            with explaining_algebra(case):
                lowest = problem.lowest(numbers[-1], self.start or [self.x], reduction=1e-4)
        except BreakdownError as breakdown:
            return (
                defect,
                np.inf,
                [Fault(f"{prefix}coefficients", k, str(breakdown), "eigenvalues")],
            )
        self.found = Eigenfunctions(case, problem, lowest)
        for name, value, true in zip(
            case.problem.columns, self.values, lowest.values[numbers - 1], strict=True
        ):
            if abs(value - true) > self.noise + 1e-6 * abs(true):
                faults.append(Fault(prefix + name, k, f"the eigenvalue {value:.10g}", true))
        return defect, defect / scale if scale else 0.0, faults

    def trace_row(self, figures: dict[str, Figure]) -> Row:
        """The eigenvalues, and how far they may be off."""
        names = self.spline.case.problem.columns
        return {name: figures[name].true for name in names} | {"eigenvalue_noise": self.noise}


def _never_below(audit: "Audit", excess: Floats, noise: Floats) -> Finding:
    """The finding on whether some differences [listed, iterations] are at most their noise."""
    shares, worst = largest(np.max(excess / (noise + 1e-300), axis=0))
    if worst is None:
        return Finding(False, np.nan, None)
    unmet = FIXED_RULE if shares > 1 and audit.case.quadrature != "auto" else None
    return Finding(shares <= 1, float(excess[:, worst].max()), worst, noise[worst], unmet=unmet)


def eigenvalues_fall(audit: "Audit") -> Finding:
    """No eigenvalue rises from one mesh to the next, since the spaces are nested."""
    values = np.array([audit.trace[name] for name in audit.case.problem.columns])
    noise = audit.trace["eigenvalue_noise"]
    return _never_below(audit, np.diff(values, prepend=np.nan), noise + np.append(0, noise[:-1]))


def eigenvalues_above(audit: "Audit") -> Finding:
    """Each eigenvalue is at least the exact one."""
    data, noise = audit.case.problem, audit.trace["eigenvalue_noise"]
    if not data.exact_eigenvalues:
        return Finding(False, np.nan, None, unmet="`exact_eigenvalues`")
    values = np.array([audit.trace[name] for name in data.columns])
    shortfall = exact_eigenvalues(data)[:, None] - values
    finding = _never_below(audit, shortfall, noise)
    rounding = np.array(
        [[rounding_of(data, text, least_digits=1)] for text in data.exact_eigenvalues]
    )
    if not finding.holds and _never_below(audit, shortfall - rounding, noise).holds:
        return replace(finding, unmet=FEW_DIGITS)
    return finding
