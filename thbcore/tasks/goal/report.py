"""How the pictures and the report show a goal, its bound and its dual solution."""

from collections.abc import Callable
from typing import Any

from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.report import Chart, Report
from thbcore.expressions.graph import ZERO
from thbcore.support.trees import leaves
from thbcore.tasks.goal.task import GoalTask


class GoalReport(Report):
    """The bound ε ζ takes the place of the estimator, and the dual solution is drawn too."""

    task: GoalTask
    curves = {"goal_bound": r"bound $\varepsilon\zeta$", "goal_error": "error of the goal"}
    indicators = {"dual_indicators": ("dual_indicator", r"dual indicators $\zeta(Q)$")}
    formulas = {
        "goal_bound": r"|G(u) - G(U_k)| \le C_{\text{goal}}\, \varepsilon_k \zeta_k",
        "goal_convergence": r"P_{k+n} \le C q^n P_k, \quad P_k = \varepsilon_k \zeta_k",
    }
    terms = {
        "goal G, ζ": "A weighted integral G(u) that is wanted for itself. ζ is the estimator of "
        "its dual problem, and the error of G(U) is at most C_goal ε ζ."
    }
    held = "For a goal, the statement on its convergence takes the place of that theorem."
    notes = ("The best rate of εζ is twice the optimal one.",)

    @property
    def figures(self) -> dict[str, Chart]:
        caption = (
            "The bound εζ and the error of the goal against the unknowns. A triangle has the best "
            "rate, twice the optimal one. The error dips where G(u) − G(U) changes its sign."
        )
        keys = {"y": list(self.curves), "ylabel": "$|G(u) - G(U)|$", "slopes": "2*optimal"}
        return {"goal": Chart(caption, keys)}

    def table(self, columns: list[str]) -> list[str]:
        return [name for name in super().table(columns) if name != "dual_estimator"]

    @property
    def symbols(self) -> dict[str, str]:
        return {"goal": "G"}

    def data(self, problem: ProblemData, place: Callable[[Any], str]) -> list[tuple[str, Any]]:
        goal = self.task.goal
        weights: dict[str, Any] = {"the domain": goal.weight}
        weights |= {place(sides): weight for sides, weight in goal.by_sides}
        if len(weights) == 1:
            weights["the Neumann and Robin sides"] = goal.boundary
        pairs = [
            (f"goal: ∫ g u over {where}, with g", weight)
            for where, weight in weights.items()
            if any(problem.parse(text) is not ZERO for text in leaves([weight], str))
        ]
        return pairs + ([("G(u)", goal.value)] if goal.value else [])

    def functions(self, row: Row) -> dict[str, tuple[str, str]]:
        return super().functions(row) | {"dual": ("$Z$", "dual solution $Z$")}
