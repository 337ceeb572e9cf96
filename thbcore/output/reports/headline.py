"""The content of the report's first screen.

It lists the runs that did not finish and the warnings of those that did, and has a table with the
rates and constants of each problem.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, Method, per_direction
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.output.reports.facets import described
from thbcore.output.reports.sheets import rate_remark
from thbcore.output.reports.study_tables import twins_of
from thbcore.output.reports.text import span
from thbcore.runs.notes import is_usual
from thbcore.runs.verification.outcome import OUTCOMES, main_statement
from thbcore.studies import paths
from thbcore.studies.bookkeeping.failures import log_of, why_unfinished
from thbcore.studies.grid import Study
from thbcore.studies.planning import Plan
from thbcore.studies.tables.results import Result
from thbcore.studies.tables.summary import summary_row


class Range(NamedTuple):
    """A cell of the table of problems: the range of a quantity over some runs."""

    text: str
    value: float  # by which its column is sorted
    remarks: tuple[str, ...] = ()  # lines in small print


@dataclass(frozen=True)
class ProblemRow:
    """A row of the table of problems: all runs of one problem, dimension and estimator."""

    problem: str
    estimator: str  # empty for the residual one
    origin: str  # if another problem has the same name, the study and the keys that state this one
    dim: int
    runs: int
    # Each kind of run has its description, its observed rates and its attainable rate.
    rates: list[tuple[str, str, str]]
    # These are 1 - α by the theorem, in the worst step and in the mean, then C_up, C_lb and the
    # efficiency index.
    cells: list[Range]


def outcomes(planned: int, results: Sequence[Result]) -> dict[str, int]:
    """The number of runs with each outcome."""
    counts = Counter(result.outcome for result in results)
    counts["unfinished"] += planned - len(results)
    return {outcome: counts[outcome] for outcome in OUTCOMES}


def titles(plan: Plan) -> dict[str, str]:
    """Each run in words: its problem, its values of the keys that vary, and its first study."""
    words: dict[str, str] = {}
    for study in map(plan.study, plan.names):
        varied = study.varied
        for member in study.members:
            labels = {"problem": member.case.problem.name} | {k: member.labels[k] for k in varied}
            words.setdefault(member.run, f"{described(labels)} in study {study.name}")
    return words


def lacking(results: Sequence[Result]) -> dict[str, list[str]]:
    """For each hypothesis of the main statement that some runs lack, the names of these."""
    runs: dict[str, list[str]] = {}
    for result in results:
        if result.outcome == "not covered":
            for words in main_statement(result.verdicts)["unmet_hypotheses"]:
                runs.setdefault(f"It needs {words}", []).append(result.member.run)
    return runs


def unfinished(plan: Plan, finished: dict[str, Result]) -> list[dict[str, str]]:
    """The planned runs whose file or verdicts are missing or damaged.

    Each has its name ("run"), the path of its log from the results folder ("log"), and the reason
    ("why").
    """
    entries = []
    for run in plan.runs():
        if run not in finished or not finished[run].verdicts:
            log = log_of("verify" if run in finished else "run", run)
            why = why_unfinished(run, run in finished)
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
            (gaps if is_usual(note) else warnings).setdefault(note, []).append(result.member.run)
        case = result.member.case
        if result.run.error_source == "none" and not case.reference:
            note = "the error is left empty: there is no `solution`, and `reference` is off"
            gaps.setdefault(note, []).append(result.member.run)
    return warnings, gaps


def _range(rows: Sequence[dict[str, Any]], total: int, *columns: str) -> Range:
    """The range of some columns of summary.csv over some of `total` runs, with any twins."""

    def known(names: Sequence[str]) -> list[float]:
        return [v for row in rows for name in names if np.isfinite(v := row.get(name, np.nan))]

    if not (values := known(columns)):
        return Range("", np.nan, ("no error known" if rows else "not covered",))
    dofs, late, last = (known(names) for names in zip(*map(twins_of, columns), strict=True))
    twins = f"N = {span(dofs)}", f"late {span(late, digits=2)}", f"last {span(last, digits=2)}"
    remarks: tuple[str, ...] = twins if dofs else ()
    if (count := len(known(columns[:1]))) < total:
        remarks = (*remarks, f"from {count} of {total} runs")
    return Range(span(values, digits=2), max(values), remarks)


def _row(pairs: Sequence[tuple[Study, Result]], is_namesake: bool) -> ProblemRow:
    """The row for the runs of one problem. Its figures leave out those on which a check fails."""
    study, first = pairs[0]
    total, pairs = len(pairs), [pair for pair in pairs if pair[1].outcome != "failed"]
    results, rows = [result for _, result in pairs], [summary_row(*pair) for pair in pairs]
    kinds: dict[tuple[bool, tuple[int, ...], float], list[int]] = {}
    for n, member in enumerate(result.member for result in results):
        kind = member.case.refines_uniformly, member.case.degree, member.attainable_rate or 0
        kinds.setdefault(kind, []).append(n)
    rates = []
    for (uniform, degree, attainable), positions in sorted(kinds.items()):
        reliable = [rows[n]["rate"] for n in positions if not rate_remark(rows[n])]
        observed = span(reliable or [rows[n]["rate"] for n in positions], ".2f").replace(" ", "")
        label = f"{'uniform ' if uniform else ''}p={per_direction(degree)}"
        observed = observed if reliable else f"({observed or '–'})"
        rates.append((label, observed, f"{attainable:.2f}" if attainable else ""))

    def covered(statement: str) -> list[dict[str, Any]]:
        return [row for row in rows if statement not in row["not_covered"].split()]

    steps = ("theorem", "worst", "mean")
    cells = [
        *(_range(covered("contraction"), total, f"one_minus_alpha_{step}") for step in steps),
        _range(covered("upper_bound"), total, "C_up"),
        _range(covered("lower_bound"), total, "C_lb"),
        _range(rows, total, "efficiency_min", "efficiency_max"),
    ]
    if not rows:
        cells = [Range("", np.nan, ("failed",))] * len(cells)
    case, labels = first.member.case, first.member.labels
    estimator = "" if case.estimator == RESIDUAL_ESTIMATOR else str(case.estimator)
    keys = {key: labels[key] for key in study.varied if key.startswith("problem.")}
    origin = f"{described(keys)} in study {study.name}".strip() if is_namesake else ""
    name = labels.get("problem", case.problem.name)
    return ProblemRow(name, estimator, origin, case.dim, total, rates, cells)


def problem_rows(pairs: Sequence[tuple[Study, Result]]) -> list[ProblemRow]:
    """A row for each problem, dimension and estimator. A run that studies share counts once."""
    groups: dict[tuple[ProblemData, Method], dict[str, tuple[Study, Result]]] = {}
    for study, result in pairs:
        case = result.member.case
        key = case.problem, case.estimator
        groups.setdefault(key, {})[result.member.run] = study, result
    names = Counter((one.name, one.domain.dim) for one in {problem for problem, _ in groups})
    rows = [
        _row(list(group.values()), names[problem.name, problem.domain.dim] > 1)
        for (problem, _), group in groups.items()
    ]
    return sorted(rows, key=lambda row: (row.problem, row.dim, row.estimator))
