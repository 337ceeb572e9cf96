"""The report and the files of studies with a goal and with eigenvalues."""

from pathlib import Path

import pandas as pd
import pytest
from support import solved_studies

import thbcore
from thbcore.adaptivity.report import Report
from thbcore.output.reports.page import write_report
from thbcore.output.reports.study_folder import write_study
from thbcore.studies import paths
from thbcore.studies.tables.summary import write_tables
from thbcore.tasks.goal.task import GoalTask

STUDIES = {
    "goal": {
        "grid": {"degree": [2, 3]},
        "problem": {"source": 1, "goal": {"weight": 1, "value": 0.0351}},
        "stop": {"max_dofs": 150},
    },
    "eigenvalues": {
        "grid": {"problem.exact_eigenvalues": ["2pi^2", 19.74]},
        "problem": {"eigenvalues": 1},
        "theta": 1,
        "stop": {"max_dofs": 1000},
    },
}


@pytest.mark.long
def test_studies_of_a_goal_and_of_eigenvalues(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = solved_studies(tmp_path, STUDIES)
    write_tables(plan)
    for name in STUDIES:
        folder = Path(paths.STUDY.format(study=name))
        write_study(plan.study(name), folder)
        assert (folder / f"{name}.pdf").is_file()
        assert "U+" not in (folder / f"{name}.tex").read_text()
    write_report(plan)
    page, summary = Path(paths.REPORT).read_text(), pd.read_csv("results/summary.csv")
    # The integral of u is 0.035144, and the first eigenvalue is 2π² = 19.7392.
    assert "G ≈ 0.0351" in page and "has too few digits" in page
    assert summary.eigenvalue_1.dropna().tolist() == pytest.approx([19.7392] * 2, abs=1e-4)
    assert list(summary.outcome) == ["held"] * 4
    # Runs whose errors differ are not said to be the same.
    assert summary.same_history_as.isna().all()


@pytest.mark.long
def test_a_task_without_a_report_of_its_own_still_shows_its_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(GoalTask, "Report", Report)
    plan = solved_studies(
        tmp_path, {"s": {"problem": STUDIES["goal"]["problem"], "stop": {"max_dofs": 50}}}
    )
    write_study(plan.study("s"), folder := Path(paths.STUDY.format(study="s")))
    write_report(plan)
    history = thbcore.load_history(paths.RUN.format(run=plan.runs()[0]))
    assert pd.read_csv(folder / "goal.data.csv").run_goal.tolist() == pytest.approx([*history.goal])
    assert pd.read_csv(folder / "goal.csv").goal[0] == pytest.approx(history.goal.iloc[-1])
    assert "goal ≈ 0.035" in Path(paths.REPORT).read_text()
