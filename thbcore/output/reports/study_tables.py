"""Making a table of a study from its keys: a standard one, or one that a user has described.

studies/own_outputs.py checks the keys, and docs/own-figures.md describes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thbcore.adaptivity.audit.findings import without_twin_ending
from thbcore.adaptivity.columns import ONE_MINUS, TEXT
from thbcore.output.reports import sheets
from thbcore.output.reports.facets import RunRow, shown_label
from thbcore.output.reports.sheets import Cell, Heading, Row, Sheet, rate_remark
from thbcore.output.reports.text import listing, printed
from thbcore.studies.formulas import fitted_rate_in, is_formula, rate_in
from thbcore.studies.offer import KEY_PREFIX, PER_ITERATION, column
from thbcore.studies.own_outputs import TableKeys, checked_table
from thbcore.studies.tables.csv_files import Frames, as_decimals, given_study, write_csv
from thbcore.studies.tables.derived import with_columns
from thbcore.studies.tables.summary import reason_in_row
from thbcore.support.arrays import grouped_by
from thbcore.support.errors import InputError
from thbcore.support.files import write_text

Columns = list[tuple[Heading, list[Cell]]]
_ABOUT_TWINS = (
    "A constant is the worst value over a run, and N the number of unknowns where it occurred. "
    "Late is the worst on the last third of the levels, and last the value on the last mesh."
)
_EMPTY = "empty: "  # begins the footnote of an empty cell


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


def _rows(frames: Frames, keys: TableKeys) -> pd.DataFrame:
    """The rows of a table with all their columns. That of an iteration has its run's too."""
    frames = with_columns(frames, dict.fromkeys([*keys.columns, *keys.csv]), keys.every)
    runs = frames.picked(keys.where)
    if keys.rows == "runs" or runs.empty:
        return runs.reset_index(drop=True)
    own = [name for name in frames.offer().per_iteration if name != "run"]
    places = frames.places()
    histories = frames.iterations.iloc[[n for run in runs.run for n in places[run]]]
    of_runs = runs.drop(columns=own, errors="ignore")
    return histories.reindex(columns=["run", *own]).merge(of_runs, on="run")


def twins_of(name: str) -> tuple[str, str, str]:
    """The columns of summary.csv with a worst value's unknowns, its late and its last value."""
    constant = ONE_MINUS[name][0] if name in ONE_MINUS else name
    return f"{constant}_dofs", f"{name}_late", f"{name}_last"


def _why_empty(row: RunRow, name: str, keys: TableKeys) -> str:
    """Why a row has no value in a column; "" if that needs no explanation."""
    reason = reason_in_row(row, name, keys.rows == "iterations" and name in PER_ITERATION)
    is_unverified = keys.rows == "runs" and row.get("outcome") == "unfinished"
    return reason or ("the run has not been verified" if is_unverified else "")


def _numbers(name: str, rows: Sequence[RunRow], keys: TableKeys) -> list[Cell]:
    """The cells of a column of numbers."""
    dofs, late, last = twins_of(name)
    names, cells = [name, late, last] if keys.twins else [name], []
    rate = fitted_rate_in(name)
    values = [np.nan if pd.isna(row.get(n)) else row[n] for row in rows for n in names]
    texts = np.reshape(printed(values, column(name).form, keys.digits), (-1, len(names))).tolist()
    for row, (text, *twins) in zip(rows, texts, strict=True):
        if not text:
            reason = _why_empty(row, name, keys)
            cells.append(Cell("", (_EMPTY + reason,) if reason else ()))
        elif rate:
            is_other = rate == "rate" and row.get("rate_of") == "estimator"
            whose = "this is the rate of the estimator" if is_other else ""
            doubt = rate_remark(row, rate)
            cells.append(Cell(text, tuple(filter(None, [whose, doubt])), doubtful=bool(doubt)))
        else:
            has_twins = twins and pd.notna(row.get(dofs))
            cells.append(Cell(text, twins=(f"{row[dofs]:.0f}", *twins) if has_twins else ()))
    return cells


def _heading(name: str, keys: TableKeys, is_energy: bool) -> tuple[str, str]:
    """The heading of a column, as plain text and in LaTeX.

    A plain `eoc` or `rate` says whose it is, unless it follows `error` or the table has no other
    error. Beside the rate of another column, it always does.
    """
    if name in keys.labels:
        return keys.labels[name], sheets.latex_label(keys.labels[name])
    function, inner = rate_in(name)
    if name in ("eoc", "rate"):
        norms = [n for n in keys.columns if is_formula(n) or column(n).form.endswith("e")]
        follows = ("error", name) in pairwise(keys.columns)
        if not (follows or set(norms) <= {"error"}) or any(rate_in(n)[0] for n in norms):
            function, inner = name, "error"
    if function and (inner == "error" or inner in keys.labels):
        is_named = inner in keys.labels or not is_energy
        whose = _heading(inner, keys, is_energy) if is_named else ("energy error",) * 2
        return f"{function} of {whose[0]}", f"{function} of {whose[1]}"
    return column(name).words, column(name).tex or sheets.latex_text(column(name).words)


def _columns(frame: pd.DataFrame, rows: Sequence[RunRow], keys: TableKeys) -> Columns:
    """The heading and the cells of each column, from a table's rows in two forms."""
    columns: Columns = []
    for name in keys.columns:
        values, in_grid = frame[name], name.startswith(KEY_PREFIX)
        if in_grid and keys.rows == "iterations":  # only a run's first row has its labels
            values = values.mask(frame.run.duplicated())
        if is_number := not in_grid and values.dtype.kind in "iuf":
            cells = _numbers(name, rows, keys)
        else:
            key = name.removeprefix(KEY_PREFIX)
            cells = [Cell("" if pd.isna(v) else shown_label(key, str(v))) for v in values]
        # The first number of an iteration, such as its unknowns, says which one it is.
        is_first = is_number and not any(heading.is_number for heading, _ in columns)
        is_key = in_grid or name == "problem" or (keys.rows == "iterations" and is_first)
        words, tex = _heading(name, keys, frame.norm_name.eq("energy").all())
        columns.append((Heading(words, tex, is_number, is_key), cells))
    return columns


def _is_constant(cells: Sequence[Cell]) -> bool:
    """Whether several cells show one value, also as their late and last ones, without a remark."""
    values = {value for cell in cells for value in (cell.text, *cell.twins[1:])}
    return len(cells) > 1 and len(values) == 1 and not any(cell.remarks for cell in cells)


def _take_out_dull(columns: Columns) -> list[str]:
    """Remove the columns that are empty or constant, and return sentences that stand for them."""
    empty: dict[str, list[str]] = {}
    constant = []
    for heading, cells in list(columns):
        if len(columns) > 1 and not any(cell.text for cell in cells):
            reasons = dict.fromkeys(r.removeprefix(_EMPTY) for cell in cells for r in cell.remarks)
            empty.setdefault("; ".join(reasons), []).append(heading.words)
        elif len(columns) > 1 and _is_constant(cells):
            constant.append(f"{heading.words} = {cells[0].text}")
        else:
            continue
        columns.remove((heading, cells))
    notes = [f"All runs have {'; '.join(constant)}."] if constant else []
    for reason, words in empty.items():
        notes.append(f"No run has {listing(words, 'or', 99)}{reason and ': '}{reason}.")
    return notes


def _sheet(frame: pd.DataFrame, rows: Sequence[RunRow], keys: TableKeys) -> Sheet:
    """A table as text. A run on which a statement fails has a footnote on its first cell."""
    columns, lines = _columns(frame, rows, keys), list[Row]()
    notes = _take_out_dull(columns) if keys.compact else []
    if any(cell.twins for _, cells in columns for cell in cells):
        notes.append(_ABOUT_TWINS)
    for row, first, *others in zip(rows, *(cells for _, cells in columns), strict=True):
        failed = row["failed"] if pd.notna(row.get("failed")) else ""
        if failed and (not lines or lines[-1].run != row["run"]):
            checks = failed.replace(" ", ", ").replace("_", " ")
            remark = f"do not rely on this run: it fails the check {checks}"
            first = first._replace(remarks=(*first.remarks, remark))
        lines.append(Row(row["run"], [first, *others], bool(failed)))
    return Sheet([heading for heading, _ in columns], lines, notes)


def _reasons(row: RunRow, keys: TableKeys) -> str:
    """The empty ones among the columns of a table's row, with their reasons, as one text."""
    names = dict.fromkeys(map(without_twin_ending, [*keys.columns, *keys.csv]))
    empty = (name for name in names if column(name).form != TEXT and pd.isna(row.get(name, 0)))
    by_reason = grouped_by(empty, lambda name: _why_empty(row, name, keys))
    return " | ".join(f"{', '.join(names)}: {reason}" for reason, names in by_reason.items())


def table_of(frames: Frames, keys: TableKeys) -> Table:
    """The table with some checked keys, from the results of one study."""
    frame, names = _rows(frames, keys), keys.csv or keys.columns
    twins = [twin for name in keys.columns for twin in twins_of(name)] if keys.twins else []
    needed = ["run", "norm_name", *frame, *keys.columns, *names, *twins]
    frame = frame.reindex(columns=list(dict.fromkeys(needed)))
    rows = frame.to_dict("records")
    sheet = _sheet(frame, rows, keys)
    changed = {name: as_decimals(frame[name]) for name in names if name.startswith(KEY_PREFIX)}
    if "empty" in keys.csv:
        changed["empty"] = pd.Series([_reasons(row, keys) for row in rows])
    short = {name: name.removeprefix(KEY_PREFIX) for name in names}
    short = {name: new for name, new in short.items() if new not in short}
    return Table(frame[names].assign(**changed).rename(columns=short).apply(_as_numbers), sheet)


def _as_numbers(values: pd.Series) -> pd.Series:
    """A column of labels as numbers, if they all are numbers. Any other is left as it is."""
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.isna().any():
        return values
    # pandas' own parser may miss the last digit of a text.
    return values.map(float) if numbers.dtype.kind == "f" else numbers


def study_table(study: str | Frames, **keys: Any) -> Table:
    """Make a table of a study's results.

    Args:
        study: as for `study_figure`.
        **keys: those of an entry under `tables` in a study file, which docs/own-figures.md lists.

    Returns:
        A `Table`.

    Examples:
        In a folder where the shipped studies have run:

        >>> import thbcore
        >>> table = thbcore.study_table("theta", columns=["theta", "rate"])
        >>> len(table.frame), "tabular" in table.latex()
        (5, True)
        >>> table.save("theta.tex")
    """
    frames = given_study(study)
    return table_of(frames, checked_table(keys, frames.offer()))
