"""The tables of a study, with a row per run, for the report and as LaTeX.

Their columns are chosen from those of summary.csv. A footnote explains each empty cell, and each
rate that is not to be trusted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, NamedTuple

import pandas as pd

from thbcore.reports.latex import latex_number, latex_text
from thbcore.reports.panels import SYMBOLS, symbol
from thbcore.study.grid import Study
from thbcore.tables.results import Result
from thbcore.tables.summary import ONE_MINUS, summary_row, why_empty

# Each column of summary.csv that can be shown has a heading as text, one in LaTeX, and a format.
COLUMNS = {
    "dofs": ("unknowns", "$N$", "d"),
    "levels": ("levels", "levels", "d"),
    "iterations": ("iterations", "iterations", "d"),
    "work": ("work", "work", "d"),
    "total_steps": ("solver steps", "solver steps", "d"),
    "error": ("error", "error", ".2e"),
    "estimator": ("estimator", r"$\varepsilon$", ".2e"),
    "rate": ("rate", "rate", ".2f"),
    "attainable_rate": ("attainable", "attainable", ".2f"),
    "seconds": ("seconds", "seconds", ".1f"),
    "optimal_rate": ("p/d", "$p/d$", ".2f"),
    "one_minus_alpha_theorem": ("1 − α, theorem", r"$1-\alpha$, theorem", ".1e"),
    "one_minus_alpha_worst": ("1 − α, worst step", "worst step", ".1e"),
    "one_minus_alpha_with_new_dofs": (
        "1 − α, worst step with new unknowns",
        "with new unknowns",
        ".1e",
    ),
    "one_minus_alpha_mean": ("1 − α, mean step", "mean step", ".1e"),
    "gamma": ("theorem's γ", r"$\gamma$", ".1e"),
    "best_gamma": ("best γ", r"best $\gamma$", ".1e"),
    "efficiency_min": ("least efficiency", "least", ".2f"),
    "efficiency_max": ("largest efficiency", "largest", ".2f"),
    "C_up": ("C_up", r"$C_\mathrm{up}$", "#.3g"),
    "C_drel": ("C_drel", r"$C_\mathrm{drel}$", "#.3g"),
    "theta_opt": ("θ_opt", r"$\theta_\mathrm{opt}$", ".2f"),
    "C_lb": ("C_lb", r"$C_\mathrm{lb}$", ".1f"),
    "lambda": ("λ seen", r"$\lambda$ seen", ".3f"),
    "lambda_theorem": ("λ", r"$\lambda$", ".3f"),
    "Lambda0_observed": ("Λ₀ seen", r"$\Lambda_0$ seen", ".1f"),
    "Lambda0": ("Λ₀", r"$\Lambda_0$", ".1f"),
    "pythagoras_defect": ("Pythagoras", "Pythagoras", ".1e"),
    "complexity": ("complexity", "complexity", ".1f"),
    "C_up_sharp": ("sharp C_up", r"sharp $C_\mathrm{up}$", ".3f"),
    "Lambda0_sharp": ("sharp Λ₀", r"sharp $\Lambda_0$", ".1f"),
    "gamma_sharp": ("γ for all data", r"$\gamma$, all data", ".1e"),
    "one_minus_alpha_sharp": ("1 − α for all data", r"$1-\alpha$, all data", ".1e"),
}
# Each section of the report has a table with these columns.
TABLES = {
    "convergence": "iterations levels dofs work error estimator rate optimal_rate attainable_rate",
    "contraction": "one_minus_alpha_theorem one_minus_alpha_worst one_minus_alpha_with_new_dofs "
    "one_minus_alpha_mean gamma best_gamma",
    "efficiency": "efficiency_min efficiency_max C_up",
    "constants": "C_up C_lb lambda lambda_theorem Lambda0_observed Lambda0 "
    "pythagoras_defect complexity C_drel theta_opt",
    "sharp_constants": "C_up C_up_sharp Lambda0 Lambda0_sharp gamma_sharp one_minus_alpha_sharp",
}
TWINS = (
    "A constant is the worst value over a run, and N the number of unknowns where it occurred. "
    "Late is the worst on the last third of the levels, and last the value on the last mesh."
)
_RATE_REMARKS = {
    "rate_range_short": "the run is too short for this rate to be trusted",
    "rate_changing": "the slope is still changing, so this rate is not yet asymptotic",
}


def tables_of(results: Sequence[Result]) -> dict[str, list[str]]:
    """The columns of each table that a study has, by the table's name."""
    sharp = any("C_up_sharp" in result.verdicts.get("by_iteration", ()) for result in results)
    return {
        name: text.split() for name, text in TABLES.items() if sharp or name != "sharp_constants"
    }


def twins_of(column: str) -> tuple[str, str, str]:
    """The columns of summary.csv with a worst value's unknowns, its late and its last value."""
    return f"{ONE_MINUS.get(column, column)}_dofs", f"{column}_late", f"{column}_last"


def rate_remark(row: dict[str, Any]) -> str:
    """Why the rate in a row of summary.csv is not to be trusted; empty if it is."""
    return next((words for flag, words in _RATE_REMARKS.items() if row[flag]), "")


class Cell(NamedTuple):
    """One value of a table, as text."""

    text: str
    mark: str = ""  # the letter of a footnote
    twins: tuple[str, ...] = ()  # for a worst value: its unknowns, its late and its last value


class Footnotes(dict[str, str]):
    """The letter of each remark on a table. A new remark gets the next letter."""

    def __missing__(self, remark: str) -> str:
        self[remark] = ascii_lowercase[len(self) % 26] * (len(self) // 26 + 1)
        return self[remark]


def _cell(result: Result, row: dict[str, Any], column: str, notes: Footnotes) -> Cell:
    """The cell for one column of a run's row of summary.csv."""
    value, form = row.get(column), COLUMNS[column][2]
    if pd.isna(value):
        return Cell("", notes[f"empty: {why_empty(result, column)}"])
    text = format(value, form).rstrip(".")
    if column == "rate":
        remarks = ["this is the rate of the estimator"] * (row["rate_of"] == "estimator")
        remarks += filter(None, [rate_remark(row)])
        return Cell(f"({text})" if rate_remark(row) else text, ",".join(notes[r] for r in remarks))
    dofs, *values = (row.get(twin, float("nan")) for twin in twins_of(column))
    if pd.isna(dofs):
        return Cell(text)
    return Cell(text, "", (f"{dofs:.0f}", *(format(v, form).rstrip(".") for v in values)))


@dataclass(frozen=True)
class Sheet:
    """A table with a row per run: first its values of the grid's `keys`, then numeric `columns`."""

    keys: list[str]
    columns: list[str]
    rows: list[tuple[str, list[str], list[Cell]]]  # each has the run's name, labels and numbers
    footnotes: Footnotes

    @classmethod
    def of(cls, study: Study, results: Sequence[Result], columns: list[str]) -> "Sheet":
        """The table of a study's finished runs, with these columns of summary.csv."""
        keys, rows, notes = list(dict.fromkeys(["problem", *study.varied])), [], Footnotes()
        for result in results:
            labels = {"problem": result.member.case.problem.name} | result.member.labels
            row = summary_row(study, result)
            cells = [_cell(result, row, column, notes) for column in columns]
            rows.append((row["run"], [labels[key] for key in keys], cells))
        return cls(keys, columns, rows, notes)

    @property
    def headings(self) -> list[str]:
        """The headings of all columns, as plain text."""
        return [*map(symbol, self.keys), *(COLUMNS[column][0] for column in self.columns)]

    @property
    def legend(self) -> str:
        """The explanation of the twins, if the table has any."""
        return TWINS * any(cell.twins for _, _, cells in self.rows for cell in cells)

    def _latex_rows(self) -> Iterator[list[str]]:
        """The entries of each line. A run with twins has a line for each kind of them."""
        for _, labels, cells in self.rows:
            marks = (f"$^\\mathrm{{{cell.mark}}}$" * bool(cell.mark) for cell in cells)
            numbers = (latex_number(c.text) + mark for c, mark in zip(cells, marks, strict=True))
            yield [*map(latex_text, labels), *numbers]
            if any(cell.twins for cell in cells):
                for n, name in enumerate(("at $N$", "late", "last")):
                    heading = rf"\multicolumn{{{len(labels)}}}{{r}}{{{name}}}"
                    yield [heading, *(latex_number("".join(c.twins[n : n + 1])) for c in cells)]

    def latex(self) -> str:
        """The table as a LaTeX `tabular` that needs no package."""
        headings = [symbol(key, True) if key in SYMBOLS else latex_text(key) for key in self.keys]
        headings += [COLUMNS[column][1] for column in self.columns]
        notes = [latex_text(self.legend)] * bool(self.legend)
        notes += [f"$^\\mathrm{{{m}}}$ {latex_text(text)}" for text, m in self.footnotes.items()]
        across = rf"\multicolumn{{{len(headings)}}}{{p{{0.8\linewidth}}}}"
        lines = [
            r"\begin{tabular}{" + "l" * len(self.keys) + "r" * len(self.columns) + r"} \hline",
            " & ".join(headings) + r" \\ \hline",
            *(" & ".join(entries) + r" \\" for entries in self._latex_rows()),
            r"\hline",
            *(rf"{across}{{\footnotesize {note}}} \\" for note in notes),
            r"\end{tabular}",
        ]
        return "\n".join([*lines, ""])
