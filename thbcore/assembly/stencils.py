"""The stiffness matrix K = Eᵀ A E, where A is that of the carriers, stored as stencils."""

from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from thbcore.solvers.levels import STENCIL, Stencils
from thbcore.solvers.symmetric import Stiffness
from thbcore.splines.carriers import CSR, from_parts, parts
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Int32s, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.threads import in_parallel, thread_count

Rows = tuple[Ints, Int32s, Floats, Floats]
"""Compressed rows above the diagonal, and the diagonal."""


@kernel(f"void(i4[:, ::1], i8[::1], f8[:, :, ::1], u4[:, ::1], {STENCIL})")
def _scatter(
    local: Int32s, which: Ints, matrices: Floats, slots: Ints, columns: Int32s, values: Floats
) -> None:
    for cell in range(len(local)):
        for a in range(local.shape[1]):
            row = np.uint32(local[cell, a])
            if which[cell] < 0:
                for b in range(local.shape[1]):
                    columns[row, slots[a, b]] = local[cell, b]
            else:
                matrix = np.uint64(which[cell])
                for b in range(local.shape[1]):
                    columns[row, slots[a, b]] = local[cell, b]
                    values[row, slots[a, b]] += matrices[matrix, a, b]


def _slots(space: Space) -> Ints:
    """[n, n] the place of each entry of an element matrix in the stencil of its row."""
    sides = [2 * p + 1 for p in space.mesh.degree]
    place = space.local @ np.cumprod([1, *sides[:-1]])
    return (place - place[:, None] + prod(sides) // 2).astype(np.uint32)


def add_to(stencils: Stencils, space: Space, elements: Ints, matrices: Floats) -> None:
    """Add a matrix on each of some elements."""
    local, which = space.cell_carriers[space.mesh.cells[elements]], np.arange(len(elements))
    _scatter(local, which, matrices, _slots(space), stencils.columns, stencils.values)


def scatter(space: Space, matrices: Floats, which: Ints) -> Stencils:
    """Add up element matrices. Refined cells give their pattern, for the multigrid to fill."""
    mesh, slots = space.mesh, _slots(space)
    shape = len(space.inside), prod(2 * p + 1 for p in mesh.degree)
    columns, values = np.empty(shape, dtype=np.int32), np.empty(shape)
    of_cell = np.full(len(mesh.refined), -1)
    of_cell[mesh.cells] = which

    def fill(levels: Ints) -> None:
        cells = slice(*np.searchsorted(mesh.cell_level, levels))
        rows = slice(*np.searchsorted(space.carrier_level, levels))
        columns[rows], values[rows] = -1, 0
        _scatter(space.cell_carriers[cells], of_cell[cells], matrices, slots, columns, values)

    # Levels share no carrier, so threads can fill them side by side.
    cuts = np.unique([*mesh.cell_level[:: 2**22 // slots.size + 1], mesh.levels])
    in_parallel(fill, list(np.stack([cuts[:-1], cuts[1:]], axis=1)))
    return Stencils(columns, values)


@kernel(f"b1({CSR}, {STENCIL}, {CSR}, i8, f8[::1], i8[::1], i4[::1], f8[::1])")
def _galerkin(
    t_starts: Ints,
    t_indices: Ints,
    t_data: Floats,
    columns: Int32s,
    values: Floats,
    e_starts: Ints,
    e_indices: Ints,
    e_data: Floats,
    first: int,
    diagonal: Floats,
    starts: Ints,
    indices: Int32s,
    data: Floats,
) -> bool:
    """Rows of the upper triangle, from `first` on: that of Eᵀ A on the carriers `near`, times E."""
    sums, seen = np.zeros(len(columns)), np.zeros(len(columns), dtype=np.bool_)
    near = np.empty(len(columns), dtype=np.uint32)
    place = np.full(len(diagonal), -1)
    end = 0
    for row in range(len(starts) - 1):
        count, begin = 0, end
        for j in range(t_starts[row], t_starts[row + 1]):
            i, weight = t_indices[j], t_data[j]
            for slot in range(columns.shape[1]):
                if values[i, slot] != 0:
                    column = np.uint32(columns[i, slot])
                    sums[column] += weight * values[i, slot]
                    if not seen[column]:
                        seen[column], near[np.uint64(count)] = True, column
                        count += 1
        for n in range(count):
            column = near[n]
            weight = sums[column]
            sums[column], seen[column] = 0.0, False
            low, high = e_starts[column], e_starts[column + 1]
            if end + high - low > len(data):
                return False
            for j in range(np.uint64(low), np.uint64(high)):
                function = e_indices[j]
                if function <= first + row:
                    if function == first + row:
                        diagonal[function] += weight * e_data[j]
                elif place[function] < begin:
                    place[function] = end
                    indices[np.uint64(end)], data[np.uint64(end)] = function, weight * e_data[j]
                    end += 1
                else:
                    data[np.uint64(place[function])] += weight * e_data[j]
        starts[row + 1] = end
    return True


def galerkin(stencils: Stencils, extraction: csr_array) -> list[Rows]:
    """The upper triangle of Eᵀ A E, in blocks of rows for `joined`."""
    size = extraction.shape[1]
    starts, indices, data = parts(extraction.T.tocsr())
    right, diagonal = parts(extraction), np.zeros(size)

    def rows(batch: slice) -> Rows:
        count = batch.stop - batch.start
        room = 2 * count * stencils.columns.shape[1]  # pages that stay untouched cost nothing
        while True:
            diagonal[batch] = 0
            result = np.zeros(count + 1, np.int64), np.empty(room, np.int32), np.empty(room)
            left = starts[batch.start : batch.stop + 1], indices, data
            if _galerkin(
                *left, stencils.columns, stencils.values, *right, batch.start, diagonal, *result
            ):
                return (
                    result[0],
                    result[1][: result[0][-1]],
                    result[2][: result[0][-1]],
                    diagonal[batch],
                )
            room *= 4

    return in_parallel(rows, batches(size, max(-(-size // thread_count()), 2**12)))


def joined(blocks: list[Rows], row_sums: Floats | None) -> Stiffness:
    """The matrix of these blocks, which are used up."""
    starts = np.cumsum(np.concatenate([[0], *(np.diff(block[0]) for block in blocks)]))
    arrays: list[Any] = list(zip(*blocks, strict=True))[1:]
    blocks.clear()
    columns, values, diagonal = (np.concatenate(p) if len(p) > 1 else p[0] for p in arrays)
    del arrays
    upper = from_parts(starts, columns, values, len(diagonal))
    return Stiffness(upper.T.tocsr(), diagonal, row_sums)  # transposing sorts the rows
