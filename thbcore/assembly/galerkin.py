"""The stiffness matrix K = Eᵀ A E, from the stencils of A."""

import numpy as np
from scipy.sparse import csr_array

from thbcore.solvers.levels import STENCIL, Stencils
from thbcore.solvers.symmetric import Stiffness
from thbcore.splines.carriers import CSR, from_parts, parts
from thbcore.support.arrays import Floats, Int32s, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.lanes import add_run, lowest_bit
from thbcore.support.threads import in_parallel, thread_count

MOVED = 2**22  # entries that are copied before their room is given back
_NONE = 2**31 - 1


@kernel(f"i8({CSR}, {STENCIL}, {CSR}, i4[::1], i8, i8, f8[::1], i8[::1], i4[::1], f8[::1])")
def _rows(
    t_starts: Ints,
    t_indices: Ints,
    t_data: Floats,
    firsts: Int32s,
    kind: Int32s,
    values: Floats,
    e_starts: Ints,
    e_indices: Ints,
    e_data: Floats,
    sole: Int32s,
    first: int,
    last: int,
    diagonal: Floats,
    lengths: Ints,
    indices: Int32s,
    data: Floats,
) -> int:
    """Sorted rows below the diagonal: that of Eᵀ A on the lines `near`, times E.

    Returned is the row for which the room ran out, or `last`.
    """
    size, (_, lines, width) = len(firsts), values.shape
    sums = np.zeros(size + 2 * width)  # shifted by `width`
    seen, near = np.zeros(size + width, dtype=np.bool_), np.empty(size + width, dtype=np.uint32)
    entries, words = np.zeros(len(diagonal)), np.zeros(len(diagonal) // 64 + 1, dtype=np.int64)
    touched, end = np.empty(len(words), dtype=np.int64), 0
    for row in range(first, last):
        # Away from other levels, the row is that of its B-spline under other numbers.
        if t_starts[row + 1] - t_starts[row] == 1 and end + lines * width <= len(data):
            spline, to, before = t_indices[t_starts[row]], np.uint64(end), -1
            stencil = values[np.uint32(kind[spline])]
            for line in range(lines):
                for step in range(width):
                    entry = stencil[line, step]
                    if entry:
                        other = sole[np.uint32(firsts[spline, line] + step)]
                        before = other if other > before else _NONE
                        indices[to], data[to] = other, entry
                        to += np.uint64(other <= row)
                if before == _NONE:
                    break
            if before != _NONE and to > end and indices[to - np.uint64(1)] == row:
                lengths[row] = np.int64(to) - 1 - end
                end += lengths[row]
                diagonal[row] = data[end]
                continue
        count = 0
        for j in range(t_starts[row], t_starts[row + 1]):
            i, weight = t_indices[j], t_data[j]
            own = kind[i] * lines * width
            for line in range(lines):
                at = np.uint32(firsts[i, line] + width)
                if at:
                    add_run(sums, at, values, own + line * width, width, weight)
                    near[np.uint64(count)] = at
                    count, seen[at] = count + (not seen[at]), True
        used = 0
        for m in range(count):
            at = near[m]
            seen[at] = False
            for n in range(np.uint32(width)):
                weight = sums[at + n]
                if weight:
                    sums[at + n], carrier = 0.0, at + n - np.uint64(width)
                    stop = np.uint64(e_starts[carrier + np.uint64(1)])
                    for k in range(np.uint64(e_starts[carrier]), stop):
                        function = e_indices[k]
                        if function > row:
                            break
                        entries[function] += weight * e_data[k]
                        word = function >> np.uint32(6)
                        if not words[word]:
                            touched[used], used = word, used + 1
                        words[word] |= 1 << (function & 63)
        if end + 64 * used > len(data):
            return row
        for m in range(1, used):  # few, and almost in order
            moved, place = touched[m], m
            while place and touched[place - 1] > moved:
                touched[place], place = touched[place - 1], place - 1
            touched[place] = moved
        begin, diagonal[row], entries[row] = end, entries[row], 0.0
        words[row >> 6] &= ~(1 << (row & 63))
        for m in range(used):
            bits, words[touched[m]] = words[touched[m]], 0
            while bits:
                function = np.uint32(64 * touched[m] + lowest_bit(bits))
                indices[np.uint64(end)], data[np.uint64(end)] = function, entries[function]
                entries[function], bits, end = 0.0, bits & bits - 1, end + 1
        lengths[row] = end - begin
    return last


def _joined(arrays: list[Floats]) -> Floats:
    """Concatenate arrays, and give back their memory on the way. They must own it."""
    if len(arrays) == 1:
        return arrays[0]
    end = sum(map(len, arrays))
    whole = np.empty(end, arrays[0].dtype)
    for array in reversed(arrays):
        while size := len(array):
            kept = max(size - MOVED, 0)
            whole[end - size + kept : end], end = array[kept:], end - size + kept
            array.resize(kept, refcheck=False)
    return whole


def galerkin(stencils: Stencils, extraction: csr_array, row_sums: Floats | None) -> Stiffness:
    """Eᵀ A E, for an E with sorted rows."""
    size, transposed = extraction.shape[1], extraction.T.tocsr()
    sole = np.full(extraction.shape[0], _NONE, np.int32)  # the function that is just this carrier
    single = np.flatnonzero(np.diff(extraction.indptr) == 1)
    place = extraction.indptr[single]
    sole[single] = np.where(extraction.data[place] == 1, extraction.indices[place], _NONE)
    arrays = *parts(transposed), *stencils.parts, *parts(extraction), sole
    diagonal, lengths = np.empty(size), np.empty(size, dtype=np.int64)

    def blocks(batch: slice) -> list[tuple[Int32s, Floats]]:
        found, first = [], batch.start
        while first < batch.stop:
            # Pages that stay untouched cost nothing, and any one row fits.
            room = 2 * (batch.stop - first) * stencils.values[0].size + size + 64
            block = np.empty(room, np.int32), np.empty(room)
            last = _rows(*arrays, first, batch.stop, diagonal, lengths, *block)
            for array in block:
                array.resize(lengths[first:last].sum(), refcheck=False)
            found.append(block)
            first = last
        return found

    shares = batches(
        size, size if thread_count() == 1 else max(size // (8 * thread_count()), 2**10)
    )
    found = [block for share in in_parallel(blocks, shares) for block in share]
    indices, data = in_parallel(_joined, [[block[n] for block in found] for n in (0, 1)])
    lower = from_parts(np.append(0, lengths.cumsum()), indices, data, size)
    return Stiffness(lower, diagonal, row_sums)
