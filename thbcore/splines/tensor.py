"""Sum factorisation: a Kronecker product of small matrices, applied to many cells at once.

Tensors are flattened with the first direction running fastest. The cells are the last axis,
so that the innermost loop runs over cells and is vectorised whatever the degree.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from thbcore.support.arrays import Floats, Ints
from thbcore.support.kernels import kernel

Factor = tuple[Floats, Ints | None]
"""Matrices [choices, rows, columns] of one direction, and each cell's choice (None: the first)."""

LANES = 32


@kernel("void(f8[:, :], f8[:, :, :, ::1], i8[:, ::1], i8[:, ::1], i8, f8[:, ::1])")
def _apply(x: Floats, tables: Floats, choice: Ints, shapes: Ints, room: int, out: Floats) -> None:
    dim, _, most_rows, most_columns = tables.shape
    work = np.zeros((2, room, LANES))
    matrix = np.zeros((dim, most_rows, most_columns, LANES))
    loaded = np.full((dim, LANES), -1)
    for start in range(0, x.shape[1], LANES):
        lanes = min(LANES, x.shape[1] - start)
        for i in range(x.shape[0]):
            given = x[i, start : start + lanes]
            for n in range(lanes):
                work[0, i, n] = given[n]
        inner, outer = 1, x.shape[0]
        for k in range(dim):
            rows, columns = shapes[k, 0], shapes[k, 1]
            for n in range(lanes):
                which = choice[k, start + n]
                if loaded[k, n] != which:
                    loaded[k, n] = which
                    for i in range(rows):
                        for j in range(columns):
                            matrix[k, i, j, n] = tables[k, which, i, j]
            source, target = work[k % 2], work[1 - k % 2]
            outer //= columns
            for o in range(outer):
                for i in range(rows):
                    for s in range(inner):
                        to, at = (o * rows + i) * inner + s, o * columns * inner + s
                        for n in range(lanes):
                            target[to, n] = matrix[k, i, 0, n] * source[at, n]
                        for j in range(1, columns):
                            for n in range(lanes):
                                target[to, n] += matrix[k, i, j, n] * source[at + j * inner, n]
            inner *= rows
        for i in range(out.shape[0]):
            result = out[i, start : start + lanes]
            for n in range(lanes):
                result[n] = work[dim % 2, i, n]


def apply(factors: Sequence[Factor], x: Floats) -> Floats:
    """(M_d ⊗ … ⊗ M_1) x for each cell: [Π columns, cells] → [Π rows, cells]."""
    shapes = [table.shape[1:] for table, _ in factors]
    if prod(columns for _, columns in shapes) != len(x):
        raise ValueError(f"factors of shapes {shapes} do not fit a tensor of size {len(x)}")
    largest = [max(table.shape[axis] for table, _ in factors) for axis in range(3)]
    tables = np.empty((len(factors), *largest))
    choice = np.zeros((len(factors), x.shape[1]), dtype=np.int64)
    for k, (table, which) in enumerate(factors):
        tables[k, : len(table), : table.shape[1], : table.shape[2]] = table
        if which is not None:
            choice[k] = which
    out = np.empty((prod(rows for rows, _ in shapes), x.shape[1]))
    x = x if x.flags.writeable else x.copy()
    _apply(x, tables, choice, np.array(shapes), prod(map(max, shapes)), out)
    return out
