"""Adaptivity for eigenvalues of -div(A∇u) + c u = λ u.

SOLVE finds the listed eigenvalues Λ, with eigenfunctions U that are orthonormal in L². The
indicator of each is that of the source problem with f = Λ U, and their squares add up. The error is
(Σ (Λ - λ))^½, which compares with the estimator.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import check_mesh
from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.loop.causes import SKIPPED_EIGENVALUE, SPLIT_CLUSTER, explaining_algebra
from thbcore.adaptivity.loop.estimate import Estimate, residual_estimate
from thbcore.adaptivity.loop.kind import Approximation, ProblemKind
from thbcore.adaptivity.loop.round_off import (
    SHOWN_SHARE,
    can_be_shown,
    eigenvalue_round_off,
    estimator_unit,
)
from thbcore.adaptivity.loop.solve import Solution, samples_of, system_on
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.elements import ElementIntegrals, Norm, integrate_elements
from thbcore.galerkin.norms.estimator import energies, residual_integral
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.solvers.pencil import Eigenpairs
from thbcore.galerkin.solvers.system import SolverResult
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats
from thbcore.support.errors import AlgebraError
from thbcore.tasks.eigenvalues.eigenproblem import Eigenproblem, eigenvalue_unit

CLUSTER = 0.01  # two eigenvalues within this share of each other should be listed together
# The last mesh is checked on the finest level whose full grid has at most so many elements, or an
# eighth as many as that mesh.
CHECKED_ELEMENTS = 5000
EFFICIENCY = 20  # the estimator is seldom more than so many times the error
SQUARE_SHARE = 2 * SHOWN_SHARE  # of a squared error, that changes the error by SHOWN_SHARE


class Eigenfunctions(Solution):
    """The first listed eigenfunction, with all of them in `splines` and their Λ in `values`.

    Its `energy` is the sum of the listed eigenvalues.

    Attributes:
        lowest: all eigenpairs that were computed, from which the next mesh starts.
        clusters: for each of those, flags for the ones that lie within 1% of it.
    """

    lowest: Eigenpairs | None = None

    def __init__(self, case: Case, problem: Eigenproblem, lowest: Eigenpairs) -> None:
        numbers, system = case.problem.eigenvalues or (), problem.system
        super().__init__(
            case, system, SolverResult(lowest.vectors[:, numbers[0] - 1], lowest.steps)
        )
        for k in numbers:
            self.values[f"eigenvalue_{k}"] = float(lowest.values[k - 1])
            function = Spline.from_thb(case, system.space, lowest.vectors[:, k - 1])
            self.splines[f"eigenfunction_{k}"] = function
        self.lowest, self.energy = lowest, sum(self.values.values())
        distances = abs(lowest.values - lowest.values[:, None])
        self.clusters = distances <= CLUSTER * problem.sizes(lowest)

    @property
    def pairs(self) -> list[tuple[float, Spline]]:
        """The listed eigenvalues, also if they are not shown, each with its function."""
        assert self.lowest
        values = (self.lowest.values[k - 1] for k in self.case.problem.eigenvalues or ())
        return list(zip(values, self.splines.values(), strict=True))

    def judge(self, estimate: Estimate | None) -> None:
        """Find `round_off`, and empty the eigenvalues if it is too large beside their error."""
        self.round_off = sum(eigenvalue_round_off(self, *pair) for pair in self.pairs)
        values = np.array([value for value, _ in self.pairs])
        if not is_shown(self, values, self.round_off, estimate):
            self.values, self.energy = dict.fromkeys(self.values, np.nan), np.nan


def is_shown(spline: Spline, values: Floats, round_off: float, estimate: Estimate | None) -> bool:
    """Whether some eigenvalues on the mesh of a spline can be given. There may be no estimate."""
    unit = eigenvalue_unit(spline.problem, spline.mesh)
    square = estimate.indicator_squares.sum() if estimate else np.inf
    bound = square / (EFFICIENCY * estimator_unit(spline.case)) ** 2
    return can_be_shown(round_off, bound, max(abs(values).sum(), unit))


def prolonged(previous: Spline | None, space: Space) -> list[Floats]:
    """The eigenvectors of a coarser mesh, as THB coefficients in a finer space."""
    if previous is None:
        return []
    coarse = previous.vector_space
    space = space.power(coarse.components)
    if isinstance(previous, Eigenfunctions) and previous.lowest:
        known = [coarse.in_carriers(x, "THB") for x in previous.lowest.vectors.T]
    else:
        known = [previous.carrier_coefficients]
    return [space.prolong(coarse, values)[space.active] for values in known]


def solved(case: Case, mesh: Mesh, previous: Spline | None) -> Eigenfunctions:
    """SOLVE. All eigenvalues up to the last listed one are computed, so as to count them."""
    check_mesh(case, mesh)
    system = system_on(case, Space(mesh, case.basis), previous)
    count, start = max(case.problem.eigenvalues or ()), prolonged(previous, system.space)
    problem = Eigenproblem(case, system)
    return Eigenfunctions(case, problem, problem.lowest(count, start))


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


def error_of(data: ProblemData, eigenvalues: Floats, noise: float) -> tuple[float, list[str]]:
    """(Σ (Λ - λ))^½, or NaN with the codes of the causes. Without exact values there are none.

    Args:
        noise: the round-off of the sum of the eigenvalues.
    """
    if not len(exact := exact_eigenvalues(data)):
        return np.nan, []
    if np.isnan(square := (eigenvalues - exact).sum()):
        return np.nan, ["error:no_value"]
    rounding = sum(rounding_of(data, text) for text in data.exact_eigenvalues or ())
    if SQUARE_SHARE * square > max(noise, rounding):
        return float(np.sqrt(square)), []
    if square < -noise / SQUARE_SHARE - rounding:
        return np.nan, ["error:below_exact"]
    return np.nan, ["error:rounded_value" if rounding > noise else "error:below_round_off"]


def parted_clusters(solution: Eigenfunctions) -> list[str]:
    """A cause for each two neighbouring eigenvalues within 1%, of which only one is listed."""
    numbers = np.arange(1, len(solution.clusters) + 1)
    listed = np.isin(numbers, solution.case.problem.eigenvalues or ())
    parted = solution.clusters.diagonal(1) & (listed[1:] != listed[:-1])
    return [f"{SPLIT_CLUSTER}:{k}:{k + 1}" for k in numbers[:-1][parted]]


def skips_an_eigenvalue(functions: list[Spline]) -> bool:
    """Whether refining the coarse parts of the mesh brings a further eigenvalue below a listed one.

    The loop refines only where the listed eigenfunctions need it. One that lives elsewhere may keep
    far too high an eigenvalue, and so too high a number, however long the run is.

    Args:
        functions: the listed eigenfunctions.
    """
    case, mesh = functions[0].case, functions[0].mesh
    most = max(CHECKED_ELEMENTS, len(mesh) / 8)
    for level in np.flatnonzero(mesh.cell_counts[1:].prod(axis=2, dtype=float).sum(axis=1) <= most):
        mesh = refine(mesh, np.flatnonzero(mesh.level == level), case.m, case.admissibility)
    if len(mesh) == len(functions[0].mesh):
        return False
    system, listed = system_on(case, Space(mesh)), np.subtract(case.problem.eigenvalues or (), 1)
    before = [x for function in functions for x in prolonged(function, system.space)]
    problem = Eigenproblem(case, system)
    finer = Eigenfunctions(case, problem, problem.lowest(listed[-1] + 1, before, reduction=1e-3))
    assert finer.lowest
    # If the numbers stand, each listed eigenfunction is still made of those with listed numbers.
    overlaps = np.array([system.times_mass(x) for x in before]) @ finer.lowest.vectors
    same = finer.clusters[listed].any(axis=0)
    # A cluster can have more members than are computed, so the eigenvalue must have left it too.
    drops = np.array([*map(system.matrix.energy, before)]) - finer.lowest.values[listed]
    has_left = drops > CLUSTER * problem.sizes(finer.lowest)[listed]
    return bool((has_left & (np.square(overlaps[:, same]).sum(axis=1) < 0.5)).any())


class EigenvalueProblem(ProblemKind):
    """One eigenvalue, or a cluster of several."""

    name = "eigenvalues"
    unmet_hypotheses = {"given_source": "a source problem, and this one asks for eigenvalues"}

    def solve(self, mesh: Mesh) -> Solution:
        """The listed eigenfunctions."""
        self.previous = solution = solved(self.case, mesh, self.previous)
        return solution

    def estimate(self, solution: Solution) -> Estimate:
        """The residual estimator of all listed eigenfunctions, and any error."""
        assert isinstance(solution, Eigenfunctions)
        solution.judge(estimate := estimate_of(solution.samples, solution.pairs))
        square = np.square([self._error(solution)[0]])
        return replace(estimate, error=None if np.isnan(square) else Norm(square, np.zeros(1)))

    def _error(self, solution: Solution) -> tuple[float, list[str]]:
        values = np.array([*solution.values.values()])
        return error_of(self.case.problem, values, solution.round_off)

    def warnings(self, solution: Solution) -> list[str]:
        """That the list parts a cluster, and why the eigenvalues or `error` are empty."""
        assert isinstance(solution, Eigenfunctions)
        causes = [*self._error(solution)[1], *parted_clusters(solution)]
        if np.isnan(solution.energy):
            at_pole = flaws_of(solution.problem).unbounded
            causes.insert(0, "eigenvalue:infinite_energy" if at_pole else "eigenvalue:algebra")
        return causes

    @staticmethod
    def last_warnings(solution: Spline, fields: dict[str, Floats]) -> list[str]:
        """That an eigenvalue has been skipped. A check that cannot be solved finds nothing."""
        with suppress(AlgebraError), explaining_algebra(solution.case):
            if skips_an_eigenvalue([*EigenvalueProblem.splines(solution, fields).values()]):
                return [SKIPPED_EIGENVALUE]
        return []

    @staticmethod
    def solved(case: Case, mesh: Mesh, previous: Spline | None) -> Solution:
        solution = solved(case, mesh, previous)
        solution.judge(None)
        return solution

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
        """The drop in the sum of the eigenvalues."""
        return coarse.energy - fine.energy

    @staticmethod
    def least_squared_error(solution: Solution) -> float:
        """That error is a difference of eigenvalues, both of which have round-off."""
        return 2 * solution.round_off / SQUARE_SHARE


def rayleigh_quotient(samples: MeshSamples, function: Spline) -> float:
    """⦀U⦀² / ‖U‖², which is Λ for an eigenfunction."""
    coefficients = function.carrier_coefficients
    squares = integrate_elements(
        samples, coefficients, lambda u: {"l2": u.integral(integrands.mass)}
    )
    return float(energies(samples, coefficients).sum() / (squares["l2"].sum() or 1))
