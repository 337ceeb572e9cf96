"""The summary of what a study found: a chart, a table and a few sentences.

All three depend on the study's *main key*, the most interesting of the keys that it varies. A study
of θ, for instance, is summed up by contraction factors, and one of estimators by efficiency
indices. The sentences also compare the observed rates with the attainable ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.reports.numbers import counted, span
from thbcore.reports.panels import by_interest, describe, grouped, symbol
from thbcore.reports.study_tables import Sheet
from thbcore.study.grid import Study
from thbcore.support.arrays import Floats
from thbcore.tables.gather import Result, summary_row

CLOSE = 0.1  # a rate within this relative distance of the attainable one counts as reaching it
NAMED = 5  # the most values or runs that one sentence lists
# Every table begins with these columns.
_RATE_COLUMNS = ["dofs", "error", "rate", "attainable_rate"]
# For each main key, these are the x and y of the chart and the further columns of the table.
_CHOICES = {
    "theta": (
        "theta",
        "contraction_mean",
        "iterations contraction_mean contraction_max alpha_theorem",
    ),
    "estimator": ("dofs", "efficiency", "efficiency_min efficiency_max"),
    "m": ("dofs", "error", "complexity C_up"),
    "solver_tolerance": ("time", "error", "iterations seconds"),
}
# A trace extracts a curve (x, y) from a run, so that two runs can be compared.
Trace = Callable[[Result], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Answer:
    """The summary of a study. `x` and `y` name the columns that its chart shows at first."""

    x: str
    y: str
    sheet: Sheet
    sentences: list[str]


def _abridged_list(words: Sequence[str], between: str = "; ") -> str:
    """The words joined into one text, with "…" in place of some if there are more than NAMED."""
    return between.join(words if len(words) <= NAMED else [*words[: NAMED - 1], "…", words[-1]])


def _rate_sentences(study: Study, results: Sequence[Result]) -> Iterator[str]:
    """Sentences that compare the runs' observed rates of convergence with the attainable ones."""
    rows = [(result, summary_row(study, result)) for result in results]
    fitted = [
        (r, row) for r, row in rows if np.isfinite(row["rate"]) and not row["rate_range_short"]
    ]
    judged = [(r, row) for r, row in fitted if r.member.attainable_rate]
    misses: dict[bool, list[str]] = {}
    for result, row in judged:
        observed, attainable = row["rate"], row["attainable_rate"]
        if abs(observed / attainable - 1) > CLOSE:
            label = describe(result, study.varied or ["problem"])
            misses.setdefault(observed > attainable, []).append(
                f"{label} ({observed:.2f} against {attainable:.2f})"
            )
    if judged:
        yield (
            f"The observed rate is within {CLOSE:.0%} of the attainable one in "
            f"{len(judged) - sum(map(len, misses.values()))} of {counted(len(judged), 'run')}."
        )
    for above, runs in sorted(misses.items()):
        direction = "higher, so not yet asymptotic," if above else "lower"
        yield f"It is {direction} for {_abridged_list(runs)}."
    if unjudged := [row for r, row in fitted if not r.member.attainable_rate]:
        observed_range, optimal_range = (
            span((row[name] for row in unjudged), ".2f") for name in ("rate", "optimal_rate")
        )
        yield (
            f"In {counted(len(unjudged), 'run')} with no known attainable rate, "
            f"the rate is {observed_range}, where p/d is {optimal_range}."
        )
    if from_estimator := sum(row["rate_of"] == "estimator" for _, row in fitted):
        yield f"In {counted(from_estimator, 'run')} the rate is that of the estimator."
    if too_short := len(rows) - len(fitted):
        verb = "is" if too_short == 1 else "are"
        yield f"{counted(too_short, 'run')} {verb} too short for a rate."


def _range_sentence(
    results: Sequence[Result], key: str, quantity: str, values: Sequence[float]
) -> Iterator[str]:
    """A sentence with the range of a quantity for each value of `key`, if any value is finite.

    `values` holds the quantity for each run, and `quantity` is its name.
    """
    by_label: dict[str, list[float]] = {}
    for result, value in zip(results, values, strict=True):
        if np.isfinite(value):
            by_label.setdefault(describe(result, [key]), []).append(value)
    if by_label:
        yield (
            f"{quantity} is "
            + _abridged_list(
                [f"{span(label_values)} for {label}" for label, label_values in by_label.items()]
            )
            + "."
        )


def _trend_sentence(groups: Sequence[Sequence[Result]], value: dict[str, float]) -> Iterator[str]:
    """A sentence saying that a quantity falls or rises with θ, if it does so in every group.

    The runs of a group differ only in θ. `value` holds the quantity by the name of the run.
    """
    lines = (
        [value[r.member.run] for r in sorted(g, key=lambda r: r.member.case.theta)] for g in groups
    )
    steps = np.concatenate([np.diff(line) for line in lines])
    if len(steps) and ((steps < 0).all() or (steps > 0).all()):
        yield f"It {'falls' if steps[0] < 0 else 'rises'} with each step up in {symbol('theta')}."


def ratio_at_common_point(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> float:
    """The ratio of the second curve's y to the first's, at the largest x that both reach.

    Each curve is a pair (x, y), and is interpolated linearly in log-log coordinates. The result is
    NaN if their ranges of x do not overlap.
    """
    curves = []
    for x, y in (first, second):
        known = (x > 0) & (y > 0) & np.isfinite(x * y)
        x, y = np.log(x[known]), np.log(y[known])
        x, firsts = np.unique(np.maximum.accumulate(x), return_index=True)
        if not len(x):
            return np.nan
        curves.append((x, y[firsts]))
    end = min(x[-1] for x, _ in curves)
    if end <= max(x[0] for x, _ in curves):
        return np.nan
    return float(np.exp(np.interp(end, *curves[1]) - np.interp(end, *curves[0])))


def _ratio_sentence(
    groups: Sequence[Sequence[Result]], key: str, trace: Trace, x_name: str, y_name: str
) -> Iterator[str]:
    """A sentence that compares each value of `key` with the first, by the ratio of y at equal x.

    The runs of a group differ only in `key`. `trace` gives a run's curve, whose x and y the
    sentence calls `x_name` and `y_name`.
    """
    base, ratios_by_label = describe(groups[0][0], [key]), dict[str, list[float]]()
    for first, *others in (group for group in groups if describe(group[0], [key]) == base):
        for other in others:
            if np.isfinite(ratio := ratio_at_common_point(trace(first), trace(other))):
                ratios_by_label.setdefault(describe(other, [key]), []).append(ratio)
    if ratios_by_label:
        parts = [f"{label} has {span(ratios)}" for label, ratios in ratios_by_label.items()]
        yield f"At equal {x_name}, {_abridged_list(parts, ', ')} times the {y_name} of {base}."


def _cost_trace(column: str) -> Trace:
    """A function that gives a run's cost, the column "dofs" or "time", against 1 / error."""

    def trace(result: Result) -> tuple[Floats, Floats]:
        history = result.history.assign(time=result.history.seconds.cumsum())
        history = history.loc[result.trusted.index]
        return (1 / history.error).to_numpy(), history[column].to_numpy(float)

    return trace


def _measure_trace(name: str) -> Trace:
    """A function that gives the column `name` of a run's history against its unknowns."""

    def trace(result: Result) -> tuple[Floats, Floats]:
        dofs, values = result.history.reindex(columns=["dofs", name]).to_numpy(float).T
        return dofs, values

    return trace


def _comparisons(
    study: Study, results: Sequence[Result], key: str, measures: list[str]
) -> Iterator[str]:
    """Sentences that compare the runs which differ only in the main key `key`."""
    groups = grouped(results, [other for other in study.varied if other != key])
    if key == "theta":
        means = {r.member.run: summary_row(study, r)["contraction_mean"] for r in results}
        yield from _range_sentence(results, key, "The mean contraction", list(means.values()))
        yield from _trend_sentence(groups, means)
    if key == "estimator":
        last = [np.append(np.nan, r.trusted.efficiency.dropna())[-1] for r in results]
        yield from _range_sentence(results, key, "The last efficiency index", last)
    for name in measures:
        yield from _ratio_sentence(groups, key, _measure_trace(name), "unknowns", f"“{name}”")
    column, words = ("time", "time") if key == "solver_tolerance" else ("dofs", "unknowns")
    yield from _ratio_sentence(groups, key, _cost_trace(column), "error", words)


def answer(study: Study, results: Sequence[Result]) -> Answer:
    """The summary of a study, from its finished runs, of which there must be at least one."""
    key = [*by_interest(study), "problem"][0]
    x, y, extra_columns = _CHOICES.get(key, ("dofs", "error", ""))
    measures = list(dict.fromkeys(name for result in results for name in result.run.measures))
    if measures and key not in _CHOICES:
        y = measures[-1]
    columns = (
        _RATE_COLUMNS + (extra_columns or "contraction_mean efficiency_min efficiency_max").split()
    )
    if not any((result.history.error > 0).any() for result in results):
        x, y = ("dofs", "estimator") if y not in measures else (x, y)
        columns[1] = "estimator"
    # Errors of two different problems say nothing about each other.
    comparable = key not in ("problem", "dim") and not key.startswith("problem.")
    passing = [result for result in results if not result.with_status("fails")]
    compared = list(_comparisons(study, passing, key, measures)) if comparable and passing else []
    rates = list(_rate_sentences(study, passing))
    sentences = rates + compared if key == "degree" else compared + rates
    if failed := len(results) - len(passing):
        sentences.append(f"This leaves out {counted(failed, 'run')} on which a statement fails.")
    return Answer(x, y, Sheet.of(study, results, columns), sentences)
