"""SOLVE: the Galerkin solution on a mesh."""

from thbcore.assembly.system import assemble
from thbcore.discretization.first_mesh import check_mesh
from thbcore.discretization.spline import Spline, prolonged
from thbcore.problem.case import Case
from thbcore.problem.problem import problem_of
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.solvers.iterative import IterativeSolver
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

    def __init__(self, case: Case, samples: MeshSamples, system: System, solved: Solved) -> None:
        space, x = system.space, solved.x
        super().__init__(case, space, space.in_basis(space.in_carriers(x, "THB"), case.basis))
        self.samples, self.steps, self.algebraic_error = samples, solved.steps, solved.left
        self.energy, self.resolution = system.energy(x), system.resolution(x)


class Solver:
    """SOLVE on one mesh, to any algebraic error. Each call goes on from the last.

    It keeps nothing of `previous`, whose memory is therefore free before the system is built.
    """

    def __init__(self, case: Case, mesh: Mesh, previous: Spline | None) -> None:
        check_mesh(case, mesh)
        space = Space(mesh, case.basis)
        start = prolonged(previous, space)
        reuse = previous.samples if isinstance(previous, Solution) else None
        self._samples = MeshSamples(problem_of(case.problem), space, case.quadrature, reuse)
        self._case, self._start = case, start()
        self._approach: IterativeSolver | None = None

    def __call__(self, enough: float = 0.0) -> Solution:
        """A solution within `enough` of the Galerkin solution."""
        approach = self._approach or IterativeSolver(assemble(self._samples), self._start)
        solved = approach.within(enough)
        self._approach = approach if solved.left else None
        return Solution(self._case, self._samples, approach.system, solved)


def solve(case: Case, mesh: Mesh, previous: Spline | None = None) -> Solution:
    """Solve the problem of a case on a mesh, exactly: `solver_tolerance` is for the loop.

    Args:
        previous: the solution on a coarser mesh. It gives the same result much sooner, since
            its element integrals are reused and it starts the iterative solver. The result is then
            exact to 10⁻⁸ of its distance from `previous`.
    """
    return Solver(case, mesh, previous)()
