"""The stiffness matrix, as a triangle: products, incomplete Cholesky, conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from thbcore.splines.carriers import CSR, parts
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import BreakdownError
from thbcore.support.kernels import kernel

Operator = Callable[[Floats], Floats]

MAX_STEPS = 2000
_INDEFINITE = (
    "the matrix is not positive definite: there are too few Gauss points, "
    "or the data exceed double precision"
)


@kernel(f"void({CSR}, f8[::1], f8[::1])")
def _multiply(starts: Ints, indices: Ints, data: Floats, x: Floats, y: Floats) -> None:
    for row in range(len(y)):
        total, own = 0.0, x[row]
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            flow = data[j] * (x[indices[j]] - own)
            total += flow
            y[indices[j]] -= flow
        y[row] = total


@kernel(f"b1({CSR}, f8[::1], b1[::1], f8[::1], f8[::1])")
def _factor(
    starts: Ints,
    indices: Ints,
    data: Floats,
    diagonal: Floats,
    free: Bools,
    lower: Floats,
    inverse: Floats,
) -> bool:
    """L D Lᵀ on the pattern of the matrix, row by row. False if a pivot is not positive."""
    own = np.zeros(len(diagonal))
    one, two = np.uint64(1), np.uint64(2)
    for row in range(len(diagonal)):
        first, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        pivot = diagonal[row]
        for j in range(first, end):
            k = indices[j]
            even, odd = data[j] * free[row], 0.0  # two sums halve the wait for each addition
            i, stop = np.uint64(starts[k]), np.uint64(starts[k + 1])
            while i + one < stop:
                even -= lower[i] * own[indices[i]]
                odd -= lower[i + one] * own[indices[i + one]]
                i += two
            if i < stop:
                even -= lower[i] * own[indices[i]]
            own[k] = even + odd
            lower[j] = own[k] * inverse[k]
            pivot -= own[k] * lower[j]
        for j in range(first, end):
            own[indices[j]] = 0.0
        if free[row] and not pivot > 1e-14 * diagonal[row]:
            return False
        inverse[row] = 1 / pivot if free[row] else 0.0
    return True


@kernel(f"void({CSR}, f8[::1], f8[::1])")
def _substitute(starts: Ints, indices: Ints, lower: Floats, inverse: Floats, x: Floats) -> None:
    for row in range(len(x)):
        total = x[row]
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total -= lower[j] * x[indices[j]]
        x[row] = total
    for row in range(len(x)):
        x[row] *= inverse[row]
    for row in range(len(x) - 1, -1, -1):
        own = x[row]
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            x[indices[j]] -= lower[j] * own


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
        y = np.empty_like(x)
        _multiply(*parts(self.lower), x, y)
        return y

    def __call__(self, x: Floats) -> Floats:
        """K x."""
        return self.flows(x) if self.row_sums is None else self.flows(x) + self.row_sums * x

    def whole(self) -> csr_array:
        """With both triangles."""
        return self.lower + self.lower.T + diags_array(self.diagonal)

    def incomplete_inverse(self, free: Bools, else_exact: bool) -> Operator:
        """The inverse of the Cholesky factorisation without fill-in, on the free rows.

        It can fail on a definite matrix. Then the diagonal is made heavier or, with
        `else_exact`, the fill-in is allowed.
        """
        starts, indices, data = parts(self.lower)
        lower, inverse = np.empty_like(data), np.empty_like(self.diagonal)
        for shift in (0, *np.logspace(-5, 1, 7)):
            if _factor(starts, indices, data, self.diagonal * (1 + shift), free, lower, inverse):
                break
            if else_exact:
                return factored(self.whole(), free)
        else:
            raise BreakdownError(_INDEFINITE)

        def solve(residual: Floats) -> Floats:
            x = residual.copy()
            _substitute(starts, indices, lower, inverse, x)
            return x

        return solve


def factored(matrix: csr_array, free: Bools) -> Operator:
    """The exact inverse on the free rows of a positive definite matrix; 0 on the others."""
    rows = np.flatnonzero(free)
    block = matrix[rows][:, rows]
    try:
        options = {"SymmetricMode": True}
        lu = splu(block.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:
        raise BreakdownError(_INDEFINITE) from None

    def inverse(r: Floats) -> Floats:
        x = np.zeros_like(r)
        x[rows] = lu.solve(r[rows])
        return x

    return inverse


def dot(x: Floats, y: Floats) -> float:
    """x · y without BLAS, whose order of summation depends on its threads."""
    return float(np.einsum("i,i", x, y))


def conjugate_gradients(
    multiply: Operator, precondition: Operator, residual: Floats, gain: float, floor: float
) -> tuple[Floats, int]:
    """Solve K x = residual until the error's energy norm falls by `gain` or below `floor`."""
    x, residual = np.zeros_like(residual), residual.copy()
    direction = precondition(residual)
    product = dot(residual, direction)
    goal = max(gain**2 * product, floor**2)
    for step in range(MAX_STEPS):
        if abs(product) <= goal < np.inf:
            return x, step
        image = multiply(direction)
        curvature = dot(direction, image)
        if not (0 < curvature < np.inf and 0 < product < np.inf):
            raise BreakdownError(_INDEFINITE)
        x += product / curvature * direction
        residual -= product / curvature * image
        preconditioned = precondition(residual)
        previous, product = product, dot(residual, preconditioned)
        direction = preconditioned + product / previous * direction
    raise BreakdownError(f"the solver did not converge in {MAX_STEPS} steps")
