"""CSV files in which a spreadsheet takes no text for a formula.

A text that begins with =, +, - or @ is written with an apostrophe in front, its *guard*. So is a
text that has only apostrophes before such a sign, so that reading can tell the guard from the text.
"""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from thbcore.study.columns import KEY_PREFIX
from thbcore.support.files import write_text

_NEEDS_GUARD = re.compile(r"'*\s*[-=+@]")


def _with_texts(frame: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    """A copy of a data frame with `change` applied to each string in it."""
    names = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    changed = {
        name: frame[name].map(lambda v: change(v) if isinstance(v, str) else v) for name in names
    }
    return pd.DataFrame({name: changed.get(name, frame[name]) for name in frame})


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a table, with an apostrophe before each text that looks like a formula."""
    guarded = _with_texts(frame, lambda text: "'" + text if _NEEDS_GUARD.match(text) else text)
    write_text(path, guarded.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path, text_columns: tuple[str, ...]) -> pd.DataFrame:
    """Read a table that `write_csv` wrote. `text_columns` stay text even if they hold numbers.

    So do the columns that hold the labels of a grid's keys.
    """
    labels = (name for name in pd.read_csv(path, nrows=0) if name.startswith(KEY_PREFIX))
    types = dict.fromkeys([*text_columns, *labels], str)
    frame = pd.read_csv(path, dtype=types, low_memory=False, keep_default_na=False, na_values=[""])
    return _with_texts(
        frame, lambda text: text.removeprefix("'") if _NEEDS_GUARD.match(text) else text
    )
