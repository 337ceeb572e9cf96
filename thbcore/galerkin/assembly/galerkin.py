"""The stiffness matrix K = Eᵀ A E of the THB-splines, from the matrix A of the carriers.

E holds the coefficients of the THB-splines in the carriers. A is stored as stencils: each row
consists of *lines* of 2p + 1 successive columns.
"""

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.solvers.sparse import STENCIL, Stencils, Stiffness
from thbcore.splines.carriers import CSR, from_parts, parts
from thbcore.support.arrays import Floats, Int32s, Ints, batches
from thbcore.support.kernels import kernel
from thbcore.support.lanes import add_run, lowest_bit
from thbcore.support.threads import in_parallel, thread_count

MOVED = 2**22  # the number of array entries that are copied at a time before their memory is freed
_NONE = 2**31 - 1  # stands for no function, and is larger than the number of any function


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
    sole_function: Int32s,
    first: int,
    last: int,
    diagonal: Floats,
    lengths: Ints,
    indices: Int32s,
    data: Floats,
) -> int:
    """Compute the rows of K from `first` to before `last`, up to the diagonal.

    The sorted entries below the diagonal go into `indices` and `data`, and their count per row into
    `lengths`. The arrays `t_*` hold Eᵀ, and `e_*` hold E. Each row of Eᵀ A is summed in `sums`, on
    the lines whose starts `near` lists, and is then multiplied by E.

    Returns:
        The first row that did not fit into `data`, or `last` if all did.
    """
    size, (_, lines, width) = len(firsts), values.shape
    sums = np.zeros(size + 2 * width)  # It is shifted by `width`: lines may start before 0.
    seen, near = np.zeros(size + width, dtype=np.bool_), np.empty(size + width, dtype=np.uint32)
    # `words` has one bit per column of the row, and `touched` lists its nonzero words. Together
    # they yield the columns sorted, without a search through all of them.
    entries, words = np.zeros(len(diagonal)), np.zeros(len(diagonal) // 64 + 1, dtype=np.int64)
    touched, end = np.empty(len(words), dtype=np.int64), 0
    for row in range(first, last):
        # Away from other levels, a function and its neighbours are single B-splines. Its row is
        # then a row of A with the columns renumbered, provided that these stay in order.
        if t_starts[row + 1] - t_starts[row] == 1 and end + lines * width <= len(data):
            spline, to, previous = t_indices[t_starts[row]], np.uint64(end), -1
            stencil = values[np.uint32(kind[spline])]
            for line in range(lines):
                for step in range(width):
                    entry = stencil[line, step]
                    if entry:
                        other = sole_function[np.uint32(firsts[spline, line] + step)]
                        previous = other if other > previous else _NONE
                        indices[to], data[to] = other, entry
                        to += np.uint64(other <= row)
                if previous == _NONE:
                    break
            if previous != _NONE and to > end and indices[to - np.uint64(1)] == row:
                lengths[row] = np.int64(to) - 1 - end
                end += lengths[row]
                diagonal[row] = data[end]
                continue
        count = 0
        for j in range(t_starts[row], t_starts[row + 1]):
            i, weight = t_indices[j], t_data[j]
            offset = kind[i] * lines * width
            for line in range(lines):
                at = np.uint32(firsts[i, line] + width)
                if at:
                    add_run(sums, at, values, offset + line * width, width, weight)
                    near[np.uint64(count)] = at
                    count, seen[at] = count + (not seen[at]), True
        word_count = 0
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
                            touched[word_count], word_count = word, word_count + 1
                        words[word] |= 1 << (function & 63)
        if end + 64 * word_count > len(data):
            return row
        for m in range(1, word_count):  # Insertion sort suits a short, nearly sorted list.
            moved, place = touched[m], m
            while place and touched[place - 1] > moved:
                touched[place], place = touched[place - 1], place - 1
            touched[place] = moved
        begin, diagonal[row], entries[row] = end, entries[row], 0.0
        words[row >> 6] &= ~(1 << (row & 63))
        for m in range(word_count):
            bits, words[touched[m]] = words[touched[m]], 0
            while bits:
                function = np.uint32(64 * touched[m] + lowest_bit(bits))
                indices[np.uint64(end)], data[np.uint64(end)] = function, entries[function]
                entries[function], bits, end = 0.0, bits & bits - 1, end + 1
        lengths[row] = end - begin
    return last


def _concatenate_and_free(arrays: tuple[Floats, ...]) -> Floats:
    """The concatenation of arrays, which shrink as they are copied to keep the peak memory low.

    Each array must own its memory.
    """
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
    """The stiffness matrix Eᵀ A E, where A is `stencils` and E is `extraction`.

    E [carriers, functions] must have sorted rows. `row_sums` [functions] are the sums of the
    result's rows, or None if they are zero, and are only passed on.
    """
    size, transposed = extraction.shape[1], extraction.T.tocsr()
    # Where a carrier's row of E is a single 1, this holds the function in whose column it stands.
    sole_function = np.full(extraction.shape[0], _NONE, np.int32)
    single = np.flatnonzero(np.diff(extraction.indptr) == 1)
    place = extraction.indptr[single]
    sole_function[single] = np.where(extraction.data[place] == 1, extraction.indices[place], _NONE)
    arrays = *parts(transposed), *stencils.parts, *parts(extraction), sole_function
    diagonal, lengths = np.empty(size), np.empty(size, dtype=np.int64)

    def blocks(batch: slice) -> list[tuple[Int32s, Floats]]:
        """The column indices and entries of some rows, in as many blocks as they need."""
        filled, first = [], batch.start
        while first < batch.stop:
            # Memory that is never written costs nothing, so this is generous. Any one row fits.
            capacity = 2 * (batch.stop - first) * stencils.values[0].size + size + 64
            block = np.empty(capacity, np.int32), np.empty(capacity)
            last = _rows(*arrays, first, batch.stop, diagonal, lengths, *block)
            for array in block:
                array.resize(lengths[first:last].sum(), refcheck=False)
            filled.append(block)
            first = last
        return filled

    step = size if thread_count() == 1 else max(size // (8 * thread_count()), 2**10)
    all_blocks = [block for some in in_parallel(blocks, batches(size, step)) for block in some]
    indices, data = in_parallel(_concatenate_and_free, list(zip(*all_blocks, strict=True)))
    lower = from_parts(np.append(0, lengths.cumsum()), indices, data, size)
    return Stiffness(lower, diagonal, row_sums)
