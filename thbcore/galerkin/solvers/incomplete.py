"""The incomplete Cholesky factorisation L D Lᵀ, which smooths in the preconditioner.

L has a unit diagonal, and entries only where the matrix has some. Small entries are dropped, and
the others are stored in single precision. The *free* rows are those without Dirichlet data. A
*lane* is one of the eight doubles in a vector register.
"""

import numpy as np
from scipy.sparse import csr_array

from thbcore.galerkin.solvers.sparse import Operator
from thbcore.splines.carriers import CSR, parts
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.kernels import kernel
from thbcore.support.lanes import WIDTH, advance, fused, load, lowest_bit, splat, store, wait_for
from thbcore.support.threads import in_parallel, thread_count

# Row b holds the eight bits of the byte b as 0.0 or 1.0, so multiplying by it clears lanes.
_MASKS = (np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1).astype(float)
_FACTOR = "i8[::1], u4[::1], f4[::1], f8[::1]"  # the numba types of L as CSR arrays, and of 1 / D
# The positions of two counters in an array that the threads share: the rows that have been taken,
# and those that are finished. They are far enough apart to lie in different cache lines.
_TAKEN, _DONE = 0, 16
_FAILED = 2**40  # added to the count of finished rows to tell all threads of a bad pivot
# The mean number of entries per row above which several threads factor the matrix. With fewer,
# they would mostly wait for each other.
_SHARED = 30


@kernel(f"void({CSR}, f8[::1], b1[::1], f8, f8[:, ::1], i8[::1], {_FACTOR})")
def _factor(
    starts: Ints,
    indices: Ints,
    data: Floats,
    diagonal: Floats,
    free: Bools,
    least: float,
    masks: Floats,
    counters: Ints,
    l_starts: Ints,
    l_indices: Ints,
    lower: Floats,
    inverse: Floats,
) -> None:
    """Write L into `l_starts`, `l_indices` and `lower`, and 1 / D into `inverse`.

    Neighbouring rows have much the same pattern, so eight are eliminated together, one in each
    lane. Any number of threads may run this at once. Each takes the next eight rows from the shared
    `counters`, and waits for the others only when it comes to a column that they have not finished.
    """
    size, one = len(diagonal), np.uint64(1)
    block, pattern = np.zeros((size, WIDTH)), np.zeros(size, dtype=np.uint8)
    # `words` has one bit per column of the eight rows, and `touched` lists its nonzero words in
    # order. Together they yield the columns sorted, without a search through all of them.
    words, columns = np.zeros(size // 64 + 1, dtype=np.int64), np.empty(size, dtype=np.int64)
    touched, done = np.empty_like(words), 0
    first = advance(counters, _TAKEN, WIDTH)
    while first < size:
        end, word_count = min(first + WIDTH, size), 0
        for row in range(first, end):
            for j in range(starts[row], starts[row + 1] if free[row] else starts[row]):
                column = indices[np.uint64(j)]
                block[column, row - first] = data[np.uint64(j)]
                pattern[column] |= 1 << (row - first)
                word = column >> np.uint32(6)
                if not words[word]:
                    place, word_count = word_count, word_count + 1
                    while place and touched[place - 1] > word:
                        touched[place], place = touched[place - 1], place - 1
                    touched[place] = word
                words[word] |= 1 << (column & 63)
        count = 0
        for n in range(word_count):
            bits, words[touched[n]] = words[touched[n]], 0
            while bits:
                columns[count] = 64 * touched[n] + lowest_bit(bits)
                count, bits = count + (columns[count] < first), bits & bits - 1
        for row in range(first, end):
            columns[count], count = row, count + 1
        for n in range(count):
            k = columns[n]
            if done < min(k + 1, first):
                done = wait_for(counters, _DONE, min(k + 1, first))
                if done >= _FAILED:
                    return
            if k >= first:  # Row k is one of the eight, and all columns before it are eliminated.
                pivot, lane = diagonal[k], np.uint64(k - first)
                begin, stop = np.uint64(starts[k]), np.uint64(starts[k + 1])
                for at in range(begin, stop):
                    entry = block[indices[at], lane]
                    pivot -= entry * entry * inverse[indices[at]]
                if free[k] and not pivot > 1e-14 * diagonal[k]:
                    advance(counters, _DONE, _FAILED)
                    return
                to, bound = np.uint64(l_starts[k]), least * least * pivot
                for at in range(begin, stop):
                    entry = block[indices[at], lane]
                    multiplier = entry * inverse[indices[at]]
                    lower[to], l_indices[to] = multiplier, indices[at]
                    to += np.uint64(entry * multiplier > bound)
                l_starts[k + 1], inverse[k] = to, 1 / pivot if free[k] else 0.0
            i, stop = np.uint64(l_starts[k]), np.uint64(l_starts[k + 1])
            even, odd = splat(0.0), splat(0.0)  # Two sums halve the wait for each addition.
            while i + one < stop:
                even = fused(splat(lower[i]), load(block, l_indices[i] * WIDTH), even)
                odd = fused(splat(lower[i + one]), load(block, l_indices[i + one] * WIDTH), odd)
                i += one + one
            if i < stop:
                even = fused(splat(lower[i]), load(block, l_indices[i] * WIDTH), even)
            remainder = fused(splat(-1.0), fused(splat(1.0), even, odd), load(block, k * WIDTH))
            store(block, k * WIDTH, fused(remainder, load(masks, pattern[k] * WIDTH), splat(0.0)))
        advance(counters, _DONE, end - first)
        for n in range(count):
            store(block, columns[n] * WIDTH, splat(0.0))
            pattern[columns[n]] = 0
        first = advance(counters, _TAKEN, WIDTH)


@kernel(f"void({_FACTOR}, f8[::1])")
def _substitute(starts: Ints, indices: Ints, lower: Floats, inverse: Floats, x: Floats) -> None:
    """Overwrite x with (L D Lᵀ)⁻¹ x, by forward and backward substitution."""
    one = np.uint64(1)
    for row in range(len(x)):
        even, odd = x[row], 0.0
        j, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
        while j + one < stop:
            even -= lower[j] * x[indices[j]]
            odd -= lower[j + one] * x[indices[j + one]]
            j += one + one
        if j < stop:
            even -= lower[j] * x[indices[j]]
        x[row] = even + odd
    for row in range(len(x)):
        x[row] *= inverse[row]
    for row in range(len(x) - 1, -1, -1):
        x_row, i = x[row], np.uint64(starts[row + 1])
        # The entries of a row are read backwards too, so that the processor can prefetch them.
        for _ in range(starts[row + 1] - starts[row]):
            i -= one
            x[indices[i]] -= lower[i] * x_row


def incomplete_inverse(
    below: csr_array, diagonal: Floats, free: Bools, least: float
) -> Operator | None:
    """A function that applies (L D Lᵀ)⁻¹ on the free rows, or None if a pivot is not positive.

    Args:
        below: the matrix below its diagonal, with sorted rows. Its pattern bounds that of L.
        diagonal: [rows] the diagonal of the matrix.
        free: [rows] whether each row takes part. The result is 0 in the others.
        least: the smallest entry of D^-½ L D^½ that is kept.
    """
    size, capacity = len(diagonal), below.nnz  # Memory that is never written costs nothing.
    indices, lower = np.empty(capacity, np.uint32), np.empty(capacity, np.float32)
    factor = np.zeros(size + 1, np.int64), indices, lower, np.empty(size)
    counters, matrix = np.zeros(_DONE + 1, np.int64), parts(below)
    in_parallel(
        lambda _: _factor(*matrix, diagonal, free, least, _MASKS, counters, *factor),
        range(thread_count() if capacity > max(_SHARED * size, 2**17) else 1),
    )
    if counters[_DONE] >= _FAILED:
        return None

    def solve(residual: Floats) -> Floats:
        x = residual.copy()
        _substitute(*factor, x)
        return x

    return solve
