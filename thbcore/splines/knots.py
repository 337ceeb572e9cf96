"""The nested knot vectors of one direction, given by formulas and never stored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thbcore.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Knots:
    """Level l cuts each span between two `breaks` into `parts * split**l` equal cells.

    The knots between cells have `multiplicity`, with two exceptions. The inner breaks have
    `break_multiplicities`. The knots that cut a span into `2**seam_level` equal parts, which
    are those of a THB geometry, have `seam_multiplicity` if that is more.
    """

    degree: int
    breaks: tuple[float, ...]
    break_multiplicities: tuple[int, ...]
    parts: int = 1
    split: int = 2
    multiplicity: int = 1
    seam_level: int = 0
    seam_multiplicity: int = 1

    @cached_property
    def spans(self) -> Floats:
        """The length of each span."""
        return np.diff(self.breaks)

    @cached_property
    def cells_per_span(self) -> Ints:
        """Per level, down to the deepest whose B-splines 64-bit integers can number."""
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
        """`offsets[level] + index` numbers the cells, or the B-splines, of all levels."""
        return np.cumsum(self.functions) - self.functions

    @cached_property
    def seam_stride(self) -> Ints:
        """Per level, the number of cells from one break or seam to the next."""
        return self.cells_per_span // np.gcd(self.cells_per_span, 2**self.seam_level)

    @cached_property
    def _surplus(self) -> tuple[int, Ints]:
        """The extra multiplicity of a seam, and that of the breaks beyond it, accumulated."""
        seam = max(self.seam_multiplicity, self.multiplicity) if self.seam_level else 0
        seam = max(seam - self.multiplicity, 0)
        breaks = np.array(self.break_multiplicities, dtype=np.int64) - self.multiplicity - seam
        return seam, np.concatenate([[0], np.cumsum(breaks)])

    def first_function(self, level: Ints, index: Ints) -> Ints:
        """The first of the `degree + 1` B-splines that live on each cell."""
        seam, breaks = self._surplus
        return (
            self.multiplicity * index
            + seam * (index // self.seam_stride[level])
            + breaks[index // self.cells_per_span[level]]
        )

    def width(self, level: Ints, index: Ints) -> Floats:
        """The length of each cell."""
        per_span = self.cells_per_span[level]
        return self.spans[index // per_span] / per_span

    def position(self, level: Ints, index: Ints) -> Floats:
        """The low end of each cell; `index` may be one past the last cell."""
        span, rest = np.divmod(index, self.cells_per_span[level])
        lengths = np.append(self.spans, 0.0)
        return np.array(self.breaks)[span] + lengths[span] * (rest / self.cells_per_span[level])

    def kinks(self) -> Floats:
        """The knots of level 0 across which the splines are only C⁰."""
        index, level = np.arange(self.cells[0]), np.zeros(self.cells[0], dtype=np.int64)
        return self.position(level, index)[1:][
            np.diff(self.first_function(level, index)) == self.degree
        ]

    def support_extension(self, level: Ints, index: Ints) -> tuple[Ints, Ints]:
        """The first and the last cell that share a B-spline with each cell."""
        level = level[:, None]
        near = index[:, None] + np.arange(-self.degree, self.degree + 1)
        near = np.clip(near, 0, self.cells[level] - 1)
        first = self.first_function(level, near)
        shares = abs(first - first[:, [self.degree]]) <= self.degree
        near = np.where(shares, near, index[:, None])
        return near.min(axis=1), near.max(axis=1)
