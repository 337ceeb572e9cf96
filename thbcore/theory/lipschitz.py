"""Λ₀ with Σ_Q |ε(V, Q) - ε(W, Q)|² ≤ Λ₀ ⦀V - W⦀², from an eigenproblem on each element.

Without face terms it is the largest h² ‖div(A∇v)‖² / ⦀v⦀²_Q over the polynomials v on Q,
which is sharp. A jump is bounded by J² ≤ 2 (flux² + flux²), one for each of its elements.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from thbcore.assembly.faces import Faces, FaceSet, sample_faces
from thbcore.assembly.sampling import element_batches, rule_for, sample
from thbcore.loop.estimate import operator_terms
from thbcore.problem.problem import Problem, symmetric, vector
from thbcore.quadrature.pieces import Pieces, legendre
from thbcore.quadrature.samples import Samples
from thbcore.splines.mesh import Mesh
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints, batches
from thbcore.support.threads import in_parallel

Terms = Sequence[tuple[tuple[int, ...], pointwise.Entry]]
"""A differential operator: directions of derivatives, with coefficients [points or 1, pieces]."""


def _outer(slow: Floats, fast: Floats) -> Floats:
    product = slow[:, :, None, :, None] * fast[:, None, :, None, :]
    return product.reshape(len(slow), slow.shape[1] * fast.shape[1], -1)


def _applied(pieces: Pieces, degree: tuple[int, ...], terms: Terms, batch: slice) -> Floats:
    """[pieces, points, n - 1] an operator on the Legendre polynomials, the constant left out."""
    choices = np.array([which[batch] for _, _, which in pieces.lines])
    if (choices == choices[:, :1]).all():
        choices = choices[:, :1]
    total: pointwise.Entry = 0.0
    for along, coefficient in terms:
        if not pointwise.is_zero(coefficient):
            tables = [
                pieces.table(legendre, k, p, along.count(k))[choices[k]]
                for k, p in enumerate(degree)
            ]
            total = total + coefficient.T[batch, :, None] * reduce(_outer, tables[::-1])[:, :, 1:]
    return total


def _gram(
    pieces: Pieces, degree: tuple[int, ...], pairs: Sequence[tuple[Terms, Terms]], weight: Floats
) -> Floats:
    """[owners, n - 1, n - 1] Σ ∫ weight · left(v_i) right(v_j)."""
    size = int(np.prod(np.add(degree, 1))) - 1
    result = np.zeros((pieces.owner[-1] + 1, size, size))
    weights = (pieces.weights * weight).T[:, :, None]
    for batch in batches(len(pieces), 2**18 // (size * len(pieces.rule.product))):
        part = pieces[batch]
        for left, right in pairs:
            a = _applied(pieces, degree, left, batch)
            b = a if right is left else _applied(pieces, degree, right, batch)
            result[np.unique(part.owner)] += part.total(
                (a * weights[batch]).swapaxes(1, 2) @ b, axis=0
            )
    return result


def _element_forms(samples: Samples, degree: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The matrices of h² ‖div(A∇v)‖² and of ⦀v⦀²."""
    pieces, fields, dim = samples.pieces, samples.fields, len(degree)
    operator, one = operator_terms(fields), np.ones((1, len(pieces)))
    volume = pieces.total(pieces.integral(fields["density"]))
    residual = _gram(pieces, degree, [(operator, operator)], 1 / fields["density"])
    rows = symmetric(fields, "metric", dim)
    pairs = [([((a,), one)], [((b,), g) for b, g in enumerate(rows[a])]) for a in range(dim)]
    return residual * volume[:, None, None] ** (2 / dim), _gram(pieces, degree, pairs, one)


def _largest_eigenvalues(top: Floats, bottom: Floats) -> Floats:
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(bottom))
    except np.linalg.LinAlgError:  # on a degenerate element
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
            np.maximum.at(weights, (where.neighbors, 2 * where.normal + 1 - where.side), both)
    return weights


def _face_forms(problem: Problem, mesh: Mesh, elements: Ints, weights: Floats) -> pointwise.Entry:
    size = int(np.prod(np.add(mesh.degree, 1))) - 1
    total = np.zeros((len(elements), size, size))
    for face in np.flatnonzero(weights.any(axis=0)).tolist():
        which = np.flatnonzero(weights[:, face])
        where = FaceSet(mesh, face // 2, elements[which], np.full(len(which), face % 2))
        grams = []
        for group in sample_faces(problem, where, "auto", ("A",)):
            fields = group.samples.fields
            flux = [((a,), g) for a, g in enumerate(vector(fields, "inner", mesh.dim))]
            grams.append(
                _gram(group.samples.pieces, mesh.degree, [(flux, flux)], 1 / fields["area"])
            )
        total[which] += weights[which, face, None, None] * np.concatenate(grams)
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
            key = np.log(looks + 1e-300).round(9) @ np.sqrt(np.arange(looks.shape[1]) + np.pi)
            _, models, model = np.unique(key, return_index=True, return_inverse=True)
            values[fresh] = self._eigenvalues(mesh, fresh[models], weights)[model]
        elif len(fresh):
            values[fresh] = self._eigenvalues(mesh, fresh, weights)
        self._last = mesh, weights, values
        return float(values.max())

    def _eigenvalues(self, mesh: Mesh, elements: Ints, weights: Floats) -> Floats:
        rule = rule_for(mesh.degree, "auto")

        def solve(batch: Ints) -> Floats:
            values = []
            for part, samples in sample(self.problem, mesh, batch, rule, True, (), survey=False):
                top, bottom = _element_forms(samples, mesh.degree)
                top += _face_forms(self.problem, mesh, part, weights[part])
                values.append(_largest_eigenvalues(top, bottom))
            return np.concatenate(values)

        return np.concatenate(
            in_parallel(solve, element_batches(mesh, elements, rule, survey=False))
        )
