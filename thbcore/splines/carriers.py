"""The B-splines behind a hierarchical space: their roles, and the sparse matrices between them.

The *carriers* are the B-splines of each level whose support meets that level's subdomain. They are
numbered from coarse to fine, so one pass in that order takes coefficients through all levels. The
*two-scale matrix* R gives the coefficient of each carrier from those of the next coarser level. A
*cell* is an active or a refined element of any level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from thbcore.splines.intervals import Intervals
from thbcore.support.arrays import Bools, Floats, Int32s, Ints
from thbcore.support.kernels import kernel

CSR = "i8[::1], u4[::1], f8[::1]"
"""The numba types of a CSR matrix. Unsigned indices spare the code its test for negative ones."""


def parts(matrix: csr_array) -> tuple[Ints, NDArray[np.uint32], Floats]:
    """The row starts, column indices and entries of a CSR matrix, in the types that `CSR` names."""
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return matrix.indptr.astype(np.int64, copy=False), indices, matrix.data


def from_parts(starts: Ints, indices: Int32s, data: Floats, columns: int) -> csr_array:
    """A CSR matrix from row starts, column indices and entries, with 32-bit indices if possible.

    `indices` and `data` may be longer than the rows need.
    """
    narrow = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    shape = len(starts) - 1, columns
    return csr_array((data[: starts[-1]], indices[: starts[-1]], narrow), shape)


def only_rows(chosen: Bools, matrix: csr_array) -> csr_array:
    """The matrix with all rows cleared but the chosen ones."""
    return csr_array(diags_array(1.0 * chosen) @ matrix)


def series(step: csr_array, start: csr_array) -> csr_array:
    """The solution X of X = start + step X, where `step` leads from each level to the next."""
    total = term = start
    while (term := step @ term).nnz:
        total = total + term
    return total


@kernel("void(i4[:, ::1], b1[::1], i8[:, ::1])")
def _count_cells(local: Int32s, refined: Bools, result: Ints) -> None:
    for cell in range(len(local)):
        for a in range(local.shape[1]):
            result[0, local[cell, a]] += 1
            result[1, local[cell, a]] += not refined[cell]
            result[2, local[cell, a]] = cell * local.shape[1] + a


def any_copy(flags: Bools, original: Ints, copies: Ints) -> Bools:
    """Flags [carriers] that are set on all copies of a glued B-spline if they are set on one."""
    flags = flags.copy()
    flags[original[copies[flags[copies]]]] = True
    flags[copies] = flags[original[copies]]
    return flags


class Roles(NamedTuple):
    """The classification of the carriers. `Space` describes the fields that it makes public."""

    occurrence: Ints  # [carriers] the flat index of one occurrence of each in `cell_carriers`
    original: Ints
    copies: Ints  # the glued carriers that are not the first copy of their B-spline
    inside: Bools
    deactivated: Bools
    active: Ints
    active_copies: Ints  # the members of `copies` whose first copy is active


def roles(
    local: Int32s, refined: Bools, support_cells: Ints, glued: tuple[Ints, Ints, Bools] | None
) -> Roles:
    """Classify the carriers by counting the cells and the elements on which each lives.

    Args:
        local: [cells, Π(p + 1)] the carriers on each cell.
        refined: [cells] whether each cell is refined.
        support_cells: [carriers] the number of cells in each one's support, on the full grid.
        glued: if there are interfaces, `original`, `copies`, and whether each carrier lacks a copy.
    """
    counts: Ints = np.zeros((3, len(support_cells)), dtype=np.int64)
    _count_cells(local, refined, counts)
    cells, elements, occurrence = counts
    inside, original, copies = cells == support_cells, np.arange(len(cells)), np.arange(0)
    if glued:
        original, copies, lacking = glued
        inside = ~any_copy(~inside | lacking, original, copies)
        elements = any_copy(elements > 0, original, copies)
    is_active = inside & (elements > 0)
    deactivated, active_copies = inside & ~is_active, copies[is_active[copies]]
    is_active[copies] = False
    active = np.flatnonzero(is_active)
    return Roles(occurrence.copy(), original, copies, inside, deactivated, active, active_copies)


@kernel(
    "void(i4[:, ::1], i8[::1], i8[::1], u8[:, ::1], u4[:, ::1], f8[:, :, :, ::1],"
    " i8[::1], i4[::1], f8[::1])"
)
def _two_scale(
    local: Int32s,
    parent: Ints,
    occurrence: Ints,
    places: Ints,
    kinds: Ints,
    tables: Floats,
    starts: Ints,
    indices: Int32s,
    data: Floats,
) -> None:
    """Write the rows of R into the CSR arrays `starts`, `indices` and `data`."""
    size, dim = np.uint64(len(places)), places.shape[1]
    end, one = np.uint64(0), np.uint64(1)
    for row in range(len(occurrence)):
        cell = np.uint64(occurrence[row]) // size
        a, parent_cell = np.uint64(occurrence[row]) - cell * size, np.uint64(parent[cell])
        if parent[cell] >= 0:
            # The row is a Kronecker product: expand it in place, one direction at a time.
            count, stride = one, one
            indices[end], data[end] = 0, 1.0
            for k in range(dim):
                kind, place = kinds[k, cell], places[a, k]
                low, high = np.uint64(0), places[size - one, k]
                while tables[k, kind, place, low] == 0:
                    low += one
                while tables[k, kind, place, high] == 0:
                    high -= one
                for step in range(high - low + one):
                    b = high - step
                    to, weight = end + (b - low) * count, tables[k, kind, place, b]
                    for j in range(count):
                        indices[to + j] = np.uint32(indices[end + j]) + b * stride
                        data[to + j] = data[end + j] * weight
                count *= high - low + one
                stride *= places[size - one, k] + one
            for j in range(end, end + count):
                indices[j] = local[parent_cell, np.uint32(indices[j])]
            end += count
        starts[row + 1] = end


def two_scale(
    local: Int32s, parent: Ints, occurrence: Ints, places: Ints, intervals: Sequence[Intervals]
) -> csr_array:
    """The matrix R [carriers, carriers] that gives each level's coefficients from the coarser one.

    A carrier's row can be read off any one of its cells. The rows of level 0 are empty.

    Args:
        local: [cells, Π(p + 1)] the carriers on each cell.
        parent: [cells] the parent of each cell, or -1.
        occurrence: [carriers] the flat index of one occurrence of each carrier in `local`.
        places: [Π(p + 1), d] the multi-index of each B-spline on a cell.
        intervals: per direction, the univariate two-scale matrices of the cells.
    """
    size = np.max([line.two_scale.shape for line in intervals], axis=0)
    tables = np.zeros((len(intervals), *size))
    nnz = len(occurrence)
    for table, line in zip(tables, intervals, strict=True):
        table[tuple(map(slice, line.two_scale.shape))] = line.two_scale
        nnz *= int(np.count_nonzero(line.two_scale, axis=2).max())
    kinds = np.array([line.kind for line in intervals], dtype=np.uint32)
    result = np.zeros(len(occurrence) + 1, np.int64), np.empty(nnz, np.int32), np.empty(nnz)
    _two_scale(local, parent, occurrence, places.astype(np.uint64), kinds, tables, *result)
    return from_parts(*result, len(occurrence))


@kernel(f"void({CSR}, b1[::1], f8[::1])")
def _spread(starts: Ints, indices: Ints, data: Floats, known: Bools, values: Floats) -> None:
    for row in range(len(values)):
        if not known[row]:
            for j in range(starts[row], starts[row + 1]):
                values[row] += data[j] * values[indices[j]]


def spread(two_scale: csr_array, values: Floats, known: Bools) -> Floats:
    """Carrier coefficients x [carriers], passed down from the coarse levels to the fine ones.

    They solve x = values + R x, except that the rows flagged as `known` keep their values.
    """
    result = np.array(values, dtype=float)
    _spread(*parts(two_scale), known, result)
    return result


@kernel(f"b1({CSR}, b1[::1], i8[::1], i8[::1], i4[::1], f8[::1])")
def _extraction(
    r_starts: Ints,
    r_indices: Ints,
    r_data: Floats,
    dropped: Bools,
    column: Ints,
    starts: Ints,
    indices: Int32s,
    data: Floats,
) -> bool:
    """Write the rows of E into `starts`, `indices` and `data`; return False if they do not fit."""
    place = np.full(len(column), -1)
    end = 0
    for row in range(len(column)):
        begin = end
        if not dropped[row]:
            for j in range(r_starts[row], r_starts[row + 1]):
                for i in range(starts[r_indices[j]], starts[r_indices[j] + 1]):
                    function = indices[i]
                    if place[function] < begin:
                        if end == len(data):
                            return False
                        place[function], indices[end], data[end] = end, function, 0.0
                        end += 1
                    data[place[function]] += r_data[j] * data[i]
        if column[row] >= 0:
            if end == len(data):
                return False
            indices[end], data[end] = column[row], 1.0
            end += 1
        starts[row + 1] = end
    return True


def extraction(two_scale: csr_array, dropped: Bools, column: Ints) -> csr_array:
    """The matrix E [carriers, functions] of the basis functions' coefficients in the carriers.

    It solves E = mask · R E + [active functions], where the mask clears the `dropped` rows, which
    is the truncation. The last term has a 1 in each carrier's `column`: the number of the function
    that stems from this carrier, or -1 if none does.
    """
    nnz = len(column) + two_scale.nnz
    while True:
        result = np.zeros(len(column) + 1, np.int64), np.empty(nnz, np.int32), np.empty(nnz)
        if _extraction(*parts(two_scale), dropped, column, *result):
            return from_parts(*result, int(column.max()) + 1)
        nnz *= 4
