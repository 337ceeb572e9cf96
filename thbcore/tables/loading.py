"""Reading the tables that the workflow has written into a study folder, as data frames."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from thbcore.study import paths
from thbcore.support.errors import InputError, excerpt
from thbcore.tables.csv_files import read_csv


class Frames(NamedTuple):
    """The tables of summary.csv and iterations.csv. Both have the columns `study` and `grid`."""

    summary: pd.DataFrame
    iterations: pd.DataFrame


def load_study(folder: str | PathLike[str] = ".", name: str | None = None) -> Frames:
    """The results of all studies in a folder where Snakemake has run, or of the study `name`."""
    tables = []
    for table in (paths.SUMMARY, paths.ITERATIONS):
        path = Path(folder) / table
        try:
            tables.append(read_csv(path, ("study", "run", "problem")))
        except (OSError, ValueError):
            raise InputError(f"{path}: cannot be read; run snakemake first") from None
    summary, iterations = tables
    if name is not None:
        if name not in set(summary.study):
            studies = ", ".join(summary.study.unique())
            raise InputError(f"no study {excerpt(name)}; there are {studies}")
        summary = summary[summary.study == name].reset_index(drop=True)
    return Frames(summary, summary.filter(["study", "grid", "run"]).merge(iterations, on="run"))
