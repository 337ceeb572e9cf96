"""The least constant C of a mesh for which error ≤ C · estimator holds for all data.

The residual is orthogonal to the splines V of the mesh. So C² is the supremum, over all functions v
that vanish on the Dirichlet sides, of

    min over V of  (Σ_Q ‖v - V‖²_Q / h_Q²  +  Σ_F ‖v - V‖²_F / w_F)  /  ⦀v⦀².

F runs over the faces that have a term in the estimator, and w_F is the sum of h over the one or two
elements of F. The numerator is called the *weighted norm* here. The supremum is taken over the
splines of a finer mesh, which makes it an eigenvalue, and a lower bound of C.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from thbcore.adaptivity.theory.spline_forms import largest_quotient, on_splines
from thbcore.galerkin.assembly import element_matrices
from thbcore.galerkin.assembly.system import GalerkinSystem, assembled_matrix
from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.forms.pull_back import Product
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.face_sets import FaceSet
from thbcore.galerkin.sampling.faces import face_geometry
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import BATCH_POINTS, Scheme
from thbcore.galerkin.solvers.symmetric import Operator, symmetric_factors
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints, batches


class _Quadrature(NamedTuple):
    """A part of the weighted norm: some elements, or one face of each."""

    component: int
    elements: Ints
    pieces: Pieces  # one for each element
    weights: Floats  # [points or 1, pieces] the volume or area per unit of ξ, over h² or w_F


def _quadratures(
    samples: MeshSamples, mesh: Mesh, points: tuple[int, ...]
) -> Iterator[_Quadrature]:
    """The weighted norm of the mesh of `samples`, by a Gauss rule on each element of `mesh`.

    `mesh` is that mesh itself, or a uniform refinement of it.
    """
    coarse, h, geometry = samples.space.mesh, samples.sizes, samples.problem.geometry
    ancestors, n = mesh.ancestors(coarse), samples.problem.components
    for batch in batches(len(mesh), BATCH_POINTS // int(np.prod(points)) + 1):
        elements = np.arange(batch.start, batch.stop)
        pieces = Pieces.whole(gauss(points), len(elements))
        volume = geometry.chart(mesh, elements).at(pieces).abs_det
        weights = volume / h[ancestors[elements]] ** 2
        yield from (_Quadrature(i, elements, pieces, weights) for i in range(n))

    # w_F stands at the finer element of F, and is 0 for a face without a term.
    widths = np.zeros((n, mesh.dim, 2, len(coarse)))
    for i, where in ((faces.component, faces.where) for faces in samples.faces):
        beyond = 0 if where.neighbors is None else h[where.neighbors]
        widths[i, where.normal, where.side, where.elements] = h[where.elements] + beyond
    parts = mesh.split ** (mesh.levels - coarse.levels)  # of a coarse element, per direction
    for i, k, side in np.ndindex(n, mesh.dim, 2):
        width = widths[i, k, side, ancestors]
        elements = np.flatnonzero((width > 0) & (mesh.index[:, k] % parts == side * (parts - 1)))
        if len(elements):
            pieces = FaceSet(mesh, k, elements, np.full(len(elements), side)).whole(
                gauss(points, k)
            )
            area = face_geometry(geometry.chart(mesh, elements).at(pieces), k)[2]
            yield _Quadrature(i, elements, pieces, area / width[elements])


def _weighted_norm(
    quadratures: list[_Quadrature], degree: tuple[int, ...], polynomials: Floats
) -> Floats:
    """The weighted norm's action on Legendre coefficients [n Π(p + 1), elements]."""
    result = np.zeros(polynomials.shape)
    for i, elements, pieces, weights in quadratures:
        values = pieces.evaluate(
            by_component(polynomials, degree)[i].take(elements, axis=1), degree
        )
        by_component(result, degree)[i][:, elements] += pieces.moments(weights * values, degree)
    return result


def _inverse_gram(samples: MeshSamples) -> Operator:
    """The inverse of the weighted norm's matrix on the unknowns of a mesh, with 0 for the rest."""
    space, mesh = samples.space, samples.space.mesh
    local = np.zeros((len(mesh), space.functions_per_cell, space.functions_per_cell))
    for i, elements, pieces, weights in _quadratures(
        samples, mesh, tuple(p + 3 for p in mesh.degree)
    ):
        form = [Product(pieces.spread(weights), (), ())]
        local[elements, i :: space.components, i :: space.components] += element_matrices.matrices(
            space, mesh.cells[elements], pieces, form, False
        )
    free = np.flatnonzero(samples.problem.unknowns(space))
    if not len(free):
        return np.zeros_like
    basis = space.thb_extraction[:, free]
    gram = basis.T @ assembled_matrix(space, [(np.arange(len(mesh)), local)]) @ basis
    scale = gram.diagonal() ** -0.5  # the weights of the levels differ by many orders
    scaled = diags_array(scale) @ gram @ diags_array(scale)
    factors = symmetric_factors(scaled)

    def solve(load: Floats) -> Floats:
        x = np.zeros(len(space))
        x[free] = scale * factors.solve(scale * load[free])
        return x

    return solve


def upper_bound_constants(samples: MeshSamples, splits: int) -> Iterator[float]:
    """Lower bounds of C, from the meshes with every element split once, twice, up to `splits`."""
    coarse, problem = samples.space, problem_of(samples.problem.data.with_load("0"))
    mesh, inverse_gram = coarse.mesh, _inverse_gram(samples)
    points = tuple(p + 1 for p in mesh.degree)
    # Constant coefficients take least memory under the adaptive scheme, and any others under the
    # plain rule, which is accurate on elements that are this much finer than the run's.
    scheme = Scheme.of(mesh.degree, "auto" if problem.has_constant_form else max(points))
    for _ in range(splits):
        mesh = mesh.uniformly_refined()
        fine = Space(mesh).power(problem.components)
        norm = partial(_weighted_norm, list(_quadratures(samples, mesh, points)), mesh.degree)
        distance = partial(
            _distance, on_splines(fine, norm), fine.prolongation(coarse), inverse_gram
        )
        matrix = GalerkinSystem(MeshSamples(problem, fine, scheme)).matrix
        yield float(np.sqrt(largest_quotient(distance, matrix)))


def _distance(norm: Operator, prolongation: csr_array, inverse_gram: Operator, v: Floats) -> Floats:
    """The action of the form min over V of the squared weighted norm of v - V, on a fine spline v.

    The best V is projected out on both sides, although once would do in exact arithmetic. A smooth
    v has a huge weighted norm, of which the error of one projection would leave too much.
    """

    def projection(load: Floats) -> Floats:
        return prolongation @ inverse_gram(prolongation.T @ load)

    load = norm(v - projection(norm(v)))
    return load - norm(projection(load))
