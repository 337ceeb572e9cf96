"""Sum factorisation: a Kronecker product of small matrices, applied to many cells at once.

Tensors are flattened with the first direction running fastest. The cells are the last axis,
so that the innermost loop runs over cells and is vectorised whatever the degree.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from thbcore.support.arrays import Floats, Ints
from thbcore.support.kernels import kernel
from thbcore.support.lanes import WIDTH, fused, load, splat, store

Factor = tuple[Floats, Ints | None]
"""Matrices [choices, rows, columns] of one direction, and each cell's choice (None: the first)."""

LANES = 2 * WIDTH


@kernel("void(f8[:, :], f8[:, :, :, ::1], i8[:, ::1], i8[:, ::1], i8, f8[:, ::1])")
def _apply(x: Floats, tables: Floats, choice: Ints, shapes: Ints, room: int, out: Floats) -> None:
    dim, _, most_rows, most_columns = tables.shape
    work = np.zeros((2, room, LANES))
    matrix = np.zeros((dim, most_rows, most_columns, LANES))
    loaded = np.full((dim, LANES), -1)
    for start in range(0, x.shape[1], LANES):
        lanes = min(LANES, x.shape[1] - start)
        for i in range(x.shape[0]):
            for n in range(lanes):
                work[0, i, n] = x[i, np.uint64(start + n)]
        inner, outer = LANES, x.shape[0]
        for k in range(dim):
            rows, columns = shapes[k, 0], shapes[k, 1]
            for n in range(lanes):
                which = choice[k, start + n]
                if loaded[k, n] != which:
                    loaded[k, n] = which
                    for i in range(rows):
                        for j in range(columns):
                            matrix[k, i, j, n] = tables[k, which, i, j]
            source, target = k % 2 * room * LANES, (1 - k % 2) * room * LANES
            outer //= columns
            for o in range(outer):
                for i in range(rows):
                    row = (k * most_rows + i) * most_columns * LANES
                    for s in range(0, inner, LANES):
                        low, high = splat(0.0), splat(0.0)
                        entry, at = row, source + o * columns * inner + s
                        for _ in range(columns):
                            low = fused(load(matrix, entry), load(work, at), low)
                            high = fused(load(matrix, entry + WIDTH), load(work, at + WIDTH), high)
                            entry, at = entry + LANES, at + inner
                        to = target + (o * rows + i) * inner + s
                        store(work, to, low)
                        store(work, to + WIDTH, high)
            inner *= rows
        for i in range(out.shape[0]):
            at, to = (dim % 2 * room + i) * LANES, i * out.shape[1] + start
            if lanes == LANES:
                store(out, to, load(work, at))
                store(out, to + WIDTH, load(work, at + WIDTH))
            else:
                for n in range(lanes):
                    out[i, start + n] = work[dim % 2, i, n]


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
