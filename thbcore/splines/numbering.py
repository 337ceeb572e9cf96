"""Consecutive numbers for integer keys that occur many times each.

Neighbouring elements share most of their B-splines, so a list of each element's B-splines has few
distinct keys. Hashing finds these, and only they need to be sorted.
"""

import numpy as np

from thbcore.support.arrays import Int32s, Ints
from thbcore.support.kernels import kernel


@kernel("i8(i8[::1], i8[::1], i8[::1], i4[::1], i4[:, ::1])")
def _hash(first: Ints, steps: Ints, keys: Ints, table: Int32s, numbers: Int32s) -> int:
    """Number the keys `first[cell] + steps[a]` in the order in which they first occur.

    It fills in `keys` and `numbers`, and returns the count of distinct keys, or -1 if `keys` is too
    short. The length of the hash `table` is a power of two.
    """
    count, mask = 0, len(table) - 1
    for cell in range(len(first)):
        for a in range(len(steps)):
            key = first[cell] + steps[a]
            slot = ((key >> 3) * 0x2545F4914F6CDD1D >> 29 ^ key & 7) & mask
            while table[slot] >= 0 and keys[table[slot]] != key:
                slot = (slot + 1) & mask
            if table[slot] < 0:
                if count == len(keys):
                    return -1
                table[slot], keys[count] = count, key
                count += 1
            numbers[cell, a] = table[slot]
    return count


def number(first: Ints, steps: Ints, run: int, expected: int) -> tuple[Ints, Int32s]:
    """The sorted distinct keys `first[cell] + steps[a]`, and each key's rank [cells, steps].

    The steps come in runs of `run` consecutive integers, so only the first key of each run, its
    head, is hashed. The hash table is sized for the `expected` number of distinct heads, and grows
    if there are more.
    """
    heads = np.ascontiguousarray(steps[::run])
    numbers = np.empty((len(first), len(heads)), dtype=np.int32)
    count, capacity = -1, 1 << expected.bit_length()
    while count < 0:
        capacity *= 2
        keys = np.empty(capacity, dtype=np.int64)
        count = _hash(first, heads, keys, np.full(2 * capacity, -1, dtype=np.int32), numbers)
    order = np.argsort(keys[:count])
    keys = keys[order]
    added = np.minimum(np.diff(keys, append=keys[-1] + run), run)
    start = np.cumsum(added) - added
    rank = np.empty(count, dtype=np.int32)
    rank[order] = start
    ranks = np.empty((*numbers.shape, run), dtype=np.int32)
    numbers = rank.take(numbers)
    for step in range(run):
        np.add(numbers, step, out=ranks[:, :, step])
    return np.repeat(keys - start, added) + np.arange(added.sum()), ranks.reshape(len(first), -1)
