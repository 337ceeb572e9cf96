"""Whether the samples of a piece can see what happens on it.

A thin feature arises where an inner argument passes near 0 between the samples. Bounds on that
argument tell. The piece is then cut until the samples catch a trace of the feature, after which
the decay of the data's coefficients decides whether it matters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.expressions.bounds import Interval, enclose
from thbcore.expressions.features import CriticalArgument
from thbcore.expressions.program import Program
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.quadrature.profile import Profile
from thbcore.support.arrays import Bools, Floats

SATURATED = 45.0  # beyond this exponent, a feature has fallen below the round-off of its peak
WIDEST = 8.0  # the range of an exponent near 0 that five samples can follow
NEAREST = 2.5  # by this factor a base may lie below its least sample
CORE = 40.0  # and by this it may rise from its minimum; beyond, a peak can pass for a slope


@dataclass(frozen=True)
class MissedFeatures:
    """The directions [d, pieces] in which to cut pieces so as to see."""

    certain: Bools  # something hides there
    possible: Bools  # a base may come close to 0 or reach it; the bounds cannot tell which


def is_steep(critical: CriticalArgument, bounds: Interval, allowance: float) -> Bools:
    """Whether an argument sweeps through more than `allowance` times what samples can follow."""
    near, far = bounds.magnitude
    with np.errstate(invalid="ignore", over="ignore"):
        if critical.exponential:
            return (near < SATURATED) & (bounds.high - bounds.low > allowance * WIDEST + near)
        faded = near > np.exp(SATURATED) * (critical.least if critical.least > 0 else np.inf)
        return (far > allowance * NEAREST * near) & ~faded


def _profile(values: Floats, pieces: Pieces, relative_eps: Floats) -> Profile:
    """Directions along which the values are only broadcast need no work."""
    shape = (1,) * (len(pieces.low) + 1 - np.ndim(values)) + np.shape(values)[:-1]
    flat = np.broadcast_to(values, (*shape, len(pieces))).reshape(-1, len(pieces))
    return Profile(flat, gauss(shape[::-1]), relative_eps)


def image(
    pieces: Pieces, x: Sequence[Floats], relative_eps: Floats, box: Sequence[Interval]
) -> list[Interval]:
    """The physical boxes that hold some pieces, within the box that holds the domain."""
    bounds = (_profile(values, pieces, relative_eps).bounds for values in x)
    return [Interval(*np.clip(own, *outer)) for own, outer in zip(bounds, box, strict=True)]


class ThinFeatureCheck:
    """Keeps some watches on pieces. The bases among `others` only sharpen the bounds."""

    def __init__(
        self,
        critical_arguments: Sequence[CriticalArgument],
        others: Sequence[CriticalArgument],
        box: Sequence[Interval],
    ) -> None:
        self.critical_arguments, self.box = critical_arguments, box
        self._all = [*critical_arguments, *(other for other in others if not other.exponential)]
        self._arguments = Program([critical.argument for critical in self._all])

    def bounds(self, box: Sequence[Interval]) -> list[Interval]:
        """Those of the watched arguments, by interval arithmetic."""
        return enclose(self._arguments, box)[: len(self.critical_arguments)]

    def thin(self, box: Sequence[Interval]) -> list[tuple[CriticalArgument, Bools]]:
        """For each watch, the boxes in which its feature is thin enough to be worth following."""
        return [
            (w, is_steep(w, own, 8 if w.exponential else 400) & (w.exponential or w.least > 0))
            for w, own in zip(self.critical_arguments, self.bounds(box), strict=True)
        ]

    def __call__(self, pieces: Pieces, x: Sequence[Floats], relative_eps: Floats) -> MissedFeatures:
        """Judge pieces by their physical points `x`."""
        found = MissedFeatures(*np.zeros((2, *pieces.low.shape), dtype=bool))
        allowance, box = max(len(pieces.rule.free) / 2, 1), image(pieces, x, relative_eps, self.box)
        pairs = zip(self.critical_arguments, self.bounds(box), strict=True)
        which = np.flatnonzero(np.any([is_steep(*pair, 1) for pair in pairs], axis=0))
        if not len(which):
            return found
        some, box = pieces[which], [Interval(low[which], high[which]) for low, high in box]
        values = [some.flat(v) for v in self._arguments([c[..., which] for c in x])]
        shapes = [Profile(v, some.rule, relative_eps[which]) for v in values]
        known = {
            critical.argument: _sampled_bounds(critical, seen, shape)
            for critical, seen, shape in zip(self._all, values, shapes, strict=True)
        }
        undecided = np.ones(len(which), dtype=bool)
        bounds = enclose(self._arguments, box, known)
        for critical, seen, shape, own in zip(
            self.critical_arguments, values, shapes, bounds, strict=False
        ):
            missed = is_steep(critical, own, allowance if critical.exponential else 1)
            missed &= ~np.isnan(seen).all(axis=0)  # a branch that is not in use
            directions = shape.variation >= shape.variation.max(axis=0) / 2
            if not critical.exponential:
                near = own.magnitude.low
                core = (near < NEAREST * critical.least) & (abs(seen).max(axis=0) > CORE * near)
                missed &= ((NEAREST * near < abs(seen).min(axis=0)) | core) & shape.finite
                # A base that reaches 0 exactly has no scale of its own, so nothing can hide.
                vanishes = shape.smooth & (
                    abs(np.array(shape.bounds)).min(axis=0) <= 8 * shape.noise
                )
                found.possible[:, which] |= directions & missed & (near == 0) & ~vanishes
                missed &= near > 1024 * shape.noise  # any nearer, and it cannot be told from a zero
            # An outer argument means little while an inner one is not seen.
            found.certain[:, which] |= directions & missed & undecided
            undecided &= ~missed
        return found


def _sampled_bounds(critical: CriticalArgument, values: Floats, shape: Profile) -> Interval:
    low = np.where(shape.smooth, shape.bounds.low - 8 * shape.noise, -np.inf)
    high = np.where(shape.smooth, shape.bounds.high + 8 * shape.noise, np.inf)
    if not critical.exponential:  # the zeros of a base are surfaces, so it has one sign on a cell
        low = np.where((values >= 0).all(axis=0), np.maximum(low, 0), low)
        high = np.where((values <= 0).all(axis=0), np.minimum(high, 0), high)
    return Interval(low, high)
