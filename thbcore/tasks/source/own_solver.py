"""The kind of problem that a user's `solver` defines."""

from thbcore.adaptivity.loop.solve import Solution, system_on
from thbcore.galerkin.solvers.system import SolverResult
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.tasks.source.steps import SourceProblem


class OwnEquation(SourceProblem):
    """Whatever the user's function solves. Energy and error keep the norm of the case's A and c."""

    name = "own equation"
    solves_equation = False
    unmet_hypotheses = {"equation": "the built-in solver, since no code of yours is run"}

    def solve(self, mesh: Mesh) -> Solution:
        """The user's spline, with its energy and the samples that its error needs."""
        spline = self.methods.solved(self.case, mesh, self.previous)
        system = system_on(self.case, Space(mesh, self.case.basis), self.previous)
        x = spline.thb_coefficients
        self.previous = solution = Solution(self.case, system, SolverResult(x))
        return solution

    def warnings(self, solution: Solution) -> list[str]:
        """None, since the user's method may be stabilised."""
        return []
