"""Reading the key `problem`: its domain, its boundary conditions and its expressions."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from thbcore.adaptivity.cases.rounding import with_numbers_of_geometry
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.cases.task import Given, Task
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
from thbcore.support.records import leaves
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


def _diffusion(rows: list[list[str]], dim: int) -> tuple[tuple[str, ...], ...]:
    """The matrix A as texts [d, d]. One expression, or one row of them, is its diagonal."""
    if [len(row) for row in rows] in ([1], [dim]):
        diagonal = rows[0] * (dim // len(rows[0]))
        return tuple(tuple(diagonal[i] if i == j else "0" for j in range(dim)) for i in range(dim))
    if [len(row) for row in rows] != [dim] * dim:
        raise InputError(
            f"problem.diffusion: expected one expression, the {dim} of a diagonal, or a "
            f"{dim}×{dim} matrix; inside [ ], put quotes around an entry with a comma"
        )
    return tuple(map(tuple, rows))


def _convection(entries: list[str] | None, dim: int) -> tuple[str, ...] | None:
    if entries is not None and len(entries) != dim:
        raise InputError(
            f"problem.convection: expected {dim} expressions, one per coordinate, not "
            f"{len(entries)}; inside [ ], put quotes around an entry with a comma"
        )
    return tuple(entries) if entries else None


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
    labelled, entries = _domain(keys, dim, folder), list(entries_of(keys))
    dim = labelled.domain.dim
    scope_of(dim, _definitions(keys))  # a faulty definition is named before the texts that use it
    data = ProblemData(
        name=keys.name,
        geometry=labelled.geometry,
        diffusion=_diffusion(keys.diffusion, dim),
        solution=keys.solution,
        source=keys.source,
        conditions=conditions_on(labelled, entries),
        define=_definitions(keys),
        convection=_convection(keys.convection, dim),
        reaction=keys.reaction,
        side_names=tuple(labelled.names.items()),
        domain_name=keys.domain_name or labelled.words,
        exact_numbers=tuple(sorted(keys.exact_numbers)),
    )
    _check_expressions(data, entries)
    conditions = {entry.place: entry.condition for entry in entries}
    data = replace(data, task=task.read(Given(keys, data, labelled, conditions)))
    _check_expressions(data, [])  # now with those of the task
    _warn_of_capitals(mapping, data, entries)
    return with_numbers_of_geometry(data, keys.geometry) if data.exact_values else data


def _texts_inside(data: ProblemData) -> list[tuple[str, str]]:
    """The expressions that hold inside the domain, each after its key."""
    texts: dict[str, Sequence[str | None]] = {
        "solution": [data.solution],
        "source": [data.source],
        "diffusion": [entry for row in data.diffusion for entry in row],
        "convection": data.convection or (),
        "reaction": [data.reaction],
        **{key: list(leaves(text, str)) for key, text in data.task.texts_inside.items()},
    }
    return [(f"problem.{key}", t) for key, listed in texts.items() for t in listed if t is not None]


def _texts_on_sides(entries: list[Entry]) -> list[tuple[str, str]]:
    """The expressions of the boundary conditions, each after its key."""
    return [(key, text) for e in entries for key, text in e.texts.items() if text is not None]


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
