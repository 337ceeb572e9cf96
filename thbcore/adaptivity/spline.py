"""Functions of a hierarchical spline space, evaluated on the physical domain.

Internally a spline is expanded in the *carriers*: the B-splines of each level whose support meets
that level's subdomain. It is evaluated on *pieces*, which are boxes inside elements with one rule
of points each; a piece's element is its *owner*.
"""

from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import check_mesh
from thbcore.expressions.graph import Node, coordinate
from thbcore.expressions.program import Program
from thbcore.expressions.values import choose
from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.forms.pull_back import physical_derivatives
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.galerkin.problem.quantities import in_groups
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.inverse import preimages
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.errors import InputError
from thbcore.support.trees import Outline

if TYPE_CHECKING:
    from thbcore.adaptivity.ingredients.parts import GaussValues


class Spline:
    """A function on the domain of a case: Σ coefficients[i] · (function i of the space).

    Its methods take points as an array [n, d], or a single point. Points are parameters of the
    geometry, unless `physical=True` is passed. On the unit box the two are the same.

    Args:
        case: gives the geometry.
        space: a `Space` on a mesh of that case.
        coefficients: [functions] in the basis of the space; or [functions, n] for a spline with
            all n components of the case's equation. Its values then have an axis n too. That
            array may also be given flattened. The splines of your own `solver` are components too.
            `U[i]` is one, and `u, v = U` unpacks them.

    Attributes:
        case: as given.
        space: as given.
        coefficients: a copy of those given.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"geometry": {"shape": "disk"}, "source": 4}, degree=4)
        >>> U = thbcore.solve(case, thbcore.first_mesh(case))  # u = 1 - r²
        >>> x = [0.5, 0.25]
        >>> print(U.value(x, physical=True).round(2), U.gradient(x, physical=True).round(2))
        [0.69] [[-1.  -0.5]]
        >>> U.position(U.parameters(x), patch=U.patch_of(x)).round(6).tolist()
        [[0.5, 0.25]]
        >>> at = U.at_gauss_points(6)
        >>> print(f"{(at.weight * at.value).sum():.4f}")  # ∫ u = π/2
        1.5708
    """

    def __init__(self, case: Case, space: Space, coefficients: ArrayLike) -> None:
        check_mesh(case, getattr(space, "mesh", None))
        if np.iscomplexobj(coefficients):
            raise InputError("the coefficients of a spline are real, not complex")
        self.case, self.space = case, space
        self.coefficients = np.array(coefficients, dtype=float)
        n = case.problem.equation.components
        if self.coefficients.ndim == 2:
            n = case.problem.for_splines(self.coefficients.shape[1]).equation.components
        if n > 1 and self.coefficients.shape in [(len(space), n), (len(space) * n,)]:
            self.coefficients = self.coefficients.reshape(-1, n)
        elif self.coefficients.shape != (len(space),):
            each = f", or {n} for each" if n > 1 else ""
            raise InputError(
                f"the space has {len(space)} functions, so give as many coefficients{each}"
            )

    @staticmethod
    def from_thb(case: Case, space: Space, coefficients: Floats) -> "Spline":
        """The spline with these flat coefficients in the truncated basis, whatever the space's."""
        return Spline(case, space.scalar, in_own_basis(space, coefficients))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.dofs} unknowns on {len(self.mesh)} elements>"

    def __getitem__(self, component: int) -> "Spline":
        return self.components[component]

    def __len__(self) -> int:
        if self.coefficients.ndim == 1:  # or numpy would take it for lists nested without end
            raise TypeError("a spline with a single component has no len()")
        return self.coefficients.shape[1]

    def __bool__(self) -> bool:
        return True

    @property
    def mesh(self) -> Mesh:
        """The mesh of the space."""
        return self.space.mesh

    @property
    def measuring_case(self) -> Case:
        """The case by which it is measured: its own, unless a user's `solver` gave more components.

        The equation is then repeated for each of these.
        """
        data = self.case.problem.for_splines(self.vector_space.components)
        return self.case if data is self.case.problem else replace(self.case, problem=data)

    @cached_property
    def problem(self) -> Problem:
        """The equation and the domain of the case."""
        return problem_of(self.measuring_case.problem)

    @cached_property
    def vector_space(self) -> Space:
        """The space with as many components as the spline has, which its flat vectors belong to."""
        return self.space.power(self.coefficients.size // len(self.space))

    @property
    def components(self) -> list["Spline"]:
        """Its components, as scalar splines."""
        if self.coefficients.ndim == 1:
            return [self]
        return [Spline(self.case, self.space, column) for column in self.coefficients.T]

    @property
    def unknowns(self) -> Bools:
        """Flags for the coefficients that no Dirichlet data fix, in the shape of `coefficients`."""
        flags = problem_of(self.case.problem).unknowns(self.space).reshape(len(self.space), -1)
        if self.coefficients.ndim == 1:
            return np.logical_and.reduce(flags, axis=1)
        return np.broadcast_to(flags, self.coefficients.shape).copy()

    @cached_property
    def dofs(self) -> int:
        """The number of unknowns."""
        return int(self.unknowns.sum())

    @cached_property
    def carrier_coefficients(self) -> Floats:
        """[carriers] the coefficients in the B-splines of each level that meet its subdomain."""
        return self.vector_space.in_carriers(self.coefficients.ravel(), self.space.basis)

    @property
    def thb_coefficients(self) -> Floats:
        """The coefficients in the truncated basis, as one flat vector."""
        return self.carrier_coefficients[self.vector_space.active]

    def prolonged(self, space: Space) -> Floats:
        """Its `carrier_coefficients` in a space on a finer mesh."""
        finer = space.power(self.vector_space.components)
        return finer.prolong(self.space, self.carrier_coefficients)

    def __getstate__(self) -> dict[str, Any]:
        """The attributes to pickle. The cached ones are left out, since they follow from these."""
        return {"case": self.case, "space": self.space, "coefficients": self.coefficients}

    def components_on(self, pieces: Pieces) -> tuple[Frame, Floats, Floats]:
        """The map, the values [n, points, pieces] and the gradients [n, d, points, pieces]."""
        frame, degree = self._frame(pieces), self.mesh.degree
        stacked = self.vector_space.polynomials(self.carrier_coefficients, pieces.owner)
        values, gradients = [], []
        for polynomials in by_component(stacked, degree):
            values.append(pieces.evaluate(polynomials, degree))
            slope = [pieces.evaluate(polynomials, degree, a) for a in range(self.mesh.dim)]
            with np.errstate(all="ignore"):
                by_x = pointwise.times(pointwise.transpose(frame.inverse), slope)
            gradients.append([*map(pieces.spread, by_x)])
        return frame, np.array(values), np.array(gradients)

    def on(self, pieces: Pieces) -> tuple[Frame, Floats, Floats]:
        """As `components_on`, without the axis n for a scalar spline."""
        frame, values, gradients = self.components_on(pieces)
        return (frame, values, gradients) if len(values) > 1 else (frame, values[0], gradients[0])

    def fields(self, pieces: Pieces) -> dict[str, Floats]:
        """The fields of the equation by their names, each as an array [..., points, pieces].

        A single component of a solution with several has only its value, as "solution".
        """
        frame, values, gradients = self.components_on(pieces)
        problem, (n, dim) = self.measuring_case.problem, gradients.shape[:2]
        if n != problem.equation.components:
            return {"solution": values[0]}
        # The spline's values and slopes are further variables, after those of the formulas.
        variables = [*map(pieces.flat, frame.variables), *values, *chain(*gradients)]
        symbols = [coordinate(k) for k in range(dim + 1, len(variables))]
        named = problem.equation.fields(symbols[:n], in_groups(symbols[n:], dim), problem.parse)
        if problem.equation.order > 1:
            second = [coordinate(len(variables) + k) for k in range(dim * dim)]
            named |= problem.equation.fields_of_hessian(in_groups(second, dim), problem.parse)
            variables += [*self._hessian(pieces).reshape(dim * dim, *pieces.shape)]
        outline, nodes = Outline.of(named, Node)
        with np.errstate(all="ignore"):
            results = [np.broadcast_to(v, values[0].shape) for v in Program(nodes)(variables)]
        filled = outline.filled(results.__getitem__)
        return {name: np.array(field) for name, field in filled.items()}

    def _hessian(self, pieces: Pieces) -> Floats:
        """[d, d, 1, 1, points, pieces] the second derivatives of a scalar spline."""
        polynomials = self.space.polynomials(self.carrier_coefficients, pieces.owner)
        return physical_derivatives(self._frame(pieces, True), polynomials, self.mesh.degree, 2)

    def _frame(self, pieces: Pieces, hessian: bool = False) -> Frame:
        chart = self.problem.geometry.chart(self.mesh, pieces.owner)
        return chart.at(
            Pieces(pieces.rule, np.arange(len(pieces)), pieces.low, pieces.size), hessian
        )

    def _points(self, points: ArrayLike, physical: bool, patch: ArrayLike | None) -> Pieces:
        """A piece with a single point for each of the points that a user has given."""
        if physical:
            points, patch = self._preimages(points, patch)
        return Pieces.at(*self.mesh.locate(points, patch))

    def _preimages(self, points: ArrayLike, patch: ArrayLike | None) -> tuple[Floats, Ints]:
        """The parameters [n, d] of physical points, and their patches [n], counted from 1."""
        given, mesh = np.asarray(points, dtype=float), self.mesh
        dim = self.problem.space_dim
        if (dim > 1 and given.shape[-1:] != (dim,)) or not np.isfinite(given).all():
            raise InputError(f"a point has {dim} finite coordinates")
        places = given.reshape(-1, dim)
        patch_index = None if patch is None else mesh.patch_indices(patch, len(places))
        parameters, patch_index = preimages(self.problem.geometry, places, patch_index)
        return parameters, patch_index + 1

    def value(
        self, points: ArrayLike, *, physical: bool = False, patch: ArrayLike | None = None
    ) -> Floats:
        """The values at some points.

        Args:
            points: [n, d] parameters, or physical points.
            physical: whether they are physical points.
            patch: on several patches, a number from 1 for all points, or one for each. Parameters
                need it. For physical points it is optional, and picks a bank of a slit.

        Returns:
            An array [n], or [n, components].
        """
        return self.on(self._points(points, physical, patch))[1][..., 0, :].T

    def gradient(
        self, points: ArrayLike, *, physical: bool = False, patch: ArrayLike | None = None
    ) -> Floats:
        """The gradients at some points, by the physical coordinates.

        Args:
            points: as for `value`.
            physical: as for `value`.
            patch: as for `value`.

        Returns:
            An array [n, d], or [n, components, d].
        """
        return np.moveaxis(self.on(self._points(points, physical, patch))[2][..., 0, :], -1, 0)

    def field(
        self,
        name: str,
        points: ArrayLike,
        *,
        physical: bool = False,
        patch: ArrayLike | None = None,
    ) -> Floats:
        """A field of the case's equation at some points, such as a stress.

        Args:
            name: that of the field. docs/elasticity.md and docs/plates.md list them.
            points: as for `value`.
            physical: as for `value`.
            patch: as for `value`.

        Returns:
            An array [n], or for a vector or a tensor [n, …].
        """
        fields = self.fields(self._points(points, physical, patch))
        return np.moveaxis(fields[choose(name, fields, "field")][..., 0, :], -1, 0)

    def position(self, points: ArrayLike, *, patch: ArrayLike | None = None) -> Floats:
        """Map parameters to physical points.

        Args:
            points: [n, d] parameters.
            patch: as for `value`.

        Returns:
            An array [n, d].
        """
        return self._frame(self._points(points, False, patch)).points()[:, 0].T

    def parameters(self, points: ArrayLike, *, patch: ArrayLike | None = None) -> Floats:
        """Map physical points to parameters. On a surface or a curve, find the nearest points.

        Args:
            points: [n, d] physical points.
            patch: the patch to look in; by default the one that `patch_of` gives.

        Returns:
            An array [n, d].
        """
        return self._preimages(points, patch)[0]

    def patch_of(self, points: ArrayLike) -> Ints:
        """Find a patch that holds each physical point, or on a surface the point nearest to it.

        Args:
            points: [n, d] physical points.

        Returns:
            [n] patch numbers, from 1.
        """
        return self._preimages(points, None)[1]

    def at_gauss_points(self, n: int | None = None, *, count: int | None = None) -> "GaussValues":
        """The spline and the problem's data at Gauss points of every element.

        Args:
            n: the number of points per direction.
            count: another name for n.

        Returns:
            `GaussValues`.
        """
        from thbcore.adaptivity.ingredients.parts import GaussValues, checked_count

        return GaussValues(self, checked_count(n, count))


def require_whole(spline: Spline) -> Spline:
    """Return a spline if it has all components of its case's equation, and refuse a single one."""
    if (n := spline.problem.components) != spline.vector_space.components:
        raise InputError(
            f"this spline is a single component, and its case's equation needs all {n}"
        )
    return spline


def in_own_basis(space: Space, x: Floats) -> Floats:
    """The `coefficients` of a spline on a space, from its flat vector in the truncated basis."""
    space = space.power(len(x) // len(space.scalar))
    flat = space.in_basis(space.in_carriers(x, "THB"), space.basis)
    return flat if space.components == 1 else flat.reshape(-1, space.components)
