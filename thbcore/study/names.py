"""Names of runs and studies that are safe in any path, and short labels for values."""

import hashlib
import json
import re
from dataclasses import replace
from functools import lru_cache
from typing import Any

from thbcore.expressions.graph import Node, ordered
from thbcore.inputs.methods import REFINEMENTS, SOLVERS
from thbcore.problem.case import Case, ProblemData, Stop, per_direction
from thbcore.problem.method import RESIDUAL_ESTIMATOR


def digest(value: Any, length: int = 8) -> str:
    """A fingerprint of plain data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]


def _slug(text: str, length: int) -> str:
    return re.sub(r"[^a-z0-9_]+", "-", text.lower())[:length].strip("-_")


def study_slug(name: str) -> str:
    """The name itself if it is plain; else its plain part and a fingerprint."""
    slug = _slug(name, 60)
    return slug if slug == name else f"{slug or 'study'}-{digest(name, 6)}"


@lru_cache(maxsize=256)
def _fingerprint(expression: Node) -> str:
    prints: dict[Node, str] = {}
    for node in ordered([expression]):
        prints[node] = digest(
            [node.operation, float(node.value) + 0.0, [prints[a] for a in node.arguments]], 32
        )
    return prints[expression]


def _meaning(value: Any, problem: ProblemData) -> Any:
    """A value with a fingerprint for each expression, which ignores how that is spelled."""
    if isinstance(value, dict):
        return {key: _meaning(entry, problem) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_meaning(entry, problem) for entry in value]
    return _fingerprint(problem.parse(value)) if isinstance(value, str) else value


def run_name(case: Case) -> str:
    """The main parameters, then a fingerprint of all that determines the run."""
    keys = case.as_mapping()
    problem = keys["problem"]
    problem.pop("define", None)  # definitions count through the expressions that use them
    for key in problem.keys() - {"name", "geometry"}:
        problem[key] = _meaning(problem[key], case.problem)
    marking = {
        "doerfler": f"theta{case.theta:g}",
        "maximum": f"maximum{case.theta:g}",
        "uniform": "uniform",
    }
    name = _slug(case.problem.name, 30) or "problem"
    estimator = "" if case.estimator == RESIDUAL_ESTIMATOR else "_" + _slug(case.estimator.name, 20)
    estimator += "".join("_" + _slug(m.name, 20) for m in (case.solver, case.refinement) if m)
    space = f"d{case.dim}_p{per_direction(case.degree)}_m{case.m or 'none'}"
    return f"{name}_{space}_{marking.get(case.marking, 'own')}{estimator}_{digest(keys, 10)}"


def family_name(case: Case) -> str:
    """A name that the runs share whose cases differ only in `stop`."""
    return run_name(replace(case, stop=Stop()))


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_words(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        return "[" + ", ".join(map(_words, value)) + "]"
    return " ".join(str(value).split())


def label_of(case: Case, key: str, given: Any, place: int) -> str:
    """A short text for the value of a grid key; `place` is its position in the grid's list."""
    value = getattr(case, key, ...)
    if key in ("degree", "regularity", "elements"):
        return per_direction(getattr(case, key))
    if key == "problem":
        return (
            case.problem.name
            if not isinstance(given, dict) or case.problem.name != "custom"
            else f"custom {place + 1}"
        )
    if key in ("solver", "refinement"):
        return str(value or {"solver": SOLVERS, "refinement": REFINEMENTS}[key][0])
    if key == "marking" and case.marker and case.marker.label:
        return case.marker.label
    if key in ("estimator", "measure"):
        return ", ".join(map(str, value if isinstance(value, tuple) else [value])) or "none"
    if key == "solver_tolerance" and value is None:
        return "exact"
    if isinstance(value, float):
        return f"{value:.12g}"
    if value is None or isinstance(value, int | str):
        return str(value).replace("None", "none")
    text = _words(given)
    return text if len(text) <= 24 else f"{text[:17]}… #{place + 1}"
