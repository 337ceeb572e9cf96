"""Reading the tables that the workflow has written into a study folder, as data frames."""

import re
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from thbcore.studies import paths
from thbcore.studies.columns import KEY_PREFIX, OF_CASE, PER_ITERATION, PER_RUN
from thbcore.studies.own_outputs import Offer
from thbcore.studies.tables.csv_files import read_csv, with_written_labels
from thbcore.support.errors import InputError, excerpt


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
