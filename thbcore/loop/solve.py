"""SOLVE: the Galerkin solution on a mesh."""

from collections.abc import Callable

from thbcore.assembly.integrals import Integrals
from thbcore.assembly.system import assemble
from thbcore.problem.case import Case
from thbcore.problem.first_mesh import check_mesh
from thbcore.problem.problem import problem_of
from thbcore.problem.spline import Spline, prolonged
from thbcore.solvers.iterative import Approach
from thbcore.solvers.system import Solved, System
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space


class Solution(Spline):
    """The result of `solve`.

    Attributes:
        energy: ⦀U⦀².
        resolution: the energy norm of a change in the last digit of every coefficient.
        steps: those of the iterative solver.
        algebraic_error: its estimate of the distance from the Galerkin solution; 0 if exact.
    """

    def __init__(self, case: Case, integrals: Integrals, system: System, solved: Solved) -> None:
        space, x = system.space, solved.x
        super().__init__(case, space, space.in_basis(space.in_carriers(x, "THB"), case.basis))
        self.integrals, self.steps, self.algebraic_error = integrals, solved.steps, solved.left
        self.energy, self.resolution = system.energy(x), system.resolution(x)


def solver(case: Case, mesh: Mesh, previous: Spline | None) -> Callable[[float], Solution]:
    """From an algebraic error to a solution within it. Each call goes on from the last."""
    check_mesh(case, mesh)
    space = Space(mesh, case.basis)
    start = prolonged(previous, space)
    reuse = previous.integrals if isinstance(previous, Solution) else None
    integrals = Integrals(problem_of(case.problem), space, case.quadrature, reuse)
    system = assemble(integrals)
    approach = Approach(system, start())
    return lambda enough: Solution(case, integrals, system, approach.within(enough))


def solve(case: Case, mesh: Mesh, previous: Spline | None = None) -> Solution:
    """Solve the problem of a case on a mesh, exactly: `solver_tolerance` is for the loop.

    Args:
        previous: the solution on a coarser mesh. It gives the same result much sooner, since
            its element integrals are reused and it starts the iterative solver.
    """
    return solver(case, mesh, previous)(0.0)
