"""Cut elements into pieces until a Gauss rule resolves the data on each.

The pieces of an element depend on that element alone, so they outlive the iteration and a
resumed run finds the same ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Generic

import numpy as np

from thbcore.quadrature.cells import Cells
from thbcore.quadrature.decay import TINY, DecayHistory, DecayTest, warp_test
from thbcore.quadrature.pieces import Pieces
from thbcore.quadrature.samples import Data, Samples, picked
from thbcore.quadrature.thin_features import MissedFeatures
from thbcore.quadrature.warped import Warped
from thbcore.support.arrays import Bools, Floats, Ints

ELEMENT_BUDGET = 2**21  # points on one element
BATCH_BUDGET = 2**22  # points held at a time
CROWD = 128  # pieces that may each use up the tolerance; more have to share it
SEARCH_PIECES, SEARCH_DEPTH = 256, 2.0**-20  # spent on a feature that may not exist
THIN_FEATURE_DEPTH = 2.0**-70
DEEP = 2.0**-20  # the size of a piece below which round-off may grow out of bounds


class Unconverged(IntEnum):
    """Why an integral may be wrong. Up to SINGULAR, that matters only if its share is large."""

    NONE = 0
    ROUND_OFF = 1  # of the data
    POLE = 2  # a coefficient or the inverse of the map has one; U may vanish there
    PRECISION = 3  # the piece is as small as doubles allow
    TOO_MANY_PIECES = 4  # the element has too many pieces
    SINGULAR = 5  # much of the integral lies on tiny pieces, and it still grows
    FEATURE_TOO_THIN = 6  # a thin feature lies between the samples
    DIVERGENT = 7  # the problem's data are not square integrable
    NEGATIVE = 8  # a negative coefficient has made the square of a norm negative
    UNDERFLOW = 9  # the square of a norm is too small for a double


class BatchTooLargeError(Exception):
    """The caller is to try again with fewer elements."""


@dataclass(frozen=True)
class Probe(Generic[Data]):
    """The data on some pieces."""

    data: Data
    decay_tests: Sequence[DecayTest] = ()
    relative_eps: Floats | float = 0.0  # [d, pieces] the spacing of doubles over the piece's extent
    missed_features: MissedFeatures | None = None


def _halve(pieces: Pieces, wanted: Bools, start: Floats) -> Pieces:
    """Cut pieces in two along the wanted directions [d, pieces].

    A piece that keeps failing at the boundary of its element or cell most likely holds a
    singularity or a layer, so there the cut moves towards the boundary.
    """
    for k in np.flatnonzero(wanted.any(axis=1)):
        low, size = pieces.low[k], pieces.size[k]
        near = np.clip(2 * size / start[k, pieces.owner], 1 / 8, 1 / 2)
        share = np.where(low == 0, near, np.where(low + size == 1, 1 - near, 0.5))
        share = np.where(wanted[k], np.where(size == 1, 0.5, share), 1.0)
        which = np.concatenate([np.arange(len(pieces)), np.flatnonzero(wanted[k])])
        count, pieces, wanted = len(pieces), pieces[which], wanted[:, which]
        pieces.size[k, :count] *= share
        cut = pieces.size[k, which[count:]]
        pieces.low[k, count:] += cut
        pieces.size[k, count:] -= cut
    return pieces


class _Judge:
    """Decides round by round which pieces to cut."""

    def __init__(self, first: Pieces, integrals: int) -> None:
        self.integrals, self.first = integrals, np.bincount(first.owner)
        self.settled = np.zeros(len(self.first), dtype=np.int64)
        self.histories: list[DecayHistory] = []
        self._stubborn = np.zeros(len(self.first), dtype=bool)  # owners that may fail on round-off

    def suspect(self, pieces: Pieces) -> Bools:
        """[pieces] those on which round-off may pass for a feature of the data."""
        return self._stubborn[pieces.owner]

    def __call__(self, pieces: Pieces, seen: Probe[Data]) -> tuple[Bools, Ints]:
        """The directions [d, pieces] to cut, and the doubts [integrals, pieces] that remain."""
        owner, size, owners = pieces.owner, pieces.size, len(self.first)
        relative_eps, open_ = (
            np.broadcast_to(seen.relative_eps, size.shape),
            np.bincount(owner, None, owners),
        )
        affordable = ((self.settled + 2 * open_) * len(pieces.rule.product) <= ELEMENT_BUDGET)[
            owner
        ]
        added = (self.settled + open_ - self.first)[owner]
        divisible = (relative_eps < 1 / 64) & (size > 2.0**-46 * pieces.low) & affordable
        stuck = np.where(affordable, Unconverged.PRECISION, Unconverged.TOO_MANY_PIECES)
        wanted = np.zeros(size.shape, dtype=bool)
        unconverged = np.zeros((self.integrals, len(pieces)), dtype=np.int8)

        decay_tests = [
            *seen.decay_tests,
            *([warp_test(pieces)] if isinstance(pieces, Warped) else []),
        ]
        self.histories = self.histories or [DecayHistory(owners) for _ in decay_tests]
        strictness = CROWD / np.maximum(added, CROWD)
        for n, (test, history) in enumerate(zip(decay_tests, self.histories, strict=True)):
            lent = self.histories[n - 1].scale if test.borrows else 0.0
            failing, singular = history.failing(test, pieces, relative_eps, lent, strictness)
            if failing.any():
                unresolved = failing.any(axis=0)
                self._stubborn[owner[history.faint | (unresolved & (added > CROWD))]] = True
                wanted |= failing & divisible & (size > test.deepest) & ~singular
                cause = np.where(singular, Unconverged.SINGULAR, stuck * unresolved)
                if test.coefficient:
                    cause[singular | (cause == Unconverged.PRECISION)] = Unconverged.POLE
                unconverged[test.affects, :] = np.maximum(unconverged[test.affects, :], cause)
        if missed := seen.missed_features:
            wanted |= missed.certain & divisible & (size > THIN_FEATURE_DEPTH)
            wanted |= missed.possible & divisible & (size > SEARCH_DEPTH) & (added < SEARCH_PIECES)
            # Round a point such as that of tanh(y/x), the samples are blind on every scale.
            point = size[list(pieces.rule.free)].max(axis=0, initial=0) <= TINY
            hidden = missed.certain.any(axis=0) & ~(point & (len(pieces.rule.free) > 1))
            unconverged[:, hidden] = Unconverged.FEATURE_TOO_THIN
        return wanted, unconverged

    def settle(self, pieces: Pieces, done: Bools) -> None:
        self.settled += np.bincount(pieces.owner[done], None, len(self.first))
        for history in self.histories:
            history.settle(pieces, done)


def resolve(
    pieces: Pieces,
    probe: Callable[[Pieces, Bools], Probe[Data]],
    integrals: int,
    cells: Cells | None,
) -> Samples[Data]:
    """Sample data on enough pieces. With `cells`, these own the first pieces.

    `probe` takes pieces, and flags for those on which it is to bound the round-off of the data.
    """
    start = np.empty((len(pieces.low), pieces.owner[-1] + 1))
    start[:, pieces.owner] = pieces.size
    elements = pieces.owner if cells is None else cells.owner[pieces.owner]
    judge = _Judge(replace(pieces, owner=elements), integrals)
    rounds: list[Samples[Data]] = []
    kept: list[Bools] = []
    while len(pieces):
        held = (judge.settled.sum() + len(pieces)) * len(pieces.rule.product)
        if held > BATCH_BUDGET and elements[0] != elements[-1]:
            raise BatchTooLargeError
        placed = pieces if cells is None else cells.place(pieces)
        seen = probe(placed, judge.suspect(placed))
        wanted, unconverged = judge(placed, seen)
        if cells is not None:
            unconverged = np.maximum(
                unconverged, np.int8(Unconverged.TOO_MANY_PIECES) * cells.unsure[pieces.owner]
            )
        samples, done = Samples(placed, seen.data, unconverged), ~np.asarray(wanted.any(axis=0))
        if done.all() and not rounds:
            return samples
        judge.settle(placed, done)
        # Most of the first round is done as a rule, and is copied only at the end.
        rounds.append(picked([samples], np.flatnonzero(done)) if rounds else samples)
        kept.append(done[done] if kept else done)
        pieces = _halve(pieces[~done], wanted[:, ~done], start)

    which = np.flatnonzero(np.concatenate(kept))
    owner = np.concatenate([part.pieces.owner for part in rounds])[which]
    return picked(rounds, which[np.argsort(owner, kind="stable")])
