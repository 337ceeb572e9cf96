"""CSV files in which a spreadsheet takes no text for a formula.

A text that begins with =, +, - or @ is written with an apostrophe in front, its *guard*. So is a
text that has only apostrophes before such a sign, so that reading can tell the guard from the text.
"""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from thbcore.studies.columns import KEY_PREFIX
from thbcore.studies.names import number_of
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
    frame = pd.read_csv(
        path,
        dtype=dict.fromkeys([*text_columns, *labels], str),
        low_memory=False,
        keep_default_na=False,
        na_values=[""],
    )
    return _with_texts(
        frame, lambda text: text.removeprefix("'") if _NEEDS_GUARD.match(text) else text
    )
