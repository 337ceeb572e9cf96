"""What `verify` checks of a run for eigenvalues: its eigenpairs, and how their values fall."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from thbcore.adaptivity.allowances import AGREEMENT, MARGIN, SUM
from thbcore.adaptivity.audit.audit import FEW_DIGITS, FIXED_RULE, Audit
from thbcore.adaptivity.audit.checks import Checks, Distance, StoredMethods
from thbcore.adaptivity.audit.findings import Fault, Finding, Statement, TrueValue, largest
from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.causes import explaining_algebra
from thbcore.adaptivity.loop.solve import energy_round_off, estimator_unit
from thbcore.galerkin.solvers.pencil import SETTLED
from thbcore.support.arrays import Floats
from thbcore.support.errors import BreakdownError
from thbcore.tasks.eigenvalues.eigenproblem import Eigenfunctions, Eigenproblem, prolonged
from thbcore.tasks.eigenvalues.steps import exact_eigenvalues, is_shown
from thbcore.tasks.eigenvalues.task import EigenvalueTask

ERROR_SHARE = 0.03  # of the estimator, which is a low guess of the error
ORTHONORMAL = 1e-5  # how far the L² products of the eigenfunctions may be from 0 and 1


def _never_below(audit: Audit, excess: Floats, noise: Floats) -> Finding:
    """The finding on whether some differences [listed, iterations] are at most their noise."""
    shares, worst = largest(np.max(excess / (noise + 1e-300), axis=0))
    if worst is None:
        return Finding(False, np.nan, None)
    unmet = FIXED_RULE if shares > 1 and audit.case.quadrature != "auto" else None
    return Finding(shares <= 1, float(excess[:, worst].max()), worst, noise[worst], unmet=unmet)


def eigenvalues_fall(audit: Audit) -> Finding:
    """No eigenvalue rises from one mesh to the next, since the spaces are nested."""
    values = np.array([audit.trace[name] for name in audit.case.problem.columns])
    noise = audit.trace["eigenvalue_noise"]
    return _never_below(audit, np.diff(values, prepend=np.nan), noise + np.append(0, noise[:-1]))


def eigenvalues_above(audit: Audit) -> Finding:
    """Each eigenvalue is at least the exact one."""
    data, noise = audit.case.problem, audit.trace["eigenvalue_noise"]
    if not data.exact_values:
        return Finding(False, np.nan, None, unmet="`exact_eigenvalues`")
    values = np.array([audit.trace[name] for name in data.columns])
    shortfall = exact_eigenvalues(data)[:, None] - values
    finding = _never_below(audit, shortfall, noise)
    rounding = np.array([[rounding_of(data, text, least_digits=1)] for text in data.exact_values])
    if not finding.holds and _never_below(audit, shortfall - rounding, noise).holds:
        return replace(finding, unmet=FEW_DIGITS)
    return finding


class EigenvalueChecks(Checks):
    """Stored eigenfunctions, with their Rayleigh quotients.

    Attributes:
        vectors: [functions, listed] their coefficients in the truncated basis.
        values: their Rayleigh quotients.
        start, found: the eigenvectors of the mesh before, and this mesh's once they are found.
    """

    statements = {
        "eigenvalues_fall": Statement(eigenvalues_fall, "Λ_k - Λ_(k-1)", "map conforming", True),
        "eigenvalues_above": Statement(eigenvalues_above, "λ - Λ", "map conforming", True),
    }
    found: Eigenfunctions | None = None

    def recompute(self, methods: StoredMethods, before: Self | None) -> None:
        solution, system = self.solution, self.system
        vectors = [one.thb_coefficients for one in solution.splines.values()]
        values = [system.matrix.energy(x) / (x @ system.times_mass(x) or 1) for x in vectors]
        self.vectors, self.values = np.transpose(vectors), np.array(values)
        self.start = prolonged(before.found if before else None, solution.space)
        solution.values = dict(zip(self.case.problem.columns, values, strict=True))
        super().recompute(methods, before)
        # ESTIMATE empties what it would not show. The statements on the error are not about it.
        solution.energy, self.estimate = self.values.sum(), replace(self.estimate, error=None)

    @cached_property
    def _error_guess(self) -> float:
        """About the error, or somewhat less."""
        estimator = np.sqrt(self.estimate.indicator_squares.sum())
        return float(ERROR_SHARE * estimator / estimator_unit(self.case))

    @cached_property
    def noise(self) -> float:
        """How far the errors of the integrals and round-off may move an eigenvalue."""
        # Earlier releases took their eigenvalues from matrices that may have lost some digits.
        of_matrix = min(self.energy_noise, 1e-6 * abs(self.values).sum())
        of_integrals = AGREEMENT * self._error_guess**2
        return float(of_integrals + MARGIN * self.solution.round_off + of_matrix)

    @property
    def estimator_noise(self) -> float:
        """It includes the round-off of Λ, which the residual multiplies by h."""
        of_values = SUM * abs(self.values).sum() * self.system.samples.sizes.max()
        return super().estimator_noise + float(of_values)

    @property
    def distance_noise(self) -> float:
        """A function is settled once its eigenvalue is, whose error is the squared distance."""
        return energy_round_off(self.solution) + np.sqrt(SETTLED * abs(self.solution.energy))

    def true_values(self, reference: Checks | None) -> dict[str, TrueValue]:
        data, values, noise = self.case.problem, self.values, self.noise

        def shown(factor: float) -> bool:
            return is_shown(self.solution, values, factor * self.solution.round_off, self.estimate)

        may_be_empty, true = not shown(MARGIN), values if shown(MARGIN**-2) else values * np.nan
        result = {
            name: TrueValue(value, noise, may_be_empty)
            for name, value in zip(data.columns, true, strict=True)
        }
        result["energy"] = TrueValue(true.sum(), len(values) * noise, may_be_empty)
        lower = exact_eigenvalues(data)
        if isinstance(reference, EigenvalueChecks):  # whose own error cannot be checked
            lower, noise = reference.values - reference.stored.error**2 / len(values), 2 * noise
        if len(lower):
            error = np.sqrt(max((values - lower).sum(), 0))
            slack = np.sqrt(error**2 + 2 * len(values) * noise) - error
            result["error"] = TrueValue.near(error, slack, self.has_cause("error"))
        return result

    def array_faults(self) -> list[Fault]:
        """Also a fault if the stored solution is not the first listed eigenfunction."""
        faults = super().array_faults()
        if not np.array_equal(self.x, self.vectors[:, 0]):
            faults.append(self.fault("coefficients", "another spline", "the first eigenfunction"))
        return faults

    def check_galerkin(self, error: float, lipschitz: float, allowed: float) -> Distance:
        """Check that the functions are orthonormal eigenfunctions, and have the right numbers."""
        case, system = self.case, self.system
        numbers = np.array(EigenvalueTask.of(case.problem).eigenvalues)
        problem, scale = Eigenproblem(case, system), self.with_round_off(self._error_guess)
        faults, defect = [], 0.0
        for number, value, x in zip(numbers, self.values, self.vectors.T, strict=True):
            name, distance = f"fields/eigenfunction_{number}", problem.defect(value, x.copy())
            products = system.times_mass(x.copy()) @ self.vectors
            if abs(products - (numbers == number)).max() > ORTHONORMAL:
                faults.append(self.fault(name, "other products in L²", "orthonormal functions"))
            if not distance <= AGREEMENT * scale:
                within = f"within {AGREEMENT * scale:.3g}"
                faults.append(self.fault(name, f"{distance:.3g} from an eigenfunction", within))
            defect = max(defect, distance)
        try:
            with explaining_algebra(case):
                self.found = problem.solve(self.start or [self.x], reduction=1e-4)
        except BreakdownError as breakdown:
            fault = self.fault("coefficients", str(breakdown), "eigenvalues")
            return Distance(defect, np.inf, [fault])
        for (name, true), value in zip(self.found.values.items(), self.values, strict=True):
            if abs(value - true) > self.noise + 1e-6 * abs(true):
                faults.append(self.fault(name, f"the eigenvalue {value:.10g}", true))
        return Distance(defect, defect / scale if scale else 0.0, faults)

    def trace_row(self, values: dict[str, TrueValue]) -> Row:
        """The eigenvalues, and how far they may be off."""
        names = self.case.problem.columns
        return {name: values[name].true for name in names} | {"eigenvalue_noise": self.noise}
