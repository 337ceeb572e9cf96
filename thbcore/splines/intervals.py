"""The univariate B-splines on each cell of a mesh, in the cell's own coordinate on (0, 1).

A *cell* is an active or a refined element of any level. For one direction, this module gives the
small matrices that take a cell's p + 1 B-spline coefficients from its parent's, and turn them into
Bernstein or Legendre coefficients. Tensor products of these serve in any dimension.
"""

from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, lru_cache
from math import comb, sqrt

import numpy as np

from thbcore.splines.knots import Knots
from thbcore.support.arrays import Floats, Int32s, Ints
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

    Neighbouring cells share most of their B-splines, so few keys are distinct. Hashing finds these,
    and only they are sorted. The steps come in runs of `run` consecutive integers, so only the
    first key of each run, its head, is hashed. The hash table is sized for the `expected` number of
    distinct heads, and grows if there are more.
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


LocalKnots = tuple[Fraction, ...]


def _insert_knots(old: LocalKnots, new: LocalKnots) -> Floats:
    """The matrix [p + 1, p + 1] from coefficients on the 2p knots `old` to those on `new`.

    It inserts knots by Boehm's rule. The middle interval of `new` lies in that of `old`. Knots are
    exact fractions, and every step is a convex combination, so zeros are exact and no digit is lost
    to uneven spans.
    """
    p = len(old) // 2
    matrix = np.eye(p + 1)
    knots, target = list(old), list(new)
    for _ in ("left", "right"):
        for knot in sorted((Counter(target[:p]) - Counter(knots[:p])).elements()):
            place = bisect_right(knots, knot, hi=p)
            for j in range(place):
                share = (knot - knots[j]) / (knots[j + p] - knots[j])
                matrix[j] = float(1 - share) * matrix[j] + float(share) * matrix[j + 1]
            knots = [*knots[1:place], knot, *knots[place:]]
        knots, target = [-t for t in knots[::-1]], [-t for t in target[::-1]]
        matrix = matrix[::-1]
    return matrix


@cache
def _bernstein_to_legendre(p: int) -> Floats:
    """The matrix from Bernstein to orthonormal Legendre coefficients of degree p on (0, 1)."""

    def moment(i: int, j: int) -> Fraction:
        terms = (
            Fraction((-1) ** (i + k) * comb(i, k) ** 2 * comb(p, j), comb(p + i, j + k))
            for k in range(i + 1)
        )
        return sum(terms, Fraction()) / (p + i + 1)

    return np.array([[sqrt(2 * i + 1) * moment(i, j) for j in range(p + 1)] for i in range(p + 1)])


def _local_knots(knots: Knots, level: int, index: int) -> LocalKnots:
    """The p knots on either side of a cell, with the cell at (0, 1)."""
    p, cells = knots.degree, int(knots.cells[level])
    near = np.arange(max(index - p, 0), min(index + p + 1, cells))
    levels = np.full(len(near), level)
    repeats = [p, *np.diff(knots.first_function(levels, near)).tolist(), p]
    spans = knots.spans[near // knots.cells_per_span[level]]
    return _scaled_knots(p, tuple(spans.tolist()), tuple(repeats), index - int(near[0]))


@lru_cache(maxsize=4096)
def _scaled_knots(
    p: int, widths: tuple[float, ...], repeats: tuple[int, ...], cell: int
) -> LocalKnots:
    """The 2p knots round one of a row of cells, scaled so that this `cell` is (0, 1).

    `widths` are proportional to the cells' lengths, and `repeats` are the multiplicities of their
    ends.
    """
    ends = [Fraction()]
    for width in widths:
        ends.append(ends[-1] + Fraction(width) / Fraction(widths[cell]))
    knots = [end - ends[cell] for end, n in zip(ends, repeats, strict=True) for _ in range(n)]
    middle = sum(repeats[: cell + 1])
    return tuple(knots[middle - p : middle + p])


@lru_cache(maxsize=4096)
def _matrices(
    knots: LocalKnots, parent: LocalKnots, child: int, split: int
) -> tuple[Floats, Floats]:
    """The Bézier extraction of a cell, and the two-scale matrix from its parent."""
    p = len(knots) // 2
    bezier = _insert_knots(knots, (Fraction(0),) * p + (Fraction(1),) * p)
    return bezier, _insert_knots(tuple(t * split - child for t in parent), knots)


@lru_cache(maxsize=2**16)
def _cell_data(knots: Knots, level: int, index: int) -> tuple[Floats, Floats, Ints]:
    """A cell's Bézier extraction, its two-scale matrix, and its B-splines' supports in cells."""
    p, local_knots = knots.degree, _local_knots(knots, level, index)
    if level:
        parent, child = divmod(index, knots.split)
        parent_knots = _local_knots(knots, level - 1, parent)
        matrices = _matrices(local_knots, parent_knots, child, knots.split)
    else:
        matrices = _matrices(local_knots, local_knots, 0, 1)
    near = np.arange(max(index - p, 0), min(index + p + 1, int(knots.cells[level])))
    first = knots.first_function(np.full(len(near), level), near)
    place = first[index - near[0]] + np.arange(p + 1)[:, None] - first
    return *matrices, ((place >= 0) & (place <= p)).sum(axis=1)


@dataclass(frozen=True)
class Intervals:
    """The cells of a mesh and their B-splines, projected on one direction.

    Cells with the same knots around them and the same place in their parent are of one *kind*, and
    share their matrices. Kinds with equal B-splines and equal width have one *shape*.
    """

    kind: Ints  # [cells] the kind of each cell
    first: Ints  # [cells] the first B-spline on each cell, as an index into `function_*`
    function_level: Ints  # [B-splines] the level of each; they are sorted by level and index
    function_index: Ints  # [B-splines] the index among all B-splines of that level
    function_cells: Ints  # [B-splines] the number of cells in the support
    two_scale: Floats  # [kinds, p + 1, p + 1] the cell's coefficients from its parent's
    bezier: Floats  # [kinds, p + 1, p + 1] Bernstein from B-spline coefficients
    legendre: Floats  # [kinds, p + 1, p + 1] orthonormal Legendre from B-spline coefficients
    shape: Ints  # [kinds] the shape of each kind

    @classmethod
    def of(cls, knots: Knots, level: Ints, index: Ints) -> "Intervals":
        """The projection of the cells that have these levels and indices in one direction."""
        p, offsets = knots.degree, knots.offsets

        def distinct(keys: Ints) -> tuple[Ints, Ints, Ints]:
            """The levels and indices of the distinct keys, and each key's position among them."""
            keys, inverse = number(keys, np.zeros(1, dtype=np.int64), 1, min(len(keys), 2**14))
            levels = np.searchsorted(offsets, keys, side="right") - 1
            return levels, keys - offsets[levels], inverse[:, 0].astype(np.int64)

        level, index, interval = distinct(offsets[level] + index)
        # Far from the geometry's knots, cells differ only by their place in the parent, so one
        # representative serves for all that have the same place.
        margin, stride = knots.split * (p + 1), knots.seam_stride[level]
        place = index % stride
        far = (place >= margin) & (place < stride - margin)
        representative = np.where(far, index - place + margin + place % knots.split, index)
        kind_level, kind_index, kind = distinct(offsets[level] + representative)
        cells = zip(kind_level.tolist(), kind_index.tolist(), strict=True)
        data = zip(*(_cell_data(knots, *cell) for cell in cells), strict=True)
        bezier, two_scale, support = map(np.array, data)

        shapes: dict[tuple[bytes, float], int] = {}
        signatures = zip(bezier, knots.width(kind_level, kind_index), strict=True)
        shape = [shapes.setdefault((b.tobytes(), w), len(shapes)) for b, w in signatures]

        first = offsets[level] + knots.first_function(level, index)
        function_level, function_index, local = distinct(np.add.outer(first, range(p + 1)).ravel())
        function_cells = np.empty(len(function_level), dtype=np.int64)
        function_cells[local] = support[kind].ravel()
        return cls(
            kind.astype(np.int32).take(interval),
            local[:: p + 1].astype(np.int32).take(interval),
            function_level,
            function_index,
            function_cells,
            two_scale,
            bezier,
            _bernstein_to_legendre(p) @ bezier,
            np.array(shape),
        )
