"""Look-ahead: further rounds of MARK and REFINE after a solve, on predicted indicators.

Where u is smooth, a child gets a known share of its parent's squared indicator. At a singular point
or edge, the child in one place of its family gets far more, level after level. Such an element
*leads* its family, and its child in the same place is predicted to lead in the same way.

The next mesh follows from the last iterate and its forecast alone. A run stores both, and so is
resumed exactly.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count
from math import prod
from typing import Self

import numpy as np

from thbcore.adaptivity.cases.case import Case, Stop
from thbcore.adaptivity.columns import PREDICTED_BOUND, Row
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.functions import Functions
from thbcore.adaptivity.loop.mark import TIE
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.loop.steps import is_at_limit_of_precision
from thbcore.adaptivity.spline import Spline
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints

LARGEST_SHARE = 0.9  # that a child is predicted to get; an estimator that grows predicts nothing
# No round begins once the elements have grown by this factor. All earlier solves then cost no more
# than the last one, and a longer prediction would waste unknowns.
GROWTH = 2
AIM = 0.95  # of the tolerance, since just missing it would cost a further solve
BISECTIONS = 3  # so the last round takes at most an eighth of its marks too many


def _smooth_share(case: Case) -> float:
    """A child's share of its parent's squared indicator, where u is smooth."""
    order = max(case.degree) + 1 - case.problem.equation.order
    return float(case.split) ** -(2 * order + case.dim)


def _places(mesh: Mesh) -> Ints:
    """[elements] the place of each element in its family."""
    return mesh.index % mesh.split @ mesh.split ** np.arange(mesh.dim)


@dataclass(frozen=True)
class Forecast:
    """The squared indicators on a mesh, found or predicted, and how they pass to children.

    Attributes:
        squares: [elements] those that MARK takes, scaled to the `bound` of the last solve.
        leading: [elements] for a leading element, the share of its child in the same place; else 0.
        other: [elements] for a leading element, the share of each other child; else 0.
        bound: what the tolerance is compared with.
        pace: the power by which the bound falls with the sum of the squares. It is learnt from the
            last step, since a split also lowers the indicators of the elements around it.
    """

    mesh: Mesh
    squares: Floats
    leading: Floats
    other: Floats
    bound: float
    pace: float

    @property
    def fields(self) -> dict[str, Floats]:
        """The arrays that a run stores, by their names."""
        columns = np.column_stack([self.squares, self.leading, self.other])
        return {"forecast": columns, "forecast_pace": np.array([self.pace])}

    @classmethod
    def stored(cls, mesh: Mesh, fields: Mapping[str, Floats], bound: float) -> Self | None:
        """The forecast among the fields of an iterate, if it has one."""
        if "forecast" not in fields:
            return None
        squares, leading, other = fields["forecast"].T
        return cls(mesh, squares, leading, other, bound, float(fields["forecast_pace"][0]))

    @classmethod
    def of(cls, solution: Solution, estimate: Estimate, before: Self | None, aim: float) -> Self:
        """The forecast for a solution.

        Args:
            before: that for the solution before it.
            aim: the bound that was predicted for this one.
        """
        case, mesh, bound = solution.case, solution.mesh, estimate.bound
        squares, usual = np.square(estimate.marking_indicators), case.problem.task.bound_order / 2
        if bound > 0 and squares.any():  # a task may have normalised its indicators
            squares *= bound ** (1 / usual) / squares.sum()
        leading, other = np.zeros((2, len(mesh)))
        if before is None:
            return cls(mesh, squares, leading, other, bound, usual)

        ancestor, family = mesh.ancestors(before.mesh), mesh.parent[mesh.cells] + 1
        depth, children = mesh.level - before.mesh.level[ancestor], case.split**case.dim
        total, members = np.bincount(family, squares)[family], np.bincount(family)[family]
        stands_out = squares > min(2 / children, 0.8) * total
        leads = (depth > 0) & (members == children) & stands_out & (before.squares[ancestor] > 0)
        seen = (squares[leads] / before.squares[ancestor[leads]]) ** (1 / depth[leads])
        leading[leads] = np.clip(seen, _smooth_share(case), LARGEST_SHARE)
        other[leads] = leading[leads] * (total[leads] / squares[leads] - 1) / (children - 1)

        pace = usual
        if 0 < bound < before.bound and 0 < aim < before.bound:
            pace = before.pace * np.log(bound / before.bound) / np.log(aim / before.bound)
        return cls(mesh, squares, leading, other, bound, float(np.clip(pace, usual / 2, 2 * usual)))

    def on(self, finer: Mesh, case: Case) -> Self:
        """The forecast for a mesh in which some elements are split."""
        parent = finer.ancestors(self.mesh)
        depth = finer.level - self.mesh.level[parent]
        follows = (depth == 0) | (_places(finer) == _places(self.mesh)[parent])
        leading, other = self.leading[parent], self.other[parent]
        share = np.maximum(np.where(follows, leading, other), _smooth_share(case))
        squares = self.squares[parent] * share**depth
        bound = self.bound * float(squares.sum() / self.squares.sum()) ** self.pace
        shares = {"leading": follows * leading, "other": follows * other}
        return replace(self, mesh=finer, squares=squares, bound=bound, **shares)


def _carried_over(solution: Solution, mesh: Mesh) -> Solution:
    """A solution, with the further splines of its task, in the space of a finer mesh."""
    space = Space(mesh, solution.case.basis)

    def prolonged(spline: Spline) -> Spline:
        active = space.power(spline.vector_space.components).active
        return Spline.from_thb(spline.case, space, spline.prolonged(space)[active])

    result = Solution.bare(prolonged(solution), solution.energy)
    result.splines = {name: prolonged(one) for name, one in solution.splines.items()}
    result.values = solution.values
    return result


def _reaches(stop: Stop, solution: Solution, ahead: Forecast) -> bool:
    """Whether a run is predicted to end on the mesh of a forecast."""
    case, mesh = solution.case, ahead.mesh
    # Counting the unknowns needs the space, so it is left out while they are surely too few.
    most = prod(p - r + 1 for p, r in zip(case.degree, case.regularity, strict=True))
    added = solution.vector_space.components * most * (len(mesh) - len(solution.mesh))
    dofs = solution.dofs + added
    if stop.max_dofs is not None and dofs >= stop.max_dofs:
        dofs = _carried_over(solution, mesh).dofs
    row = {PREDICTED_BOUND.name: ahead.bound, "dofs": dofs, "levels": mesh.levels}
    return ends_rounds(stop, row)


def ends_rounds(stop: Stop, row: Row) -> bool:
    """Whether the rounds end at a mesh, given its unknowns, its levels and its predicted bound."""
    foreseen = row | {"bound": row[PREDICTED_BOUND.name] / AIM, "iteration": 0}
    return bool(replace(stop, max_iterations=None).reached(foreseen))


def _last_round(
    methods: Methods, solution: Solution, before: Forecast, marked: Ints, best: Forecast
) -> Forecast:
    """The result of a round with only as many of its marks as reach the tolerance or `max_dofs`.

    Args:
        best: its result with all marks.
    """
    stop, squares = replace(methods.case.stop, max_levels=None), before.squares[marked]
    too_few, enough = 0.0, 1.0  # shares of the marks
    for _ in range(BISECTIONS):
        share = (too_few + enough) / 2
        some = marked[squares >= (1 - TIE) * np.quantile(squares, 1 - share, method="lower")]
        after = before.on(methods.refined(before.mesh, some), methods.case)
        if _reaches(stop, solution, after):
            enough, best = share, after
        else:
            too_few = share
    return best


def look_ahead(methods: Methods, solution: Solution, marked: Ints, forecast: Forecast) -> Forecast:
    """REFINE and the further rounds. Return the forecast for the next mesh, which holds it."""
    case, start = methods.case, solution.mesh
    for rounds in count(1):
        before, forecast = forecast, forecast.on(methods.refined(forecast.mesh, marked), case)
        mesh, squares = forecast.mesh, forecast.squares
        if case.refines_uniformly:  # which is to stay uniform, and at least doubles the elements
            break
        if _reaches(case.stop, solution, forecast):
            return _last_round(methods, solution, before, marked, forecast)
        if rounds == case.lookahead or len(mesh) >= GROWTH * len(start):
            break
        with methods.clock.timing("mark"):
            seen = _carried_over(solution, mesh) if case.marker else solution
            functions = Functions(Space(mesh, case.basis)) if case.marks_functions else None
            indicators = np.sqrt(functions.shared(squares) if functions else squares)
            marked = methods.marked(indicators, seen, functions)
        # Without a leader, nothing tells which child of a new element has the error.
        is_blind = (mesh.level > start.level[mesh.ancestors(start)]) & (forecast.leading == 0)
        if 2 * squares[marked[is_blind[marked]]].sum() >= squares[marked].sum():
            break
        if is_at_limit_of_precision(solution, mesh, marked):
            break
    return forecast
