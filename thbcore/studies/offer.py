"""What a study offers to its figures and tables: columns by their names, and runs by their labels.

The columns are those of adaptivity/columns.py, those of equations and tasks, and the keys of a
study's grid. A study file is checked against these names before anything is solved.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from thbcore.adaptivity import columns
from thbcore.adaptivity.audit.findings import TWINS, without_twin_ending
from thbcore.adaptivity.columns import COLUMNS, TEXT, Column, names_of
from thbcore.equations import EQUATIONS
from thbcore.expressions.values import choose, comparable, fold, listed
from thbcore.studies.formulas import (
    column_of,
    columns_in,
    expression_of,
    is_formula,
    rate_in,
    renamed,
)
from thbcore.support.errors import InputError, at, excerpt
from thbcore.tasks import TASKS

KEY_PREFIX = "grid."  # the summary has a column with this prefix for each key of the grid
# These keys of a case are shown by a symbol.
SYMBOLS = {
    **{name: COLUMNS[name] for name in ("degree", "m", "theta", "dim")},
    "mark_by": Column("mark_by", "indicators", "indicators"),
    "grid.gamma": Column("grid.gamma", "γ", r"$\gamma$"),
}

MEASURED, OF_CASE = names_of(columns.MEASURED), names_of(columns.OF_CASE)
TEXTS = tuple(name for name, one in COLUMNS.items() if one.form == TEXT)
PER_ITERATION = (
    *names_of(columns.HISTORY, columns.COMPUTED, columns.DETAILS, columns.OF_STUDY),
    *MEASURED,
)
_WITH_TWINS = (*MEASURED, "C_up_sharp", "Lambda0_sharp", *names_of(columns.EXTREMES))
PER_RUN = (
    *OF_CASE,
    *"levels dofs work total_steps seconds error estimator".split(),  # the last values, or the sums
    *names_of(columns.OF_RUN),
    *(name + ending for name in _WITH_TWINS for ending in ("", *TWINS)),
)
# A user may take these words from a figure or a paper. The spelling would not lead to the column.
_OTHER_WORDS = {"unknowns": "dofs", "n": "dofs", "k": "iteration", "p": "degree", "order": "eoc"}
_LETTERS = {"N": "dofs", "p": "degree", "d": "dim"}  # what these stand for inside a formula
_LABELS_OF_NULL = ("none", "exact", "p-1")  # what the value null of some keys is shown as
# Unless a study names its `subject`, its main key is the first of these that it varies. Keys that
# are not listed stand at "…". Those that change the problem itself, and the limits, come last.
_INTEREST = ("solver_tolerance", "estimator", "basis", "marking", "…", "theta", "m", "degree")
_LAST = ("problem.", "stop", "norm", "dim", "problem")


def _entry(name: str) -> Column:
    """The entry of a column, or an entry with nothing but its name."""
    added = (part.column(name) for part in (*EQUATIONS, *TASKS))
    known = COLUMNS.get(name) or SYMBOLS.get(name) or SYMBOLS.get(name.removeprefix(KEY_PREFIX))
    return known or next(filter(None, added), Column(name))


def column(name: str) -> Column:
    """How a column is shown. One without a heading has its name as that, and no `tex`."""
    if is_formula(name):
        with suppress(InputError):  # a user's own column may have any name
            return column_of(name, column)
    if (own := _entry(name)).words:
        return own._replace(name=name, tex=own.tex or own.words)
    base = _entry(without_twin_ending(name))
    if not base.words or base.name in SYMBOLS:
        words = name.split(".")[-1].removesuffix("_name").replace("_", " ")
        return Column(name, words, empty=own.empty or base.empty)
    ending = name.removeprefix(base.name).replace("_dofs", " at N").replace("_", " ")
    tex = (base.tex or base.words) + ending.replace("N", "$N$")
    twin = base._replace(name=name, words=base.words + ending, tex=tex, rate="")
    return twin._replace(form="d", log=True) if name.endswith("_dofs") else twin


def by_interest(keys: Sequence[str], subject: str | None) -> list[str]:
    """Some keys of a grid in the order of their interest. The first is the *main key*."""

    def rank(key: str) -> int:
        if key == subject:
            return -1
        last = [n for n, start in enumerate(_LAST) if key.startswith(start)]
        place = _INTEREST.index(key if key in _INTEREST else "…")
        return len(_INTEREST) + last[0] if last else place

    return sorted(keys, key=rank)


@dataclass(frozen=True)
class Offer:
    """What a study has for its figures and tables to choose from.

    Attributes:
        runs: for each run, its label for each key of the grid.
        written: for each key, pairs of a value as the study file writes it and its label.
        subject: the key of the grid that the study is about, if the user has named one.
    """

    per_iteration: Collection[str]
    per_run: Collection[str]
    runs: Sequence[dict[str, str]]
    written: dict[str, list[tuple[Any, str]]] = field(default_factory=dict)
    subject: str | None = None

    def key(self, name: str) -> str:
        """The key of the grid that a user means."""
        if not self.runs[0]:
            raise InputError(f"the study has no grid, so it has no key {excerpt(name)}")
        name = name.removeprefix(KEY_PREFIX)
        # A dotted key may be given by its last part, if no other key ends in that.
        endings = [key for key in self.runs[0] if key.endswith(f".{name.lower()}")]
        if len(endings) == 1 and name not in self.runs[0]:
            return endings[0]
        return choose(name, self.runs[0], "key of the grid")

    def column(self, name: str) -> str:
        """The column that a user means. It may be a formula of others."""
        try:
            return self._plain_column(name)
        except InputError:
            if not is_formula(name):
                raise
        function, inner = rate_in(name)
        if function and self._is_plain(inner):
            formula = self._number_column(inner)
        else:
            expression_of(inner)  # its faults are named as they are typed
            formula = renamed(" ".join(inner.split()), self._number_column)
        if function and not self.has_iterations(formula):
            raise InputError(f"{excerpt(name)}: a rate needs a column of the iterations")
        # Without parentheses, a spreadsheet would compute a heading that begins with a sign, and we
        # would take one that begins like a key of the grid for a label.
        is_bare = not (function or formula.startswith(("+", "-", KEY_PREFIX)))
        return formula if is_bare else f"{function}({formula})"

    def has_iterations(self, name: str) -> bool:
        """Whether a column has a value for each iteration. Each has one for a whole run."""
        used = [name] if name in self.per_iteration else columns_in(name)
        return rate_in(name)[0] != "rate" and any(one in self.per_iteration for one in used)

    def _is_plain(self, name: str) -> bool:
        return not is_formula(name) or fold(name) in map(fold, self.per_iteration)

    def _number_column(self, name: str) -> str:
        """A column in a formula. That may use the symbols N, p and d."""
        is_known = name in self.per_iteration or name in self.per_run
        found = self._plain_column(name if is_known else _LETTERS.get(name, name))
        if (short := found.removeprefix(KEY_PREFIX)) in TEXTS:
            raise InputError(f"'{short}' is a text, and no number")
        return short if short in ("degree", "m", "theta", "dim") else found

    def _plain_column(self, name: str) -> str:
        keys = {key: KEY_PREFIX + key for key in self.runs[0]}
        known = {**keys, **{c: c for c in (*keys.values(), *self.per_iteration, *self.per_run)}}
        if name not in known and (meant := _OTHER_WORDS.get(fold(name))):
            raise InputError(f"unknown column {excerpt(name)}; did you mean '{meant}'?")
        found = name if name in known else choose(name, known, "column")
        # A key is shown by its label, unless the name also is that of a computed figure.
        is_label = found in keys and found not in ("estimator", "elements", "gamma")
        return keys[found] if is_label else known[found]

    def labels_for(self, key: str, value: Any) -> list[str]:
        """The labels of a key that a value under `where` stands for. A list stands for several."""
        labels = list(dict.fromkeys(run[key] for run in self.runs))
        pairs = [*self.written.get(key, []), *zip(labels, labels, strict=True)]
        pairs += [(None, label) for label in labels if label in _LABELS_OF_NULL]

        def matching(one: Any) -> list[str]:
            return [label for given, label in pairs if comparable(given) == comparable(one)]

        if found := matching(value):
            return found
        for one in listed(value):
            if not matching(one):
                raise InputError(f"no run has {excerpt(one)}; there are {', '.join(labels[:12])}")
        return [label for one in listed(value) for label in matching(one)]

    def selected(self, where: dict[str, Any]) -> tuple[dict[str, list[str]], list[dict[str, str]]]:
        """The key `where` in terms of labels, and the runs that it picks."""
        labels = {}
        with at("where"):
            for name, value in where.items():
                key = self.key(name)
                with at(key):
                    labels[key] = list(dict.fromkeys(self.labels_for(key, value)))
            runs = [run for run in self.runs if all(run[k] in labels[k] for k in labels)]
            if not runs:
                raise InputError("no run has all these values")
        return labels, runs
