"""The lowest eigenvalues of K x = Λ M x, by scipy's eigensolvers, without skipping any.

LOBPCG improves the eigenvectors of the mesh before. It would keep to those even if a finer mesh has
another eigenvalue below them, as when that one has another symmetry. So a random vector is then
driven to the lowest eigenvalue that is left, and joins them if that lies among theirs or close by.

LOBPCG is slow if the elements are stretched, or the eigenvalues lie close together beside their
size. A sparse factorisation then takes over, if the problem is not too large for it.
"""

import warnings
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError
from scipy.sparse.linalg import lobpcg

from thbcore.galerkin.solvers.pencil import (
    MOST_NEAR,
    NEAR,
    NO_CONVERGENCE,
    Eigenpairs,
    Pencil,
    by_columns,
    check_order,
    dense_pairs,
    lanczos_pairs,
    polished,
    quotients,
    ritz_pairs,
    shift_below,
)
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import AlgebraError

DENSE = 200  # up to this many unknowns, or eight for each eigenvalue, the matrices are dense
# The residual falls by this factor. The marking's rule for ties needs the indicators that closely.
REDUCTION = 1e-8
# The random vector has found the lowest eigenvalue when a lower eigenvector can make up no more
# than about this share of it.
HIDDEN_SHARE = 1e-2
ROUNDS, STEPS = 25, 40  # LOBPCG is restarted after so many steps, which clears its round-off
SLOW = 0.1  # a round is slow if it leaves more than this share of the residual
PATIENCE = 20  # the search for the next eigenvalue is slow when its rounds have this many steps
NOISE = 1e-3  # that is added to the start of a round, as a share of its residual


class _Lobpcg:
    """scipy's LOBPCG on a pencil that is scaled to a unit diagonal, with a count of its steps."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.scale, self.steps = pencil, pencil.scale[:, None], 0

    def _stiffness(self, y: Floats) -> Floats:
        return by_columns(self.pencil.stiffness, y / self.scale) / self.scale

    def _mass(self, y: Floats) -> Floats:
        return by_columns(self.pencil.mass, y / self.scale) / self.scale

    def _precondition(self, residual: Floats) -> Floats:
        self.steps += residual.shape[1]
        return by_columns(self.pencil.precondition, residual * self.scale) * self.scale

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

    def _with_noise(self, values: Floats, y: Floats) -> Floats:
        """Several vectors, changed a little so that their residuals are independent.

        LOBPCG gives up on dependent ones. The eigenvectors of the mesh before have such residuals
        if the refinement has added fewer functions than there are vectors.
        """
        if y.shape[1] == 1:
            return y
        noise = np.random.default_rng(self.steps).normal(size=y.shape) / np.sqrt(len(y))
        return y + NOISE * np.linalg.norm(self._residuals(values, y), axis=0) * noise

    def converged(self, start: Floats, reduction: float) -> Eigenpairs:
        """The eigenpairs that LOBPCG reaches from some vectors, outside the null space."""
        values, vectors, _ = ritz_pairs(self.pencil, start)
        y = vectors * self.scale
        first = residual = np.linalg.norm(self._residuals(values, y), axis=0).max()
        steps = STEPS
        for _ in range(ROUNDS):
            floor = 4 * EPS * np.linalg.norm(y, axis=0).max()
            if residual <= (tolerance := max(reduction * first, floor)):
                break
            y = self._with_noise(values, y)
            values, y = self._round(y, self.pencil.null_space, tolerance, steps)
            before, residual = residual, np.linalg.norm(self._residuals(values, y), axis=0).max()
            if before / 2 < residual < 1e3 * floor:  # round-off has stalled it
                break
            if residual > max(SLOW * before, tolerance, 1e3 * floor):
                if self.pencil.can_factor:
                    raise AlgebraError(NO_CONVERGENCE)
                # scipy returns the iterate with the least residual. If that is the start, another
                # round of the same length would only repeat this one.
                steps = min(2 * steps, 8 * STEPS)
        else:
            raise AlgebraError(NO_CONVERGENCE)
        return Eigenpairs(values, y / self.scale)

    def next_lowest(self, known: Eigenpairs, count: int, seed: int) -> tuple[float, Floats]:
        """Roughly the lowest eigenpair in the complement of some eigenvectors.

        It is sought until no eigenvalue below that of number `count` can hide behind it. Such an
        eigenvector adds its share times its distance to the residual.
        """
        last = known.values[count - 1]
        near = NEAR * self.pencil.size(last, known.vectors[:, count - 1])
        noise = np.random.default_rng(seed).normal(size=(len(known.vectors), 1))
        y = self._precondition(self._mass(self._precondition(noise)))
        for steps in range(4, 2 * STEPS, 2):  # the first round mostly suffices
            (value,), y = self._round(y, known.vectors, 1e-300, steps)
            residual = self._residuals(value, y)
            size = max(abs(value), abs(last), self.pencil.unit)
            distance = np.sqrt(abs(residual.T @ self._precondition(residual)).item() * size)
            if value < last or distance <= HIDDEN_SHARE * max(value - last, near):
                break
            if steps >= PATIENCE and self.pencil.can_factor:
                raise AlgebraError(NO_CONVERGENCE)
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
    solver = _Lobpcg(pencil)
    if count <= zeros:
        return Eigenpairs(np.zeros(zeros), pencil.null_space)
    if size <= max(DENSE, 8 * (count + MOST_NEAR)):
        pairs = _direct(pencil, count, dense_pairs(pencil, count))
    elif pencil.can_factor:
        pairs = _iterated_or_factored(solver, count, start, reduction)
    else:
        pairs = _iterated(solver, count, start, reduction)
        if pencil.loses_digits:
            pairs = polished(pencil, pairs.vectors, count, pencil.precondition)
    values, vectors, _ = _up_to_near(pencil, pairs, count)
    values[:zeros], vectors[:, :zeros] = 0, pencil.null_space
    if zeros:  # an eigenvalue that is nearly 0 may have been mixed with those that are
        null, others = pencil.null_space, vectors[:, zeros:]
        shares = by_columns(pencil.mass, null).T @ others
        others[:] = (others - null @ shares) / np.sqrt(1 - (shares**2).sum(axis=0))
    return Eigenpairs(values, vectors, solver.steps)


def _up_to_near(pencil: Pencil, pairs: Eigenpairs, count: int) -> Eigenpairs:
    """The first `count` of some eigenpairs, and those near the last of them."""
    near = (pairs.values <= pencil.near(pairs, count)).sum()
    return pairs.only(slice(min(near, count + MOST_NEAR)))


def _direct(pencil: Pencil, count: int, pairs: Eigenpairs) -> Eigenpairs:
    """The eigenpairs of the pencil, from those of its assembled matrices."""
    check_order(pencil, pairs)
    values, vectors, _ = _up_to_near(pencil, pairs, count)
    return polished(pencil, vectors, count, shift_below(pencil, values)[1].solve)


def _iterated_or_factored(
    solver: _Lobpcg, count: int, start: Floats | None, reduction: float
) -> Eigenpairs:
    """The result of LOBPCG, or else that of Lanczos' method.

    LOBPCG judges its residuals by their Euclidean norm, so it misses what lost digits do to them.
    """
    pencil = solver.pencil
    if not pencil.loses_digits:
        with suppress(AlgebraError, LinAlgError, ValueError):
            return _iterated(solver, count, start, reduction)
    guesses = np.zeros(1) if start is None else np.sort(quotients(pencil, start))
    return _direct(pencil, count, lanczos_pairs(pencil, count, guesses))


def _iterated(solver: _Lobpcg, count: int, start: Floats | None, reduction: float) -> Eigenpairs:
    """The result of `lowest_eigenpairs`, by LOBPCG."""
    pencil, zeros = solver.pencil, solver.pencil.null_space.shape[1]
    block = _filled(pencil, count - zeros, start)
    for seed in range(1, 2 * (count + MOST_NEAR)):
        # A start that is partly random is far off, so the reduction is then needed twice.
        for _ in range(1 if seed == 1 and start is not None and start.shape[1] >= count else 2):
            values, block, _ = solver.converged(block, reduction)
        pairs = Eigenpairs(np.append([0] * zeros, values), np.hstack([pencil.null_space, block]))
        value, vector = solver.next_lowest(pairs, count, seed)
        is_full = len(pairs.values) >= count + MOST_NEAR and value >= pairs.values[count - 1]
        if value > pencil.near(pairs, count) or is_full:
            return pairs
        block = np.hstack([block, vector])
    raise AlgebraError("the eigensolver keeps finding lower eigenvalues")


def _filled(pencil: Pencil, count: int, start: Floats | None) -> Floats:
    """At least `count` vectors outside the null space: those of a start, and smooth random ones."""
    null = pencil.null_space

    def outside(vectors: Floats) -> Floats:
        return vectors - null @ (by_columns(pencil.mass, null).T @ vectors)

    block = outside(np.empty((len(null), 0)) if start is None else start)
    if null.size:  # this drops the constants, which are orthonormal to the others
        block = block[:, (block * by_columns(pencil.mass, block)).sum(axis=0) > 0.5]
    noise = np.random.default_rng(0).normal(size=(len(null), max(count - block.shape[1], 0)))
    smooth = by_columns(pencil.precondition, noise * pencil.scale[:, None])
    return np.hstack([block, outside(smooth)])
