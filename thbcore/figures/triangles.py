"""Placing slope triangles on log-log plots, each beside its curve and clear of everything else.

A slope triangle is a right triangle whose hypotenuse shows a rate of convergence. Positions are
searched on paper, where all lengths are in points (1/72 inch).
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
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
        self.taken = np.vstack([self.trace(line) for line in axes.lines])

    def trace(self, line: Line2D) -> Floats:
        """Positions [n, 2] on paper along a curve, at most one point (1/72 inch) apart."""
        data = np.asarray(line.get_xydata())
        points = (np.log(data[(data > 0).all(axis=1)]) - self.origin) * self.scale
        if len(points) < 2:
            return points
        along = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        steps = np.linspace(0, along[-1], int(along[-1]) + 2)
        return np.column_stack([np.interp(steps, along, values) for values in points.T])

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
        right_angle = middle + side * abs(half)
        centre = np.array([right_angle[0] + side * (2 + extent[0] / 2), middle[1]])
        yield (
            np.array([middle - half, right_angle, middle + half]),
            centre + np.outer([-0.5, 0.5], extent),
        )


def _placed(canvas: _Canvas, slopes: Sequence[tuple[Line2D, float]]) -> list[_Triangle]:
    """A triangle for each pair of a line and a rate, at its first free place, if it has one."""
    triangles = []
    for line, rate in slopes:
        text, slope = slope_text(rate), rate * canvas.scale[1] / canvas.scale[0]
        for corners, label in _candidates(canvas.trace(line), slope, text):
            if canvas.is_free(corners, label):
                canvas.take(np.vstack([corners, label]))
                triangles.append(
                    _Triangle(
                        canvas.to_data(corners), canvas.to_data(label.mean(axis=0)), text, line
                    )
                )
                break
    return triangles


def add_triangles(axes: Axes, slopes: Sequence[tuple[Line2D, float]]) -> None:
    """Draw a triangle of the slope -rate beside each line, for pairs (line, rate) on log-log axes.

    If space is short, the y axis is extended downward. A triangle that still does not fit is left
    out.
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
        best = max(best, (_placed(_Canvas(axes), slopes), bottom), key=lambda pair: len(pair[0]))
        if len(best[0]) == len(slopes):
            break
    triangles, bottom = best
    axes.set_ylim(bottom, high)
    for corners, centre, text, line in triangles:
        axes.add_artist(Polygon(corners, fill=False, edgecolor=line.get_color(), linewidth=0.7))
        axes.text(centre[0], centre[1], text, ha="center", va="center", fontsize=FONT_SIZE)
