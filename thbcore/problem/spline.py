"""Functions of a hierarchical space on the physical domain."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from thbcore.geometry.maps import Frame
from thbcore.problem.case import Case
from thbcore.problem.first_mesh import check_mesh
from thbcore.problem.problem import problem_of
from thbcore.quadrature.pieces import Pieces, gauss, lattice
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError
from thbcore.support.threads import in_background


@dataclass(frozen=True)
class Values:
    """A spline at Gauss points. The leading axes are [elements, points]."""

    x: Floats  # [..., d] physical points
    weight: Floats  # sums to the volume of each element
    value: Floats
    gradient: Floats  # [..., d]


class Spline:
    """Σ coefficients[i] · (function i of the space), on the geometry of a case.

    Points are arrays [n, d], or a single point. They are parameters, unless `physical` is set.
    """

    def __init__(self, case: Case, space: Space, coefficients: ArrayLike) -> None:
        check_mesh(case, getattr(space, "mesh", None))
        self.case, self.space = case, space
        self.coefficients = np.array(coefficients, dtype=float)
        if self.coefficients.shape != (len(space),):
            raise InputError(f"the space has {len(space)} functions, so give as many coefficients")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.dofs} unknowns on {len(self.mesh)} elements>"

    @property
    def mesh(self) -> Mesh:
        """The mesh of the space."""
        return self.space.mesh

    @cached_property
    def dofs(self) -> int:
        """The number of functions that vanish on the Dirichlet sides."""
        sides = problem_of(self.case.problem).dirichlet_sides
        return int((~self.space.carriers_on(sides)[self.space.active]).sum())

    @cached_property
    def carriers(self) -> Floats:
        """The coefficients in the carriers of the space."""
        return self.space.in_carriers(self.coefficients, self.space.basis)

    def on(self, pieces: Pieces) -> tuple[Frame, Floats, Floats]:
        """The map, the values [points, n] and the gradients [d, points, n] on pieces."""
        frame, degree = self._frame(pieces), self.mesh.degree
        polynomials = self.space.polynomials(self.carriers, pieces.owner)
        slope = [pieces.evaluate(polynomials, degree, a) for a in range(self.mesh.dim)]
        with np.errstate(all="ignore"):
            gradient = np.array(pointwise.times(pointwise.transpose(frame.inverse), slope))
        return frame, pieces.evaluate(polynomials, degree), gradient

    def _frame(self, pieces: Pieces) -> Frame:
        chart = problem_of(self.case.problem).geometry.chart(self.mesh, pieces.owner)
        return chart.at(Pieces(pieces.rule, np.arange(len(pieces)), pieces.low, pieces.size))

    def _points(self, points: ArrayLike, physical: bool) -> Pieces:
        return Pieces.at(*self.mesh.locate(self.parameters(points) if physical else points))

    def value(self, points: ArrayLike, *, physical: bool = False) -> Floats:
        """[n] the values."""
        return self.on(self._points(points, physical))[1][0]

    def gradient(self, points: ArrayLike, *, physical: bool = False) -> Floats:
        """[n, d] the gradients by the physical coordinates."""
        return self.on(self._points(points, physical))[2][:, 0].T

    def position(self, points: ArrayLike) -> Floats:
        """[n, d] the physical points F(parameters)."""
        return self._frame(self._points(points, False)).points()[:, 0].T

    def parameters(self, points: ArrayLike) -> Floats:
        """[n, d] the parameters of physical points, by Newton's method from the nearest sample."""
        from scipy.spatial import KDTree

        mesh, given = self.mesh, np.asarray(points, dtype=float)
        if (mesh.dim > 1 and given.shape[-1:] != (mesh.dim,)) or not np.isfinite(given).all():
            raise InputError(f"a point has {mesh.dim} finite coordinates")
        goal = given.reshape(-1, mesh.dim)
        low, high = np.array([(t.breaks[0], t.breaks[-1]) for t in mesh.knots]).T
        nodes = lattice((round(2 ** (14 / mesh.dim)),) * mesh.dim).nodes
        seeds = np.stack(np.meshgrid(*nodes), axis=-1).reshape(-1, mesh.dim)
        seeds = low + (high - low) * (0.001 + 0.998 * seeds)
        cloud = self.position(seeds)
        tolerance = 1e-13 * abs(cloud).max()
        result, missing = np.empty_like(goal), np.arange(len(goal))
        # Across a slit the nearest sample lies on the wrong bank, so try several.
        for rank in range(1, 9):
            nearest = KDTree(cloud).query(goal[missing], [rank])[1][:, 0]
            result[missing], gap = self._newton(seeds[nearest], goal[missing], low, high, tolerance)
            missing = missing[~(gap <= 1e4 * tolerance)]
            if not len(missing):
                return result
        raise InputError(f"the point {goal[missing[0]].tolist()} lies outside the domain")

    def _newton(
        self, t: Floats, goal: Floats, low: Floats, high: Floats, tolerance: float
    ) -> tuple[Floats, Floats]:
        for _ in range(40):
            pieces = self._points(t, False)
            frame = self._frame(pieces)
            gap = goal.T - frame.points()[:, 0]
            if abs(gap).max(initial=0) <= tolerance:
                break
            with np.errstate(all="ignore"):
                step = np.nan_to_num(np.array(pointwise.times(frame.inverse, list(gap)))[:, 0].T)
            t = np.clip(t + step * self.mesh.widths(pieces.owner), low, high)
        return t, abs(gap).max(axis=0)

    def at_gauss_points(self, count: int) -> Values:
        """The spline at `count` Gauss points per direction of every element."""
        pieces = Pieces.whole(gauss((count,) * self.mesh.dim), len(self.mesh))
        frame, value, gradient = self.on(pieces)
        return Values(frame.points().T, (pieces.weights * frame.density).T, value.T, gradient.T)


def prolonged(spline: Spline | None, space: Space) -> Callable[[], Floats | None]:
    """Start to find a spline's THB coefficients in a finer space; return the wait for them."""

    def find() -> Floats | None:
        return (
            None if spline is None else space.prolong(spline.space, spline.carriers)[space.active]
        )

    return in_background(space.cell_carriers.size, find)
