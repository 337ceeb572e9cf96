"""The keys of a case, each with its type and default, as pydantic models.

Each key is checked on its own here. Checks that involve several keys are in `resolve`.
"""

from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from thbcore.adaptivity.cases.keys import Expressions, Sides, patch_and_side
from thbcore.equations import EQUATIONS
from thbcore.expressions.values import (
    Count,
    Expression,
    Flag,
    Keys,
    Many,
    Real,
    choose,
    defined_name,
    listed,
    one_of,
    positive,
    real,
    rows,
    spelled,
    whole,
    word_or,
)
from thbcore.support import limits
from thbcore.support.errors import InputError
from thbcore.tasks import TASKS


def _theta(value: Any) -> float:
    if not 0 < real(value) <= 1:
        raise InputError(f"must lie in (0, 1], not {real(value):g}")
    return real(value)


def _admissibility_class(value: Any) -> int | None:
    """Read the class of admissibility m. None means that refinement adds no closure."""
    if value is not None and real(value) < 2:
        raise InputError(f"must be at least 2, or null for no closure, not {real(value):g}")
    return None if value is None else whole(2, 1000)(value)


def _solver_tolerance(value: Any) -> float | None:
    if value is not None and real(value) < 0:
        raise InputError(f"must be positive, or 0 for exact solving, not {real(value):g}")
    return None if value is None else real(value)


def _interface(value: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    if len(pair := listed(value)) != 2 or not all(len(listed(side)) == 2 for side in pair):
        raise InputError("an interface is [[patch, side], [patch, side]], and they stand in a list")
    return patch_and_side(pair[0]), patch_and_side(pair[1])


def _interfaces(value: Any) -> Any:
    """Read the key `interfaces`: a list of pairs of sides, or the word "find"."""
    if isinstance(value, str):
        return choose(value, ["find"], "value")
    return None if value is None else [_interface(entry) for entry in listed(value)]


def _side_names(value: Any) -> dict[str, tuple[tuple[int, int], ...]]:
    """Read the key `side_names`, a mapping from names to lists of [patch, side]."""
    names = spelled(value, str)
    return {name: tuple(map(patch_and_side, rows(sides))) for name, sides in names.items()}


def _definitions(value: Any) -> dict[str, Any]:
    """Read the key `define`, a mapping from the user's names to expressions."""
    if not isinstance(value, dict):
        raise InputError('expected names with expressions, such as {a: 2, r: "hypot(x, y)"}')
    if len(value) > limits.DEFINITIONS:
        raise InputError(f"more than the limit of {limits.DEFINITIONS} names")
    # If YAML has cut a value at its commas, the last part gives the best hint, so it comes first.
    names = {key: defined_name(key) for key in reversed(value)}
    try:
        return spelled(value, names.__getitem__)
    except InputError as error:
        raise InputError(f"{error}; letter case does not tell names apart") from None


_read_m = word_or({"null": None, "none": None, "inf": None}, _admissibility_class)
_read_gamma = word_or({"theorem": "theorem"}, positive)
_read_quadrature = word_or({"auto": "auto"}, whole(1, limits.GAUSS_POINTS))
_read_solver_tolerance = word_or(dict.fromkeys(["exact", "null", "none"]), _solver_tolerance)

Degree = Annotated[int, BeforeValidator(whole(1, limits.DEGREE))]
Natural = Annotated[int, BeforeValidator(whole(0))]
Reals = Annotated[list[Real], Many]
Rows = Annotated[list[Reals], BeforeValidator(rows)]


class PatchKeys(Keys):
    """The keys of one patch. `boxes` are the refined regions of a THB map."""

    degree: Annotated[list[Degree], Many]
    knots: Rows
    control_points: Annotated[list[Reals], Many]
    weights: Reals | None = None
    boxes: Annotated[list[Annotated[list[Natural], Many]], Many] = []


class DomainKeys(Keys):
    """The keys of a geometry that is a list of patches or a file.

    `walls` are sides that stay boundaries even where they coincide with another side.
    """

    patches: Annotated[list[Any], Many] | None = None
    file: Any = None
    interfaces: Annotated[Any, BeforeValidator(_interfaces)] = None
    walls: Annotated[list[Annotated[Any, BeforeValidator(patch_and_side)]], Many] = []


class DirichletKeys(Keys):
    """An entry of the key `dirichlet`."""

    sides: Sides
    value: Expressions | None = None


class NeumannKeys(Keys):
    """An entry of the key `neumann`."""

    sides: Sides
    flux: Expressions | None = None


class RobinKeys(NeumannKeys):
    """An entry of the key `robin`."""

    coefficient: Expressions


class RateKeys(Keys):
    """The key `attainable_rate` of a problem. Each rate is an expression of p and d."""

    adaptive: Expression | None = None
    uniform: Expression | None = None


def _rates(value: Any) -> Any:
    """Read `attainable_rate`. A single value holds for adaptive and for uniform refinement."""
    if value is None or isinstance(value, dict):
        return value
    return dict.fromkeys(RateKeys.model_fields, value)


class ProblemKeys(Keys):
    """The key `problem`, where it is a mapping, without the keys of equations and tasks."""

    name: Expression = "custom"
    geometry: Any = "box"
    solution: Expressions | None = None
    source: Expressions | None = None
    # Each of these three is one entry or a list of entries, and `dirichlet` may be a value.
    dirichlet: Any = None
    neumann: Any = None
    robin: Any = None
    define: Annotated[dict[str, Expression], BeforeValidator(_definitions)] | None = None
    exact_numbers: Reals = []
    # The remaining keys do not affect the run.
    side_names: Annotated[dict[str, Any], BeforeValidator(_side_names)] = {}
    domain_name: Expression = ""
    attainable_rate: Annotated[RateKeys | None, BeforeValidator(_rates)] = None


@cache
def _joined(*models: type[Keys]) -> type[ProblemKeys]:
    """One model with the keys of `ProblemKeys`, and then those of some others."""
    others = (model for model in dict.fromkeys(models) if model.model_fields)
    return type("ProblemKeys", (*reversed([*others]), ProblemKeys), {"__module__": __name__})


def problem_keys() -> type[ProblemKeys]:
    """The model of all keys of `problem`, with those of every equation and task."""
    return _joined(*(equation.Keys for equation in EQUATIONS), *(task.Keys for task in TASKS))


class RefineKeys(Keys):
    """An entry of `refine`."""

    point: Reals | None = None
    box: Rows | None = None
    times: Annotated[int, BeforeValidator(whole(0, 64))] = 1
    patch: Count | None = None


class StopKeys(Keys):
    """The key `stop`."""

    max_dofs: Natural | None = None
    max_iterations: Count | None = None
    tolerance: Annotated[float, BeforeValidator(lambda v: real(v) and positive(v))] | None = None
    max_levels: Count | None = None


class CaseKeys(Keys):
    """The keys at the top level of a case file."""

    problem: Any
    dim: Annotated[int, BeforeValidator(whole(1, limits.DIMENSION))] | None = None
    degree: Annotated[list[Degree], Many] = [2]
    regularity: Annotated[list[Natural], Many] | None = None
    elements: Annotated[list[Count], Many] = [4]
    refine: Annotated[list[RefineKeys], Many] | None = None
    split: Annotated[int, BeforeValidator(whole(2, limits.SPLIT))] = 2
    m: Annotated[int | None, BeforeValidator(_read_m)] = 2
    admissibility: Annotated[Literal["T", "H"], one_of("T", "H")] = "T"
    basis: Annotated[Literal["THB", "HB"], one_of("THB", "HB")] = "THB"
    estimator: Any = "residual"
    marking: Any = "doerfler"
    mark_by: Annotated[str, one_of("elements", "functions", "goal", "energy")] = "elements"
    measure: Any = None
    solver: Any = None
    refinement: Any = None
    norm: Any = None
    theta: Annotated[float, BeforeValidator(_theta)] = 0.5
    lookahead: Annotated[int, BeforeValidator(whole(1, limits.LOOKAHEAD))] = 1
    gamma: Annotated[float | Literal["theorem"], BeforeValidator(_read_gamma)] = "theorem"
    quadrature: Annotated[int | Literal["auto"], BeforeValidator(_read_quadrature)] = "auto"
    reference: Flag = True
    solver_tolerance: Annotated[float | None, BeforeValidator(_read_solver_tolerance)] = None
    stop: StopKeys | None = None
