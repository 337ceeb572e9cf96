"""Dealing the runs of any grid out to panels, whose curves differ in one key."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from thbcore.figures.style import COLOURS, literal
from thbcore.problem.case import per_direction
from thbcore.problem.catalogue import CATALOGUE
from thbcore.study.grid import Study
from thbcore.tables.gather import Result

Item = TypeVar("Item")

MOST_CURVES = 6
SYMBOLS = {  # as text and for matplotlib
    "degree": ("p", "$p$"),
    "m": ("m", "$m$"),
    "theta": ("θ", r"$\theta$"),
    "dim": ("d", "$d$"),
    "gamma": ("γ", r"$\gamma$"),
}
_SELF_EXPLAINING = ("problem", "marking", "basis", "estimator")
# A study is about the first of these that it varies. Other keys rank before the last two.
_INTEREST = ("solver_tolerance", "estimator", "basis", "marking", "theta", "m", "degree")
_OTHER_PROBLEMS = ("dim", "problem")
# Usual values keep their style from one study to the next.
_USUAL = {
    "degree": "2 3 4 5 1 6 7 8 9 10".split(),
    "m": "2 3 4 5 6 none".split(),
    "dim": "2 3 1 4 5 6".split(),
    "theta": "0.5 0.7 0.3 0.2 0.4 0.9 0.6 0.8 0.1 1".split(),
    "marking": ["doerfler", "uniform", "maximum"],
    "basis": ["THB", "HB"],
    "admissibility": ["T", "H"],
    "estimator": ["residual", "h-h/2"],
    "problem": list(CATALOGUE)[: len(COLOURS)],
}


@dataclass(frozen=True)
class Curve:
    """A run in a panel."""

    result: Result
    style: int


@dataclass(frozen=True)
class Facet:
    """The runs that share a panel: they agree in `shared`, and differ in `differing`."""

    shared: list[str]
    differing: list[str]
    curves: list[Curve]

    def title(self, tex: bool = False) -> str:
        """What the runs share."""
        return describe(self.curves[0].result, self.shared, tex)


def chunks(items: Sequence[Item], most: int) -> list[Sequence[Item]]:
    """The fewest parts of at most `most` items, about equal in size."""
    count = -(-len(items) // most)
    return [items[n * len(items) // count : (n + 1) * len(items) // count] for n in range(count)]


def symbol(key: str, tex: bool = False) -> str:
    """The short name of a key of the grid."""
    return SYMBOLS[key][tex] if key in SYMBOLS else key.split(".")[-1].replace("_", "\u00a0")


def describe(result: Result, keys: Iterable[str], tex: bool = False) -> str:
    """A run's values of some keys, as text or for matplotlib."""
    case, words = result.member.case, []
    fixed = {"problem": case.problem.name, "dim": case.dim, "degree": per_direction(case.degree)}
    for key in keys:
        value = str((fixed | result.member.labels)[key])
        value = "Dörfler" if (key, value) == ("marking", "doerfler") else value
        value = literal(value) if tex else value
        words.append(
            value if key in _SELF_EXPLAINING else f"{symbol(key, tex)}\u00a0=\u00a0{value}"
        )
    return ", ".join(words)


def grouped(results: Sequence[Result], keys: Sequence[str]) -> list[list[Result]]:
    """The runs that agree in these keys."""
    groups: dict[tuple[str, ...], list[Result]] = {}
    for result in results:
        groups.setdefault(tuple(result.member.labels[key] for key in keys), []).append(result)
    return list(groups.values())


def by_interest(study: Study) -> list[str]:
    """The keys that a study varies, beginning with the one that it is about."""
    others = [key for key in study.varied if key not in (*_INTEREST, *_OTHER_PROBLEMS)]
    return [key for key in (*_INTEREST, *others, *_OTHER_PROBLEMS) if key in study.varied]


def styles(study: Study, key: str) -> dict[str, int]:
    """The style of each value of a key. They repeat only if there are more values than styles."""
    labels = list(dict.fromkeys(member.labels[key] for member in study.members))
    if len(labels) > len(COLOURS):
        return {label: n % len(COLOURS) for n, label in enumerate(labels)}
    usual = _USUAL.get(key, [])
    found = {label: usual.index(label) for label in labels if label in usual}
    # Those of the usual values come last, since another study may use them.
    free = sorted(set(range(len(COLOURS))) - set(found.values()), key=lambda n: n < len(usual))
    return found | dict(zip((label for label in labels if label not in found), free, strict=False))


def facets_of(study: Study, results: Sequence[Result]) -> list[Facet]:
    """Panels with a curve for each value of the key that the study is about."""
    inner = by_interest(study)[:1]
    outer = [key for key in study.varied if key not in inner]
    shared = [k for k in dict.fromkeys(["problem", "dim", "degree", *outer]) if k not in inner]
    numbers = styles(study, *inner) if inner else {}
    return [
        Facet(
            shared,
            inner,
            [Curve(r, numbers[r.member.labels[inner[0]]] if inner else 0) for r in part],
        )
        for group in grouped(results, outer)
        for part in chunks(group, MOST_CURVES)
    ]
