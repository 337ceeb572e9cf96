"""The matrices and the load of a space, in its own basis and for all its functions."""

from math import comb

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from thbcore.assembly import element_matrices
from thbcore.assembly.cell_matrices import CellMatrices
from thbcore.assembly.stencils import on_elements, pattern, scatter
from thbcore.assembly.system import assemble, change_of_basis
from thbcore.discretization.first_mesh import check_mesh
from thbcore.forms.pull_back import Product
from thbcore.problem.case import Case
from thbcore.problem.problem import problem_of
from thbcore.quadrature.pieces import legendre
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats


def _samples(case: Case, space: Space) -> MeshSamples:
    check_mesh(case, getattr(space, "mesh", None))
    return MeshSamples(problem_of(case.problem), space, case.quadrature)


def stiffness_matrix(case: Case, space: Space) -> csr_array:
    """a(τ_j, τ_i) in row i and column j, with every term of the equation."""
    change = change_of_basis(space)
    return (change.T @ assemble(_samples(case, space)).whole() @ change).tocsr()


def load_vector(case: Case, space: Space) -> Floats:
    """∫ f τ_i, plus ∫ g τ_i on the Neumann and Robin sides."""
    return change_of_basis(space).T @ assemble(_samples(case, space)).load


def mass_matrix(case: Case, space: Space) -> csr_array:
    """∫ τ_i τ_j."""
    local = np.empty((len(space.mesh), comb(len(space.local) + 1, 2)))
    for group in _samples(case, space).groups:
        form = [Product(group.samples.data.abs_det, (), ())]
        local[group.elements] = element_matrices.matrices(
            space, space.mesh.cells[group.elements], group.samples.pieces, form
        )
    matrices = CellMatrices(len(space.local), (local,), on_elements(space, np.arange(len(local))))
    carriers = scatter(space, pattern(space), matrices).compressed()
    return (space.extraction.T @ carriers @ space.extraction).tocsr()


def unknowns(case: Case, space: Space) -> Bools:
    """[functions] those that vanish on the Dirichlet sides."""
    check_mesh(case, getattr(space, "mesh", None))
    return ~space.carriers_on(problem_of(case.problem).dirichlet_sides)[space.active]


def basis_matrix(space: Space, points: ArrayLike, patch: ArrayLike | None = None) -> csr_array:
    """[points, functions] the values of the basis at parameters."""
    elements, local = space.mesh.locate(points, patch)
    cells, values = space.mesh.cells[elements], np.ones((len(elements), 1))
    for line, t, p in zip(space.intervals, local.T, space.mesh.degree, strict=True):
        own = np.einsum("ni,nia->na", legendre(t, p), line.legendre[line.kind[cells]])
        values = (own[:, :, None] * values[:, None]).reshape(len(cells), (p + 1) * values.shape[1])
    starts, shape = np.arange(len(cells) + 1) * values.shape[1], (len(cells), len(space.inside))
    return (
        csr_array((values.ravel(), space.cell_carriers[cells].ravel(), starts), shape)
        @ space.extraction
    )
