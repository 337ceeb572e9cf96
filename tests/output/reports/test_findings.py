"""The sentences, tables and figures of a study lead to the conclusions that its data give."""

import re
from contextlib import chdir
from dataclasses import replace

import numpy as np
import pytest
from support import solved_studies

from thbcore.output.figures.saving import data_of
from thbcore.output.reports import headline
from thbcore.output.reports.findings import Findings, at_common_point
from thbcore.output.reports.headline import statement_rows
from thbcore.output.reports.page_data import study_data
from thbcore.output.reports.standard import TABLES, standard_figures, standard_table
from thbcore.output.reports.study_folder import frames_of
from thbcore.studies.tables.results import results_of
from thbcore.studies.tables.summary import summary_of

MARKING = "def worst(indicators, solution):\n    return indicators >= indicators.max() / 2\n"
ESTIMATORS = """
import thbcore

def doubled(solution):
    return 2 * thbcore.estimate(solution)

def without_h(solution):
    terms = thbcore.element_terms(solution)
    return terms.volume / terms.h**2
"""
EIGENVALUES = [9.639723844021946, 15.197251926454308]
FRONT = {"solution": "x*(1-x)*atan(200*(x - 0.4))"}
ON_A_LINE = {"dim": 1, "problem": FRONT, "stop": {"max_dofs": 400}}
STUDIES = {
    "theta": ON_A_LINE | {"grid": {"theta": [0.4, 0.9]}},
    "m": ON_A_LINE | {"grid": {"m": [2, 5]}, "theta": 0.8, "stop": {"max_dofs": 1500}},
    "early": ON_A_LINE | {"theta": 0.9, "degree": 4, "stop": {"max_dofs": 250}},
    "estimators": ON_A_LINE | {"grid": {"estimator": ["residual", "h-h/2"]}, "theta": 0.9},
    "own": ON_A_LINE
    | {"grid": {"theta": [0.3, 0.8]}, "marking": "mine.py:worst", "stop": {"max_dofs": 40}},
    "solver": {
        "problem": "edge",
        "grid": {"solver_tolerance": ["exact", 1]},
        "theta": 0.9,
        "stop": {"max_dofs": 600},
    },
}


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("findings")
    (folder / "config").mkdir()
    (folder / "config" / "mine.py").write_text(MARKING)
    plan = solved_studies(folder, STUDIES)
    with chdir(folder):
        return {name: (plan.study(name), results_of(plan.study(name))) for name in STUDIES}


def summary(study, results):
    return summary_of([(study, result) for result in results])


def findings(study, results):
    return Findings(study, results, summary(study, results))


def standard_sheet(study, results, columns):
    return standard_table(study, summary(study, results), "any", columns).sheet


def figures(study, results, name):
    charts = standard_figures(study, results, summary(study, results))
    return [figure for one, _, some in charts if one == name for figure in some]


def finding(study, results, topic):
    found = findings(study, results)
    every = found.rates(), *found.further()
    return next(one for one in every if one.topic.replace("\u00a0", " ").startswith(topic))


def said(study, results, topic):
    """The sentences of a finding, with the notes and the footnotes of its table."""
    _, sentences, sheet = finding(study, results, topic)
    return " ".join([*sentences, *sheet.notes, *sheet.footnotes]).replace("\u00a0", " ")


def shown(study, results, topic, heading):
    """The numbers in one column of the table of a finding."""
    sheet = finding(study, results, topic).sheet
    n = [one.words for one in sheet.headings].index(heading)
    return [float(row.cells[n].text) for row in sheet.rows]


def figure_after(words, text):
    return float(re.search(re.escape(words) + r" ([\d.]+)", text)[1])


def cost_at_common_error(results, cost):
    histories = [result.history for result in results]
    level = -np.log(max(history.error.iloc[-1] for history in histories))
    return [np.exp(np.interp(level, -np.log(h.error), np.log(h[cost].cumsum()))) for h in histories]


def test_the_cheapest_theta_is_named_by_its_work(studies):
    study, results = studies["theta"]
    text, (slow, fast) = said(study, results, "Choice of θ"), cost_at_common_error(results, "dofs")
    assert (
        "least values of work belong to θ = 0.9." in text
        and findings(study, results).axes()[0] == "work"
    )
    ratios = shown(study, results, "Choice of θ", "work / least work")
    assert ratios == pytest.approx([slow / fast, 1], 0.02)
    swapped = [
        replace(a, history=b.history, verdicts=b.verdicts) for a, b in (results, results[::-1])
    ]
    assert "least values of work belong to θ = 0.4." in said(study, swapped, "Choice of θ")


def test_noise_in_wall_times_decides_nothing(studies):
    study, results = studies["solver"]
    noisy = [
        replace(r, history=r.history.assign(seconds=s))
        for r, s in zip(results, (1, 1.4), strict=True)
    ]
    text = said(study, noisy, "Choice of solver")
    exact, inexact = cost_at_common_error(results, "solver_steps")
    assert re.search("values of solver steps[^.]* belong to solver tolerance = 1[.]", text)
    steps = shown(study, noisy, "Choice of solver", "solver steps in all")
    assert steps[0] / steps[1] == pytest.approx(exact / inexact, 0.05)
    assert "Each wall time was measured once" in text and "of wall time" not in text


def test_the_upper_constant_is_compared_on_the_last_meshes(studies):
    study, results = studies["m"]
    first, second = (result.constants["C_up"] for result in results)
    text = said(study, results, "Choice of m: at equal unknowns")
    assert second > 1.2 * first and "changes error / estimator by less than 10%" in text
    assert shown(study, results, "Constants", "C_up") == pytest.approx([first, second], 0.01)


def test_the_contraction_is_set_beside_the_theorems_as_one_minus_alpha(studies):
    study, results = studies["theta"]
    ratios = [
        (1 - r.constants["alpha_observed"]) / (1 - r.constants["alpha_theorem"]) for r in results
    ]
    text = said(study, results, "Contraction")
    assert figure_after("Every step removes at least", text) == pytest.approx(min(ratios), 0.05)
    (row,) = (row for row in statement_rows(results) if row.title == "Contraction")
    assert figure_after(":", f": {row.margin}") == pytest.approx(min(ratios), 0.05)
    (figure,) = figures(study, results, "contraction")
    assert figure.axes[0].get_yscale() == "log" and "same_dofs" in data_of(figure)


def test_a_rate_that_is_not_asymptotic_is_marked_for_any_problem(studies):
    for name, marked in (("early", True), ("m", False)):
        study, results = studies[name]
        sheet, row = (
            standard_sheet(study, results, ["rate"]),
            summary_of([(study, results[0])]).iloc[0],
        )
        assert row.rate_changing == marked and not row.rate_range_short
        assert (abs(row.rate / row.optimal_rate - 1) > 0.1) == marked
        assert ("not yet asymptotic" in sheet.latex()) == marked
        assert ("not yet asymptotic" in said(study, results, "Rates")) == marked


def test_tables_leave_another_estimators_constants_empty_and_say_why(studies):
    study, results = studies["estimators"]
    sheet = standard_sheet(study, results, TABLES["constants"].split())
    words = [heading.words for heading in sheet.headings]
    residual, other = (dict(zip(words, row.cells, strict=True)) for row in sheet.rows)
    for column in ("λ seen", "λ", "Λ₀", "θ_opt"):
        assert residual[column].text and not other[column].text and other[column].remarks
    assert "belongs to the residual estimator" in sheet.latex()
    rows = summary(study, results)
    assert rows.alpha_theorem.isna().tolist() == [False, True]
    assert "alpha_theorem" in rows["empty"][1]


def test_no_range_mixes_estimators(studies):
    study, results = studies["estimators"]
    rows = headline.problem_rows([(study, result) for result in results])
    assert [(row.estimator, row.runs) for row in rows] == [("", 1), ("h-h/2", 1)]
    (row,) = (row for row in statement_rows(results) if row.title == "Upper bound")
    assert [text.split(":")[0] for text in row.measured] == ["residual", "h-h/2"]


def test_held_failed_not_covered_and_unfinished_are_counted_apart(studies):
    held, uncovered = studies["estimators"][1]
    failed = replace(held, verdicts={"statements": {"galerkin": {"status": "fails"}}})
    results = [held, uncovered, uncovered, failed, replace(held, verdicts={})]
    assert list(headline.outcomes(7, results).values()) == [1, 1, 2, 3]


def test_runs_with_the_same_history_get_a_note_and_are_not_compared(studies):
    study, results = studies["own"]
    found = findings(study, results)
    first, second = found.notes()
    assert "θ makes no difference" in first and "solution.case.theta" in second
    assert not any("θ" in one.topic for one in found.further())
    assert figures(study, results, "contraction_by_theta") == []
    assert list(found.summary.same_history_as) == list(found.summary.run[::-1])
    assert list(findings(*studies["theta"]).notes()) == []


def test_the_history_has_work_and_eoc(studies):
    history = studies["theta"][1][0].history
    assert list(history.work) == list(np.cumsum(history.dofs)) and history.dofs.duplicated().any()
    for row in history.itertuples():
        fewer = history[history.dofs < row.dofs].tail(1)
        slopes = -np.log(row.error / fewer.error) / np.log(row.dofs / fewer.dofs)
        assert row.eoc == pytest.approx(slopes.mean(), nan_ok=True)


def test_curves_are_compared_only_where_all_have_been():
    x, later = 2.0 ** np.arange(8), 3.0 ** np.arange(1, 9)
    assert at_common_point([(x, x), (later, 5 * later**2)]) == pytest.approx([128, 5 * 128**2])
    assert np.isnan(at_common_point([(x, x), (100 * x, x)])).all()
    assert np.isnan(at_common_point([(x, x), (np.nan * x, x)])).all()


@pytest.mark.parametrize(("subject", "curves"), [(None, ["0", "p-1"]), ("degree", ["2", "3"])])
def test_any_key_can_be_the_subject(subject, curves, tmp_path):
    keys = ON_A_LINE | {"grid": {"degree": [2, 3], "regularity": [0, None]}, "subject": subject}
    plan = solved_studies(
        tmp_path, {"s": keys | {"problem": "sine", "theta": 1, "stop": {"max_dofs": 60}}}
    )
    with chdir(tmp_path):
        results = results_of(study := plan.study("s"))
    data, key = study_data(findings(study, results)), subject or "regularity"
    members, panels = dict(data["members"]), [p for row in data["pages"][0] for p in row]
    labels = [[members[curve["run"]]["labels"][key] for curve in p["curves"]] for p in panels]
    assert labels == [curves] * 2
    assert "unknowns belong to regularity = p − 1." in said(study, results, "Choice of regularity")


@pytest.mark.long
def test_a_run_that_stalls_is_named_and_not_compared_and_equal_costs_tie(tmp_path):
    (tmp_path / "config").mkdir()
    (tmp_path / "config" / "mine.py").write_text(ESTIMATORS)
    grid = {"estimator": ["residual", "mine.py:doubled", "mine.py:without_h"]}
    keys = {"problem": {"solution": "x^1.7 (1 - x)"}, "dim": 1, "stop": {"max_dofs": 600}}
    studies = {
        "stall": {"grid": grid} | keys,
        "tie": ON_A_LINE | {"grid": {"theta": [0.2, 0.8, 0.801]}},
    }
    plan = solved_studies(tmp_path, studies)
    with chdir(tmp_path):
        study, results = plan.study("stall"), results_of(plan.study("stall"))
        tie = said(plan.study("tie"), results_of(plan.study("tie")), "Choice of θ")
    assert [result.has_stalled for result in results] == [False, False, True]
    assert "the error has stalled" in " ".join(results[2].run.notes)
    stalled = finding(study, results, "Rates").sheet.rows[2]
    assert any("the error has stalled" in r for cell in stalled.cells for r in cell.remarks)
    choice = said(study, results, "Choice of estimator")
    assert "changes work and unknowns by less than 10%" in choice
    assert f"error = {results[0].history.error.iloc[-1]:.2e}" in choice
    assert "of work belong to θ = 0.8 and θ = 0.801." in tie


def test_a_long_run_whose_errors_end_early_is_not_called_short(studies):
    study, (result, _) = studies["m"]
    history = result.history.assign(error=result.history.error.where(result.history.dofs < 20))
    assert history.dofs.iloc[-1] > 100 * history.dofs[0] and history.error.count() > 2
    text = said(study, [replace(result, history=history)], "Rates")
    assert "too short" not in text and "this is the rate of the estimator" in text


def test_one_odd_value_makes_no_trend(studies):
    study, (result, _) = studies["theta"]
    results = []
    for theta, factor in {"0.2": 1.02, "0.4": 1.01, "0.8": 1, "1": 0.5}.items():
        member = replace(result.member, labels={"theta": theta}, run=theta)
        history = result.history.assign(estimator=result.history.estimator / factor)
        results.append(replace(result, member=member, history=history))
        results[-1].by_iteration["C_up"] *= factor
    study = replace(study, members=[result.member for result in results])
    _, sentences, _ = finding(study, results, "Choice of θ: at equal unknowns")
    assert sentences == ["The least values of error / estimator belong to θ\u00a0=\u00a01."]


def test_eigenvalues_are_not_given_a_common_rate(tmp_path):
    problem = {"geometry": "lshape", "eigenvalues": [1, 2], "exact_eigenvalues": EIGENVALUES}
    keys = {"problem": problem, "elements": 2, "theta": 1, "stop": {"max_dofs": 300}}
    plan = solved_studies(tmp_path, {"s": keys})
    with chdir(tmp_path):
        results = results_of(study := plan.study("s"))
    found = Findings(study, results, frames_of(study, results).summary)
    (own,), rates = found.of_tasks(), found.rates()
    assert rates.topic == "Rates in energy" and "rate" not in " ".join(own.sentences)
    cells = zip(own.sheet.headings, own.sheet.rows[0].cells, strict=True)
    first, second = (float(cell.text) for heading, cell in cells if "rate" in heading.words)
    assert second > 1.5 * first


def test_no_winner_is_named_if_the_comparisons_disagree(studies):
    study, (slow, fast) = studies["theta"]
    places = [({"theta": t, "m": m}, f"{t}-{m}") for m in "23" for t in ("0.4", "0.9")]
    results = [
        replace(result, member=replace(result.member, labels=labels, run=run))
        for result, (labels, run) in zip((slow, fast, fast, slow), places, strict=True)
    ]
    study = replace(study, members=[result.member for result in results])
    assert "belong to" not in said(study, results, "Choice of θ")
    ratios = shown(study, results, "Choice of θ", "work / least work")
    assert ratios[0] == ratios[3] > 1.1 and ratios[1] == ratios[2] == 1
