"""Studies of many runs, which are made here by giving a few solved runs many names."""

import io
from contextlib import chdir
from copy import deepcopy
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import solved_studies

from thbcore.output.figures.saving import data_of
from thbcore.output.reports.findings import Findings
from thbcore.output.reports.selection import selection
from thbcore.output.reports.standard import standard_figures
from thbcore.output.reports.study_figures import figures_of
from thbcore.output.reports.study_folder import frames_of
from thbcore.studies.own_outputs import checked_figure
from thbcore.studies.tables import results as module
from thbcore.studies.tables.results import equal_runs, results_of, same_history

THETAS = [f"{n / 51:.3f}" for n in np.random.default_rng(0).permutation(51) + 1]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    keys = {"grid": {"degree": [2, 3]}, "problem": "sine", "dim": 1, "stop": {"max_iterations": 2}}
    plan = solved_studies(folder := tmp_path_factory.mktemp("large"), {"s": keys})
    with chdir(folder):
        return plan.study("s"), results_of(plan.study("s"))


def widened(solved, key, values):
    """The study and its results, with a further key that scales the estimators."""
    study, results = solved[0], []
    for result, (n, value) in product(solved[1], enumerate(values)):
        labels = result.member.labels | {key: value}
        member = replace(result.member, run=f"{result.member.run}_{n}", labels=labels)
        history = result.history.assign(estimator=result.history.estimator * (1 + n // 10))
        results.append(replace(result, member=member, history=history))
    return replace(study, members=[result.member for result in results]), results


def test_a_figure_of_many_runs_shows_some_and_says_so(solved):
    study, results = widened(solved, "theta", THETAS)
    frames = frames_of(study, results)
    charts = {name: rest for name, *rest in standard_figures(study, results, frames.summary)}
    caption, (figure,) = charts["convergence"]
    note = "Only 6 of the 51 values of θ are shown."
    assert figure.get_suptitle() == note and caption.endswith(note)
    legend = [text.get_text().split()[-1] for text in figure.legends[0].get_texts()]
    assert sorted(legend[:-2]) == sorted(THETAS)[::10]
    assert len({line.get_color() for line in figure.axes[0].lines}) == 6

    caption, (figure,) = charts["contraction_by_theta"]
    assert "Only" not in caption + figure.get_suptitle()
    assert len(pd.read_csv(io.StringIO(data_of(figure)))) == 51

    keys = checked_figure({"auto": True, "where": {"degree": 2}}, frames.offer())
    assert sum(len(axes.lines) for one in figures_of(frames, keys) for axes in one.axes) == 51


def test_names_and_small_studies_are_shown_whole(solved):
    for key, values in (("marking", [f"m{n}" for n in range(60)]), ("theta", THETAS[:50])):
        study, results = widened(solved, key, values)
        assert selection(study, results, [key, "degree"]) == (results, "")
    study, results = widened(solved, "m", [*map(str, range(2, 60)), "none"])
    shown, note = selection(study, results, ["m"])
    assert "7 of the 59" in note and shown[-1].member.labels["m"] == "none"


def test_failed_runs_that_are_left_out_are_counted(solved):
    study, results = widened(solved, "theta", sorted(THETAS))
    verdicts = deepcopy(results[0].verdicts)
    verdicts["statements"]["galerkin"]["status"] = "fails"
    results[:3] = [replace(result, verdicts=verdicts) for result in results[:3]]
    assert "fails on 2 of the runs that are left out" in selection(study, results, ["theta"])[1]


def test_equal_runs_are_those_of_all_pairs_but_take_few_comparisons(solved, monkeypatch):
    study, results = widened(solved, "theta", THETAS)
    results = [results[n] for n in np.random.default_rng(1).permutation(len(results))]
    by_pairs = {tuple(b.member.run for b in results if same_history(a, b)) for a in results}
    calls = []
    monkeypatch.setattr(module, "same_history", lambda *two: calls.append(1) or same_history(*two))
    groups = [tuple(result.member.run for result in group) for group in equal_runs(results)]
    assert len(groups) == 10 and set(groups) == {group for group in by_pairs if group[1:]}
    assert len(calls) <= 2 * len(results)
    (note,) = Findings(study, results, frames_of(study, results).summary).notes()
    assert note.count("and 9 others") == 5


@pytest.mark.parametrize(("count", "ending"), [(21, []), (22, ["…"])])
def test_the_summary_names_up_to_twenty_equal_runs(solved, count, ending):
    study, results = widened(solved, "theta", THETAS[:count])
    results = [replace(result, history=results[0].history) for result in results[:count]]
    summary = frames_of(study, results).summary
    assert summary.same_history_as[0].split() == [*summary.run[1:21], *ending]
    assert summary.same_history_as[count - 1].split() == [*summary.run[:20], *ending]
