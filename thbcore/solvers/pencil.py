"""An eigenproblem K x = Λ M x as the eigensolvers take it, and the eigenpairs that they return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from thbcore.solvers.symmetric import Operator
from thbcore.support.arrays import Floats


@dataclass(frozen=True)
class Pencil:
    """The two symmetric matrices of an eigenproblem, as functions of vectors [unknowns]."""

    stiffness: Operator
    mass: Operator
    precondition: Operator  # an approximate inverse of K, or of K + σM if K is not definite
    scale: Floats  # [unknowns] about the square roots of K's diagonal
    assembled: Callable[[], tuple[csr_array, csr_array]]  # K and M as sparse arrays
    can_factor: bool  # whether these are small enough for a sparse factorisation
    null_space: Floats  # [unknowns, n] the vectors that K maps to zero, orthonormal in M
    unit: float  # about the least gap between eigenvalues that a domain of this size suggests


class Eigenpairs(NamedTuple):
    """Eigenvalues in ascending order, with their eigenvectors."""

    values: Floats
    vectors: Floats  # [unknowns, values], orthonormal in M
    steps: int = 0  # the applications of the preconditioner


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
