"""Ranking many integer keys, few of them distinct, by hashing instead of sorting them all."""

import numpy as np

from thbcore.support.arrays import Int32s, Ints
from thbcore.support.kernels import kernel


@kernel("i8(i8[::1], i8[::1], i8[::1], i4[::1], i4[:, ::1])")
def _hash(first: Ints, steps: Ints, keys: Ints, table: Int32s, numbers: Int32s) -> int:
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
    """The distinct keys `first[cell] + steps[a]`, sorted, and the rank of each [cells, a].

    The steps come in runs of consecutive integers, so only the head of each run is hashed.
    The table starts with room for the `expected` number of heads.
    """
    heads = np.ascontiguousarray(steps[::run])
    numbers = np.empty((len(first), len(heads)), dtype=np.int32)
    count, room = -1, 1 << expected.bit_length()
    while count < 0:
        room *= 2
        keys = np.empty(room, dtype=np.int64)
        count = _hash(first, heads, keys, np.full(2 * room, -1, dtype=np.int32), numbers)
    order = np.argsort(keys[:count])
    keys = keys[order]
    fresh = np.minimum(np.diff(keys, append=keys[-1] + run), run)
    start = np.cumsum(fresh) - fresh
    rank = np.empty(count, dtype=np.int32)
    rank[order] = start
    ranks = np.empty((*numbers.shape, run), dtype=np.int32)
    numbers = rank.take(numbers)
    for step in range(run):
        np.add(numbers, step, out=ranks[:, :, step])
    return np.repeat(keys - start, fresh) + np.arange(fresh.sum()), ranks.reshape(len(first), -1)
