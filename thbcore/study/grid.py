"""A study file, expanded into the cases of its grids."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

from thbcore.expressions.grammar import standard_name
from thbcore.inputs.resolve import resolve
from thbcore.inputs.schema import CaseKeys, ProblemKeys, StopKeys
from thbcore.inputs.text import parse_yaml, read_text
from thbcore.inputs.values import at, choose, defined_name, fold, known_keys, listed, real, spelled
from thbcore.problem.case import Case
from thbcore.study.attainable import attainable_rate
from thbcore.study.names import label_of, run_name, study_slug
from thbcore.support import limits
from thbcore.support.errors import InputError, excerpt

_DEFINED = "problem.define."
_CASE_KEYS = list(CaseKeys.model_fields)
_GRID_KEYS = [
    *_CASE_KEYS,
    *(f"problem.{key}" for key in ProblemKeys.model_fields),
    *(f"stop.{key}" for key in StopKeys.model_fields),
]


@dataclass(frozen=True)
class Member:
    """A run of a study, with its value of each key of the grid as short text."""

    run: str
    case: Case
    labels: dict[str, str]
    attainable_rate: float | None = None


@dataclass(frozen=True)
class Study:
    """A study. `slug` is its name as it appears in paths."""

    name: str
    slug: str
    members: list[Member]
    question: str = ""

    @property
    def varied(self) -> list[str]:
        """The keys that take more than one value."""
        return [
            key for key in self.members[0].labels if len({m.labels[key] for m in self.members}) > 1
        ]


def _grid_key(key: Any) -> str:
    if fold(key).startswith(_DEFINED):
        with at("problem.define"):
            return _DEFINED + defined_name(key.split(".", 2)[-1])
    return choose(key, _GRID_KEYS, "key")


def _comparable(value: Any) -> Any:
    """A value such that 0.50 equals 0.5, and Peak equals peak."""
    if isinstance(value, list):
        return [_comparable(entry) for entry in value]
    if isinstance(value, dict):
        return {fold(key): _comparable(entry) for key, entry in value.items()}
    try:
        return real(value)
    except InputError:
        return fold(value)


def _exclusions(rules: Any, values: dict[str, list[Any]]) -> list[dict[str, list[Any]]]:
    """For each rule, the values of each key that it matches."""
    result = []
    for rule in listed(rules) if rules else []:
        matches = {}
        for key, value in spelled(rule, _grid_key).items():
            if key not in values:
                raise InputError(f"the study does not set the key '{key}'")
            matches[key] = [_comparable(value), *_comparable(listed(value))]
        result.append(matches)
    return result


def _redefined(problem: Any, name: str, value: Any) -> dict[str, Any]:
    """A problem in which a name has this value, whether it had one before or not."""
    if not isinstance(problem, dict):
        raise InputError(f"{_DEFINED}{name}: `problem` must be a mapping for this")
    key = next((key for key in problem if fold(key) == "define"), "define")
    given = problem.get(key) or {}
    if not isinstance(given, dict):
        return problem  # refused with the rest of the case
    others = {other: text for other, text in given.items() if standard_name(other) != name}
    return problem | {key: others | {name: value}}


def _combined(fixed: dict[str, Any], chosen: dict[str, Any]) -> dict[str, Any]:
    keys = fixed | {key: value for key, value in chosen.items() if "." not in key}
    for path in (key for key in chosen if key.count(".") == 1):
        outer, inner = path.split(".")
        if not isinstance(keys.get(outer) or {}, dict):
            raise InputError(f"{path}: `{outer}` must be a mapping for this")
        if inner in map(fold, keys.get(outer) or {}):
            raise InputError(f"the key '{path}' is given twice")
        keys[outer] = {**(keys.get(outer) or {}), inner: chosen[path]}
    for path in (key for key in chosen if key.startswith(_DEFINED)):
        keys["problem"] = _redefined(keys.get("problem"), path.removeprefix(_DEFINED), chosen[path])
    return keys


def _question(value: Any) -> str:
    if isinstance(value, dict | list):
        raise InputError("expected a sentence; put quotes around one with a colon or a bracket")
    text = "" if value is None else " ".join(str(value).split())
    if len(text) > limits.QUESTION:
        raise InputError(f"longer than the limit of {limits.QUESTION} characters")
    return "".join(c if c.isprintable() else "\ufffd" for c in text)


class _Grid:
    def __init__(self, mapping: Any) -> None:
        self.fixed = known_keys(mapping, ["question", "grid", "exclude", *_CASE_KEYS])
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
        self.unused = set(range(len(self.rules)))
        self.size = prod(map(len, self.axes.values()))

    def members(self, folder: Path) -> Iterator[Member]:
        for places in itertools.product(*(range(len(values)) for values in self.axes.values())):
            chosen = {
                key: values[n] for (key, values), n in zip(self.axes.items(), places, strict=True)
            }
            given = self.fixed | chosen
            hits = [all(_comparable(given[k]) in v for k, v in rule.items()) for rule in self.rules]
            self.unused -= {number for number, hit in enumerate(hits) if hit}
            if any(hits):
                continue
            words = ", ".join(f"{k} = {excerpt(v, 30).strip(chr(39))}" for k, v in chosen.items())
            try:
                keys = _combined(self.fixed, chosen)
                case = resolve(keys, folder)
            except InputError as error:
                raise InputError(f"with {words}: {error}" if words else str(error)) from None
            labels = {
                key: label_of(case, key, chosen[key], n)
                for key, n in zip(chosen, places, strict=True)
            }
            yield Member(run_name(case), case, labels, attainable_rate(case, keys["problem"]))


def _study(name: str, grid: _Grid, folder: Path) -> Study:
    if not name.strip() or len(name) > 200 or not name.isprintable():
        raise InputError("a study's name is one line of at most 200 characters")
    members: dict[str, Member] = {}
    combinations = list(grid.members(folder))
    for member in combinations:
        members.setdefault(member.run, member)
    for number in sorted(grid.unused):
        warnings.warn(f"study {excerpt(name)}: exclude[{number}] matches nothing", stacklevel=2)
    if not members:
        raise InputError("exclude: no combination is left")
    study = Study(name, study_slug(name), list(members.values()), grid.question)
    for key in Study(name, study.slug, combinations).varied:
        if key.startswith(_DEFINED) and key not in study.varied:
            warnings.warn(f"study {excerpt(name)}: varying {key} changes no run", stacklevel=2)
    return study


def read_studies(path: Path) -> list[Study]:
    """The studies of a file. Geometry files are relative to it."""
    with at(path):
        given = known_keys(parse_yaml(read_text(path, limits.CASE_BYTES)) or {}, ["studies"]).get(
            "studies"
        )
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
                studies.append(_study(name, grid, path.parent))
    return studies
