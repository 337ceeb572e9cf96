"""A task that lives only in the tests gets all that a built-in one gets."""

import json
from pathlib import Path

import h5py
import pandas as pd
import pytest
from support import assert_same_history, solved_studies
from toys import ToyTask

import thbcore
from thbcore.output.reports.page import write_report
from thbcore.output.reports.study_folder import write_study
from thbcore.runs.storage.writer import write_run
from thbcore.studies import paths
from thbcore.studies.tables.summary import write_tables
from thbcore.tasks import TASKS

PROBLEM = {"source": 1, "toy": 3}


@pytest.fixture(autouse=True)
def listed():
    TASKS.append(ToyTask)
    yield
    TASKS.remove(ToyTask)


def test_it_is_run_resumed_verified_and_shown(cli, case_file, stored):
    for count in (2, 4):
        path = case_file(problem=PROBLEM, stop={"max_iterations": count})
        assert "height" in cli("run", path, "-o", "run.h5", "--resume").err
    run = thbcore.load_run("run.h5")
    assert_same_history(run, stored("whole.h5", problem=PROBLEM, stop={"max_iterations": 4}))
    assert (run.kind, run.case.problem.toy, run.case.problem.goal) == ("toy", 3, None)
    assert run.splines()["scaled"].value([0.5, 0.5]) == pytest.approx(3 * 0.07367, rel=1e-2)
    with h5py.File("run.h5") as file:
        assert [column["tex"] for column in json.loads(file.attrs["columns"])] == ["$H$"]
    verdicts = cli("verify", "run.h5")
    assert verdicts.status == 0 and "height_is_finite       holds" in verdicts.out
    assert cli("table", "run.h5").out.splitlines()[0].endswith(",height")
    assert cli("plot", "run.h5", "-o", "run.png").status == 0
    assert cli("export", "run.h5", "-o", "run.vtu").status == 0
    assert b'Name="scaled"' in Path("run.vtu").read_bytes()


def test_a_changed_value_is_found(stored, tmp_path):
    run = stored(problem=PROBLEM, reference=False, stop={"max_iterations": 2})
    records = [run.record(k) for k in range(len(run))]
    records[1].row["height"] *= 1.01
    write_run(tmp_path / "changed.h5", run.case, records, run.gamma)
    entry = thbcore.verify(tmp_path / "changed.h5")["statements"]["stored_figures"]
    assert [fault["column"] for fault in entry["faults"]] == ["height"]


@pytest.mark.long
def test_it_has_a_study_with_a_figure_a_table_and_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = {"grid": {"problem.toy": [1, 2]}, "problem": {"source": 1}, "stop": {"max_dofs": 60}}
    study["figures"] = {"mine": {"y": "height", "curves": "toy"}}
    plan = solved_studies(tmp_path, {"toys": study})
    write_tables(plan)
    write_study(plan.study("toys"), folder := Path(paths.STUDY.format(study="toys")))
    write_report(plan)
    first, second = pd.read_csv(paths.SUMMARY).height
    assert second == pytest.approx(2 * first)
    assert all((folder / name).is_file() for name in ("toy.pdf", "toy.tex", "mine.pdf"))
    assert "height" in Path(paths.REPORT).read_text()
