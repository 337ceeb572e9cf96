"""What the report says of all runs together: their outcomes, warnings, problems and statements.

Each statement of `verify` gets its formula, the count of each verdict, and its narrowest *margin*:
how far the measured value stays on the permitted side of its bound, relative to the bound. A
statement *covers* a run if the run meets its hypotheses.
"""

from collections import ChainMap, Counter
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from latex2mathml.converter import convert
from markupsafe import Markup

from thbcore.adaptivity.cases.case import RESIDUAL_ESTIMATOR, per_direction
from thbcore.output.figures.style import norm_in_words
from thbcore.output.reports.facets import described
from thbcore.output.reports.sheets import rate_remark
from thbcore.output.reports.study_tables import twins_of
from thbcore.output.reports.text import number, span
from thbcore.runs.notes import is_usual
from thbcore.runs.verification.outcome import OUTCOMES, main_statement
from thbcore.runs.verification.statements import STATEMENTS, all_statements
from thbcore.studies import paths
from thbcore.studies.bookkeeping.failures import why_unfinished
from thbcore.studies.bookkeeping.steps import Step
from thbcore.studies.grid import Study
from thbcore.studies.planning import Plan
from thbcore.studies.tables.results import Result
from thbcore.studies.tables.summary import summary_row
from thbcore.support.arrays import grouped_by

_STEP = r"\|U_{k+1} - U_k\|"
# Each statement is written here in LaTeX, which the page gets as MathML.
_FORMULAS = {
    "partition_of_unity": r"\sum_\tau \tau = 1, \quad \tau \ge 0",
    "admissibility": r"\#\text{levels}(Q) \le m",
    "refinement": r"S_k \cap \mathcal{T}_{k+1} = \emptyset",
    "doerfler": r"\varepsilon_k(S_k) \ge \theta\, \varepsilon_k",
    "upper_bound": r"e_k \le C_{\text{up}}\, \varepsilon_k",
    "lower_bound": r"\varepsilon_k(Q) \le C_{\text{lb}} (\|u - U_k\|_{H^1(Q)} + \text{osc}(Q))",
    "pythagoras": rf"e_{{k+1}}^2 = e_k^2 - {_STEP}^2",
    "indicator_reduction": r"\varepsilon_{k+1}^2(U_k) \le \varepsilon_k^2 - \lambda\, "
    r"\varepsilon_k^2(S_k)",
    "lipschitz": r"\sum_Q (\varepsilon(U_{k+1}, Q) - \varepsilon(U_k, Q))^2 "
    rf"\le \Lambda_0 {_STEP}^2",
    "estimator_reduction": r"\varepsilon_{k+1}^2 \le (1 + \delta)(\varepsilon_k^2 - \lambda\, "
    rf"\varepsilon_k^2(S_k)) + (1 + \delta^{{-1}}) \Lambda_0 {_STEP}^2",
    "contraction": r"e_{k+1}^2 + \gamma\, \varepsilon_{k+1}^2 "
    r"\le \alpha^2 (e_k^2 + \gamma\, \varepsilon_k^2)",
    "geometric_convergence": r"e_k + \gamma\, \varepsilon_k \le M \alpha^k",
    "complexity": r"\#\mathcal{T}_k - \#\mathcal{T}_0 \le C_{\text{ref}} \sum_{j < k} \# S_j",
    "galerkin": r"B(U_k, V) = F(V) \quad \text{for all}\ V",
    "marking": r"S_k = \text{MARK}(\varepsilon_k, \theta)",
    "next_mesh": r"\mathcal{T}_{k+1} = \text{REFINE}(\mathcal{T}_k, S_k, m)",
    "stored_figures": r"\text{stored} = \text{recomputed}",
    "discrete_reliability": rf"{_STEP} \le C_{{\text{{drel}}}}\, \varepsilon_k(R_k)",
    "sharp_upper_bound": r"e_k \le C_{\text{up}}^{\text{sharp}}(\mathcal{T}_k)\, \varepsilon_k",
    "sharp_constant_bounded": r"\sup_k C_{\text{up}}^{\text{sharp}}(\mathcal{T}_k) < \infty",
}
# The page has its own names for these quantities, since its M is the constant and not a set.
_SYMBOLS = {
    "contraction": "1 − α of the worst step",
    "doerfler": "least ε(S) / ε",
    "complexity": "new per marked element",
}
# In these statements the measured value must be at least the bound, and in the others at most.
_AT_LEAST = ("doerfler", "indicator_reduction", "contraction")
_FOR_ANY_ESTIMATOR = ("upper_bound",)  # what these measure is given for each estimator apart


class Range(NamedTuple):
    """A cell of the table of problems: the range of a quantity over some runs."""

    text: str
    value: float  # by which its column is sorted
    remarks: tuple[str, ...] = ()  # lines in small print


@dataclass(frozen=True)
class ProblemRow:
    """A row of the table of problems: all runs of one problem, dimension, estimator and norm."""

    problem: str
    estimator: str  # empty for the residual one; it is followed by a user's norm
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
            log = Step("verify" if run in finished else "run", run).log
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


def _problem_row(pairs: Sequence[tuple[Study, Result]], is_namesake: bool) -> ProblemRow:
    """The row for the runs of one problem. Its figures leave out those on which a check fails."""
    study, first = pairs[0]
    total, pairs = len(pairs), [pair for pair in pairs if pair[1].outcome != "failed"]
    rows, rates = [summary_row(*pair) for pair in pairs], []
    kinds: dict[tuple[bool, tuple[int, ...], float], list[dict[str, Any]]] = {}
    for member, row in zip((result.member for _, result in pairs), rows, strict=True):
        kind = member.case.refines_uniformly, member.case.degree, member.attainable_rate or 0
        kinds.setdefault(kind, []).append(row)
    for (uniform, degree, attainable), some in sorted(kinds.items()):
        reliable = [row for row in some if not rate_remark(row)]
        observed = span((row["rate"] for row in reliable or some), ".2f").replace(" ", "")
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
    norm = norm_in_words(str(case.norm)) if case.norm else ""
    estimator = ", ".join(filter(None, [estimator, norm]))
    keys = {key: labels[key] for key in study.varied if key.startswith("problem.")}
    origin = f"{described(keys)} in study {study.name}".strip() if is_namesake else ""
    name = labels.get("problem", case.problem.name)
    return ProblemRow(name, estimator, origin, case.dim, total, rates, cells)


def problem_rows(pairs: Sequence[tuple[Study, Result]]) -> list[ProblemRow]:
    """A row for each problem, estimator and norm. A run that studies share counts once."""
    distinct = {result.member.run: (study, result) for study, result in pairs}.values()
    kind_of = attrgetter("problem", "estimator", "norm")
    groups = grouped_by(distinct, lambda pair: kind_of(pair[1].member.case))
    names = Counter((one.name, one.domain.dim) for one in {problem for problem, *_ in groups})
    rows = [
        _problem_row(group, names[problem.name, problem.domain.dim] > 1)
        for (problem, *_), group in groups.items()
    ]
    return sorted(rows, key=lambda row: (row.problem, row.dim, row.estimator))


@dataclass(frozen=True)
class StatementRow:
    """One statement, summed up over all runs. Its numbers are from the runs that it covers."""

    title: str
    formula: Markup
    counts: Counter[str]  # the number of runs with each verdict
    symbol: str  # of the quantity that is measured
    measured: list[str]  # the range of that quantity over the runs of each estimator
    largest: float  # of that quantity, by which the table is sorted
    share: float  # the narrowest margin as a number, likewise
    margin: str  # that margin in words: a percentage, a factor, "at the bound" or "exact"
    narrowest: str  # the comparison of value and bound that has this margin
    run: str  # the run in which it occurs


def title_of(name: str) -> str:
    """A statement's identifier as a title, such as "Upper bound" for "upper_bound"."""
    return name.replace("_", " ").replace("oe", "ö").capitalize()


def _narrowest(name: str, covered: dict[str, dict[str, Any]]) -> tuple[float, str, str, str]:
    """A statement's narrowest margin as a number and in words, with its comparison and its run.

    Where theory gives no number for a constant, its largest value on the last meshes ("late") is
    compared with a "ceiling" that follows from the earlier ones.
    """
    margins = []
    for run, entry in covered.items():
        keys = ("late", "ceiling") if entry["bound"] is None else ("measured", "bound")
        value, bound = map(entry.get, keys)
        if value is not None and bound is not None:
            gap = value - bound if name in _AT_LEAST else bound - value
            margins.append((gap / (bound or 1), value, bound, run))
    if not margins:
        return np.nan, "too few levels" if covered else "no run", "", ""
    margin, value, bound, run = min(margins)
    # A statement that holds may miss its bound by the error of the integrals.
    if -2e-3 < margin < 0 and covered[run]["status"] == "holds":
        margin = 0.0
    if margin < 0:
        words = "exceeded"
    elif margin <= 1e-9:
        words = "exact" if bound == 0 else "at the bound"
    elif name == "contraction" and margin > 0.1:
        words = f"{number(value / bound, 2)} times"
    else:
        share = f"{100 * margin:.0f}" if margin > 0.1 else number(100 * margin, 2)
        words = f"{share}%" if bound else ""
    sign = "=" if value == bound else "≈" if abs(margin) <= 1e-9 else "<" if value < bound else ">"
    digits = next((n for n in range(3, 10) if margin and number(value, n) != number(bound, n)), 3)
    return margin, words, f"{number(value, digits)} {sign} {number(bound, digits)}", run


def _as_shown(name: str, entry: dict[str, Any]) -> dict[str, Any]:
    """A verdict as the page shows it, which for the contraction is in terms of 1 - α."""
    if name != "contraction" or entry["status"] == "not covered":
        return entry
    return entry | {key: 1 - entry[key] for key in ("measured", "bound")}


def _ranges(name: str, covered: dict[str, dict[str, Any]], estimators: dict[str, str]) -> list[str]:
    """The range of what a statement measures. `estimators` names the estimator of each run."""
    values: dict[str, list[float]] = {}
    for run, entry in covered.items():
        if entry["measured"] is not None:
            label = estimators[run] if name in _FOR_ANY_ESTIMATOR else ""
            values.setdefault(label, []).append(entry["measured"])
    named = set(values) - {"", "residual"}
    return [f"{label}: {span(some)}" if named else span(some) for label, some in values.items()]


def _statement_row(name: str, results: Sequence[Result]) -> StatementRow:
    """The row of a statement, from its verdict on each run that has one."""
    entries = {
        result.member.run: _as_shown(name, entry)
        for result in results
        if (entry := result.verdicts.get("statements", {}).get(name))
    }
    covered = {run: entry for run, entry in entries.items() if entry["status"] != "not covered"}
    measured = (entry["measured"] for entry in covered.values() if entry["measured"] is not None)
    of_tasks = (result.member.case.problem.task.report.formulas for result in results)
    formula = ChainMap(_FORMULAS, *of_tasks).get(name)
    return StatementRow(
        title_of(name),
        Markup(convert(formula) if formula else ""),
        Counter(entry["status"] for entry in entries.values()),
        _SYMBOLS.get(name, all_statements()[name].symbol),
        _ranges(name, covered, {r.member.run: str(r.member.case.estimator) for r in results}),
        max(measured, default=np.nan),
        *_narrowest(name, covered),
    )


def statement_rows(results: Sequence[Result]) -> list[StatementRow]:
    """A row for each statement, in the order in which `verify` prints them."""
    rows = {name: _statement_row(name, results) for name in all_statements()}
    return [row for name, row in rows.items() if row.counts or name in STATEMENTS]
