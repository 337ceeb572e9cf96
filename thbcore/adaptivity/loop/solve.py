"""SOLVE: the Galerkin solution on a mesh, and how much of its norms may be round-off."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case
from thbcore.adaptivity.cases.first_mesh import check_mesh
from thbcore.adaptivity.spline import Spline, require_whole
from thbcore.galerkin.assembly.equation_matrices import EquationMatrices
from thbcore.galerkin.assembly.system import GalerkinSystem, Solver
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats
from thbcore.support.threads import in_background


class Solution(Spline):
    """A `Spline` that solves a problem, as `solve` returns it.

    Attributes:
        energy: ⦀U⦀², unless its task or the case's `norm` defines it otherwise.
        last_digit_norm: the energy norm of a change in the last digit of every coefficient.
        norm_unit: that change in the case's `norm`, over `last_digit_norm`.
        steps: the number of steps that the iterative solver took.
        algebraic_error: the estimated distance from the Galerkin solution; 0 for an exact solve.
        values: a dict with the numbers that its task has found, by the names of their columns.
        counts: a dict with what the solver of its equation has counted, likewise.
        splines: a dict with the further splines that its task has found.
        round_off: how far those numbers may be off for other reasons than the mesh.
            A value that this would make misleading is NaN.
        element_matrices: those of its mesh, for the next mesh to take over. Pickling drops them.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"solution": "x(1-x) y(1-y)"})
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> print(f"{solution.energy:.4f}")  # 1/45
        0.0222
    """

    element_matrices: EquationMatrices | None = None
    details: Any = None  # whatever else the task's SOLVE has found that its ESTIMATE needs
    steps, algebraic_error, round_off, last_digit_norm = 0, 0.0, 0.0, np.nan
    norm_unit = 1.0

    def __init__(
        self, spline: Spline, system: GalerkinSystem | None = None, x: Floats | None = None
    ) -> None:
        """A spline as a solution. Without its system, it has no energy and keeps no samples.

        `x` are its coefficients in the truncated basis, if they are at hand.
        """
        super().__init__(spline.case, spline.space, spline.coefficients)
        self.energy = np.nan
        self.values: dict[str, float] = {}
        self.counts: dict[str, int] = {}
        self.splines: dict[str, Spline] = {}
        if system:
            system.solution = x = self.thb_coefficients if x is None else x
            self.counts = dict(system.counts)
            self.energy = system.energy(x)
            self.last_digit_norm = system.matrix.last_digit_norm(x)
            self.element_matrices, self.samples = system.element_matrices, system.samples

    @staticmethod
    def of_system(case: Case, system: GalerkinSystem, x: Floats) -> "Solution":
        """The solution with the THB coefficients x, with the right motion where that is free."""
        x = system.with_motion(x)
        return Solution(Spline.from_thb(case, system.space, x), system, x)

    @staticmethod
    def bare(spline: Spline, energy: float) -> "Solution":
        """As much of a solution as it takes to compare it with another: the spline, its energy."""
        solution = Solution(spline)
        solution.energy = energy
        return solution

    @property
    def fully_converged(self) -> bool:
        """Whether the solver has run to its end, and has not stopped at a tolerance."""
        return not self.algebraic_error

    @cached_property
    def samples(self) -> MeshSamples:
        """The data of the problem on its mesh."""
        return sampled(self.measuring_case, self.space)

    def __getstate__(self) -> dict[str, Any]:
        figures = ("steps", "algebraic_error", "energy", "last_digit_norm", "round_off")
        kept = (*figures, "values", "counts", "splines")
        return super().__getstate__() | {name: getattr(self, name) for name in kept}


def sampled(case: Case, space: Space, previous: MeshSamples | None = None) -> MeshSamples:
    """The data of a case's problem on the mesh of a space, by the case's quadrature."""
    scheme = Scheme.of(space.mesh.degree, case.quadrature)
    return MeshSamples(problem_of(case.problem), space, scheme, previous)


def samples_of(spline: Spline) -> MeshSamples:
    """The data on a spline's mesh. A solution has them already."""
    require_whole(spline)
    return (spline if isinstance(spline, Solution) else Solution(spline)).samples


def system_on(
    case: Case, space: Space, previous: Spline | None = None, primal: GalerkinSystem | None = None
) -> GalerkinSystem:
    """The Galerkin system of a case.

    Args:
        previous: the solution on a coarser mesh, from which all is reused that can be.
        primal: for a dual problem, the system whose matrix it transposes, if that is at hand.
    """
    matrices = previous.element_matrices if isinstance(previous, Solution) else None
    earlier = samples_of(previous) if previous and matrices else None
    discretisation = discretised(sampled(case, space, earlier))
    if not case.problem.is_dual:
        return discretisation.system(matrices)
    untransposed = replace(case, problem=replace(case.problem, is_dual=False))
    return discretisation.dual_system(primal or system_on(untransposed, space), earlier)


def _start_prolongation(spline: Spline | None, space: Space) -> Callable[[], Floats | None]:
    """Start a thread that finds a spline's THB coefficients in a finer space.

    Returns:
        A function that waits for them, and returns None if there is no spline.
    """

    def find() -> Floats | None:
        # Assembly needs this cached property, so it is built here while the data are being sampled.
        space.thb_extraction  # noqa: B018
        return None if spline is None else spline.prolonged(space)[space.active]

    return in_background(len(space.mesh) * space.functions_per_cell, find)


class GalerkinSolver:
    """SOLVE on one mesh, to any algebraic error. Each call of `solve` goes on from the last.

    It keeps no reference to `previous`, whose memory can thus be freed before the matrix is built.

    Args:
        primal: for a dual problem, the system whose space, matrix and preconditioner it shares.
    """

    def __init__(
        self, case: Case, mesh: Mesh, previous: Spline | None, primal: GalerkinSystem | None = None
    ) -> None:
        check_mesh(case, mesh)
        space = primal.space if primal else Space(mesh, case.basis)
        space = space.power(case.problem.equation.components)
        wait_for_start = _start_prolongation(previous, space)
        self._case, self.system = case, system_on(case, space, previous, primal)
        self._start = wait_for_start()
        self._iteration: Solver | None = None

    def solve(self, tolerance: float = 0.0) -> Solution:
        """A spline within a tolerance of the Galerkin solution, in the energy norm."""
        self._iteration = self._iteration or self.system.solver(self._start)
        result = self._iteration.solve(tolerance)
        solution = Solution.of_system(self._case, self.system, result.x)
        solution.steps, solution.algebraic_error = result.steps, result.algebraic_error
        if solution.fully_converged:  # ESTIMATE needs the memory of matrix and preconditioner
            self._iteration, self._start = None, result.x
            self.system.release()
        return solution


def solve(case: Case, mesh: Mesh, previous: Spline | None = None) -> Solution:
    """The Galerkin solution of a case's source problem, from any solution on a coarser mesh."""
    return GalerkinSolver(case, mesh, previous).solve()


def energy_round_off(solution: Solution) -> float:
    """The energy norm below which round-off may be all that an error or a distance measures.

    The factor on the solution's `last_digit_norm` covers the noise seen for solutions in the space.
    """
    degree = solution.mesh.degree
    return 10 * max(degree) ** 2 * 2 ** (sum(degree) / 3) * solution.last_digit_norm


def estimator_unit(case: Case) -> float:
    """About the size of a case's estimator for an error of energy norm 1."""
    if case.estimator != RESIDUAL_ESTIMATOR:
        return 1.0
    return case.problem.equation.Discretisation.estimator_unit(problem_of(case.problem))


def estimator_round_off(solution: Solution) -> float:
    """The estimator below which round-off may be all that it measures."""
    return energy_round_off(solution) * estimator_unit(solution.case) * solution.norm_unit


def stretched_round_off(solution: Solution) -> float:
    """The round-off of the estimator on elements that are stretched S to 1, which grows like √S.

    The margin in `estimator_round_off` covers this up to S = 10⁴.
    """
    ratio = metric_of(solution.problem, solution.mesh).aspect_ratio
    return estimator_round_off(solution) * max(np.sqrt(ratio / 1e4), 1)
