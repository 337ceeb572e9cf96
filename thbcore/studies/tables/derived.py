"""Computing the columns that a figure or a table names, and that the study's tables lack.

These are formulas of other columns, and the last value that a column of the history has in a run.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF
from thbcore.expressions.program import Program
from thbcore.runs.storage.reader import orders_of_convergence
from thbcore.studies.formulas import columns_in, expression_of, is_formula, rate_in
from thbcore.studies.names import number_of
from thbcore.studies.tables.csv_files import Frames
from thbcore.studies.tables.rates import fit_rate


def as_numbers(values: pd.Series) -> pd.Series:
    """A column as numbers. A label such as "3pi/2" is its value, and any other text is NaN."""
    if not pd.api.types.is_numeric_dtype(values):
        values = values.map(lambda v: number_of(v) if isinstance(v, str) else v)
    return values.astype(float)


def _evaluated(formula: str, rows: pd.DataFrame, runs: pd.DataFrame) -> pd.Series:
    """A formula in some rows. What these lack comes from the row of their run in `runs`."""
    names = [formula] if formula in rows else columns_in(formula)
    of_runs = runs.set_index("run").reindex(index=rows.run, columns=names).set_index(rows.index)
    x = [as_numbers((rows if name in rows else of_runs)[name]).to_numpy() for name in names]
    values = x[0] if formula in rows else Program([expression_of(formula)]).plain(x)[0]
    is_known = np.isfinite(values) & ~np.isnan(x).any(axis=0)
    return pd.Series(np.where(is_known, values, np.nan), rows.index)


def _fitted(name: str, frames: Frames) -> pd.DataFrame:
    """For each run the column rate(…), and in further columns the flags that doubt it."""
    rows, inner, found = frames.iterations, rate_in(name)[1], []
    values = _evaluated(inner, rows, frames.summary)
    values = values.mask(rows.estimator <= ABOVE_ROUND_OFF * rows.round_off)
    places = frames.places()
    for run in frames.summary.to_dict("records"):
        own = places[run["run"]]
        rate = fit_rate(rows.dofs.to_numpy(float)[own], values.to_numpy()[own])
        # No rate is asymptotic as long as that of the error is not.
        is_changing = run["rate_changing"] or rate.is_changing(np.inf)
        found.append((rate.value, rate.short, is_changing, run["stalled"]))
    flags = [f"{name} {flag}" for flag in ("rate_range_short", "rate_changing", "stalled")]
    return pd.DataFrame(found, frames.summary.index, [name, *flags])


def with_columns(frames: Frames, names: Iterable[str], every: int = 1) -> Frames:
    """The tables of a study with some further columns.

    Args:
        every: keep only every n-th iteration of a run, and the last. `eoc` is then the rate between
            these, while a fitted rate still takes them all.
    """
    summary, whole = frames.summary, frames.iterations.reset_index(drop=True)
    if "run" not in whole:
        return frames
    rows = whole
    if every > 1:
        is_last = ~whole.run.duplicated(keep="last")
        rows = whole[is_last | (whole.groupby("run").cumcount() % every == 0)]

    def add_last(name: str) -> None:
        nonlocal summary
        if name in rows and name not in summary:
            last = rows.drop_duplicates("run", keep="last").set_index("run")[name]
            summary = summary.assign(**{name: summary.run.map(last)})

    for name in names:
        function, inner = ("eoc", "error") if name == "eoc" and every > 1 else rate_in(name)
        if function == "rate" and name not in summary:
            summary = summary.join(_fitted(name, Frames(summary, whole)))
        elif function == "eoc":
            pairs = pd.DataFrame({"dofs": rows.dofs, "values": _evaluated(inner, rows, summary)})
            rates = pd.Series(np.nan, rows.index)
            for _, run in pairs.groupby(rows.run):
                rates[run.index] = orders_of_convergence(*run.to_numpy(float).T)
            rows = rows.assign(**{name: rates})
        elif is_formula(name) and not (name in rows or name in summary):
            rows = rows.assign(**{name: _evaluated(name, rows, summary)})
            for one in columns_in(name):
                add_last(one)
            summary = summary.assign(**{name: _evaluated(name, summary, summary)})
        add_last(name)
    return Frames(summary, rows)
