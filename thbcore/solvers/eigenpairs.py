"""The lowest eigenvalues of K x = Λ M x, by scipy's eigensolvers, without skipping any.

LOBPCG improves the eigenvectors of the mesh before. It would keep to those even if a finer mesh has
another eigenvalue below them, as when that one has another symmetry. So a random vector is then
driven to the lowest eigenvalue that is left, and joins them if that lies among theirs or close by.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh
from scipy.sparse.linalg import lobpcg

from thbcore.solvers.symmetric import INDEFINITE, Operator
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import BreakdownError

DENSE = 200  # up to this many unknowns, or eight for each eigenvalue, the matrices are dense
NEAR = 0.03  # higher eigenvalues within this relative distance of the last are computed too,
MOST_NEAR = 6  # up to this many
# The residual falls by this factor. The marking's rule for ties needs the indicators that closely.
REDUCTION = 1e-8
# The random vector has found the lowest eigenvalue when a lower eigenvector can make up no more
# than about this share of it.
HIDDEN_SHARE = 1e-2
ROUNDS, STEPS = 25, 40  # LOBPCG is restarted after so many steps, which clears its round-off


@dataclass(frozen=True)
class Pencil:
    """The two symmetric matrices of an eigenproblem, as functions of vectors [unknowns]."""

    stiffness: Operator
    mass: Operator
    precondition: Operator  # an approximate inverse of K, or of K + σM if K is not definite
    scale: Floats  # [unknowns] about the square roots of K's diagonal
    dense: Callable[[], tuple[Floats, Floats]]  # K and M as arrays
    null_space: Floats  # [unknowns, n] the vectors that K maps to zero, orthonormal in M
    unit: float  # about the least gap between eigenvalues that a domain of this size suggests


class Eigenpairs(NamedTuple):
    """Eigenvalues in ascending order, with their eigenvectors."""

    values: Floats
    vectors: Floats  # [unknowns, values], orthonormal in M
    steps: int = 0  # the applications of the preconditioner


def _by_columns(operator: Operator, vectors: Floats) -> Floats:
    """An operator applied to each column of an array."""
    images = np.empty(vectors.shape, order="F")
    for n, column in enumerate(vectors.T):
        images[:, n] = operator(np.ascontiguousarray(column))
    return images


def ritz_pairs(pencil: Pencil, vectors: Floats) -> Eigenpairs:
    """The eigenpairs of the problem on the span of some independent vectors."""
    small = (vectors.T @ _by_columns(matrix, vectors) for matrix in (pencil.stiffness, pencil.mass))
    values, combinations = eigh(*small)
    return Eigenpairs(values, vectors @ combinations)


def _dense_pairs(pencil: Pencil, count: int) -> Eigenpairs:
    """The lowest eigenpairs, by a direct method.

    On a deep mesh M is nearly singular. So the largest 1 / (Λ + σ) are found, with a shift σ that
    makes K + σM definite.
    """
    stiffness, mass = (matrix / np.outer(pencil.scale, pencil.scale) for matrix in pencil.dense())
    wanted = max(len(mass) - count, 0), len(mass) - 1
    for shift in pencil.unit * np.logspace(0, 30, 31):
        with suppress(LinAlgError):
            vectors = eigh(mass, stiffness + shift * mass, subset_by_index=wanted)[1]
            return ritz_pairs(pencil, vectors / pencil.scale[:, None])
    raise BreakdownError(INDEFINITE)


class _Lobpcg:
    """scipy's LOBPCG on a pencil that is scaled to a unit diagonal, with a count of its steps."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.scale, self.steps = pencil, pencil.scale[:, None], 0

    def _stiffness(self, y: Floats) -> Floats:
        return _by_columns(self.pencil.stiffness, y / self.scale) / self.scale

    def _mass(self, y: Floats) -> Floats:
        return _by_columns(self.pencil.mass, y / self.scale) / self.scale

    def _precondition(self, residual: Floats) -> Floats:
        self.steps += residual.shape[1]
        return _by_columns(self.pencil.precondition, residual * self.scale) * self.scale

    def _residuals(self, values: Floats, y: Floats) -> Floats:
        return self._stiffness(y) - values * self._mass(y)

    def _round(
        self, y: Floats, known: Floats, tolerance: float, steps: int
    ) -> tuple[Floats, Floats]:
        """Some steps from the scaled vectors y, in the complement of the vectors `known`."""
        constraints = known * self.scale if known.size else None
        with warnings.catch_warnings(action="ignore"):  # the callers judge the result themselves
            matrices = self._mass, self._precondition, constraints
            return lobpcg(self._stiffness, y, *matrices, tolerance, steps, largest=False)

    def converged(self, start: Floats, reduction: float) -> Eigenpairs:
        """The eigenpairs that LOBPCG reaches from some vectors, outside the null space."""
        values, vectors, _ = ritz_pairs(self.pencil, start)
        y = vectors * self.scale
        first = residual = np.linalg.norm(self._residuals(values, y), axis=0).max()
        for _ in range(ROUNDS):
            floor = 4 * EPS * np.linalg.norm(y, axis=0).max()
            if residual <= (tolerance := max(reduction * first, floor)):
                break
            values, y = self._round(y, self.pencil.null_space, tolerance, STEPS)
            before, residual = residual, np.linalg.norm(self._residuals(values, y), axis=0).max()
            if before / 2 < residual < 1e3 * floor:  # round-off has stalled it
                break
        else:
            raise BreakdownError(f"the eigensolver did not converge in {ROUNDS * STEPS} steps")
        return Eigenpairs(values, y / self.scale)

    def next_lowest(self, known: Floats, last: float, seed: int) -> tuple[float, Floats]:
        """Roughly the lowest eigenpair in the complement of some eigenvectors.

        It is sought until no eigenvalue below `last` can hide behind it. Such an eigenvector adds
        its share times its distance to the residual.
        """
        noise = np.random.default_rng(seed).normal(size=(len(known), 1))
        y = self._precondition(self._mass(self._precondition(noise)))
        for steps in range(4, 2 * STEPS, 2):  # the first round mostly suffices
            (value,), y = self._round(y, known, 1e-300, steps)
            residual = self._residuals(value, y)
            size = max(abs(value), abs(last), self.pencil.unit)
            distance = np.sqrt(abs(residual.T @ self._precondition(residual)).item() * size)
            if value < last or distance <= HIDDEN_SHARE * max(value - last, NEAR * size):
                break
        return value, y / self.scale


def lowest_eigenpairs(
    pencil: Pencil, count: int, start: Floats | None, reduction: float = REDUCTION
) -> Eigenpairs:
    """The lowest `count` eigenpairs, followed by those of any eigenvalues near the last of them.

    Args:
        start: [unknowns, n] independent approximations of some low eigenvectors.
        reduction: the factor by which the residual of `start` is to fall.
    """
    size, zeros = pencil.null_space.shape

    def window(values: Floats) -> float:
        return values[count - 1] + NEAR * max(abs(values[count - 1]), pencil.unit)

    def trimmed(values: Floats, vectors: Floats, steps: int) -> Eigenpairs:
        values[:zeros], vectors[:, :zeros] = 0, pencil.null_space[:, : len(values)]
        kept = min((values <= window(values)).sum(), count + MOST_NEAR)
        return Eigenpairs(values[:kept], vectors[:, :kept], steps)

    if size <= max(DENSE, 8 * (count + MOST_NEAR)):
        return trimmed(*_dense_pairs(pencil, max(count + MOST_NEAR, zeros)))
    if count <= zeros:
        return Eigenpairs(np.zeros(zeros), pencil.null_space)
    solver, block = _Lobpcg(pencil), _filled(pencil, count - zeros, start)
    for seed in range(1, 2 * (count + MOST_NEAR)):
        # A start that is partly random is far off, so the reduction is then needed twice.
        for _ in range(1 if seed == 1 and start is not None and start.shape[1] >= count else 2):
            values, block, _ = solver.converged(block, reduction)
        values, vectors = np.append(np.zeros(zeros), values), np.hstack([pencil.null_space, block])
        value, vector = solver.next_lowest(vectors, values[count - 1], seed)
        is_full = len(values) >= count + MOST_NEAR and value >= values[count - 1]
        if value > window(values) or is_full:
            return trimmed(values, vectors, solver.steps)
        block = np.hstack([block, vector])
    raise BreakdownError("the eigensolver keeps finding lower eigenvalues")


def _filled(pencil: Pencil, count: int, start: Floats | None) -> Floats:
    """At least `count` vectors outside the null space: those of a start, and smooth random ones."""
    null = pencil.null_space

    def outside(vectors: Floats) -> Floats:
        return vectors - null @ (_by_columns(pencil.mass, null).T @ vectors)

    block = outside(np.empty((len(null), 0)) if start is None else start)
    if null.size:  # this drops the constants, which are orthonormal to the others
        block = block[:, (block * _by_columns(pencil.mass, block)).sum(axis=0) > 0.5]
    noise = np.random.default_rng(0).normal(size=(len(null), max(count - block.shape[1], 0)))
    smooth = _by_columns(pencil.precondition, noise * pencil.scale[:, None])
    return np.hstack([block, outside(smooth)])
