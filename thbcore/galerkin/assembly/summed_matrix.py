"""The matrix of a problem on one mesh, as the sum of its element matrices and its Robin term.

Where that matrix loses digits, the solver also gets the form itself, as a `SampledForm`.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from thbcore.galerkin.assembly.dirichlet import face_load, face_matrices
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
from thbcore.galerkin.forms.integrands import energy_product
from thbcore.galerkin.forms.pull_back import Product
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.norms.estimator import energies, values_on
from thbcore.galerkin.norms.norm import ElementIntegrals, integrate_elements
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.solvers.iterative import preconditioner
from thbcore.galerkin.solvers.multigrid import coarsened, rows_of_cycle
from thbcore.galerkin.solvers.sparse import Stencils
from thbcore.galerkin.solvers.system_matrix import NullSpace, SystemMatrix
from thbcore.support.arrays import Bools, Floats, Int32s
from thbcore.support.process_memory import release_freed

STRETCHED = 100  # beyond this aspect ratio, the matrix loses more than four digits

LARGE = 2**23  # entries of all stencils
KEPT_BYTES = 2**24  # larger element matrices are computed again, to make room for K


def _energy_moments(spline: SampledSpline) -> ElementIntegrals:
    """Under "moments", [n Π(p + 1), elements] the energy product with each Legendre polynomial."""
    return {"moments": spline.moments(energy_product(spline.data))}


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
        stretched = (ratio**2 if samples.problem.is_fourth_order else ratio) > STRETCHED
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


def summed_matrix(matrices: EquationMatrices, null_space: NullSpace | None) -> SystemMatrix:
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
