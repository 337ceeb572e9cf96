"""Sentences on what the runs of a study show of the theorem: its contraction, and its constants.

Each function takes runs with one estimator, since the constants of two cannot be compared.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from thbcore.output.reports.comparisons import TIE, Groups, at_equal, relative_to_first, table_of
from thbcore.output.reports.numbers import between, listing
from thbcore.output.reports.panels import describe, symbol
from thbcore.studies.tables.results import Result, grouped
from thbcore.support.messages import counted


def _constants(results: Sequence[Result], name: str) -> list[float]:
    """The values of a verified constant, from the runs that have it."""
    return [v for result in results if np.isfinite(v := result.constants.get(name, np.nan))]


def by_value(results: Sequence[Result], key: str, values: Sequence[float], digits: int = 2) -> str:
    """A clause with the range of a quantity for each value of a key; empty if none is finite."""
    series = pd.Series(values, [describe(result, [key]) for result in results]).dropna()
    ranges = series.groupby(level=0, sort=False)
    return listing([f"{between(some, digits)} for {label}" for label, some in ranges])


def sharpness_sentences(results: Sequence[Result]) -> Iterator[str]:
    """Sentences that set the observed contraction beside the theorem's, on the runs it covers."""
    covered = [r for r in results if r.outcome == "held" and _constants([r], "beats_theorem_worst")]
    if not covered:
        return
    promised = [1 - alpha for alpha in _constants(covered, "alpha_theorem")]
    worst, mean = (_constants(covered, f"beats_theorem_{step}") for step in ("worst", "mean"))
    scope = (
        f"On {len(covered)} of the {len(results)} runs, the"
        if len(covered) < len(results)
        else "The"
    )
    yield (
        f"{scope} theorem promises that each step removes a share 1 − α = {between(promised)} of "
        f"the quasi-error, given the C_up that the run itself shows. "
        f"The worst step of a run removes {between(worst)} times as much, and the "
        f"mean step {between(mean)} times."
    )
    if sharp := [1 - alpha for alpha in _constants(covered, "alpha_sharp")]:
        yield f"For all data on the same meshes, it promises only {between(sharp)}."
    entries = [result.verdicts["statements"]["contraction"] for result in covered]
    if idle := sum(e["worst_iteration"] in e["steps_without_new_dofs"] for e in entries):
        yield f"In {idle} of {counted(len(covered), 'run')} the worst step added no unknown."
        growing = [
            (1 - alpha) / (1 - result.constants["alpha_theorem"])
            for result in covered
            for alpha in _constants([result], "alpha_with_new_dofs")
        ]
        if growing:
            yield f"The worst step that adds some removes {between(growing)} times the promise."


def theta_sentences(results: Sequence[Result]) -> Iterator[str]:
    """Sentences on the mean contraction for each θ, and on the θ that the theory allows."""
    shares = [1 - result.constants.get("alpha_mean", np.nan) for result in results]
    if clause := by_value(results, "theta", shares):
        yield f"The mean step removes a share of {clause}."
    limits = [
        (r.member.case.theta, limit) for r in results for limit in _constants([r], "theta_opt")
    ]
    if above := [limit for theta, limit in limits if theta > limit]:
        yield (
            f"In {counted(len(above), 'run')} θ lies above θ_opt = {between(above)}, so "
            "the theory does not promise the best rate there."
        )


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """A table whose columns, such as "m = 3", are sorted by their numbers. Others come last."""
    numbers = pd.to_numeric([label.split()[-1] for label in table.columns], errors="coerce")
    return table.iloc[:, np.argsort(numbers, kind="stable")]


def _trend(table: pd.DataFrame) -> str:
    """How a quantity goes with the key of a table's columns, as a verb."""
    spreads = np.log(table.max(axis=1) / table.min(axis=1))
    if spreads.mean() < np.log(TIE) and spreads.max() < 2 * np.log(TIE):
        return "hardly depends on"
    steps = np.diff(np.log(table), axis=1)
    changes = np.nansum(steps, axis=1)
    slack = np.log(TIE) / 2
    for sign, verb in ((1, "rises with"), (-1, "falls with")):
        if (sign * changes > 0).all() and not (sign * steps < -slack).any():
            return verb
    return "shows no common trend with"


def upper_constant_sentences(groups: Groups, key: str) -> Iterator[str]:
    """Sentences on how C_up goes with a key on the last meshes, and whether its maximum agrees."""
    values = [[result.constants.get("C_up", np.nan) for result in group] for group in groups]
    last, worst = (
        _in_order(at_equal(groups, key, "dofs", "C_up")),
        _in_order(table_of(groups, key, values)),
    )
    if not (clause := relative_to_first(last)):
        return
    trend = f"{_trend(last)} {symbol(key)}"
    yield f"On the last meshes, at equal unknowns, error / estimator {trend}: it is {clause}."
    if clause := relative_to_first(worst):
        sizes = _constants([result for group in groups for result in group], "C_up_dofs")
        yield (
            f"C_up itself is the largest value of a run, and comes from meshes of {between(sizes)} "
            f"unknowns. It {_trend(worst)} {symbol(key)}"
            + ("." if _trend(worst) == _trend(last) else f": it is {clause}.")
        )


def sharp_sentences(results: Sequence[Result], key: str | None) -> Iterator[str]:
    """Sentences on the constant of the upper bound for all data, for each value of a key."""
    if not (results := [result for result in results if _constants([result], "C_up_sharp")]):
        return
    values = _constants(results, "C_up_sharp")
    clause = by_value(results, key, values) if key else between(values)
    yield f"C_up_sharp, the least C_up that holds for all data, reaches {clause}."
    if doubtful := sum(any("has not settled" in note for note in r.run.notes) for r in results):
        yield f"On some meshes of {counted(doubtful, 'run')} it has not settled, and may be larger."
    verdicts: dict[bool | None, list[str]] = {}
    for group in grouped(results, [key] if key else []):
        found = {r.verdicts["statements"]["sharp_constant_bounded"]["grows"] for r in group}
        grows = True if True in found else False if False in found else None
        verdicts.setdefault(grows, []).append(describe(group[0], [key] if key else []))
    for grows, words in ((False, "shows no lasting growth"), (True, "keeps growing")):
        if grows in verdicts:
            yield (
                f"It {words} with the levels" + f" for {listing(verdicts[grows])}" * bool(key) + "."
            )
