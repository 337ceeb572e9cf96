"""Data on the pieces of many elements, kept so that each element is integrated once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from thbcore.quadrature.pieces import Pieces
from thbcore.support.arrays import Floats, Ints, ranges
from thbcore.support.records import Record, Tree, mapped

Data = TypeVar("Data", bound=Record)


@dataclass(frozen=True, eq=False)
class Samples(Record, Generic[Data]):
    """Pieces sorted by their owners, which count from 0, and arrays [..., pieces] on them."""

    pieces: Pieces
    data: Data
    unconverged: Ints  # [integrals, pieces] why each integral is not resolved on a piece, or 0

    @property
    def owners(self) -> int:
        """The number of owners."""
        return int(self.pieces.owner[-1]) + 1

    def starts(self) -> Ints:
        """[owners + 1] where the pieces of each owner begin."""
        return np.searchsorted(self.pieces.owner, np.arange(self.owners + 1))

    def owned_by(self, owner: Ints) -> "Samples[Data]":
        """The same samples with other numbers for the owners of their pieces."""
        return replace(self, pieces=replace(self.pieces, owner=owner))

    def part(self, owners: slice) -> "Samples[Data]":
        """A view of a range of owners, numbered from 0."""
        which = slice(*np.searchsorted(self.pieces.owner, [owners.start, owners.stop]))
        view = mapped(lambda values: values[..., which], self)
        return view.owned_by(view.pieces.owner - owners.start)

    def batches(self, points: int) -> list[slice]:
        """Ranges of owners with about this many points each."""
        step = max(points // len(self.pieces.rule.product), 1)
        cuts = np.unique([*self.pieces.owner[::step], self.owners]).tolist()
        return [slice(a, b) for a, b in pairwise(cuts)]


def picked(sources: Sequence[Tree], index: Ints) -> Tree:
    """The entries `index` of the last axis, counted through all the records."""
    in_order = np.array_equal(index, np.arange(len(index)))

    def pick(first: Floats, *others: Floats) -> Floats:
        if in_order and len(index) == sum(values.shape[-1] for values in (first, *others)):
            return np.concatenate([first, *others], axis=-1)
        # The first source is the large one, so it is copied once and not twice.
        result, size = first.take(index, axis=-1, mode="clip"), first.shape[-1]
        if others:
            later = np.flatnonzero(index >= size)
            result[..., later] = np.concatenate(others, axis=-1).take(index[later] - size, axis=-1)
        return result

    return mapped(pick, *sources)


def gather(sources: Sequence[Samples[Data]], order: Ints) -> Samples[Data]:
    """The owners `order`, counted through all the sources, as one set of samples."""
    counts = np.concatenate([np.diff(source.starts()) for source in sources])
    which = ranges((np.cumsum(counts) - counts)[order], counts[order])
    return picked(sources, which).owned_by(np.repeat(np.arange(len(order)), counts[order]))
