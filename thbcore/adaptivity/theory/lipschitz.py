"""The Lipschitz constant Λ₀ of the error estimator, from an eigenproblem on each element.

Λ₀ satisfies Σ_Q |ε(V, Q) - ε(W, Q)|² ≤ Λ₀ ⦀V - W⦀² for all splines V and W, where ε(V, Q) is the
indicator of V on the element Q, and ⦀·⦀ is the energy norm.

Without face terms it is the largest h² ‖r(v) - f‖² / ⦀v⦀²_Q over the elements Q and the polynomials
v on Q, where r is the residual. The jump J of the flux across a face couples two
elements. The bound J² ≤ 2 (flux₁² + flux₂²) separates them, so that each element's eigenproblem has
only its own flux.

Matrices are in the n Legendre polynomials of all components on an element.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from thbcore.galerkin.assembly.element_matrices import legendre_matrices
from thbcore.galerkin.forms.element_data import ElementData, Row
from thbcore.galerkin.forms.pull_back import Product
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.elements import sample_elements
from thbcore.galerkin.sampling.face_sets import FaceSet
from thbcore.galerkin.sampling.faces import Faces, sample_faces
from thbcore.galerkin.sampling.groups import Group
from thbcore.galerkin.sampling.scheme import Scheme, element_batches
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Samples
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.lanes import add_run
from thbcore.support.threads import in_parallel

# An eigenvalue below one of these shares of the last Λ₀ is only bounded, and not computed. The
# lowest bound that holds is kept, since it serves longest if Λ₀ falls.
BOUNDS = np.array([0.9, 0.99, 0.9999])
# No Λ₀ is computed for fourth order. This one weights the quasi-error, and scales allowances.
NOMINAL_LAMBDA0 = 1e3
HUGE = 2**20  # points times polynomials on one piece, beyond which it is taken in layers

# This share of its diagonal is added to the energy of a system. A rotation has neither energy nor
# residual, but the round-off of both.
LEAST_ENERGY = 1e-10


def _scheme(mesh: Mesh) -> Scheme:
    """Adaptive quadrature that starts with a single piece on each element."""
    return Scheme(Scheme.of(mesh.degree, "auto").points, True, "pieces")


def applied(
    pieces: Pieces, degree: tuple[int, ...], components: int, operator: Row, scale: Floats
) -> Floats:
    """[pieces, points, n] an operator applied to each Legendre polynomial, times `scale`."""
    parts = [
        _applied(pieces, degree, [(key[1:], c) for key, c in operator if key[0] == j], scale)
        for j in range(components)
    ]
    return np.concatenate(parts, axis=2) if parts[1:] else parts[0]


def _applied(pieces: Pieces, degree: tuple[int, ...], operator: Row, scale: Floats) -> Floats:
    """The same for one component, whose number the derivatives lack."""
    operator = [term for term in operator if not pointwise.is_zero(term[1])] or [((), 0 * scale)]
    bases = np.stack([pieces.basis(degree, *along) for along, _ in operator], axis=2)
    weights = np.stack([c * scale for _, c in operator], axis=2)
    # Pieces that are alike, such as whole elements, share one matrix product per point.
    if len(bases) == 1:
        return (weights @ bases[0]).swapaxes(0, 1)
    return (weights.swapaxes(0, 1)[:, :, None] @ bases)[:, :, 0]


def _layers(pieces: Pieces, operator: Row, divisor: Floats) -> Iterator[tuple[Pieces, Row, Floats]]:
    """Yield the last arguments of `_gram` for the points at each node of the last direction."""
    rule = pieces.rule

    def part(values: Floats, n: int) -> Floats:
        is_constant = np.ndim(values) == 0 or len(values) == 1
        return values if is_constant else np.split(values, rule.shape[-1])[n]

    for n in range(rule.shape[-1]):
        nodes, weights = ((*axes[:-1], axes[-1][n : n + 1]) for axes in (rule.nodes, rule.weights))
        layer = replace(pieces, rule=replace(rule, nodes=nodes, weights=weights))
        yield layer, [(along, part(c, n)) for along, c in operator], part(divisor, n)


def _gram(
    degree: tuple[int, ...], components: int, pieces: Pieces, operator: Row, divisor: Floats
) -> Floats:
    """[owners, n, n] the integrals ∫ operator(v_i) operator(v_j) / divisor over each owner."""
    size = components * int(np.prod(np.add(degree, 1)))
    result = np.zeros((pieces.owner[-1] + 1, size, size))
    has_layers = pieces.rule.shape[-1] > 1 and type(pieces) is Pieces
    if has_layers and len(pieces.rule.product) * size > HUGE:
        layers = _layers(pieces, operator, divisor)
        return sum((_gram(degree, components, *layer) for layer in layers), result)
    scale = np.sqrt(abs(pieces.weights / divisor))
    for batch in batches(len(pieces), 2**19 // (size * len(pieces.rule.product))):
        part = pieces[batch]
        terms = [(along, c[:, batch]) for along, c in operator if not pointwise.is_zero(c)]
        values = applied(part, degree, components, terms, scale[:, batch])
        result[part.owner[0] : part.owner[-1] + 1] += part.total(values.mT @ values, axis=0)
    return result


def element_forms(samples: Samples[ElementData], degree: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The matrices [elements, n, n] of the quadratic forms h² ‖r(v) - f‖² and ⦀v⦀²."""
    pieces, data = samples.pieces, samples.data
    n = len(data.components)
    grams = (_gram(degree, n, pieces, data.operator(i), data.abs_det) for i in range(n))
    residual = reduce(np.add, grams)
    residual *= pieces.total(pieces.integral(data.abs_det))[:, None, None] ** (2 / len(degree))
    energy = legendre_matrices(degree, n, pieces, data.energy_terms())
    # A constant may have no energy and no residual. This makes its quotient 0.
    diagonal = np.einsum("nii->ni", energy)
    diagonal += 1e-200 + (LEAST_ENERGY * diagonal if n > 1 else 0)
    return residual, energy


@kernel("void(f8[:, :, ::1], f8[:, :, ::1], f8, b1[::1])")
def _eigenvalues_below(top: Floats, bottom: Floats, limit: float, definite: Bools) -> None:
    """Add a flag in `definite` [elements] where limit · bottom - top is positive definite.

    All eigenvalues of top v = λ bottom v are then below the limit. Gaussian elimination decides.
    """
    size = top.shape[1]
    matrix = np.empty((size, size))
    for n in range(len(top)):
        if definite[n]:
            continue
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = limit * bottom[n, i, j] - top[n, i, j]
        definite[n] = True
        for k in range(size - 1, -1, -1):
            if not matrix[k, k] > 0:
                definite[n] = False
                break
            scale = -1 / matrix[k, k]
            for i in range(k):
                add_run(matrix, i * size, matrix, k * size, i + 1, scale * matrix[k, i])


def _largest_eigenvalues(top: Floats, bottom: Floats, bounds: Floats) -> Floats:
    """[elements] the largest λ with top v = λ bottom v, for matrices [elements, n, n].

    If a value is below one of the ascending `bounds`, the first such bound is returned in its
    place, since that is far quicker to show. All values are infinite if a `bottom` that has to be
    factored is not positive definite.
    """
    is_bounded, values = np.zeros(len(top), dtype=bool), np.empty(len(top))
    for bound in bounds:
        values[~is_bounded] = bound
        _eigenvalues_below(top, bottom, bound, is_bounded)
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(bottom[~is_bounded]))
    # This happens on a degenerate element, or for a negative reaction.
    except np.linalg.LinAlgError:
        return np.full(len(top), np.inf)
    values[~is_bounded] = np.linalg.eigvalsh(inverse @ top[~is_bounded] @ inverse.mT)[:, -1]
    return values


def _face_weights(mesh: Mesh, faces: list[Faces], h: Floats) -> Floats:
    """[elements, 2d] the factor of ‖flux‖² on each face of each element.

    It is h on the boundary, 2 (h + h of the largest neighbour) inside, and 0 on a face that is not
    among `faces`.
    """
    weights = np.zeros((len(mesh), 2 * mesh.dim))
    for face_set in (group.where for group in faces):
        index = face_set.elements, 2 * face_set.normal + face_set.side
        if face_set.neighbors is None:
            weights[index] = h[face_set.elements]
        else:
            both = 2 * (h[face_set.elements] + h[face_set.neighbors])
            np.maximum.at(weights, index, both)
            far_normal, far_end = face_set.far
            np.maximum.at(weights, (face_set.neighbors, 2 * far_normal + far_end), both)
    return weights


def flux_operator(faces: Faces, weights: Sequence[pointwise.Entry]) -> Row:
    """The flux through some faces, from their `inner` or `outer` weights, with any Robin term."""
    dim, robin = faces.where.mesh.dim, faces.samples.data.robin
    row: Row = [(divmod(k, dim), weight) for k, weight in enumerate(weights)]
    return row if robin is None else [*row, ((faces.component,), robin)]


def _free_faces(problem: Problem, where: FaceSet) -> Iterator[Faces]:
    """The flux of each component on those of some faces on which no Dirichlet data fix it."""
    mesh, end = where.mesh, where.side[0]

    def lie_on(sides: tuple[int, ...]) -> Bools:
        elements, ends = mesh.touching(sides, where.normal)
        return np.isin(where.elements, elements[ends == end])

    for one in problem.by_component:
        robin, fixed = lie_on(one.robin_sides), lie_on(one.dirichlet_sides)
        kinds: list[tuple[FaceSet, tuple[Name, ...]]]
        kinds = [(where[~robin & ~fixed], ("diffusion",)), (where[robin], ("diffusion", "robin"))]
        for subset, names in kinds:
            yield from sample_faces(one, subset, names, _scheme(mesh)) if len(subset) else ()


def _face_forms(problem: Problem, mesh: Mesh, elements: Ints, weights: Floats) -> Floats:
    """[2, elements, n, n] what the faces add to the matrices of the indicator and the energy.

    The first is the weighted ‖flux‖², and the second is ∫ α v² on Robin sides. `elements` must be
    sorted, and `weights` is [elements, 2d].
    """
    basis = mesh.degree, problem.components
    size = problem.components * int(np.prod(np.add(mesh.degree, 1)))
    total = np.zeros((2, len(elements), size, size))
    for face in np.flatnonzero(weights.any(axis=0)).tolist():
        weighted, (k, end) = np.flatnonzero(weights[:, face]), divmod(face, 2)
        where = FaceSet(mesh, k, elements[weighted], np.full(len(weighted), end))
        for faces in _free_faces(problem, where):
            pieces, data, own = faces.samples.pieces, faces.samples.data, (faces.component,)
            rows = np.searchsorted(elements, faces.where.elements)
            if data.robin is not None:
                total[1, rows] += legendre_matrices(*basis, pieces, [Product(data.robin, own, own)])
            top = _gram(*basis, pieces, flux_operator(faces, data.inner), data.area)
            total[0, rows] += weights[rows, face, None, None] * top
    return total


class Lipschitz:
    """Computes the estimator's Lipschitz constant Λ₀ on the successive meshes of a run.

    An element that has not changed since the last call keeps its eigenvalue, or its bound on it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._last: tuple[Mesh, Floats, Floats, Bools] | None = None

    def __call__(
        self, mesh: Mesh, faces: list[Faces], h: Floats, groups: Sequence[Group] = ()
    ) -> float:
        """The constant Λ₀ of a mesh.

        Args:
            faces: the faces on which the estimator has a flux term.
            h: [elements] the element sizes.
            groups: data that were already sampled on elements, to be reused where possible.
        """
        if self.problem.is_fourth_order:
            return NOMINAL_LAMBDA0
        weights, values = _face_weights(mesh, faces, h), np.full(len(mesh), np.nan)
        exact, largest = np.zeros(len(mesh), dtype=bool), 0.0
        if self._last is not None:
            old_mesh, old_weights, old_values, old_exact = self._last
            origin, largest = mesh.ancestors(old_mesh), old_values.max()
            same = (origin >= 0) & (old_mesh.level[origin] == mesh.level)
            same &= (old_weights[origin] == weights).all(axis=1)
            values[same], exact[same] = old_values[origin[same]], old_exact[origin[same]]
        wanted = np.flatnonzero(np.isnan(values))
        # The second pass returns to the elements whose bound exceeds every computed eigenvalue.
        for _ in range(2):
            bounds = BOUNDS * largest if 0 < largest < np.inf else np.empty(0)
            if len(wanted):
                models, model = self._models(mesh, wanted, weights, h)
                values[wanted] = self._eigenvalues(mesh, models, weights, bounds, groups)[model]
                exact[wanted] = ~np.isin(values[wanted], bounds)
            largest = values[exact].max(initial=0)
            wanted = np.flatnonzero(values > largest)
        self._last = mesh, weights, values, exact
        if not self.problem.is_only_norm:
            return float(values.max())
        # The eigenvalues are then those of the norm, and only the operator's size is known.
        unit = self.problem.data.equation.Discretisation.estimator_unit(self.problem)
        return float(values.max() * unit**2)

    def _models(self, mesh: Mesh, elements: Ints, weights: Floats, h: Floats) -> tuple[Ints, Ints]:
        """One model for each set of `elements` with equal eigenvalues, and each element's model.

        Elements share a model only if the map is affine and the coefficients are constant.
        """
        if not self.problem.has_constant_form:
            return elements, np.arange(len(elements))
        traits = np.hstack([mesh.widths(elements), weights[elements]]) / h[elements, None]
        traits = np.column_stack([traits, mesh.patch[elements]])
        if self.problem.has("convection", "reaction"):  # the eigenvalue then depends on the size
            traits = np.column_stack([traits, h[elements]])
        # α may vary, so an element with a face term is its own model.
        if self.problem.robin_sides:
            traits = np.column_stack([traits, elements * weights[elements].any(axis=1) + 1])
        key = np.log(traits + 1e-300).round(9) @ np.sqrt(np.arange(traits.shape[1]) + np.pi)
        _, models, model = np.unique(key, return_index=True, return_inverse=True)
        return elements[models], model

    def _eigenvalues(
        self, mesh: Mesh, elements: Ints, weights: Floats, bounds: Floats, groups: Sequence[Group]
    ) -> Floats:
        """[elements] the largest eigenvalue of each element, or the first of `bounds` above it."""
        scheme, values = _scheme(mesh), np.empty(len(mesh))
        # The extra entry serves the index -1, which a group has for an element that is gone.
        wanted = np.zeros(len(mesh) + 1, dtype=bool)
        wanted[elements] = True

        def solve(part: Ints, samples: Samples[ElementData]) -> None:
            top, bottom = element_forms(samples, mesh.degree)
            if weights[part].any():
                order = np.argsort(part)
                on_faces = _face_forms(self.problem, mesh, part[order], weights[part[order]])
                top[order] += on_faces[0]
                bottom[order] += on_faces[1]
            values[part] = _largest_eigenvalues(top, bottom, bounds)

        def reuse(group: Group) -> None:
            """Solve on the elements of a group whose samples have a single piece.

            The others are sampled anew, as the source may have needed far more pieces than the
            coefficients do.
            """
            chosen = wanted[group.elements]
            if chosen.any() and (chosen := chosen & (np.diff(group.samples.starts()) == 1)).any():
                subset = group.only(chosen)
                solve(subset.elements, subset.samples)
                wanted[subset.elements] = False

        def sample(batch: Ints) -> None:
            for part, samples in sample_elements(self.problem, mesh, batch, scheme, ()):
                solve(part, samples)

        in_parallel(reuse, () if self.problem.has_constant_form else groups)
        in_parallel(sample, element_batches(mesh, np.flatnonzero(wanted), scheme))
        return values[elements]
