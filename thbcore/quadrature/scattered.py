"""Legendre polynomials at points that form no grid. Pieces are the last axis, as in `tensor`."""

from collections.abc import Sequence
from math import prod

import numpy as np

from thbcore.support.arrays import Floats, Ints
from thbcore.support.kernels import kernel

LANES = 32
FLUSHED = 1e-250  # the tails of a thin feature would turn subnormal, which is very slow


@kernel("void(f8[:, :, ::1], i8[::1], f8[:, ::1], f8[:, ::1], b1)")
def _transform(points: Floats, sizes: Ints, modes: Floats, values: Floats, to_modes: bool) -> None:
    dim, count, pieces = points.shape
    line, basis = np.ones((sizes.max(), LANES)), np.zeros((len(modes), LANES))
    own, total = np.zeros((len(modes), LANES)), np.zeros(LANES)
    for start in range(0, pieces, LANES):
        lanes = min(LANES, pieces - start)
        for i in range(len(modes)):
            for n in range(lanes):
                given = modes[i, start + n]
                own[i, n] = 0.0 if abs(given) < FLUSHED else given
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
                        own[i, n] += basis[i, n]
                else:
                    for n in range(lanes):
                        total[n] += own[i, n] * basis[i, n]
            if not to_modes:
                for n in range(lanes):
                    values[q, start + n] = total[n]
        for i in range(len(modes) if to_modes else 0):
            for n in range(lanes):
                modes[i, start + n] = own[i, n]


def _own(values: Floats) -> Floats:
    return np.require(values, float, ["C", "W"])


def evaluate(points: Floats, degree: Sequence[int], modes: Floats) -> Floats:
    """[points, pieces] from coefficients [Π(degree + 1), pieces], at points [d, points, pieces]."""
    values = np.empty(points.shape[1:])
    modes = np.broadcast_to(modes, (len(modes), points.shape[2]))
    _transform(_own(points), np.add(degree, 1), _own(modes), values, False)
    return values


def sums(points: Floats, degree: Sequence[int], values: Floats) -> Floats:
    """[Π(degree + 1), pieces] the sums of values [points, pieces] times each polynomial."""
    modes = np.zeros((prod(p + 1 for p in degree), points.shape[2]))
    _transform(_own(points), np.add(degree, 1), modes, _own(values), True)
    return modes
