"""Names of runs and studies that are safe in any path, and short labels for values.

A *run* is the adaptive loop for one case. A *study* is a set of runs whose *grid* lists several
values for some keys of a case. A run's name ends in a hash of its case, so that equal cases share
their files and different ones do not.
"""

import hashlib
import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from math import isnan, nan
from typing import Any

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Case, Stop, per_direction
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.expressions.definitions import parse_defined
from thbcore.expressions.graph import Node, ordered
from thbcore.expressions.values import real
from thbcore.runs.inputs.method_keys import BUILT_IN
from thbcore.support.errors import InputError


def digest(value: Any, length: int = 8) -> str:
    """The first `length` hexadecimal digits of the SHA-256 hash of data that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]


def _slug(text: str, length: int) -> str:
    """A text in lower case and cut to `length`, with hyphens for what is unsafe in a path."""
    return re.sub(r"[^a-z0-9_]+", "-", text.lower())[:length].strip("-_")


def study_slug(name: str) -> str:
    """A study's name for use in paths. If it has to be altered, a hash keeps it distinct."""
    slug = _slug(name, 60)
    return slug if slug == name else f"{slug or 'study'}-{digest(name, 6)}"


def study_links(names: dict[str, str]) -> dict[str, str]:
    """The slugs of some studies, by the names of the links to their folders that a user can guess.

    A link has its study's name, with a hyphen for what is unsafe in a path. There is none where it
    would be the slug itself, or where a file system that ignores case could confuse two studies.

    Args:
        names: the name of each study, by its slug.
    """
    links = {slug: re.sub(r"[^\w-]+", "-", name).strip("-") for slug, name in names.items()}
    taken = Counter(name.casefold() for name in (*links, *links.values(), ""))
    return {link: slug for slug, link in links.items() if taken[link.casefold()] == 1}


@lru_cache(maxsize=256)
def _fingerprint(expression: Node) -> str:
    """A hash of an expression's graph, which does not depend on how its text is spelled."""
    hashes: dict[Node, str] = {}
    for node in ordered([expression]):
        arguments = [hashes[a] for a in node.arguments]
        hashes[node] = digest([node.operation, float(node.value) + 0.0, arguments], 32)
    return hashes[expression]


def _with_fingerprints(value: Any, problem: ProblemData) -> Any:
    """The value of a problem's key, with each expression in it replaced by its hash."""
    if isinstance(value, dict):
        return {key: _with_fingerprints(entry, problem) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_with_fingerprints(entry, problem) for entry in value]
    scope = problem.domain.space_dim, problem.define, problem.equation.unknowns
    with suppress(InputError):  # a word, such as "free", is no expression and stays
        return _fingerprint(parse_defined(value, *scope)) if isinstance(value, str) else value
    return value


def run_name(case: Case) -> str:
    """The name of a case's run: its main parameters, then a hash of all that determines it."""
    keys = case.as_mapping()
    problem = keys["problem"]
    # Definitions count through the expressions that use them, and names do not count.
    for key in ("define", "side_names", "domain_name"):
        problem.pop(key, None)
    for key in problem.keys() - {"name", "geometry"}:
        problem[key] = _with_fingerprints(problem[key], case.problem)
    words = {"doerfler": f"theta{case.theta:g}", "maximum": f"maximum{case.theta:g}"}
    marking = "uniform" if case.marking == "uniform" else words.get(case.marking, "own")
    name = _slug(case.problem.name, 30) or "problem"
    methods = "" if case.estimator == RESIDUAL_ESTIMATOR else "_" + _slug(case.estimator.name, 20)
    methods += "".join(
        "_" + _slug(m.name, 20) for m in (case.solver, case.refinement, case.norm) if m
    )
    methods += "_functions" if case.marks_functions else ""
    methods += f"_ahead{case.lookahead}" if case.lookahead > 1 else ""
    space = f"d{case.dim}_p{per_direction(case.degree)}_m{case.m or 'none'}"
    return f"{name}_{space}_{marking}{methods}_{digest(keys, 10)}"


def family_name(case: Case) -> str:
    """A name shared by all runs whose cases differ only in `stop`."""
    return run_name(replace(case, stop=Stop()))


def _one_line(value: Any) -> str:
    """A value with its nested lists and mappings as one line of text."""
    if isinstance(value, dict):
        return ", ".join(f"{key} {_one_line(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        return "[" + ", ".join(map(_one_line, value)) + "]"
    return " ".join(str(value).split())


def number_of(label: Any) -> float:
    """The number that a label such as "3pi/2" stands for, or NaN if it is no number."""
    try:
        return real(label)
    except InputError:
        return nan


def label_of(case: Case, key: str, given: Any, place: int) -> str:
    """A short text for the value that a key of a study's grid has in a case.

    `given` is the value as the user wrote it, and `place` its index in the grid's list. The index
    tells apart values that have no name or are too long to show.
    """
    value = getattr(case, key, ...)
    if key == "regularity" and given is None:
        return "p-1"  # one label for all degrees, so that these runs form one curve
    if key in ("degree", "regularity", "elements"):
        return per_direction(getattr(case, key))
    if key == "problem":
        has_name = not isinstance(given, dict) or case.problem.name != "custom"
        return case.problem.name if has_name else f"custom {place + 1}"
    if key in ("solver", "refinement", "norm"):
        return str(value or BUILT_IN[key][0])
    if key == "marking" and case.marker and case.marker.label:
        return case.marker.label
    if key == "mark_by" and value == Case.mark_by:
        return "goal" if given == "goal" and case.problem.task.steers_marking else "elements"
    if key in ("estimator", "measure"):
        return ", ".join(map(str, value if isinstance(value, tuple) else [value])) or "none"
    if key == "solver_tolerance" and value is None:
        return "exact"
    if isinstance(value, float):
        return f"{value:.12g}"
    if value is None or isinstance(value, int | str):
        return str(value).replace("None", "none")
    text = _one_line(given)
    if len(text) <= 24:
        return text
    return f"{text[:17]}… #{place + 1}" if isnan(number_of(text)) else repr(number_of(text))
