"""Data on the pieces of many elements, kept so that each element is integrated once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from thbcore.quadrature.pieces import Pieces
from thbcore.support.arrays import Floats, Ints, ranges
from thbcore.support.threads import in_parallel

Key = str | tuple[str, int] | tuple[str, int, int]
"""A field's name, with the indices of its component."""


def field_name(key: Key) -> str:
    """The name without indices."""
    return key if isinstance(key, str) else key[0]


@dataclass(frozen=True, eq=False)
class Samples:
    """Pieces sorted by owner, and arrays whose last axis is the pieces or the owners."""

    pieces: Pieces
    fields: dict[Key, Floats]  # [points or 1, pieces]
    totals: dict[Key, Floats] = field(default_factory=dict)  # [..., owners]

    @property
    def owners(self) -> int:
        """The number of owners."""
        return int(self.pieces.owner[-1]) + 1

    def starts(self) -> Ints:
        """[owners + 1] where the pieces of each owner begin."""
        return np.searchsorted(self.pieces.owner, np.arange(self.owners + 1))

    def part(self, owners: slice) -> "Samples":
        """A view of a range of owners, numbered from 0."""
        which = slice(*np.searchsorted(self.pieces.owner, [owners.start, owners.stop]))
        old = self.pieces[which]
        return Samples(
            Pieces(old.rule, old.owner - owners.start, old.low, old.size),
            {key: values[..., which] for key, values in self.fields.items()},
            {key: values[..., owners] for key, values in self.totals.items()},
        )

    def batches(self, points: int) -> list[slice]:
        """Ranges of owners with about this many points each."""
        step = max(points // len(self.pieces.rule.product), 1)
        cuts = np.unique([*self.pieces.owner[::step], self.owners]).tolist()
        return [slice(a, b) for a, b in pairwise(cuts)]


def gather(sources: Sequence[Samples], order: Ints) -> Samples:
    """The owners `order`, counted through all the sources, as one set of samples."""
    counts = np.concatenate([np.diff(source.starts()) for source in sources])
    which = ranges((np.cumsum(counts) - counts)[order], counts[order])

    def pick(arrays: list[Floats], index: Ints) -> Floats:
        # The first source is the large one, so it is copied once and not twice.
        result, size = arrays[0].take(index, axis=-1, mode="clip"), arrays[0].shape[-1]
        if len(arrays) > 1:
            others = np.flatnonzero(index >= size)
            result[..., others] = np.concatenate(arrays[1:], axis=-1).take(
                index[others] - size, axis=-1
            )
        return result

    first = sources[0]
    pieces = Pieces(
        first.pieces.rule,
        np.repeat(np.arange(len(order)), counts[order]),
        pick([source.pieces.low for source in sources], which),
        pick([source.pieces.size for source in sources], which),
    )
    fields = in_parallel(lambda key: pick([s.fields[key] for s in sources], which), [*first.fields])
    totals = in_parallel(lambda key: pick([s.totals[key] for s in sources], order), [*first.totals])
    return Samples(
        pieces,
        dict(zip(first.fields, fields, strict=True)),
        dict(zip(first.totals, totals, strict=True)),
    )
