"""Moving functions between spline spaces: quasi-interpolation, finer spaces, and distances."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from thbcore.discretization.first_mesh import check_mesh, mesh_of
from thbcore.discretization.spline import Spline
from thbcore.forms import integrands
from thbcore.norms.elements import integrate_elements
from thbcore.norms.estimator import energies
from thbcore.problem.case import Case, require_case
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.sampling.scheme import Scheme
from thbcore.splines import tensor
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import InputError


def subdivided(mesh: Mesh) -> Mesh:
    """The mesh with every element split once."""
    return mesh.uniformly_refined()


def elevated(case: Case, mesh: Mesh, by: int = 1) -> tuple[Case, Mesh]:
    """The case and the mesh with a higher degree. The regularity stays, so the space grows."""
    check_mesh(case, mesh)
    if not (isinstance(by, int) and 0 <= by <= limits.DEGREE - max(case.degree)):
        raise InputError(f"the degree is raised by a whole number, to at most {limits.DEGREE}")
    case = replace(case, degree=tuple(p + by for p in case.degree))
    return case, mesh_of(case, mesh.refined)


def _from_polynomials(case: Case, space: Space, polynomials: Floats) -> Spline:
    """The spline that fits polynomials, given by Legendre coefficients [Π(p + 1), elements].

    Each polynomial is written in the B-splines of its element. A function's coefficient is the mean
    of those of its B-spline on the elements of its own level. An element has less weight in that
    mean the more its change of basis amplifies errors.
    """
    cells, size = space.mesh.cells, space.carrier_count
    inverses = [(np.linalg.inv(line.legendre), line.kind[cells]) for line in space.intervals]
    local = tensor.apply(inverses, polynomials)
    amplification = tensor.apply(
        [(table**2, kind) for table, kind in inverses], np.ones(local.shape)
    )
    b_splines = space.original[space.cell_carriers[cells].T.ravel()]
    total, weight = (
        np.bincount(b_splines, (v / amplification).ravel(), size) for v in (local, 1.0)
    )
    carriers = space.in_carriers(total[space.active] / weight[space.active], "THB")
    return Spline(case, space, space.in_basis(carriers, space.basis))


def quasi_interpolate(case: Case, space: Space, f: Callable[..., ArrayLike]) -> Spline:
    """The THB quasi-interpolant of Speleers and Manni, which reproduces every spline of the space.

    Args:
        f: takes parameters [n, d] like `Spline.value`; on several patches also `patch=` [n].
    """
    check_mesh(case, getattr(space, "mesh", None))
    mesh = space.mesh
    pieces = Pieces.whole(gauss(tuple(p + 1 for p in mesh.degree)), len(mesh))
    local = np.array([pieces.flat(pieces.coordinate(k)) for k in range(mesh.dim)]).T
    points = (mesh.bounds()[0][:, None] + mesh.widths()[:, None] * local).reshape(-1, mesh.dim)
    patch = {"patch": np.repeat(mesh.patch, local.shape[1])} if mesh.patches > 1 else {}
    values = np.asarray(f(points, **patch), dtype=float)
    if values.size not in (1, len(points)) or not np.isfinite(values).all():
        raise InputError(f"f must return one finite number for each of the {len(points)} points")
    values = np.broadcast_to(values.ravel(), len(points)).reshape(len(mesh), -1).T
    return _from_polynomials(case, space, pieces.moments(values, mesh.degree))


def _check_alike(a: Case, b: Case) -> None:
    """Refuse two cases whose meshes do not come from one hierarchy of grids on one geometry."""
    keys = [(c.problem.geometry, c.elements, c.split) for c in (a, require_case(b))]
    if keys[0] != keys[1]:
        raise InputError("the splines differ in their geometry, `elements` or `split`")


def prolong(spline: Spline, space: Space, case: Case | None = None) -> Spline:
    """A spline written in a larger space. If that has a higher degree, its `case` is needed."""
    old, case = spline.case, spline.case if case is None else case
    _check_alike(old, case)
    check_mesh(case, getattr(space, "mesh", None))
    mesh = space.mesh
    if mesh.knots == spline.mesh.knots:
        carriers = space.prolong(spline.space, spline.carrier_coefficients)
        return Spline(case, space, space.in_basis(carriers, space.basis))
    ancestors = mesh_of(old, mesh.refined).ancestors(spline.mesh)
    smoother = np.greater(case.regularity, old.regularity).any()
    if smoother or np.less(case.degree, old.degree).any() or (ancestors < 0).any():
        raise InputError("the space does not contain that of the spline")
    ratio = mesh.split ** (mesh.level - spline.mesh.level[ancestors])
    whole = Pieces.whole(gauss(tuple(p + 1 for p in mesh.degree)), len(mesh))
    within = whole.moved(mesh.index.T % ratio / ratio, np.ones(whole.size.shape) / ratio)
    polynomials = spline.space.polynomials(spline.carrier_coefficients, ancestors)
    values = within.evaluate(polynomials, old.degree)
    return _from_polynomials(case, space, whole.moments(values, mesh.degree))


@dataclass(frozen=True)
class Norms:
    """Three norms of a function, each as an array [elements].

    The norm on the whole domain is the Euclidean norm of such an array.
    """

    energy: Floats
    h1: Floats
    l2: Floats


def distance(first: Spline, second: Spline) -> Norms:
    """The norms of the difference of two splines, on the first one's elements and for its problem.

    The two may differ in mesh, degree and regularity.
    """
    a, b = first.case, second.case
    _check_alike(a, b)
    degree = tuple(map(max, a.degree, b.degree))
    regularity = tuple(map(min, a.regularity, b.regularity))
    case = replace(a, degree=degree, regularity=regularity)
    mesh_a, mesh_b = (mesh_of(case, spline.mesh.refined) for spline in (first, second))
    mesh = mesh_a
    while (coarser := mesh.ancestors(mesh_b) < 0).any():
        mesh = mesh.subdivide(coarser)
    space = Space(mesh)
    of_first, of_second = prolong(first, space, case), prolong(second, space, case)
    gap = of_first.carrier_coefficients - of_second.carrier_coefficients
    samples = MeshSamples(first.problem, space, Scheme.of(degree, case.quadrature, audit_degree=0))
    integrals = integrate_elements(
        samples, gap, lambda v: {"h1": v.integral(integrands.h1), "l2": v.integral(integrands.l2)}
    )
    squares = energies(samples, gap), integrals["h1"], integrals["l2"]
    return Norms(*(np.sqrt(np.bincount(mesh.ancestors(mesh_a), row)) for row in squares))
