"""The content of the report's first screen.

It lists the runs that did not finish and the warnings of those that did, and has a table with the
rates and constants of each problem.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thbcore.bookkeeping.failures import log_of, why_failed
from thbcore.problem.case import per_direction
from thbcore.reports.numbers import number, span
from thbcore.study import paths
from thbcore.study.grid import Study
from thbcore.study.planning import Plan
from thbcore.tables.gather import Result, summary_row

Cell = tuple[str, float]  # a table cell: its text, and the value by which its column is sorted


@dataclass(frozen=True)
class ProblemRow:
    """A row of the table of problems, which sums up all runs of one problem in one dimension."""

    problem: str
    dim: int
    runs: int
    # Each kind of run has its description, its observed rates and its attainable rate.
    rates: list[tuple[str, str, str]]
    # These are the mean contraction, the worst observed α, the theorem's α for that run, C_up, C_lb
    # and the efficiency index.
    cells: list[Cell]


def unfinished(plan: Plan, finished: dict[str, Result]) -> list[dict[str, str]]:
    """The planned runs whose file or verdicts are missing or damaged.

    Each has its name ("run"), the path of its log from the results folder ("log"), and the reason
    ("why").
    """
    entries = []
    for run in plan.runs():
        if run not in finished or not finished[run].verdicts:
            rule = "verify" if run in finished else "run"
            log, why = log_of(rule, run), why_failed(rule, run)
            if Path((paths.VERDICTS if run in finished else paths.RUN).format(run=run)).exists():
                why = "its file is cut off, damaged or changed; the next call makes up for that"
            elif rule == "verify":
                why = f"solved, but not verified: {why}"
            link = log.relative_to(paths.RESULTS).as_posix() if log.exists() else ""
            entries.append({"run": run, "log": link, "why": why})
    return entries


def notes(results: Sequence[Result]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The notes of the runs, as two mappings from a note's text to the runs that have it.

    The first holds the warnings. The second holds the ordinary reasons why errors are left empty.
    """
    warnings: dict[str, list[str]] = {}
    gaps: dict[str, list[str]] = {}
    for result in results:
        for note in result.run.notes:
            usual = "the reference solution is not fine enough" in note
            (gaps if usual else warnings).setdefault(note, []).append(result.member.run)
        case = result.member.case
        if result.run.error_source == "none" and not (case.problem.solution or case.reference):
            note = "the error is left empty: there is no `solution`, and `reference` is off"
            gaps.setdefault(note, []).append(result.member.run)
    return warnings, gaps


def _range(values: Sequence[float]) -> Cell:
    """A table cell with the range of the finite values, which sorts by the largest."""
    return span(values), max((value for value in values if np.isfinite(value)), default=np.nan)


def _row(pairs: Sequence[tuple[Study, Result]]) -> ProblemRow:
    """The row for the runs of one problem. Rates from too short a range are put in parentheses."""
    results, rows = [result for _, result in pairs], [summary_row(*pair) for pair in pairs]
    kinds: dict[tuple[bool, tuple[int, ...], float], list[int]] = {}
    for n, member in enumerate(result.member for result in results):
        kind = member.case.refines_uniformly, member.case.degree, member.attainable_rate or 0
        kinds.setdefault(kind, []).append(n)
    rates = []
    for (uniform, degree, attainable), positions in sorted(kinds.items()):
        reliable = [rows[n]["rate"] for n in positions if not rows[n]["rate_range_short"]]
        observed = span(reliable or [rows[n]["rate"] for n in positions], ".2f").replace(" ", "")
        label = "uniform " * uniform + f"p={per_direction(degree)}"
        rates.append(
            (
                label,
                observed if reliable else f"({observed or '–'})",
                f"{attainable:.2f}" * bool(attainable),
            )
        )

    def constants(name: str, statement: str) -> list[float]:
        """A constant's value in each run; NaN where the run fails the hypotheses of `statement`."""
        return [
            np.nan if statement in r.with_status("not covered") else r.constants.get(name, np.nan)
            for r in results
        ]

    pairs_of_alpha = zip(
        *(constants(n, "contraction") for n in ("alpha_observed", "alpha_theorem")), strict=True
    )
    worst = max((pair for pair in pairs_of_alpha if np.isfinite(pair).all()), default=None)
    cells = [
        _range([row["contraction_mean"] for row in rows]),
        *([(number(value), value) for value in worst] if worst else [("", np.nan)] * 2),
        _range(constants("C_up", "upper_bound")),
        _range(constants("C_lb", "lower_bound")),
        _range([row[name] for row in rows for name in ("efficiency_min", "efficiency_max")]),
    ]
    case = results[0].member.case
    return ProblemRow(case.problem.name, case.dim, len(results), rates, cells)


def problem_rows(pairs: Sequence[tuple[Study, Result]]) -> list[ProblemRow]:
    """A row for each problem and dimension. A run that several studies share counts once."""
    groups: dict[tuple[str, int], dict[str, tuple[Study, Result]]] = {}
    for study, result in pairs:
        case = result.member.case
        groups.setdefault((case.problem.name, case.dim), {})[result.member.run] = study, result
    return [_row(list(groups[key].values())) for key in sorted(groups)]
