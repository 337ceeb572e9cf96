"""Compiled loops over the carriers of all levels, which are numbered coarse to fine."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from thbcore.splines.intervals import Intervals
from thbcore.support.arrays import Bools, Floats, Int32s, Ints
from thbcore.support.kernels import kernel

CSR = "i8[::1], u4[::1], f8[::1]"
"""The signature of `parts`. Unsigned indices spare the compiled code its test for negatives."""


def parts(matrix: csr_array) -> tuple[Ints, NDArray[np.uint32], Floats]:
    """The arrays of a sparse matrix, as the kernels take them."""
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return matrix.indptr.astype(np.int64, copy=False), indices, matrix.data


def from_parts(starts: Ints, indices: Int32s, data: Floats, columns: int) -> csr_array:
    """A sparse matrix on these arrays, with 32-bit indices where they suffice."""
    narrow = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    return csr_array(
        (data[: starts[-1]], indices[: starts[-1]], narrow), (len(starts) - 1, columns)
    )


@kernel("void(i4[:, ::1], b1[::1], i8[:, ::1])")
def _census(local: Int32s, refined: Bools, result: Ints) -> None:
    for cell in range(len(local)):
        for a in range(local.shape[1]):
            result[0, local[cell, a]] += 1
            result[1, local[cell, a]] += not refined[cell]
            result[2, local[cell, a]] = cell * local.shape[1] + a


def census(local: Int32s, refined: Bools, count: int) -> Ints:
    """Per carrier: its cells, those of them not refined, and one flat place in `local`."""
    result = np.zeros((3, count), dtype=np.int64)
    _census(local, refined, result)
    return result


@kernel(
    "void(i4[:, ::1], i8[::1], i8[::1], u8[:, ::1], u4[:, ::1], f8[:, :, :, ::1],"
    " i8[::1], i4[::1], f8[::1])"
)
def _two_scale(
    local: Int32s,
    parent: Ints,
    witness: Ints,
    places: Ints,
    kinds: Ints,
    tables: Floats,
    starts: Ints,
    indices: Int32s,
    data: Floats,
) -> None:
    size, dim = np.uint64(len(places)), places.shape[1]
    end, one = np.uint64(0), np.uint64(1)
    for row in range(len(witness)):
        cell = np.uint64(witness[row]) // size
        a, above = np.uint64(witness[row]) - cell * size, np.uint64(parent[cell])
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
                indices[j] = local[above, np.uint32(indices[j])]
            end += count
        starts[row + 1] = end


def two_scale(
    local: Int32s, parent: Ints, witness: Ints, places: Ints, intervals: Sequence[Intervals]
) -> csr_array:
    """The two-scale matrix. A carrier's row can be read off any one of its cells."""
    size = np.max([line.two_scale.shape for line in intervals], axis=0)
    tables = np.zeros((len(intervals), *size))
    room = len(witness)
    for table, line in zip(tables, intervals, strict=True):
        table[tuple(map(slice, line.two_scale.shape))] = line.two_scale
        room *= int(np.count_nonzero(line.two_scale, axis=2).max())
    kinds = np.array([line.kind for line in intervals], dtype=np.uint32)
    result = np.zeros(len(witness) + 1, np.int64), np.empty(room, np.int32), np.empty(room)
    _two_scale(local, parent, witness, places.astype(np.uint64), kinds, tables, *result)
    return from_parts(*result, len(witness))


@kernel(f"void({CSR}, b1[::1], f8[::1])")
def _spread(starts: Ints, indices: Ints, data: Floats, known: Bools, values: Floats) -> None:
    for row in range(len(values)):
        if not known[row]:
            for j in range(starts[row], starts[row + 1]):
                values[row] += data[j] * values[indices[j]]


def spread(two_scale: csr_array, values: Floats, known: Bools) -> Floats:
    """x = values + R x, except that the known rows keep their values."""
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
    """E = mask · R E + [active functions], where the mask clears the `dropped` rows."""
    room = len(column) + two_scale.nnz
    while True:
        result = np.zeros(len(column) + 1, np.int64), np.empty(room, np.int32), np.empty(room)
        if _extraction(*parts(two_scale), dropped, column, *result):
            return from_parts(*result, int(column.max()) + 1)
        room *= 4
