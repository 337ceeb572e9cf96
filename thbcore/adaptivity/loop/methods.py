"""The built-in forms of the steps that a case may replace, and the clock that times all steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case, Method
from thbcore.adaptivity.loop.estimate import Estimate, h_h2_indicators, residual_estimate
from thbcore.adaptivity.loop.mark import mark
from thbcore.adaptivity.loop.measures import MEASURES, Measured
from thbcore.adaptivity.loop.solve import Solution, solve
from thbcore.adaptivity.spline import Spline
from thbcore.splines.admissible import refine
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Floats, Ints

STEPS = ("refine", "solve", "estimate", "mark")


class Clock:
    """Adds up the seconds of each step. A step inside another does not count for the outer one."""

    def __init__(self) -> None:
        self._seconds = dict.fromkeys(STEPS, 0.0)

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        """Count the time of a block for a step."""
        start, counted = perf_counter(), sum(self._seconds.values())
        yield
        of_inner_steps = sum(self._seconds.values()) - counted
        self._seconds[step] += perf_counter() - start - of_inner_steps

    def lap(self) -> dict[str, float]:
        """The seconds of each step since the last call."""
        seconds, self._seconds = self._seconds, dict.fromkeys(STEPS, 0.0)
        return seconds


class Methods:
    """The solver, estimator, marking, refinement and measures of a case, if they are built in.

    A subclass in runs/ runs those that a user has written, and one in audit/ reads their results
    from a stored run.
    """

    def __init__(self, case: Case) -> None:
        self.case, self.clock = case, Clock()

    def solved(self, case: Case, mesh: Mesh, previous: Spline | None) -> Spline:
        """The result of the solver on a mesh."""
        return solve(case, mesh, previous)

    def estimate(self, solution: Solution, name: str = "indicators") -> Estimate:
        """The case's estimator for a source problem, beside its Dirichlet term and any error.

        Args:
            name: that under which the run stores these indicators.
        """
        estimate = self.residual_estimate(solution, name)
        if self.case.estimator == RESIDUAL_ESTIMATOR:
            return estimate
        return estimate.with_indicators(self.indicators(solution, name))

    def residual_estimate(self, solution: Solution, name: str) -> Estimate:
        """As `estimate`, but with the residual estimator whatever the case says."""
        return residual_estimate(solution.samples, solution.carrier_coefficients)

    def indicators(self, solution: Solution, name: str) -> Floats:
        """[elements] the indicators ε(Q) of an estimator other than the residual one."""
        return h_h2_indicators(solution, self.solved)

    def marked(self, indicators: Floats, solution: Solution) -> Ints:
        """MARK: the numbers of the elements to refine."""
        return mark(indicators, self.case.theta, self.case.marking)

    def refined(self, mesh: Mesh, marked: Ints) -> Mesh:
        """REFINE: the next mesh."""
        return refine(mesh, marked, self.case.m, self.case.admissibility)

    def measured(self, method: Method, solution: Solution) -> Measured:
        """The values of one measure."""
        return MEASURES[method.name](solution)

    def measures(self, solution: Solution) -> Measured:
        """The values of all the case's measures."""
        results = [self.measured(method, solution) for method in self.case.measure]
        columns = {name: value for one in results for name, value in one.columns.items()}
        return Measured(columns, tuple(cause for one in results for cause in one.causes))
