"""A spline and the data of its problem at Gauss points, for users."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.geometry.maps import Frame, Slopes
from thbcore.problem.data import Name
from thbcore.problem.problem import problem_of
from thbcore.quadrature.pieces import Pieces
from thbcore.support import limits, pointwise
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError

if TYPE_CHECKING:
    from thbcore.discretization.spline import Spline


@traced
def _bends(slopes: Slopes, gradient: list[Floats]) -> dict[tuple[int, int], Floats]:
    """What the curvature of the map adds to the second derivatives by an element's coordinates."""
    return {pair: pointwise.dot(second, gradient) for pair, second in slopes.hessian.items()}


def checked_count(count: object) -> int:
    """A number of Gauss points that a user gave."""
    if not (isinstance(count, int | np.integer) and 1 <= count <= limits.GAUSS_POINTS):
        raise InputError(f"the Gauss points are a whole number from 1 to {limits.GAUSS_POINTS}")
    return int(count)


@dataclass(frozen=True)
class GaussValues:
    """A spline at Gauss points. The leading axes are [elements, points].

    Derivatives are by the physical coordinates. What is no field is computed when first used.
    """

    x: Floats  # [..., d] physical points
    weight: Floats  # sums to the volume of each element
    value: Floats
    gradient: Floats  # [..., d]
    _spline: "Spline" = field(repr=False)
    _pieces: Pieces = field(repr=False)

    @cached_property
    def _frame(self) -> Frame:
        geometry = problem_of(self._spline.case.problem).geometry
        return geometry.chart(self._spline.mesh).at(self._pieces, hessian=True)

    def _data(self, name: Name) -> Floats:
        data = problem_of(self._spline.case.problem).evaluate(self._frame, name, strictness="none")
        entries = getattr(data, name)
        if name == "diffusion":
            return self._frame.stacked(entries).T
        if isinstance(entries, list):
            return np.array(
                [self._pieces.spread(entry) for entry in entries or [0.0] * self.x.shape[2]]
            ).T
        return self._pieces.spread(0.0 if entries is None else entries).T

    @cached_property
    def parameters(self) -> Floats:
        """[..., d] in the patch of each element."""
        mesh, pieces = self._spline.mesh, self._pieces
        local = np.array([pieces.flat(pieces.coordinate(k)) for k in range(mesh.dim)]).T
        return mesh.bounds()[0][:, None] + mesh.widths()[:, None] * local

    @cached_property
    def hessian(self) -> Floats:
        """[..., d, d]."""
        spline, frame, dim = self._spline, self._frame, self.x.shape[2]
        polynomials, local = (
            spline.space.polynomials(spline.carriers),
            np.empty((*self.x.shape, dim)),
        )
        bends = _bends(frame.slopes, list(self.gradient.T))
        for a, b in combinations_with_replacement(range(dim), 2):
            second = self._pieces.evaluate(polynomials, spline.mesh.degree, a, b)
            local[..., a, b] = local[..., b, a] = (second - bends.get((a, b), 0.0)).T
        inverse = frame.stacked(frame.inverse).T
        return inverse @ local @ inverse.swapaxes(2, 3)

    @cached_property
    def diffusion(self) -> Floats:
        """[..., d, d] A."""
        return self._data("diffusion")

    @cached_property
    def convection(self) -> Floats:
        """[..., d] b."""
        return self._data("convection")

    @cached_property
    def reaction(self) -> Floats:
        """c."""
        return self._data("reaction")

    @cached_property
    def source(self) -> Floats:
        """f."""
        return self._data("source")

    @cached_property
    def residual(self) -> Floats:
        """r = f + div(A∇U) - b·∇U - c U."""
        first = ((self._data("divergence") - self.convection) * self.gradient).sum(axis=2)
        second = (self.diffusion * self.hessian).sum(axis=(2, 3))
        return self.source + second + first - self.reaction * self.value
