"""Λ₀ with Σ_Q |ε(V, Q) - ε(W, Q)|² ≤ Λ₀ ⦀V - W⦀², from an eigenproblem on each element.

Without face terms it is the largest h² ‖r(v) - f‖² / ⦀v⦀²_Q over the polynomials v on Q,
which is sharp. A jump is bounded by J² ≤ 2 (flux² + flux²), one for each of its elements.
"""

from collections.abc import Sequence

import numpy as np

from thbcore.assembly.elements import ElementData, sample_elements
from thbcore.assembly.face_sets import FaceSet
from thbcore.assembly.faces import Faces, sample_faces
from thbcore.assembly.sampling import Scheme, element_batches
from thbcore.assembly.terms import Derivative
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.pieces import Pieces
from thbcore.quadrature.samples import Samples
from thbcore.splines.mesh import Mesh
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints, batches
from thbcore.support.threads import in_parallel

Operator = Sequence[tuple[Derivative, pointwise.Entry]]
"""Derivatives with their coefficients [points or 1, pieces]."""


def _scheme(mesh: Mesh) -> Scheme:
    return Scheme(Scheme.of(mesh.degree, "auto").points, True, "pieces")


def _applied(pieces: Pieces, degree: tuple[int, ...], operator: Operator, batch: slice) -> Floats:
    """[pieces, points, n] an operator on the Legendre polynomials."""
    terms = [(along, c.T[batch]) for along, c in operator if not pointwise.is_zero(c)]
    bases = np.stack([pieces.basis(degree, *along) for along, _ in terms], axis=2)
    shape = len(pieces), bases.shape[1]
    weights = np.stack([np.broadcast_to(c, shape) for _, c in terms], axis=2)
    if len(bases) == 1:  # as for whole elements, which then share one product per point
        return (weights.swapaxes(0, 1) @ bases[0]).swapaxes(0, 1)
    return (weights[:, :, None] @ bases)[:, :, 0]


def _gram(
    pieces: Pieces,
    degree: tuple[int, ...],
    pairs: Sequence[tuple[Operator, Operator]],
    weight: Floats,
) -> Floats:
    """[owners, n, n] Σ ∫ weight · left(v_i) right(v_j)."""
    size = int(np.prod(np.add(degree, 1)))
    result = np.zeros((pieces.owner[-1] + 1, size, size))
    weights = (pieces.weights * weight).T[:, :, None]
    for batch in batches(len(pieces), 2**18 // (size * len(pieces.rule.product))):
        part = pieces[batch]
        for left, right in pairs:
            a = _applied(part, degree, left, batch)
            b = a if right is left else _applied(part, degree, right, batch)
            result[np.unique(part.owner)] += part.total(
                (a * weights[batch]).swapaxes(1, 2) @ b, axis=0
            )
    return result


def _element_forms(samples: Samples[ElementData], degree: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The matrices of h² ‖r(v) - f‖² and of ⦀v⦀²."""
    pieces, data = samples.pieces, samples.data
    operator, form, one = data.operator(), data.form(), np.ones((1, len(pieces)))
    squares = pieces.total(pieces.integral(data.density))[:, None, None] ** (2 / len(degree))
    pairs = [
        ([(along, one)], [(trial, c) for c, trial, test in form if test == along])
        for along in dict.fromkeys(test for _, _, test in form)
    ]
    residual = _gram(pieces, degree, [(operator, operator)], 1 / data.density)
    return squares * residual, _gram(pieces, degree, pairs, one)


def _largest_eigenvalues(top: Floats, bottom: Floats) -> Floats:
    bottom[:, 0, 0] += 1e-200  # under diffusion alone, a constant has no energy and no residual
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(bottom))
    except np.linalg.LinAlgError:  # on a degenerate element, or for a negative reaction
        return np.full(len(top), np.inf)
    return np.linalg.eigvalsh(inverse @ top @ inverse.swapaxes(1, 2))[:, -1]


def _face_weights(mesh: Mesh, faces: list[Faces], h: Floats) -> Floats:
    """[elements, 2d] the factor of ‖flux‖² on each face of each element."""
    weights = np.zeros((len(mesh), 2 * mesh.dim))
    for where in (group.where for group in faces):
        own = where.elements, 2 * where.normal + where.side
        if where.neighbors is None:
            weights[own] = h[where.elements]
        else:
            both = 2 * (h[where.elements] + h[where.neighbors])
            np.maximum.at(weights, own, both)
            np.maximum.at(weights, (where.neighbors, 2 * where.far[0] + where.far[1]), both)
    return weights


def _face_forms(problem: Problem, mesh: Mesh, elements: Ints, weights: Floats) -> Floats:
    """[2, elements, n, n] the parts of the two matrices on faces."""
    size = int(np.prod(np.add(mesh.degree, 1)))
    total = np.zeros((2, len(elements), size, size))
    for face in np.flatnonzero(weights.any(axis=0)).tolist():
        which, (k, end) = np.flatnonzero(weights[:, face]), divmod(face, 2)
        where = FaceSet(mesh, k, elements[which], np.full(len(which), end))
        elements_on, ends = mesh.touching(problem.robin_sides, k)
        robin = np.isin(where.elements, elements_on[ends == end])
        kinds: list[tuple[FaceSet, tuple[Name, ...]]]
        kinds = [(where[~robin], ("diffusion",)), (where[robin], ("diffusion", "robin"))]
        for some, names in kinds:
            for faces in sample_faces(problem, some, _scheme(mesh), names) if len(some) else ():
                pieces, data = faces.samples.pieces, faces.samples.data
                flux: list[tuple[Derivative, Floats]] = [
                    ((a,), g) for a, g in enumerate(data.inner)
                ]
                own = np.searchsorted(elements, faces.where.elements)
                if data.robin is not None:
                    value: Operator = [((), np.ones((1, len(pieces))))]
                    total[1, own] += _gram(pieces, mesh.degree, [(value, value)], data.robin)
                    flux.append(((), data.robin))
                top = _gram(pieces, mesh.degree, [(flux, flux)], 1 / data.area)
                total[0, own] += weights[own, face, None, None] * top
    return total


class Lipschitz:
    """Λ₀ of the meshes of a run, solving each element's eigenproblem once."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._last: tuple[Mesh, Floats, Floats] | None = None

    def __call__(self, mesh: Mesh, faces: list[Faces], h: Floats) -> float:
        """Λ₀ of a mesh, given its faces with a flux term and its element sizes."""
        weights, values = _face_weights(mesh, faces, h), np.full(len(mesh), np.nan)
        if self._last is not None:
            old_mesh, old_weights, old_values = self._last
            origin = mesh.ancestors(old_mesh)
            same = (origin >= 0) & (old_mesh.level[origin] == mesh.level)
            same &= (old_weights[origin] == weights).all(axis=1)
            values[same] = old_values[origin[same]]
        fresh = np.flatnonzero(np.isnan(values))
        if self.problem.flat and len(fresh):  # similar elements have one eigenvalue
            looks = np.hstack([mesh.widths(fresh), weights[fresh]]) / h[fresh, None]
            looks = np.column_stack([looks, mesh.patch[fresh]])
            if self.problem.has("convection", "reaction"):  # which then depends on their size
                looks = np.column_stack([looks, h[fresh]])
            if self.problem.robin_sides:  # and on α
                looks = np.column_stack([looks, fresh * weights[fresh].any(axis=1) + 1])
            key = np.log(looks + 1e-300).round(9) @ np.sqrt(np.arange(looks.shape[1]) + np.pi)
            _, models, model = np.unique(key, return_index=True, return_inverse=True)
            values[fresh] = self._eigenvalues(mesh, fresh[models], weights)[model]
        elif len(fresh):
            values[fresh] = self._eigenvalues(mesh, fresh, weights)
        self._last = mesh, weights, values
        return float(values.max())

    def _eigenvalues(self, mesh: Mesh, elements: Ints, weights: Floats) -> Floats:
        scheme, values = _scheme(mesh), np.empty(len(mesh))

        def solve(batch: Ints) -> None:
            for part, samples in sample_elements(self.problem, mesh, batch, scheme, ()):
                top, bottom = _element_forms(samples, mesh.degree)
                if weights[part].any():
                    more = _face_forms(self.problem, mesh, part, weights[part])
                    top, bottom = top + more[0], bottom + more[1]
                values[part] = _largest_eigenvalues(top, bottom)

        in_parallel(solve, element_batches(mesh, np.sort(elements), scheme))
        return values[elements]
