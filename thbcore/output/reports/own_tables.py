"""A table that a user has described under the key `tables`, or in a call of `study_table`."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from thbcore.output.reports.latex import latex_label
from thbcore.output.reports.panels import shown_label
from thbcore.output.reports.sheets import (
    RATE_REMARKS,
    Cell,
    Heading,
    Row,
    Sheet,
    printed,
    rate_cell,
    with_failure,
)
from thbcore.runs.storage.reader import orders_of_convergence
from thbcore.studies.columns import KEY_PREFIX, PER_ITERATION, column
from thbcore.studies.own_outputs import TableKeys
from thbcore.studies.tables.csv_files import as_decimals, write_csv
from thbcore.studies.tables.loading import Frames
from thbcore.studies.tables.summary import reason_in_row
from thbcore.support.errors import InputError
from thbcore.support.files import write_text


@dataclass(frozen=True)
class Table:
    """A table of a study, as `study_table` returns it.

    Attributes:
        frame: its numbers at full precision, as a pandas data frame.
    """

    frame: pd.DataFrame
    sheet: Sheet

    def latex(self) -> str:
        """Set the table in LaTeX.

        Returns:
            Text for a document to put inside a `table` environment.
        """
        return self.sheet.latex()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table to a file.

        Args:
            path: a name that ends in .tex or .csv.
        """
        if (path := Path(path)).suffix.lower() == ".csv":
            write_csv(self.frame, path)
        elif path.suffix.lower() == ".tex":
            write_text(path, self.latex())
        else:
            raise InputError(f"{path}: the name must end in .tex or .csv")


def _thinned(history: pd.DataFrame, every: int) -> pd.DataFrame:
    """Every n-th row of a history, and the last. `eoc` is then the rate between these rows."""
    if every == 1:
        return history
    rows = history.iloc[np.unique([*range(0, len(history), every), len(history) - 1])]
    return rows.assign(eoc=orders_of_convergence(rows.dofs.to_numpy(), rows.error.to_numpy(float)))


def _rows(frames: Frames, keys: TableKeys) -> pd.DataFrame:
    """The rows of a table with all their columns. That of an iteration has its run's too."""
    runs = frames.picked(keys.where)
    if keys.rows == "runs" or runs.empty:
        return runs.reset_index(drop=True)
    own = [name for name in frames.offer().per_iteration if name != "run"]
    histories = pd.concat(_thinned(frames.history(run), keys.every) for run in runs.run)
    return histories.reindex(columns=["run", *own]).merge(
        runs.drop(columns=own, errors="ignore"), on="run"
    )


def _cells(name: str, rows: pd.DataFrame, keys: TableKeys) -> tuple[list[Cell], bool]:
    """The cells of one column, and whether they are numbers."""
    caveats = ["rate_of", *RATE_REMARKS, "empty"]
    values, records = rows[name], rows.reindex(columns=caveats).to_dict("records")
    if (
        name.startswith(KEY_PREFIX)
        or pd.api.types.is_bool_dtype(values)
        or not pd.api.types.is_numeric_dtype(values)
    ):
        key = name.removeprefix(KEY_PREFIX)
        return [
            Cell("" if pd.isna(value) else shown_label(key, str(value))) for value in values
        ], False
    texts, cells = printed(values.astype(float), column(name).form, keys.digits), []
    for text, row in zip(texts, records, strict=True):
        if text:
            cells.append(rate_cell(text, row) if name == "rate" else Cell(text))
        else:
            reason = reason_in_row(row, name, keys.rows == "iterations" and name in PER_ITERATION)
            cells.append(Cell("", (f"empty: {reason}",) * bool(reason)))
    return cells, True


def own_table(frames: Frames, keys: TableKeys) -> Table:
    """The table with some checked keys, from the results of one study."""
    rows = _rows(frames, keys)
    rows = rows.reindex(columns=list(dict.fromkeys([*rows, *keys.columns])))
    headings, columns = list[Heading](), []
    for name in keys.columns:
        cells, is_number = _cells(name, rows, keys)
        # The first number of an iteration, such as its unknowns, says which one it is.
        is_first_number = is_number and not any(heading.is_number for heading in headings)
        is_key = name.startswith(KEY_PREFIX) or (keys.rows == "iterations" and is_first_number)
        heading = Heading.of(name, is_number, is_key)
        if name in keys.labels:
            heading = heading._replace(words=keys.labels[name], tex=latex_label(keys.labels[name]))
        if name.startswith(KEY_PREFIX) and keys.rows == "iterations":  # only on a run's first row
            cells = [
                Cell("") if again else cell
                for cell, again in zip(cells, rows.run.duplicated(), strict=True)
            ]
        headings.append(heading)
        columns.append(cells)
    about = rows.filter(["run", "failed"]).to_dict("records")
    lines = [
        Row(row["run"], list(cells), bool(pd.notna(row.get("failed")) and row["failed"]))
        if again
        else with_failure(row, list(cells))
        for row, cells, again in zip(
            about, zip(*columns, strict=True), rows.run.duplicated(), strict=True
        )
    ]
    short = {name: name.removeprefix(KEY_PREFIX) for name in keys.columns}
    grid = {name: as_decimals(rows[name]) for name in keys.columns if name.startswith(KEY_PREFIX)}
    frame = (
        rows[keys.columns]
        .assign(**grid)
        .rename(columns={a: b for a, b in short.items() if b not in short})
    )
    return Table(frame.apply(_as_numbers), Sheet(headings, lines))


def _as_numbers(values: pd.Series) -> pd.Series:
    """A column of labels as numbers, if they all are numbers. Any other is left as it is."""
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.isna().any():
        return values
    # pandas' own parser may miss the last digit of a text.
    return values.map(float) if numbers.dtype.kind == "f" else numbers
