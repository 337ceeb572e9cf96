"""Moving functions between spline spaces: quasi-interpolation, finer spaces, and distances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from thbcore.adaptivity.cases.case import Case, require_case
from thbcore.adaptivity.cases.first_mesh import check_mesh, mesh_of
from thbcore.adaptivity.spline import Spline, require_whole
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.forms.element_data import by_component
from thbcore.galerkin.norms.estimator import energies
from thbcore.galerkin.norms.norm import integrate_elements
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.splines.coarsening import overlay
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.splines.space import Space
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError


def subdivided(mesh: Mesh) -> Mesh:
    """Split every element once.

    Args:
        mesh: the mesh to refine. It is not changed.

    Returns:
        A new `Mesh`.

    Examples:
        >>> import thbcore
        >>> len(thbcore.subdivided(thbcore.first_mesh(thbcore.make_case(problem="sine"))))
        64
    """
    return mesh.uniformly_refined()


def elevated(case: Case, mesh: Mesh, by: int = 1) -> tuple[Case, Mesh]:
    """Raise the degree. The regularity stays, so the new space holds the old one.

    Args:
        case: the case with the lower degree.
        mesh: a mesh of that case.
        by: what is added to the degree.

    Returns:
        The new `Case`, and its `Mesh` with the same elements in the same order.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> higher, mesh = thbcore.elevated(case, thbcore.first_mesh(case))
        >>> higher.degree, higher.regularity, len(mesh)
        ((3, 3), (1, 1), 16)
    """
    check_mesh(case, mesh)
    if not (isinstance(by, int) and 0 <= by <= limits.DEGREE - max(case.degree)):
        raise InputError(f"the degree is raised by a whole number, to at most {limits.DEGREE}")
    case = replace(case, degree=tuple(p + by for p in case.degree))
    return case, mesh_of(case, mesh.refined)


def _fitted(case: Case, space: Space, whole: Pieces, values: Sequence[Floats]) -> Spline:
    """The spline that fits the values [points, elements] of each component at Gauss points."""
    polynomials = np.concatenate([whole.moments(one, space.mesh.degree) for one in values])
    return Spline.from_thb(case, space, space.power(len(values)).fitted(polynomials))


def parameters_of(mesh: Mesh, whole: Pieces) -> Floats:
    """[elements, points, d] the parameters of the points of one piece for each element."""
    local = np.array([whole.flat(whole.coordinate(k)) for k in range(mesh.dim)]).T
    return mesh.bounds()[0][:, None] + mesh.widths()[:, None] * local


def quasi_interpolate(case: Case, space: Space, f: Callable[..., ArrayLike]) -> Spline:
    """The THB quasi-interpolant of Speleers and Manni, which reproduces every spline of the space.

    Args:
        case: gives the geometry.
        space: the space of the result.
        f: takes parameters [n, d] like `Spline.value`; on several patches also `patch=` [n]. It
            returns values [n], or [n, components] for all components of the case's equation.

    Returns:
        A `Spline`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> spline = thbcore.quasi_interpolate(case, space, lambda x: x[:, 0] * x[:, 1])
        >>> print(spline.value([0.3, 0.5]).round(6))
        [0.15]
    """
    check_mesh(case, getattr(space, "mesh", None))
    mesh = space.mesh
    pieces = Pieces.whole(gauss(tuple(p + 1 for p in mesh.degree)), len(mesh))
    points = parameters_of(mesh, pieces).reshape(-1, mesh.dim)
    patch = {"patch": np.repeat(mesh.patch, pieces.shape[0])} if mesh.patches > 1 else {}
    values = np.asarray(f(points, **patch), dtype=float)
    n = case.problem.for_splines(values.shape[1] if values.ndim == 2 else 1).equation.components
    is_vector = n > 1 and values.shape in [(n,), (len(points), n)]
    if not (is_vector or values.size in (1, len(points))) or not np.isfinite(values).all():
        row = f", or a row of {n}," if n > 1 else ""
        raise InputError(
            f"f must return one finite number{row} for each of the {len(points)} points"
        )
    columns = values.reshape(-1, n if is_vector else 1).T
    values = np.broadcast_to(columns, (len(columns), len(points)))
    return _fitted(case, space, pieces, [one.reshape(len(mesh), -1).T for one in values])


def check_alike(a: Case, b: Case) -> None:
    """Refuse two cases whose meshes do not come from one hierarchy of grids on one geometry."""
    keys = [(c.problem.geometry, c.elements, c.split) for c in (a, require_case(b))]
    if keys[0] != keys[1]:
        raise InputError("the meshes belong to cases with another geometry, `elements` or `split`")


def prolong(spline: Spline, space: Space, case: Case | None = None) -> Spline:
    """Write a spline in a larger space.

    Args:
        spline: the function.
        space: a space on a refinement of its mesh, of the same or a higher degree.
        case: the case of that space, if the degree is higher.

    Returns:
        A `Spline` that is the same function.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> coarse = thbcore.solve(case, thbcore.first_mesh(case))
        >>> fine = thbcore.prolong(coarse, thbcore.Space(thbcore.subdivided(coarse.mesh)))
        >>> print(fine.dofs, thbcore.distance(fine, coarse).l2.max() < 1e-12)
        64 True
    """
    old, case = spline.case, spline.case if case is None else case
    check_alike(old, case)
    check_mesh(case, getattr(space, "mesh", None))
    mesh = space.mesh
    if mesh.knots == spline.mesh.knots:
        larger = space.power(len(spline.components))
        coefficients = larger.in_basis(spline.prolonged(space), space.basis)
        return Spline(case, space, coefficients.reshape(-1, *spline.coefficients.shape[1:]))
    ancestors = mesh_of(old, mesh.refined).ancestors(spline.mesh)
    smoother = np.greater(case.regularity, old.regularity).any()
    if smoother or np.less(case.degree, old.degree).any() or (ancestors < 0).any():
        raise InputError("the space does not contain that of the spline")
    ratio = mesh.split ** (mesh.level - spline.mesh.level[ancestors])
    whole = Pieces.whole(gauss(tuple(p + 1 for p in mesh.degree)), len(mesh))
    within = whole.moved(mesh.index.T % ratio / ratio, np.ones(whole.size.shape) / ratio)
    stacked = spline.vector_space.polynomials(spline.carrier_coefficients, ancestors)
    values = [within.evaluate(one, old.degree) for one in by_component(stacked, old.degree)]
    return _fitted(case, space, whole, values)


@dataclass(frozen=True)
class Norms:
    """Three norms of a function, each as an array [elements].

    The norm on the whole domain is the Euclidean norm of such an array.

    Attributes:
        energy: the energy norm of the problem.
        h1: the full H¹ norm.
        l2: the L² norm.
    """

    energy: Floats
    h1: Floats
    l2: Floats


def distance(first: Spline, second: Spline) -> Norms:
    """The norms of the difference of two splines, which may differ in mesh, degree and regularity.

    Args:
        first: gives the elements, and the problem whose energy norm is taken.
        second: a spline on the same geometry, with the same `elements` and `split`.

    Returns:
        `Norms`, with a value for each element of the first spline.

    Examples:
        >>> import numpy as np
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> coarse = thbcore.solve(case, thbcore.first_mesh(case))
        >>> fine = thbcore.solve(case, thbcore.subdivided(coarse.mesh))
        >>> print(f"{np.linalg.norm(thbcore.distance(coarse, fine).energy):.3f}")
        0.054
    """
    a, b = require_whole(first).case, second.case
    check_alike(a, b)
    if (counts := [len(first.components), len(second.components)])[0] != counts[1]:
        raise InputError(f"the splines have {counts[0]} and {counts[1]} components")
    degree = tuple(map(max, a.degree, b.degree))
    regularity = tuple(map(min, a.regularity, b.regularity))
    case = replace(a, degree=degree, regularity=regularity)
    mesh_a, mesh_b = (mesh_of(case, spline.mesh.refined) for spline in (first, second))
    mesh = overlay(mesh_a, mesh_b)
    space = Space(mesh)
    of_first, of_second = prolong(first, space, case), prolong(second, space, case)
    gap = of_first.carrier_coefficients - of_second.carrier_coefficients
    samples = MeshSamples(first.problem, space, Scheme.of(degree, case.quadrature, audit_degree=0))
    integrals = integrate_elements(
        samples, gap, lambda v: {"h1": v.integral(integrands.h1), "l2": v.integral(integrands.l2)}
    )
    squares = energies(samples, gap), integrals["h1"], integrals["l2"]
    return Norms(*(np.sqrt(np.bincount(mesh.ancestors(mesh_a), row)) for row in squares))
