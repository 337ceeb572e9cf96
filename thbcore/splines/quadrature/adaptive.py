"""Cut elements into pieces until a Gauss rule resolves the data on each, and keep the samples.

Each round samples the data on the pending pieces. It cuts those on which the Legendre coefficients
decay too slowly, or on which a thin feature lies between the samples. A piece that cannot be cut
any further is marked with the reason why its integrals have not converged.

The pieces of an element depend on that element alone, so later iterations can keep them, and a
resumed run finds the same ones. For that, `Samples` are selected, reordered and joined by owner.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from thbcore.splines.quadrature.cells import Cells, Warped
from thbcore.splines.quadrature.decay import TINY, DecayHistory, DecayTest, warp_test
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.splines.quadrature.thin_features import MissedFeatures
from thbcore.support.arrays import EPS, Bools, Floats, Ints, ranges
from thbcore.support.trees import ArrayRecord, Tree, mapped

Data = TypeVar("Data")  # an array, or a record or list of arrays
ELEMENT_BUDGET = 2**21  # the most quadrature points on one element
BATCH_BUDGET = 2**22  # the most quadrature points that a batch of elements holds at a time
# Up to this many added pieces of an element may each use up the tolerance. More have to share it.
CROWD = 128
# The search for a thin feature that may not exist ends when an element has gained this many pieces,
# or at pieces of this width. All widths here are shares of the element's or cell's width.
SEARCH_PIECES, SEARCH_DEPTH = 256, 2.0**-20
THIN_FEATURE_DEPTH = 2.0**-70  # the width at which cutting towards a certain thin feature ends
DEEP = 2.0**-20  # the width of a piece below which round-off may grow out of bounds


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


class Unconverged(IntEnum):
    """The reason why an integral over a piece may be wrong. Of several, the largest is kept.

    The reasons up to SINGULAR matter only if their pieces hold a large share of the integral.
    """

    NONE = 0
    ROUND_OFF = 1  # the round-off of the data is too large
    POLE = 2  # a coefficient or the inverse of the map has a pole, at which U may vanish
    PRECISION = 3  # the piece is as small as doubles allow
    TOO_MANY_PIECES = 4  # the element has too many pieces
    SINGULAR = 5  # much of the integral lies on tiny pieces, and it still grows
    FEATURE_TOO_THIN = 6  # a thin feature lies between the samples
    DIVERGENT = 7  # the problem's data are not square integrable
    NEGATIVE = 8  # a negative coefficient has made the square of a norm negative
    UNDERFLOW = 9  # the square of a norm is too small for a double


class BatchTooLargeError(Exception):
    """A batch of elements needs too many points. The caller is to try again with fewer."""


@dataclass(frozen=True)
class ProbeResult(Generic[Data]):
    """The data sampled on some pieces, with what is needed to judge whether they are resolved."""

    data: Data
    decay_tests: Sequence[DecayTest] = ()
    relative_eps: Floats | float = 0.0  # [d, pieces] the spacing of doubles over the piece's extent
    missed_features: MissedFeatures | None = None


def _cut_in_two(pieces: Pieces, wanted: Bools, first_size: Floats) -> Pieces:
    """Cut pieces in two along the wanted directions [d, pieces].

    A piece that keeps failing at the boundary of its element or cell most likely holds a
    singularity or a layer, so there the cut moves towards the boundary. How far it moves depends on
    how much the piece has shrunk from `first_size` [d, owners], the size of its owner's first
    pieces.
    """
    for k in np.flatnonzero(wanted.any(axis=1)):
        low, size = pieces.low[k], pieces.size[k]
        end_share = np.clip(2 * size / first_size[k, pieces.owner], 1 / 8, 1 / 2)
        share = np.where(low == 0, end_share, np.where(low + size == 1, 1 - end_share, 0.5))
        share = np.where(wanted[k], np.where(size == 1, 0.5, share), 1.0)
        parent = np.concatenate([np.arange(len(pieces)), np.flatnonzero(wanted[k])])
        count, pieces, wanted = len(pieces), pieces[parent], wanted[:, parent]
        pieces.size[k, :count] *= share
        lower_size = pieces.size[k, parent[count:]]
        pieces.low[k, count:] += lower_size
        pieces.size[k, count:] -= lower_size
    return pieces


def _by_thin_features(pieces: Pieces, missed: MissedFeatures, added: Ints) -> tuple[Bools, Bools]:
    """The cuts [d, pieces] towards features between the samples, and the pieces that hide one."""
    size, free = pieces.size, list(pieces.rule.free)
    cut = missed.certain & (size > THIN_FEATURE_DEPTH)
    cut |= missed.possible & (size > SEARCH_DEPTH) & (added < SEARCH_PIECES)
    # Round a point such as the origin of tanh(y/x), the samples miss a feature on every scale. A
    # piece that has shrunk to such a point is therefore not reported.
    is_point = (size[free].max(axis=0, initial=0) <= TINY) & (len(free) > 1)
    return cut, missed.certain.any(axis=0) & ~is_point


class _Judge:
    """Decides round by round which pieces to cut. A piece that needs no more cuts is *settled*."""

    def __init__(self, first: Pieces, integrals: int) -> None:
        self.integrals, self.first_counts = integrals, np.bincount(first.owner)
        self.settled = np.zeros(len(self.first_counts), dtype=np.int64)
        self.histories: list[DecayHistory] = []
        # [owners] true where the decay tests may be failing because of round-off.
        self._maybe_noisy = np.zeros(len(self.first_counts), dtype=bool)

    def suspect(self, pieces: Pieces) -> Bools:
        """[pieces] whether round-off may pass for a feature of the data on each piece."""
        return self._maybe_noisy[pieces.owner]

    def __call__(self, pieces: Pieces, probed: ProbeResult[Data]) -> tuple[Bools, Ints]:
        """Where to cut [d, pieces], and why integrals have not converged [integrals, pieces]."""
        pending = np.bincount(pieces.owner, None, len(self.settled))
        added = (self.settled + pending - self.first_counts)[pieces.owner]  # pieces, in its owner
        points_if_all_are_cut = (self.settled + 2 * pending) * len(pieces.rule.product)
        affordable = (points_if_all_are_cut <= ELEMENT_BUDGET)[pieces.owner]
        # A piece must span 64 spacings of doubles, in the physical coordinates and in its owner's.
        relative_eps = np.broadcast_to(probed.relative_eps, pieces.size.shape)
        cuttable = (relative_eps < 1 / 64) & (pieces.size > 64 * EPS * pieces.low) & affordable
        reason_if_uncut = np.where(affordable, Unconverged.PRECISION, Unconverged.TOO_MANY_PIECES)

        tests = [*probed.decay_tests, *([warp_test(pieces)] if isinstance(pieces, Warped) else [])]
        cut, unconverged = self._by_decay(pieces, tests, relative_eps, added, reason_if_uncut)
        if probed.missed_features:
            cut_to_see, hidden = _by_thin_features(pieces, probed.missed_features, added)
            cut |= cut_to_see
            unconverged[:, hidden] = Unconverged.FEATURE_TOO_THIN
        return cut & cuttable, unconverged

    def _by_decay(
        self,
        pieces: Pieces,
        tests: Sequence[DecayTest],
        relative_eps: Floats,
        added: Ints,
        reason_if_uncut: Ints,
    ) -> tuple[Bools, Ints]:
        """The cuts [d, pieces] that the decay tests ask for, and the reasons [integrals, pieces].

        A reason counts only if its piece is not cut after all.
        """
        cut = np.zeros(pieces.size.shape, dtype=bool)
        unconverged = np.zeros((self.integrals, len(pieces)), dtype=np.int8)
        self.histories = self.histories or [DecayHistory(len(self.settled)) for _ in tests]
        share = CROWD / np.maximum(added, CROWD)
        for n, (test, history) in enumerate(zip(tests, self.histories, strict=True)):
            borrowed = self.histories[n - 1].scale if test.borrows else 0.0
            failing, singular = history.failing(test, pieces, relative_eps, borrowed, share)
            if not failing.any():
                continue
            unresolved = failing.any(axis=0)
            # Round-off shows as a tail that is tiny beside the data, or that fails everywhere.
            self._maybe_noisy[pieces.owner[history.faint | (unresolved & (added > CROWD))]] = True
            cut |= failing & (pieces.size > test.deepest) & ~singular
            reason = np.where(unresolved, reason_if_uncut, Unconverged.NONE)
            reason[singular] = Unconverged.SINGULAR
            if test.coefficient:
                reason[singular | (reason == Unconverged.PRECISION)] = Unconverged.POLE
            unconverged[test.affects, :] = np.maximum(unconverged[test.affects, :], reason)
        return cut, unconverged

    def settle(self, pieces: Pieces, done: Bools) -> None:
        """Record that the pieces flagged in `done` [pieces] will not be cut again."""
        self.settled += np.bincount(pieces.owner[done], None, len(self.first_counts))
        for history in self.histories:
            history.settle(pieces, done)


def subdivide_until_resolved(
    pieces: Pieces,
    probe: Callable[[Pieces, Bools], ProbeResult[Data]],
    integrals: int,
    cells: Cells | None,
) -> Samples[Data]:
    """Samples of the data on pieces that resolve them, sorted by element.

    Args:
        pieces: the first pieces, sorted by owner.
        probe: samples the data. It takes pieces, and flags [pieces] for those on which it is to
            bound the round-off of the data.
        integrals: the number of integrals whose convergence is tracked.
        cells: if given, the owners of `pieces` are these parts of elements between surfaces.

    Raises:
        BatchTooLargeError: if several elements together need more than BATCH_BUDGET points.
    """
    first_size = np.empty((len(pieces.low), pieces.owner[-1] + 1))
    first_size[:, pieces.owner] = pieces.size
    elements = pieces.owner if cells is None else cells.owner[pieces.owner]
    judge = _Judge(replace(pieces, owner=elements), integrals)
    rounds: list[Samples[Data]] = []
    kept: list[Bools] = []
    while len(pieces):
        points_held = (judge.settled.sum() + len(pieces)) * len(pieces.rule.product)
        if points_held > BATCH_BUDGET and elements[0] != elements[-1]:
            raise BatchTooLargeError
        placed = pieces if cells is None else cells.place(pieces)
        probed = probe(placed, judge.suspect(placed))
        wanted, unconverged = judge(placed, probed)
        if cells is not None:
            unsure = np.int8(Unconverged.TOO_MANY_PIECES) * cells.unsure[pieces.owner]
            unconverged = np.maximum(unconverged, unsure)
        samples, done = Samples(placed, probed.data, unconverged), ~np.asarray(wanted.any(axis=0))
        if done.all() and not rounds:
            return samples
        judge.settle(placed, done)
        # Most pieces are usually done after the first round. Its samples are therefore kept whole,
        # and those that are done are copied only once, at the end.
        rounds.append(picked([samples], np.flatnonzero(done)) if rounds else samples)
        kept.append(done[done] if kept else done)
        pieces = _cut_in_two(pieces[~done], wanted[:, ~done], first_size)

    settled = np.flatnonzero(np.concatenate(kept))
    owner = np.concatenate([part.pieces.owner for part in rounds])[settled]
    return picked(rounds, settled[np.argsort(owner, kind="stable")])
