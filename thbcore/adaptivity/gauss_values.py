"""A spline and its problem's data at Gauss points: the result of `Spline.at_gauss_points`."""

from functools import cached_property

import numpy as np

from thbcore.galerkin.forms.pull_back import physical_derivatives
from thbcore.galerkin.problem.data import Name
from thbcore.galerkin.problem.problem import Problem
from thbcore.splines.geometry.maps import Frame
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError


def checked_count(n: object, count: object) -> int:
    """The number of Gauss points per direction, which a user gives as either `n` or `count`."""
    given = count if n is None else n
    valid = isinstance(given, int | np.integer) and 1 <= given <= limits.GAUSS_POINTS
    if not valid or (n is None) == (count is None):
        raise InputError(f"the Gauss points n are a whole number from 1 to {limits.GAUSS_POINTS}")
    return int(np.asarray(given))


class GaussValues:
    """A spline at Gauss points. The leading axes of each array are [elements, points].

    So components come last here, whereas in a form they come first. Derivatives are by the
    physical coordinates. Each array is computed when it is first used.

    Args:
        polynomials: [Π(p + 1), elements] the spline's Legendre coefficients.
    """

    def __init__(self, problem: Problem, mesh: Mesh, polynomials: Floats, pieces: Pieces) -> None:
        self._problem, self._mesh = problem, mesh
        self._polynomials, self._pieces = polynomials, pieces

    @cached_property
    def _frame(self) -> Frame:
        return self._problem.geometry.chart(self._mesh).at(self._pieces, hessian=True)

    def _derivatives(self, order: int) -> Floats:
        tensor = physical_derivatives(self._frame, self._polynomials, self._mesh.degree, order)
        return tensor[..., 0, 0, :, :].T

    def _data(self, name: Name) -> Floats:
        """The named data of the problem as [elements, points, ...], with 0 for an absent term."""
        entries = getattr(self._problem.evaluate(self._frame, name, strictness="none"), name)
        if name == "diffusion":
            return self._frame.stacked(entries).T
        if isinstance(entries, list | tuple):
            return np.array([*map(self._pieces.spread, entries or [0.0] * self._mesh.dim)]).T
        return self._pieces.spread(0.0 if entries is None else entries).T

    @cached_property
    def x(self) -> Floats:
        """[..., d] the physical points."""
        return self._frame.points().T

    @cached_property
    def parameters(self) -> Floats:
        """[..., d] the parameters of the points, in the patch of each element."""
        mesh, pieces = self._mesh, self._pieces
        local = np.array([pieces.flat(pieces.coordinate(k)) for k in range(mesh.dim)]).T
        return mesh.bounds()[0][:, None] + mesh.widths()[:, None] * local

    @cached_property
    def weight(self) -> Floats:
        """The quadrature weights, which sum to the physical volume of each element."""
        return (self._pieces.weights * self._frame.abs_det).T

    @cached_property
    def value(self) -> Floats:
        """The spline's values."""
        return self._derivatives(0)

    @cached_property
    def gradient(self) -> Floats:
        """[..., d] the spline's gradients."""
        return self._derivatives(1)

    @cached_property
    def hessian(self) -> Floats:
        """[..., d, d] the spline's second derivatives."""
        return self._derivatives(2)

    @cached_property
    def diffusion(self) -> Floats:
        """[..., d, d] the diffusion A."""
        return self._data("diffusion")

    @cached_property
    def convection(self) -> Floats:
        """[..., d] the convection b."""
        return self._data("convection")

    @cached_property
    def reaction(self) -> Floats:
        """The reaction c."""
        return self._data("reaction")

    @cached_property
    def source(self) -> Floats:
        """The source f."""
        return self._data("source")

    @cached_property
    def residual(self) -> Floats:
        """The residual r = f + div(A∇U) - b·∇U - c U."""
        first = ((self._data("divergence") - self.convection) * self.gradient).sum(axis=2)
        second = (self.diffusion * self.hessian).sum(axis=(2, 3))
        return self.source + second + first - self.reaction * self.value
