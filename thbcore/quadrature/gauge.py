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
from thbcore.support.arrays import Bools, Floats

DEEPEST = 2.0**-160  # squares of singular data still fit a double
TINY = 2.0**-30  # an integrable singularity has little mass below this size


@dataclass(frozen=True)
class Gauge:
    """How to judge one field."""

    components: Sequence[Floats]  # [points, pieces], scaled so that their squares may be added
    order: tuple[int, ...]  # per direction, the lowest degree that splines cannot reproduce
    tolerance: Floats | float  # on squares
    voids: tuple[int, ...]  # the integrals that rely on the field
    noise: Floats | float = 0.0  # the mean square of round-off
    borrows: bool = False  # the scale of the gauge before this one serves for it as well
    deepest: float = DEEPEST


def warp_gauge(pieces: Warped, tolerance: float = 1e-9) -> Gauge:
    """The map of a cell has to be resolved too, and better than the data: all integrals use it."""
    stretch = pieces.stretch / (pieces.stretch.mean(axis=0) + 1e-300)
    return Gauge([stretch, *pieces.points], (0,) * len(pieces.low), tolerance, (), deepest=2.0**-16)


def _spectrum(gauge: Gauge, pieces: Pieces, grain: Floats) -> tuple[Floats, Floats, Floats]:
    """Squared norms: of the unresolved tail [d, pieces], of the rough part, and of the whole."""
    rule, dim = pieces.rule, len(pieces.low)
    power = np.zeros((len(rule.product), len(pieces)))
    for values in gauge.components:
        if len(values) == 1:
            power[0] += values[0] ** 2
        else:
            modes = tensor.apply(rule.transform, values)
            power += np.square(modes, out=modes)
    variation = power[1:].sum(axis=0)
    mass = variation + power[0]
    power = power.reshape(*rule.shape[::-1], -1)
    tail, rough = np.zeros(pieces.low.shape), np.zeros(len(pieces))
    for k in rule.free:
        modes = power.sum(axis=tuple(axis for axis in range(dim) if axis != dim - 1 - k))
        # Symmetry may hide the last mode, so predict it from the one before as well.
        decay = np.sqrt(np.minimum(modes[-2] / (modes[-4] + 1e-300), 1))
        tail[k] = np.maximum(modes[-1], modes[-2] * decay)
        rough += modes[gauge.order[k] :].sum(axis=0)
    # On a warped piece, the round-off across a surface shows in every direction.
    blur = grain[list(rule.free)].max(axis=0, initial=0) if isinstance(pieces, Warped) else grain
    tail[tail <= gauge.noise + 1e-27 * mass + np.minimum(blur**2, 1e-4) * variation] = 0
    return tail * pieces.volume, rough * pieces.volume, mass * pieces.volume


class Account:
    """What is known so far of one field, per element."""

    def __init__(self, owners: int) -> None:
        self.settled = np.zeros((3, owners))  # rough part, mass, mass on tiny pieces
        self.first_rough: Floats | None = None
        self.scale = np.zeros(owners)

    def failing(
        self, gauge: Gauge, pieces: Pieces, grain: Floats, lent: Floats | float, strictness: Floats
    ) -> tuple[Bools, Bools]:
        """The directions [d, pieces] that are not resolved, and the pieces that are hopeless."""
        tail, rough, mass = _spectrum(gauge, pieces, grain)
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
        failing = tail > gauge.tolerance * share * (self.scale + lent)[pieces.owner]
        return failing, tiny & (deep > 0.25 * mass)[pieces.owner] & failing.any(axis=0)

    def settle(self, pieces: Pieces, done: Bools) -> None:
        """Take the pieces that are done into the account."""
        self.settled += self._sum(pieces, self.open * done)

    def _sum(self, pieces: Pieces, rows: Floats) -> Floats:
        return np.array([np.bincount(pieces.owner, row, len(self.scale)) for row in rows])
