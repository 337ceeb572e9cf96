"""The nested knot vectors of one direction, given by formulas and never stored.

A deep level has far too many knots to list, so all is computed from a level and an index. The
*breaks* are the distinct knots of the geometry's map, a *span* lies between two successive breaks,
and a *cell* lies between two successive distinct knots of some level. A *seam* is a knot that a THB
geometry has only on its finer levels.
"""

from dataclasses import astuple, dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from thbcore.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Knots:
    """The knot vectors of all levels in one direction, for all patches.

    Level l cuts each span between two `breaks` into `parts * split**l` equal cells. The knots
    between cells have `multiplicity`, with two exceptions. The inner breaks have
    `break_multiplicities`. The seams, which cut a span into `2**seam_level` equal parts, have
    `seam_multiplicity` if that is more.

    Each patch has its own breaks. Spans, cells and B-splines are numbered consecutively through the
    patches, as if these stood in a row with knots of multiplicity `degree + 1` between them.
    """

    degree: int
    breaks: tuple[tuple[float, ...], ...]
    break_multiplicities: tuple[tuple[int, ...], ...]
    parts: int = 1
    split: int = 2
    multiplicity: int = 1
    seam_level: int = 0
    seam_multiplicity: int = 1

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(astuple(self))

    @cached_property
    def _span_ends(self) -> Floats:
        return np.array([pair for breaks in self.breaks for pair in pairwise(breaks)]).T

    @cached_property
    def spans(self) -> Floats:
        """The length of each span."""
        return self._span_ends[1] - self._span_ends[0]

    @cached_property
    def first_spans(self) -> Ints:
        """The first span of each patch, and then the number of spans, as [patches + 1]."""
        return np.cumsum([0, *(len(breaks) - 1 for breaks in self.breaks)])

    @cached_property
    def first_cells(self) -> Ints:
        """The first cell of each patch, and then the number of cells, as [levels, patches + 1]."""
        return np.outer(self.cells_per_span, self.first_spans)

    @cached_property
    def first_functions(self) -> Ints:
        """The first B-spline of each patch, and then their number, as [levels, patches + 1]."""
        inner = self.first_function(np.arange(len(self.cells))[:, None], self.first_cells[:, :-1])
        return np.column_stack([inner, self.functions])

    @cached_property
    def cells_per_span(self) -> Ints:
        """The number of cells in a span, on each level.

        The levels end with the deepest one whose B-splines 64-bit integers can number.
        """
        counts = [self.parts]
        while counts[-1] * self.split * len(self.spans) * self.degree < 2**60:
            counts.append(counts[-1] * self.split)
        return np.array(counts)

    @cached_property
    def cells(self) -> Ints:
        """The number of cells on each level."""
        return self.cells_per_span * len(self.spans)

    @cached_property
    def functions(self) -> Ints:
        """The number of B-splines on each level."""
        return self.first_function(np.arange(len(self.cells)), self.cells - 1) + self.degree + 1

    @cached_property
    def offsets(self) -> Ints:
        """The number of B-splines on all coarser levels, for each level.

        So `offsets[level] + index` is a unique key for a cell, or a B-spline, of any level.
        """
        return np.cumsum(self.functions) - self.functions

    @cached_property
    def seam_stride(self) -> Ints:
        """Per level, the number of cells from one break or seam to the next."""
        return self.cells_per_span // np.gcd(self.cells_per_span, 2**self.seam_level)

    @cached_property
    def _surplus(self) -> tuple[int, Ints]:
        """The multiplicities beyond `multiplicity`, which shift the numbers of the B-splines.

        The first result is the excess of one seam. The second [spans] is the further excess of the
        breaks, summed over those before each span.
        """
        seam = max(self.seam_multiplicity - self.multiplicity, 0) if self.seam_level else 0
        repeats = [n for inner in self.break_multiplicities for n in (*inner, self.degree + 1)][:-1]
        breaks = np.array(repeats, dtype=np.int64) - self.multiplicity - seam
        return seam, np.concatenate([[0], np.cumsum(breaks)])

    def first_function(self, level: Ints, index: Ints) -> Ints:
        """The first of the `degree + 1` B-splines that live on each cell."""
        seam, breaks = self._surplus
        seams, span = index // self.seam_stride[level], index // self.cells_per_span[level]
        return self.multiplicity * index + seam * seams + breaks[span]

    def places(self, level: Ints, index: Ints) -> tuple[Ints, Bools]:
        """The patch [n] of each B-spline, and whether it is the first or the last there [n, 2]."""
        first = self.first_functions
        starts = (self.offsets[:, None] + first[:, :-1]).ravel()
        patch = np.searchsorted(starts, self.offsets[level] + index, side="right") - 1
        patch %= len(self.breaks)
        return patch, np.stack([index == first[level, patch + end] - end for end in (0, 1)], axis=1)

    def width(self, level: Ints, index: Ints) -> Floats:
        """The length of each cell."""
        per_span = self.cells_per_span[level]
        return self.spans[index // per_span] / per_span

    def position(self, level: Ints, index: Ints, end: int = 0) -> Floats:
        """The low end of each cell in the parameters of its patch, or the high one for `end` 1."""
        per_span = self.cells_per_span[level]
        span, place = np.divmod(index, per_span)
        low, high = self._span_ends[:, span]
        inner = low + (high - low) * ((place + end) / per_span)
        return np.where(place + end == per_span, high, inner)

    def kinks(self, patch: int) -> Floats:
        """The knots of level 0 within a patch across which the splines are only C⁰."""
        index = np.arange(*self.first_cells[0, patch : patch + 2])
        steps = np.diff(self.first_function(0 * index, index))
        return self.position(0 * index, index)[1:][steps == self.degree]

    def locate(self, patch: Ints, t: Floats) -> tuple[Ints, Floats]:
        """The level-0 cell that holds each parameter t of a patch, and t's place in [0, 1] there.

        `patch` counts from 0.
        """
        keys = np.repeat(np.arange(len(self.breaks)), np.diff(self.first_spans))
        # Complex numbers sort by their real part first, so this searches by patch and then by t.
        span = np.searchsorted(keys + 1j * self._span_ends[0], patch + 1j * t, side="right") - 1
        t = (t - self._span_ends[0, span]) / self.spans[span] * self.parts
        part = np.minimum(t.astype(np.int64), self.parts - 1)
        return span * self.parts + part, t - part

    def support_extension(self, level: Ints, index: Ints) -> tuple[Ints, Ints]:
        """The first and the last cell that share a B-spline with each cell."""
        level = level[:, None]
        near = index[:, None] + np.arange(-self.degree, self.degree + 1)
        near = np.clip(near, 0, self.cells[level] - 1)
        first = self.first_function(level, near)
        shares = abs(first - first[:, [self.degree]]) <= self.degree
        near = np.where(shares, near, index[:, None])
        return near.min(axis=1), near.max(axis=1)
