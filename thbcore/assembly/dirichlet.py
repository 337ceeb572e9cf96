"""The Dirichlet data in the trace space."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from thbcore.assembly import element_matrices
from thbcore.assembly.cell_matrices import squares
from thbcore.forms.pull_back import Product
from thbcore.sampling.face_sets import collapsed, on_sides
from thbcore.sampling.faces import Faces, sample_faces
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.solvers.symmetric import factored
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats

PENALTY = 1e7  # on slopes along a collapsed direction, each of which has infinite energy


def face_load(space: Space, faces: Faces, values: Floats) -> Floats:
    """[carriers] the integrals of values on faces against the B-splines."""
    pieces, elements = faces.samples.pieces, faces.where.elements
    local = space.tested(elements, pieces.tested(values, space.mesh.degree))
    rows = space.cell_carriers[space.mesh.cells[elements]]
    return np.bincount(rows.T.ravel(), local.ravel(), len(space.inside))


def face_matrices(space: Space, faces: Faces, form: Sequence[Product]) -> Floats:
    """[faces, n, n] a form on the B-splines that reach each face; others would hold round-off."""
    where = faces.where
    on = space.local[:, where.normal] == where.side[:, None] * space.mesh.degree[where.normal]
    local = element_matrices.matrices(
        space, space.mesh.cells[where.elements], faces.samples.pieces, form
    )
    return squares(local) * (on[:, :, None] & on[:, None])


def _projection(
    space: Space, parts: Sequence[tuple[Faces, list[Product]]]
) -> tuple[csr_array, Floats]:
    """Its matrix and its load. The first product of each form is the measure on the faces."""
    size = len(space.inside)
    mass, load = csr_array((size, size)), np.zeros(size)
    for faces, form in parts:
        where, samples = faces.where, faces.samples
        load += face_load(space, faces, samples.data.given * form[0].coefficient)
        local = face_matrices(space, faces, form)
        face, a, b = np.nonzero(local)
        carriers = space.cell_carriers[space.mesh.cells[where.elements]]
        mass += csr_array((local[face, a, b], (carriers[face, a], carriers[face, b])), mass.shape)
    return space.truncated.T @ mass @ space.truncated, space.truncated.T @ load


def _collapsed_faces(samples: MeshSamples) -> list[tuple[Faces, list[Product]]]:
    """The Dirichlet faces with no area, each with the measure of its own coordinates."""
    problem, parts = samples.problem, []
    for where in on_sides(samples.space.mesh, problem.dirichlet_sides):
        if (empty := collapsed(problem, where)[0]).any():
            for faces in sample_faces(problem, where[empty], samples.scheme, ("dirichlet",)):
                short = collapsed(problem, faces.where)[1][:, None, faces.samples.pieces.owner]
                form = [Product(PENALTY * weight, (a,), (a,)) for a, weight in enumerate(short)]
                parts.append((faces, [Product(np.ones(short.shape[1:]), (), ()), *form]))
    return parts


def dirichlet_values(samples: MeshSamples, fixed: Bools) -> Floats:
    """The L² projection of the data onto the trace space, as coefficients of THB-splines.

    Collapsed faces have no weight in it, so the functions on them take the data there first.
    """
    space, values = samples.space, np.zeros(len(fixed))
    if not samples.dirichlet_faces:
        return values
    proper = [(f, [Product(f.samples.data.area, (), ())]) for f in samples.dirichlet_faces]
    for parts in filter(None, (_collapsed_faces(samples), proper)):
        mass, load = _projection(space, parts)
        reached = fixed & (mass.diagonal() > 0)
        if reached.any():
            inverse = factored(mass, reached)
            values += inverse(load - mass @ values)
        fixed = fixed & ~reached
    return values
