"""What a study found: a chart, a table and sentences, chosen by the key that it is about."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.reports.numbers import counted, span
from thbcore.reports.panels import by_interest, describe, grouped, symbol
from thbcore.reports.study_tables import Sheet
from thbcore.study.grid import Study
from thbcore.support.arrays import Floats
from thbcore.tables.gather import Result, summary_row

CLOSE = 0.1  # a rate within this share of the attainable one has reached it
NAMED = 5  # values or runs in one sentence
_RATES = ["dofs", "error", "rate", "attainable_rate"]
# For the key that a study is about: the axes of its chart, and the columns of its table.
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
Trace = Callable[[Result], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Answer:
    """`x` and `y` are the columns that the chart opens with."""

    x: str
    y: str
    sheet: Sheet
    sentences: list[str]


def _listed(words: Sequence[str], between: str = "; ") -> str:
    return between.join(words if len(words) <= NAMED else [*words[: NAMED - 1], "…", words[-1]])


def _rates(study: Study, results: Sequence[Result]) -> Iterator[str]:
    rows = [(result, summary_row(study, result)) for result in results]
    fitted = [
        (r, row) for r, row in rows if np.isfinite(row["rate"]) and not row["rate_range_short"]
    ]
    judged = [(r, row) for r, row in fitted if r.member.attainable_rate]
    misses: dict[bool, list[str]] = {}
    for result, row in judged:
        seen, best = row["rate"], row["attainable_rate"]
        if abs(seen / best - 1) > CLOSE:
            which = describe(result, study.varied or ["problem"])
            misses.setdefault(seen > best, []).append(f"{which} ({seen:.2f} against {best:.2f})")
    if judged:
        yield (
            f"The observed rate is within {CLOSE:.0%} of the attainable one in "
            f"{len(judged) - sum(map(len, misses.values()))} of {counted(len(judged), 'run')}."
        )
    for above, runs in sorted(misses.items()):
        yield f"It is {'higher, so not yet asymptotic,' if above else 'lower'} for {_listed(runs)}."
    if rest := [row for r, row in fitted if not r.member.attainable_rate]:
        found, optimal = (
            span((row[name] for row in rest), ".2f") for name in ("rate", "optimal_rate")
        )
        yield (
            f"In {counted(len(rest), 'run')} with no known attainable rate, the rate is {found}, "
            f"where p/d is {optimal}."
        )
    if guessed := sum(row["rate_of"] == "estimator" for _, row in fitted):
        yield f"In {counted(guessed, 'run')} the rate is that of the estimator."
    if short := len(rows) - len(fitted):
        yield f"{counted(short, 'run')} {'is' if short == 1 else 'are'} too short for a rate."


def _values(
    results: Sequence[Result], key: str, words: str, values: Sequence[float]
) -> Iterator[str]:
    """The range of a figure for each value of a key."""
    found: dict[str, list[float]] = {}
    for result, value in zip(results, values, strict=True):
        if np.isfinite(value):
            found.setdefault(describe(result, [key]), []).append(value)
    if found:
        yield (
            f"{words} is "
            + _listed([f"{span(own)} for {label}" for label, own in found.items()])
            + "."
        )


def _trend(groups: Sequence[Sequence[Result]], value: dict[str, float]) -> Iterator[str]:
    """Only if θ has one effect wherever all else is equal."""
    lines = (
        [value[r.member.run] for r in sorted(g, key=lambda r: r.member.case.theta)] for g in groups
    )
    steps = np.concatenate([np.diff(line) for line in lines])
    if len(steps) and ((steps < 0).all() or (steps > 0).all()):
        yield f"It {'falls' if steps[0] < 0 else 'rises'} with each step up in {symbol('theta')}."


def ratio_at_common_point(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> float:
    """The second curve's y over the first's, at the largest x that both pass; NaN if none."""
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


def _ratios(
    groups: Sequence[Sequence[Result]], key: str, trace: Trace, equal: str, words: str
) -> Iterator[str]:
    """Each value of a key against the first, wherever all else is equal."""
    base, found = describe(groups[0][0], [key]), dict[str, list[float]]()
    for first, *others in (group for group in groups if describe(group[0], [key]) == base):
        for other in others:
            if np.isfinite(ratio := ratio_at_common_point(trace(first), trace(other))):
                found.setdefault(describe(other, [key]), []).append(ratio)
    if found:
        parts = [f"{label} has {span(own)}" for label, own in found.items()]
        yield f"At equal {equal}, {_listed(parts, ', ')} times the {words} of {base}."


def _cost(column: str) -> Trace:
    def trace(result: Result) -> tuple[Floats, Floats]:
        history = result.history.assign(time=result.history.seconds.cumsum())
        history = history.loc[result.trusted.index]
        return (1 / history.error).to_numpy(), history[column].to_numpy(float)

    return trace


def _measure(name: str) -> Trace:
    def trace(result: Result) -> tuple[Floats, Floats]:
        dofs, values = result.history.reindex(columns=["dofs", name]).to_numpy(float).T
        return dofs, values

    return trace


def _comparisons(
    study: Study, results: Sequence[Result], key: str, measures: list[str]
) -> Iterator[str]:
    groups = grouped(results, [other for other in study.varied if other != key])
    if key == "theta":
        means = {r.member.run: summary_row(study, r)["contraction_mean"] for r in results}
        yield from _values(results, key, "The mean contraction", list(means.values()))
        yield from _trend(groups, means)
    if key == "estimator":
        last = [np.append(np.nan, r.trusted.efficiency.dropna())[-1] for r in results]
        yield from _values(results, key, "The last efficiency index", last)
    for name in measures:
        yield from _ratios(groups, key, _measure(name), "unknowns", f"“{name}”")
    column, words = ("time", "time") if key == "solver_tolerance" else ("dofs", "unknowns")
    yield from _ratios(groups, key, _cost(column), "error", words)


def answer(study: Study, results: Sequence[Result]) -> Answer:
    """For a study with at least one finished run."""
    key = [*by_interest(study), "problem"][0]
    x, y, more = _CHOICES.get(key, ("dofs", "error", ""))
    measures = list(dict.fromkeys(name for result in results for name in result.run.measures))
    if measures and key not in _CHOICES:
        y = measures[-1]
    columns = _RATES + (more or "contraction_mean efficiency_min efficiency_max").split()
    if not any((result.history.error > 0).any() for result in results):
        x, y = ("dofs", "estimator") if y not in measures else (x, y)
        columns[1] = "estimator"
    # Errors of two different problems say nothing about each other.
    comparable = key not in ("problem", "dim") and not key.startswith("problem.")
    sound = [result for result in results if not result.with_status("fails")]
    compared = list(_comparisons(study, sound, key, measures)) if comparable and sound else []
    rates = list(_rates(study, sound))
    sentences = rates + compared if key == "degree" else compared + rates
    if failed := len(results) - len(sound):
        sentences.append(f"This leaves out {counted(failed, 'run')} on which a statement fails.")
    return Answer(x, y, Sheet.of(study, results, columns), sentences)
