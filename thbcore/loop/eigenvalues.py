"""Adaptivity for eigenvalues of -div(A∇u) + c u = λ u.

SOLVE finds the listed eigenvalues Λ, with eigenfunctions U that are orthonormal in L². The
indicator of each is that of the source problem with f = Λ U, and their squares add up. The error is
(Σ (Λ - λ))^½, which compares with the estimator.
"""

from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from thbcore.assembly.system import GalerkinSystem
from thbcore.discretization.first_mesh import check_mesh
from thbcore.discretization.spline import Spline
from thbcore.forms import integrands
from thbcore.loop.causes import SKIPPED_EIGENVALUE, SPLIT_CLUSTER
from thbcore.loop.eigenproblem import Eigenproblem
from thbcore.loop.estimate import Estimate, residual_estimate
from thbcore.loop.kind import Approximation, ProblemKind
from thbcore.loop.solve import Solution, samples_of, system_on
from thbcore.norms.elements import ElementIntegrals, Norm, integrate_elements
from thbcore.norms.estimator import energies, residual_integral
from thbcore.problem.case import Case
from thbcore.problem.rounding import rounding_of
from thbcore.problem.statement import ProblemData
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.sampling.sampled_spline import SampledSpline
from thbcore.solvers.eigenpairs import REDUCTION
from thbcore.solvers.pencil import Eigenpairs
from thbcore.solvers.system import SolverResult
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Floats

CLUSTER = 0.01  # two eigenvalues within this share of each other should be listed together
# The last mesh is checked on the finest level whose full grid has at most so many elements, or an
# eighth as many as that mesh.
CHECKED_ELEMENTS = 5000
ROUND_OFF = 200 * EPS  # of an eigenvalue, relative to its size; a smaller error is left empty
SHOWN_SHARE = 0.04  # of the squared error, by which the exact values may be off: 2% of the error


class Eigenfunctions(Solution):
    """The first listed eigenfunction, with all of them in `splines` and their Λ in `values`.

    Its `energy` is the sum of the listed eigenvalues.

    Attributes:
        lowest: all eigenpairs that were computed, from which the next mesh starts.
    """

    lowest: Eigenpairs | None = None

    def __init__(self, case: Case, system: GalerkinSystem, lowest: Eigenpairs) -> None:
        numbers = case.problem.eigenvalues or ()
        super().__init__(
            case, system, SolverResult(lowest.vectors[:, numbers[0] - 1], lowest.steps)
        )
        for k in numbers:
            self.values[f"eigenvalue_{k}"] = float(lowest.values[k - 1])
            function = Spline.from_thb(case, system.space, lowest.vectors[:, k - 1])
            self.splines[f"eigenfunction_{k}"] = function
        self.lowest, self.energy = lowest, sum(self.values.values())


def prolonged(previous: Spline | None, space: Space) -> list[Floats]:
    """The eigenvectors of a coarser mesh, as THB coefficients in a finer space."""
    if previous is None:
        return []
    coarse = previous.space
    if isinstance(previous, Eigenfunctions) and previous.lowest:
        known = [coarse.in_carriers(x, "THB") for x in previous.lowest.vectors.T]
    else:
        known = [previous.carrier_coefficients]
    return [space.prolong(coarse, values)[space.active] for values in known]


def solved(case: Case, mesh: Mesh, previous: Spline | None, reduction: float) -> Eigenfunctions:
    """SOLVE. All eigenvalues up to the last listed one are computed, so as to count them."""
    check_mesh(case, mesh)
    system = system_on(case, Space(mesh, case.basis), previous)
    count, start = max(case.problem.eigenvalues or ()), prolonged(previous, system.space)
    return Eigenfunctions(case, system, Eigenproblem(case, system).lowest(count, start, reduction))


def _residual(eigenvalue: float, spline: SampledSpline) -> ElementIntegrals:
    return residual_integral(spline.with_itself_as_source(eigenvalue))


def estimate_of(samples: MeshSamples, pairs: list[tuple[float, Spline]]) -> Estimate:
    """ESTIMATE for some eigenvalues with their eigenfunctions."""
    parts = []
    for eigenvalue, function in pairs:
        coefficients = function.carrier_coefficients
        integrals = integrate_elements(samples, coefficients, partial(_residual, eigenvalue))
        parts.append(residual_estimate(samples, coefficients, integrals))
    estimator = reduce(add, (part.estimator for part in parts))
    squares = np.sum([part.indicator_squares for part in parts], axis=0)
    return replace(parts[0], estimator=estimator, indicator_squares=squares, energy_is_known=True)


def exact_eigenvalues(data: ProblemData) -> Floats:
    """The values of the `exact_eigenvalues`, of which there may be none."""
    return np.array([data.parse(text).value for text in data.exact_eigenvalues or ()])


def error_of(data: ProblemData, eigenvalues: Floats) -> tuple[float, list[str]]:
    """(Σ (Λ - λ))^½, or NaN with the codes of the causes. Without exact values there are none."""
    if not len(exact := exact_eigenvalues(data)):
        return np.nan, []
    square, noise = (eigenvalues - exact).sum(), ROUND_OFF * abs(exact).sum()
    rounding = sum(rounding_of(data, text) for text in data.exact_eigenvalues or ())
    if square > max(noise, rounding / SHOWN_SHARE):
        return float(np.sqrt(square)), []
    if square < -noise - rounding:
        return np.nan, ["error:below_exact"]
    return np.nan, ["error:rounded_value" if rounding > noise else "error:below_round_off"]


def parts_a_cluster(solution: Eigenfunctions) -> bool:
    """Whether an eigenvalue that is not listed lies within 1% of a listed one."""
    assert solution.lowest
    values = solution.lowest.values
    listed = np.isin(np.arange(1, len(values) + 1), solution.case.problem.eigenvalues or ())
    close = np.diff(values) <= CLUSTER * abs(values[1:])
    return bool((close & (listed[1:] != listed[:-1])).any())


def skips_an_eigenvalue(solution: Eigenfunctions) -> bool:
    """Whether refining the coarse parts of the mesh brings a further eigenvalue below a listed one.

    The loop refines only where the listed eigenfunctions need it. One that lives elsewhere may keep
    far too high an eigenvalue, and so too high a number, however long the run is.
    """
    case, mesh = solution.case, solution.mesh
    most = max(CHECKED_ELEMENTS, len(mesh) / 8)
    for level in np.flatnonzero(mesh.cell_counts[1:].prod(axis=2, dtype=float).sum(axis=1) <= most):
        mesh = refine(mesh, np.flatnonzero(mesh.level == level), case.m, case.admissibility)
    if len(mesh) == len(solution.mesh):
        return False
    finer = solved(case, mesh, solution, reduction=1e-3)
    assert solution.lowest and finer.lowest
    # If the numbers stand, each listed eigenfunction is still made of those up to its number.
    before, times_mass = (
        prolonged(solution, finer.space),
        system_on(case, finer.space, finer).times_mass,
    )
    for k in case.problem.eigenvalues or ():
        overlaps = np.array(before) @ times_mass(finer.lowest.vectors[:, k - 1].copy())
        old, new = solution.lowest.values, finer.lowest.values[k - 1]
        same = abs(old - old[k - 1]) <= CLUSTER * abs(old[k - 1])
        same[np.subtract(case.problem.eigenvalues or (), 1)] = True
        if np.square(overlaps[same]).sum() < 0.5 and new < old[k - 1]:
            return True
    return False


class EigenvalueProblem(ProblemKind):
    """One eigenvalue, or a cluster of several."""

    name = "eigenvalues"
    unmet_hypotheses = {"given_source": "a source problem, and this one asks for eigenvalues"}

    def solve(self, mesh: Mesh) -> Solution:
        """The listed eigenfunctions."""
        self.previous = solution = solved(self.case, mesh, self.previous, REDUCTION)
        return solution

    def estimate(self, solution: Solution) -> Estimate:
        """The residual estimator of all listed eigenfunctions, and any error."""
        eigenvalues = list(solution.values.values())
        pairs = list(zip(eigenvalues, solution.splines.values(), strict=True))
        square = np.square([error_of(self.case.problem, np.array(eigenvalues))[0]])
        error = None if np.isnan(square) else Norm(square, np.zeros(1))
        return replace(estimate_of(solution.samples, pairs), error=error)

    def warnings(self, solution: Solution, is_last: bool) -> list[str]:
        """That the list parts a cluster or has skipped an eigenvalue, and why `error` is empty."""
        assert isinstance(solution, Eigenfunctions)
        causes = error_of(self.case.problem, np.array([*solution.values.values()]))[1]
        causes += [SPLIT_CLUSTER] * parts_a_cluster(solution)
        return causes + [SKIPPED_EIGENVALUE] * (is_last and skips_an_eigenvalue(solution))

    @staticmethod
    def solved(case: Case, mesh: Mesh, previous: Spline | None) -> Solution:
        return solved(case, mesh, previous, REDUCTION)

    @staticmethod
    def indicators(spline: Spline) -> Floats:
        """Those of all eigenfunctions of a solution, or of a spline with its Rayleigh quotient."""
        samples = samples_of(spline)
        functions = spline.splines.values() if isinstance(spline, Eigenfunctions) else [spline]
        pairs = [(rayleigh_quotient(samples, function), function) for function in functions]
        return estimate_of(samples, pairs).estimator.roots

    @staticmethod
    def splines(solution: Spline, fields: dict[str, Floats]) -> dict[str, Spline]:
        names = (f"eigenfunction_{k}" for k in solution.case.problem.eigenvalues or ())
        return {name: Spline(solution.case, solution.space, fields[name]) for name in names}

    @staticmethod
    def squared_distance(samples: MeshSamples, fine: Approximation, coarse: Approximation) -> float:
        """The drop in the sum of the eigenvalues; 0 if that is round-off."""
        drop = coarse.energy - fine.energy
        return drop * (abs(drop) > ROUND_OFF * abs(fine.energy))


def rayleigh_quotient(samples: MeshSamples, function: Spline) -> float:
    """⦀U⦀² / ‖U‖², which is Λ for an eigenfunction."""
    coefficients = function.carrier_coefficients
    squares = integrate_elements(samples, coefficients, lambda u: {"l2": u.integral(integrands.l2)})
    return float(energies(samples, coefficients).sum() / (squares["l2"].sum() or 1))
