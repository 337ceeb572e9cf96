"""A table as text, from which both the page and LaTeX are made.

A footnote explains each empty cell, each rate that is not to be trusted, and each failed run.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, groupby
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np

from thbcore.output.reports import latex
from thbcore.studies.names import number_of
from thbcore.studies.offer import column

_TWIN_NAMES = ("worst", "at $N$", "late", "last")
# The columns of summary.csv that flag a rate as doubtful, each with its footnote.
RATE_REMARKS = {
    "stalled": "the error has stalled, so this is no rate of convergence",
    "rate_range_short": "the run is too short for this rate to be trusted",
    "rate_changing": "the slope is still changing, so this rate is not yet asymptotic",
}


class Heading(NamedTuple):
    """The heading of a column."""

    words: str
    tex: str
    is_number: bool = True
    is_key: bool = False  # whether the column says which row is which

    @classmethod
    def of(cls, name: str, is_number: bool = True, is_key: bool = False) -> "Heading":
        """The usual heading of a column of the history or of the summary."""
        _, words, tex, *_ = column(name)
        return cls(words, tex or latex.latex_text(words), is_number, is_key)


class Cell(NamedTuple):
    """One value of a table, as text."""

    text: str
    remarks: tuple[str, ...] = ()  # its footnotes
    twins: tuple[str, ...] = ()  # for a worst value: its unknowns, its late and its last value
    doubtful: bool = False  # whether it stands in parentheses

    @property
    def sort_key(self) -> str:
        """Its text, or the decimal number that a label such as "3pi/2" stands for."""
        return self.text if np.isnan(number := number_of(self.text or None)) else repr(number)


class Row(NamedTuple):
    """A row of a table, with the name of the run that it is about."""

    run: str
    cells: list[Cell]
    failed: bool = False


def printed(values: Sequence[float], form: str = "", digits: int | None = None) -> list[str]:
    """The numbers of a column as texts with equally many decimals; "" for one that is not finite.

    Without a format, or with a number of significant `digits`, it follows from their range.
    """
    array = np.asarray(values, dtype=float)
    sizes = abs(array[np.isfinite(array) & (array != 0)])
    low, high = (sizes.min(), sizes.max()) if len(sizes) else (1, 1)
    # Fixed decimals suit neither huge numbers, nor a column in which all would be printed as 0.
    fits = form.endswith("f") and 10.0 ** -int(form[1:-1]) <= high < 1e5
    if form == "d" or (not form and (sizes % 1 == 0).all() and high < 1e9):
        form = ".0f"
    elif digits or not form or form.endswith("g") or (form.endswith("f") and not fits):
        digits = digits or (int(form[1:-1]) if form.endswith("g") else 3)
        is_plain = low >= 1e-3 and high < min(1e5, 1e3 * low) and not form.endswith("e")
        decimals = max(digits - 1 - int(np.floor(np.log10(max(low, high / 30)))), 0)
        form = f".{decimals}f" if is_plain else f".{digits - 1}e"
    return [format(value, "z" + form) if np.isfinite(value) else "" for value in array]


def rate_remark(row: Any) -> str:
    """Why the rate in a row of summary.csv is not to be trusted; empty if it is."""
    return next((words for flag, words in RATE_REMARKS.items() if row.get(flag)), "")


@dataclass(frozen=True)
class Sheet:
    """A table, with sentences to stand below it."""

    headings: list[Heading]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)

    @cached_property
    def footnotes(self) -> dict[str, str]:
        """The letter of each remark, in the order in which they occur."""
        remarks = dict.fromkeys(r for row in self.rows for cell in row.cells for r in cell.remarks)
        return {r: ascii_lowercase[n % 26] * (n // 26 + 1) for n, r in enumerate(remarks)}

    def marks(self, cell: Cell) -> str:
        """The letters of the footnotes of a cell."""
        return ",".join(self.footnotes[remark] for remark in cell.remarks) if cell.remarks else ""

    def _entries(self, n: int, heights: Sequence[int]) -> list[str]:
        """The LaTeX of one column, for rows that take some numbers of lines."""
        cells = [row.cells[n] for row in self.rows]
        lines = [
            [cell.text, *cell.twins, "", "", ""][:h] for cell, h in zip(cells, heights, strict=True)
        ]
        texts = [text for of_row in lines for text in of_row]
        entries = (
            latex.aligned(texts)
            if self.headings[n].is_number
            else list(map(latex.latex_text, texts))
        )
        for cell, first in zip(cells, accumulate(heights, initial=0), strict=False):
            # What follows a number takes no room, so that it stays in line with the others.
            before, after = ("(", ")") if cell.doubtful else ("", "")
            after += rf"$^\mathrm{{{self.marks(cell)}}}$" if cell.remarks else ""
            after = rf"\rlap{{{after}}}" if after and self.headings[n].is_number else after
            entries[first] = before + (entries[first] or ("--" if after else "")) + after
        return entries

    def latex(self) -> str:
        """The table as LaTeX. The twins of a worst value get lines of their own."""
        heights = [1 + max(len(cell.twins) for cell in row.cells) for row in self.rows]
        columns = [
            latex.TexColumn(
                heading.tex, self._entries(n, heights), heading.is_number, heading.is_key
            )
            for n, heading in enumerate(self.headings)
        ]
        if max(heights, default=1) > 1:
            names = [name for height in heights for name in (_TWIN_NAMES if height > 1 else [""])]
            columns.insert(
                sum(h.is_key for h in self.headings), latex.TexColumn("", names, False, True)
            )
        runs = groupby(zip(self.rows, heights, strict=True), lambda pair: pair[0].run)
        ends = list(
            accumulate((sum(height for _, height in of_run) for _, of_run in runs), initial=0)
        )
        notes = list(map(latex.latex_text, self.notes))
        notes += [
            rf"$^\mathrm{{{m}}}$ {latex.latex_text(text)}" for text, m in self.footnotes.items()
        ]
        return latex.table(columns, list(map(range, ends, ends[1:])), notes)
