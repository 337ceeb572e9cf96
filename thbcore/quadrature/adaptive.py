"""Cut elements into pieces until a Gauss rule resolves the data on each.

The test is the decay of the data's Legendre coefficients. The highest ones are compared with
the part of the data that splines cannot reproduce on the element, since that part, and not
the data's norm, is what error and estimator measure. The pieces of an element depend on that
element alone, so they outlive the iteration and a resumed run finds the same ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache

import numpy as np

from thbcore.quadrature.pieces import Pieces, Rule, legendre
from thbcore.quadrature.samples import Key, Samples, field_name
from thbcore.splines import tensor
from thbcore.support.arrays import Bools, Floats

ELEMENT_BUDGET = 2**21  # points on one element
BATCH_BUDGET = 2**22  # points held at a time
DEEPEST = 2.0**-160  # squares of singular data still fit a double
SUSPECT = 2.0**-30  # an integrable singularity has little mass below this size


class Doubt(IntEnum):
    """Why the data are not resolved on a piece."""

    NONE = 0
    PRECISION = 1  # the piece is as small as doubles allow
    BUDGET = 2  # the element has too many pieces
    DIVERGENT = 3  # the integral of the square grows without bound


class BatchTooLargeError(Exception):
    """The caller is to try again with fewer elements."""


@dataclass(frozen=True)
class Gauge:
    """How to judge one field."""

    components: list[Floats]  # [points, pieces], scaled so that their squares may be added
    order: tuple[int, ...]  # per direction, the lowest degree that splines cannot reproduce
    tolerance: float
    noise: Floats | float = 0.0  # the mean square of round-off
    partner: str | None = None  # an earlier gauge whose scale serves for this one as well
    deepest: float = DEEPEST


@dataclass(frozen=True)
class Probe:
    """The data on some pieces."""

    fields: dict[Key, Floats]
    gauges: dict[str, Gauge] = field(default_factory=dict)  # by the name of the field
    grain: Floats | float = 0.0  # [d, pieces] the spacing of doubles over the piece's extent


@cache
def _transform(rule: Rule) -> list[tensor.Factor]:
    pairs = zip(rule.nodes, rule.weights, strict=True)
    return [((legendre(x, len(x) - 1).T * w)[None], None) for x, w in pairs]


def _spectrum(gauge: Gauge, pieces: Pieces, grain: Floats) -> tuple[Floats, Floats, Floats]:
    """Squared norms: of the unresolved tail [d, pieces], of the rough part, and of the whole."""
    rule, dim = pieces.rule, len(pieces.low)
    power = np.zeros(pieces.weights.shape)
    for values in gauge.components:
        if len(values) == 1:
            power[0] += values[0] ** 2
        else:
            modes = tensor.apply(_transform(rule), values)
            power += np.square(modes, out=modes)
    variation = power[1:].sum(axis=0)
    mass = variation + power[0]
    power = power.reshape(*rule.shape[::-1], -1)
    tail, rough = np.zeros(pieces.low.shape), np.zeros(len(pieces))
    for k in np.flatnonzero(np.array(rule.shape) > 1):
        modes = power.sum(axis=tuple(axis for axis in range(dim) if axis != dim - 1 - k))
        # Symmetry may hide the last mode, so predict it from the one before as well.
        decay = np.sqrt(np.minimum(modes[-2] / (modes[-4] + 1e-300), 1))
        tail[k] = np.maximum(modes[-1], modes[-2] * decay)
        rough += modes[gauge.order[k] :].sum(axis=0)
    tail[tail <= gauge.noise + 1e-27 * mass + np.minimum(grain**2, 1e-4) * variation] = 0
    return tail * pieces.volume, rough * pieces.volume, mass * pieces.volume


def _halve(pieces: Pieces, wanted: Bools, start: Floats) -> Pieces:
    """Cut pieces in two along the wanted directions [d, pieces].

    A piece that keeps failing at the element's boundary most likely holds a singularity,
    so there the cut moves towards the boundary.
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
    """The running account of one field, per owner."""

    def __init__(self, owners: int) -> None:
        self.settled = np.zeros((3, owners))  # rough part, mass, mass on tiny pieces
        self.first_rough: Floats | None = None
        self.scale = np.zeros(owners)

    def failing(
        self, gauge: Gauge, pieces: Pieces, grain: Floats, partner: "_Judge | None"
    ) -> tuple[Bools, Bools]:
        """The directions [d, pieces] that are not resolved, and the pieces that diverge."""
        tail, rough, mass = _spectrum(gauge, pieces, grain)
        tiny = pieces.size.min(axis=0) <= SUSPECT
        self.open = np.stack([rough, mass, mass * tiny])
        rough, mass, deep = self.settled + self._sum(pieces, self.open)
        if self.first_rough is None:
            self.first_rough = rough
        # Pieces are smoother than their element; a first look may have hit a peak.
        self.scale = np.maximum(rough, np.minimum(self.first_rough, mass))
        scale = self.scale + (partner.scale if partner else 0)
        # Slivers along a side, or tiny pieces, hold a singularity. Slivers share the tolerance
        # between them, and slowly decaying coefficients hide more than the tail shows.
        thinnest = pieces.size.min(axis=0)
        sliver = (8 * thinnest <= pieces.size.max(axis=0)) & (pieces.rule.shape.count(1) == 0)
        share = np.where(sliver, np.maximum(pieces.volume / thinnest, 1 / 256), 1) / (1 + 7 * tiny)
        failing = tail > gauge.tolerance * share * scale[pieces.owner]
        return failing, tiny & (deep > 0.25 * mass)[pieces.owner] & failing.any(axis=0)

    def settle(self, pieces: Pieces, done: Bools) -> None:
        self.settled += self._sum(pieces, self.open * done)

    def _sum(self, pieces: Pieces, rows: Floats) -> Floats:
        return np.array([np.bincount(pieces.owner, row, len(self.scale)) for row in rows])


def resolve(pieces: Pieces, probe: Callable[[Pieces], Probe]) -> Samples:
    """Sample data on enough pieces. The field ("doubt " + name) tells where that failed."""
    owners, points = int(pieces.owner[-1]) + 1, len(pieces.rule.product)
    start = np.empty((len(pieces.low), owners))
    start[:, pieces.owner] = pieces.size
    counts = np.zeros(owners, dtype=np.int64)
    judges: dict[str, _Judge] = {}
    rounds: list[tuple[Pieces, dict[Key, Floats]]] = []
    while len(pieces):
        if owners > 1 and (counts.sum() + len(pieces)) * points > BATCH_BUDGET:
            raise BatchTooLargeError
        seen = probe(pieces)
        fields = dict(seen.fields)
        grain = np.broadcast_to(seen.grain, pieces.low.shape)
        load = (counts + 2 * np.bincount(pieces.owner, minlength=owners)) * points
        affordable = load[pieces.owner] <= ELEMENT_BUDGET
        divisible = (grain < 1 / 64) & (pieces.size > 2.0**-46 * pieces.low) & affordable
        wanted = np.zeros(pieces.low.shape, dtype=bool)
        for name, gauge in seen.gauges.items():
            judge = judges.setdefault(name, _Judge(owners))
            failing, divergent = judge.failing(
                gauge, pieces, grain, judges.get(gauge.partner or "")
            )
            wanted |= failing & divisible & (pieces.size > gauge.deepest) & ~divergent
            cause = np.where(affordable, Doubt.PRECISION, Doubt.BUDGET) * failing.any(axis=0)
            fields["doubt " + name] = np.where(divergent, Doubt.DIVERGENT, cause)[None].astype("i1")
            if divergent.any():  # huge values would drown the integrals that do converge
                fields |= {k: v * ~divergent for k, v in fields.items() if field_name(k) == name}
        done = ~np.asarray(wanted.any(axis=0))
        if done.all() and not rounds:
            return Samples(pieces, fields)
        for judge in judges.values():
            judge.settle(pieces, done)
        counts += np.bincount(pieces.owner[done], minlength=owners)
        rounds.append((pieces[done], {k: v.compress(done, axis=-1) for k, v in fields.items()}))
        pieces = _halve(pieces[~done], wanted[:, ~done], start)

    owner = np.concatenate([part.owner for part, _ in rounds])
    order = np.argsort(owner, kind="stable")

    def join(arrays: list[Floats]) -> Floats:
        return np.concatenate(arrays, axis=-1).take(order, axis=-1)

    low, size = join([p.low for p, _ in rounds]), join([p.size for p, _ in rounds])
    joined = {key: join([values[key] for _, values in rounds]) for key in rounds[0][1]}
    return Samples(Pieces(pieces.rule, owner[order], low, size), joined)
