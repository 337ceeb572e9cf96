"""Data at the quadrature points of many elements, kept so that each is integrated only once.

The points lie on *pieces*: boxes with one Gauss rule, inside an element or face, their *owner*.
This module selects, reorders and joins such samples by owner.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Floats, Ints, ranges
from thbcore.support.trees import ArrayRecord, Tree, mapped

Data = TypeVar("Data")  # an array, or a record or list of arrays


@dataclass(frozen=True, eq=False)
class Samples(ArrayRecord, Generic[Data]):
    """Pieces together with the data that were sampled on them, as arrays [..., pieces].

    The pieces are sorted by their owners, which count from 0.
    """

    pieces: Pieces
    data: Data
    unconverged: Ints  # [integrals, pieces] the `Unconverged` reason of each integral, or 0

    @property
    def owners(self) -> int:
        """The number of owners."""
        return int(self.pieces.owner[-1]) + 1

    def starts(self) -> Ints:
        """[owners + 1] the index of each owner's first piece, and then the number of pieces."""
        return np.searchsorted(self.pieces.owner, np.arange(self.owners + 1))

    def owned_by(self, owner: Ints) -> "Samples[Data]":
        """These samples with `owner` [pieces] as the owners of their pieces."""
        return replace(self, pieces=replace(self.pieces, owner=owner))

    def part(self, owners: slice) -> "Samples[Data]":
        """A view of the samples of a range of owners, which are renumbered from 0."""
        pieces = slice(*np.searchsorted(self.pieces.owner, [owners.start, owners.stop]))
        view = mapped(lambda values: values[..., pieces], self)
        return view.owned_by(view.pieces.owner - owners.start)

    def batches(self, points: int) -> list[slice]:
        """Consecutive ranges of owners, each with about `points` quadrature points."""
        step = max(points // len(self.pieces.rule.product), 1)
        cuts = np.unique([*self.pieces.owner[::step], self.owners]).tolist()
        return [slice(a, b) for a, b in pairwise(cuts)]


def picked(sources: Sequence[Tree], index: Ints) -> Tree:
    """Join records of arrays along their last axis, and take the entries `index` of that axis."""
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
    """One set of samples with the owners that `order` lists, renumbered from 0.

    `order` numbers the owners of all the sources consecutively.
    """
    counts = np.concatenate([np.diff(source.starts()) for source in sources])
    pieces = ranges((np.cumsum(counts) - counts)[order], counts[order])
    return picked(sources, pieces).owned_by(np.repeat(np.arange(len(order)), counts[order]))
