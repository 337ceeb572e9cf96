"""Placing slope triangles on log-log plots, each beside its curve and clear of everything else.

A slope triangle is a right triangle whose hypotenuse shows a rate of convergence. Positions are
searched on paper, where all lengths are in points (1/72 inch).
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from thbcore.support.arrays import Floats

CLEARANCE = 4.5  # points kept free around a triangle and its label; more than a marker's radius
FONT_SIZE = 8  # of the label, in points
LONGEST_SIDE = 24  # the longer of a triangle's two legs, in points


def slope_text(rate: float) -> str:
    """The label for a rate: a simple fraction such as 2/3, or else a decimal such as 1.8."""
    fraction = Fraction(rate).limit_denominator(9)
    simple = abs(fraction - rate) < 1e-9 and fraction.denominator != 5
    return str(fraction) if simple else f"{rate:.3g}"


class Slope(NamedTuple):
    """A triangle to be drawn: the rate that it shows, and the curves that it may lie beside."""

    rate: float
    lines: Sequence[Line2D]  # the first is preferred


def _logarithms(line: Line2D) -> Floats:
    """[n, 2] the logarithms of the points of a curve that have a place on logarithmic axes."""
    data = np.asarray(line.get_xydata(), dtype=float)
    return np.log(data[((data > 0) & np.isfinite(data)).all(axis=1)])


def final_slope(line: Line2D) -> float:
    """The slope of the last third of a curve on logarithmic axes; NaN if it has a single x."""
    x, y = _logarithms(line).T
    if len(sizes := np.unique(x)) < 2:
        return np.nan
    last = x >= min(sizes[-1] - np.ptp(sizes) / 3, sizes[-2])
    return float(np.polyfit(x[last], y[last], 1)[0])


class _Triangle(NamedTuple):
    """A triangle that has found its place beside `line`, in the coordinates of the data."""

    corners: Floats  # [3, 2]
    label: Floats  # [2] the centre of the label
    text: str
    line: Line2D


class _Canvas:
    """Log-log axes in coordinates on paper, with the points [n, 2] that are already `taken`."""

    def __init__(self, axes: Axes) -> None:
        self.size = np.array(axes.bbox.size) * 72 / axes.figure.dpi
        self.origin, end = np.log([axes.get_xlim(), axes.get_ylim()]).T
        self.scale = self.size / (end - self.origin)
        traces = {line: self.trace(line) for line in axes.lines if line.get_visible()}
        self.taken = np.vstack(list(traces.values()))
        self.curves = {line: on for line, on in traces.items() if line.get_linestyle() != "None"}

    def trace(self, line: Line2D) -> Floats:
        """Positions [n, 2] on paper along a curve, at most one point (1/72 inch) apart."""
        points = (_logarithms(line) - self.origin) * self.scale
        if len(points) < 2:
            return points
        along = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        steps = np.linspace(0, along[-1], min(int(along[-1]), 20_000) + 2)
        points = np.column_stack([np.interp(steps, along, values) for values in points.T])
        return points[((points >= 0) & (points <= self.size)).all(axis=1)]

    def nearest(self, corners: Floats) -> Line2D:
        """The curve that is nearest to a triangle."""
        middle = corners[::2].mean(axis=0)
        gaps = {line: np.linalg.norm(on - middle, axis=1) for line, on in self.curves.items()}
        return min(gaps, key=lambda line: gaps[line].min(initial=np.inf))

    def is_free(self, corners: Floats, label: Floats) -> bool:
        """Whether a triangle and its label lie inside the axes and clear of all that is drawn.

        `corners` [3, 2] are the left end of the hypotenuse, the right angle and the right end.
        `label` [2, 2] holds the lower and the upper corner of the label's box.
        """
        both = np.vstack([corners, label])
        if (both < 2).any() or (both > self.size - 2).any():
            return False
        points, (left, right_angle, right) = self.taken, corners

        def near(box: Floats) -> Floats:
            low, high = box.min(axis=0) - CLEARANCE, box.max(axis=0) + CLEARANCE
            return points[((points > low) & (points < high)).all(axis=1)]

        normal = (right - left)[::-1] * [1, -1] / np.linalg.norm(right - left)
        normal *= np.sign(normal @ (right_angle - left))
        return not len(near(label)) and bool(((near(corners) - left) @ normal < -CLEARANCE).all())

    def take(self, box: Floats) -> None:
        """Mark the bounding box of the points `box` [n, 2] as occupied."""
        x, y = (np.arange(low, high + 3, 3) for low, high in np.sort(box, axis=0)[[0, -1]].T)
        self.taken = np.vstack([self.taken, np.dstack(np.meshgrid(x, y)).reshape(-1, 2)])

    def to_data(self, points: Floats) -> Floats:
        """Convert positions on paper to the coordinates of the data."""
        return np.exp(points / self.scale + self.origin)


def _candidates(curve: Floats, slope: float, text: str) -> Iterator[tuple[Floats, Floats]]:
    """Possible places for a triangle beside a curve, as its corners and its label's box.

    Places that are close to the curve, near its end and below it come first. `curve` [n, 2] and
    `slope` are measured on paper.
    """
    width = LONGEST_SIDE / max(1, slope)
    half = np.array([width, -width * slope]) / 2
    extent = np.array([0.52 * len(text), 1.1]) * FONT_SIZE
    places = product((6, 9, 13, 18, 25, 35, 50, 70), np.linspace(0.92, 0.2, 10), (-1, 1))
    tries = [(g / 12 + 4 * (0.92 - s) + (side > 0) / 2, g, s, side) for g, s, side in places]
    normal = np.array([slope, 1]) / np.hypot(slope, 1)
    for _, gap, share, side in sorted(tries):
        middle = curve[int(share * (len(curve) - 1))] + side * gap * normal
        right_angle = middle + side * abs(half)
        centre = np.array([right_angle[0] + side * (2 + extent[0] / 2), middle[1]])
        corners = np.array([middle - half, right_angle, middle + half])
        yield corners, centre + np.outer([-0.5, 0.5], extent)


def _place(canvas: _Canvas, slope: Slope) -> _Triangle | None:
    """The first free place for a triangle beside one of its curves, which it then takes."""
    text, steepness = slope_text(slope.rate), slope.rate * abs(canvas.scale[1] / canvas.scale[0])
    for line in (line for line in slope.lines if len(canvas.curves.get(line, ())) > 1):
        # The candidates fall to the right. For a curve that rises, they are turned upside down.
        mirror = np.array([1, -np.sign(final_slope(line) * canvas.scale.prod()) or 1])
        for corners, label in _candidates(canvas.curves[line] * mirror, steepness, text):
            corners, label = corners * mirror, label * mirror
            if canvas.is_free(corners, label) and (near := canvas.nearest(corners)) in slope.lines:
                canvas.take(np.vstack([corners, label]))
                centre = canvas.to_data(label.mean(axis=0))
                return _Triangle(canvas.to_data(corners), centre, text, near)
    return None


def _drawable(slope: Slope) -> Slope:
    """The triangle with only those of its curves that have a slope."""
    return Slope(slope.rate, [line for line in slope.lines if np.isfinite(final_slope(line))])


def add_triangles(
    panels: Sequence[tuple[Axes, Sequence[Slope]]], may_grow: bool = True
) -> list[Polygon]:
    """Draw slope triangles on some log-log axes that have the same limits, and return them.

    If space is short, the y axes are extended downward together, unless `may_grow` is false. A
    triangle that still does not fit is left out.
    """
    wanted = [(axes, [s for s in map(_drawable, slopes) if s.lines]) for axes, slopes in panels]
    count = sum(len(slopes) for _, slopes in wanted)
    if not count:
        return []
    low, high = panels[0][0].get_ylim()
    best: tuple[list[_Triangle], float] = [], low
    for growth in (0, 0.15, 0.35) if may_grow else (0,):
        bottom, placed = low * (low / high) ** growth, list[_Triangle]()
        for axes, slopes in wanted:
            axes.set(xlim=axes.get_xlim(), ylim=(bottom, high))
            if slopes:
                canvas = _Canvas(axes)
                placed += filter(None, (_place(canvas, slope) for slope in slopes))
        best = max(best, (placed, bottom), key=lambda pair: len(pair[0]))
        if len(best[0]) == count:
            break
    for axes, _ in panels:
        axes.set_ylim(best[1], high)
    return [_draw(triangle) for triangle in best[0]]


def _draw(triangle: _Triangle) -> Polygon:
    """Add a triangle and its label to the axes of its curve. Both cover the grid lines."""
    corners, (x, y), text, line = triangle
    assert isinstance(line.axes, Axes)
    polygon = Polygon(corners, fc="white", ec=line.get_color(), linewidth=0.7, zorder=3)
    line.axes.add_artist(polygon)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.3}
    line.axes.text(x, y, text, ha="center", va="center", size=FONT_SIZE, bbox=backing, zorder=2.9)
    return polygon
