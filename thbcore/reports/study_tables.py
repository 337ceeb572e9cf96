"""The tables of a study, with a row per run, for the report and as LaTeX.

Their columns are chosen from those of summary.csv.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from thbcore.reports.panels import SYMBOLS, symbol
from thbcore.study.grid import Study
from thbcore.tables.gather import Result, summary_row

# Each column of summary.csv that can be shown has a heading as text, one in LaTeX, and a format.
COLUMNS = {
    "dofs": ("unknowns", "$N$", "d"),
    "levels": ("levels", "levels", "d"),
    "iterations": ("iterations", "iterations", "d"),
    "error": ("error", "error", ".2e"),
    "estimator": ("estimator", r"$\varepsilon$", ".2e"),
    "rate": ("rate", "rate", ".2f"),
    "attainable_rate": ("attainable", "attainable", ".2f"),
    "seconds": ("seconds", "seconds", ".1f"),
    "optimal_rate": ("p/d", "$p/d$", ".2f"),
    "contraction_mean": ("mean contraction", "mean", ".3f"),
    "contraction_max": ("worst contraction", "worst", ".6f"),
    "alpha_theorem": ("theorem's α", r"$\alpha$", ".6f"),
    "gamma": ("theorem's γ", r"$\gamma$", ".1e"),
    "best_gamma": ("best γ", r"best $\gamma$", ".1e"),
    "best_alpha": ("worst at best γ", r"worst at best $\gamma$", ".3f"),
    "efficiency_min": ("least efficiency", "least", ".2f"),
    "efficiency_max": ("largest efficiency", "largest", ".2f"),
    "C_up": ("C_up", r"$C_\mathrm{up}$", ".3f"),
    "C_drel": ("C_drel", r"$C_\mathrm{drel}$", ".3g"),
    "theta_opt": ("θ_opt", r"$\theta_\mathrm{opt}$", ".2f"),
    "C_lb": ("C_lb", r"$C_\mathrm{lb}$", ".1f"),
    "lambda": ("λ seen", r"$\lambda$ seen", ".3f"),
    "lambda_theorem": ("λ", r"$\lambda$", ".3f"),
    "Lambda0_observed": ("Λ₀ seen", r"$\Lambda_0$ seen", ".1f"),
    "Lambda0": ("Λ₀", r"$\Lambda_0$", ".1f"),
    "pythagoras_defect": ("Pythagoras", "Pythagoras", ".1e"),
    "complexity": ("complexity", "complexity", ".1f"),
}
# Each section of the report has a table with these columns.
TABLES = {
    "convergence": "iterations levels dofs error estimator rate optimal_rate attainable_rate",
    "contraction": "contraction_mean contraction_max alpha_theorem gamma best_gamma best_alpha",
    "efficiency": "efficiency_min efficiency_max C_up",
    "constants": "C_up C_lb lambda lambda_theorem Lambda0_observed Lambda0 "
    "pythagoras_defect complexity C_drel theta_opt",
}
# These characters must be replaced for LaTeX to print them as they are.
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "…": r"\dots{}",
}


def latex_text(text: str) -> str:
    """The text escaped for LaTeX. Letters beyond Latin-1 are written as their code points."""
    return "".join(
        _LATEX.get(c)
        or (c if ord(c) < 127 or "À" <= c <= "ÿ" and c not in "ÐÞðþ" else f"U+{ord(c):04X}")
        for c in text
    )


def cell(row: Any, column: str) -> str:
    """The text of one value in a row of summary.csv; empty if the value is missing.

    A rate that was fitted over too short a range of unknowns is put in parentheses.
    """
    value = row.get(column)
    text = "" if pd.isna(value) else format(value, COLUMNS[column][2])
    return f"({text})" if column == "rate" and text and row["rate_range_short"] else text


@dataclass(frozen=True)
class Sheet:
    """A table with a row per run: first its values of the grid's `keys`, then numeric `columns`."""

    keys: list[str]
    columns: list[str]
    # Each row has the run's name, its labels and its numbers, as text.
    rows: list[tuple[str, list[str], list[str]]]

    @classmethod
    def of(cls, study: Study, results: Sequence[Result], columns: list[str]) -> "Sheet":
        """The table of a study's finished runs, with these columns of summary.csv."""
        keys, rows = list(dict.fromkeys(["problem", *study.varied])), []
        for result in results:
            labels = {"problem": result.member.case.problem.name} | result.member.labels
            row = summary_row(study, result)
            rows.append(
                (row["run"], [labels[key] for key in keys], [cell(row, c) for c in columns])
            )
        return cls(keys, columns, rows)

    @property
    def headings(self) -> list[str]:
        """The headings of all columns, as plain text."""
        return [*map(symbol, self.keys), *(COLUMNS[column][0] for column in self.columns)]

    def latex(self) -> str:
        """The table as a LaTeX `tabular` that needs no package."""
        headings = [symbol(key, True) if key in SYMBOLS else latex_text(key) for key in self.keys]
        lines = [
            " & ".join(headings + [COLUMNS[column][1] for column in self.columns]) + r" \\ \hline"
        ]
        for _, labels, numbers in self.rows:
            powers = [
                re.sub(r"e(-?)\+?0*(\d+)", r" \\cdot 10^{\1\2}", number) for number in numbers
            ]
            lines.append(
                " & ".join([*map(latex_text, labels), *(f"${n}$" if n else "" for n in powers)])
                + r" \\"
            )
        begin = r"\begin{tabular}{" + "l" * len(self.keys) + "r" * len(self.columns) + r"} \hline"
        return "\n".join([begin, *lines, r"\hline", r"\end{tabular}", ""])
