"""The least Lipschitz constant Λ₀ of the estimator on a mesh.

It is the largest Σ_Q ε²(V, Q) / ⦀V⦀² over the splines V that vanish on the Dirichlet sides, where
the indicators ε are taken with zero data. lipschitz.py bounds it from above, element by element.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thbcore.adaptivity.theory.lipschitz import applied, element_forms, flux_operator
from thbcore.adaptivity.theory.spline_forms import largest_quotient, on_splines
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.sampling.elements import sample_elements
from thbcore.galerkin.sampling.faces import Faces
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import element_batches
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Floats, Ints
from thbcore.support.pointwise import Entry

Side = tuple[Ints, Floats]
"""The element [pieces] on one side of some faces, and the matrices [pieces, points, n] that
turn its Legendre coefficients into its part of the weighted jump."""


def _residual_matrices(samples: MeshSamples) -> Floats:
    """[elements, n, n] the form h² ‖r(V)‖² with f = 0, on the Legendre polynomials."""
    mesh, size = samples.space.mesh, samples.space.functions_per_cell
    scheme, matrices = replace(samples.scheme, survey=False), np.empty((len(mesh), size, size))
    for batch in element_batches(mesh, np.arange(len(mesh)), scheme):
        for elements, part in sample_elements(samples.problem, mesh, batch, scheme, ()):
            matrices[elements] = element_forms(part, mesh.degree)[0]
    return matrices


def _sides(faces: Faces, components: int, h: Floats) -> list[Side]:
    """The sides of some faces. The squares of the sum of their parts add up to Σ w_F ‖J‖²_F."""
    where, pieces, data = faces.where, faces.samples.pieces, faces.samples.data
    width = h[where.elements] + (0 if where.neighbors is None else h[where.neighbors])
    scale = np.sqrt(width[pieces.owner] * pieces.weights / data.area)

    def side(elements: Ints, points: Pieces, weights: Sequence[Entry], sign: int) -> Side:
        flux = flux_operator(faces, weights)
        matrices = applied(points, where.mesh.degree, components, flux, sign * scale)
        return elements[pieces.owner], matrices

    sides = [side(where.elements, pieces, data.inner, 1)]
    if where.neighbors is not None:
        sides.append(side(where.neighbors, where.across(pieces), data.outer, -1))
    return sides


def sharp_lipschitz(samples: MeshSamples) -> float:
    """Λ₀ for the splines of the mesh of some samples."""
    residuals = _residual_matrices(samples)
    faces = [_sides(some, samples.problem.components, samples.sizes) for some in samples.faces]

    def estimator_form(polynomials: Floats) -> Floats:
        columns = polynomials.T[:, :, None]
        result = residuals @ columns
        for sides in faces:
            jump = np.sum([matrices @ columns[elements] for elements, matrices in sides], axis=0)
            for elements, matrices in sides:
                np.add.at(result, elements, matrices.mT @ jump)
        return np.ascontiguousarray(result[:, :, 0].T)

    energy = replace(GalerkinSystem(samples).matrix, transport=None)
    return largest_quotient(on_splines(samples.space, estimator_form), energy)
