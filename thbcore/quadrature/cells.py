"""Cells: the parts of a box between surfaces, each the image of the unit cube.

A surface that is monotone along a direction meets each line of that direction once, so its
roots bound slabs. Its traces on the two ends of the box are surfaces in one dimension less, and
so on. This is the reduction of R. I. Saye, SIAM J. Sci. Comput. 37 (2015), A993.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.quadrature.pieces import Pieces
from thbcore.quadrature.warped import Warped
from thbcore.support.arrays import Bools, Floats, Ints

Level = Callable[[Ints, Floats], Floats]
"""(boxes [n], points in their own coordinates [d, n]) → a function's values [n]."""

MOST_STEPS = 60


def _with(points: Floats, k: int, value: Floats | float) -> Floats:
    points = points.copy()
    points[k] = value
    return points


def on_end(level: Level, k: int, end: float) -> Level:
    """The trace of a function on one end of direction k."""
    return lambda box, points: level(box, _with(points, k, end))


def roots(level: Level, k: int, box: Ints, points: Floats) -> Floats:
    """Where a function vanishes on the lines of direction k, by Anderson and Björck's rule.

    A line without a change of sign gets the root of its secant, outside (0, 1).
    """
    fa, fb = on_end(level, k, 0)(box, points), on_end(level, k, 1)(box, points)
    with np.errstate(all="ignore"):
        found = np.clip(np.nan_to_num(fa / (fa - fb), nan=-1), -8, 9)
        open_: Ints = np.flatnonzero(np.sign(fa) * np.sign(fb) < 0)
        a: Floats = np.zeros(len(open_))
        b, fa, fb = a + 1, fa[open_], fb[open_]
        small = 1e-16 * abs(fa - fb)
        for step in range(MOST_STEPS):
            if not len(open_):
                break
            t = b - fb * (b - a) / (fb - fa)
            lost = ~np.isfinite(t) | (step > 12 and step % 2 == 1)
            found[open_] = t = np.where(lost, (a + b) / 2, t)
            ft = level(box[open_], _with(points[:, open_], k, t))
            same = np.sign(ft) == np.sign(fb)
            damping = 1 - ft / fb
            a, fa = (
                np.where(same, a, b),
                np.where(same, fa * np.where(damping > 0, damping, 0.5), fb),
            )
            # A value that repeats is on a stair of round-off; so is one that is tiny and rises.
            stalled = (abs(ft) >= abs(fb)) & (abs(ft) < 1e7 * small)
            going = (abs(ft) > small) & (abs(t - b) > 4e-16 * t) & ~stalled
            open_, a, b, fa, fb, small = (v[going] for v in (open_, a, t, fa, ft, small))
    return found


def gap(first: Level, second: Level, k: int) -> Level:
    """The distance along direction k between two surfaces, which vanishes where they meet."""
    return lambda box, points: roots(first, k, box, points) - roots(second, k, box, points)


@dataclass(frozen=True)
class Step:
    """A direction, and the surfaces that cut it into slabs. They depend on earlier steps only."""

    direction: int
    levels: Sequence[Level]


@dataclass(frozen=True)
class Cells:
    """Cells of boxes inside elements."""

    plans: Sequence[Sequence[Step]]
    plan: Ints  # [cells]
    box: Ints  # [cells] as the levels of its plan count them
    slab: Ints  # [d, cells] its place among the slabs of each direction
    owner: Ints  # [cells]
    low: Floats  # [d, cells] of its box, in the element
    size: Floats
    unsure: Bools  # [cells] a surface may still cross it

    @classmethod
    def completed(cls, cells: "Cells | None", whole: Pieces) -> "Cells":
        """These cells, and after them one for each of the whole pieces that has none."""
        plans = [*cells.plans, []] if cells else [[]]
        rest = whole[~np.isin(whole.owner, cells.owner)] if cells else whole
        zero = np.zeros(rest.low.shape, dtype=np.int64)
        arrays: list[Ints] = [
            zero[0] + len(plans) - 1,
            zero[0],
            zero,
            rest.owner,
            rest.low,
            rest.size,
            zero[0] > 0,
        ]
        if cells:
            pairs = zip(list(vars(cells).values())[1:], arrays, strict=True)
            arrays = [np.concatenate(pair, axis=-1) for pair in pairs]
        return cls(plans, *arrays)

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: Ints | Bools) -> "Cells":
        return Cells(self.plans, *(v[..., which] for v in list(vars(self).values())[1:]))

    def place(self, pieces: Pieces) -> Warped:
        """Pieces whose owners are cells, as pieces of elements."""
        dim, shape = len(self.low), (*pieces.rule.shape[::-1], len(pieces))
        points, stretch = np.empty((dim, *shape)), np.ones(shape)
        for k in range(dim):
            points[k] = pieces.coordinate(k)
        plan = self.plan[pieces.owner]
        for number in np.unique(plan).tolist():
            if self.plans[number]:
                which = np.flatnonzero(plan == number)
                points[..., which], stretch[..., which] = self._warp(
                    self.plans[number], pieces.owner[which], points[..., which]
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
        dim, stretch = len(points), np.ones(points.shape[1:])
        for n, step in enumerate(steps):
            # The lines differ only in the directions that are placed already.
            later = {dim - 1 - other.direction for other in steps[n:]}
            lines = points[:, *(slice(1 if axis in later else None) for axis in range(dim))]
            box, k = np.broadcast_to(self.box[cell], lines.shape[1:]), step.direction
            found = [roots(f, k, box.ravel(), lines.reshape(dim, -1)) for f in step.levels]
            ends = [np.zeros(box.size), *np.sort(np.clip(found, 0, 1), axis=0), np.ones(box.size)]
            slab = np.broadcast_to(self.slab[k, cell], box.shape).ravel()
            a, b = np.array(ends)[[slab, slab + 1], np.arange(box.size)].reshape(2, *box.shape)
            points[k] = a + (b - a) * points[k]
            stretch *= b - a
        return points, stretch
