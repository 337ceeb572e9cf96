"""The built-in forms of the steps that a case may replace, and the clock that times all steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

import numpy as np

from thbcore.adaptivity.cases.case import H_H2, RESIDUAL_ESTIMATOR, Case, Method
from thbcore.adaptivity.loop.estimate import Estimate, residual_estimate, squared_distances
from thbcore.adaptivity.loop.functions import Functions
from thbcore.adaptivity.loop.mark import mark
from thbcore.adaptivity.loop.measures import MEASURES, Measured
from thbcore.adaptivity.loop.solve import Solution, samples_of, solve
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
    """The built-in solver, estimator, marking, refinement, norm and measures of a case.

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
        estimate = self.in_case_norm(solution, self.residual_estimate(solution, name))
        if self.case.estimator == RESIDUAL_ESTIMATOR:
            return estimate
        if self.case.norm and self.case.estimator == H_H2:
            # Û - U shows the missed Dirichlet data too, and their own term is in other units.
            estimate = replace(estimate, dirichlet_squares=0 * estimate.dirichlet_squares)
        return estimate.with_indicators(self.indicators(solution, name))

    def residual_estimate(self, solution: Solution, name: str) -> Estimate:
        """As `estimate`, but with the residual estimator whatever the case says."""
        return residual_estimate(solution.samples, solution.carrier_coefficients)

    def in_case_norm(self, solution: Solution, estimate: Estimate) -> Estimate:
        """The estimate with its error in a user's `norm`; with the built-in norm, as it is.

        For a user's, it also sets the solution's `energy` and `norm_unit`.
        """
        return estimate

    def squared_distances(self, fine: Spline, coarse: Spline) -> Floats:
        """[elements] the squared distance of two splines in the case's norm, on the finer mesh."""
        return squared_distances(samples_of(fine), fine.carrier_coefficients, coarse)

    def indicators(self, solution: Solution, name: str) -> Floats:
        """[elements] the indicators ε(Q) of an estimator other than the residual one.

        Those of h-h/2 are the norms of Û - U, where Û solves the problem with every element split.
        """
        fine = self.solved(solution.case, solution.mesh.uniformly_refined(), solution)
        squares = self.squared_distances(fine, solution)
        return np.sqrt(abs(np.bincount(fine.mesh.ancestors(solution.mesh), squares)))

    def marked(
        self, indicators: Floats, solution: Solution, functions: Functions | None = None
    ) -> Ints:
        """MARK: the numbers of the elements to refine.

        Args:
            functions: those that the indicators belong to, if they do not belong to the elements.
        """
        picked = self.picked(indicators, solution)
        return functions.elements_of(picked) if functions else picked

    def picked(self, indicators: Floats, solution: Solution) -> Ints:
        """The numbers of the indicators that the case's marking picks."""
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
