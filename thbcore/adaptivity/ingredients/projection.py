"""`project`: the L² projection of a spline onto the space of any other mesh."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, tril
from scipy.sparse.linalg import LinearOperator, gmres

from thbcore.adaptivity.cases.case import Case, require_case
from thbcore.adaptivity.cases.first_mesh import check_mesh
from thbcore.adaptivity.ingredients.assembling import assemble
from thbcore.adaptivity.ingredients.form_mesh import volumes_of
from thbcore.adaptivity.ingredients.transfer import check_alike
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.solvers.multigrid import smoother
from thbcore.galerkin.solvers.sparse import Stiffness
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.pieces import gauss
from thbcore.splines.space import Space
from thbcore.support import limits
from thbcore.support.arrays import Floats
from thbcore.support.errors import BreakdownError, InputError


def _points_for_map(geometry: Geometry, mesh: Mesh) -> int:
    """The Gauss points per direction that integrate |det J| over each element to round-off."""
    if geometry.affine is not None:
        return 1
    most = min(limits.GAUSS_POINTS, int(limits.ELEMENT_POINTS ** (1 / mesh.dim)))
    elements = np.arange(len(mesh))
    volumes = volumes_of(geometry, mesh, elements, gauss((2,) * mesh.dim))
    # On a tiny element at a degenerate corner, the volume itself may be mere round-off.
    noise = 1e-14 * volumes + 1e-18 * volumes.max()
    for points in range(2, most):
        finer = volumes_of(geometry, mesh, elements, gauss((points + 1,) * mesh.dim))
        if not (open_ := abs(finer - volumes) > noise[elements]).any():
            return points
        elements, volumes = elements[open_], finer[open_]
    warnings.warn(
        "the map varies too much within an element for a projection to round-off; refine the mesh",
        stacklevel=3,
    )
    return most


def _mass_inverse(space: Space, mass: csr_array) -> Callable[[Floats], Floats]:
    """A function that solves with the mass matrix of the truncated basis, to round-off.

    Conjugate gradients would measure the error in L², which does not see tiny elements. So each row
    is divided by its sum, and GMRES takes the residual down in all rows alike.
    """
    sums, free = mass.sum(axis=1), np.ones(len(space), dtype=bool)
    smooth = smoother(space, Stiffness(tril(mass, -1, "csr"), mass.diagonal()), free)
    operator = LinearOperator(mass.shape, lambda y: mass @ smooth(sums * y) / sums, dtype=float)

    def inverse(load: Floats) -> Floats:
        x = np.zeros(len(load))
        for _ in range(2):  # each pass gains eight digits
            y, failed = gmres(operator, (load - mass @ x) / sums, rtol=1e-8, restart=50, maxiter=40)
            if failed:
                raise BreakdownError("the mass matrix is too ill-conditioned for a projection")
            x += smooth(sums * y)
        return x

    return inverse


def project(spline: Spline, space: Space, case: Case | None = None) -> Spline:
    """The L² projection of a spline from any mesh. It keeps the integral to round-off.

    All functions of the space take part, so Dirichlet data are not imposed. A spline that lies in
    the space keeps its values. The keys `quadrature` and `density` have no effect.

    Args:
        spline: the function, with any number of components.
        space: the space of the result. Its mesh may be finer in some places and coarser in others.
        case: the case of the result, if it has other data or another degree than the spline's.

    Returns:
        A `Spline`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"source": 2}, dim=1, degree=1, elements=1)
        >>> mesh = thbcore.first_mesh(case)
        >>> hat = thbcore.solve(case, thbcore.subdivided(mesh))  # of the height 1/4
        >>> print(thbcore.project(hat, thbcore.Space(mesh)).coefficients.round(6))
        [0.125 0.125]
    """
    if not isinstance(spline, Spline):
        raise InputError(f"expected a thbcore.Spline, not {type(spline).__name__}")
    if not isinstance(space, Space):
        raise InputError(f"expected a thbcore.Space(mesh), not {type(space).__name__}")
    if not np.isfinite(spline.coefficients).all():
        raise InputError("some coefficients of the spline are NaN or infinite")
    case, mesh = spline.case if case is None else require_case(case), space.mesh
    check_alike(spline.case, case)
    check_mesh(case, mesh)
    points = _points_for_map(problem_of(case.problem).geometry, mesh)
    exact = replace(case, quadrature=points + max(*mesh.degree, *spline.mesh.degree))
    truncated = space if space.basis == "THB" else Space(mesh)
    inverse = _mass_inverse(truncated, assemble(lambda u, v, at: u * v, exact, truncated))
    loads = (assemble(lambda v, at: at.U * v, exact, truncated, U=U) for U in spline.components)
    return Spline.from_thb(case, space, np.column_stack([*map(inverse, loads)]).ravel())
