"""The standard tables of a study, with a row per run and with columns of summary.csv.

A column that is empty, or the same for all runs, is left out. A sentence below the table has it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from thbcore.output.reports.numbers import listing
from thbcore.output.reports.panels import shown_label
from thbcore.output.reports.sheets import Cell, Heading, Sheet, printed, rate_cell, with_failure
from thbcore.studies.columns import KEY_PREFIX, column
from thbcore.studies.grid import Study
from thbcore.studies.tables.results import Result
from thbcore.studies.tables.summary import ONE_MINUS, summary_row, why_empty

# Each section of the report has a table with these columns.
TABLES = {
    "convergence": "iterations levels dofs work error estimator rate optimal_rate attainable_rate",
    "contraction": "one_minus_alpha_theorem one_minus_alpha_worst one_minus_alpha_with_new_dofs "
    "one_minus_alpha_mean gamma best_gamma",
    "efficiency": "efficiency_min efficiency_max C_up",
    "constants": "C_up C_lb lambda lambda_theorem Lambda0_observed Lambda0 "
    "pythagoras_defect complexity C_drel theta_opt",
    "sharp_constants": "C_up C_up_sharp Lambda0 Lambda0_sharp gamma_sharp one_minus_alpha_sharp",
    "goal": "dofs goal goal_error goal_bound goal_rate C_goal q_goal",
}
TWINS = (
    "A constant is the worst value over a run, and N the number of unknowns where it occurred. "
    "Late is the worst on the last third of the levels, and last the value on the last mesh."
)


def tables_of(results: Sequence[Result]) -> dict[str, list[str]]:
    """The columns of each table that a study has, by the table's name."""
    sharp = any("C_up_sharp" in result.verdicts.get("by_iteration", ()) for result in results)
    applies = {"sharp_constants": sharp, "goal": any(r.member.case.problem.goal for r in results)}
    applies["contraction"] = not all(r.member.case.problem.eigenvalues for r in results)
    tables = {name: text.split() for name, text in TABLES.items() if applies.get(name, True)}
    eigenvalues = eigenvalue_columns(results)
    return tables | ({"eigenvalues": ["dofs", *eigenvalues, "error"]} if eigenvalues else {})


def eigenvalue_columns(results: Sequence[Result]) -> list[str]:
    """The columns of the eigenvalues that any of some runs asks for, in ascending order."""
    numbers = {k for result in results for k in result.member.case.problem.eigenvalues or ()}
    return [f"eigenvalue_{k}" for k in sorted(numbers)]


def twins_of(column: str) -> tuple[str, str, str]:
    """The columns of summary.csv with a worst value's unknowns, its late and its last value."""
    return f"{ONE_MINUS.get(column, column)}_dofs", f"{column}_late", f"{column}_last"


def _cells(name: str, results: Sequence[Result], rows: Sequence[dict[str, Any]]) -> list[Cell]:
    """The cells of one column of summary.csv, for some runs with their rows of it."""
    dofs_column, *further = twins_of(name)
    values = [row.get(n, np.nan) for row in rows for n in (name, *further)]
    texts, cells = np.reshape(printed(values, column(name).form), (-1, 3)).tolist(), []
    for result, row, (text, *twins) in zip(results, rows, texts, strict=True):
        if not text:
            cells.append(Cell("", (f"empty: {why_empty(result, name)}",)))
        elif name == "rate":
            cells.append(rate_cell(text, row))
        else:
            dofs = row.get(dofs_column, np.nan)
            cells.append(Cell(text, twins=(f"{dofs:.0f}", *twins) if np.isfinite(dofs) else ()))
    return cells


def _is_constant(cells: Sequence[Cell]) -> bool:
    """Whether several cells show one value, also as their late and last ones, without a remark."""
    values = {value for cell in cells for value in (cell.text, *cell.twins[1:])}
    return len(cells) > 1 and len(values) == 1 and not any(cell.remarks for cell in cells)


def standard_sheet(study: Study, results: Sequence[Result], names: Sequence[str]) -> Sheet:
    """The table of a study's finished runs, with the keys of its grid and then these columns."""
    rows, columns = [summary_row(study, result) for result in results], {}
    for key in dict.fromkeys(["problem", *study.varied]):
        labels = ({"problem": r.member.case.problem.name} | r.member.labels for r in results)
        heading = Heading.of(KEY_PREFIX + key, is_number=False, is_key=True)
        columns[heading] = [Cell(shown_label(key, of_run[key])) for of_run in labels]
    columns |= {Heading.of(name): _cells(name, results, rows) for name in names}

    empty: dict[str, list[str]] = {}
    constant = []
    for heading, cells in list(columns.items()):
        if len(columns) > 1 and not any(cell.text for cell in cells):
            reasons = "; ".join(dict.fromkeys(c.remarks[0].removeprefix("empty: ") for c in cells))
            empty.setdefault(reasons, []).append(heading.words)
        elif len(columns) > 1 and _is_constant(cells):
            constant.append(f"{heading.words} = {cells[0].text}")
        else:
            continue
        del columns[heading]
    notes = [f"All runs have {'; '.join(constant)}."] * bool(constant)
    notes += [
        f"No run has {listing(words, 'or', 99)}: {reason}." for reason, words in empty.items()
    ]
    notes += [TWINS] * any(cell.twins for cells in columns.values() for cell in cells)
    by_run = zip(rows, zip(*columns.values(), strict=True), strict=True) if rows else ()
    return Sheet(list(columns), [with_failure(row, list(cells)) for row, cells in by_run], notes)
