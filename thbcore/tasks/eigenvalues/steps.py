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

from thbcore.adaptivity.allowances import SQUARE_SHARE, can_be_shown
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import check_mesh
from thbcore.adaptivity.cases.rounding import rounding_of
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.loop.causes import explaining_algebra
from thbcore.adaptivity.loop.estimate import Estimate, residual_estimate
from thbcore.adaptivity.loop.solve import Solution, estimator_unit, samples_of, system_on
from thbcore.adaptivity.loop.steps import Steps
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.estimator import energies, residual_integral
from thbcore.galerkin.norms.norm import ElementIntegrals, Norm, integrate_elements
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats
from thbcore.support.errors import AlgebraError
from thbcore.tasks.eigenvalues.eigenproblem import (
    CLUSTER,
    Eigenfunctions,
    Eigenproblem,
    eigenvalue_round_off,
    eigenvalue_unit,
    prolonged,
)
from thbcore.tasks.eigenvalues.task import EigenvalueTask

# The last mesh is checked on the finest level whose full grid has at most so many elements, or an
# eighth as many as that mesh.
CHECKED_ELEMENTS = 5000
EFFICIENCY = 20  # the estimator is seldom more than so many times the error
SPLIT_CLUSTER, SKIPPED_EIGENVALUE = "eigenvalues:split_cluster", "eigenvalues:skipped"


def _pairs(solution: Solution) -> list[tuple[float, Spline]]:
    """The listed eigenvalues of a solution, each with its function."""
    return list(zip(solution.values.values(), solution.splines.values(), strict=True))


def _judge(solution: Solution, estimate: Estimate | None) -> None:
    """Find a solution's `round_off`, and empty its eigenvalues if that is large for their error."""
    solution.round_off = sum(eigenvalue_round_off(solution, *pair) for pair in _pairs(solution))
    if not is_shown(solution, np.array([*solution.values.values()]), solution.round_off, estimate):
        solution.values, solution.energy = dict.fromkeys(solution.values, np.nan), np.nan


def is_shown(spline: Spline, values: Floats, round_off: float, estimate: Estimate | None) -> bool:
    """Whether some eigenvalues on the mesh of a spline can be given. There may be no estimate."""
    unit = eigenvalue_unit(spline.problem, spline.mesh)
    square = estimate.indicator_squares.sum() if estimate else np.inf
    bound = square / (EFFICIENCY * estimator_unit(spline.case)) ** 2
    return can_be_shown(round_off, bound, max(abs(values).sum(), unit))


def _solved(case: Case, mesh: Mesh, previous: Spline | None) -> Eigenfunctions:
    """SOLVE, before it is known whether the eigenvalues can be shown."""
    check_mesh(case, mesh)
    system = system_on(case, Space(mesh, case.basis), previous)
    start = prolonged(previous, system.space)
    return Eigenproblem(case, system).solve(start)


def _residual(eigenvalue: float, spline: SampledSpline) -> ElementIntegrals:
    return residual_integral(spline.with_itself_as_source(eigenvalue))


def estimate_of(samples: MeshSamples, pairs: list[tuple[float, Spline]]) -> Estimate:
    """ESTIMATE for some eigenvalues with their eigenfunctions."""
    parts, residuals = [], []
    for eigenvalue, function in pairs:
        coefficients = function.carrier_coefficients
        integrals = discretised(samples).integrate(coefficients, partial(_residual, eigenvalue))
        parts.append(residual_estimate(samples, coefficients, integrals))
        with_source = partial(SampledSpline.with_itself_as_source, factor=eigenvalue)
        residuals += [one._replace(with_source=with_source) for one in parts[-1].residuals]
    estimator = reduce(add, (part.estimator for part in parts))
    squares = np.sum([part.indicator_squares for part in parts], axis=0)
    total = replace(parts[0], estimator=estimator, indicator_squares=squares, energy_is_known=True)
    return replace(total, residuals=tuple(residuals) if len(residuals) == len(parts) else ())


def exact_eigenvalues(data: ProblemData) -> Floats:
    """The values of the `exact_eigenvalues`, of which there may be none."""
    return np.array([data.parse(text).value for text in data.exact_values])


def error_of(data: ProblemData, eigenvalues: Floats, noise: float) -> tuple[float, list[str]]:
    """(Σ (Λ - λ))^½, or NaN with the codes of the causes. Without exact values there are none.

    Args:
        noise: the round-off of the sum of the eigenvalues.
    """
    if not len(exact := exact_eigenvalues(data)):
        return np.nan, []
    if np.isnan(square := (eigenvalues - exact).sum()):
        return np.nan, ["error:no_value"]
    rounding = sum(rounding_of(data, text) for text in data.exact_values)
    if SQUARE_SHARE * square > max(noise, rounding):
        return float(np.sqrt(square)), []
    if square < -noise / SQUARE_SHARE - rounding:
        return np.nan, ["error:below_exact"]
    return np.nan, ["error:rounded_value" if rounding > noise else "error:below_round_off"]


def parted_clusters(solution: Eigenfunctions) -> list[str]:
    """A cause for each two neighbouring eigenvalues within 1%, of which only one is listed."""
    numbers = np.arange(1, len(solution.clusters) + 1)
    listed = np.isin(numbers, EigenvalueTask.of(solution.case.problem).eigenvalues)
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
    system = system_on(case, Space(mesh))
    listed = np.subtract(EigenvalueTask.of(case.problem).eigenvalues, 1)
    before = [x for function in functions for x in prolonged(function, system.space)]
    finer = Eigenproblem(case, system).solve(before, reduction=1e-3)
    assert finer.lowest
    # If the numbers stand, each listed eigenfunction is still made of those with listed numbers.
    overlaps = np.array([system.times_mass(x) for x in before]) @ finer.lowest.vectors
    same = finer.clusters[listed].any(axis=0)
    # A cluster can have more members than are computed, so the eigenvalue must have left it too.
    drops = np.array([*map(system.matrix.energy, before)]) - finer.lowest.values[listed]
    has_left = drops > CLUSTER * finer.sizes[listed]
    return bool((has_left & (np.square(overlaps[:, same]).sum(axis=1) < 0.5)).any())


class EigenvalueSteps(Steps):
    """One eigenvalue, or a cluster of several. The error is a difference of eigenvalues."""

    final_causes = (SKIPPED_EIGENVALUE,)

    def solve(self, mesh: Mesh, previous: Spline | None) -> Solution:
        _judge(solution := _solved(self.case, mesh, previous), None)
        return solution

    def estimate(self, solution: Solution) -> Estimate:
        """The residual estimator of all listed eigenfunctions, and any error.

        Its causes say why the eigenvalues or `error` are empty.
        """
        _judge(solution, estimate := estimate_of(solution.samples, _pairs(solution)))
        values = np.array([*solution.values.values()])
        error, causes = error_of(self.case.problem, values, solution.round_off)
        if np.isnan(solution.energy):
            at_pole = flaws_of(solution.problem).unbounded
            causes.insert(0, "eigenvalue:infinite_energy" if at_pole else "eigenvalue:algebra")
        norm = None if np.isnan(error) else Norm(np.square([error]), np.zeros(1))
        return replace(estimate, error=norm, causes=tuple(causes))

    def solve_and_estimate(self, mesh: Mesh) -> tuple[Solution, Estimate]:
        """Unlike `solve`, this judges the eigenvalues only once their estimator is known."""
        solution, self.previous = _solved(self.case, mesh, self.previous), None
        with self.methods.clock.timing("estimate"):
            estimate = self.estimate(solution)
        return solution, replace(estimate, causes=(*estimate.causes, *parted_clusters(solution)))

    def indicators(self, spline: Spline) -> Floats:
        """Those of all eigenfunctions of a solution, or of a spline with its Rayleigh quotient."""
        samples = samples_of(spline)
        functions = spline.splines.values() if isinstance(spline, Eigenfunctions) else [spline]
        pairs = [(rayleigh_quotient(samples, function), function) for function in functions]
        return estimate_of(samples, pairs).estimator.roots

    def causes_at_end(self, solution: Solution) -> list[str]:
        """That an eigenvalue has been skipped. A check that cannot be solved finds nothing."""
        with suppress(AlgebraError), explaining_algebra(self.case):
            if skips_an_eigenvalue([*solution.splines.values()]):
                return [SKIPPED_EIGENVALUE]
        return []

    def squared_distance(self, fine: Solution, coarse: Solution) -> float:
        """The drop in the sum of the eigenvalues."""
        return coarse.energy - fine.energy

    def least_squared_error(self, solution: Solution) -> float:
        """Both eigenvalues in that difference have round-off."""
        return 2 * solution.round_off / SQUARE_SHARE


def rayleigh_quotient(samples: MeshSamples, function: Spline) -> float:
    """a(U, U) / ‖U‖², which is Λ for an eigenfunction."""
    coefficients = function.carrier_coefficients
    squares = integrate_elements(
        samples, coefficients, lambda u: {"l2": u.integral(integrands.mass)}
    )
    form = energies(samples, coefficients).sum() + discretised(samples).coupling(coefficients)
    return float(form / (squares["l2"].sum() or 1))
