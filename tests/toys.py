"""A task and an equation that the library has never heard of. Tests add them to its lists."""

from dataclasses import dataclass

import numpy as np

from thbcore.adaptivity.audit.checks import Checks
from thbcore.adaptivity.audit.findings import Finding, Statement, largest
from thbcore.adaptivity.cases.equation import Equation
from thbcore.adaptivity.cases.task import Task
from thbcore.adaptivity.columns import Column
from thbcore.adaptivity.loop.steps import Steps
from thbcore.adaptivity.spline import Spline
from thbcore.expressions.values import Expression, Keys, Real


class ToySteps(Steps):
    def solve(self, mesh, previous):
        solution = super().solve(mesh, previous)
        scaled = self.case.problem.toy * solution.coefficients
        solution.splines["scaled"] = Spline(self.case, solution.space, scaled)
        return solution

    def estimate(self, solution):
        solution.values["height"] = abs(solution.splines["scaled"].coefficients).max()
        return super().estimate(solution)


def height_is_finite(audit):
    height, worst = largest(audit.trace["height"])
    return Finding(np.isfinite(height), height, worst, np.inf)


@dataclass(frozen=True)
class ToyTask(Task):
    """Find the solution times the number under the key `toy`, and its largest coefficient."""

    toy: float

    name, Steps, splines = "toy", ToySteps, ("scaled",)
    columns = (Column("height", "height", "$H$", ".4f"),)

    class Keys(Keys):
        toy: Real | None = None

    class Checks(Checks):
        statements = {"height_is_finite": Statement(height_is_finite, "H", "", is_extension=True)}


@dataclass(frozen=True)
class ToyEquation(Equation):
    """Two membranes, the second twice as stiff, that springs tie together."""

    springs: str

    name, components = "membranes", 2

    class Keys(Keys):
        springs: Expression | None = None

    def flux(self, gradient, parse):
        return [gradient[0], [2 * slope for slope in gradient[1]]]

    def lower_terms(self, u, gradient, parse):
        return [parse(self.springs) * (u[0] - u[1]), parse(self.springs) * (u[1] - u[0])]
