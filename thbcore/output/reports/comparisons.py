"""Sentences that compare the runs of a study: by their cost, and by the columns that they measure.

Runs are compared only within a *group*, whose runs differ in one key of the grid and in no other.
Cost is counted in *work*, the sum of the unknowns over all iterations so far, since single wall
times are too noisy.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from thbcore.output.reports.numbers import between, listing
from thbcore.output.reports.panels import describe, symbol
from thbcore.studies import columns
from thbcore.studies.grid import Study
from thbcore.studies.tables.results import Result, differing_in, has_no_effect, same_history
from thbcore.support.arrays import Floats

TIE = 1.1  # two values within this factor count as equal
NOISE_OF_TIME = 2  # the factor by which one wall time on a busy machine can be off
PROGRESS = 2  # runs are compared only at a point this factor beyond where they start
Groups = Sequence[Sequence[Result]]

# Each cost has its name, and the words for "as much" and for "the least" of it.
_COSTS = {
    "work": ("work", "as much", "the least"),
    "dofs": ("unknowns", "as many", "the fewest"),
    "total_steps": ("solver steps", "as many", "the fewest"),
}
# For these keys, work is not the whole cost.
_BEYOND_WORK = {
    "degree": "An unknown of a higher degree costs more, which work does not count.",
    "regularity": "A smoother unknown costs more, which work does not count.",
    "estimator": "Work does not count the cost of the estimator.",
    "solver_tolerance": "Work does not count the solver's steps.",
}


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


def table_of(groups: Groups, key: str, values: Sequence[Sequence[float]]) -> pd.DataFrame:
    """A row for each group and a column for each value of its key, without those that are empty."""
    rows = [
        {describe(result, [key]): value for result, value in zip(group, row, strict=True)}
        for group, row in zip(groups, values, strict=True)
    ]
    return pd.DataFrame(rows, dtype=float).dropna(axis=1, how="all").dropna(thresh=2)


def at_equal(groups: Groups, key: str, x: str, y: str) -> pd.DataFrame:
    """The `table_of` a column y at the furthest x that a whole group reaches. Norms fall."""

    def curve(result: Result) -> tuple[Floats, Floats]:
        frame = result.by_iteration.loc[result.trusted.index].reindex(columns=[x, y]).astype(float)
        if (
            x == "goal_error"
        ):  # it dips where its sign changes, so it counts only if it stays so low
            frame[x] = frame[x][::-1].cummax()
        return (frame[x] if x == "dofs" else 1 / frame[x]).to_numpy(), frame[y].to_numpy()

    return table_of(groups, key, [at_common_point(list(map(curve, g))).tolist() for g in groups])


def _cheapest(table: pd.DataFrame, cost: str) -> str:
    """A clause that names the value with the least cost, and what the others take; "" for a tie."""
    name, as_much, least = _COSTS[cost]
    excess = table.div(table.min(axis=1), axis=0)
    if excess.max(axis=None) < TIE:
        return ""
    # A value that is missing from some groups can win only if no value is in all of them.
    in_most = excess.loc[:, excess.count() == excess.count().max()]
    best = np.log(in_most).mean().idxmin()
    wins, ratios = int((excess[best] == 1).sum()), table.drop(columns=best).div(table[best], axis=0)
    extent = {1: "", 2: " in both comparisons"}.get(wins, f" in all {wins} comparisons")
    if wins < len(table):
        extent = f" on average, though only in {wins} of {len(table)} comparisons"
    ratios = ratios.dropna(axis=1, how="all")
    tied = [label for label in ratios if 1 / TIE < ratios[label].min() <= ratios[label].max() < TIE]
    others = [
        f"{label} takes {between(ratios[label].dropna())} times {as_much}"
        for label in ratios.drop(columns=tied)
    ]
    if tied:
        return f"{listing([best, *tied])} tie for {least} {name}: {listing(others)}" * bool(others)
    return f"{best} takes {least} {name}{extent}: {listing(others)}"


def _time_sentence(table: pd.DataFrame) -> str:
    """A sentence on wall times, which names the fastest only where noise cannot explain the gap."""
    excess = table.div(table.min(axis=1), axis=0)
    caveat = (
        f"each was measured once, and can be off by a factor of {NOISE_OF_TIME} on a busy machine"
    )
    best = np.log(excess).mean().idxmin()
    slower = (table.drop(columns=best).div(table[best], axis=0).min() > NOISE_OF_TIME).pipe(
        lambda s: s[s].index
    )
    if not len(slower):
        return f"Wall times show no clear winner: {caveat}."
    ratios = [
        f"{between((table[label] / table[best]).dropna())} times as fast as {label}"
        for label in slower
    ]
    return f"In wall time {best} was {listing(ratios)}, but {caveat}."


def cost_sentences(groups: Groups, key: str) -> Iterator[str]:
    """Sentences on which value of a key reaches a given accuracy most cheaply."""
    has_errors = any((result.history.error > 0).any() for group in groups for result in group)
    # Without errors the estimator has to serve, but its ratio to the error depends on these keys.
    norm = "error" if has_errors or key in ("degree", "estimator", "regularity") else "estimator"
    has_goal = all(result.member.case.problem.goal for group in groups for result in group)
    norms = ("goal_error", "goal_bound") if has_goal else (norm,)
    sentences = [sentence for one in norms for sentence in _cheapest_for(groups, key, one)]
    yield from sentences
    if sentences and key in _BEYOND_WORK:
        yield _BEYOND_WORK[key]
        if not (times := at_equal(groups, key, norms[-1], "time")).empty:
            yield _time_sentence(times)


def _cheapest_for(groups: Groups, key: str, norm: str) -> Iterator[str]:
    """Sentences on the work and the unknowns that it takes to bring one norm down."""
    costs = ["total_steps"] * (key == "solver_tolerance") + ["work", "dofs"]
    tables = {
        cost: table for cost in costs if not (table := at_equal(groups, key, norm, cost)).empty
    }
    clauses = [clause for cost, table in tables.items() if (clause := _cheapest(table, cost))]
    if ties := [_COSTS[cost][0] for cost, table in tables.items() if not _cheapest(table, cost)]:
        clauses.append(
            f"the choice of {symbol(key)} changes the {' and the '.join(ties)} by less than 10%"
        )
    ends = ([result.trusted[norm].min() for result in group] for group in groups)
    name = columns.column(norm).words
    goal = f"To reach the same {name} of {between(max(of_group) for of_group in ends)}"
    for n, clause in enumerate(clauses):
        yield f"{goal}, {clause}." if n == 0 else f"For that {name}, {clause}."


def relative_to_first(table: pd.DataFrame) -> str:
    """A clause with the ratios of each column of a table to its first; empty if there are none."""
    ratios = (
        table.iloc[:, 1:].div(table.iloc[:, 0], axis=0).dropna(axis=1, how="all")
        if len(table)
        else table
    )
    parts = [f"{between(ratios[label].dropna(), 3)} times as large for {label}" for label in ratios]
    return f"{listing(parts)} as for {table.columns[0]}" if parts else ""


def measure_sentence(groups: Groups, key: str, column: str) -> Iterator[str]:
    """A sentence that compares a column of the history at equal numbers of unknowns."""
    if clause := relative_to_first(at_equal(groups, key, "dofs", column)):
        yield f"At equal unknowns, “{column}” is {clause}."


def equal_run_notes(study: Study, results: Sequence[Result]) -> Iterator[str]:
    """A note for each key in which some runs differ although they have the same history."""
    for key in study.varied:
        if has_no_effect(study, results, key):
            note = (
                f"{symbol(key)} makes no difference here: runs that differ in it have the same "
                "history, and are not compared by it."
            )
            if key == "theta" and any(result.member.case.marker for result in results):
                note += " A marking of your own must read θ itself, as solution.case.theta."
            yield note
            continue
        others, equal = [other for other in study.varied if other != key], []
        for group in differing_in(study, results, key):
            firsts = [next(r for r in group if same_history(r, result)) for result in group]
            for first in group:
                twins = [
                    describe(r, [key]) for r, f in zip(group, firsts, strict=True) if f is first
                ]
                context = f" ({describe(first, others)})" * bool(others)
                equal += [" and ".join(twins) + context] * (len(twins) > 1)
        if equal:
            yield f"These runs have the same history: {listing(equal)}."
