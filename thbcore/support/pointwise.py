"""Linear algebra on small matrices at many points at once.

A matrix is a sequence of rows. Each *entry* is an array with a value for each point, an expression,
or a single number that holds at all points. Products with the number 0 are skipped, which makes the
diagonal Jacobian of a box cheap.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

Entry = Any
Matrix = Sequence[Sequence[Entry]]


def is_zero(entry: Entry) -> bool:
    """Whether an entry is the number 0, as opposed to an array."""
    return isinstance(entry, int | float) and entry == 0


def dot(left: Iterable[Entry], right: Iterable[Entry]) -> Entry:
    """The dot product Σ left_i right_i, without the terms in which a factor is the number 0."""
    result: Entry = 0.0
    for a, b in zip(left, right, strict=True):
        if not (is_zero(a) or is_zero(b)):
            result = a * b if is_zero(result) else result + a * b
    return result


def transpose(matrix: Matrix) -> Matrix:
    """The transposed matrix."""
    return list(zip(*matrix, strict=True))


def times(matrix: Matrix, vector: Sequence[Entry]) -> list[Entry]:
    """The product of a matrix and a vector."""
    return [dot(row, vector) for row in matrix]


def _cofactor(matrix: Matrix, i: int, j: int) -> Entry:
    minor = determinant([[*row[:j], *row[j + 1 :]] for n, row in enumerate(matrix) if n != i])
    return -minor if (i + j) % 2 else minor


def determinant(matrix: Matrix) -> Entry:
    """The determinant, by Laplace's expansion."""
    if len(matrix) < 2:
        return matrix[0][0] if matrix else 1.0
    row = matrix[0]
    return dot(row, (0.0 if is_zero(a) else _cofactor(matrix, 0, j) for j, a in enumerate(row)))


def leading_minors(matrix: Matrix) -> list[Entry]:
    """The determinants of the upper left blocks, from 1 × 1 to the whole matrix.

    A symmetric matrix is positive definite where all of them are positive.
    """
    return [determinant([row[:n] for row in matrix[:n]]) for n in range(1, len(matrix) + 1)]


def inverse(matrix: Matrix) -> tuple[Matrix, Entry]:
    """The inverse of a matrix, by its adjugate, and the determinant of the matrix."""
    size = range(len(matrix))
    adjugate = [[_cofactor(matrix, j, i) for j in size] for i in size]
    det = dot(matrix[0], (row[0] for row in adjugate))
    return [[0.0 if is_zero(a) else a / det for a in row] for row in adjugate], det


def pseudo_inverse(matrix: Matrix) -> tuple[Matrix, Entry]:
    """The left inverse (JᵀJ)⁻¹Jᵀ of a matrix J with independent columns, and det(JᵀJ)^½.

    For a square matrix these are its `inverse`, and its determinant with the sign.
    """
    columns = transpose(matrix)
    if len(columns) == len(matrix):
        return inverse(matrix)
    gram, size = [[dot(s, t) for s in columns] for t in columns], range(len(columns))
    # By Cauchy and Binet, det(JᵀJ) is a sum of squares, in which no digits cancel.
    minors = [determinant(rows) for rows in combinations(matrix, len(columns))]
    scale = 1 / (square := dot(minors, minors))
    inverted = [[dot([_cofactor(gram, j, i)], [scale]) for j in size] for i in size]
    return [times(matrix, row) for row in inverted], square**0.5


def congruence(outer: Matrix, inner: Matrix) -> Matrix:
    """The product outer · inner · outerᵀ for a symmetric `inner`.

    Mirrored entries of the result are computed once, and are the same object.
    """
    half = [times(inner, row) for row in outer]
    upper = {(a, b): dot(half[a], row) for b, row in enumerate(outer) for a in range(b + 1)}
    return [[upper[min(a, b), max(a, b)] for b in range(len(outer))] for a in range(len(outer))]
