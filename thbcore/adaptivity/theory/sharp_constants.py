"""The least constants of a mesh, each as the largest quotient of a quadratic form and the energy.

The Lipschitz constant Λ₀ of the estimator is the largest Σ_Q ε²(V, Q) / ⦀V⦀² over the splines V
that vanish on the Dirichlet sides, where the indicators ε are taken with zero data. lipschitz.py
bounds it from above, element by element.

C is the least constant for which error ≤ C · estimator holds for all data. It rests on the
*weighted norm* Σ_Q ‖v‖²_Q / h_Q² + Σ_F ‖v‖²_F / w_F. F runs over the faces that have a term in the
estimator, and w_F is the sum of h over the one or two elements of F.

A form is never assembled here. It is given by its action on the Legendre coefficients of a spline
on each element, an array [n Π(p + 1), elements].
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh

from thbcore.adaptivity.theory.lipschitz import applied, element_forms, flux_operator
from thbcore.galerkin.assembly import element_matrices
from thbcore.galerkin.assembly.summation import assembled_matrix, assembled_vector
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.forms.pull_back import Product
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.elements import sample_elements
from thbcore.galerkin.sampling.face_sets import FaceSet
from thbcore.galerkin.sampling.faces import Faces
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import BATCH_POINTS, Scheme, element_batches
from thbcore.galerkin.sampling.traces import face_geometry
from thbcore.galerkin.solvers.iterative import StoppingRule, corrector
from thbcore.galerkin.solvers.sparse import Operator, factored
from thbcore.galerkin.solvers.system_matrix import SystemMatrix
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints, batches
from thbcore.support.pointwise import Entry

LANCZOS_VECTORS = 24  # a problem with no more unknowns than this is solved with dense matrices
TOLERANCE = 3e-3  # on the relative residual of an eigenpair; the eigenvalue's error is far smaller

Side = tuple[Ints, Floats]
"""The element [pieces] on one side of some faces, and the matrices [pieces, points, n] that
turn its Legendre coefficients into its part of the weighted jump."""


def on_splines(space: Space, form: Callable[[Floats], Floats]) -> Operator:
    """The action of a form on the coefficients [functions] in the truncated basis."""
    extraction, elements = space.thb_extraction, np.arange(len(space.mesh))
    restriction = extraction.T

    def apply(x: Floats) -> Floats:
        local = space.b_spline_integrals(elements, form(space.polynomials(extraction @ x)))
        return restriction @ assembled_vector(space, [(elements, local)])

    return apply


def largest_quotient(form: Operator, matrix: SystemMatrix) -> float:
    """The largest form(v, v) / ⦀v⦀² over the splines v that vanish on the Dirichlet sides.

    It is found by Lanczos' method. The result is the quotient of an actual spline, so it is never
    too large. It is 0 if there is no such spline. Where a motion is free, the splines that are
    orthogonal to it count.
    """
    free = np.flatnonzero(~matrix.fixed)
    if not (size := len(free)):
        return 0.0

    def on_unknowns(operator: Operator) -> LinearOperator:
        def apply(x: Floats) -> Floats:
            whole = np.zeros(len(matrix.fixed))
            whole[free] = x.ravel()
            return operator(whole)[free]

        return LinearOperator((size, size), apply, dtype=float)

    top = on_unknowns(matrix.projected(form))
    energy = on_unknowns(matrix.projected(matrix.symmetric))
    if size <= LANCZOS_VECTORS:
        return float(eigh(top @ np.eye(size), energy @ np.eye(size), eigvals_only=True)[-1])
    solve = corrector(matrix)
    inverse = on_unknowns(lambda load: solve(load, StoppingRule(TOLERANCE / 30, 0.0)).x)
    start = np.random.default_rng(0).normal(size=size) / np.sqrt(matrix.stiffness.diagonal[free])
    x = eigsh(
        top, 1, energy, Minv=inverse, which="LA", v0=start, ncv=LANCZOS_VECTORS, tol=TOLERANCE
    )[1][:, 0]
    return float(x @ (top @ x) / (x @ (energy @ x)))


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
            where = FaceSet(mesh, k, elements, np.full(len(elements), side))
            pieces = where.whole(gauss(points, k))
            area = face_geometry(geometry.chart(mesh, elements).at(pieces), k)[2]
            yield _Quadrature(i, elements, pieces, area / width[elements])


def _weighted_norm(
    quadratures: list[_Quadrature], degree: tuple[int, ...], polynomials: Floats
) -> Floats:
    """The weighted norm's action on Legendre coefficients [n Π(p + 1), elements]."""
    result = np.zeros(polynomials.shape)
    for i, elements, pieces, weights in quadratures:
        own = by_component(polynomials, degree)[i].take(elements, axis=1)
        values = pieces.evaluate(own, degree)
        by_component(result, degree)[i][:, elements] += pieces.moments(weights * values, degree)
    return result


def _inverse_gram(samples: MeshSamples) -> Operator:
    """The inverse of the weighted norm's matrix on the unknowns of a mesh, with 0 for the rest."""
    space, mesh, n = samples.space, samples.space.mesh, samples.space.components
    if not (free := samples.problem.unknowns(space)).any():
        return np.zeros_like
    local = np.zeros((len(mesh), space.functions_per_cell, space.functions_per_cell))
    points = tuple(p + 3 for p in mesh.degree)
    for i, elements, pieces, weights in _quadratures(samples, mesh, points):
        cells, form = mesh.cells[elements], [Product(pieces.spread(weights), (), ())]
        local[elements, i::n, i::n] += element_matrices.matrices(space, cells, pieces, form, False)
    basis = space.thb_extraction
    gram = basis.T @ assembled_matrix(space, [(np.arange(len(mesh)), local)]) @ basis
    scale = gram.diagonal() ** -0.5  # the weights of the levels differ by many orders
    inverse = factored((diags_array(scale) @ gram @ diags_array(scale)).tocsr(), free)
    return lambda load: scale * inverse(scale * load)


def upper_bound_constants(samples: MeshSamples, splits: int) -> Iterator[float]:
    """Lower bounds of C, from the meshes with every element split once, twice, up to `splits`.

    The residual is orthogonal to the splines V of the mesh. So C² is the supremum, over all
    functions v that vanish on the Dirichlet sides, of

        min over V of  (Σ_Q ‖v - V‖²_Q / h_Q²  +  Σ_F ‖v - V‖²_F / w_F)  /  ⦀v⦀².

    The supremum is taken over the splines of a finer mesh, which makes it an eigenvalue.
    """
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
        prolongation = fine.prolongation(coarse)
        distance = partial(_distance, on_splines(fine, norm), prolongation, inverse_gram)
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
