"""The discrete eigenproblem of one mesh: a(U, V) = Λ (U, V) for all V, with zero boundary data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from thbcore.adaptivity.allowances import SUM
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.equation import Equation
from thbcore.adaptivity.loop.solve import Solution, system_on
from thbcore.adaptivity.spline import Spline
from thbcore.expressions.graph import coordinate
from thbcore.galerkin.assembly.summed_matrix import row_sums_of
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.norms.estimator import robin_norm
from thbcore.galerkin.norms.norm import ElementIntegrals, integrate_elements
from thbcore.galerkin.norms.poles import reaction_defect
from thbcore.galerkin.problem.formulation import Parser, Vector
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.sampling.data_integrals import integrals
from thbcore.galerkin.sampling.elements import ERROR
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.solvers.eigenpairs import REDUCTION, lowest_eigenpairs
from thbcore.galerkin.solvers.iterative import can_factor
from thbcore.galerkin.solvers.pencil import LAST_DIGITS, Eigenpairs, Pencil
from thbcore.galerkin.solvers.sparse import Operator
from thbcore.galerkin.solvers.system_matrix import SystemMatrix
from thbcore.splines.geometry.patch import Side
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats
from thbcore.tasks.eigenvalues.task import EigenvalueTask

CLUSTER = 0.01  # two eigenvalues within this share of each other should be listed together


def eigenvalue_unit(problem: Problem, mesh: Mesh) -> float:
    """About the least gap between eigenvalues: the least A over ρ and the domain's size².

    A body that can turn can also bend, and is then softer by the square of its slenderness. For
    fourth order, a beam of that size gives it.
    """
    equation = problem.data.equation
    size, density = problem.geometry.size, problem.typical["density"] or 1
    unit = metric_of(problem, mesh).least_diffusion / density / size**2
    if equation.order > 1:
        return unit * np.pi**4 / size**2
    if not equation.rigid_motions([*map(coordinate, range(problem.space_dim))]):
        return unit
    return unit * (integrals(problem, ()).value.sum() / size**problem.dim) ** 2


@dataclass(frozen=True)
class _Shifted(Equation):
    """The leading term of an equation, with a constant reaction in place of its lower terms."""

    equation: Equation
    reaction: float

    name = "shifted"

    @property
    def components(self) -> int:
        return self.equation.components

    @property
    def Discretisation(self) -> Any:  # noqa: N802  it is a class
        return self.equation.Discretisation

    @property
    def hinged_sides(self) -> tuple[int | Side, ...]:
        return self.equation.hinged_sides

    def moments(self, hessian: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        return self.equation.moments(hessian, parse)

    def flux(self, gradient: Sequence[Vector], parse: Parser) -> Sequence[Vector]:
        return self.equation.flux(gradient, parse)

    def lower_terms(self, u: Vector, gradient: Sequence[Vector], parse: Parser) -> Vector:
        return [self.reaction * component for component in u]


def _null_vectors(system: GalerkinSystem, unit: float) -> Floats:
    """[functions, n] an orthonormal basis of the free motions that the space holds exactly."""
    matrix = system.matrix
    if not (system.null_space and matrix.definite):  # or else 0 may not be the lowest eigenvalue
        return np.empty((len(system.space), 0))
    motions = system.null_space.basis.toarray()
    # The terms of a rotation's energy cancel, and leave a few units of their round-off.
    noise = [10 * matrix.last_digit_norm(z) ** 2 / EPS for z in motions]
    if system.samples.problem.is_fourth_order:  # whose energy does not come from the matrix
        of_map = [100 * EPS * unit * (z @ system.times_mass(z)) for z in motions]
        noise = list(1e5 * EPS * np.array(noise) + of_map)
    exact = motions[np.less_equal([*map(system.energy, motions)], noise)]
    if not len(exact):
        return np.empty((len(system.space), 0))
    gram = exact @ np.transpose([system.times_mass(z) for z in exact])
    return np.linalg.solve(np.linalg.cholesky(gram), exact).T


def _definite_matrix(case: Case, system: GalerkinSystem, unit: float, zeros: int) -> SystemMatrix:
    """The system's matrix if it is safely definite, and else one that is and can precondition it.

    That one has the same flux, a positive constant for c, and no Robin term that may be negative.
    The system is nearly singular if only a tiny c or α holds it, or if it has more free motions
    than the `zeros` that its space holds exactly.
    """
    problem, null_space = system.samples.problem, system.null_space
    is_held = zeros == len(null_space.pins) if null_space else bool(problem.dirichlet_sides)
    if system.matrix.definite and is_held:
        return system.matrix
    data = case.problem.with_load("0")
    reaction = unit * (problem.typical["density"] or 1) + problem.typical["reaction"]
    dropped = None if system.matrix.definite else "robin"
    conditions = tuple(
        replace(c, kind="neumann", coefficient=None) if c.kind == dropped else c
        for c in data.conditions
    )
    positive = replace(data, equation=_Shifted(data.equation, reaction), conditions=conditions)
    return system_on(replace(case, problem=positive), system.space).matrix


def mean_reaction(system: GalerkinSystem, free: Bools) -> Callable[[Floats], float]:
    """A function that gives about ∫ c U² / ∫ U², from the coefficients of U's `free` functions."""
    if (reactions := row_sums_of(system.samples, [])) is None:
        return lambda _: 0.0
    masses = system.times_mass(np.ones(len(free)))
    return lambda x: float(reactions[free] @ x**2 / (masses[free] @ x**2))


class Eigenfunctions(Solution):
    """The first listed eigenfunction, with all of them in `splines` and their Λ in `values`.

    Its `energy` is the sum of the listed eigenvalues.

    Attributes:
        lowest: all eigenpairs that were computed, from which the next mesh starts.
        sizes: for each of those, its `Pencil.size`.
        clusters: for each of those, flags for the ones that lie within 1% of it.
    """

    lowest: Eigenpairs | None = None

    def __init__(
        self, case: Case, system: GalerkinSystem, lowest: Eigenpairs, sizes: Floats
    ) -> None:
        task = EigenvalueTask.of(case.problem)
        listed = np.subtract(task.eigenvalues, 1)
        functions = [Spline.from_thb(case, system.space, lowest.vectors[:, k]) for k in listed]
        super().__init__(functions[0], system, lowest.vectors[:, listed[0]])
        self.values = dict(zip(task.answers, lowest.values[listed].tolist(), strict=True))
        self.splines = dict(zip(task.splines, functions, strict=True))
        self.lowest, self.steps, self.energy = lowest, lowest.steps, sum(self.values.values())
        self.sizes = sizes
        self.clusters = abs(lowest.values - lowest.values[:, None]) <= CLUSTER * sizes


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


class Eigenproblem:
    """The eigenproblem of a Galerkin system. Vectors are [functions], in the truncated basis."""

    def __init__(self, case: Case, system: GalerkinSystem) -> None:
        problem, matrix = system.samples.problem, system.matrix
        free = problem.unknowns(system.space)
        self.case, self.system, self._free = case, system, np.flatnonzero(free)
        unit = eigenvalue_unit(problem, system.space.mesh)
        null = _null_vectors(system, unit)
        definite = _definite_matrix(case, system, unit, null.shape[1])

        @cache
        def assembled() -> tuple[csr_array, csr_array]:
            return matrix.as_sparse().tocsr()[free][:, free], system.mass[free][:, free]

        self.pencil = Pencil(
            self._on_unknowns(matrix.symmetric),
            self._on_unknowns(system.times_mass),
            self._on_unknowns(lambda residual: definite.preconditioner()(residual)),
            np.sqrt(abs(definite.stiffness.diagonal[free])),
            assembled,
            can_factor(matrix),
            matrix.sampled_form is not None,
            null[free],
            unit,
            mean_reaction(system, free),
        )

    def _on_unknowns(self, operator: Operator) -> Operator:
        """An operator on vectors of the unknowns alone."""
        free, size = self._free, len(self.system.space)

        def restricted(values: Floats) -> Floats:
            x = np.zeros(size)
            x[free] = values
            return operator(x).take(free)

        return restricted

    def defect(self, value: float, x: Floats) -> float:
        """About the distance in energy of a spline from an eigenfunction with some eigenvalue."""
        pencil, on_unknowns = self.pencil, x[self._free]
        residual = pencil.stiffness(on_unknowns) - value * pencil.mass(on_unknowns)
        diagonal = abs(self.system.matrix.stiffness.diagonal)
        on_boundary = np.delete(diagonal * x * x, self._free).sum()
        return float(np.sqrt(abs(residual @ pencil.precondition(residual)) + on_boundary))

    def solve(self, start: list[Floats], reduction: float = REDUCTION) -> Eigenfunctions:
        """All eigenpairs up to the last listed one, so as to count them. Their signs are fixed."""
        count = EigenvalueTask.of(self.case.problem).eigenvalues[-1]
        block = np.transpose(start)[self._free] if start else None
        values, on_unknowns, steps = lowest_eigenpairs(self.pencil, count, block, reduction)
        vectors = np.zeros((len(self.system.space), len(values)), order="F")
        vectors[self._free] = on_unknowns
        for x in vectors.T:  # the first coefficient that is not small is to be positive
            x *= np.sign(x[np.argmax(abs(x) > 0.37 * abs(x).max())])
        sizes = np.array([*map(self.pencil.size, values, vectors[self._free].T)])
        return Eigenfunctions(self.case, self.system, Eigenpairs(values, vectors, steps), sizes)


def _energy_integrals(spline: SampledSpline) -> ElementIntegrals:
    spline.values(integrands.energy, integrands.energy_size)  # in one pass
    energy = spline.checked_integral(integrands.energy, ERROR)
    return {"energy": energy, "size": spline.integral(integrands.energy_size)}


def eigenvalue_round_off(solution: Solution, eigenvalue: float, function: Spline) -> float:
    """How far an eigenvalue may be from that of exact arithmetic and exact integrals.

    The energy of its function is integrated again, which shows what the matrix has lost. What the
    quadrature misses of it at a pole counts too.
    """
    samples, coefficients = solution.samples, function.carrier_coefficients
    inside = integrate_elements(samples, coefficients, _energy_integrals)
    robin = robin_norm(samples, coefficients, of_error=False)
    energy, unresolved = inside["energy"].sum(axis=1) + (robin.squares.sum(), robin.uncertain.sum())
    energy += discretised(samples).coupling(coefficients)
    size = inside["size"].sum() + abs(robin.squares).sum()
    of_vector = (LAST_DIGITS * solution.last_digit_norm) ** 2
    at_poles = max(unresolved, reaction_defect(samples, coefficients))
    return float(max(abs(energy - eigenvalue), SUM * size) + of_vector + at_poles)
