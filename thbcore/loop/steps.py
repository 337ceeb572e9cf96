"""SOLVE and ESTIMATE as public functions, for whatever kind of problem a case states."""

from thbcore.discretization.spline import Spline
from thbcore.loop.adapt import kind_of
from thbcore.loop.solve import Solution
from thbcore.problem.case import Case, require_case
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats


def solve(case: Case, mesh: Mesh, previous: Spline | None = None) -> Solution:
    """The Galerkin solution of a case's problem on a mesh.

    It is always that of the built-in equation, and exact: the keys `solver` and `solver_tolerance`
    are for the loop.

    Args:
        previous: the solution on a coarser mesh. It gives the same result much sooner, since
            its element integrals are reused and it starts the iterative solver. The result is then
            exact to 10⁻⁸ of its distance from `previous`.
    """
    return kind_of(require_case(case)).solved(case, mesh, previous)


def estimate(spline: Spline) -> Floats:
    """[elements] the residual indicators ε(Q) of a spline; the estimator is their Euclidean norm.

    If the integral does not converge they are NaN.
    """
    return kind_of(spline.case).indicators(spline)
