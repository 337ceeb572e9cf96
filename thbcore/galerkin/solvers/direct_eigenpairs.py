"""The lowest eigenpairs of K x = Λ M x, by methods that factor a matrix and need no start.

They serve small problems, and those on which the preconditioned iteration is slow. Their results
have the round-off of the assembled matrices, which `polishing.py` removes.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError, eigh
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, SuperLU, eigsh

from thbcore.galerkin.solvers.pencil import MOST_NEAR, Eigenpairs, Pencil
from thbcore.galerkin.solvers.symmetric import INDEFINITE, symmetric_factors
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import AlgebraError

NO_CONVERGENCE = "the eigensolver does not converge"
ROUGH, CLOSE = 1e-4, 1e-12  # two tolerances of Lanczos' method
RESTARTS = 20  # of that method, after which its shift is moved
MOST_SHIFTS = 12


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
