"""The key `goal`, the dual problem that it defines, and the columns and the cost of its runs."""

import re
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.keys import (
    Expressions,
    Hypothesis,
    OnFirstUse,
    Sides,
    for_components,
    read_expressions,
)
from thbcore.adaptivity.cases.rounding import check_constant
from thbcore.adaptivity.cases.statement import ProblemData, is_partial
from thbcore.adaptivity.cases.task import Cost, Given, Load
from thbcore.adaptivity.columns import Column
from thbcore.expressions.graph import ZERO
from thbcore.expressions.values import Expression, Keys, listed
from thbcore.galerkin.problem.formulation import Condition, Texts, per_component
from thbcore.splines.geometry.patch import LabelledDomain, Side
from thbcore.support.errors import InputError, at
from thbcore.tasks.source.task import SourceTask

_UNKNOWN = "the run has no goal, or G(u) or G(U) is not known to enough digits; see its notes"
_TEX = r"$\varepsilon\zeta$"
_TOO_FINE = "for the last iterate it needs G(u) to more digits; earlier iterates may have it"
ON_DIRICHLET_SIDES = "u is given there, and a goal weights only Neumann and Robin sides"


class SideWeight(NamedTuple):
    """A goal's weight on some sides."""

    sides: tuple[int | Side, ...]
    weight: Texts


@dataclass(frozen=True)
class Goal:
    """The quantity G(v) = ∫ weight · v + ∫ boundary · v, the second over Neumann and Robin sides.

    `boundary` is one weight for all those sides, or a list of weights for some. `value` is
    G(u), if the user knows it.
    """

    weight: Texts = "0"
    boundary: Texts | tuple[SideWeight, ...] = "0"
    value: str | None = None

    @property
    def by_sides(self) -> list[SideWeight]:
        """The entries of `boundary`, of which there is none if it is one weight for all sides."""
        return [entry for entry in self.boundary if isinstance(entry, SideWeight)]

    def on(self, side: int | Side) -> Any:
        """The weight on a Neumann or Robin side."""
        weights = (weight for sides, weight in self.by_sides if side in sides)
        return next(weights, "0" if self.by_sides else self.boundary)

    def as_mapping(self) -> dict[str, Any]:
        """The goal as the value of its key in a case file."""
        entries = [entry._asdict() for entry in self.by_sides]
        return asdict(self) | {"boundary": entries or self.boundary}


class SideWeightKeys(Keys):
    """An entry of a goal's `boundary`."""

    sides: Sides
    weight: Expressions = None  # 1, for a single component


class GoalKeys(Keys):
    """The key `goal`. Its `boundary` is an expression, one entry with sides, or a list of these."""

    weight: Expressions = "0"
    boundary: Any = "0"
    value: Expression | None = None


def _goal(value: Any) -> Any:
    """Read `goal`. A bare expression is its weight."""
    return value if value is None or isinstance(value, dict) else {"weight": value}


class _Keys(Keys):
    goal: Annotated[GoalKeys | None, BeforeValidator(_goal)] = None


def _weight(given: Any, data: ProblemData) -> Texts:
    """A weight with an expression for each component. Each is checked."""
    weight = for_components(read_expressions(given), data.equation.components)
    for text in per_component(weight):
        data.parse(text)
    return weight


def _loaded_sides(data: ProblemData) -> dict[int | Side, Condition]:
    """The listed sides on which some component has a flux, each with that flux's condition."""
    rollers = [c for c in data.listed("dirichlet") if is_partial(c)]
    unloaded = [Condition("neumann", c.sides, None) for c in rollers]
    conditions = [*unloaded, *data.listed("neumann"), *data.listed("robin")]
    return {side: condition for condition in conditions for side in condition.sides or ()}


def _side_weights(
    given: Any, labelled: LabelledDomain, data: ProblemData
) -> tuple[SideWeight, ...]:
    """The entries of `boundary` with their sides, in one order however they were listed."""
    allowed, weights = set(map(data.domain.number, _loaded_sides(data))), dict[Side, Texts]()
    for n, mapping in enumerate(listed(given)):
        place = "problem.goal.boundary" + ("" if isinstance(given, dict) else f"[{n}]")
        keys = SideWeightKeys.read(mapping, place)
        with at(f"{place}.weight"):
            if keys.weight is None and data.equation.components > 1:
                raise InputError("it is required here, to say which components count")
            weight = _weight(keys.weight or "1", data)
        with at(f"{place}.sides"):
            for side in sorted(labelled.sides(keys.sides)):
                if side not in labelled.outer_sides():
                    raise InputError(f"{labelled.in_words(side)} is an interface, and no boundary")
                if data.domain.number(side) not in allowed:
                    words = labelled.in_words(side)
                    raise InputError(f"{words} is a Dirichlet side: {ON_DIRICHLET_SIDES}")
                if weights.setdefault(side, weight) != weight:
                    raise InputError(f"{labelled.in_words(side)} has a weight already")
    sides_of: dict[Texts, list[int | Side]] = {}
    for side, weight in sorted(weights.items()):
        sides_of.setdefault(weight, []).append(side[1] if labelled.lone else side)
    return tuple(SideWeight(tuple(sides), weight) for weight, sides in sides_of.items())


def _read_goal(keys: GoalKeys, labelled: LabelledDomain, data: ProblemData) -> Goal:
    """The goal of a problem whose other data have been read."""
    boundary: Texts | tuple[SideWeight, ...]
    if re.search(r"\bu\b", str(keys.weight)) and "u" not in dict(data.define):
        raise InputError(
            "problem.goal: give only the weight g of G(u) = ∫ g u, without u; for a value near a "
            "point, take a small disk, as in (hypot(x - 0.5, y - 0.5) < 0.01) / (pi * 0.01^2)"
        )
    with at("problem.goal.weight"):
        weight = _weight(keys.weight, data)
    entries = listed(keys.boundary)
    if not entries or isinstance(entries[0], dict):
        boundary = _side_weights(keys.boundary, labelled, data) or "0"
    else:
        with at("problem.goal.boundary"):
            boundary = _weight("0" if keys.boundary is None else keys.boundary, data)
            is_zero = all(data.parse(text) is ZERO for text in per_component(boundary))
            if not (is_zero or _loaded_sides(data)):
                raise InputError(f"all sides are Dirichlet sides: {ON_DIRICHLET_SIDES}")
    if keys.value is not None:
        with at("problem.goal.value"):
            check_constant(data, keys.value)
    return Goal(weight, boundary, keys.value)


@dataclass(frozen=True)
class GoalTask(SourceTask):
    """Find one number G(u) of the solution, on meshes that are adapted to it."""

    goal: Goal = Goal()

    name = "goal"
    Keys = _Keys
    Steps = OnFirstUse("thbcore.tasks.goal.steps:GoalSteps")
    Checks = OnFirstUse("thbcore.tasks.goal.checks:GoalChecks")
    Report = OnFirstUse("thbcore.tasks.goal.report:GoalReport")
    steers_marking = True
    bound, bound_order = "goal_bound", 2  # it is a product of two estimators
    errors = ("goal_error",)
    exact_key = "goal.value"
    main_statement = "goal_convergence"
    answers, splines = ("goal",), ("dual",)
    # The error is too irregular to have a rate, so the bound has it.
    columns = (
        Column("goal", "goal", form=".10g", empty=_UNKNOWN),
        Column("goal_error", "error of the goal", form=".2e", log=True, empty=_TOO_FINE),
        Column("dual_estimator", "dual estimator", form=".2e", log=True, empty=_UNKNOWN),
        Column("goal_bound", "bound εζ", f"bound {_TEX}", ".2e", True, "goal_rate", _UNKNOWN),
    )
    run_columns = (
        Column("goal_rate", "rate of εζ", f"rate of {_TEX}", ".2f", empty=_UNKNOWN),
        Column("C_goal", "C_goal", r"$C_\mathrm{goal}$", ".1e", log=True, empty=_UNKNOWN),
        Column("q_goal", "mean factor of εζ", f"mean factor of {_TEX}", ".2f", empty=_UNKNOWN),
    )
    cause_words = {
        "goal": "the goal is",
        "dual_estimator": "the dual estimator is",
        "goal_error": "the goal's error is",
        "unknown_goal": "G(u) is not known; give the goal a `value`, or set `reference: true`",
        "near_pole": "the integrals are not known closely enough at a pole of the data",
        "inexact_goal": "the integral G(u) of the `solution` is not known to enough digits",
    }
    usual_reasons = ("unknown_goal",)

    @classmethod
    def read(cls, keys: Any, given: Given) -> Self:
        return cls(_read_goal(keys.goal, given.domain, given.problem))

    def as_mapping(self) -> dict[str, Any]:
        return {"goal": self.goal.as_mapping()}

    def check_methods(self, case: Case) -> None:
        if case.solver:
            needs = "the matrix of the built-in equation, and its solver"
            raise InputError(f"solver: a `goal` needs {needs}")

    def check_data(self, case: Case) -> None:
        from thbcore.tasks.goal.hypotheses import check_goal

        check_goal(case.problem)

    def unmet_hypotheses(self, case: Case) -> dict[str, Hypothesis]:
        from thbcore.tasks.goal.hypotheses import unmet_by_goal

        return unmet_by_goal(case)

    @property
    def texts(self) -> dict[str, Any]:
        return {"goal.weight": self.goal.weight}

    @property
    def exact_values(self) -> dict[str, str]:
        return {"goal": self.goal.value} if self.goal.value else {}

    def loads(self, problem: ProblemData) -> list[Load]:
        of_dual = Load("goal's weight", dual_of(problem), "goal", "dual_estimator", "dual")
        return [*super().loads(problem), of_dual]

    def cost(self, case: Case) -> Cost:
        """The dual problem has samples of its own, and the matrix is kept for longer."""
        return Cost(memory=1.6, time=1.5, reference_dofs=50_000)


def dual_of(problem: ProblemData) -> ProblemData:
    """The dual problem of a goal: a(V, Z) = G(V) for all V, with zero Dirichlet data."""
    goal, sides_of = GoalTask.of(problem).goal, dict[Condition, list[int | Side]]()
    given = problem.with_load(goal.weight)
    for side, condition in _loaded_sides(problem).items():
        sides_of.setdefault(replace(condition, sides=(), data=goal.on(side)), []).append(side)
    fluxes = [replace(condition, sides=tuple(sides)) for condition, sides in sides_of.items()]
    conditions = (*fluxes, *given.listed("dirichlet"), given.conditions[-1])
    blamed = ("source", "goal.weight"), ("flux", "goal.boundary"), ("robin_flux", "goal.boundary")
    given = replace(given, equation=problem.equation, conditions=conditions, blamed=blamed)
    return replace(given, task=SourceTask(), is_dual=True)
