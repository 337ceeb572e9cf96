"""Cells: the parts of a box between surfaces, each the image of the unit cube.

A *surface* is the zero set of a *level function*. If that function is monotone along a direction,
the surface meets each line of that direction at most once, so such surfaces cut the box into
layers, called *slabs*. The traces of the function on the two ends of the box define surfaces in one
dimension less, which are treated in the same way. A cell is a choice of one slab in each direction.
This is the reduction of R. I. Saye, SIAM J. Sci. Comput. 37 (2015), A993.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.splines.quadrature.pieces import Pieces
from thbcore.splines.quadrature.warped import Warped
from thbcore.support.arrays import Bools, Floats, Ints

Level = Callable[[Ints, Floats], Floats]
"""A level function: (boxes [n], points [d, n] in the coordinates of their box) → values [n]."""

MOST_STEPS = 60  # iterations of the root finder


def _with_coordinate(points: Floats, k: int, value: Floats | float) -> Floats:
    """A copy of points [d, n] with coordinate k set to a value."""
    points = points.copy()
    points[k] = value
    return points


def on_end(level: Level, k: int, end: float) -> Level:
    """The restriction of a level function to the plane on which coordinate k equals `end`."""
    return lambda box, points: level(box, _with_coordinate(points, k, end))


def roots(level: Level, k: int, box: Ints, points: Floats) -> Floats:
    """[n] coordinate k of a function's zero on the line of direction k through each point.

    `box` is [n] and `points` is [d, n]. The method is Anderson and Björck's regula falsi, mixed
    with bisection where it is slow. A line without a change of sign gets the root of its secant,
    which lies outside (0, 1).
    """
    fa, fb = on_end(level, k, 0)(box, points), on_end(level, k, 1)(box, points)
    with np.errstate(all="ignore"):
        root = np.clip(np.nan_to_num(fa / (fa - fb), nan=-1), -8, 9)
        pending: Ints = np.flatnonzero(np.sign(fa) * np.sign(fb) < 0)
        a: Floats = np.zeros(len(pending))
        b, fa, fb = a + 1, fa[pending], fb[pending]
        tolerance = 1e-16 * abs(fa - fb)
        for step in range(MOST_STEPS):
            if not len(pending):
                break
            t = b - fb * (b - a) / (fb - fa)
            bisect = ~np.isfinite(t) | (step > 12 and step % 2 == 1)
            root[pending] = t = np.where(bisect, (a + b) / 2, t)
            ft = level(box[pending], _with_coordinate(points[:, pending], k, t))
            same_sign = np.sign(ft) == np.sign(fb)
            damping = 1 - ft / fb
            a = np.where(same_sign, a, b)
            fa = np.where(same_sign, fa * np.where(damping > 0, damping, 0.5), fb)
            # A tiny value that no longer falls is round-off, which more steps cannot reduce.
            stalled = (abs(ft) >= abs(fb)) & (abs(ft) < 1e7 * tolerance)
            going = (abs(ft) > tolerance) & (abs(t - b) > 4e-16 * t) & ~stalled
            pending, a, b, fa, fb, tolerance = (
                v[going] for v in (pending, a, t, fa, ft, tolerance)
            )
    return root


def gap(first: Level, second: Level, k: int) -> Level:
    """The signed distance along direction k between two surfaces, as a level function.

    It vanishes where the surfaces meet.
    """
    return lambda box, points: roots(first, k, box, points) - roots(second, k, box, points)


@dataclass(frozen=True)
class Step:
    """A direction, and the level functions whose surfaces cut the box into slabs along it.

    The functions depend only on this direction and on those of earlier steps.
    """

    direction: int
    levels: Sequence[Level]


@dataclass(frozen=True)
class Cells:
    """Parts of elements that lie between surfaces, each a map of the unit cube into a box.

    A *plan* lists the steps that build such a map, and many cells share one. A cell with an empty
    plan is its whole box.
    """

    plans: Sequence[Sequence[Step]]
    plan: Ints  # [cells] the index of its plan
    box: Ints  # [cells] the number by which the level functions of its plan know its box
    slab: Ints  # [d, cells] its place among the slabs of each direction
    owner: Ints  # [cells] its element or face
    low: Floats  # [d, cells] the low corner of its box, in the coordinates of the element
    size: Floats  # [d, cells] the widths of its box
    unsure: Bools  # [cells] whether a surface may still cross it

    @classmethod
    def completed(cls, cells: "Cells | None", whole: Pieces) -> "Cells":
        """The given cells, followed by one cell for each owner in `whole` that has none.

        `whole` has one piece for each element or face, which covers it.
        """
        plans = [*cells.plans, []] if cells else [[]]
        uncut = whole[~np.isin(whole.owner, cells.owner)] if cells else whole
        zero = np.zeros(uncut.low.shape, dtype=np.int64)
        plan, box, unsure = zero[0] + len(plans) - 1, zero[0], zero[0] > 0
        arrays: list[Ints] = [plan, box, zero, uncut.owner, uncut.low, uncut.size, unsure]
        if cells:
            pairs = zip(list(vars(cells).values())[1:], arrays, strict=True)
            arrays = [np.concatenate(pair, axis=-1) for pair in pairs]
        return cls(plans, *arrays)

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: Ints | Bools) -> "Cells":
        return Cells(self.plans, *(v[..., which] for v in list(vars(self).values())[1:]))

    def place(self, pieces: Pieces) -> Warped:
        """Map pieces whose owners are cells into the elements, which become their owners."""
        dim, shape = len(self.low), (*pieces.rule.shape[::-1], len(pieces))
        points, stretch = np.empty((dim, *shape)), np.ones(shape)
        for k in range(dim):
            points[k] = pieces.coordinate(k)
        plan = self.plan[pieces.owner]
        for number in np.unique(plan).tolist():
            if self.plans[number]:
                in_plan = np.flatnonzero(plan == number)
                points[..., in_plan], stretch[..., in_plan] = self._warp(
                    self.plans[number], pieces.owner[in_plan], points[..., in_plan]
                )
        low, size = self.low[:, None, pieces.owner], self.size[:, None, pieces.owner]
        return Warped(
            pieces.rule,
            self.owner[pieces.owner],
            pieces.low,
            pieces.size,
            low + size * points.reshape(dim, -1, len(pieces)),
            stretch.reshape(-1, len(pieces)) * size[list(pieces.rule.free)].prod(axis=0),
        )

    def _warp(self, steps: Sequence[Step], cell: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Map points of the unit cube into the boxes of cells [pieces] that share a plan.

        Returns the points [d, n_d, …, n_1, pieces], which are changed in place, and the map's
        Jacobian determinant [n_d, …, n_1, pieces].
        """
        dim, stretch = len(points), np.ones(points.shape[1:])
        for n, step in enumerate(steps):
            # The roots depend only on the directions of earlier steps, so one line serves all the
            # points that differ in the other directions.
            later = {dim - 1 - other.direction for other in steps[n:]}
            lines = points[:, *(slice(1 if axis in later else None) for axis in range(dim))]
            box, k = np.broadcast_to(self.box[cell], lines.shape[1:]), step.direction
            crossings = [roots(f, k, box.ravel(), lines.reshape(dim, -1)) for f in step.levels]
            inner = np.sort(np.clip(crossings, 0, 1), axis=0)
            ends = [np.zeros(box.size), *inner, np.ones(box.size)]
            slab = np.broadcast_to(self.slab[k, cell], box.shape).ravel()
            a, b = np.array(ends)[[slab, slab + 1], np.arange(box.size)].reshape(2, *box.shape)
            points[k] = a + (b - a) * points[k]
            stretch *= b - a
        return points, stretch
