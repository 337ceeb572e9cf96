"""SOLVE: the Galerkin solution on a mesh."""

from thbcore.assembly.integrals import Integrals
from thbcore.assembly.system import assemble
from thbcore.problem.case import Case
from thbcore.problem.first_mesh import check_mesh
from thbcore.problem.problem import problem_of
from thbcore.problem.spline import Spline, prolonged
from thbcore.solvers.iterative import solve_iteratively
from thbcore.solvers.system import Solved, System
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space


class Solution(Spline):
    """The result of `solve`.

    Attributes:
        energy: ⦀U⦀².
        resolution: the energy norm of a change in the last digit of every coefficient.
        steps: those of the iterative solver.
    """

    def __init__(self, case: Case, integrals: Integrals, system: System, solved: Solved) -> None:
        space, x = system.space, solved.x
        super().__init__(case, space, space.in_basis(space.in_carriers(x, "THB"), case.basis))
        self.integrals, self.steps = integrals, solved.steps
        self.energy, self.resolution = system.energy(x), system.resolution(x)


def solve(case: Case, mesh: Mesh, previous: Spline | None = None) -> Solution:
    """Solve the problem of a case on a mesh.

    Args:
        previous: the solution on a coarser mesh. It gives the same result much sooner, since
            its element integrals are reused and it starts the iterative solver.
    """
    check_mesh(case, mesh)
    space = Space(mesh, case.basis)
    start = prolonged(previous, space)
    reuse = previous.integrals if isinstance(previous, Solution) else None
    integrals = Integrals(problem_of(case.problem), space, case.quadrature, reuse)
    system = assemble(integrals)
    return Solution(case, integrals, system, solve_iteratively(system, start()))
