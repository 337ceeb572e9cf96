"""Dealing the runs of any grid out to panels with a few curves each."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from thbcore.figures.style import MOST_CURVES, literal
from thbcore.study.grid import Study
from thbcore.study.tables import Result

Item = TypeVar("Item")

SYMBOLS = {"degree": "$p$", "m": "$m$", "theta": r"$\theta$", "dim": "$d$", "gamma": r"$\gamma$"}
_SELF_EXPLAINING = ("problem", "marking", "basis", "estimator")
_OTHER_PROBLEMS = ("problem", "dim")  # their curves do not belong on one axis if there is a choice


@dataclass(frozen=True)
class Curve:
    """A run in a panel. Runs with the same label have the same style in all panels."""

    result: Result
    label: str
    style: int


@dataclass(frozen=True)
class Facet:
    """The runs that share a panel."""

    title: str
    curves: list[Curve]


def chunks(items: Sequence[Item], most: int) -> list[Sequence[Item]]:
    """The fewest parts of at most `most` items, about equal in size."""
    count = -(-len(items) // most)
    return [items[n * len(items) // count : (n + 1) * len(items) // count] for n in range(count)]


def describe(result: Result, keys: Iterable[str]) -> str:
    """A run's values of some keys, for matplotlib."""
    case = result.member.case
    labels = {"problem": case.problem.name, "dim": str(case.dim)} | result.member.labels
    words = {
        key: literal(labels[key]).replace("doerfler", "Dörfler").replace(" ", "\u00a0")
        for key in keys
    }
    return ", ".join(
        w if k in _SELF_EXPLAINING else f"{SYMBOLS.get(k, k.split('.')[-1])}\u00a0=\u00a0{w}"
        for k, w in words.items()
    )


def grouped(results: Sequence[Result], keys: Sequence[str]) -> list[list[Result]]:
    """The runs that agree in these keys."""
    groups: dict[tuple[str, ...], list[Result]] = {}
    for result in results:
        groups.setdefault(tuple(result.member.labels[key] for key in keys), []).append(result)
    return list(groups.values())


def wrapped(text: str) -> str:
    """A title that fits a panel."""
    return "\n".join(textwrap.wrap(text, 44 + 3 * text.count("$") // 2, break_long_words=False))


def facets_of(study: Study, results: Sequence[Result], first: Sequence[str]) -> list[Facet]:
    """Panels whose curves differ in as many keys as fit, taking the keys `first` first."""
    rest = [key for key in study.varied if key not in (*first, *_OTHER_PROBLEMS)]
    candidates = [key for key in (*first, *rest) if key in study.varied] or study.varied[-1:]
    inner = candidates[:1]
    for key in candidates[1:]:
        outer = [other for other in study.varied if other not in (*inner, key)]
        if len(inner) < 2 and max(map(len, grouped(results, outer))) <= MOST_CURVES:
            inner.append(key)
    outer = [key for key in study.varied if key not in inner]
    heading = [key for key in dict.fromkeys([*_OTHER_PROBLEMS, *outer]) if key not in inner]
    labels = list(dict.fromkeys(describe(result, inner) for result in results))
    facets = []
    for group in grouped(results, outer):
        for part in chunks(group, MOST_CURVES):
            named = [describe(result, inner) for result in part]
            order = labels if len(labels) <= MOST_CURVES else named
            curves = [
                Curve(r, label, order.index(label)) for r, label in zip(part, named, strict=True)
            ]
            facets.append(Facet(wrapped(describe(part[0], heading)), curves))
    return facets
