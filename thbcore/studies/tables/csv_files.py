"""Writing tables as CSV files, and reading those of a study folder back as data frames.

A spreadsheet must take no text for a formula. So a text that begins with =, +, - or @ is written
with an apostrophe in front, its *guard*. So is a text that has only apostrophes before such a sign,
so that reading can tell the guard from the text.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from thbcore.studies import paths
from thbcore.studies.names import number_of
from thbcore.studies.offer import KEY_PREFIX, OF_CASE, PER_ITERATION, PER_RUN, Offer
from thbcore.support.errors import InputError, excerpt
from thbcore.support.files import write_text

_WRITTEN_PREFIX = "written."  # of the columns that keep labels such as "3pi/2"
_NEEDS_GUARD = re.compile(r"'*\s*[-=+@]")


def _with_texts(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """A copy of a data frame with `change` applied to each string in it."""
    names = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    changed = {
        name: frame[name].map(lambda v: change(v) if isinstance(v, str) else v) for name in names
    }
    return pd.DataFrame({name: changed.get(name, frame[name]) for name in frame})


def _is_decimal(text: object) -> bool:
    """Whether any program reads a text as a number."""
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", str(text), re.ASCII))


def _needs_guard(text: str) -> bool:
    return bool(_NEEDS_GUARD.match(text)) and not _is_decimal(text)


def as_decimals(labels: pd.Series) -> pd.Series:
    """Labels, with each one that is a formula for a number, such as "3pi/2", as a decimal."""

    def decimal(label: object) -> object:
        is_formula = isinstance(label, str) and not _is_decimal(label)
        return repr(number_of(label)) if is_formula and pd.notna(number_of(label)) else label

    return labels.map(decimal)


def with_decimal_labels(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary for its file: the grid's numbers are decimals, and their formulas stand beside."""
    changed: dict[str, pd.Series] = {}
    for name in (name for name in summary if name.startswith(KEY_PREFIX)):
        if not (decimals := as_decimals(summary[name])).equals(summary[name]):
            changed |= {name: decimals, _WRITTEN_PREFIX + name: summary[name]}
    return summary.assign(**changed)


def with_written_labels(summary: pd.DataFrame) -> pd.DataFrame:
    """The inverse of `with_decimal_labels`."""
    written = [name for name in summary if name.startswith(_WRITTEN_PREFIX + KEY_PREFIX)]
    labels = {name.removeprefix(_WRITTEN_PREFIX): summary[name] for name in written}
    return summary.drop(columns=written).assign(**labels)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table, with an apostrophe before each text that looks like a formula."""
    guarded = _with_texts(frame, lambda text: "'" + text if _needs_guard(text) else text)
    write_text(path, guarded.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path, text_columns: tuple[str, ...]) -> pd.DataFrame:
    """Read a table that `write_csv` wrote. `text_columns` stay text even if they hold numbers.

    So do the columns that hold the labels of a grid's keys.
    """
    prefixes = KEY_PREFIX, _WRITTEN_PREFIX
    labels = (name for name in pd.read_csv(path, nrows=0) if name.startswith(prefixes))
    types = dict.fromkeys([*text_columns, *labels], str)
    frame = pd.read_csv(path, dtype=types, low_memory=False, keep_default_na=False, na_values=[""])
    return _with_texts(frame, lambda t: t.removeprefix("'") if _NEEDS_GUARD.match(t) else t)


class Frames(NamedTuple):
    """The tables of summary.csv and iterations.csv. Both have the columns `study` and `grid`."""

    summary: pd.DataFrame
    iterations: pd.DataFrame

    def labels(self) -> list[dict[str, str]]:
        """For each row of the summary, the run's label for each key of the grid."""
        grid = self.summary.filter(regex=f"^{re.escape(KEY_PREFIX)}").dropna(axis=1, how="all")
        keys = [name.removeprefix(KEY_PREFIX) for name in grid]
        return [dict(zip(keys, map(str, row), strict=True)) for row in grid.to_numpy()]

    def offer(self) -> Offer:
        """What a figure or a table of these runs can choose from, with a user's own columns."""
        if self.summary.study.nunique() != 1:
            raise InputError("expected the runs of one study, as from load_study(folder, name)")
        per_run = dict.fromkeys([*PER_RUN, *self.summary])
        added = [name for name in self.iterations if name not in OF_CASE]
        return Offer(dict.fromkeys([*PER_ITERATION, *added]), per_run, self.labels())

    def picked(self, where: dict[str, list[str]]) -> pd.DataFrame:
        """The rows of the summary that have one of the given labels for each of some keys."""
        wanted = [all(run[key] in where[key] for key in where) for run in self.labels()]
        return self.summary.loc[wanted]

    def history(self, run: str) -> pd.DataFrame:
        """The rows of one run's iterations."""
        return self.iterations[self.iterations.run == run]

    def places(self) -> dict[Any, Any]:
        """For each run, the positions of its rows among the iterations."""
        return defaultdict(list, self.iterations.groupby("run").indices)


def load_study(folder: str | PathLike[str] = ".", name: str | None = None) -> Frames:
    """Read the tables of a folder where Snakemake has run.

    Args:
        folder: the one that holds the Snakefile and `results/`.
        name: a study; by default all of them.

    Returns:
        The pair of pandas data frames `summary`, with a row for each run, and `iterations`.
        docs/results.md has their columns.

    Examples:
        In a folder where the shipped studies have run:

        >>> import thbcore
        >>> summary, iterations = thbcore.load_study(".", "theta")
        >>> summary.theta.tolist()
        [0.2, 0.4, 0.6, 0.8, 1.0]
    """
    tables = []
    for table in (paths.SUMMARY, paths.ITERATIONS):
        path = Path(folder) / table
        try:
            tables.append(read_csv(path, ("study", "run", "problem")))
        except (OSError, ValueError):
            raise InputError(f"{path}: cannot be read; run snakemake first") from None
    summary, iterations = with_written_labels(tables[0]), tables[1]
    if "seconds" in iterations:
        iterations["time"] = iterations.groupby("run").seconds.cumsum()
    if name is not None:
        if name not in set(summary.study):
            studies = ", ".join(map(excerpt, summary.study.unique()))
            raise InputError(
                f"no study {excerpt(name)}: the tables have only those of the study file that "
                f"snakemake last ran, namely {studies}"
            )
        summary = summary[summary.study == name].reset_index(drop=True)
    return Frames(summary, summary.filter(["study", "grid", "run"]).merge(iterations, on="run"))


def given_study(study: str | Frames) -> Frames:
    """The tables of a study that a user gives by its name, or as `load_study` has returned them."""
    if isinstance(study, str):
        return load_study(".", study)
    if not isinstance(study, Frames):
        raise InputError(
            f"expected a study's name, or what load_study returns, not {excerpt(study)}"
        )
    return study
