"""Whether a thin layer, front or peak of the data is missed between the samples of a piece.

A thin feature arises where a *critical argument* passes near 0. That is either an *exponent*, the
argument of a function such as exp or tanh, or the *base* of a power or a quotient. Bounds on the
argument show whether this happens between the samples. The piece is then cut until the samples
catch a trace of the feature, after which the decay of the data's Legendre coefficients decides
whether it matters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb

import numpy as np

from thbcore.expressions.bounds import Interval, enclose
from thbcore.expressions.features import CriticalArgument
from thbcore.expressions.program import Program
from thbcore.splines import tensor
from thbcore.splines.quadrature.pieces import Pieces, Rule, gauss, legendre
from thbcore.support.arrays import EPS, Bools, Floats, multi_indices

DEGREE = 4  # the polynomial degree of the Bernstein form, in each direction
SATURATED = 45.0  # beyond an exponent of this size, a feature is below the round-off of its peak
WIDEST = 8.0  # the widest range of an exponent near 0 that five samples can follow
NEAREST = 2.5  # the factor by which a base may lie below its least sample
# The factor by which a base may rise from its minimum within a piece. Beyond it, a peak can pass
# for a slope.
CORE = 40.0


@cache
def _to_bernstein(rule: Rule) -> list[tensor.Factor]:
    """The matrix of each direction from Legendre to Bernstein coefficients.

    Modes above DEGREE are dropped, and a direction with one node keeps one coefficient.
    """
    t, j = gauss((DEGREE + 1,)).nodes[0][:, None], np.arange(DEGREE + 1)
    bernstein = t**j * (1 - t) ** (DEGREE - j) * [comb(DEGREE, i) for i in j]
    tables = [
        np.linalg.solve(bernstein, legendre(t[:, 0], n - 1)) * (np.arange(n) <= DEGREE)
        for n in rule.shape
    ]
    return [((table if table.shape[1] > 1 else table[:1])[None], None) for table in tables]


@cache
def _mode_weights(rule: Rule) -> tuple[Floats, Floats, Floats]:
    """Three tables on the tensor Legendre polynomials of a rule.

    They hold each polynomial's maximum [modes, 1], its weight [modes] in the estimate of the
    interpolation error, and whether it varies along each direction [d, modes].
    """
    index = multi_indices(rule.shape)
    highest = index.max(axis=1)
    heights = np.sqrt(2 * index + 1).prod(axis=1)[:, None]
    return heights, np.select([highest >= DEGREE, highest == DEGREE - 1], [3.0, 0.5]), index.T > 0


class Profile:
    """A function on boxes, known by its values [points, boxes] at the nodes of a Gauss rule.

    Their interpolant lies between its least and its largest Bernstein coefficient, and its highest
    Legendre coefficients, or *modes*, estimate how far the function is from it. These bounds are
    much tighter than interval arithmetic, and need nothing from the geometry map.

    Args:
        relative_eps: [boxes] the spacing of doubles relative to a box's extent.
        noise: [boxes] the round-off of the values, if it is known to be more than that implies.

    Attributes:
        finite: [boxes] whether all values are finite. If not, they are replaced by zeros.
        noise: [boxes] the round-off of the values. Smaller modes count as 0.
        variation: [d, boxes] how much the function changes along each direction.
        margin: [boxes] how far it may lie from its interpolant, judged by the highest modes.
    """

    def __init__(
        self, values: Floats, rule: Rule, relative_eps: Floats, noise: Floats | float = 0.0
    ) -> None:
        self.rule = rule
        self.finite = (abs(values) < 1e300).all(axis=0)
        self.values = values = np.where(self.finite, values, 0.0)
        rounding = 4 * (relative_eps * np.ptp(values, axis=0) + EPS * abs(values).max(axis=0))
        self.noise = np.maximum(noise, rounding)
        heights, margin_weights, varies = _mode_weights(rule)
        modes = tensor.apply(rule.transform, values)
        modes[1:][abs(modes[1:]) <= self.noise] = 0
        self._modes, sizes = modes, abs(modes) * heights
        self.variation = 2 * (varies @ sizes)
        self.margin, self._slope_margins = margin_weights @ sizes, (varies * margin_weights) @ sizes

    @cached_property
    def _bernstein(self) -> Floats:
        """[coefficients, boxes] the Bernstein coefficients of the interpolant."""
        return tensor.apply(_to_bernstein(self.rule), self._modes)

    @cached_property
    def bounds(self) -> Interval:
        """[boxes] lower and upper bounds on the function, which do not include the noise."""
        low, high = self._bernstein.min(axis=0), self._bernstein.max(axis=0)
        return Interval(low - self.margin, high + self.margin)

    @property
    def smooth(self) -> Bools:
        """[boxes] whether the samples resolve the function well enough to trust its bounds."""
        return self.finite & (self.margin <= 0.25 * self.variation.max(axis=0))

    def steepness(self, k: int) -> Floats:
        """[boxes] the least |slope| along direction k, divided by the largest variation.

        It is 0 where the function may not be monotone along k.
        """
        shape = [DEGREE + 1 if n > 1 else 1 for n in self.rule.shape[::-1]]
        steps = np.diff(self._bernstein.reshape(*shape, -1), axis=len(shape) - 1 - k)
        steps = steps.reshape(-1, self._bernstein.shape[1])
        least = np.maximum(steps.min(axis=0), -steps.max(axis=0)) - self._slope_margins[k]
        monotone = least > 0.1 * abs(steps).max(axis=0)
        return np.where(monotone, DEGREE * least / (self.variation.max(axis=0) + 1e-300), 0)


@dataclass(frozen=True)
class MissedFeatures:
    """The directions [d, pieces] in which to cut pieces so that samples reach thin features."""

    certain: Bools  # a feature lies between the samples
    possible: Bools  # a base may come close to 0 or reach it; the bounds cannot tell which


def is_steep(critical: CriticalArgument, bounds: Interval, allowance: float) -> Bools:
    """[boxes] whether a critical argument with these bounds varies too fast for the samples.

    The range that samples can follow is widened by the factor `allowance`. An argument that stays
    so far from 0 that its feature has faded is not steep.
    """
    near, far = bounds.magnitude
    with np.errstate(invalid="ignore", over="ignore"):
        if critical.exponential:
            return (near < SATURATED) & (bounds.high - bounds.low > allowance * WIDEST + near)
        faded = near > np.exp(SATURATED) * (critical.least if critical.least > 0 else np.inf)
        return (far > allowance * NEAREST * near) & ~faded


def _profile(values: Floats, pieces: Pieces, relative_eps: Floats) -> Profile:
    """Bounds on a function, from values that broadcast to the grid [n_d, …, n_1, pieces].

    A direction along which they are only broadcast keeps a single node, which saves work.
    """
    shape = (1,) * (len(pieces.low) + 1 - np.ndim(values)) + np.shape(values)[:-1]
    flattened = np.broadcast_to(values, (*shape, len(pieces))).reshape(-1, len(pieces))
    return Profile(flattened, gauss(shape[::-1]), relative_eps)


def image(
    pieces: Pieces, x: Sequence[Floats], relative_eps: Floats, box: Sequence[Interval]
) -> list[Interval]:
    """For each variable, bounds [pieces] on its values over each piece.

    They come from the variables `x` at the points, and are clipped to the `box` round the domain.
    """
    bounds = (_profile(values, pieces, relative_eps).bounds for values in x)
    return [Interval(*np.clip(inner, *outer)) for inner, outer in zip(bounds, box, strict=True)]


class ThinFeatureCheck:
    """Finds the pieces on which a thin feature may lie between the samples.

    Args:
        critical_arguments: the arguments to check, inner ones first.
        others: further critical arguments. The bases among them only sharpen the bounds.
        box: bounds on each variable over the whole domain.
    """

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
        """Bounds on each checked argument over some boxes, by interval arithmetic."""
        return enclose(self._arguments, box)[: len(self.critical_arguments)]

    def thin(self, box: Sequence[Interval]) -> list[tuple[CriticalArgument, Bools]]:
        """Each checked argument, with the boxes [boxes] in which its feature is very thin.

        There it pays to cut the element along the middle of the feature.
        """
        result = []
        for critical, bounds in zip(self.critical_arguments, self.bounds(box), strict=True):
            steep = is_steep(critical, bounds, 8 if critical.exponential else 400)
            result.append((critical, steep & (critical.exponential or critical.least > 0)))
        return result

    def __call__(self, pieces: Pieces, x: Sequence[Floats], relative_eps: Floats) -> MissedFeatures:
        """The directions in which the samples of each piece miss a thin feature.

        `x` holds the variables at the points, and `relative_eps` [pieces] is the spacing of doubles
        relative to each piece's extent.
        """
        features = MissedFeatures(*np.zeros((2, *pieces.low.shape), dtype=bool))
        allowance, box = max(len(pieces.rule.free) / 2, 1), image(pieces, x, relative_eps, self.box)
        pairs = zip(self.critical_arguments, self.bounds(box), strict=True)
        steep = np.flatnonzero(np.any([is_steep(*pair, 1) for pair in pairs], axis=0))
        if not len(steep):
            return features
        steep_pieces, box = pieces[steep], [Interval(low[steep], high[steep]) for low, high in box]
        values = [steep_pieces.flat(v) for v in self._arguments([c[..., steep] for c in x])]
        profiles = [Profile(v, steep_pieces.rule, relative_eps[steep]) for v in values]
        known = {
            critical.argument: _sampled_bounds(critical, sampled, profile)
            for critical, sampled, profile in zip(self._all, values, profiles, strict=True)
        }
        undecided = np.ones(len(steep), dtype=bool)
        bounds = enclose(self._arguments, box, known)
        checked = zip(self.critical_arguments, values, profiles, bounds, strict=False)
        for critical, sampled, profile, interval in checked:
            missed = is_steep(critical, interval, allowance if critical.exponential else 1)
            # An argument that is NaN at every sample belongs to a branch that is not in use.
            missed &= ~np.isnan(sampled).all(axis=0)
            directions = profile.variation >= profile.variation.max(axis=0) / 2
            if not critical.exponential:
                near = interval.magnitude.low
                core = (near < NEAREST * critical.least) & (abs(sampled).max(axis=0) > CORE * near)
                missed &= ((NEAREST * near < abs(sampled).min(axis=0)) | core) & profile.finite
                # A base that reaches 0 exactly has no scale of its own, so nothing can hide.
                least_bound = abs(np.array(profile.bounds)).min(axis=0)
                vanishes = profile.smooth & (least_bound <= 8 * profile.noise)
                features.possible[:, steep] |= directions & missed & (near == 0) & ~vanishes
                # A minimum that is any nearer to 0 cannot be told from a zero.
                missed &= near > 1024 * profile.noise
            # The bounds on an outer argument mean little while an inner one is unresolved, so only
            # the first argument that is missed chooses the directions.
            features.certain[:, steep] |= directions & missed & undecided
            undecided &= ~missed
        return features


def _sampled_bounds(critical: CriticalArgument, values: Floats, profile: Profile) -> Interval:
    """[pieces] bounds on an argument from its samples, where these resolve it."""
    low = np.where(profile.smooth, profile.bounds.low - 8 * profile.noise, -np.inf)
    high = np.where(profile.smooth, profile.bounds.high + 8 * profile.noise, np.inf)
    # Elements are cut along the zeros of a base, so a base keeps one sign on a piece.
    if not critical.exponential:
        low = np.where((values >= 0).all(axis=0), np.maximum(low, 0), low)
        high = np.where((values <= 0).all(axis=0), np.minimum(high, 0), high)
    return Interval(low, high)
