"""The Galerkin system of a problem on one mesh.

Its vectors are [functions], and always in the truncated basis, since HB- and THB-splines span the
same space. Matrices and loads are first added up on the carriers.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from types import MappingProxyType
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.galerkin.assembly.dirichlet import dirichlet_values, face_load, face_matrices
from thbcore.galerkin.assembly.element_matrices import CellMatrices
from thbcore.galerkin.assembly.equation_matrices import EquationMatrices
from thbcore.galerkin.assembly.galerkin import galerkin
from thbcore.galerkin.assembly.summation import (
    add_to,
    assembled_vector,
    pattern,
    scatter,
    vector_from_moments,
)
from thbcore.galerkin.forms.element_data import moments
from thbcore.galerkin.forms.integrands import energy_product
from thbcore.galerkin.forms.pull_back import Product
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.estimator import energies, values_on
from thbcore.galerkin.norms.norm import ElementIntegrals, integrate_elements
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.sampling.data_integrals import integrals, load_integrals
from thbcore.galerkin.sampling.elements import has_weak_load
from thbcore.galerkin.sampling.floating import free_motions
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.solvers.iterative import IterativeSolver, preconditioner
from thbcore.galerkin.solvers.multigrid import coarsened, rows_of_cycle
from thbcore.galerkin.solvers.sparse import Operator, Stencils
from thbcore.galerkin.solvers.system_matrix import NullSpace, SolverResult, SystemMatrix
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.splines.space import Space
from thbcore.support.arrays import EPS, Bools, Floats, Int32s
from thbcore.support.process_memory import release_freed

STRETCHED = 100  # beyond this aspect ratio, the matrix loses more than four digits

LARGE = 2**23  # entries of all stencils
KEPT_BYTES = 2**24  # larger element matrices are computed again, to make room for K


def _energy_moments(spline: SampledSpline) -> ElementIntegrals:
    """Under "moments", [n Π(p + 1), elements] the energy product with each Legendre polynomial."""
    return {"moments": spline.moments(energy_product(spline.data))}


class Solver(Protocol):
    """What solves one system. Each call of `solve` goes on from where the last one stopped."""

    def solve(self, tolerance: float = 0.0) -> SolverResult:
        """The solution to within a tolerance in the problem's norm, or else to round-off."""


@dataclass(frozen=True)
class SampledForm:
    """The energy product straight from the samples, for problems whose matrix loses digits.

    On elements that are stretched S to 1, an entry of the matrix adds two terms of which one is S²
    times the other. A solution that is constant across the thin direction depends on the smaller
    term, and for S = 10⁸ no digit of that is left. At the pole of a coefficient, the huge entries
    of one B-spline likewise spoil those of its neighbours. Here the slopes and values of U are
    found first, and the large coefficients then multiply what is nearly zero.
    """

    samples: MeshSamples

    @classmethod
    def if_needed(cls, samples: MeshSamples) -> "SampledForm | None":
        """The form of some samples, or None if their matrix is accurate enough."""
        ratio = metric_of(samples.problem, samples.space.mesh).aspect_ratio
        stretched = (ratio**2 if samples.problem.expressions.bending else ratio) > STRETCHED
        # Only the constant that is 1 in all components is exact in the matrix. Soft springs let
        # each component move far by itself.
        on_springs = samples.problem.components > 1 and samples.problem.robin_sides
        is_needed = stretched or on_springs or flaws_of(samples.problem).unbounded
        return cls(samples) if is_needed else None

    def __call__(self, x: Floats) -> Floats:
        """The energy product of a spline with each function."""
        samples, space = self.samples, self.samples.space
        coefficients = space.thb_extraction @ x
        local = integrate_elements(samples, coefficients, _energy_moments)["moments"]
        product = vector_from_moments(space, [(np.arange(len(space.mesh)), local)])
        for faces in samples.robin_faces:
            values = faces.samples.data.robin * values_on(space, coefficients, faces)
            product += face_load(space, faces, values)
        return space.thb_extraction.T @ product

    def energy(self, x: Floats) -> float:
        """⦀U⦀² for the spline with the coefficients x."""
        return float(energies(self.samples, self.samples.space.thb_extraction @ x).sum())


def change_of_basis(space: Space) -> csr_array:
    """T [functions, functions], whose columns are the space's own basis in the truncated one.

    On the elements of its own level, a THB-spline's coefficient is that of its B-spline.
    """
    return space.basis_extraction[space.active]


def _add_robin(samples: MeshSamples, stencils: Stencils) -> list[Floats]:
    """Add ∫ α U V on the Robin faces to a matrix. Return its row sums [carriers], in parts."""
    space, row_sums = samples.space, []
    for faces in samples.robin_faces:
        elements = faces.where.elements
        local = face_matrices(space, faces, [Product(faces.samples.data.robin, (), ())])
        add_to(stencils, space, elements, local)
        row_sums.append(assembled_vector(space, [(elements, local.sum(axis=2).T)]))
    return row_sums


def row_sums_of(samples: MeshSamples, of_robin: list[Floats]) -> Floats | None:
    """[functions] a(1, τ_i), from the reaction and the Robin term; None if there is neither."""
    parts, space = list(of_robin), samples.space
    if samples.groups[0].row_sums is not None:
        parts.append(vector_from_moments(space, ((g.elements, g.row_sums) for g in samples.groups)))
    return space.thb_extraction.T @ np.sum(parts, axis=0) if parts else None


def _assembled_levels(
    matrices: EquationMatrices, line_starts: Int32s, energy: CellMatrices | None, boundary: Bools
) -> Stencils:
    """The stiffness matrix on the B-splines of each level, from the matrices of all cells."""
    space, energy = matrices.samples.space, energy or matrices.cell_matrices()[0]
    return scatter(space, line_starts, energy, rows_of_cycle(space, boundary))


def _polynomials_of(samples: MeshSamples, u: tuple[Node, ...]) -> Floats:
    """[n Π(p + 1), elements] the Legendre coefficients of polynomials that interpolate some u."""
    mesh = samples.space.mesh
    pieces = Pieces.whole(gauss(tuple(p + 1 for p in mesh.degree)), len(mesh))
    values = Program(u)(samples.problem.geometry.chart(mesh).at(pieces).variables)
    return np.concatenate([pieces.moments(pieces.flat(v), mesh.degree) for v in values])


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
        frame = samples.problem.geometry.chart(space.mesh, group.elements).at(pieces)
        terms = (
            ((i,), pieces.flat(v) * abs_det) for i, v in enumerate(Program(u)(frame.variables))
        )
        parts.append((group.elements, moments(pieces, space.mesh.degree, len(u), terms)))
    return space.thb_extraction.T @ vector_from_moments(space, parts)


def _system_matrix(matrices: EquationMatrices, null_space: NullSpace | None) -> SystemMatrix:
    """The matrix of a(U, V), with its preconditioner still to be built."""
    samples, (energy_matrices, *transport_matrices) = matrices.samples, matrices.cell_matrices()
    space, problem = samples.space, samples.problem
    line_starts, refined = pattern(space), np.flatnonzero(space.mesh.refined)
    if line_starts.size * space.components * (2 * space.mesh.degree[0] + 1) > LARGE:
        release_freed()

    # Multigrid needs the matrix on each level. That is assembled if the refined cells have accurate
    # matrices too. Otherwise it is coarsened from `stencils`, of which no two rows may be shared.
    can_assemble_levels = (
        samples.scheme.adaptive and energy_matrices.which.min() >= 0 and not problem.robin_sides
    )
    # With constant coefficients most rows are equal, so all rows are flagged to be stored once.
    shared = np.ones(space.carrier_count, dtype=bool) if problem.has_constant_form else None
    summed_once = shared if can_assemble_levels else None
    stencils = scatter(space, line_starts, energy_matrices.without(refined), summed_once)
    row_sums, transport = row_sums_of(samples, _add_robin(samples, stencils)), None
    if transport_matrices:
        transport = scatter(space, line_starts, transport_matrices.pop().without(refined), shared)

    # With constant coefficients nothing else holds the element matrices. Large ones are then freed
    # to make room for the stiffness matrix, and computed again for multigrid.
    kept = energy_matrices if energy_matrices.blocks[0].nbytes < KEPT_BYTES else None
    del energy_matrices
    stiffness = galerkin(stencils, space.thb_extraction, row_sums)
    boundary = problem.fixed_carriers(space)
    levels = partial(coarsened, space, stencils)
    if can_assemble_levels:
        levels = partial(_assembled_levels, matrices, line_starts, kept, boundary)
    fixed = boundary[space.active]
    if null_space:
        fixed[null_space.pins] = True
    build = partial(preconditioner, space, stiffness, levels, boundary, null_space)
    return SystemMatrix(
        space=space,
        stiffness=stiffness,
        transport=transport,
        definite=not flaws_of(problem).negative_energy,
        fixed=fixed,
        null_space=null_space,
        sampled_form=SampledForm.if_needed(samples),
        preconditioner=cache(build),
    )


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
        return _system_matrix(self.element_matrices, self.null_space)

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
        is_plain = not self.samples.problem.expressions.bending
        return self.matrix.energy(x) if is_plain else SampledForm(self.samples).energy(x)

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
