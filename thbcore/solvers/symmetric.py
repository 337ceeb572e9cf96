"""The stiffness matrix, as a triangle: products, the exact inverse, conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from thbcore.splines.carriers import CSR, parts
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import BreakdownError
from thbcore.support.kernels import kernel
from thbcore.support.threads import in_background

Operator = Callable[[Floats], Floats]

MAX_STEPS = 2000
INDEFINITE = (
    "the matrix is not positive definite: there are too few Gauss points, "
    "or the data exceed double precision"
)


@kernel(f"void({CSR}, f8[::1], i8, f8[::1])")
def _multiply(starts: Ints, indices: Ints, data: Floats, x: Floats, first: int, y: Floats) -> None:
    for row in range(np.uint64(first), np.uint64(len(y))):
        total, own = 0.0, x[row]
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
            flow = data[j] * (x[indices[j]] - own)
            total += flow
            y[indices[j]] -= flow
        y[row] = total


@dataclass(frozen=True)
class Stiffness:
    """K, by its diagonal and the sorted rows below it."""

    lower: csr_array
    diagonal: Floats
    row_sums: Floats | None = None  # of a reaction or a Robin side

    def flows(self, x: Floats) -> Floats:
        """Σ_j K_ij (x_j - x_i).

        THB-splines sum to one, so the rows of diffusion sum to zero. Their round-off, of size 1/h
        in one dimension, would otherwise act as a reaction term on deep meshes.
        """
        arrays, work = parts(self.lower), self.lower.nnz
        middle = int(np.searchsorted(arrays[0], work // 2))  # two halves, whatever the threads
        y, upper = np.zeros_like(x), np.zeros(middle)
        wait = in_background(work // 4, lambda: _multiply(*arrays, x, 0, upper))
        _multiply(*arrays, x, middle, y)
        wait()
        y[:middle] += upper
        return y

    def __call__(self, x: Floats) -> Floats:
        """K x."""
        return self.flows(x) if self.row_sums is None else self.flows(x) + self.row_sums * x

    def whole(self) -> csr_array:
        """With both triangles."""
        return self.lower + self.lower.T + diags_array(self.diagonal)


def factored(matrix: csr_array, free: Bools) -> Operator:
    """The exact inverse on the free rows of a positive definite matrix; 0 on the others."""
    rows = np.flatnonzero(free)
    block = matrix[rows][:, rows]
    try:
        options = {"SymmetricMode": True}
        lu = splu(block.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:
        raise BreakdownError(INDEFINITE) from None

    def inverse(r: Floats) -> Floats:
        x = np.zeros_like(r)
        x[rows] = lu.solve(r[rows])
        return x

    return inverse


def dot(x: Floats, y: Floats) -> float:
    """x · y without BLAS, whose order of summation depends on its threads."""
    return float(np.einsum("i,i", x, y))


class StoppingRule(NamedTuple):
    """When a solver stops: at the first of these that the error's energy norm reaches."""

    gain: float  # its share of what it was
    floor: float  # round-off, or anything else that needs no careful estimate
    enough: float = 0.0  # the careful estimate


class Correction(NamedTuple):
    """The step that removes a residual."""

    x: Floats
    steps: int
    left: float = 0.0  # the estimate of the error, if the solver stopped since that was `enough`


def _error_left(lengths: list[float], products: list[float]) -> float:
    """The energy norm of the error after some steps of conjugate gradients.

    r·Pr over the least eigenvalue of P K bounds its square. The steps know that eigenvalue from
    above only, and poorly at first, so the last step has to be as small, too.
    """
    inverse, ratios = 1 / np.array(lengths), np.divide(products[1:-1], products[:-2])
    lanczos = inverse + np.append(0, ratios * inverse[:-1]), np.sqrt(ratios) * inverse[:-1]
    least = min(eigvalsh_tridiagonal(*lanczos)[0], 1)
    return np.sqrt(max(products[-1] / least, lengths[-1] * products[-2]))


def conjugate_gradients(
    multiply: Operator, precondition: Operator, residual: Floats, rule: StoppingRule
) -> Correction:
    """Solve K x = residual."""
    x, residual = np.zeros_like(residual), residual.copy()
    direction = precondition(residual)
    lengths, products = list[float](), [dot(residual, direction)]
    least = max(rule.gain**2 * products[0], rule.floor**2)
    for step in range(MAX_STEPS):
        product = products[-1]
        if abs(product) <= least < np.inf:
            return Correction(x, step)
        near = step and 0 < product <= rule.enough**2
        if near and (left := _error_left(lengths, products)) <= rule.enough:
            return Correction(x, step, left)
        image = multiply(direction)
        curvature = dot(direction, image)
        if not (0 < curvature < np.inf and 0 < product < np.inf):
            raise BreakdownError(INDEFINITE)
        lengths.append(product / curvature)
        x += lengths[-1] * direction
        residual -= lengths[-1] * image
        preconditioned = precondition(residual)
        products.append(dot(residual, preconditioned))
        direction *= products[-1] / product
        direction += preconditioned
    raise BreakdownError(f"the solver did not converge in {MAX_STEPS} steps")
