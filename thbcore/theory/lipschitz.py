"""Λ₀ with Σ_Q |ε(V, Q) - ε(W, Q)|² ≤ Λ₀ ⦀V - W⦀², from an eigenproblem on each element.

Without face terms it is the largest h² ‖r(v) - f‖² / ⦀v⦀²_Q over the polynomials v on Q,
which is sharp. A jump is bounded by J² ≤ 2 (flux² + flux²), one for each of its elements.
"""

from collections.abc import Sequence

import numpy as np

from thbcore.assembly.element_matrices import legendre_matrices
from thbcore.forms.equation import ElementData
from thbcore.forms.fields import Derivative
from thbcore.forms.pull_back import Product, folded
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.pieces import Pieces
from thbcore.quadrature.samples import Samples
from thbcore.sampling.elements import sample_elements
from thbcore.sampling.face_sets import FaceSet
from thbcore.sampling.faces import Faces, sample_faces
from thbcore.sampling.groups import Group
from thbcore.sampling.scheme import Scheme, element_batches
from thbcore.splines.mesh import Mesh
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.lanes import add_run
from thbcore.support.threads import in_parallel

FLOOR = 0.9  # of the last Λ₀; a smaller eigenvalue is only bounded

Operator = Sequence[tuple[Derivative, pointwise.Entry]]
"""Derivatives with their coefficients [points or 1, pieces]."""


def _scheme(mesh: Mesh) -> Scheme:
    return Scheme(Scheme.of(mesh.degree, "auto").points, True, "pieces")


def _applied(pieces: Pieces, degree: tuple[int, ...], operator: Operator, scale: Floats) -> Floats:
    """[pieces, points, n] an operator on the Legendre polynomials, times `scale`."""
    bases = np.stack([pieces.basis(degree, *along) for along, _ in operator], axis=2)
    weights = np.stack([c * scale for _, c in operator], axis=2)
    if len(bases) == 1:  # as for whole elements, which then share one product per point
        return (weights @ bases[0]).swapaxes(0, 1)
    return (weights.swapaxes(0, 1)[:, :, None] @ bases)[:, :, 0]


def _gram(pieces: Pieces, degree: tuple[int, ...], operator: Operator, divisor: Floats) -> Floats:
    """[owners, n, n] ∫ operator(v_i) operator(v_j) / divisor."""
    size = int(np.prod(np.add(degree, 1)))
    result, scale = (
        np.zeros((pieces.owner[-1] + 1, size, size)),
        np.sqrt(abs(pieces.weights / divisor)),
    )
    for batch in batches(len(pieces), 2**19 // (size * len(pieces.rule.product))):
        part = pieces[batch]
        terms = [(along, c[:, batch]) for along, c in operator if not pointwise.is_zero(c)]
        values = _applied(part, degree, terms, scale[:, batch])
        result[part.owner[0] : part.owner[-1] + 1] += part.total(values.mT @ values, axis=0)
    return result


def _element_forms(samples: Samples[ElementData], degree: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The matrices of h² ‖r(v) - f‖² and of ⦀v⦀²."""
    pieces, data = samples.pieces, samples.data
    residual = _gram(pieces, degree, data.operator(), data.abs_det)
    residual *= pieces.total(pieces.integral(data.abs_det))[:, None, None] ** (2 / len(degree))
    return residual, legendre_matrices(degree, pieces, folded(data.form()))


@kernel("void(f8[:, :, ::1], f8[:, :, ::1], f8, b1[::1])")
def _below(top: Floats, bottom: Floats, limit: float, found: Bools) -> None:
    """Whether limit · bottom - top is positive definite, by elimination."""
    size = top.shape[1]
    rest = np.empty((size, size))
    for n in range(len(top)):
        for i in range(size):
            for j in range(size):
                rest[i, j] = limit * bottom[n, i, j] - top[n, i, j]
        found[n] = True
        for k in range(size - 1, -1, -1):
            if not rest[k, k] > 0:
                found[n] = False
                break
            scale = -1 / rest[k, k]
            for i in range(k):
                add_run(rest, i * size, rest, k * size, i + 1, scale * rest[k, i])


def _largest_eigenvalues(top: Floats, bottom: Floats, floor: float) -> Floats:
    """Those below the floor are given as the floor, which is far quicker to show."""
    bottom[:, 0, 0] += 1e-200  # under diffusion alone, a constant has no energy and no residual
    low, values = np.zeros(len(top), dtype=bool), np.full(len(top), floor)
    if floor:
        _below(top, bottom, floor, low)
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(bottom[~low]))
    except np.linalg.LinAlgError:  # on a degenerate element, or for a negative reaction
        return np.full(len(top), np.inf)
    values[~low] = np.linalg.eigvalsh(inverse @ top[~low] @ inverse.mT)[:, -1]
    return values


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
                    form = [Product(data.robin, (), ())]
                    total[1, own] += legendre_matrices(mesh.degree, pieces, form)
                    flux.append(((), data.robin))
                top = _gram(pieces, mesh.degree, flux, data.area)
                total[0, own] += weights[own, face, None, None] * top
    return total


class Lipschitz:
    """Λ₀ of the meshes of a run. Each element keeps its eigenvalue, or a bound on it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._last: tuple[Mesh, Floats, Floats, Bools] | None = None

    def __call__(
        self, mesh: Mesh, faces: list[Faces], h: Floats, groups: Sequence[Group] = ()
    ) -> float:
        """Λ₀ of a mesh, given its faces with a flux term, its element sizes and any samples."""
        weights, values = _face_weights(mesh, faces, h), np.full(len(mesh), np.nan)
        sharp, largest = np.zeros(len(mesh), dtype=bool), 0.0
        if self._last is not None:
            old_mesh, old_weights, old_values, old_sharp = self._last
            origin, largest = mesh.ancestors(old_mesh), old_values.max()
            same = (origin >= 0) & (old_mesh.level[origin] == mesh.level)
            same &= (old_weights[origin] == weights).all(axis=1)
            values[same], sharp[same] = old_values[origin[same]], old_sharp[origin[same]]
        wanted = np.flatnonzero(np.isnan(values))
        for _ in range(2):  # the second time for the bounds that exceed every eigenvalue
            floor = FLOOR * largest if np.isfinite(largest) else 0.0
            if len(wanted):
                models, model = self._models(mesh, wanted, weights, h)
                values[wanted] = self._eigenvalues(mesh, models, weights, floor, groups)[model]
                sharp[wanted] = values[wanted] != floor
            largest = values[sharp].max(initial=0)
            wanted = np.flatnonzero(values > largest)
        self._last = mesh, weights, values, sharp
        return float(values.max())

    def _models(self, mesh: Mesh, elements: Ints, weights: Floats, h: Floats) -> tuple[Ints, Ints]:
        """Elements that stand for all that are similar, and which one each has."""
        if not self.problem.has_constant_form:
            return elements, np.arange(len(elements))
        looks = np.hstack([mesh.widths(elements), weights[elements]]) / h[elements, None]
        looks = np.column_stack([looks, mesh.patch[elements]])
        if self.problem.has("convection", "reaction"):  # the eigenvalue then depends on the size
            looks = np.column_stack([looks, h[elements]])
        if self.problem.robin_sides:  # and on α
            looks = np.column_stack([looks, elements * weights[elements].any(axis=1) + 1])
        key = np.log(looks + 1e-300).round(9) @ np.sqrt(np.arange(looks.shape[1]) + np.pi)
        _, models, model = np.unique(key, return_index=True, return_inverse=True)
        return elements[models], model

    def _eigenvalues(
        self, mesh: Mesh, elements: Ints, weights: Floats, floor: float, groups: Sequence[Group]
    ) -> Floats:
        scheme, values = _scheme(mesh), np.empty(len(mesh))
        wanted = np.zeros(len(mesh) + 1, dtype=bool)  # the last is for elements that are gone
        wanted[elements] = True

        def solve(part: Ints, samples: Samples[ElementData]) -> None:
            top, bottom = _element_forms(samples, mesh.degree)
            if weights[part].any():
                order = np.argsort(part)
                more = _face_forms(self.problem, mesh, part[order], weights[part[order]])
                top[order] += more[0]
                bottom[order] += more[1]
            values[part] = _largest_eigenvalues(top, bottom, floor)

        def reuse(group: Group) -> None:
            """Only whole elements: the source may need far more pieces than the coefficients."""
            chosen = wanted[group.elements]
            if chosen.any() and (chosen := chosen & (np.diff(group.samples.starts()) == 1)).any():
                some = group.only(chosen)
                solve(some.elements, some.samples)
                wanted[some.elements] = False

        def sample(batch: Ints) -> None:
            for part, samples in sample_elements(self.problem, mesh, batch, scheme, ()):
                solve(part, samples)

        in_parallel(reuse, () if self.problem.has_constant_form else groups)
        in_parallel(sample, element_batches(mesh, np.flatnonzero(wanted), scheme))
        return values[elements]
