"""The stiffness matrix, as a triangle: products, incomplete Cholesky, conjugate gradients."""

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
from thbcore.support.lanes import WIDTH, fused, load, lowest_bit, splat, store
from thbcore.support.threads import in_background

Operator = Callable[[Floats], Floats]

MAX_STEPS = 2000
_INDEFINITE = (
    "the matrix is not positive definite: there are too few Gauss points, "
    "or the data exceed double precision"
)


# The lanes that each byte's bits name, as factors.
_MASKS = (np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1).astype(float)
_FACTOR = "i8[::1], u4[::1], f4[::1], f8[::1]"


@kernel(f"void({CSR}, f8[::1], i8, f8[::1])")
def _multiply(starts: Ints, indices: Ints, data: Floats, x: Floats, first: int, y: Floats) -> None:
    for row in range(np.uint64(first), np.uint64(len(y))):
        total, own = 0.0, x[row]
        for j in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
            flow = data[j] * (x[indices[j]] - own)
            total += flow
            y[indices[j]] -= flow
        y[row] = total


@kernel(f"b1({_FACTOR}, f8[::1], f8[::1], b1[::1], f8[:, ::1])")
def _factor(
    starts: Ints,
    indices: Ints,
    lower: Floats,
    inverse: Floats,
    data: Floats,
    diagonal: Floats,
    free: Bools,
    masks: Floats,
) -> bool:
    """L D Lᵀ on the pattern of the matrix. False if a pivot is not positive.

    Neighbouring rows have much the same pattern, so eight are eliminated together.
    """
    size, one = len(diagonal), np.uint64(1)
    own, pattern = np.zeros((size, WIDTH)), np.zeros(size, dtype=np.uint8)
    words, used = np.zeros(size // 64 + 1, dtype=np.int64), np.empty(size, dtype=np.int64)
    for first in range(0, size, WIDTH):
        end, low = min(first + WIDTH, size), first
        for row in range(first, end):
            for j in range(starts[row], starts[row + 1] if free[row] else 0):
                k = indices[j]
                own[k, row - first] = data[j]
                pattern[k] |= 1 << (row - first)
                words[k >> 6] |= 1 << (k & 63)
                low = min(low, k)
            words[row >> 6] |= 1 << (row & 63)
        count = 0
        for word in range(low >> 6, (end - 1 >> 6) + 1):
            bits, words[word] = words[word], 0
            while bits:
                used[count], count = 64 * word + lowest_bit(bits), count + 1
                bits &= bits - 1
        for n in range(count):
            k = used[n]
            i, stop = np.uint64(starts[k]), np.uint64(starts[k + 1])
            if k >= first:  # all that this row needs is done
                pivot = diagonal[k]
                for j in range(i, stop):
                    entry = own[indices[j], k - first]
                    lower[j] = entry * inverse[indices[j]]
                    pivot -= entry * lower[j]
                if free[k] and not pivot > 1e-14 * diagonal[k]:
                    return False
                inverse[k] = 1 / pivot if free[k] else 0.0
            even, odd = splat(0.0), splat(0.0)  # two sums halve the wait for each addition
            while i + one < stop:
                even = fused(splat(lower[i]), load(own, indices[i] * WIDTH), even)
                odd = fused(splat(lower[i + one]), load(own, indices[i + one] * WIDTH), odd)
                i += one + one
            if i < stop:
                even = fused(splat(lower[i]), load(own, indices[i] * WIDTH), even)
            left = fused(splat(-1.0), fused(splat(1.0), even, odd), load(own, k * WIDTH))
            store(own, k * WIDTH, fused(left, load(masks, pattern[k] * WIDTH), splat(0.0)))
        for n in range(count):
            store(own, used[n] * WIDTH, splat(0.0))
            pattern[used[n]] = 0
    return True


@kernel(f"void({_FACTOR}, f8[::1])")
def _substitute(starts: Ints, indices: Ints, lower: Floats, inverse: Floats, x: Floats) -> None:
    one = np.uint64(1)
    for row in range(len(x)):
        even, odd = x[row], 0.0
        j, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
        while j + one < stop:
            even -= lower[j] * x[indices[j]]
            odd -= lower[j + one] * x[indices[j + one]]
            j += one + one
        if j < stop:
            even -= lower[j] * x[indices[j]]
        x[row] = even + odd
    for row in range(len(x)):
        x[row] *= inverse[row]
    for row in range(len(x) - 1, -1, -1):
        own, i = x[row], np.uint64(starts[row + 1])
        for _ in range(starts[row + 1] - starts[row]):  # backwards too, for the prefetcher
            i -= one
            x[indices[i]] -= lower[i] * own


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

    def incomplete_inverse(self, free: Bools, else_exact: bool) -> Operator:
        """The inverse of the Cholesky factorisation without fill-in, on the free rows.

        The factor is kept in single precision. It can fail on a definite matrix. Then the
        diagonal is made heavier or, with `else_exact`, the fill-in is allowed.
        """
        starts, indices, data = parts(self.lower)
        lower, inverse = np.empty(len(data), np.float32), np.empty_like(self.diagonal)
        for shift in (0, *np.logspace(-5, 1, 7)):
            diagonal = self.diagonal * (1 + shift)
            if _factor(starts, indices, lower, inverse, data, diagonal, free, _MASKS):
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


class Goal(NamedTuple):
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
    multiply: Operator, precondition: Operator, residual: Floats, goal: Goal
) -> Correction:
    """Solve K x = residual."""
    x, residual = np.zeros_like(residual), residual.copy()
    direction = precondition(residual)
    lengths, products = list[float](), [dot(residual, direction)]
    least = max(goal.gain**2 * products[0], goal.floor**2)
    for step in range(MAX_STEPS):
        product = products[-1]
        if abs(product) <= least < np.inf:
            return Correction(x, step)
        near = step and 0 < product <= goal.enough**2
        if near and (left := _error_left(lengths, products)) <= goal.enough:
            return Correction(x, step, left)
        image = multiply(direction)
        curvature = dot(direction, image)
        if not (0 < curvature < np.inf and 0 < product < np.inf):
            raise BreakdownError(_INDEFINITE)
        lengths.append(product / curvature)
        x += lengths[-1] * direction
        residual -= lengths[-1] * image
        preconditioned = precondition(residual)
        products.append(dot(residual, preconditioned))
        direction *= products[-1] / product
        direction += preconditioned
    raise BreakdownError(f"the solver did not converge in {MAX_STEPS} steps")
