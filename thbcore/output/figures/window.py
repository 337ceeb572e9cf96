"""The window of a zoom: the small square of a mesh's picture that is drawn again, magnified."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from matplotlib.path import Path as Outline
from matplotlib.transforms import Bbox
from numpy.typing import ArrayLike

from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import InputError, excerpt

ACROSS = 28  # about so many of the finest elements fit across a window
LARGEST_FACTOR = 1e14  # beyond it, the round-off of the coordinates would show


@dataclass(frozen=True)
class Window:
    """A square on the page, or for d = 1 an interval. `n` below is 2, or then 1."""

    centre: Floats  # [n]
    width: float
    factor: float  # the size of the whole picture over `width`

    def meets(self, shapes: Floats) -> Bools:
        """Whether the box around each of some polygons or lines [shapes, points, 2] reaches in."""
        offsets, reach = shapes[..., : len(self.centre)] - self.centre, 0.499 * self.width
        return np.all((offsets.min(axis=1) < reach) & (offsets.max(axis=1) > -reach), axis=1)

    def shifted(self, shapes: Floats) -> Floats:
        """Points […, 2] measured from the centre. So a tiny window has limits that differ."""
        return shapes - np.append(self.centre, 0)[:2]

    def clipped(self, polygons: Floats) -> Floats:
        """The `shifted` polygons, cut off a little outside the window.

        A coarse neighbour may be a million pages wide, which no renderer can fill.
        """
        reach = np.append(np.full(len(self.centre), 0.52 * self.width), 1e3)[:2]
        corners = polygons.shape[1] + 8  # a cut adds corners, and the last is repeated to fill up
        result = np.pad(self.shifted(polygons), ((0, 0), (0, 8), (0, 0)), "edge")
        for n in np.flatnonzero((abs(result) > reach).any(axis=(1, 2))):
            whole = Outline(np.vstack([result[n, :-8], result[n, :1]]) / reach, closed=True)
            part = np.asarray(whole.clip_to_bbox(Bbox([[-1, -1], [1, 1]])).vertices)
            part = part if len(part) else np.ones((1, 2))
            result[n] = reach * part[np.minimum(np.arange(corners), len(part) - 1)]
        return result


def point_of(centre: ArrayLike, count: int) -> Floats:
    """A user's centre, which must have `count` coordinates."""
    try:
        return np.array(centre, dtype=float).reshape(count)
    except (TypeError, ValueError):
        expected = ("one number", "two numbers", "three numbers")[count - 1]
        raise InputError(f"centre: expected {expected}, not {excerpt(centre)}") from None


def _given_centre(centre: ArrayLike, low: Floats, high: Floats) -> Floats:
    """A user's centre, which must lie in the box from `low` to `high` [n]."""
    point = point_of(centre, len(low))
    if not (abs(point - (low + high) / 2) <= 0.501 * (high - low)).all():
        raise InputError(f"centre: {excerpt(point.tolist())} lies outside the picture")
    return point


def window_of(
    polygons: Floats,
    elements: Ints,
    levels: Ints,
    zoom: float,
    centre: ArrayLike | None,
    inward: bool,
) -> Window:
    """The window on one group of the finest elements, or else around a given `centre`.

    Args:
        polygons: [polygons, corners, n] the picture. An element may consist of several.
        elements, levels: [polygons] the element of each polygon, and its level.
        zoom: the factor, or True for one that shows the finest few levels.
        inward: whether the window moves in from a straight boundary, so as not to be half empty.
    """
    if zoom is not True and not (isinstance(zoom, Real) and 1 < zoom <= LARGEST_FACTOR):
        expected = f"a factor above 1 and up to {LARGEST_FACTOR:g}"
        raise InputError(f"zoom: expected {expected}, not {excerpt(zoom)}")
    lows, highs = polygons.min(axis=1), polygons.max(axis=1)
    low, high, middles = lows.min(axis=0), highs.max(axis=0), (lows + highs) / 2
    finest, extent = np.flatnonzero(levels == levels.max()), (high - low).max()
    # The median may lie between two groups, but the element nearest to it belongs to one.
    if centre is None:
        point = np.median(middles[finest], axis=0)
        seed = finest[np.square(middles[finest] - point).sum(axis=1).argmin()]
    else:
        point = _given_centre(centre, low, high)
        seed = np.lexsort([-levels, np.maximum(lows - point, point - highs).max(axis=1).clip(0)])[0]
    size = np.ptp(polygons[elements == elements[seed]], axis=(0, 1)).max()
    if zoom is True:
        zoom = float(f"{np.clip(extent / (ACROSS * size + 1e-300), 4, LARGEST_FACTOR):.0e}")
    elif extent / zoom < size / 4:
        most = 4 * extent / size
        raise InputError(f"zoom: beyond a factor of {most:.3g} the window is within one element")
    width = extent / zoom
    if centre is None:
        near = finest[abs(middles[finest] - middles[seed]).max(axis=1) <= 0.4 * width]
        point = (middles[near].min(axis=0) + middles[near].max(axis=0)) / 2
        inset = np.minimum(0.46 * width, (high - low) / 2) if inward else 0
        point = np.clip(point, low + inset, high - inset)
    return Window(point, float(width), float(zoom))
