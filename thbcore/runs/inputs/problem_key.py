"""Reading the key `problem`: its domain, its boundary conditions and its expressions.

The keys `dirichlet`, `neumann` and `robin` become one list of conditions.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from thbcore.adaptivity.cases.equation import Equation
from thbcore.adaptivity.cases.keys import for_components, read_expressions
from thbcore.adaptivity.cases.rounding import with_numbers_of_geometry
from thbcore.adaptivity.cases.statement import FREE, ProblemData, formulas_in, is_partial, names_in
from thbcore.adaptivity.cases.task import Given, Task
from thbcore.equations import EQUATIONS
from thbcore.expressions.definitions import Definitions, scope_of
from thbcore.expressions.grammar import ANGLES, uses_normal
from thbcore.expressions.tokens import as_typed, standard_name, tokens_of
from thbcore.expressions.values import choose, fold, listed
from thbcore.galerkin.problem.formulation import Condition, Kind, Texts
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.runs.inputs.formats.geometry_key import read_domain
from thbcore.runs.inputs.schema import (
    DirichletKeys,
    NeumannKeys,
    ProblemKeys,
    RobinKeys,
    problem_keys,
)
from thbcore.splines.geometry.patch import Domain, LabelledDomain, Patch, Side
from thbcore.support.errors import InputError, at, excerpt
from thbcore.support.trees import leaves
from thbcore.tasks import TASKS

# For each kind of condition, the model of an entry, and an example of its data for messages.
_CONDITION_KEYS: dict[Kind, tuple[type[DirichletKeys | NeumannKeys], str]] = {
    "dirichlet": (DirichletKeys, "value: 1"),
    "neumann": (NeumannKeys, "flux: 0"),
    "robin": (RobinKeys, "coefficient: 1"),
}
DEFAULT_DIM = 2  # the dimension where neither the case nor its geometry gives one
FROM_CATALOGUE = ("lshape", "ring", "slit", "fichera")  # problems that `geometry` may name


class Entry(NamedTuple):
    """A condition as the user gave it."""

    place: str  # such as "problem.neumann[1]"
    condition: Condition  # still without its sides
    sides: list[Any] | None  # as they were typed; None for all that have no other condition

    @property
    def texts(self) -> dict[str, list[str]]:
        """Its expressions, by their places."""
        if self.sides is None:
            return {self.place: formulas_in(self.condition.data)}
        keys = self.condition.as_mapping().items()
        return {f"{self.place}.{key}": formulas_in(texts) for key, texts in keys if key != "sides"}


def _refuse_free(texts: Texts | None) -> None:
    if isinstance(texts, tuple) and FREE in map(fold, texts):
        raise InputError("only a Dirichlet value can be `free`; write 0 where nothing acts")


def _data(kind: Kind, texts: Any, components: int) -> Texts:
    """The data of a condition. Dirichlet data may leave some of several components free."""
    texts = for_components(texts, components)
    if components == 1:
        return texts
    texts = tuple(FREE if fold(text) == FREE else text for text in texts)
    if kind != "dirichlet":
        _refuse_free(texts)
    return texts


def _entries_of(keys: ProblemKeys, components: int) -> Iterator[Entry]:
    """Yield the conditions that a problem states, and last the one for the remaining sides.

    Data that are left out follow from the solution, or are 0 without one.
    """
    default = remaining = for_components("0" if keys.solution is None else None, components)
    for kind, (model, example) in _CONDITION_KEYS.items():
        place, given = f"problem.{kind}", getattr(keys, kind)
        entries = [] if given is None else listed(given)
        is_value = components > 1 or not isinstance(given, list | tuple)
        if kind == "dirichlet" and entries and is_value and not isinstance(entries[0], dict):
            with at(place):
                remaining = _data(kind, read_expressions(given), components)
            continue
        for n, mapping in enumerate(entries):
            where = place if isinstance(given, dict) else f"{place}[{n}]"
            if not (isinstance(mapping, dict) and {"sides", "side"} & set(map(fold, mapping))):
                raise InputError(f"{place}: expected {{sides: […], {example}}}, or a list of these")
            entry: Any = model.read(mapping, where)
            key, data = ("value", entry.value) if kind == "dirichlet" else ("flux", entry.flux)
            with at(f"{where}.{key}"):
                data = default if data is None else _data(kind, data, components)
            with at(f"{where}.coefficient"):
                coefficient = for_components(getattr(entry, "coefficient", None), components, True)
                _refuse_free(coefficient)
            condition = Condition(kind, (), data, coefficient)
            yield Entry(where, condition, entry.sides)
    yield Entry("problem.dirichlet", Condition("dirichlet", None, remaining), None)


def _conditions_on(domain: LabelledDomain, entries: list[Entry]) -> tuple[Condition, ...]:
    """The conditions with their sides, in one order however they were listed.

    Entries with the same data are joined, and a side with two conditions is refused. The exception
    is one that fixes only some components: a flux may load the others.
    """
    *named, remaining = entries
    is_stated = named or set(formulas_in(remaining.condition.data)) - {"0"}
    if is_stated and domain.domain.dim < domain.domain.space_dim and not domain.outer_sides():
        raise InputError(f"{entries[0].place}: the domain is closed, and so has no boundary")
    holder: dict[tuple[Side, bool], Entry] = {}  # what fixes each side, and what loads it

    def wants_others(entry: Entry) -> bool:
        words = [fold(side) for side in entry.sides or ()]
        return "others" in words and "others" not in map(fold, domain.names)

    claims = [e for e in named if wants_others(e)]
    for entry in sorted(named, key=wants_others):
        with at(f"{entry.place}.sides"):
            if claims[1:] and entry is claims[1]:
                raise InputError(f"the other sides already have the condition of {claims[0].place}")
            taken = {side for side, _ in holder}
            others = domain.outer_sides() - taken if wants_others(entry) else set()
            typed = [s for s in entry.sides or () if not wants_others(entry) or fold(s) != "others"]
            fixes = entry.condition.kind == "dirichlet"
            roles = [fixes] if is_partial(entry.condition) or not fixes else [True, False]
            for side, role in product(sorted(domain.sides(typed) | others), roles):
                if (first := holder.setdefault((side, role), entry)) is not entry:
                    raise InputError(
                        f"{domain.in_words(side)} is a {first.condition.kind.title()} side too, "
                        f"by {first.place}; a side takes one condition"
                    )
    groups: dict[Condition, list[int | Side]] = {}
    for side, condition in dict.fromkeys((s, e.condition) for (s, _), e in sorted(holder.items())):
        if is_partial(condition) or replace(condition, sides=None) != remaining.condition:
            groups.setdefault(condition, []).append(side[1] if domain.lone else side)
    joined = (replace(condition, sides=tuple(sides)) for condition, sides in groups.items())
    return (*joined, remaining.condition)


def _from_catalogue(name: Any, dim: int | None) -> dict[str, Any]:
    """The keys of a named problem of the catalogue, in `dim` or in its default dimension."""
    with at("problem"):
        name = choose(name, CATALOGUE, "problem")
    entry = CATALOGUE[name]
    dim = dim or (DEFAULT_DIM if DEFAULT_DIM in entry.dims else entry.dims[0])
    if dim not in entry.dims:
        possible = " or ".join(map(str, entry.dims))
        raise InputError(f"dim: the problem '{name}' exists only for dim {possible}, not {dim}")
    return {"name": name, **entry.in_dimension(dim)}


def _domain(keys: ProblemKeys, dim: int | None, folder: Path | None) -> LabelledDomain:
    """The domain of a problem: the unit box, one from the catalogue, or what `geometry` states."""
    given = keys.geometry
    if given is None or (isinstance(given, str) and fold(given) == "box"):
        labelled = LabelledDomain(Domain.of(Patch.box(dim or DEFAULT_DIM)))
    else:
        if isinstance(given, str) and fold(given) in FROM_CATALOGUE:
            given = _from_catalogue(given, dim)["geometry"]
        with at("problem.geometry"):
            labelled = read_domain(given, folder, dim, _definitions(keys))
    if dim not in (None, labelled.domain.dim):
        raise InputError(
            f"dim: {dim} contradicts the geometry, which has {labelled.domain.dim} dimensions"
        )
    return replace(labelled, names=labelled.names | keys.side_names)


def _definitions(keys: ProblemKeys) -> Definitions:
    return tuple(sorted((keys.define or {}).items()))


def _equation_stated(keys: ProblemKeys, domain: Domain) -> Equation:
    """The last of the `EQUATIONS` of which a key is given, or else the first."""
    given = [name for name, value in keys if value is not None and name in Equation.all_keys()]
    stated = (one for one in EQUATIONS[::-1] if one.Keys.model_fields.keys() & given)
    equation = next(stated, EQUATIONS[0])
    if foreign := [name for name in given if name not in equation.Keys.model_fields]:
        raise InputError(
            f"problem.{foreign[0]}: it belongs to another equation than `{equation.name}`"
        )
    if domain.dim < domain.space_dim and equation.on_surface:
        raise InputError(
            f"problem.{equation.name}: on a surface or a curve this would be "
            f"{equation.on_surface}, and those are not supported"
        )
    return equation.read(keys, domain.space_dim)


def _task_asked_for(keys: ProblemKeys) -> type[Task]:
    """The last of the `TASKS` of which a key is given, or else the first."""
    given = {name for name, value in keys if value is not None}
    task = next((task for task in TASKS[::-1] if given & task.Keys.model_fields.keys()), TASKS[0])
    if task.has_source and not given & {"solution", "source"}:
        others = "".join(f", or ask for `{task.name}`" for task in TASKS if not task.has_source)
        raise InputError(f"problem: give a `solution` or a `source`, which may be 0{others}")
    return task


def read_problem(given: Any, dim: int | None, folder: Path | None) -> ProblemData:
    """The problem that a value of the key `problem` describes, with its expressions checked."""
    mapping = given if isinstance(given, dict) else _from_catalogue(given, dim)
    keys = problem_keys().read(mapping, "problem")
    task = _task_asked_for(keys)
    if len(keys.name) > 100 or not keys.name.isprintable():
        raise InputError(f"problem.name: {excerpt(keys.name)} is not one short line")
    if len(keys.domain_name) > 400 or not keys.domain_name.isprintable():
        raise InputError(f"problem.domain_name: {excerpt(keys.domain_name)} is not one line")
    labelled = _domain(keys, dim, folder)
    equation = _equation_stated(keys, labelled.domain)
    equation, keys = equation.on_domain(keys, labelled)
    with at("problem.solution"):
        solution = for_components(keys.solution, equation.components)
    with at("problem.source"):
        source = for_components(keys.source, equation.components)
    entries = list(_entries_of(keys, equation.components))
    # A faulty definition is named before the texts that use it.
    scope_of(labelled.domain.space_dim, _definitions(keys), equation.unknowns)
    data = ProblemData(
        name=keys.name,
        geometry=labelled.geometry,
        equation=equation if task.has_source else equation.linear(),
        solution=solution,
        source=source,
        conditions=_conditions_on(labelled, entries),
        define=_definitions(keys),
        shaping=names_in(keys.geometry, _definitions(keys)),
        side_names=tuple(labelled.names.items()),
        domain_name=keys.domain_name or labelled.words,
        exact_numbers=tuple(sorted(keys.exact_numbers)),
    )
    _check_expressions(data, entries)
    conditions = [(entry.place, entry.condition) for entry in entries]
    data = replace(data, task=task.read(keys, Given(data, labelled, conditions)))
    _check_expressions(data, [])  # now with those of the task
    _warn_of_capitals(mapping, data, entries)
    return with_numbers_of_geometry(data, keys.geometry) if data.exact_values else data


def _texts_inside(data: ProblemData) -> list[tuple[str, str]]:
    """The expressions that hold inside the domain, each after its key."""
    inside = data.texts_inside.items()
    return [(f"problem.{key}", text) for key, texts in inside for text in leaves(texts, str)]


def _texts_on_sides(entries: list[Entry]) -> list[tuple[str, str]]:
    """The expressions of the boundary conditions, each after its key."""
    return [(key, text) for e in entries for key, texts in e.texts.items() for text in texts]


def _check_expressions(data: ProblemData, entries: list[Entry]) -> None:
    """Refuse an expression that cannot be parsed, or that uses the normal inside the domain."""
    for key, text in _texts_inside(data):
        with at(key):
            if uses_normal(data.parse(text), data.domain.space_dim):
                raise InputError("the normal exists only in the data of a side")
    for key, text in _texts_on_sides(entries):
        with at(key):
            data.parse(text)


def _warn_of_capitals(mapping: dict[Any, Any], data: ProblemData, entries: list[Entry]) -> None:
    """Warn where r or phi stands for a constant R or Phi, and not for the polar coordinate."""
    typed = next((given or {} for key, given in mapping.items() if fold(key) == "define"), {})
    capitals = {standard_name(name): name for name in map(str, typed) if name != name.lower()}
    defined = [(f"problem.define.{name}", text) for name, text in data.define]
    for name in sorted(capitals.keys() & {"r", *ANGLES}) if data.domain.space_dim == 2 else ():
        for key, text in [*_texts_inside(data), *_texts_on_sides(entries), *defined]:
            spellings = (as_typed(text, token) for token in tokens_of(text))
            if name in spellings and data.parse(name).constant:
                warnings.warn(
                    f"{key}: {name} is your constant {capitals[name]} here, since letter case does "
                    "not tell names apart; for the polar coordinate, rename the constant",
                    stacklevel=2,
                )
