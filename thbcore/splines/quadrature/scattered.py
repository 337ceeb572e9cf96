"""Tensor Legendre polynomials at points that form no grid.

Pieces (boxes with one Gauss rule) that are bent to follow a surface have such points, so sum
factorisation does not apply to them. The pieces are the last axis of every array.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from thbcore.support.arrays import Floats, Ints
from thbcore.support.kernels import kernel

LANES = 32  # pieces that are handled at a time, so that the inner loops are vectorised
# Values of smaller magnitude count as 0. The far tails of a thin feature would otherwise become
# subnormal numbers, which are very slow.
FLUSHED = 1e-250


@kernel("void(f8[:, :, ::1], i8[::1], f8[:, ::1], f8[:, ::1], b1)")
def _transform(points: Floats, sizes: Ints, modes: Floats, values: Floats, to_modes: bool) -> None:
    """Fill `values` [points, pieces] with the polynomials that have the coefficients `modes`.

    With `to_modes`, apply the transpose instead: add to `modes` [Π sizes, pieces] the sums of the
    values times each polynomial. `sizes` [d] is the degree plus 1.
    """
    dim, count, pieces = points.shape
    line, basis = np.ones((sizes.max(), LANES)), np.zeros((len(modes), LANES))
    coefficients, total = np.zeros((len(modes), LANES)), np.zeros(LANES)
    for start in range(0, pieces, LANES):
        lanes = min(LANES, pieces - start)
        for i in range(len(modes)):
            for n in range(lanes):
                given = modes[i, start + n]
                coefficients[i, n] = 0.0 if abs(given) < FLUSHED else given
        for q in range(count):
            filled = 1
            for n in range(lanes):
                given = values[q, start + n] if to_modes else 1.0
                basis[0, n] = 0.0 if abs(given) < FLUSHED else given
            for k in range(dim):
                for j in range(1, sizes[k]):
                    a, b, norm = (2 * j - 1) / j, (j - 1) / j, np.sqrt(2.0 * j + 1)
                    for n in range(lanes):
                        t = 2 * points[k, q, start + n] - 1
                        line[j, n] = a * t * line[j - 1, n] - b * line[max(j - 2, 0), n]
                    for i in range(filled):
                        for n in range(lanes):
                            basis[j * filled + i, n] = norm * line[j, n] * basis[i, n]
                filled *= sizes[k]
            total[:] = 0
            for i in range(filled):
                if to_modes:
                    for n in range(lanes):
                        coefficients[i, n] += basis[i, n]
                else:
                    for n in range(lanes):
                        total[n] += coefficients[i, n] * basis[i, n]
            if not to_modes:
                for n in range(lanes):
                    values[q, start + n] = total[n]
        for i in range(len(modes) if to_modes else 0):
            for n in range(lanes):
                modes[i, start + n] = coefficients[i, n]


def _for_kernel(values: Floats) -> Floats:
    """The values as a contiguous, writable array of doubles, as the kernel's signature asks."""
    return np.require(values, float, ["C", "W"])


def evaluate(points: Floats, degree: Sequence[int], modes: Floats) -> Floats:
    """[points, pieces] the values of Legendre series at points [d, points, pieces].

    `modes` [Π(degree + 1), pieces] holds their coefficients.
    """
    values = np.empty(points.shape[1:])
    modes = np.broadcast_to(modes, (len(modes), points.shape[2]))
    _transform(_for_kernel(points), np.add(degree, 1), _for_kernel(modes), values, False)
    return values


def sums(points: Floats, degree: Sequence[int], values: Floats) -> Floats:
    """[Π(degree + 1), pieces] the sums of values [points, pieces] times each polynomial."""
    modes = np.zeros((prod(p + 1 for p in degree), points.shape[2]))
    _transform(_for_kernel(points), np.add(degree, 1), modes, _for_kernel(values), True)
    return modes
