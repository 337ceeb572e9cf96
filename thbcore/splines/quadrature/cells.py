"""Cells, which are the parts of a box between surfaces, and quadrature on pieces of them.

A *surface* is the zero set of a *level function*. If that function is monotone along a direction,
the surface meets each line of that direction at most once, so such surfaces cut the box into
layers, called *slabs*. The traces of the function on the two ends of the box define surfaces in one
dimension less, which are treated in the same way. A cell is a choice of one slab in each direction,
and the image of the unit cube. This is the reduction of R. I. Saye, SIAM J. Sci. Comput. 37 (2015),
A993.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np

from thbcore.splines import tensor
from thbcore.splines.quadrature.pieces import Family, Pieces, gauss, legendre, legendre_derivative
from thbcore.support.arrays import EPS, Bools, Floats, Ints
from thbcore.support.kernels import kernel

LANES = 32  # pieces that are handled at a time, so that the inner loops are vectorised
# Values of smaller magnitude count as 0. The far tails of a thin feature would otherwise become
# subnormal numbers, which are very slow.
FLUSHED = 1e-250
Level = Callable[[Ints, Floats], Floats]
"""A level function: (boxes [n], points [d, n] in the coordinates of their box) → values [n]."""

MOST_STEPS = 60  # iterations of the root finder


@kernel("void(f8[:, :, ::1], i8[::1], f8[:, ::1], f8[:, ::1], b1)")
def _transform(points: Floats, sizes: Ints, modes: Floats, values: Floats, to_modes: bool) -> None:
    """Fill `values` [points, pieces] with the polynomials that have the coefficients `modes`.

    With `to_modes`, apply the transpose instead: add to `modes` [Π sizes, pieces] the sums of the
    values times each polynomial. `sizes` [d] is the degree plus 1.
    """
    dim, count, pieces = points.shape
    line, basis = np.ones((sizes.max(), LANES)), np.zeros((len(modes), LANES))
    coefficients, total = np.zeros((len(modes), LANES)), np.zeros(LANES)
    for start in range(0, pieces, LANES):
        lanes = min(LANES, pieces - start)
        for i in range(len(modes)):
            for n in range(lanes):
                given = modes[i, start + n]
                coefficients[i, n] = 0.0 if abs(given) < FLUSHED else given
        for q in range(count):
            filled = 1
            for n in range(lanes):
                given = values[q, start + n] if to_modes else 1.0
                basis[0, n] = 0.0 if abs(given) < FLUSHED else given
            for k in range(dim):
                for j in range(1, sizes[k]):
                    a, b, norm = (2 * j - 1) / j, (j - 1) / j, np.sqrt(2.0 * j + 1)
                    for n in range(lanes):
                        t = 2 * points[k, q, start + n] - 1
                        line[j, n] = a * t * line[j - 1, n] - b * line[max(j - 2, 0), n]
                    for i in range(filled):
                        for n in range(lanes):
                            basis[j * filled + i, n] = norm * line[j, n] * basis[i, n]
                filled *= sizes[k]
            total[:] = 0
            for i in range(filled):
                if to_modes:
                    for n in range(lanes):
                        coefficients[i, n] += basis[i, n]
                else:
                    for n in range(lanes):
                        total[n] += coefficients[i, n] * basis[i, n]
            if not to_modes:
                for n in range(lanes):
                    values[q, start + n] = total[n]
        for i in range(len(modes) if to_modes else 0):
            for n in range(lanes):
                modes[i, start + n] = coefficients[i, n]


def _for_kernel(values: Floats) -> Floats:
    """The values as a contiguous, writable array of doubles, as the kernel's signature asks."""
    return np.require(values, float, ["C", "W"])


@dataclass(frozen=True, eq=False)
class Warped(Pieces):
    """Boxes in the unit cube of a cell, together with their images in the element.

    `low` and `size` are in the coordinates of the cell. The points form no grid, so sum
    factorisation does not apply, and a compiled loop evaluates polynomials point by point.
    """

    points: Floats  # [d, points, pieces] in the coordinates of the element
    stretch: Floats  # [points, pieces] the Jacobian determinant from the cell to the element

    @cached_property
    def weights(self) -> Floats:
        return self.rule.product * self.stretch * self.size.prod(axis=0)

    @cached_property
    def volume(self) -> Floats:
        return self.weights.sum(axis=0)

    def moved(self, shift: Floats, scale: Floats) -> Self:
        points = shift[:, None] + scale[:, None] * self.points
        return replace(self, points=points, stretch=self.stretch * scale.prod(axis=0))

    def table(self, family: Family, k: int, degree: int, derivative: int = 0) -> Floats:
        """[pieces, points, degree + 1] a univariate basis at coordinate k of the points."""
        key = family, k, degree, derivative
        if key not in self._tables:
            self._tables[key] = family(np.ascontiguousarray(self.points[k].T), degree, derivative)
        return self._tables[key]

    def evaluate(
        self, coefficients: Floats, degree: Sequence[int], *along: int, family: Family = legendre
    ) -> Floats:
        if family is legendre:
            if along:
                matrices = (legendre_derivative(p, along.count(k)) for k, p in enumerate(degree))
                coefficients = tensor.apply([(m[None], None) for m in matrices], coefficients)
            values = np.empty(self.shape)
            modes = _for_kernel(np.broadcast_to(coefficients, (len(coefficients), len(self))))
            _transform(_for_kernel(self.points), np.add(degree, 1), modes, values, False)
            return values
        first, *others = (self.table(family, k, p, along.count(k)) for k, p in enumerate(degree))
        values = first @ coefficients.T.reshape(len(self), -1, degree[0] + 1).swapaxes(1, 2)
        for table in others:
            values = values.reshape(*table.shape[:2], -1, table.shape[2])
            values = np.einsum("nqri,nqi->nqr", values, table)
        return np.ascontiguousarray(values[:, :, 0].T)

    def basis(self, degree: Sequence[int], *along: int) -> Floats:
        values = np.ones((1, 1, 1))
        for k, p in enumerate(degree):
            slow = self.table(legendre, k, p, along.count(k))
            values = (slow[..., None] * values[:, :, None]).reshape(*slow.shape[:2], -1)
        return values

    def moments(self, values: Floats, degree: Sequence[int]) -> Floats:
        modes, sizes = np.zeros((prod(p + 1 for p in degree), len(self))), np.add(degree, 1)
        _transform(_for_kernel(self.points), sizes, modes, _for_kernel(values * self.weights), True)
        return modes

    def integral(self, values: Floats | float) -> Floats:
        return (values * self.weights).sum(axis=0)

    def coordinate(self, k: int) -> Floats:
        return self.points[k].reshape(*self.rule.shape[::-1], len(self))

    def on_whole(self, values: Floats, degree: Sequence[int]) -> tuple[Pieces, Floats]:
        """A piece that covers each owner, with values [points, owners] to replace the given ones.

        The new values are the L² projection onto the polynomials of a degree. They have the same
        integrals against these polynomials, and lie on a tensor grid.
        """
        free, first = self.rule.free, self._starts
        degree = [p if k in free else 0 for k, p in enumerate(degree)]
        whole = Pieces.whole(gauss(tuple(p + 1 for p in degree), self.rule.normal), len(first))
        if self.rule.normal is not None:
            whole.low[self.rule.normal] = self.points[self.rule.normal, 0, first]
        return whole, whole.evaluate(self.total(self.moments(values, degree)), degree)

    def spacing(self, coordinates: Floats) -> Floats:
        """[d, pieces] the spacing of doubles, relative to a piece's extent in each direction.

        Both are measured in `coordinates` [components, points, pieces], which may be physical.
        """
        extent = np.max([self.extents(values) for values in coordinates], axis=0)
        largest = abs(coordinates[:, 0]).max(axis=0) + extent + 1e-300
        return EPS / np.maximum(extent / largest, EPS)

    def extents(self, values: Floats) -> Floats:
        """[d, pieces] how far values [points, pieces] move along each direction of the cell."""
        grid, dim = values.reshape(*self.rule.shape[::-1], len(self)), len(self.low)
        ends = (grid.take([0, -1], axis=dim - 1 - k) for k in range(dim))
        steps = (np.diff(pair, axis=dim - 1 - k) for k, pair in enumerate(ends))
        return np.array([abs(step).reshape(-1, len(self)).max(axis=0) for step in steps])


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
            state = pending, a, t, fa, ft, tolerance
            pending, a, b, fa, fb, tolerance = (values[going] for values in state)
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
        placed = low + size * points.reshape(dim, -1, len(pieces))
        scaled = stretch.reshape(-1, len(pieces)) * size[list(pieces.rule.free)].prod(axis=0)
        elements = self.owner[pieces.owner]
        return Warped(pieces.rule, elements, pieces.low, pieces.size, placed, scaled)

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
