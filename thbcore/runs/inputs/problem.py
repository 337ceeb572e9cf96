"""Reading the key `problem`: its domain, its boundary conditions and its expressions."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from thbcore.adaptivity.cases.equation import Equation
from thbcore.adaptivity.cases.keys import for_components
from thbcore.adaptivity.cases.rounding import with_numbers_of_geometry
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.cases.task import Given, Task
from thbcore.equations import EQUATIONS
from thbcore.expressions.definitions import Definitions, scope_of
from thbcore.expressions.grammar import ANGLES, uses_normal
from thbcore.expressions.tokens import as_typed, standard_name, tokens_of
from thbcore.expressions.values import at, choose, fold
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.runs.inputs.conditions import Entry, conditions_on, entries_of
from thbcore.runs.inputs.formats.geometry_key import read_domain
from thbcore.runs.inputs.schema import ProblemKeys, problem_keys
from thbcore.splines.geometry.labels import LabelledDomain
from thbcore.splines.geometry.patch import Domain, Patch
from thbcore.support.errors import InputError, excerpt
from thbcore.support.trees import leaves
from thbcore.tasks import TASKS

DEFAULT_DIM = 2  # the dimension where neither the case nor its geometry gives one
FROM_CATALOGUE = ("lshape", "ring", "slit", "fichera")  # problems that `geometry` may name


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


def _equation_stated(keys: ProblemKeys, dim: int) -> Equation:
    """The last of the `EQUATIONS` of which a key is given, or else the first."""
    given = [name for name, value in keys if value is not None and name in Equation.all_keys()]
    stated = (one for one in EQUATIONS[::-1] if one.Keys.model_fields.keys() & given)
    equation = next(stated, EQUATIONS[0])
    if foreign := [name for name in given if name not in equation.Keys.model_fields]:
        raise InputError(
            f"problem.{foreign[0]}: it belongs to another equation than `{equation.name}`"
        )
    return equation.read(keys, dim)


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
    equation = _equation_stated(keys, dim := labelled.domain.dim)
    with at("problem.solution"):
        solution = for_components(keys.solution, equation.components)
    with at("problem.source"):
        source = for_components(keys.source, equation.components)
    entries = list(entries_of(keys, equation.components))
    scope_of(dim, _definitions(keys))  # a faulty definition is named before the texts that use it
    data = ProblemData(
        name=keys.name,
        geometry=labelled.geometry,
        equation=equation,
        solution=solution,
        source=source,
        conditions=conditions_on(labelled, entries),
        define=_definitions(keys),
        side_names=tuple(labelled.names.items()),
        domain_name=keys.domain_name or labelled.words,
        exact_numbers=tuple(sorted(keys.exact_numbers)),
    )
    _check_expressions(data, entries)
    conditions = {entry.place: entry.condition for entry in entries}
    data = replace(data, task=task.read(keys, Given(data, labelled, conditions)))
    _check_expressions(data, [])  # now with those of the task
    _warn_of_capitals(mapping, data, entries)
    return with_numbers_of_geometry(data, keys.geometry) if data.exact_values else data


def _texts_inside(data: ProblemData) -> list[tuple[str, str]]:
    """The expressions that hold inside the domain, each after its key."""
    return [
        (f"problem.{key}", t)
        for key, texts in data.texts_inside.items()
        for t in leaves(texts, str)
    ]


def _texts_on_sides(entries: list[Entry]) -> list[tuple[str, str]]:
    """The expressions of the boundary conditions, each after its key."""
    return [(key, text) for e in entries for key, texts in e.texts.items() for text in texts]


def _check_expressions(data: ProblemData, entries: list[Entry]) -> None:
    """Refuse an expression that cannot be parsed, or that uses the normal inside the domain."""
    for key, text in _texts_inside(data):
        with at(key):
            if uses_normal(data.parse(text), data.domain.dim):
                raise InputError("the normal exists only in the data of a side")
    for key, text in _texts_on_sides(entries):
        with at(key):
            data.parse(text)


def _warn_of_capitals(mapping: dict[Any, Any], data: ProblemData, entries: list[Entry]) -> None:
    """Warn where r or phi stands for a constant R or Phi, and not for the polar coordinate."""
    typed = next((given or {} for key, given in mapping.items() if fold(key) == "define"), {})
    capitals = {standard_name(name): name for name in map(str, typed) if name != name.lower()}
    defined = [(f"problem.define.{name}", text) for name, text in data.define]
    for name in sorted(capitals.keys() & {"r", *ANGLES}) if data.domain.dim == 2 else ():
        for key, text in [*_texts_inside(data), *_texts_on_sides(entries), *defined]:
            spellings = (as_typed(text, token) for token in tokens_of(text))
            if name in spellings and data.parse(name).constant:
                warnings.warn(
                    f"{key}: {name} is your constant {capitals[name]} here, since letter case does "
                    "not tell names apart; for the polar coordinate, rename the constant",
                    stacklevel=2,
                )
