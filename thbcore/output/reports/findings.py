"""What a study has found: small tables on rates, cost, contraction and constants.

A table gets a sentence only if all its runs agree. Runs are compared only within a *group*, whose
runs differ in one key of the grid and in no other. Cost is counted in *work*, the sum of the
unknowns over all iterations so far, since single wall times are too noisy.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from thbcore.adaptivity.cases.case import SHARP_CONSTANTS
from thbcore.output.figures.style import norm_in_words
from thbcore.output.reports.facets import changes_problem, described, symbol
from thbcore.output.reports.sheets import Sheet, rate_remark
from thbcore.output.reports.standard import by_task, has_sharp_constants, measures_of, task_tables
from thbcore.output.reports.study_tables import table_of
from thbcore.output.reports.text import NAMED, listing, number
from thbcore.runs.storage.layout import STOP_REASONS
from thbcore.studies.grid import Study
from thbcore.studies.offer import KEY_PREFIX, by_interest, column
from thbcore.studies.own_outputs import TableKeys
from thbcore.studies.tables.csv_files import Frames
from thbcore.studies.tables.results import Result, differing_in, equal_runs, has_no_effect
from thbcore.support.arrays import Floats, grouped_by
from thbcore.support.messages import counted

CLOSE = 0.1  # two values within this share of each other count as equal
PROGRESS = 2  # runs are compared only at a point this factor beyond where they start
MOST_VALUES = 6  # that a sentence lists
# For these keys, work is not the whole cost.
_BEYOND_WORK = {
    "degree": "An unknown of a higher degree costs more, which work does not count.",
    "regularity": "A smoother unknown costs more, which work does not count.",
    "estimator": "Work does not count the cost of the estimator.",
    "lookahead": "Work does not count the rounds between two solves.",
    "solver_tolerance": "Work does not count the solver's steps.",
}
_NOISE = "Each wall time was measured once, and can be off by a factor of 2 on a busy machine."
_EARLY_ENDS = ("precision", "quadrature", "newton", "memory")
# These columns have other headings here than in the standard tables.
_HEADINGS = {
    "relative_work": "work / least work",
    "beats_theorem_worst": "worst step / theorem",
    "efficiency_max_last": "last efficiency index",
    "C_up_last": "C_up, last mesh",
    "C_up_here": "error / estimator",
    "grows": "lasting growth with the levels",
}


class Finding(NamedTuple):
    """A small table under a heading, with the sentences that hold for all its runs."""

    topic: str
    sentences: list[str]
    sheet: Sheet


def at_common_point(curves: Sequence[tuple[Floats, Floats]]) -> Floats:
    """The y of each curve (x, y) at the largest x that all reach.

    Curves are interpolated on logarithmic axes. The result is NaN if their ranges barely overlap.
    """
    logs = []
    for x, y in curves:
        known = (x > 0) & (y > 0) & np.isfinite(x * y)
        x, firsts = np.unique(np.maximum.accumulate(np.log(x[known])), return_index=True)
        logs.append((x, np.log(y[known])[firsts]))
    end = min(x[-1] if len(x) else -np.inf for x, _ in logs)
    if np.isinf(end) or end < max(x[0] for x, _ in logs) + np.log(PROGRESS):
        return np.full(len(curves), np.nan)
    return np.exp([np.interp(end, x, y) for x, y in logs])


def _curve(result: Result, x: str, y: str) -> tuple[Floats, Floats]:
    """A run's column y against the unknowns, or against the reciprocal of a column x that falls."""
    frame = result.by_iteration.reindex(result.trusted.index, columns=[x, y])
    xs, ys = frame.to_numpy(float).T
    if x not in ("dofs", "error", "estimator"):  # it may dip, and counts only if it stays so low
        xs = np.where(np.isnan(xs), np.nan, np.fmax.accumulate(xs[::-1])[::-1])
    with np.errstate(divide="ignore"):
        return xs if x == "dofs" else 1 / xs, xs if y == x else ys


def _compared(groups: Sequence[Sequence[Result]], key: str, x: str, ys: list[str]) -> pd.DataFrame:
    """A row for each run, with some columns at the furthest x that its whole group reaches.

    It also has the number of the run's `group`, and its `choice` of the key in words.
    """
    frames = [
        pd.DataFrame(
            {y: at_common_point([_curve(result, x, y) for result in group]) for y in ys},
            [result.member.run for result in group],
        ).assign(group=n, choice=[described({key: r.member.labels[key]}) for r in group])
        for n, group in enumerate(groups)
    ]
    return pd.concat(frames).dropna(how="all", subset=ys) if frames else pd.DataFrame()


def _on_least(compared: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Sentences on which choices have the least of some columns, where all groups agree in that."""
    columns: dict[tuple[str, ...], list[str]] = {}  # by their winners; () stands for a tie of all
    for name in (name for name in names if compared[name].notna().all()):
        is_least = compared[name] < (1 + CLOSE) * compared.groupby("group")[name].transform("min")
        least = compared[is_least].groupby("group").choice.agg(tuple)
        winners = {()} if is_least.all() else set(least)
        if len(winners) == 1:
            columns.setdefault(winners.pop(), []).append(_HEADINGS.get(name, column(name).words))
    return [
        f"The least values of {listing(words)} belong to {listing(best)}."
        if best
        else f"The choice changes {listing(words)} by less than {CLOSE:.0%}."
        for best, words in columns.items()
    ]


def _settled_digits(result: Result, name: str) -> str:
    """A column's last value, to the digits that have stood since a quarter of the unknowns."""
    history = result.history.dropna(subset=name)
    start = max(int((history.dofs <= history.dofs.iloc[-1] / 4).sum()) - 1, 0)
    values = history[name].to_numpy()[start:]
    change = abs(values - values[-1]).max() if len(values) > 1 else np.inf
    if values[-1] == 0 or not change < abs(values[-1]):
        return f"{values[-1]:.2g}"
    decimals = np.floor(np.log10(abs(values[-1]))) - np.log10(max(change, 1e-13 * abs(values[-1])))
    return f"{values[-1]:#.{max(int(decimals), 1) + 1}g}".rstrip(".")


class Findings:
    """What the finished runs of a study show, of which there must be at least one.

    Attributes:
        keys: those of the grid that make a difference, the most interesting first.
        passing: the runs on which no statement fails.
    """

    def __init__(self, study: Study, results: Sequence[Result], summary: pd.DataFrame) -> None:
        self.study, self.results = study, results
        self.summary = summary.set_axis(list(summary.run)).copy()  # in one block, to add columns
        varied = by_interest(study.varied, study.subject)
        self.keys = [key for key in varied if not has_no_effect(study, results, key)]
        self.passing = [result for result in results if result.outcome != "failed"]
        self._passing_rows = self.summary[self.summary.outcome != "failed"]
        self._has_errors = any((result.history.error > 0).any() for result in results)
        (report, _), *others = by_task(results)
        self._accuracy = () if others else report.accuracy

    def axes(self) -> tuple[str, str]:
        """The columns x and y with which the study's interactive chart opens."""
        key, measures = [*self.keys, ""][0], measures_of(self.results)
        x = {"theta": "work", "solver_tolerance": "total_steps"}.get(key, "dofs")
        if self._has_errors and has_sharp_constants(self.results):
            return "levels", "C_up_sharp"
        if measures and key not in ("theta", "solver_tolerance", "estimator", "m"):
            return x, measures[-1]
        if self._has_errors and key == "estimator":
            return x, "efficiency"
        return x, ["error" if self._has_errors else "estimator", *self._accuracy][-1]

    def notes(self) -> Iterator[str]:
        """Sentences on runs that are equal, that are unresolved, cut short, or left out."""
        study, results = self.study, self.results
        for key in (key for key in study.varied if key not in self.keys):
            yield (
                f"{symbol(key)} makes no difference here: runs that differ in it have the same "
                "history, and are not compared by it."
            )
            if key == "theta" and any(result.member.case.marker for result in results):
                yield "A marking of your own must read θ itself, as solution.case.theta."
        equal = []
        for group in (group for key in self.keys for group in differing_in(study, results, key)):
            for twins in equal_runs(group):
                labels = ({k: twin.member.labels[k] for k in self.keys} for twin in twins)
                words = [f"({described(one)})" for one in labels]
                if words[NAMED:]:
                    words = [words[0], f"{len(words) - 1} others"]
                equal.append(" and ".join(words))
        if equal:
            yield f"These runs have the same history: {listing(equal)}."
        errors = [result.trusted.error.dropna() for result in results]
        if stuck := sum(len(e) > 3 and e.iloc[-1] > 0.9 * e.iloc[0] for e in errors):
            yield (
                f"In {counted(stuck, 'run')} the error has fallen by less than 10%: the solution "
                "is not yet resolved, and any contraction is that of the estimator."
            )
        for reason, some in grouped_by(results, lambda result: result.run.stop_reason).items():
            if reason in _EARLY_ENDS:
                names = (described({k: r.member.labels[k] for k in study.varied}) for r in some)
                which = listing([f"({name})" for name in names]) if study.varied else "The run"
                yield f"{which} ended early: {STOP_REASONS[reason]}."
        if failed := len(results) - len(self.passing):
            yield f"The findings leave out {counted(failed, 'run')} on which a statement fails."

    def _sheet(self, rows: pd.DataFrame, columns: list[str]) -> Sheet:
        labels = {name: _HEADINGS[name] for name in columns if name in _HEADINGS}
        first = [KEY_PREFIX + key for key in self.study.varied]
        keys = TableKeys(columns=first + columns, labels=labels, compact=True)
        return table_of(Frames(rows, pd.DataFrame()), keys).sheet

    def _comparison(self, compared: pd.DataFrame, columns: list[str]) -> Sheet:
        """The table of some runs that are compared, in which the values of the comparison count."""
        why = f"{', '.join(columns)}: the runs that are compared have too little of it in common"
        rows = self.summary.loc[compared.index].assign(**compared[columns], empty=why)
        return self._sheet(rows, columns)

    def rates(self) -> Finding:
        """The last sizes and errors of all runs, and their rates of convergence."""
        rows, sentences = self._passing_rows, []
        is_close = abs(rows.rate / rows.attainable_rate - 1) <= CLOSE
        if len(rows) and is_close.all() and not any(map(rate_remark, rows.to_dict("records"))):
            sentences.append(f"Every run has its attainable rate, to within {CLOSE:.0%}.")
        elif any(map(rate_remark, self.summary.to_dict("records"))):
            sentences.append("Those in parentheses are not to be trusted yet.")
        norms = dict.fromkeys(map(norm_in_words, self.summary.norm_name))
        if any(result.member.case.norm for result in self.results):
            sentences.append(f"Errors are measured in the {listing(list(norms))}.")
        error = "error" if self._has_errors else "estimator"
        columns = ["dofs", error, "rate", "attainable_rate", "optimal_rate"]
        topic = "Rates in energy" if task_tables(self.results) else "Rates"
        return Finding(topic, sentences, self._sheet(self.summary, columns))

    def of_tasks(self) -> Iterator[Finding]:
        """The table of each task that has one, with the values of its best run."""
        for report, results in by_task(self.passing):
            _, *others = {result.member.case.problem for result in results}
            symbols = dict(list(report.symbols.items())[:MOST_VALUES])
            known = [r for r in results if not others and r.history[[*symbols]].notna().any().all()]
            sentences = []
            if symbols and known:
                bound = ["estimator", *report.accuracy][-1]
                last = np.nan_to_num([r.history[bound].iloc[-1] for r in known], nan=np.inf)
                best = known[last.argmin()]
                values = [f"{sign} ≈ {_settled_digits(best, n)}" for n, sign in symbols.items()]
                sentences.append(
                    f"The best run gives {listing(values)}, to the digits that have hardly moved "
                    "since a quarter of its unknowns."
                )
            for name, columns in task_tables(results).items():
                sheet = self._sheet(self.summary.loc[[r.member.run for r in results]], columns)
                sheet.notes.extend(report.notes)
                yield Finding(name.replace("_", " ").capitalize(), sentences, sheet)

    def costs(self, key: str) -> Iterator[Finding]:
        """What it costs to reach the same accuracy with each value of a key."""
        # A stalled run would draw the comparison back to the few unknowns at which it stalled.
        groups = differing_in(self.study, [r for r in self.passing if not r.has_stalled], key)
        # Without errors the estimator serves, but some keys change its ratio to the error.
        needs_error = self._has_errors or key in ("degree", "estimator", "regularity")
        costs = ["total_steps", "work", "dofs"] if key == "solver_tolerance" else ["work", "dofs"]
        times = ["time"] if key in _BEYOND_WORK else []
        for norm in self._accuracy or ["error" if needs_error else "estimator"]:
            if (table := _compared(groups, key, norm, [norm, *costs, *times])).empty:
                continue
            table["relative_work"] = table.work / table.groupby("group").work.transform("min")
            sheet = self._comparison(table, [norm, "relative_work", *costs, *times])
            sheet.notes.extend([_BEYOND_WORK[key], _NOISE] if times else [])
            topic = f"Choice of {symbol(key)}: the cost of the same {column(norm).words}"
            yield Finding(topic, _on_least(table, costs), sheet)

    def at_equal_size(self, key: str) -> Iterator[Finding]:
        """What the runs measure, and error / estimator, at equal numbers of unknowns."""
        names = [name for name in measures_of(self.passing) if name not in SHARP_CONSTANTS.columns]
        names = [] if changes_problem(key) else names
        names += ["C_up"] if key in ("degree", "m", "theta", "dim") else []
        groups = differing_in(self.study, self.passing, key) if names else []
        if not (table := _compared(groups, key, "dofs", names)).empty:
            table = table.rename(columns={"C_up": "C_up_here"}).dropna(axis=1, how="all")
            names, topic = list(table.columns[:-2]), f"Choice of {symbol(key)}: at equal unknowns"
            yield Finding(topic, _on_least(table, names), self._comparison(table, names))

    def contraction(self) -> Iterator[Finding]:
        """The share of the quasi-error that the steps remove, beside the theorem's."""
        rows = self._passing_rows
        applies = any(report.task.has_source for report, _ in by_task(self.passing))
        if applies and rows.one_minus_alpha_mean.notna().any():
            ratios, sentences = rows.get("beats_theorem_worst", pd.Series([np.nan])), []
            if (rows.outcome == "held").all() and ratios.notna().all():
                sentences.append(
                    f"Every step removes at least {number(ratios.min())} times the share of the "
                    "quasi-error that the theorem promises."
                )
            columns = [f"one_minus_alpha_{step}" for step in ("theorem", "worst", "mean")]
            columns += ["beats_theorem_worst", *(["theta_opt"] if "theta" in self.keys else [])]
            yield Finding("Contraction", sentences, self._sheet(rows, columns))

    def constants(self) -> Iterator[Finding]:
        """The efficiency indices and the constant of the upper bound."""
        rows, sentences = self._passing_rows, []
        columns = "efficiency_min efficiency_max efficiency_max_last C_up C_up_last".split()
        columns += ["complexity"] if "m" in self.keys else []
        if has_sharp_constants(self.passing):
            verdicts = (result.verdicts.get("statements", {}) for result in self.passing)
            grows = [of_run.get("sharp_constant_bounded", {}).get("grows") for of_run in verdicts]
            rows = rows.assign(grows=[{True: "yes", False: "no"}.get(g, "unknown") for g in grows])
            columns += ["C_up_sharp", "grows"]
            if set(grows) == {False}:
                sentences.append("The least C_up for all data shows no lasting growth.")
        if rows.filter(columns).notna().any(axis=None):
            yield Finding("Constants", sentences, self._sheet(rows, columns))

    def further(self) -> Iterator[Finding]:
        """All findings but the rates and those of the tasks. The first suits the main key best."""
        is_about_theta, has_measures = self.keys[:1] == ["theta"], bool(measures_of(self.results))
        yield from self.contraction() if is_about_theta else ()
        for key in self.keys:
            # The errors of two problems say nothing about each other.
            both = [() if changes_problem(key) else self.costs(key), self.at_equal_size(key)]
            yield from chain(*reversed(both) if has_measures else both)
        yield from () if is_about_theta else self.contraction()
        yield from self.constants()

    def in_order(self) -> list[Finding]:
        """All findings. The first two are the best answers, and stand side by side."""
        of_tasks, further = list(self.of_tasks()), list(self.further())
        if has_sharp_constants(self.results):
            further = further[-1:] + further[:-1]
        lead = len(of_tasks)  # a task's own cost says more than the rates in energy
        return [*of_tasks, *further[:lead], self.rates(), *further[lead:]]
