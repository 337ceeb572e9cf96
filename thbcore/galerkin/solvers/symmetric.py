"""The symmetric stiffness matrix K, and its solution by factorisation or conjugate gradients.

K is stored as its lower triangle. It is applied to differences of coefficients, so that deep meshes
lose no digits. The stopping rule and the result type here serve the other solvers too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from thbcore.splines.carriers import CSR, parts
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import AlgebraError
from thbcore.support.kernels import kernel
from thbcore.support.threads import in_background

Operator = Callable[[Floats], Floats]

INDEFINITE = "the matrix is not positive definite"


@kernel(f"void({CSR}, f8[::1], i8, f8[::1])")
def _multiply(starts: Ints, indices: Ints, data: Floats, x: Floats, first: int, y: Floats) -> None:
    """Put into y what the lower triangle's rows from `first` on give to Σ_j K_ij (x_j - x_i)."""
    for row in range(np.uint64(first), np.uint64(len(y))):
        total, x_row = 0.0, x[row]
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
            flow = data[j] * (x[indices[j]] - x_row)
            total += flow
            y[indices[j]] -= flow
        y[row] = total


@dataclass(frozen=True)
class Stiffness:
    """The symmetric matrix K, stored as its diagonal and the sorted rows below that."""

    lower: csr_array
    diagonal: Floats
    row_sums: Floats | None = None  # Σ_j K_ij; None without a reaction or a Robin side

    def flows(self, x: Floats) -> Floats:
        """The product K x without the part that the row sums give: Σ_j K_ij (x_j - x_i).

        THB-splines sum to one, so the rows of the diffusion matrix sum to zero, and this form makes
        that exact. The round-off of the sums, which grows like 1/h in one dimension, would
        otherwise act as a reaction term on deep meshes.
        """
        arrays, work = parts(self.lower), self.lower.nnz
        # There are always two halves, so that the result does not depend on the number of threads.
        middle = int(np.searchsorted(arrays[0], work // 2))
        y, upper = np.zeros_like(x), np.zeros(middle)
        wait = in_background(work // 4, lambda: _multiply(*arrays, x, 0, upper))
        _multiply(*arrays, x, middle, y)
        wait()
        y[:middle] += upper
        return y

    def __call__(self, x: Floats) -> Floats:
        """The product K x."""
        return self.flows(x) if self.row_sums is None else self.flows(x) + self.row_sums * x

    def whole(self) -> csr_array:
        """K as one sparse matrix, with both triangles and the diagonal."""
        return self.lower + self.lower.T + diags_array(self.diagonal)


def symmetric_factors(matrix: csr_array) -> SuperLU:
    """The LU factors of a symmetric matrix, with pivots from its diagonal."""
    try:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:
        raise AlgebraError(INDEFINITE) from None


def factored(matrix: csr_array, free: Bools) -> Operator:
    """A function that solves exactly with the `free` rows and columns of a definite matrix.

    The matrix must be symmetric and positive definite there. The result is 0 in the other rows.
    """
    rows = np.flatnonzero(free)
    lu = symmetric_factors(matrix[rows][:, rows])

    def inverse(r: Floats) -> Floats:
        x = np.zeros_like(r)
        x[rows] = lu.solve(r[rows])
        return x

    return inverse


def dot(x: Floats, y: Floats) -> float:
    """The inner product x · y, without BLAS, whose order of summation depends on its threads."""
    return float(np.einsum("i,i", x, y))


class StoppingRule(NamedTuple):
    """Three limits on the energy norm of the algebraic error; a solver stops at the first it meets.

    `reduction` and `floor` are compared with the preconditioned residual, a rough error measure.
    """

    reduction: float  # the ratio of the error to the initial error
    floor: float  # an absolute limit that needs no careful estimate, such as the round-off
    tolerance: float = 0.0  # an absolute limit, which a careful estimate of the error must meet


class Correction(NamedTuple):
    """A solver's result for K x = residual: the vector x, and the number of iterations it took."""

    x: Floats
    steps: int
    remaining_error: float = (
        0.0  # the estimated error if the limit `tolerance` stopped the solver, else 0
    )


def _remaining_error(lengths: list[float], products: list[float]) -> float:
    """An estimate of the error's energy norm after some steps of conjugate gradients.

    With the residual r and the preconditioner P, the squared error is at most r·Pr over the least
    eigenvalue of P K. The Lanczos matrix of the steps gives that eigenvalue only from above, and
    poorly at first. So the estimate is never less than the energy norm of the last step.

    Args:
        lengths: the step length of each iteration.
        products: r·Pr at the start and after each iteration.
    """
    inverse, ratios = 1 / np.array(lengths), np.divide(products[1:-1], products[:-2])
    lanczos = inverse + np.append(0, ratios * inverse[:-1]), np.sqrt(ratios) * inverse[:-1]
    least = min(eigvalsh_tridiagonal(*lanczos)[0], 1)
    return np.sqrt(max(products[-1] / least, lengths[-1] * products[-2]))


def conjugate_gradients(
    multiply: Operator, precondition: Operator, residual: Floats, rule: StoppingRule, most: int
) -> Correction:
    """The solution of K x = residual by at most `most` steps of conjugate gradients, from zero."""
    x, residual = np.zeros_like(residual), residual.copy()
    direction = precondition(residual)
    lengths, products = list[float](), [dot(residual, direction)]
    target = max(rule.reduction**2 * products[0], rule.floor**2)
    for step in range(most):
        product = products[-1]
        if abs(product) <= target < np.inf:
            return Correction(x, step)
        nearly_done = step and 0 < product <= rule.tolerance**2
        if nearly_done and (error := _remaining_error(lengths, products)) <= rule.tolerance:
            return Correction(x, step, error)
        image = multiply(direction)
        curvature = dot(direction, image)
        if not (0 < curvature < np.inf and 0 < product < np.inf):
            raise AlgebraError(INDEFINITE)
        lengths.append(product / curvature)
        x += lengths[-1] * direction
        residual -= lengths[-1] * image
        preconditioned = precondition(residual)
        products.append(dot(residual, preconditioned))
        direction *= products[-1] / product
        direction += preconditioned
    raise AlgebraError(f"the solver did not converge in {most} steps")
