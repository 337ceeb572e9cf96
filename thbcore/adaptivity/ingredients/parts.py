"""The parts of the residual estimator, on elements and on faces, for building other estimators.

For a spline U, r = f + div(A∇U) - b·∇U - c U is the residual on an element Q. J is the jump of the
flux A∇U·n across a face, or its misfit to the data on a Neumann or Robin side.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thbcore.adaptivity.ingredients.form_points import FormInputs, FormPoints, derivatives_of
from thbcore.adaptivity.ingredients.regions import regions
from thbcore.adaptivity.ingredients.transfer import parameters_of
from thbcore.adaptivity.loop.solve import samples_of
from thbcore.adaptivity.spline import Spline, require_whole
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.norms.estimator import error_norm, jump_values, residual_integral
from thbcore.galerkin.norms.norm import ElementIntegrals
from thbcore.galerkin.sampling.elements import RESIDUAL
from thbcore.galerkin.sampling.faces import flux_faces
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.support import limits
from thbcore.support.arrays import Floats, Ints
from thbcore.support.errors import InputError


@dataclass(frozen=True)
class ElementTerms:
    """The size, the parts of the indicator, and the error of each element, as arrays [elements].

    They are integrated by the quadrature of the case. What does not converge is NaN.

    Attributes:
        h: the size |Q|^(1/d).
        volume: h ‖r‖ on the element, where r is the residual.
        faces: h^½ ‖J‖ on its faces, where J is the jump of the flux.
        oscillation: h ‖r - Πr‖, where Π projects onto the polynomials of the spline's degree.
        error: ⦀u - U⦀ on the element; NaN without a `solution`.
    """

    h: Floats
    volume: Floats
    faces: Floats
    oscillation: Floats
    error: Floats


def element_terms(spline: Spline) -> ElementTerms:
    """The parts of a spline's indicators, ε(Q)² = volume² + faces², and its true error.

    Args:
        spline: a solution, or any other spline of its case.

    Returns:
        `ElementTerms`.

    Examples:
        >>> import numpy as np
        >>> import thbcore
        >>> case = thbcore.make_case(problem="lshape")
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> terms = thbcore.element_terms(solution)
        >>> np.allclose(np.hypot(terms.volume, terms.faces), thbcore.estimate(solution))
        True
    """
    samples, coefficients = samples_of(spline), spline.carrier_coefficients
    problem, h, discretisation = samples.problem, samples.sizes, discretised(samples)

    def of_residual(sampled: SampledSpline) -> ElementIntegrals:
        return residual_integral(sampled) | {"oscillation": sampled.oscillation(sampled.degree)}

    integrals = discretisation.integrate(coefficients, of_residual)
    volume = discretisation.volume_norm(integrals).roots
    missed = integrals["oscillation"] + samples.sums.projection_error[RESIDUAL]
    oscillation = np.sqrt(discretisation.volume_weights * missed)
    oscillation[np.isnan(volume)] = np.nan
    error = error_norm(samples, coefficients).roots if problem.exact else np.full(len(h), np.nan)
    jumps = discretisation.jump_norm(coefficients).roots
    return ElementTerms(h.copy(), volume, jumps, oscillation, error)


@dataclass(frozen=True)
class FaceValues:
    """The jump J of the flux, and the geometry, at Gauss points of the faces that have a jump.

    A face between two levels is that of the finer element.

    Attributes:
        elements: [faces, 2] the finer element, and its neighbour or -1.
        x: [faces, points, d] the physical points.
        weight: [faces, points] the weights, which sum to the area of each face.
        normal: [faces, points, d] the unit normal that points out of the first element.
        jump: [faces, points] the sum of both outward fluxes; on the boundary A∇U·n + α U - g.
            With n components it is [faces, points, n], and 0 for one that Dirichlet data fix.
    """

    elements: Ints
    x: Floats
    weight: Floats
    normal: Floats
    jump: Floats


def faces(spline: Spline, n: int | None = None, *, count: int | None = None) -> FaceValues:
    """The jump of a spline's flux at Gauss points of each face that has one.

    These faces lie on interfaces, on lines where the space is only C⁰, and on Neumann and Robin
    sides. Across all others the flux of a spline is continuous.

    Args:
        spline: a solution, or any other spline of its case.
        n: the number of points per direction.
        count: another name for n.

    Returns:
        `FaceValues`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"source": 1, "neumann": {"sides": "top"}})
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> thbcore.faces(solution, 3).jump.shape
        (4, 3)
    """
    problem, mesh, dim = require_whole(spline).problem, spline.mesh, spline.mesh.dim
    spline.case.problem.equation.require_coefficients("`faces`")
    count = checked_count(n, count)
    points, numbers = count ** (dim - 1), np.empty((0, 2), dtype=np.int64)
    scalars, vectors = np.empty((0, points)), np.empty((0, points, problem.space_dim))
    parts = [(numbers, numbers, vectors, scalars, vectors, scalars)]
    for batch in flux_faces(problem, mesh, Scheme((count,) * dim, False, "points")):
        where, pieces, area = batch.where, batch.samples.pieces, batch.samples.data.area
        frame = problem.geometry.chart(mesh, where.elements).at(pieces)
        neighbors = np.full(len(where), -1) if where.neighbors is None else where.neighbors
        jump = jump_values(spline.vector_space, spline.carrier_coefficients, batch) / area
        face = 2 * (dim * where.elements + where.normal) + where.side
        keys = np.column_stack([face, np.full(len(face), batch.component)])
        geometry = frame.points().T, (pieces.weights * area).T, frame.outer_normal().T
        parts.append((keys, np.column_stack([where.elements, neighbors]), *geometry, jump.T))
    keys, elements, x, weight, normal, jump = map(np.concatenate, zip(*parts, strict=True))
    if problem.components == 1:
        return FaceValues(elements, x, weight, normal, jump)
    # Each component has its own faces, since it has its own conditions.
    _, first, row = np.unique(keys[:, 0], return_index=True, return_inverse=True)
    jumps = np.zeros((len(first), points, problem.components))
    jumps[row, :, keys[:, 1]] = jump
    return FaceValues(elements[first], x[first], weight[first], normal[first], jumps)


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
    physical coordinates. Each array is computed when it is first used. For an equation with n
    components, the spline's arrays, `source` and `residual` have an axis n after the points, and
    the coefficients have the axes that docs/forms.md lists.

    Args:
        count: the number of points per direction.
    """

    def __init__(self, spline: Spline, count: int) -> None:
        self._spline, self._count, mesh = spline, count, spline.mesh
        scheme = Scheme((count,) * mesh.dim, False, "none")
        (region,) = regions(spline.case, mesh, "elements", None)
        self._frame = region.frame(region.whole(scheme.rule()))
        self._at = FormPoints(FormInputs.of(spline.case, mesh, scheme, {}), region, self._frame)

    def __reduce__(self) -> tuple[object, ...]:
        arrays = {name: array for name, array in vars(self).items() if not name.startswith("_")}
        return GaussValues, (self._spline, self._count), arrays

    def _derivatives(self, order: int) -> Floats:
        frame = self._frame
        return self._array(derivatives_of(self._spline, frame, frame.pieces.owner, order))

    def _array(self, values: Floats) -> Floats:
        """[elements, points, components] a copy of an array that a form would get."""
        values = values[..., 0, 0, :, :]
        values = np.broadcast_to(values, values.shape[:-2] + self._frame.pieces.shape)
        return np.moveaxis(values.copy(), (-1, -2), (0, 1))

    @cached_property
    def x(self) -> Floats:
        """[..., d] the physical points."""
        return self._array(self._at.x)

    @cached_property
    def parameters(self) -> Floats:
        """[..., d] the parameters of the points, in the patch of each element."""
        return parameters_of(self._spline.mesh, self._frame.pieces)

    @cached_property
    def weight(self) -> Floats:
        """The quadrature weights, which sum to the physical volume of each element."""
        return (self._frame.pieces.weights * self._frame.abs_det).T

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
        return self._array(self._at.diffusion)

    @cached_property
    def convection(self) -> Floats:
        """[..., d] the convection b."""
        return self._array(self._at.convection)

    @cached_property
    def reaction(self) -> Floats:
        """The reaction c."""
        return self._array(self._at.reaction)

    @cached_property
    def source(self) -> Floats:
        """The source f."""
        return self._array(self._at.source)

    @cached_property
    def residual(self) -> Floats:
        """The residual r = f + div(A∇U) - b·∇U - c U."""
        problem, axes = require_whole(self._spline).problem, self._frame.pieces.shape[::-1]
        n, dim = problem.components, problem.space_dim
        drift = self._array(self._at.div_diffusion) - self.convection

        def product(subscripts: str, *factors: Floats) -> Floats:
            """`einsum` at each point, where i and j are components, and a and b directions."""
            terms = subscripts.split(",")
            shapes = ([n if axis in "ij" else dim for axis in term] for term in terms)
            arrays = [f.reshape(*axes, *shape) for f, shape in zip(factors, shapes, strict=True)]
            return np.einsum("...{},...{}->...i".format(*terms), *arrays).reshape(self.value.shape)

        second = product("iajb,jab", self.diffusion, self.hessian)
        first = product("ija,ja", drift, self.gradient)
        return self.source + second + first - product("ij,j", self.reaction, self.value)
