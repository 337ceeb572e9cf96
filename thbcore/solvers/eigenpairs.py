"""The lowest eigenvalues of K x = Λ M x, by scipy's eigensolvers, without skipping any.

LOBPCG improves the eigenvectors of the mesh before. It would keep to those even if a finer mesh has
another eigenvalue below them, as when that one has another symmetry. So a random vector is then
driven to the lowest eigenvalue that is left, and joins them if that lies among theirs or close by.

LOBPCG is slow if the elements are stretched, or the eigenvalues lie close together beside their
size. A sparse factorisation then takes over, if the problem is not too large for it.
"""

import warnings

import numpy as np
from scipy.sparse.linalg import lobpcg

from thbcore.solvers.direct_eigenpairs import NO_CONVERGENCE, dense_pairs, lanczos_pairs
from thbcore.solvers.pencil import Eigenpairs, Pencil, by_columns, ritz_pairs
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
SLOW = 0.1  # a round is slow if it leaves more than this share of the residual
PATIENCE = 20  # the search for the next eigenvalue is slow when its rounds have this many steps
NOISE = 1e-3  # that is added to the start of a round, as a share of its residual


class _SlowError(Exception):
    """LOBPCG is slow, and the matrices can be factored. `values` are those that it has reached."""

    def __init__(self, values: Floats) -> None:
        self.values = values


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
                    raise _SlowError(values)
                # scipy returns the iterate with the least residual. If that is the start, another
                # round of the same length would only repeat this one.
                steps = min(2 * steps, 8 * STEPS)
        else:
            raise BreakdownError(NO_CONVERGENCE)
        return Eigenpairs(values, y / self.scale)

    def next_lowest(self, known: Floats, values: Floats, seed: int) -> tuple[float, Floats]:
        """Roughly the lowest eigenpair in the complement of some eigenvectors.

        It is sought until no eigenvalue below the last of the wanted `values` can hide behind it.
        Such an eigenvector adds its share times its distance to the residual.
        """
        last = values[-1]
        noise = np.random.default_rng(seed).normal(size=(len(known), 1))
        y = self._precondition(self._mass(self._precondition(noise)))
        for steps in range(4, 2 * STEPS, 2):  # the first round mostly suffices
            (value,), y = self._round(y, known, 1e-300, steps)
            residual = self._residuals(value, y)
            size = max(abs(value), abs(last), self.pencil.unit)
            distance = np.sqrt(abs(residual.T @ self._precondition(residual)).item() * size)
            if value < last or distance <= HIDDEN_SHARE * max(value - last, NEAR * size):
                break
            if steps >= PATIENCE and self.pencil.can_factor:
                raise _SlowError(values)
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
    most = max(count + MOST_NEAR, zeros)
    if size <= max(DENSE, 8 * (count + MOST_NEAR)):
        values, vectors, steps = dense_pairs(pencil, most)
    elif count <= zeros:
        return Eigenpairs(np.zeros(zeros), pencil.null_space)
    else:
        solver = _Lobpcg(pencil)
        try:
            values, vectors = _iterated(solver, count, start, reduction)
        except _SlowError as slow:
            values, vectors, _ = lanczos_pairs(pencil, most, np.append([0] * zeros, slow.values))
        steps = solver.steps
    values[:zeros], vectors[:, :zeros] = 0, pencil.null_space[:, : len(values)]
    kept = min((values <= _near(pencil, values[count - 1])).sum(), count + MOST_NEAR)
    return Eigenpairs(values[:kept], vectors[:, :kept], steps)


def _near(pencil: Pencil, value: float) -> float:
    """The bound up to which higher eigenvalues count as near to one."""
    return value + NEAR * max(abs(value), pencil.unit)


def _iterated(
    solver: _Lobpcg, count: int, start: Floats | None, reduction: float
) -> tuple[Floats, Floats]:
    """The values and vectors of `lowest_eigenpairs`, by LOBPCG."""
    pencil, zeros = solver.pencil, solver.pencil.null_space.shape[1]
    block = _filled(pencil, count - zeros, start)
    for seed in range(1, 2 * (count + MOST_NEAR)):
        # A start that is partly random is far off, so the reduction is then needed twice.
        for _ in range(1 if seed == 1 and start is not None and start.shape[1] >= count else 2):
            values, block, _ = solver.converged(block, reduction)
        values, vectors = np.append(np.zeros(zeros), values), np.hstack([pencil.null_space, block])
        value, vector = solver.next_lowest(vectors, values[:count], seed)
        is_full = len(values) >= count + MOST_NEAR and value >= values[count - 1]
        if value > _near(pencil, values[count - 1]) or is_full:
            return values, vectors
        block = np.hstack([block, vector])
    raise BreakdownError("the eigensolver keeps finding lower eigenvalues")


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
