"""Sum factorisation: a Kronecker product of small matrices, applied to many cells at once.

Tensors are flattened with the first direction running fastest. The cells are the last axis,
so that the innermost loop runs over cells and is vectorised whatever the degree.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from thbcore.support.arrays import Floats, Ints
from thbcore.support.kernels import kernel
from thbcore.support.lanes import WIDTH, fused, load, load_at, prefetch, splat, store_at

Factor = tuple[Floats, Ints | None]
"""Matrices [choices, rows, columns] of one direction, and each cell's choice (None: the first)."""

LANES = 4 * WIDTH  # the number of cells in a block, which fills four vector registers
_BYTES = 8 * WIDTH  # the size of one vector register in bytes


@kernel("void(f8[:, :], f8[:, :, :, ::1], i8[:, ::1], i8[:, ::1], i8, f8[:, ::1])")
def _apply(
    x: Floats, tables: Floats, choice: Ints, shapes: Ints, work_rows: int, out: Floats
) -> None:
    """Write the Kronecker product times x into `out`, for one block of cells at a time.

    The directions take turns, and pass their results on through the two halves of `work`. A full
    block is read from x and written to `out` directly. A partial block, or one whose cells are not
    contiguous in x, is copied. If the cells of a block choose different matrices, these are
    gathered in `matrix` with one lane per cell.
    """
    dim, _, most_rows, most_columns = tables.shape
    work = np.zeros((2, work_rows, LANES))
    matrix = np.zeros((dim, most_rows, most_columns, LANES))
    loaded = np.full((dim, LANES), -1)
    for start in range(0, x.shape[1], LANES):
        lanes = min(LANES, x.shape[1] - start)
        source, stride = np.int64(x.ctypes.data) + 8 * start, x.strides[0]
        if lanes < LANES or x.strides[1] != 8:
            source, stride = np.int64(work.ctypes.data), 8 * LANES
            for i in range(x.shape[0]):
                for n in range(lanes):
                    work[0, i, n] = x[i, np.uint64(start + n)]
        inner = 1
        for k in range(dim):
            rows, columns, first, mixed = shapes[k, 0], shapes[k, 1], choice[k, start], 0
            for n in range(lanes):
                mixed |= choice[k, np.uint64(start + n)] ^ first
            for n in range(lanes if mixed else 0):
                chosen = choice[k, start + n]
                if loaded[k, n] != chosen:
                    loaded[k, n] = chosen
                    for i in range(rows):
                        for j in range(columns):
                            matrix[k, i, j, n] = tables[k, np.uint64(chosen), i, j]
            target, step = np.int64(work.ctypes.data) + (1 - k % 2) * work.strides[0], 8 * LANES
            if k == dim - 1 and lanes == LANES:
                target, step = np.int64(out.ctypes.data) + 8 * start, out.strides[0]
            outer = 1
            for later in range(k + 1, dim):
                outer *= shapes[later, 1]
            for o in range(outer):
                for s in range(inner):
                    line = source + (o * columns * inner + s) * stride
                    for j in range(columns if k == 0 and lanes == LANES else 0):
                        prefetch(line + j * stride + 8 * LANES, 8 * LANES)
                    for i in range(rows):
                        a = b = c = d = splat(0.0)
                        at, to = line, target + ((o * rows + i) * inner + s) * step
                        for j in range(columns):
                            if mixed:
                                entry = ((k * most_rows + i) * most_columns + j) * LANES
                                a = fused(load(matrix, entry), load_at(at), a)
                                b = fused(load(matrix, entry + WIDTH), load_at(at + _BYTES), b)
                                c = fused(
                                    load(matrix, entry + 2 * WIDTH), load_at(at + 2 * _BYTES), c
                                )
                                d = fused(
                                    load(matrix, entry + 3 * WIDTH), load_at(at + 3 * _BYTES), d
                                )
                            else:
                                factor = splat(tables[k, np.uint64(first), i, j])
                                a = fused(factor, load_at(at), a)
                                b = fused(factor, load_at(at + _BYTES), b)
                                c = fused(factor, load_at(at + 2 * _BYTES), c)
                                d = fused(factor, load_at(at + 3 * _BYTES), d)
                            at += inner * stride
                        store_at(to, a)
                        store_at(to + _BYTES, b)
                        store_at(to + 2 * _BYTES, c)
                        store_at(to + 3 * _BYTES, d)
            source, stride, inner = target, step, inner * rows
        for i in range(out.shape[0] if lanes < LANES else 0):
            for n in range(lanes):
                out[i, np.uint64(start + n)] = work[dim % 2, i, n]


def apply(factors: Sequence[Factor], x: Floats) -> Floats:
    """The product (M_d ⊗ … ⊗ M_1) x for each cell, where M_k is its matrix from `factors[k - 1]`.

    x has the shape [Π columns, cells], and the result [Π rows, cells].
    """
    shapes = [table.shape[1:] for table, _ in factors]
    if prod(columns for _, columns in shapes) != len(x):
        raise ValueError(f"factors of shapes {shapes} do not fit a tensor of size {len(x)}")
    largest = [max(table.shape[axis] for table, _ in factors) for axis in range(3)]
    tables = np.empty((len(factors), *largest))
    choice = np.zeros((len(factors), x.shape[1]), dtype=np.int64)
    for k, (table, chosen) in enumerate(factors):
        tables[k, : len(table), : table.shape[1], : table.shape[2]] = table
        if chosen is not None:
            choice[k] = chosen
    work_rows = prod(map(max, shapes))
    # With a few huge tensors, most lanes of the kernel would be idle, so numpy takes them.
    if 0 < x.shape[1] <= WIDTH and work_rows > 2**13:
        product = x.T[:, :, None]
        for table, chosen, (rows, columns) in zip(tables, choice, shapes, strict=True):
            lines = product.reshape(len(product), -1, columns, product.shape[2])
            product = table[chosen, None, :rows, :columns] @ lines
            product = product.reshape(len(product), lines.shape[1], -1)
        return np.ascontiguousarray(product[:, 0].T)
    out = np.empty((prod(rows for rows, _ in shapes), x.shape[1]))
    x = x if x.flags.writeable else x.copy()
    _apply(x, tables, choice, np.array(shapes), work_rows, out)
    return out
