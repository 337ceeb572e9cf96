"""Reading a study file, and expanding each of its studies into cases.

A study has the keys of a case, which all its runs share, and a *grid*: a list of values for each
key that varies. Every combination of these values gives one run, a *member* of the study, unless a
rule under `exclude` matches it. A key of the grid may be a dotted path into the case, such as
`stop.max_dofs` or `problem.define.NAME`, through any mapping whose keys the schema knows.
"""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.columns import PREDICTED_BOUND, names_of
from thbcore.expressions.tokens import standard_name
from thbcore.expressions.values import (
    Keys,
    choose,
    comparable,
    defined_name,
    fold,
    known_keys,
    listed,
    spelled,
)
from thbcore.runs.inputs.attainable_rate import attainable_rate
from thbcore.runs.inputs.resolve import resolve
from thbcore.runs.inputs.schema import CaseKeys, problem_keys
from thbcore.runs.inputs.text import parse_yaml, read_text
from thbcore.studies import paths
from thbcore.studies.names import label_of, run_name, study_slug
from thbcore.studies.offer import PER_ITERATION, PER_RUN, Offer
from thbcore.studies.own_outputs import checked_figure, checked_table, chosen_figures, read_outputs
from thbcore.support import limits
from thbcore.support.errors import InputError, at, excerpt

_DEFINE_PREFIX = "problem.define."  # begins the keys that vary one of the problem's own definitions
_OUTPUT_KEYS = ["subject", "figures", "tables", "standard_figures"]
_STUDY_KEYS = ["question", "grid", "exclude", *_OUTPUT_KEYS]
_CASE_KEYS = list(CaseKeys.model_fields)


@dataclass(frozen=True)
class Member:
    """One run of a study: its name, its case, and its place in the grid."""

    run: str
    case: Case
    labels: dict[str, str]  # for each key of the grid, the run's value as short text
    attainable_rate: float | None = None


@dataclass(frozen=True)
class Study:
    """A named set of runs, with the question that the user wants them to answer.

    Attributes:
        subject: the key of the grid that the study is about, if the user has named one.
        figures, tables: the user's own, by their names, each as its checked keys.
        standard_figures: the names of those that are drawn; None stands for all.
    """

    name: str
    slug: str  # the name in a form that is safe in paths
    members: list[Member]
    question: str = ""
    subject: str | None = None
    figures: dict[str, dict[str, Any]] = field(default_factory=dict)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    standard_figures: list[str] | None = None

    @cached_property
    def varied(self) -> list[str]:
        """The keys of the grid that take more than one value among the study's runs."""
        labels = [member.labels for member in self.members]
        return [key for key in labels[0] if len({run[key] for run in labels}) > 1]


def _key_paths(model: type[Keys], prefix: str = "") -> Iterator[str]:
    """The keys of a model and of the models inside it, the latter as dotted paths."""
    for name, entry in model.model_fields.items():
        yield (path := prefix + (entry.alias or name))
        annotation = problem_keys() if path == "problem" else entry.annotation
        is_union = get_origin(annotation) in (Union, UnionType)
        for kind in get_args(annotation) if is_union else [annotation]:
            if isinstance(kind, type) and issubclass(kind, Keys):
                yield from _key_paths(kind, f"{path}.")


def _grid_key(key: Any) -> str:
    """The standard spelling of a key of the grid. An unknown key raises InputError."""
    if fold(key).startswith(_DEFINE_PREFIX):
        with at("problem.define"):
            return _DEFINE_PREFIX + defined_name(key.split(".", 2)[-1])
    return choose(key, list(_key_paths(CaseKeys)), "key")


def _exclusions(rules: Any, values: dict[str, list[Any]]) -> list[dict[str, list[Any]]]:
    """The rules under `exclude`, each as a mapping from its keys to the values that it matches.

    `values` holds all that the study sets. A list in a rule matches both as a whole and by each of
    its entries, since a value such as a degree per direction is itself a list.
    """
    exclusions = []
    for rule in listed(rules) if rules else []:
        matches = {}
        for key, value in spelled(rule, _grid_key).items():
            if key not in values:
                raise InputError(f"the study does not set the key '{key}'")
            matches[key] = [comparable(value), *comparable(listed(value))]
        exclusions.append(matches)
    return exclusions


def _with_value(keys: dict[str, Any], path: str, value: Any, depth: int = 0) -> dict[str, Any]:
    """A copy of nested mappings, with a value put in at a path, from its part `depth` on.

    The value replaces a definition of the same name. Any other key may be given only once.
    """
    name, *inner = path.split(".")[depth:]
    is_definition = path.startswith(_DEFINE_PREFIX) and not inner
    spell = standard_name if is_definition else fold
    key = next((key for key in keys if spell(key) == name), name)
    if inner:
        if not isinstance(mapping := keys.get(key) or {}, dict):
            raise InputError(f"{path}: `{name}` must be a mapping for this")
        return keys | {key: _with_value(mapping, path, value, depth + 1)}
    if key in keys and not is_definition:
        raise InputError(f"the key '{path}' is given twice")
    return {other: keys[other] for other in keys if spell(other) != name} | {name: value}


def _question(value: Any) -> str:
    """A study's question as one line of printable text; empty if it has none."""
    if isinstance(value, dict | list):
        raise InputError("expected a sentence; put quotes around one with a colon or a bracket")
    text = "" if value is None else " ".join(str(value).split())
    if len(text) > limits.QUESTION:
        raise InputError(f"longer than the limit of {limits.QUESTION} characters")
    return "".join(c if c.isprintable() else "\ufffd" for c in text)


class _Grid:
    """The keys of one study, split into the fixed ones, the grid's axes and the exclusion rules."""

    def __init__(self, mapping: Any) -> None:
        self.fixed = known_keys(mapping, [*_STUDY_KEYS, *_CASE_KEYS])
        self.outputs = {key: self.fixed.pop(key, None) for key in _OUTPUT_KEYS}
        # For each key of the grid, the pairs of a value as it is written and its label.
        self.written: dict[str, list[tuple[Any, str]]] = {}
        with at("question"):
            self.question = _question(self.fixed.pop("question", None))
        rules = self.fixed.pop("exclude", None)
        with at("grid"):
            grid = spelled(self.fixed.pop("grid", None) or {}, _grid_key)
            self.axes = {key: listed(values) for key, values in grid.items()}
            for key, values in self.axes.items():
                if key in self.fixed:
                    raise InputError(f"the key '{key}' is given twice, in the grid and beside it")
                if not values:
                    raise InputError(f"{key}: the list is empty")
        with at("exclude"):
            self.rules = _exclusions(rules, self.axes | self.fixed)
        self.unused_rules = set(range(len(self.rules)))
        self.size = prod(map(len, self.axes.values()))

    def members(self, folder: Path) -> Iterator[Member]:
        """A member for each combination that is not excluded. Files are relative to `folder`.

        Rules that match a combination are removed from `unused_rules` on the way.
        """
        for entries in itertools.product(*map(enumerate, self.axes.values())):
            placed = dict(zip(self.axes, entries, strict=True))
            chosen = {key: value for key, (_, value) in placed.items()}
            given = self.fixed | chosen
            hits = [all(comparable(given[k]) in v for k, v in rule.items()) for rule in self.rules]
            self.unused_rules -= {number for number, hit in enumerate(hits) if hit}
            if any(hits):
                continue
            words = [f"{k} = {excerpt(v, 30).strip(chr(39))}" for k, v in chosen.items()]
            with at(f"with {', '.join(words)}") if words else nullcontext():
                keys = self.fixed
                for path in sorted(chosen, key=lambda path: path.count(".")):
                    keys = _with_value(keys, path, chosen[path])
                case = resolve(keys, folder)
            labels = {key: label_of(case, key, value, n) for key, (n, value) in placed.items()}
            for key, label in labels.items():
                if (chosen[key], label) not in (pairs := self.written.setdefault(key, [])):
                    pairs.append((chosen[key], label))
            yield Member(run_name(case), case, labels, attainable_rate(case, keys["problem"]))


def _study(name: str, grid: _Grid, folder: Path) -> Study:
    """The study of a grid, in which combinations that give the same run count once."""
    if not name.strip() or len(name) > 200 or not name.isprintable():
        raise InputError("a study's name is one line of at most 200 characters")
    members: dict[str, Member] = {}
    combinations = list(grid.members(folder))
    for member in combinations:
        members.setdefault(member.run, member)
    for number in sorted(grid.unused_rules):
        warnings.warn(f"study {excerpt(name)}: exclude[{number}] matches nothing", stacklevel=2)
    if not members:
        raise InputError("exclude: no combination is left")
    study = Study(name, study_slug(name), list(members.values()), grid.question)
    for key in Study(name, study.slug, combinations).varied:
        if key.startswith(_DEFINE_PREFIX) and key not in study.varied:
            warnings.warn(f"study {excerpt(name)}: varying {key} changes no run", stacklevel=2)
    return _with_outputs(study, grid)


def _with_outputs(study: Study, grid: _Grid) -> Study:
    """A study with its subject, and with its own figures and tables."""
    measures = [name for m in study.members for one in m.case.measure for name in one.columns]
    runs = [member.labels for member in study.members]
    tasks = dict.fromkeys(member.case.problem.task for member in study.members)
    added = names_of(*(member.case.problem.added_columns for member in study.members))
    added += names_of(*(task.computed_columns for task in tasks))
    measures += [PREDICTED_BOUND.name for member in study.members if member.case.lookahead > 1]
    per_iteration = [*PER_ITERATION, *added, *measures]
    per_run = [*PER_RUN, *added, *names_of(*(task.run_columns for task in tasks))]
    offer = Offer(dict.fromkeys(per_iteration), dict.fromkeys(per_run), runs, grid.written)
    with at("subject"):
        subject = grid.outputs["subject"] and offer.key(str(grid.outputs["subject"]))
    offer = replace(offer, subject=subject or None)
    with at("figures"):
        figures = read_outputs(grid.outputs["figures"], checked_figure, offer)
    with at("tables"):
        tables = read_outputs(grid.outputs["tables"], checked_table, offer)
    with at("standard_figures"):
        drawn = chosen_figures(grid.outputs["standard_figures"], tasks)
    return replace(
        study, subject=offer.subject, figures=figures, tables=tables, standard_figures=drawn
    )


def _studies_in(content: Any) -> Any:
    """The value of the key `studies`. Any other key is for the user's own rules."""
    if isinstance(content, dict) and "studies" in map(fold, content):
        for key, value in content.items():
            if fold(key) in _CASE_KEYS + _STUDY_KEYS:
                raise InputError(f"the key {excerpt(key)} belongs inside a study")
            is_study = isinstance(value, dict) and {"problem", "grid"} & {*value}
            if is_study and fold(key) != "studies":
                raise InputError(f"{excerpt(key)} looks like a study; indent it under `studies`")
        content = {key: value for key, value in content.items() if fold(key) == "studies"}
    return known_keys(content or {}, ["studies"]).get("studies")


def read_studies(path: Path) -> list[Study]:
    """The studies in a study file. Paths of geometry files are taken relative to that file."""
    folder = Path() if path == paths.COMPOSED else path.parent
    with at(path):
        given = _studies_in(parse_yaml(read_text(path, limits.CASE_BYTES)))
        if not isinstance(given, dict) or not given:
            raise InputError("studies: expected a name for each study, with its keys below it")
        grids, studies = {}, []
        for name, mapping in given.items():
            with at(f"study {excerpt(name)}"):
                grids[name] = _Grid(mapping)
        if (size := sum(grid.size for grid in grids.values())) > limits.RUNS:
            raise InputError(f"the grids have {size} combinations; the limit is {limits.RUNS} runs")
        for name, grid in grids.items():
            with at(f"study {excerpt(name)}"):
                studies.append(_study(name, grid, folder))
    return studies
