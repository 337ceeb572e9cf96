"""An eigenproblem K x = Λ M x, and the methods for it that factor a matrix and need no start.

They serve small problems, and those on which the preconditioned iteration of `eigenpairs.py` is
slow. Their results have the round-off of the assembled matrices, which `polished` removes by
Davidson's method. It takes the residuals from the pencil's own products, which are accurate, and
needs the assembled matrices only to find its steps.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, SuperLU, eigsh

from thbcore.galerkin.solvers.sparse import INDEFINITE, Operator, symmetric_factors
from thbcore.support.arrays import EPS, Floats, Ints
from thbcore.support.errors import AlgebraError

NEAR = 0.03  # higher eigenvalues within this relative distance of the last are computed too,
MOST_NEAR = 6  # up to this many

# Round-off that moves an eigenvalue by more than this share of its size may change their order.
LARGEST_MOVE = 0.01
SETTLED = 4 * EPS  # the share of an eigenvalue that may stay in doubt when the steps gain no more
LAST_DIGITS = 10  # an eigenvector may be off by so many units in the last digit of each entry
POLISHING_STEPS = 40

NO_CONVERGENCE = "the eigensolver does not converge"
ROUGH, CLOSE = 1e-4, 1e-12  # two tolerances of Lanczos' method
RESTARTS = 20  # of that method, after which its shift is moved
MOST_SHIFTS = 12


@dataclass(frozen=True)
class Pencil:
    """The two symmetric matrices of an eigenproblem, as functions of vectors [unknowns]."""

    stiffness: Operator
    mass: Operator
    precondition: Operator  # an approximate inverse of K, or of K + σM if K is not definite
    scale: Floats  # [unknowns] about the square roots of K's diagonal
    assembled: Callable[[], tuple[csr_array, csr_array]]  # K and M as sparse arrays
    can_factor: bool  # whether these are small enough for a sparse factorisation
    loses_digits: bool  # whether the assembled K is far less accurate than `stiffness`
    null_space: Floats  # [unknowns, n] the vectors that K maps to zero, orthonormal in M
    unit: float  # about the least gap between eigenvalues that a domain of this size suggests
    mean_reaction: Callable[[Floats], float]  # about ∫ c U² for a U of norm 1

    def size(self, value: float, x: Floats) -> float:
        """The size of an eigenvalue, against which its distance from others is judged.

        It leaves out the reaction, so it stays the same if a constant is added to that.
        """
        return max(abs(value - self.mean_reaction(x)), self.unit)

    def near(self, pairs: "Eigenpairs", count: int) -> float:
        """The bound up to which higher eigenvalues count as near to that of number `count`."""
        value = pairs.values[count - 1]
        return value + NEAR * self.size(value, pairs.vectors[:, count - 1])


class Eigenpairs(NamedTuple):
    """Eigenvalues in ascending order, with their eigenvectors."""

    values: Floats
    vectors: Floats  # [unknowns, values], orthonormal in M
    steps: int = 0  # the applications of the preconditioner

    def only(self, which: Ints | slice) -> "Eigenpairs":
        """Some of the pairs."""
        return Eigenpairs(self.values[which], self.vectors[:, which], self.steps)


def by_columns(operator: Operator, vectors: Floats) -> Floats:
    """An operator applied to each column of an array."""
    images = np.empty(vectors.shape, order="F")
    for n, column in enumerate(vectors.T):
        images[:, n] = operator(np.ascontiguousarray(column))
    return images


def ritz_pairs(pencil: Pencil, vectors: Floats) -> Eigenpairs:
    """The eigenpairs of the problem on the span of some independent vectors."""
    small = (vectors.T @ by_columns(matrix, vectors) for matrix in (pencil.stiffness, pencil.mass))
    values, combinations = eigh(*small)
    return Eigenpairs(values, vectors @ combinations)


def quotients(pencil: Pencil, vectors: Floats) -> Floats:
    """The Rayleigh quotient of each column of an array."""
    return np.array([x @ pencil.stiffness(x) / (x @ pencil.mass(x)) for x in vectors.T.copy()])


def check_order(pencil: Pencil, pairs: Eigenpairs) -> None:
    """Raise an `AlgebraError` if round-off has moved the eigenvalues of assembled matrices far."""
    true = quotients(pencil, pairs.vectors)
    for value, quotient, x in zip(pairs.values, true, pairs.vectors.T, strict=True):
        allowed = LARGEST_MOVE * pencil.size(quotient, x) + 1e4 * EPS * abs(quotient)
        if not abs(value - quotient) <= allowed:
            raise AlgebraError("round-off decides the eigenvalues of the matrix")


def _extended(pencil: Pencil, vectors: Floats, steps: Floats) -> Floats:
    """Vectors that are orthonormal in M, followed by such a basis of what some steps add."""
    for _ in range(2):  # once leaves too much round-off
        steps = steps - vectors @ (vectors.T @ by_columns(pencil.mass, steps))
        gram = steps.T @ by_columns(pencil.mass, steps)
        norms = np.sqrt(abs(gram.diagonal())) + 1e-150
        sizes, directions = eigh(gram / np.outer(norms, norms))
        kept = sizes > 1e-10
        steps = steps / norms @ (directions[:, kept] / np.sqrt(sizes[kept]))
    return np.hstack([vectors, steps])


def polished(pencil: Pencil, vectors: Floats, count: int, inverse: Operator) -> Eigenpairs:
    """The eigenpairs near some vectors. The lowest `count` are right up to round-off.

    Args:
        inverse: an approximate inverse of K - σM, for a σ below all eigenvalues.
    """
    width, before = vectors.shape[1], vectors[:, :0]
    best, least, misses = None, np.inf, 0
    for _ in range(POLISHING_STEPS):
        vectors = ritz_pairs(pencil, vectors).vectors[:, :width]
        images, masses = (by_columns(f, vectors) for f in (pencil.stiffness, pencil.mass))
        values = (vectors * images).sum(axis=0) / (vectors * masses).sum(axis=0)
        residuals = (images - values * masses)[:, :count]
        steps = by_columns(inverse, residuals)
        # These are the squared distances from eigenvectors, and so the errors of the eigenvalues.
        errors = abs((residuals * steps).sum(axis=0))
        last_digits = np.square(EPS * pencil.scale[:, None] * vectors[:, :count]).sum(axis=0)
        errors *= errors > LAST_DIGITS**2 * last_digits
        share = (errors / np.maximum(abs(values[:count]), pencil.unit)).max()
        misses = 0 if share < least / 2 else misses + 1
        if share < least:
            best, least = Eigenpairs(values, vectors), share
        if not least or misses == (1 if least <= SETTLED else 5):
            break
        steps = steps[:, errors > 0]
        vectors, before = _extended(pencil, vectors, np.hstack([steps, before])), steps
    if best is None or least > SETTLED:
        raise AlgebraError("the eigenvalues change each time that they are corrected")
    return best.only(np.argsort(best.values, kind="stable"))


def dense_pairs(pencil: Pencil, count: int) -> Eigenpairs:
    """The lowest `count` eigenpairs and a few more, from dense matrices.

    On a deep mesh M is nearly singular. So the largest 1 / (Λ - σ) are found, with a shift σ below
    all eigenvalues. The higher ones lose their digits unless σ is well below the first.
    """
    scales = np.outer(pencil.scale, pencil.scale)
    stiffness, mass = (matrix.toarray() / scales for matrix in pencil.assembled())
    for shift in -pencil.unit * np.logspace(0, 40, 41):
        with suppress(LinAlgError):
            inverses, vectors = eigh(mass, stiffness - shift * mass)
            if inverses[-count] > 1e-6 * inverses[-1]:
                kept = np.flatnonzero(inverses > 1e-8 * inverses[-1])[::-1][: count + MOST_NEAR]
                vectors = vectors[:, kept] / np.sqrt(inverses[kept]) / pencil.scale[:, None]
                return Eigenpairs(shift + 1 / inverses[kept], vectors)
    raise AlgebraError(INDEFINITE)


def shift_below(pencil: Pencil, guesses: Floats) -> tuple[float, SuperLU]:
    """A shift σ well below all eigenvalues, with K - σM factored.

    The pivots are all positive exactly if σ is low enough.

    Args:
        guesses: rough values of the wanted eigenvalues in ascending order.
    """
    stiffness, mass = pencil.assembled()
    distance = max(np.ptp(guesses), pencil.unit, 1e4 * EPS * abs(guesses[0]))
    for shift in guesses[0] - distance * np.logspace(0, 40, 41):
        with suppress(AlgebraError):
            factors = symmetric_factors(stiffness - shift * mass)
            if (factors.U.diagonal() > 0).all():
                return shift, factors
    raise AlgebraError(INDEFINITE)


class _Lanczos:
    """Lanczos' method on (K - σM)⁻¹ M, in the complement of the eigenvectors that it has found."""

    def __init__(self, pencil: Pencil, guesses: Floats) -> None:
        self.pencil, self._random = pencil, np.random.default_rng(0)
        self._shift, self._factors = shift_below(pencil, guesses)
        self.found = Eigenpairs(np.zeros(pencil.null_space.shape[1]), pencil.null_space)

    def lowest(self, count: int, tolerance: float, restarts: int = 1000) -> Eigenpairs:
        """The lowest eigenpairs that have not been found yet."""
        (stiffness, mass), known = self.pencil.assembled(), self.found.vectors

        def inverse(load: Floats) -> Floats:
            x = self._factors.solve(load - mass @ (known @ (known.T @ load)))
            return x - known @ (known.T @ (mass @ x))

        start = self._random.normal(size=len(known)) / self.pencil.scale
        operator = LinearOperator(mass.shape, inverse, dtype=float)
        options = {"v0": start, "OPinv": operator, "tol": tolerance, "maxiter": restarts}
        return Eigenpairs(*eigsh(stiffness, count, mass, self._shift, **options))

    def keep(self, values: Floats, vectors: Floats) -> None:
        """Add some eigenpairs to those that have been found."""
        values = np.append(self.found.values, values)
        pairs = Eigenpairs(values, np.hstack([self.found.vectors, vectors]))
        self.found = pairs.only(np.argsort(values, kind="stable"))

    def come_near(self) -> None:
        """Move σ up to the eigenvalues that have been found, if it is far below them.

        A rough eigenvalue is uncertain by a share of its distance from σ.
        """
        values = self.found.values
        if values[0] - self._shift > 10 * max(np.ptp(values), self.pencil.unit):
            self._shift, self._factors = shift_below(self.pencil, values)

    def find(self, count: int) -> None:
        """Find and keep some more eigenpairs.

        The method cannot part eigenvalues that lie close together beside their distance from σ. So
        σ is moved up to them.
        """
        stiffness, mass = self.pencil.assembled()
        for _ in range(MOST_SHIFTS):
            try:
                return self.keep(*self.lowest(count, CLOSE, RESTARTS)[:2])
            except ArpackNoConvergence as partly:
                self.keep(partly.eigenvalues, partly.eigenvectors)
                count = max(count - len(partly.eigenvalues), 1)
            (following,) = self.lowest(1, ROUGH).values
            self._shift = following - 30 * ROUGH * abs(following - self._shift)
            self._factors = symmetric_factors(stiffness - self._shift * mass)
        raise AlgebraError(NO_CONVERGENCE)


def lanczos_pairs(pencil: Pencil, count: int, guesses: Floats) -> Eigenpairs:
    """The lowest `count` eigenpairs, and roughly the next ones, by Lanczos' method.

    That method can miss a copy of a multiple eigenvalue. So it goes on until the next eigenvalue is
    no lower than the wanted ones. `guesses` is as for `shift_below`.
    """
    lanczos = _Lanczos(pencil, guesses)
    lanczos.find(count - len(lanczos.found.values))
    lanczos.come_near()
    for _ in range(count + MOST_NEAR):
        values, vectors, _ = lanczos.lowest(1, ROUGH)
        if values[0] < lanczos.found.values[count - 1]:
            lanczos.find(1)
            continue
        lanczos.keep(values, vectors)
        is_full = len(lanczos.found.values) >= count + MOST_NEAR
        if is_full or values[0] > pencil.near(lanczos.found, count):
            break
    return lanczos.found
