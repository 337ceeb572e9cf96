"""Removing the round-off of assembled matrices from eigenpairs, or finding that it is too large.

The residuals come from the pencil's own products, which are accurate. Davidson's method then
removes them, and needs the assembled matrices only to find its steps.
"""

import numpy as np
from scipy.linalg import eigh

from thbcore.galerkin.solvers.pencil import Eigenpairs, Pencil, by_columns, quotients, ritz_pairs
from thbcore.galerkin.solvers.symmetric import Operator
from thbcore.support.arrays import EPS, Floats
from thbcore.support.errors import AlgebraError

# Round-off that moves an eigenvalue by more than this share of its size may change their order.
LARGEST_MOVE = 0.01
SETTLED = 4 * EPS  # the share of an eigenvalue that may stay in doubt when the steps gain no more
LAST_DIGITS = 10  # an eigenvector may be off by so many units in the last digit of each entry
STEPS = 40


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
    for _ in range(STEPS):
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
