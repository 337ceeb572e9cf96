"""Reading a study file, and expanding each of its studies into cases.

A study has the keys of a case, which all its runs share, and a *grid*: a list of values for each
key that varies. Every combination of these values gives one run, a *member* of the study, unless a
rule under `exclude` matches it. A key of the grid may be a dotted path into the case, such as
`stop.max_dofs` or `problem.define.NAME`.
"""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.columns import names_of
from thbcore.expressions.tokens import standard_name
from thbcore.expressions.values import (
    at,
    choose,
    comparable,
    defined_name,
    fold,
    known_keys,
    listed,
    spelled,
)
from thbcore.runs.inputs.rates import attainable_rate
from thbcore.runs.inputs.resolve import resolve
from thbcore.runs.inputs.schema import CaseKeys, StopKeys, problem_keys
from thbcore.runs.inputs.text import parse_yaml, read_text
from thbcore.studies import paths
from thbcore.studies.columns import PER_ITERATION, PER_RUN
from thbcore.studies.names import label_of, run_name, study_slug
from thbcore.studies.own_outputs import Offer, checked_figure, checked_table, read_outputs
from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt

_DEFINE_PREFIX = "problem.define."  # begins the keys that vary one of the problem's own definitions
_STUDY_KEYS = ["question", "grid", "exclude", "subject", "figures", "tables"]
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
    """

    name: str
    slug: str  # the name in a form that is safe in paths
    members: list[Member]
    question: str = ""
    subject: str | None = None
    figures: dict[str, dict[str, Any]] = field(default_factory=dict)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def varied(self) -> list[str]:
        """The keys of the grid that take more than one value among the study's runs."""
        return [
            key for key in self.members[0].labels if len({m.labels[key] for m in self.members}) > 1
        ]


def _grid_key(key: Any) -> str:
    """The standard spelling of a key of the grid. An unknown key raises InputError."""
    if fold(key).startswith(_DEFINE_PREFIX):
        with at("problem.define"):
            return _DEFINE_PREFIX + defined_name(key.split(".", 2)[-1])
    dotted = [f"problem.{inner}" for inner in problem_keys().model_fields]
    dotted += [f"stop.{inner}" for inner in StopKeys.model_fields]
    return choose(key, [*_CASE_KEYS, *dotted], "key")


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


def _redefined(problem: Any, name: str, value: Any) -> dict[str, Any]:
    """A copy of the mapping `problem`, with `name` set to `value` among its definitions."""
    if not isinstance(problem, dict):
        raise InputError(f"{_DEFINE_PREFIX}{name}: `problem` must be a mapping for this")
    key = next((key for key in problem if fold(key) == "define"), "define")
    given = problem.get(key) or {}
    if not isinstance(given, dict):
        return problem  # the check of the whole case reports this mistake
    others = {other: text for other, text in given.items() if standard_name(other) != name}
    return problem | {key: others | {name: value}}


def _combined(fixed: dict[str, Any], chosen: dict[str, Any]) -> dict[str, Any]:
    """The keys of one case: the study's `fixed` keys, and one `chosen` value per key of the grid.

    Dotted keys are moved into the nested mappings that they name.
    """
    keys = fixed | {key: value for key, value in chosen.items() if "." not in key}
    for path in (key for key in chosen if key.count(".") == 1):
        outer, inner = path.split(".")
        if not isinstance(keys.get(outer) or {}, dict):
            raise InputError(f"{path}: `{outer}` must be a mapping for this")
        if inner in map(fold, keys.get(outer) or {}):
            raise InputError(f"the key '{path}' is given twice")
        keys[outer] = {**(keys.get(outer) or {}), inner: chosen[path]}
    for path in (key for key in chosen if key.startswith(_DEFINE_PREFIX)):
        keys["problem"] = _redefined(
            keys.get("problem"), path.removeprefix(_DEFINE_PREFIX), chosen[path]
        )
    return keys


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
        self.outputs = {key: self.fixed.pop(key, None) for key in ("subject", "figures", "tables")}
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
        for positions in itertools.product(*(range(len(values)) for values in self.axes.values())):
            chosen = {
                key: values[n]
                for (key, values), n in zip(self.axes.items(), positions, strict=True)
            }
            given = self.fixed | chosen
            hits = [all(comparable(given[k]) in v for k, v in rule.items()) for rule in self.rules]
            self.unused_rules -= {number for number, hit in enumerate(hits) if hit}
            if any(hits):
                continue
            combination = ", ".join(
                f"{k} = {excerpt(v, 30).strip(chr(39))}" for k, v in chosen.items()
            )
            try:
                keys = _combined(self.fixed, chosen)
                case = resolve(keys, folder)
            except InputError as error:
                raise InputError(
                    f"with {combination}: {error}" if combination else str(error)
                ) from None
            labels = {
                key: label_of(case, key, chosen[key], n)
                for key, n in zip(chosen, positions, strict=True)
            }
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
    of_tasks = names_of(*(task.columns for task in tasks))
    per_iteration = [*PER_ITERATION, *of_tasks, *measures]
    per_run = [*PER_RUN, *of_tasks, *names_of(*(task.run_columns for task in tasks))]
    offer = Offer(dict.fromkeys(per_iteration), dict.fromkeys(per_run), runs, grid.written)
    with at("subject"):
        subject = grid.outputs["subject"] and offer.key(str(grid.outputs["subject"]))
    offer = replace(offer, subject=subject or None)
    with at("figures"):
        figures = read_outputs(grid.outputs["figures"], checked_figure, offer)
    with at("tables"):
        tables = read_outputs(grid.outputs["tables"], checked_table, offer)
    return replace(study, subject=subject or None, figures=figures, tables=tables)


def _studies_in(content: Any) -> Any:
    """The value of the key `studies`. Any other key is for the user's own rules."""
    if isinstance(content, dict) and "studies" in map(fold, content):
        for key, value in content.items():
            if fold(key) in _CASE_KEYS + _STUDY_KEYS:
                raise InputError(f"the key {excerpt(key)} belongs inside a study")
            if (
                fold(key) != "studies"
                and isinstance(value, dict)
                and {"problem", "grid"} & {*value}
            ):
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
