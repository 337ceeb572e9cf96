"""The Galerkin system of a problem on one mesh.

Its vectors are [functions], and always in the truncated basis, since HB- and THB-splines span the
same space. Matrices and loads are first added up on the carriers.
"""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.galerkin.assembly.dirichlet import dirichlet_values, face_load
from thbcore.galerkin.assembly.equation_matrices import EquationMatrices
from thbcore.galerkin.assembly.summation import (
    pattern,
    scatter,
    vector_from_moments,
)
from thbcore.galerkin.assembly.summed_matrix import SampledForm, summed_matrix
from thbcore.galerkin.forms.element_data import moments
from thbcore.galerkin.sampling.data_integrals import integrals, load_integrals
from thbcore.galerkin.sampling.elements import has_weak_load
from thbcore.galerkin.sampling.floating import free_motions
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.solvers.iterative import IterativeSolver
from thbcore.galerkin.solvers.sparse import Operator, Stencils
from thbcore.galerkin.solvers.system_matrix import NullSpace, SolverResult, SystemMatrix
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Floats, Ints


class Solver(Protocol):
    """What solves one system. Each call of `solve` goes on from where the last one stopped."""

    def solve(self, tolerance: float = 0.0) -> SolverResult:
        """The solution to within a tolerance in the problem's norm, or else to round-off."""


def change_of_basis(space: Space) -> csr_array:
    """T [functions, functions], whose columns are the space's own basis in the truncated one.

    On the elements of its own level, a THB-spline's coefficient is that of its B-spline.
    """
    return space.basis_extraction[space.active]


def _values_of(
    samples: MeshSamples, u: tuple[Node, ...], elements: Ints | slice, pieces: Pieces
) -> list[Floats]:
    """[points, pieces] each component of u on pieces of some elements. Constants need no map."""
    program, geometry, mesh = Program(u), samples.problem.geometry, samples.space.mesh
    x = geometry.chart(mesh, elements).at(pieces).variables if program.variable_count else []
    return [*map(pieces.flat, program(x))]


def _polynomials_of(samples: MeshSamples, u: tuple[Node, ...]) -> Floats:
    """[n Π(p + 1), elements] the Legendre coefficients of polynomials that interpolate some u."""
    mesh = samples.space.mesh
    pieces = Pieces.whole(gauss(tuple(p + 1 for p in mesh.degree)), len(mesh))
    values = _values_of(samples, u, slice(None), pieces)
    return np.concatenate([pieces.moments(one, mesh.degree) for one in values])


def fitted_to(samples: MeshSamples, u: tuple[Node, ...]) -> Floats:
    """[functions] a spline that is u, or is near it, but for the coefficients that data fix."""
    space = samples.space
    if all(component.constant for component in u):
        return np.tile([component.value for component in u], len(space.scalar))
    return space.fitted(_polynomials_of(samples, u)) * samples.problem.unknowns(space)


def products_with(samples: MeshSamples, u: tuple[Node, ...]) -> Floats:
    """[functions] ∫ u·τ_i for a function u itself, and not for a spline that stands in for it."""
    space, parts = samples.space, []
    for group in samples.groups:
        pieces, abs_det = group.samples.pieces, group.samples.data.abs_det
        values = _values_of(samples, u, group.elements, pieces)
        terms = (((i,), one * abs_det) for i, one in enumerate(values))
        parts.append((group.elements, moments(pieces, space.mesh.degree, len(u), terms)))
    return space.thb_extraction.T @ vector_from_moments(space, parts)


class GalerkinSystem:
    """The matrix, the load and the mass matrix of one mesh. Each is added up when first needed.

    All vectors are [functions], in the truncated basis.

    Args:
        previous: the element matrices of a coarser mesh, which are taken over where they can be.

    Attributes:
        solution: the last spline that was taken for its solution. A dual problem may depend on it.
        counts: what its solver has counted so far, by the names of columns of the history.
    """

    solution: Floats | None = None
    counts: Mapping[str, int] = MappingProxyType({})

    def __init__(self, samples: MeshSamples, previous: EquationMatrices | None = None) -> None:
        self.samples, self.space = samples, samples.space
        self.element_matrices = EquationMatrices(samples, previous)

    @cached_property
    def matrix(self) -> SystemMatrix:
        """a(τ_j, τ_i) in row i and column j."""
        return summed_matrix(self.element_matrices, self.null_space)

    @cached_property
    def null_space(self) -> NullSpace | None:
        """The motions that no side holds, if there are any."""
        samples, space = self.samples, self.space
        if not (motions := free_motions(samples.problem)):
            return None
        splines = {u: fitted_to(samples, u) for _, u in motions}
        products = {u: products_with(samples, u) for u in splines}
        bodies = space.carrier_body[space.active]
        basis = csr_array(np.array([splines[u] * (bodies == body) for body, u in motions]))
        loads = csr_array(np.array([products[u] * (bodies == body) for body, u in motions]))
        return NullSpace(basis, loads, all(motion.is_constant for motion in motions))

    @cached_property
    def _mass_stencils(self) -> Stencils:
        space, (matrices,) = self.space, self.element_matrices.mass.cell_matrices()
        constant = self.samples.problem.has_constant_form  # then most rows are equal
        shared = np.ones(space.carrier_count, dtype=bool) if constant else None
        of_elements = matrices.without(np.flatnonzero(space.mesh.refined))
        return scatter(space, pattern(space), of_elements, shared)

    @cached_property
    def mass(self) -> csr_array:
        """∫ ρ τ_i·τ_j, with the density ρ."""
        extraction = self.space.thb_extraction
        return (extraction.T @ self._mass_stencils.compressed() @ extraction).tocsr()

    @cached_property
    def times_mass(self) -> Operator:
        """A function that multiplies by `mass`, and is ready far sooner than that matrix."""
        stencils, extraction = self._mass_stencils, self.space.thb_extraction
        restriction = extraction.T
        return lambda x: restriction @ (stencils @ (extraction @ x))

    @cached_property
    def load_of_data(self) -> Floats:
        """∫ f τ_i, plus ∫ g τ_i on the Neumann and Robin sides.

        For irregular data with a known solution u, it is computed as a(u, τ_i), which is equal and
        more accurate. Of the faces, only the Robin term of that form then remains.
        """
        samples, space = self.samples, self.space
        weak = has_weak_load(samples.problem, samples.scheme)
        load = vector_from_moments(space, ((g.elements, g.load) for g in samples.groups))
        for faces in samples.robin_faces if weak else samples.loaded_faces:
            if (data := faces.samples.data).given is not None:
                load += face_load(space, faces, data.robin * data.value if weak else data.given)
        return space.thb_extraction.T @ load

    @cached_property
    def load(self) -> Floats:
        """The right-hand side: the `load_of_data`, balanced against any free motions."""
        load = self.load_of_data
        if not self.null_space:
            return load
        if not self.null_space.is_constant:  # the motion that the solution must have takes energy
            load = load - self.matrix.symmetric(self.with_motion(np.zeros(len(load))))
        return self.null_space.balanced(load)

    @cached_property
    def mean_round_off(self) -> float:
        """How far the errors of the load may move the mean of U, if no Dirichlet side holds it.

        That mean is the sum of the load over ∫ c + ∫ α, which may be tiny.
        """
        problem, scheme = self.samples.problem, self.samples.scheme
        if problem.dirichlet_sides or self.null_space or problem.is_only_norm:
            return 0.0
        total, size, _ = np.sum(load_integrals(problem), axis=1)
        is_same_integral = scheme.adaptive and not problem.exact
        missed = abs(self.load.sum() - total) if is_same_integral else 0.0
        holding = sum(
            integrals(one, ("reaction",)).size + integrals(one, ("robin",), one.robin_sides).size
            for one in problem.by_component
        )
        return float((missed + 4 * EPS * size) / np.sum(holding))

    @cached_property
    def _products_of_solution(self) -> Floats | float:
        """[motions] the L² products of u with the free motions; 0 if u is not known."""
        samples, space = self.samples, self.space
        if not (self.null_space and samples.problem.exact):
            return 0.0
        mesh, motions = space.mesh, free_motions(samples.problem)
        of_u = np.zeros((space.functions_per_cell, len(mesh) + 1))  # the last is for element -1
        for group in samples.groups:
            of_u[:, group.elements] = group.moments_of_solution(mesh.degree)
        kinds = {u for _, u in motions}
        products = {u: (of_u[:, :-1] * _polynomials_of(samples, u)).sum(axis=0) for u in kinds}
        bodies = mesh.gluing.bodies[mesh.patch_index]
        return np.array([products[u][bodies == body].sum() for body, u in motions])

    def with_motion(self, x: Floats) -> Floats:
        """A spline plus the free motion that gives it the rigid part of u, or else none."""
        motions = self.null_space
        return motions.with_products(x, self._products_of_solution) if motions else x

    def fixed_values(self, x: Floats | None) -> Floats:
        """The `dirichlet_values`, and at the pins of the motions the coefficients of a spline."""
        values = self.dirichlet_values
        if self.null_space and x is not None:
            values = values.copy()
            values[self.null_space.pins] = x[self.null_space.pins]
        return values

    @cached_property
    def dirichlet_values(self) -> Floats:
        """The coefficients that the Dirichlet data fix, and 0 for the unknowns."""
        return dirichlet_values(self.samples, self.matrix.fixed)

    def release(self) -> None:
        """Free the memory of the matrix and its preconditioner. They are built again if needed."""
        vars(self).pop("matrix", None)

    def energy(self, x: Floats) -> float:
        """⦀U⦀². A matrix of fourth order loses digits of it, and may hold further terms."""
        is_fourth_order = self.samples.problem.is_fourth_order
        return SampledForm(self.samples).energy(x) if is_fourth_order else self.matrix.energy(x)

    def linearised(self, x: Floats) -> SystemMatrix:
        """The Jacobian of the equations at a spline. For a linear problem it is the `matrix`."""
        return self.matrix

    def residual(self, x: Floats) -> Floats:
        """What a spline leaves of the `load`, with 0 in the fixed rows."""
        return self.matrix.residual(self.load, x)

    def solver(self, start: Floats | None = None) -> Solver:
        """An iterative solver for the problem's own data. Its result still needs `with_motion`."""
        return IterativeSolver(self.matrix, self.load, self.fixed_values(start), start)


class DualSystem(GalerkinSystem):
    """The system of a dual problem: the transposed matrix of the primal one, with its own load.

    Args:
        samples: those of the dual problem's data, on the same mesh.
    """

    def __init__(self, primal: GalerkinSystem, samples: MeshSamples) -> None:
        self.samples, self.space = samples, samples.space
        self.element_matrices, self.null_space = primal.element_matrices, primal.null_space
        self.matrix = primal.matrix.transposed  # which shares the preconditioner

    def primal_residual(self, primal: GalerkinSystem, x: Floats) -> Floats:
        """The `residual` of the primal system, which may have released its matrix."""
        return self.matrix.transposed.residual(primal.load, x)

    def release(self) -> None:
        """Keep the matrix, which this system could not build again."""
