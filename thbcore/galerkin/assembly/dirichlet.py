"""The coefficients that the Dirichlet data fix, and the integrals over faces that they need.

The data of each component are projected in L² onto the traces, over all its Dirichlet sides at
once. A face is *collapsed* if the map gives it no area, as at the tip of a wedge.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.assembly import element_matrices
from thbcore.galerkin.assembly.element_matrices import unpacked
from thbcore.galerkin.assembly.summation import vector_from_moments
from thbcore.galerkin.forms.element_data import moments
from thbcore.galerkin.forms.pull_back import Product
from thbcore.galerkin.sampling.face_sets import collapsed, on_sides
from thbcore.galerkin.sampling.faces import Faces, sample_faces
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.solvers.sparse import factored
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats

# A slope along a collapsed direction has infinite energy, so the projection penalises it. This is
# the weight of the squared slope, relative to that of the squared misfit.
PENALTY = 1e7


def face_load(space: Space, faces: Faces, values: Floats) -> Floats:
    """[carriers] the integral over some faces of sampled values times each B-spline."""
    term = (faces.component,), values
    local = moments(faces.samples.pieces, space.mesh.degree, space.components, [term])
    return vector_from_moments(space, [(faces.where.elements, local)])


def face_matrices(space: Space, faces: Faces, form: Sequence[Product]) -> Floats:
    """[faces, n, n] the matrix of a scalar form of the faces' component, on their elements.

    The entries of B-splines that vanish on the face are set to zero, as they would hold round-off.
    """
    where = faces.where
    on_face = space.local[:, where.normal] == where.side[:, None] * space.mesh.degree[where.normal]
    cells = space.mesh.cells[where.elements]
    local = element_matrices.matrices(space, cells, faces.samples.pieces, form)
    own, size = slice(faces.component, None, space.components), space.functions_per_cell
    result = np.zeros((len(cells), size, size))
    result[:, own, own] = unpacked(local) * (on_face[:, :, None] & on_face[:, None])
    return result


def _projection(
    space: Space, parts: Sequence[tuple[Faces, list[Product]]]
) -> tuple[csr_array, Floats]:
    """The matrix and the load, in the THB basis, of the projection of the Dirichlet data.

    Args:
        parts: sets of faces, each with the form to integrate. The coefficient of a form's first
            term is the measure on those faces.
    """
    size = space.carrier_count
    mass, load = csr_array((size, size)), np.zeros(size)
    for faces, form in parts:
        where, samples = faces.where, faces.samples
        load += face_load(space, faces, samples.data.given * form[0].coefficient)
        local = face_matrices(space, faces, form)
        face, a, b = np.nonzero(local)
        carriers = space.cell_carriers[space.mesh.cells[where.elements]]
        mass += csr_array((local[face, a, b], (carriers[face, a], carriers[face, b])), mass.shape)
    return space.thb_extraction.T @ mass @ space.thb_extraction, space.thb_extraction.T @ load


def _collapsed_faces(samples: MeshSamples) -> list[tuple[Faces, list[Product]]]:
    """The Dirichlet faces that have no area, each set with the form of its projection.

    The form measures in the faces' local coordinates, and penalises slopes along the directions in
    which they have no length.
    """
    parts, mesh = [], samples.space.mesh
    sets = [(p, f) for p in samples.problem.by_component for f in on_sides(mesh, p.dirichlet_sides)]
    for problem, where in sets:
        if (no_area := collapsed(problem, where)[0]).any():
            for faces in sample_faces(problem, where[no_area], ("dirichlet",), samples.scheme):
                no_length = collapsed(problem, faces.where)[1][:, None, faces.samples.pieces.owner]
                form = [Product(PENALTY * weight, (a,), (a,)) for a, weight in enumerate(no_length)]
                parts.append((faces, [Product(np.ones(no_length.shape[1:]), (), ()), *form]))
    return parts


def dirichlet_values(samples: MeshSamples, fixed: Bools) -> Floats:
    """[functions] the THB coefficients of the L² projection of the Dirichlet data onto the traces.

    Collapsed faces have no weight in that projection. So the functions on them are fitted to the
    data there first, and the others are then projected with these held fixed.

    Args:
        fixed: [functions] flags for those that the Dirichlet data fix. All others get 0.
    """
    space, values = samples.space, np.zeros(len(fixed))
    if not samples.dirichlet_faces:
        return values
    with_area = [(f, [Product(f.samples.data.area, (), ())]) for f in samples.dirichlet_faces]
    for parts in filter(None, (_collapsed_faces(samples), with_area)):
        mass, load = _projection(space, parts)
        reached = fixed & (mass.diagonal() > 0)
        if reached.any():
            inverse = factored(mass, reached)
            values += inverse(load - mass @ values)
        fixed = fixed & ~reached
    return values
