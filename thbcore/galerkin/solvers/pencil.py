"""An eigenproblem K x = Λ M x as the eigensolvers take it, and the eigenpairs that they return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from thbcore.galerkin.solvers.symmetric import Operator
from thbcore.support.arrays import Floats, Ints

NEAR = 0.03  # higher eigenvalues within this relative distance of the last are computed too,
MOST_NEAR = 6  # up to this many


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
