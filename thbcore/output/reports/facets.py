"""Arranging the runs of a study in panels, and choosing their labels and styles.

A run is given by its row of the summary. Its *label* for a key of the grid is its value as a short
text. A *facet* is the set of runs in one panel. A *style* is the number of a colour and its marker.
The printed and the interactive charts share all these.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from thbcore.output.figures.style import COLOURS, literal
from thbcore.runs.inputs.catalogue import CATALOGUE
from thbcore.studies.offer import KEY_PREFIX, column
from thbcore.support.arrays import Item, grouped_by

RunRow = dict[Any, Any]
"""A run's row of the summary."""

MOST_CURVES = 6  # in one panel
# The values of these keys are shown without the key's name.
_SELF_EXPLAINING = ("problem", "marking", "basis", "estimator", "mark_by")
_SHOWN = {
    ("marking", "doerfler"): "Dörfler",
    ("regularity", "p-1"): "p − 1",
    ("mark_by", "goal"): "marking by the goal",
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


class Facet(NamedTuple):
    """The runs of one panel."""

    shared: dict[str, str]  # the labels in which they agree, for its title
    curves: list[list[RunRow]]  # the runs on each curve

    @property
    def problem(self) -> str:
        """The part of the title that says which problem the runs solve."""
        return described({key: self.shared[key] for key in filter(changes_problem, self.shared)})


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
    return _SHOWN.get((key, label), f"marking by {label}" if key == "mark_by" else label)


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


def labels_of(run: RunRow, keys: Iterable[str]) -> dict[str, str]:
    """A run's labels for some keys. One that is not in the grid must be a column of the summary."""
    in_grid = {key: run.get(KEY_PREFIX + key) for key in keys}
    return {key: str(run[key] if pd.isna(label) else label) for key, label in in_grid.items()}


def grouped(runs: Iterable[RunRow], keys: Sequence[str]) -> list[list[RunRow]]:
    """Some runs split into groups, within each of which they agree in all of `keys`."""
    return list(grouped_by(runs, lambda run: tuple(labels_of(run, keys).values())).values())


def changes_problem(key: str) -> bool:
    """Whether runs that differ in a key solve different problems, or measure other errors."""
    return key in ("dim", "norm") or key.partition(".")[0] == "problem"


def styles_of(key: str, values: Sequence[str]) -> dict[str, int]:
    """The number of a colour and marker for each of a key's labels.

    Numbers repeat only if there are more labels than colours.
    """
    labels = list(dict.fromkeys(values))
    if len(labels) > len(COLOURS):
        return {label: n % len(COLOURS) for n, label in enumerate(labels)}
    usual = _USUAL.get(key, [])
    styles = {label: usual.index(label) for label in labels if label in usual}
    # The styles of absent usual values are given out last, since another study may use them.
    free = sorted(set(range(len(COLOURS))) - set(styles.values()), key=lambda n: n < len(usual))
    others = [label for label in labels if label not in usual]
    return styles | dict(zip(others, free, strict=False))


def facets_of(
    runs: Sequence[RunRow], curves: Sequence[str], panels: Sequence[str], along: str = ""
) -> list[Facet]:
    """The panels of a figure with `auto`, whose titles also name the problem, d and p.

    The panels of one problem follow each other, so that they can form a row. A panel that would
    have more than MOST_CURVES curves is split.

    Args:
        curves, panels: the keys of the grid that tell these apart.
        along: a key that varies along each curve.
    """
    runs = [run for group in grouped(runs, list(filter(changes_problem, panels))) for run in group]
    shared = [key for key in ("problem", "dim", "degree", *panels) if key not in (*curves, along)]
    return [
        Facet(labels_of(group[0], shared), list(part))
        for group in grouped(runs, panels)
        for part in chunks(grouped(group, curves), MOST_CURVES)
    ]
