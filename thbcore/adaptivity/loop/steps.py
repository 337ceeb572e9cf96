"""SOLVE and ESTIMATE as public functions, for whatever kind of problem a case states."""

from thbcore.adaptivity.cases.case import Case, require_case
from thbcore.adaptivity.loop.adapt import kind_of
from thbcore.adaptivity.loop.causes import explaining_algebra
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.spline import Spline
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats


def solve(case: Case, mesh: Mesh, previous: Spline | None = None) -> Solution:
    """SOLVE: the Galerkin solution of a case's problem on a mesh.

    It always solves the built-in equation, and exactly. The keys `solver` and `solver_tolerance`
    act only in the loop.

    Args:
        case: states the problem.
        mesh: the first mesh of the case, or a refinement of it.
        previous: the solution on a coarser mesh. It saves most of the time, since its element
            integrals are reused and the iterative solver starts from it. The result is then exact
            to 10⁻⁸ of its distance from `previous`.

    Returns:
        A `Solution`. If the case asks for eigenvalues, it is the first listed eigenfunction.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem={"solution": "x(1-x) y(1-y)"})
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> print(solution.dofs, solution.value([0.5, 0.5]).round(6))
        16 [0.0625]
    """
    with explaining_algebra(require_case(case)):
        return kind_of(case).solved(case, mesh, previous)


def estimate(spline: Spline) -> Floats:
    """ESTIMATE: the residual indicator ε(Q) of each element.

    Args:
        spline: a solution, or any other spline of its case.

    Returns:
        An array [elements], not squared. The estimator is its Euclidean norm. The values are NaN
        if the integral does not converge.

    Examples:
        >>> import numpy as np
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine")
        >>> solution = thbcore.solve(case, thbcore.first_mesh(case))
        >>> print(f"{np.linalg.norm(thbcore.estimate(solution)):.2f}")
        0.41
    """
    return kind_of(spline.case).indicators(spline)
