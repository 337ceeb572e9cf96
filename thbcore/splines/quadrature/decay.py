"""Whether a Gauss rule resolves a field, judged by the decay of its Legendre coefficients.

On each piece (a box inside an element, with one Gauss rule) the field is expanded in Legendre
polynomials, or *modes*. Three squared norms follow. The *tail* is that of the highest modes, the
*rough part* is that of the modes that splines cannot reproduce, and the *mass* is that of the whole
field. The tail is compared with the rough part on the element, since that part, and not the field's
norm, is what error and estimator measure.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.splines import tensor
from thbcore.splines.quadrature.cells import Warped
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.kernels import kernel

# The width of a piece, as a share of its element's, at which cutting ends. Down to it, squares of
# singular data still fit a double.
DEEPEST = 2.0**-160
TINY = 2.0**-30  # an integrable singularity has little mass on pieces below this width
FAINT = 1e-7  # a tail below this share of the mass may well be the round-off of the field's formula


@dataclass(frozen=True)
class DecayTest:
    """A field sampled on pieces, with the criteria by which it counts as resolved."""

    components: Sequence[Floats]  # each [points or 1, pieces]; their weighted squares are added
    order: tuple[int, ...]  # per direction, the lowest degree that splines cannot reproduce
    tolerance: Floats | float  # the largest allowed ratio of the tail to the rough part
    affects: tuple[int, ...]  # the indices of the integrals that rely on the field
    # The mean square of the field's round-off; a smaller tail is ignored.
    noise: Floats | float = 0.0
    borrows: bool = False  # whether the scale of the preceding test is added to this test's scale
    deepest: float = DEEPEST  # the width at which this test stops cutting pieces
    weights: Sequence[Floats] = ()  # [pieces] a factor on the square of each component
    coefficient: bool = False  # whether the field only occurs times U, so a pole may do no harm
    # Gives a `noise` that takes long to find, on the pieces that are flagged as failing without it.
    late_noise: Callable[[Bools], Floats] | None = None


def warp_test(pieces: Warped, tolerance: float = 1e-9) -> DecayTest:
    """The decay test for the map that fits pieces between the surfaces in an element.

    All integrals use this map, so it has to be resolved too, and better than the data.
    """
    stretch = pieces.stretch / (pieces.stretch.mean(axis=0) + 1e-300)
    order = (0,) * len(pieces.low)
    return DecayTest([stretch, *pieces.points], order, tolerance, (), deepest=2.0**-16)


@kernel("void(f8[:, ::1], f8[::1], i8[::1], f8[:, :, ::1], f8[::1])")
def _add_power(modes: Floats, weight: Floats, shape: Ints, power: Floats, mean: Floats) -> None:
    """Add the weighted squares of Legendre coefficients [modes, pieces] to sums by degree.

    For each direction k, a mode goes to `power` [d, degrees, pieces] at its degree in k. The
    constant mode goes to `mean` [pieces] instead.
    """
    line = np.empty(len(weight))
    for first in range(0, len(modes), shape[0]):
        line[:] = 0
        for i in range(min(shape[0], len(modes))):
            mode, target = modes[first + i], power[0, i] if first + i else mean
            counts = 1.0 if first + i else 0.0
            for n in range(len(line)):
                square = weight[n] * mode[n] * mode[n]
                target[n] += square
                line[n] += counts * square
        slower_index = first // shape[0]
        for k in range(1, len(shape)):
            target, slower_index = power[k, slower_index % shape[k]], slower_index // shape[k]
            for n in range(len(line)):
                target[n] += line[n]


def _spectrum(
    test: DecayTest, pieces: Pieces, relative_eps: Floats
) -> tuple[Floats, Floats, Floats]:
    """The tail [d, pieces], the rough part [pieces] and the mass [pieces] of a test's field.

    A tail that round-off could explain is returned as 0.
    """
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
    blur = relative_eps
    if isinstance(pieces, Warped):
        blur = relative_eps[list(rule.free)].max(axis=0, initial=0)
    tail[tail <= test.noise + 1e-27 * mass + np.minimum(blur**2, 1e-4) * variation] = 0
    return tail * pieces.volume, rough * pieces.volume, mass * pieces.volume


class DecayHistory:
    """The squared norms of one field on each element, summed over the rounds of cutting.

    Attributes:
        settled: [3, owners] the rough part, the mass, and the mass on tiny pieces, summed over the
            pieces that will not be cut again.
        first_rough: [owners] the rough part in the first round.
        scale: [owners] the squared norm with which tails are compared.
        faint: [pieces] whether a piece of the last round failed by a tail that may be round-off.
    """

    def __init__(self, owners: int) -> None:
        self.settled = np.zeros((3, owners))
        self.first_rough: Floats | None = None
        self.scale = np.zeros(owners)
        self.faint = np.zeros(0, dtype=bool)

    def failing(
        self,
        test: DecayTest,
        pieces: Pieces,
        relative_eps: Floats,
        borrowed_scale: Floats | float,
        tolerance_factor: Floats,
    ) -> tuple[Bools, Bools]:
        """The unresolved directions [d, pieces], and the pieces [pieces] that are too singular.

        A piece is too singular if it is tiny and still fails, while tiny pieces hold over a quarter
        of its element's mass.

        Args:
            relative_eps: [d, pieces] the spacing of doubles relative to each piece's extent.
            borrowed_scale: [owners] an addition to the scale, from another field.
            tolerance_factor: [pieces] the largest share of the tolerance that each piece may use.
        """
        tail, rough, mass = _spectrum(test, pieces, relative_eps)
        thinnest = pieces.size.min(axis=0)
        tiny = thinnest <= TINY
        self._last_norms = np.stack([rough, mass, mass * tiny])
        rough, mass, tiny_mass = self.settled + self._sum_by_owner(pieces, self._last_norms)
        if self.first_rough is None:
            self.first_rough = rough
        # The field looks smoother on small pieces than on their element, so the first rough part is
        # kept. The mass caps it, since the first samples may have hit a peak and overstated it.
        self.scale = np.maximum(rough, np.minimum(self.first_rough, mass))
        # Slivers along a side, or tiny pieces, hold a singularity. Slivers share the tolerance
        # between them, and slowly decaying coefficients hide more than the tail shows.
        sliver = 8 * thinnest <= pieces.size[list(pieces.rule.free)].max(axis=0, initial=0)
        share = np.where(sliver, np.maximum(pieces.size.prod(axis=0) / thinnest, 1 / 256), 1)
        share = np.minimum(share, tolerance_factor) / (1 + 7 * tiny)
        failing = tail > test.tolerance * share * (self.scale + borrowed_scale)[pieces.owner]
        if test.late_noise and (some := failing.any(axis=0)).any():
            failing[:, some] &= tail[:, some] > test.late_noise(some) * pieces.volume[some]
        self.faint = (failing & (tail < FAINT * self._last_norms[1])).any(axis=0)
        return failing, tiny & (tiny_mass > 0.25 * mass)[pieces.owner] & failing.any(axis=0)

    def settle(self, pieces: Pieces, done: Bools) -> None:
        """Add the norms of the last round's pieces that are `done` [pieces] to `settled`."""
        self.settled += self._sum_by_owner(pieces, self._last_norms * done)

    def _sum_by_owner(self, pieces: Pieces, rows: Floats) -> Floats:
        """[rows, owners] the sums of values [rows, pieces] over the pieces of each owner."""
        return np.array([np.bincount(pieces.owner, row, len(self.scale)) for row in rows])
