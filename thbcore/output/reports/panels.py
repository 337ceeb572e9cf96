"""Arranging the runs of a study in panels, and choosing their labels and styles.

The keys that a study varies are ranked by interest, and the first is its *main key*. A *facet* is
the set of runs in one panel: they differ in the main key and agree in all others. A *style* is the
number of a colour and its marker. The printed and the interactive charts share all these.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from thbcore.adaptivity.cases.case import per_direction
from thbcore.output.figures.style import COLOURS, literal
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.studies.columns import KEY_PREFIX, column
from thbcore.studies.grid import Study
from thbcore.studies.tables.results import Result, grouped

Item = TypeVar("Item")

MOST_CURVES = 6  # runs in one panel
# The values of these keys are shown without the key's name.
_SELF_EXPLAINING = ("problem", "marking", "basis", "estimator", "mark_by")
# Unless a study names its `subject`, its main key is the first of these that it varies. Keys that
# are not listed stand at "…". Those that change the problem itself, and the limits, come last.
_INTEREST = ("solver_tolerance", "estimator", "basis", "marking", "…", "theta", "m", "degree")
_LAST = ("problem.", "stop", "dim", "problem")
_SHOWN = {
    ("marking", "doerfler"): "Dörfler",
    ("regularity", "p-1"): "p − 1",
    ("mark_by", "goal"): "marking by the goal",
    ("mark_by", "energy"): "marking by energy",
}
# A usual value has its position in these lists as its style, so it looks the same in every study.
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
    """A run in a panel, with the number of its colour and marker."""

    result: Result
    style: int


@dataclass(frozen=True)
class Facet:
    """The runs of one panel, which agree in the keys `shared` and differ in `differing`."""

    shared: list[str]
    differing: list[str]
    curves: list[Curve]

    @property
    def problem(self) -> str:
        """The part of the title that says which problem the runs solve."""
        return describe(self.curves[0].result, filter(changes_problem, self.shared))

    def title(self, tex: bool = False) -> str:
        """The panel's title: the values that its runs share, for matplotlib if `tex` is set."""
        return describe(self.curves[0].result, self.shared, tex)


def chunks(items: Sequence[Item], most: int) -> list[Sequence[Item]]:
    """The items split into the fewest parts of at most `most` each, about equal in size."""
    count = -(-len(items) // most)
    return [items[n * len(items) // count : (n + 1) * len(items) // count] for n in range(count)]


def symbol(key: str, tex: bool = False) -> str:
    """The short name of a grid key, such as θ for "theta"; for matplotlib if `tex` is set."""
    _, words, in_tex, *_ = column(KEY_PREFIX + key)
    return (tex and in_tex) or words.replace(" ", "\u00a0")


def shown_label(key: str, label: str) -> str:
    """A value of a key as a reader gets to see it."""
    return _SHOWN.get((key, label), label)


def described(
    labels: dict[str, str], tex: bool = False, symbols: dict[str, str] | None = None
) -> str:
    """Some keys with their labels, such as "peak, p = 2"; for matplotlib if `tex` is set.

    `symbols` has the names of keys that are not to be shown as usual.
    """
    words = []
    for key, label in labels.items():
        value = literal(shown_label(key, label)) if tex else shown_label(key, label)
        name = (symbols or {}).get(key, "" if key in _SELF_EXPLAINING else symbol(key, tex))
        words.append(f"{name}\u00a0=\u00a0{value}" if name else value)
    return ", ".join(words)


def describe(result: Result, keys: Iterable[str], tex: bool = False) -> str:
    """A run's values of some keys in words."""
    case = result.member.case
    fixed = {
        "problem": case.problem.name,
        "dim": str(case.dim),
        "degree": per_direction(case.degree),
    }
    return described({key: (fixed | result.member.labels)[key] for key in keys}, tex)


def changes_problem(key: str) -> bool:
    """Whether runs that differ in a key solve different problems."""
    return key == "dim" or key.partition(".")[0] == "problem"


def by_interest(study: Study) -> list[str]:
    """The keys that a study varies, from its main key to the least interesting one."""

    def rank(key: str) -> int:
        if key == study.subject:
            return -1
        last = [n for n, start in enumerate(_LAST) if key.startswith(start)]
        return (
            len(_INTEREST) + last[0] if last else _INTEREST.index(key if key in _INTEREST else "…")
        )

    return sorted(study.varied, key=rank)


def styles(study: Study, key: str) -> dict[str, int]:
    """The number of a colour and marker for each label that `key` takes in a study."""
    return styles_of(key, [member.labels[key] for member in study.members])


def styles_of(key: str, values: Sequence[str]) -> dict[str, int]:
    """The number of a colour and marker for each of a key's labels.

    Numbers repeat only if there are more labels than colours.
    """
    labels = list(dict.fromkeys(values))
    if len(labels) > len(COLOURS):
        return {label: n % len(COLOURS) for n, label in enumerate(labels)}
    usual = _USUAL.get(key, [])
    usual_styles = {label: usual.index(label) for label in labels if label in usual}
    # The styles of absent usual values are given out last, since another study may use them.
    free = sorted(
        set(range(len(COLOURS))) - set(usual_styles.values()), key=lambda n: n < len(usual)
    )
    return usual_styles | dict(
        zip((label for label in labels if label not in usual_styles), free, strict=False)
    )


def facets_of(study: Study, results: Sequence[Result]) -> list[Facet]:
    """The panels of a study, each with a curve for every value of the main key.

    A panel that would have more than MOST_CURVES curves is split.
    """
    inner = by_interest(study)[:1]
    outer = [key for key in study.varied if key not in inner]
    # The panels of one problem follow each other, so that they can form a row.
    results = [r for group in grouped(results, list(filter(changes_problem, outer))) for r in group]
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
