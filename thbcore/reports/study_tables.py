"""The tables of a study, for the page and for LaTeX."""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

# Per column of summary.csv: its heading as text and in LaTeX, and its format.
COLUMNS = {
    "dofs": ("unknowns", "$N$", "d"),
    "levels": ("levels", "levels", "d"),
    "iterations": ("iterations", "iterations", "d"),
    "error": ("error", "error", ".2e"),
    "estimator": ("estimator", r"$\varepsilon$", ".2e"),
    "rate": ("rate", "rate", ".2f"),
    "optimal_rate": ("p/d", "$p/d$", ".2f"),
    "contraction_mean": ("mean", "mean", ".3f"),
    "contraction_max": ("worst", "worst", ".6f"),
    "alpha_theorem": ("theorem's α", r"$\alpha$", ".6f"),
    "gamma": ("theorem's γ", r"$\gamma$", ".1e"),
    "best_gamma": ("best γ", r"best $\gamma$", ".1e"),
    "best_alpha": ("worst at best γ", r"worst at best $\gamma$", ".3f"),
    "efficiency_min": ("least", "least", ".2f"),
    "efficiency_max": ("largest", "largest", ".2f"),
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
TABLES = {
    "convergence": "iterations levels dofs error estimator rate optimal_rate",
    "contraction": "contraction_mean contraction_max alpha_theorem gamma best_gamma best_alpha",
    "efficiency": "efficiency_min efficiency_max C_up",
    "constants": "C_up C_lb lambda lambda_theorem Lambda0_observed Lambda0 "
    "pythagoras_defect complexity C_drel theta_opt",
}
_KEYS = {
    "degree": ("p", "$p$"),
    "theta": ("θ", r"$\theta$"),
    "dim": ("d", "$d$"),
    "m": ("m", "$m$"),
}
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
    """Text that LaTeX prints as it is. Letters beyond Latin-1 become their code points."""
    return "".join(
        _LATEX.get(c)
        or (c if ord(c) < 127 or "À" <= c <= "ÿ" and c not in "ÐÞðþ" else f"U+{ord(c):04X}")
        for c in text
    )


def cell(row: Any, column: str) -> str:
    """A value of a summary row. A rate from too short a range is in parentheses."""
    value = row.get(column)
    text = "" if pd.isna(value) else format(value, COLUMNS[column][2])
    return f"({text})" if column == "rate" and text and row["rate_range_short"] else text


@dataclass(frozen=True)
class Sheet:
    """A table: for each run its labels, then its numbers as text."""

    keys: list[str]
    columns: list[str]
    rows: list[tuple[str, list[str], list[str]]]

    @classmethod
    def of(cls, name: str, summary: pd.DataFrame, labels: list[dict[str, str]]) -> "Sheet":
        """The table of this name, from the summary of one study."""
        columns = TABLES[name].split()
        rows = [
            (row["run"], list(own.values()), [cell(row, column) for column in columns])
            for row, own in zip(summary.to_dict("records"), labels, strict=True)
        ]
        return cls(list(labels[0]), columns, rows)

    @property
    def headings(self) -> list[str]:
        """As text."""
        return [_KEYS.get(key, (key,))[0] for key in self.keys] + [
            COLUMNS[c][0] for c in self.columns
        ]

    def latex(self) -> str:
        """A tabular that needs no package."""
        headings = [_KEYS[key][1] if key in _KEYS else latex_text(key) for key in self.keys]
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
