"""The matrices and the load vector of a space, for users who build their own methods.

They are given in the space's own basis τ_i, THB or HB. They cover all its functions, including
those that the Dirichlet data fix. For an equation with n components, entry n i + k belongs to
component k of function i, as in `spline.coefficients.ravel()`.
"""

import re
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import check_mesh
from thbcore.adaptivity.loop.solve import system_on
from thbcore.adaptivity.spline import in_own_basis
from thbcore.galerkin.assembly import dirichlet
from thbcore.galerkin.assembly.system import GalerkinSystem, change_of_basis
from thbcore.galerkin.forms.fields import Derivative
from thbcore.galerkin.forms.pull_back import evaluated_chain_rule
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats
from thbcore.support.errors import InputError, excerpt

_last_system = lru_cache(maxsize=1)(system_on)  # so that the matrices and the load share samples


def _system(case: Case, space: Space) -> GalerkinSystem:
    check_mesh(case, getattr(space, "mesh", None))
    return _last_system(case, space)


def _in_own_basis(space: Space, matrix: csr_array) -> csr_array:
    change = change_of_basis(space)
    return (change.T @ matrix @ change).tocsr()


def stiffness_matrix(case: Case, space: Space) -> csr_array:
    """The matrix of the equation, with every term: diffusion, convection, reaction and Robin.

    For an `equation` that is not linear, it is the Jacobian at 0.

    Args:
        case: states the problem.
        space: gives the basis functions τ.

    Returns:
        A scipy sparse array with a(τ_j, τ_i) in row i and column j, for all functions. With n
        components, row n i + k is that of component k of function i, as in `coefficients.ravel()`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> U = thbcore.solve(case, thbcore.first_mesh(case))
        >>> matrix, x = thbcore.stiffness_matrix(case, U.space), U.coefficients
        >>> print(f"{x @ matrix @ x:.3f} {U.energy:.3f}")
        4.932 4.932
    """
    system = _system(case, space)
    return _in_own_basis(system.space, system.linearised(np.zeros(len(system.space))).as_sparse())


def load_vector(case: Case, space: Space) -> Floats:
    """The right-hand side of the equation. The Dirichlet data have no part in it.

    Args:
        case: states the problem.
        space: gives the basis functions τ.

    Returns:
        ∫ f τ_i, plus ∫ g τ_i on the Neumann and Robin sides, for each row of `stiffness_matrix`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"source": "6x"})
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> print(f"{thbcore.load_vector(case, space).sum():.4f}")  # ∫ f
        3.0000
    """
    system = _system(case, space)
    # Balancing a load against a rotation that the space lacks would change it visibly.
    rotates = system.null_space and not system.null_space.is_constant
    return change_of_basis(system.space).T @ (system.load_of_data if rotates else system.load)


def mass_matrix(case: Case, space: Space) -> csr_array:
    """The matrix of the product in L², weighted by the `density` if the case has one.

    Args:
        case: states the problem.
        space: gives the basis functions τ.

    Returns:
        A scipy sparse array with ∫ τ_i·τ_j in row i and column j, ordered as in `stiffness_matrix`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="lshape")
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> print(f"{thbcore.mass_matrix(case, space).sum():.4f}")  # the area
        3.0000
    """
    system = _system(case, space)
    return _in_own_basis(system.space, system.mass)


def unknowns(case: Case, space: Space) -> Bools:
    """Which basis functions vanish on the Dirichlet sides, so that their coefficients are free.

    Args:
        case: states the problem.
        space: gives the basis functions τ.

    Returns:
        A boolean for each row of `stiffness_matrix`.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> print(thbcore.unknowns(case, space).sum(), len(space))
        16 36
    """
    check_mesh(case, getattr(space, "mesh", None))
    return problem_of(case.problem).unknowns(space)


class _FaceSamples(MeshSamples):
    """The samples of a case's data on faces alone. Those on elements would cost far more."""

    def __init__(self, case: Case, space: Space) -> None:
        self.problem, self._kept_faces = problem_of(case.problem), {}
        self.space = space.power(self.problem.components)
        self.scheme = Scheme.of(space.mesh.degree, case.quadrature)


def dirichlet_values(case: Case, space: Space) -> Floats:
    """The coefficients that the Dirichlet data fix, by their L² projection onto the traces.

    Args:
        case: states the problem.
        space: gives the basis functions τ.

    Returns:
        For each row of `stiffness_matrix` that coefficient, or 0 for an unknown.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"solution": "1 + x"}, dim=1)
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> thbcore.dirichlet_values(case, space).round(6).tolist()
        [1.0, 0.0, 0.0, 0.0, 0.0, 2.0]
    """
    fixed = ~unknowns(case, space)
    if case.problem.equation.order > 1:  # only its system knows how the sides fix slopes
        values = _system(case, space).dirichlet_values
    else:
        values = dirichlet.dirichlet_values(_FaceSamples(case, space), fixed)
    return np.where(fixed, in_own_basis(space, values).ravel(), 0.0)


def _directions(derivative: str, dim: int) -> Derivative:
    """The axes of a derivative that is given by its coordinates, as "xy" or "x1x2"."""
    axes = {name: k for k in range(dim) for name in (f"x{k + 1}", "xyzw"[k : k + 1])}
    names = re.findall(r"x\d|\S", derivative) if isinstance(derivative, str) else ["?"]
    if len(names) > 2 or not set(names) <= set(axes):
        raise InputError(
            f"derivative: expected the names of one or two of the {dim} coordinates, such as 'x' "
            f"or 'xx', not {excerpt(derivative)}"
        )
    return tuple(sorted(axes[name] for name in names))


def basis_matrix(
    space: Space,
    points: ArrayLike,
    patch: ArrayLike | None = None,
    *,
    derivative: str = "",
    case: Case | None = None,
) -> csr_array:
    """The values of all basis functions, or of one of their derivatives, at some points.

    Args:
        space: gives the basis functions.
        points: [n, d] parameters.
        patch: on several patches, a number from 1 for all points, or one for each.
        derivative: the physical coordinates by which to differentiate, as in "x", "yy" or "xy".
        case: gives the geometry, which a derivative needs.

    Returns:
        A scipy sparse array [points, functions], to multiply with the `coefficients` of a spline.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine", dim=1)
        >>> space = thbcore.Space(thbcore.first_mesh(case))
        >>> thbcore.basis_matrix(space, [0.375]).toarray().round(6).tolist()
        [[0.0, 0.125, 0.75, 0.125, 0.0, 0.0]]
    """
    along = _directions(derivative, case.problem.domain.space_dim if case else space.mesh.dim)
    elements, local = space.mesh.locate(points, patch)
    if along and case is None:
        raise InputError("a derivative is by the physical coordinates, so it needs `case=`")
    if not len(elements):
        return csr_array((0, len(space)))
    pieces, weights = Pieces.at(np.arange(len(elements)), local), {along: np.ones((1, len(local)))}
    if along and case:
        check_mesh(case, space.mesh)
        chart = problem_of(case.problem).geometry.chart(space.mesh, elements)
        weights = evaluated_chain_rule(chart.at(pieces, hessian=True), len(along))[along]
    terms = [w * pieces.basis(space.mesh.degree, *a)[:, 0].T for a, w in weights.items()]
    values = space.b_spline_integrals(elements, np.sum(terms, axis=0)).T
    carriers = space.cell_carriers[space.mesh.cells[elements]]
    starts, shape = np.arange(len(values) + 1) * values.shape[1], (len(values), space.carrier_count)
    return csr_array((values.ravel(), carriers.ravel(), starts), shape) @ space.basis_extraction
