"""Whether a Gauss rule resolves a field, judged by the decay of its Legendre coefficients.

The highest ones are compared with the part of the field that splines cannot reproduce on the
element, since that part, and not the field's norm, is what error and estimator measure.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.quadrature.pieces import Pieces
from thbcore.quadrature.warped import Warped
from thbcore.splines import tensor
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.kernels import kernel

DEEPEST = 2.0**-160  # squares of singular data still fit a double
TINY = 2.0**-30  # an integrable singularity has little mass below this size
FAINT = 1e-7  # of a field's square; a tail below this may well be the round-off of its formula


@dataclass(frozen=True)
class DecayTest:
    """How to judge one field."""

    components: Sequence[Floats]  # [points or 1, pieces], whose weighted squares may be added
    order: tuple[int, ...]  # per direction, the lowest degree that splines cannot reproduce
    tolerance: Floats | float  # on squares
    affects: tuple[int, ...]  # the integrals that rely on the field
    noise: Floats | float = 0.0  # the mean square of round-off
    borrows: bool = False  # the scale of the gauge before this one serves for it as well
    deepest: float = DEEPEST
    weights: Sequence[Floats] = ()  # [pieces] a factor on the square of each component
    coefficient: bool = False  # it only occurs times U, so that its pole may do no harm


def warp_test(pieces: Warped, tolerance: float = 1e-9) -> DecayTest:
    """The map of a cell has to be resolved too, and better than the data: all integrals use it."""
    stretch = pieces.stretch / (pieces.stretch.mean(axis=0) + 1e-300)
    return DecayTest(
        [stretch, *pieces.points], (0,) * len(pieces.low), tolerance, (), deepest=2.0**-16
    )


@kernel("void(f8[:, ::1], f8[::1], i8[::1], f8[:, :, ::1], f8[::1])")
def _add_power(modes: Floats, weight: Floats, shape: Ints, power: Floats, mean: Floats) -> None:
    """Add the square of each mode to power[k, its degree in k], or that of the first to `mean`."""
    line = np.empty(len(weight))
    for first in range(0, len(modes), shape[0]):
        line[:] = 0
        for i in range(min(shape[0], len(modes))):
            own, to = modes[first + i], power[0, i] if first + i else mean
            counts = 1.0 if first + i else 0.0
            for n in range(len(line)):
                square = weight[n] * own[n] * own[n]
                to[n] += square
                line[n] += counts * square
        rest = first // shape[0]
        for k in range(1, len(shape)):
            to, rest = power[k, rest % shape[k]], rest // shape[k]
            for n in range(len(line)):
                to[n] += line[n]


def _spectrum(
    test: DecayTest, pieces: Pieces, relative_eps: Floats
) -> tuple[Floats, Floats, Floats]:
    """Squared norms: of the unresolved tail [d, pieces], of the rough part, and of the whole."""
    rule, shape, count = pieces.rule, np.array(pieces.rule.shape), len(pieces)
    power, mean = np.zeros((len(shape), shape.max(), count)), np.zeros(count)
    weights = test.weights or [np.ones(count)] * len(test.components)
    for values, weight in zip(test.components, weights, strict=True):
        modes = tensor.apply(rule.transform, values) if len(values) > 1 else np.array(values)
        _add_power(modes, np.full(count, weight), shape, power, mean)
    variation = power[0].sum(axis=0)
    mass = variation + mean
    power[:, 0] += mean
    tail, rough = np.zeros(pieces.low.shape), np.zeros(count)
    for k in rule.free:
        modes = power[k, : shape[k]]
        # Symmetry may hide the last mode, so predict it from the one before as well.
        decay = np.sqrt(np.minimum(modes[-2] / (modes[-4] + 1e-300), 1))
        tail[k] = np.maximum(modes[-1], modes[-2] * decay)
        rough += modes[test.order[k] :].sum(axis=0)
    # On a warped piece, the round-off across a surface shows in every direction.
    blur = (
        relative_eps[list(rule.free)].max(axis=0, initial=0)
        if isinstance(pieces, Warped)
        else relative_eps
    )
    tail[tail <= test.noise + 1e-27 * mass + np.minimum(blur**2, 1e-4) * variation] = 0
    return tail * pieces.volume, rough * pieces.volume, mass * pieces.volume


class DecayHistory:
    """What is known so far of one field, per element."""

    def __init__(self, owners: int) -> None:
        self.settled = np.zeros((3, owners))  # rough part, mass, mass on tiny pieces
        self.first_rough: Floats | None = None
        self.scale = np.zeros(owners)
        self.faint = np.zeros(0, dtype=bool)  # the pieces that failed last, by a faint tail alone

    def failing(
        self,
        test: DecayTest,
        pieces: Pieces,
        relative_eps: Floats,
        lent: Floats | float,
        strictness: Floats,
    ) -> tuple[Bools, Bools]:
        """The directions [d, pieces] that are not resolved, and the pieces that are hopeless."""
        tail, rough, mass = _spectrum(test, pieces, relative_eps)
        thinnest = pieces.size.min(axis=0)
        tiny = thinnest <= TINY
        self.open = np.stack([rough, mass, mass * tiny])
        rough, mass, deep = self.settled + self._sum(pieces, self.open)
        if self.first_rough is None:
            self.first_rough = rough
        # Pieces are smoother than their element; a first look may have hit a peak.
        self.scale = np.maximum(rough, np.minimum(self.first_rough, mass))
        # Slivers along a side, or tiny pieces, hold a singularity. Slivers share the tolerance
        # between them, and slowly decaying coefficients hide more than the tail shows.
        sliver = 8 * thinnest <= pieces.size[list(pieces.rule.free)].max(axis=0, initial=0)
        share = np.where(sliver, np.maximum(pieces.size.prod(axis=0) / thinnest, 1 / 256), 1)
        share = np.minimum(share, strictness) / (1 + 7 * tiny)
        failing = tail > test.tolerance * share * (self.scale + lent)[pieces.owner]
        self.faint = (failing & (tail < FAINT * self.open[1])).any(axis=0)
        return failing, tiny & (deep > 0.25 * mass)[pieces.owner] & failing.any(axis=0)

    def settle(self, pieces: Pieces, done: Bools) -> None:
        """Take the pieces that are done into the account."""
        self.settled += self._sum(pieces, self.open * done)

    def _sum(self, pieces: Pieces, rows: Floats) -> Floats:
        return np.array([np.bincount(pieces.owner, row, len(self.scale)) for row in rows])
