"""The summary of what a study found: a chart, a table and a few paragraphs.

The chart and the table depend on the study's *main key*, the most interesting of the keys that it
varies. A study of θ, for instance, is summed up by the error against the work, and one of
estimators by efficiency indices. The paragraphs are on rates, on cost, and on the theorem.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.adaptivity.cases.method import SHARP_CONSTANTS
from thbcore.output.reports import comparisons, kind_sentences, theory_sentences
from thbcore.output.reports.numbers import listing, span
from thbcore.output.reports.panels import by_interest, changes_problem, describe, symbol
from thbcore.output.reports.sheets import Sheet
from thbcore.output.reports.study_tables import eigenvalue_columns, standard_sheet
from thbcore.studies.grid import Study
from thbcore.studies.tables.rates import DECADE, LEAST_START
from thbcore.studies.tables.results import Result, differing_in, has_no_effect
from thbcore.studies.tables.summary import summary_row
from thbcore.support.messages import counted

CLOSE = 0.1  # a rate within this relative distance of the attainable one counts as reaching it
# Every table begins with these columns.
_RATE_COLUMNS = ["dofs", "work", "error", "rate", "attainable_rate"]
_OTHER_COLUMNS = "one_minus_alpha_mean efficiency_min efficiency_max"
# For each main key, these are the x and y of the chart and the further columns of the table.
_CHOICES = {
    "theta": (
        "work",
        "error",
        "one_minus_alpha_theorem one_minus_alpha_worst one_minus_alpha_mean",
    ),
    "estimator": ("dofs", "efficiency", "efficiency_min efficiency_max"),
    "m": ("dofs", "error", "complexity C_up"),
    "solver_tolerance": ("total_steps", "error", "iterations total_steps"),
}
_KEYS_OF_CONSTANTS = ("degree", "m", "theta", "dim")  # C_up is compared along these


@dataclass(frozen=True)
class Answer:
    """The summary of a study.

    Attributes:
        x, y: the columns that its chart shows at first.
        paragraphs: the sentences on each topic.
        notes: sentences on runs that are equal, or that are left out.
    """

    x: str
    y: str
    sheet: Sheet
    paragraphs: dict[str, list[str]]
    notes: list[str]


def _rate_sentences(study: Study, results: Sequence[Result]) -> Iterator[str]:
    """Sentences that compare the runs' observed rates of convergence with the attainable ones."""
    rows = [(result, summary_row(study, result)) for result in results if not result.has_stalled]
    fitted = [
        (r, row) for r, row in rows if np.isfinite(row["rate"]) and not row["rate_range_short"]
    ]
    changing = [(r, row) for r, row in fitted if row["rate_changing"]]
    settled = [(r, row) for r, row in fitted if not row["rate_changing"]]
    judged = [(r, row) for r, row in settled if r.member.attainable_rate]

    def named(result: Result, figures: str) -> str:
        return f"{describe(result, study.varied or ['problem'])} ({figures})"

    misses: dict[bool, list[str]] = {}
    for result, row in judged:
        observed, attainable = row["rate"], row["attainable_rate"]
        if abs(observed / attainable - 1) > CLOSE:
            words = named(result, f"{observed:.2f} against {attainable:.2f}")
            misses.setdefault(observed > attainable, []).append(words)
    if judged:
        yield (
            f"The observed rate is within {CLOSE:.0%} of the attainable one in "
            f"{len(judged) - sum(map(len, misses.values()))} of {counted(len(judged), 'run')}"
            + " whose slope has settled" * bool(changing)
            + "."
        )
    for above, runs in sorted(misses.items()):
        yield f"It is {'higher, so not yet asymptotic,' if above else 'lower'} for {listing(runs)}."
    if unjudged := [row for r, row in settled if not r.member.attainable_rate]:
        observed_range, optimal_range = (
            span((row[name] for row in unjudged), ".2f") for name in ("rate", "optimal_rate")
        )
        yield (
            f"In {counted(len(unjudged), 'run')} with no known attainable rate, "
            f"the rate is {observed_range}, where p/d is {optimal_range}."
        )
    for optimal in dict.fromkeys(row["optimal_rate"] for _, row in changing):
        some = [row for _, row in changing if row["optimal_rate"] == optimal]
        whole, early, late = (
            span((row[name] for row in some), ".2f") for name in ("rate", "rate_early", "rate_late")
        )
        halves = f": it goes from {early} on the first half of the fit to {late} on the second"
        yield (
            f"In {counted(len(some), 'run')} with p/d = {optimal:.3g}, the rate of {whole} is not "
            f"yet asymptotic{halves * bool(early and late)}."
        )
    if from_estimator := sum(row["rate_of"] == "estimator" for _, row in fitted):
        yield f"In {counted(from_estimator, 'run')} the rate is that of the estimator."
    if too_short := len(rows) - len(fitted):
        verb = "is" if too_short == 1 else "are"
        yield (
            f"{counted(too_short, 'run')} {verb} too short for a rate, which needs about "
            f"{DECADE * LEAST_START} times the unknowns of the first mesh."
        )
    if stalled := [describe(r, study.varied or ["problem"]) for r in results if r.has_stalled]:
        yield (
            f"The error has stalled for {listing(stalled)}. Such a run has no rate, and its cost "
            "is not compared."
        )


def _measures(results: Sequence[Result]) -> list[str]:
    """The columns that the key `measure` adds to some of the runs."""
    return list(dict.fromkeys(name for result in results for name in result.run.measures))


def _comparisons(study: Study, results: Sequence[Result], key: str) -> Iterator[str]:
    """Sentences that compare the runs which differ only in one key."""
    groups = differing_in(study, results, key)
    if key == "estimator":
        last = [np.append(np.nan, r.trusted.efficiency.dropna())[-1] for r in results]
        if clause := theory_sentences.by_value(results, key, last, 3):
            below = " An index below 1 underestimates the error." * bool(np.nanmin(last) < 1)
            yield f"The last efficiency index is {clause}.{below}"
    for name in _measures(results):
        if name not in SHARP_CONSTANTS.columns:
            yield from comparisons.measure_sentence(groups, key, name)
    # A stalled run would draw the comparison back to the few unknowns at which it stalled.
    converging = [result for result in results if not result.has_stalled]
    yield from comparisons.cost_sentences(differing_in(study, converging, key), key)


def _effects(study: Study, results: Sequence[Result], key: str) -> Iterator[str]:
    """Sentences with the rate and the efficiency index for each value of a key of the problem."""
    rows = [summary_row(study, result) for result in results]
    rates = [np.nan if row["rate_range_short"] else row["rate"] for row in rows]
    if clause := theory_sentences.by_value(results, key, rates, 3):
        yield f"The rate is {clause}."
    last = [row["efficiency_max_last"] for row in rows]
    if "estimator" not in study.varied and (
        clause := theory_sentences.by_value(results, key, last)
    ):
        yield f"The last efficiency index is {clause}."


def _theory(study: Study, results: Sequence[Result], keys: list[str]) -> dict[str, list[str]]:
    """The paragraphs on the contraction and on C_up, for runs with one estimator."""
    contraction = list(theory_sentences.sharpness_sentences(results))
    if "theta" in keys:
        contraction += theory_sentences.theta_sentences(results)
    sharp = theory_sentences.sharp_sentences(results, next(iter(keys), None))
    paragraphs = {"Contraction": contraction, "Constants for all data": list(sharp)}
    for key in (key for key in _KEYS_OF_CONSTANTS if key in keys):
        sentences = theory_sentences.upper_constant_sentences(
            differing_in(study, results, key), key
        )
        paragraphs[f"C_up and {symbol(key)}"] = list(sentences)
    return paragraphs


def _paragraphs(study: Study, results: Sequence[Result], keys: list[str]) -> dict[str, list[str]]:
    """The sentences on each topic. `keys` are those of the grid that make a difference."""
    paragraphs = {"Goal": list(kind_sentences.goal_sentences(results))}
    paragraphs["Eigenvalues"] = list(kind_sentences.eigenvalue_sentences(results))
    in_energy = " in energy" * any(result.member.case.problem.columns for result in results)
    paragraphs[f"Rates{in_energy}"] = list(_rate_sentences(study, results))
    for key in keys:
        # The errors of two different problems say nothing about each other.
        if not changes_problem(key):
            paragraphs[f"Choice of {symbol(key)}"] = list(_comparisons(study, results, key))
        elif key == keys[0]:
            paragraphs[f"Effect of {symbol(key)}"] = list(_effects(study, results, key))
    estimators = dict.fromkeys(result.member.case.estimator for result in results)
    for estimator in estimators:
        some = [result for result in results if result.member.case.estimator == estimator]
        ending = f", with the {estimator} estimator" * (len(estimators) > 1)
        others = [key for key in keys if key != "estimator"]
        paragraphs |= {topic + ending: text for topic, text in _theory(study, some, others).items()}
    return {topic: sentences for topic, sentences in paragraphs.items() if sentences}


def answer(study: Study, results: Sequence[Result]) -> Answer:
    """The summary of a study, from its finished runs, of which there must be at least one."""
    keys = [key for key in by_interest(study) if not has_no_effect(study, results, key)]
    key, measures = [*keys, "problem"][0], _measures(results)
    x, y, further = _CHOICES.get(key, ("dofs", "error", _OTHER_COLUMNS))
    if any("C_up_sharp" in result.verdicts.get("by_iteration", ()) for result in results):
        x, y, further = "levels", "C_up_sharp", "C_up C_up_sharp Lambda0_sharp"
    elif measures and key not in _CHOICES:
        y = measures[-1]
    columns = _RATE_COLUMNS + further.split()
    if not any((result.history.error > 0).any() for result in results):
        y = y if y in measures else "estimator"
        columns[columns.index("error")] = "estimator"
    if all(result.member.case.problem.goal for result in results):
        y = "goal_bound" if y in ("error", "estimator") else y
        columns = ["dofs", "work", "goal", "goal_error", "goal_bound", "goal_rate"]
    elif all(result.member.case.problem.eigenvalues for result in results):
        columns = [columns[0], *eigenvalue_columns(results)[:3], *columns[2:5]]
    passing = [result for result in results if result.outcome != "failed"]
    notes = list(comparisons.equal_run_notes(study, results))
    errors = [result.trusted.error.dropna() for result in results]
    if stuck := sum(len(e) > 3 and e.iloc[-1] > 0.9 * e.iloc[0] for e in errors):
        notes.append(
            f"In {counted(stuck, 'run')} the error has fallen by less than 10%: the solution is "
            "not yet resolved, and any contraction is that of the estimator."
        )
    if failed := len(results) - len(passing):
        notes.append(f"The findings leave out {counted(failed, 'run')} on which a statement fails.")
    return Answer(
        x, y, standard_sheet(study, results, columns), _paragraphs(study, passing, keys), notes
    )
