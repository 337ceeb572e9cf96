"""Slope triangles, each beside its curve and clear of everything else. Lengths are in points."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from thbcore.support.arrays import Floats

CLEARANCE = 4.5  # more than a marker's radius
FONT_SIZE = 8
LONGEST_SIDE = 24


def slope_text(rate: float) -> str:
    """2/3 for two thirds, and 1.8 for nine fifths."""
    fraction = Fraction(rate).limit_denominator(9)
    simple = abs(fraction - rate) < 1e-9 and fraction.denominator != 5
    return str(fraction) if simple else f"{rate:.3g}"


class _Triangle(NamedTuple):
    corners: Floats
    label: Floats  # its middle
    text: str
    line: Line2D


class _Sheet:
    """Logarithmic axes as they are on paper, with the points that are taken."""

    def __init__(self, axes: Axes) -> None:
        self.size = np.array(axes.bbox.size) * 72 / axes.figure.dpi
        self.origin, end = np.log([axes.get_xlim(), axes.get_ylim()]).T
        self.scale = self.size / (end - self.origin)
        self.taken = np.vstack([self.trace(line) for line in axes.lines])

    def trace(self, line: Line2D) -> Floats:
        """[n, 2] points along a line, at most one unit apart."""
        data = np.asarray(line.get_xydata())
        points = (np.log(data[(data > 0).all(axis=1)]) - self.origin) * self.scale
        if len(points) < 2:
            return points
        along = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        steps = np.linspace(0, along[-1], int(along[-1]) + 2)
        return np.column_stack([np.interp(steps, along, values) for values in points.T])

    def is_free(self, corners: Floats, label: Floats) -> bool:
        """Whether a triangle [left, right angle, right] and its label [low, high] cover nothing."""
        both = np.vstack([corners, label])
        if (both < 2).any() or (both > self.size - 2).any():
            return False
        points, (left, square, right) = self.taken, corners

        def near(box: Floats) -> Floats:
            low, high = box.min(axis=0) - CLEARANCE, box.max(axis=0) + CLEARANCE
            return points[((points > low) & (points < high)).all(axis=1)]

        normal = (right - left)[::-1] * [1, -1] / np.linalg.norm(right - left)
        normal *= np.sign(normal @ (square - left))
        return not len(near(label)) and bool(((near(corners) - left) @ normal < -CLEARANCE).all())

    def take(self, box: Floats) -> None:
        x, y = (np.arange(low, high + 3, 3) for low, high in np.sort(box, axis=0)[[0, -1]].T)
        self.taken = np.vstack([self.taken, np.dstack(np.meshgrid(x, y)).reshape(-1, 2)])

    def to_data(self, points: Floats) -> Floats:
        return np.exp(points / self.scale + self.origin)


def _candidates(curve: Floats, slope: float, text: str) -> Iterator[tuple[Floats, Floats]]:
    """Triangles with their labels: first those close to the curve, and near its end."""
    width = LONGEST_SIDE / max(1, slope)
    half = np.array([width, -width * slope]) / 2
    extent = np.array([0.52 * len(text), 1.1]) * FONT_SIZE
    gaps = (6, 9, 13, 18, 25, 35, 50, 70)
    shares = np.linspace(0.92, 0.2, 10)
    tries = [
        (g / 12 + 4 * (0.92 - s) + (side > 0) / 2, g, s, side)
        for g in gaps
        for s in shares
        for side in (-1, 1)
    ]
    normal = np.array([slope, 1]) / np.hypot(slope, 1)
    for _, gap, share, side in sorted(tries):
        middle = curve[int(share * (len(curve) - 1))] + side * gap * normal
        square = middle + side * abs(half)
        centre = np.array([square[0] + side * (2 + extent[0] / 2), middle[1]])
        yield (
            np.array([middle - half, square, middle + half]),
            centre + np.outer([-0.5, 0.5], extent),
        )


def _placed(sheet: _Sheet, slopes: Sequence[tuple[Line2D, float]]) -> list[_Triangle]:
    found = []
    for line, rate in slopes:
        text, slope = slope_text(rate), rate * sheet.scale[1] / sheet.scale[0]
        for corners, label in _candidates(sheet.trace(line), slope, text):
            if sheet.is_free(corners, label):
                sheet.take(np.vstack([corners, label]))
                found.append(
                    _Triangle(sheet.to_data(corners), sheet.to_data(label.mean(axis=0)), text, line)
                )
                break
    return found


def add_triangles(axes: Axes, slopes: Sequence[tuple[Line2D, float]]) -> None:
    """For each line a triangle of the slope -rate. The axes grow downward if room is short.

    A triangle that still finds no room is left out.
    """
    slopes = [
        (line, rate)
        for line, rate in slopes
        if len({x for x, y in np.asarray(line.get_xydata()) if x > 0 and y > 0}) > 1
    ]
    if not slopes:
        return
    axes.set_xlim(axes.get_xlim())
    low, high = axes.get_ylim()
    best: tuple[list[_Triangle], float] = [], low
    for growth in (0, 0.15, 0.35):
        axes.set_ylim(bottom := low * (low / high) ** growth, high)
        best = max(best, (_placed(_Sheet(axes), slopes), bottom), key=lambda pair: len(pair[0]))
        if len(best[0]) == len(slopes):
            break
    found, bottom = best
    axes.set_ylim(bottom, high)
    for corners, centre, text, line in found:
        axes.add_artist(Polygon(corners, fill=False, edgecolor=line.get_color(), linewidth=0.7))
        axes.text(centre[0], centre[1], text, ha="center", va="center", fontsize=FONT_SIZE)
