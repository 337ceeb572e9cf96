"""The boundary data that a known solution u gives a plate, and how far a spline U misses them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from thbcore.equations.plate.kinks import bank_of, rows_of
from thbcore.equations.plate.moments import line_of, on_face
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name, bending_moments
from thbcore.galerkin.sampling.face_sets import FaceSet, with_area
from thbcore.galerkin.sampling.traces import traces
from thbcore.splines.quadrature.pieces import gauss
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Floats

_DATA: tuple[Name, ...] = ("solution", "gradient", "hessian", "bending", "solution_flux")


class Rim:
    """Some faces on the sides of patches, with one Gauss rule each. Arrays are [points, faces].

    Attributes:
        length: that of the faces, per unit of ξ.
        weights: those of the rule, times the length.
    """

    def __init__(self, problem: Problem, space: Space, where: FaceSet) -> None:
        self.where, self._problem, self._space = where, problem, space
        self.pieces = where.whole(gauss((max(space.mesh.degree) + 3,) * 2, where.normal))
        self._line = line_of(self.pieces.shape[0])
        self._chart = problem.geometry.chart(space.mesh, where.elements)
        self._frame = frame = self._chart.at(self.pieces, hessian=True)
        self._tangent = [self.pieces.spread(row[1 - where.normal]) for row in frame.jacobian]
        self.length = np.hypot(*self._tangent) + 1e-300
        self.weights = self.pieces.weights * self.length
        turn = np.sign(np.median(frame.determinant, axis=0)) * (1 - 2 * where.normal)
        self._sign = self.pieces.spread(turn * (2 * where.side - 1))
        self._data = traces(problem, frame, where.normal, where.side, "none", *_DATA)

    def along(self, values: Floats) -> Floats:
        """The derivative of some values by the arc length."""
        return self._line.slope @ values / self.length

    def exact_forces(self) -> Floats:
        """[3, points, faces] the MOMENT, SHEAR and TWIST of u, or 0 if u is not known."""
        data = self._data
        if not data.solution:
            return np.zeros((3, *self.pieces.shape))
        moments = bending_moments(data.bending, data.hessian, 2)
        return on_face(moments, [-f for f in data.solution_flux], self._tangent, self._sign)[:3]

    def slope_rows(self) -> csr_array:
        """[faces · points, functions] the normal slopes of the THB-splines."""
        where = self.where
        bank = bank_of(self._problem, self._chart, self._frame, where.normal, where.side)
        return rows_of(self._space, where.elements, self.pieces, bank.slope)

    def missed_value(self, coefficients: Floats) -> Floats:
        """u - U, for the coefficients of U in the carriers."""
        polynomials = self._space.polynomials(coefficients, self.where.elements)
        return self._data.solution[0] - self.pieces.evaluate(polynomials, self._space.mesh.degree)

    @np.errstate(all="ignore")
    def missed_slope(self, coefficients: Floats) -> Floats:
        """∂ₙ(u - U), likewise."""
        polynomials = self._space.polynomials(coefficients, self.where.elements)
        by_xi = [self.pieces.evaluate(polynomials, self._space.mesh.degree, a) for a in range(2)]
        gradient = pointwise.times(pointwise.transpose(self._frame.inverse), by_xi)
        x, y = (exact - own for exact, own in zip(self._data.gradient, gradient, strict=True))
        slope = self._sign * (x * self._tangent[1] - y * self._tangent[0]) / self.length
        return np.nan_to_num(slope, posinf=0, neginf=0)


def rims(problem: Problem, space: Space, sides: Sequence[int]) -> Iterator[Rim]:
    """The faces on some sides, in sets with one normal direction."""
    return (Rim(problem, space, where) for where in with_area(problem, space.mesh, tuple(sides)))
