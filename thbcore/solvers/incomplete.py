"""The incomplete Cholesky factorisation L D Lᵀ, with L in single precision."""

import numpy as np
from scipy.sparse import csr_array

from thbcore.solvers.symmetric import Operator
from thbcore.splines.carriers import CSR, parts
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.atomics import advance, wait_for
from thbcore.support.kernels import kernel
from thbcore.support.lanes import WIDTH, fused, load, lowest_bit, splat, store
from thbcore.support.threads import in_parallel, thread_count

# The lanes that each byte's bits name, as factors.
_MASKS = (np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1).astype(float)
_FACTOR = "i8[::1], u4[::1], f4[::1], f8[::1]"
_TAKEN, _DONE = 0, 16  # two counters of rows, in different lines of the cache
_FAILED = 2**40
_SHARED = 30  # entries per row from which a second thread finds enough that need not wait


@kernel(f"void({CSR}, f8[::1], b1[::1], f8, f8[:, ::1], i8[::1], {_FACTOR})")
def _factor(
    starts: Ints,
    indices: Ints,
    data: Floats,
    diagonal: Floats,
    free: Bools,
    least: float,
    masks: Floats,
    rows: Ints,
    l_starts: Ints,
    l_indices: Ints,
    lower: Floats,
    inverse: Floats,
) -> None:
    """Neighbouring rows have much the same pattern, so eight are eliminated together.

    Any number of threads may be in here. Each takes the next eight `rows`, and waits for the
    others only when it comes to a column that they have not finished.
    """
    size, one = len(diagonal), np.uint64(1)
    own, pattern = np.zeros((size, WIDTH)), np.zeros(size, dtype=np.uint8)
    words, used = np.zeros(size // 64 + 1, dtype=np.int64), np.empty(size, dtype=np.int64)
    touched, done = np.empty_like(words), 0
    first = advance(rows, _TAKEN, WIDTH)
    while first < size:
        end, spread = min(first + WIDTH, size), 0
        for row in range(first, end):
            for j in range(starts[row], starts[row + 1] if free[row] else starts[row]):
                column = indices[np.uint64(j)]
                own[column, row - first] = data[np.uint64(j)]
                pattern[column] |= 1 << (row - first)
                word = column >> np.uint32(6)
                if not words[word]:
                    place, spread = spread, spread + 1
                    while place and touched[place - 1] > word:
                        touched[place], place = touched[place - 1], place - 1
                    touched[place] = word
                words[word] |= 1 << (column & 63)
        count = 0
        for n in range(spread):
            bits, words[touched[n]] = words[touched[n]], 0
            while bits:
                used[count] = 64 * touched[n] + lowest_bit(bits)
                count, bits = count + (used[count] < first), bits & bits - 1
        for row in range(first, end):
            used[count], count = row, count + 1
        for n in range(count):
            k = used[n]
            if done < min(k + 1, first):
                done = wait_for(rows, _DONE, min(k + 1, first))
                if done >= _FAILED:
                    return
            if k >= first:  # all that this row needs is done
                pivot, lane = diagonal[k], np.uint64(k - first)
                begin, stop = np.uint64(starts[k]), np.uint64(starts[k + 1])
                for at in range(begin, stop):
                    entry = own[indices[at], lane]
                    pivot -= entry * entry * inverse[indices[at]]
                if free[k] and not pivot > 1e-14 * diagonal[k]:
                    advance(rows, _DONE, _FAILED)
                    return
                to, bound = np.uint64(l_starts[k]), least * least * pivot
                for at in range(begin, stop):
                    entry = own[indices[at], lane]
                    share = entry * inverse[indices[at]]
                    lower[to], l_indices[to] = share, indices[at]
                    to += np.uint64(entry * share > bound)
                l_starts[k + 1], inverse[k] = to, 1 / pivot if free[k] else 0.0
            i, stop = np.uint64(l_starts[k]), np.uint64(l_starts[k + 1])
            even, odd = splat(0.0), splat(0.0)  # two sums halve the wait for each addition
            while i + one < stop:
                even = fused(splat(lower[i]), load(own, l_indices[i] * WIDTH), even)
                odd = fused(splat(lower[i + one]), load(own, l_indices[i + one] * WIDTH), odd)
                i += one + one
            if i < stop:
                even = fused(splat(lower[i]), load(own, l_indices[i] * WIDTH), even)
            left = fused(splat(-1.0), fused(splat(1.0), even, odd), load(own, k * WIDTH))
            store(own, k * WIDTH, fused(left, load(masks, pattern[k] * WIDTH), splat(0.0)))
        advance(rows, _DONE, end - first)
        for n in range(count):
            store(own, used[n] * WIDTH, splat(0.0))
            pattern[used[n]] = 0
        first = advance(rows, _TAKEN, WIDTH)


@kernel(f"void({_FACTOR}, f8[::1])")
def _substitute(starts: Ints, indices: Ints, lower: Floats, inverse: Floats, x: Floats) -> None:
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
        own, i = x[row], np.uint64(starts[row + 1])
        for _ in range(starts[row + 1] - starts[row]):  # backwards too, for the prefetcher
            i -= one
            x[indices[i]] -= lower[i] * own


def incomplete_inverse(
    below: csr_array, diagonal: Floats, free: Bools, least: float
) -> Operator | None:
    """The inverse of L D Lᵀ on the free rows. None if a pivot is not positive.

    Args:
        below: the sorted rows below the diagonal, whose pattern bounds that of L.
        least: the smallest entry of D^-½ L D^½ that is kept.
    """
    size, room = len(diagonal), below.nnz  # pages that stay untouched cost nothing
    indices, lower = np.empty(room, np.uint32), np.empty(room, np.float32)
    factor = np.zeros(size + 1, np.int64), indices, lower, np.empty(size)
    rows, matrix = np.zeros(_DONE + 1, np.int64), parts(below)
    in_parallel(
        lambda _: _factor(*matrix, diagonal, free, least, _MASKS, rows, *factor),
        range(thread_count() if room > max(_SHARED * size, 2**17) else 1),
    )
    if rows[_DONE] >= _FAILED:
        return None

    def solve(residual: Floats) -> Floats:
        x = residual.copy()
        _substitute(*factor, x)
        return x

    return solve
