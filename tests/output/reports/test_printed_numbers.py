"""What a table or a figure prints is what the runs have stored."""

import io
import json
import re
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import ROOT, solved_studies

import thbcore
from thbcore.output.figures.saving import data_of
from thbcore.output.reports.page import write_report
from thbcore.output.reports.study_folder import frames_of, write_study
from thbcore.studies import paths
from thbcore.studies.offer import MEASURED, TEXTS
from thbcore.studies.tables.results import results_of
from thbcore.studies.tables.summary import write_tables

SINE = "sin(pi x) sin(pi y)"
COMMON = {"grid": {"theta": [0.9, "2/3"]}, "stop": {"max_iterations": 4}}
KINDS = {
    "source": {"problem": "sine", "measure": ["nonzeros", "condition", "sharp_constants"]},
    "goal": {"problem": {"solution": f"{SINE} + x^3", "goal": "x < 0.3"}},
    "eigenvalues": {"problem": {"eigenvalues": [1, 2, 3]}},
    "own": {"problem": "sine", "solver": "../mine.py:solved", "measure": ["../mine.py:rate"]},
}
MINE = """import thbcore
def solved(case, mesh, previous):
    return thbcore.solve(case, mesh)
def rate(solution):
    return solution.dofs / 7
"""


def of_iterations(run, verdicts):
    """The columns of a run's iterations, from its file and from what `verify` has said."""
    history = run.history()
    measured = {name: verdicts["by_iteration"].get(name, np.nan) for name in MEASURED}
    frame = pd.DataFrame(measured, history.index, dtype=float).assign(**history)
    frame["time"], frame["total_steps"] = history.seconds.cumsum(), history.solver_steps.cumsum()
    return frame.assign(one_minus_alpha=1 - frame.alpha_observed)


def of_run(run, verdicts):
    """Those columns of a run that are no fitted or extreme values of its history."""
    history, case = run.history(), run.case
    last = ["dofs", "levels", "error", "estimator", "work", *case.problem.columns]
    row = dict(history.iloc[-1][last]) | verdicts["constants"]
    row |= {"seconds": history.seconds.sum(), "total_steps": history.solver_steps.sum()}
    row |= {"efficiency_min": history.efficiency.min(), "efficiency_max": history.efficiency.max()}
    return row | {"iterations": len(run), "theta": case.theta, "m": case.m, "dim": case.dim}


def assert_printed(table, expected):
    """The numbers of a table's last column, in its CSV file and as they are set."""
    expected = np.array(expected, dtype=float)
    table.save("table.csv")
    written = pd.read_csv("table.csv", skip_blank_lines=False).iloc[:, -1].astype(float)
    np.testing.assert_allclose(written, expected, rtol=1e-11, err_msg=written.name)
    for row, value in zip(table.sheet.rows, expected, strict=True):
        if (text := row.cells[-1].text) in ("True", "False"):
            assert value == (text == "True")
        elif not np.isfinite(value):
            assert not text or not table.sheet.headings[-1].is_number
        else:
            decimals, _, exponent = text.partition(".")[2].partition("e")
            last_place = 10.0 ** (int(exponent or 0) - len(decimals))
            assert abs(float(text) - value) <= 0.501 * last_place, (written.name, text, value)


def drawn(frames, **keys):
    """The curves in the data file of a figure, each as an array [points, 2]."""
    data = pd.read_csv(io.StringIO(data_of(thbcore.study_figure(frames, log="none", **keys))))
    return data.to_numpy(float)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_every_column_is_printed_as_it_is_stored(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    plan = solved_studies(tmp_path, {kind: COMMON | KINDS[kind]})
    write_tables(plan)
    study, summary = plan.study(kind), pd.read_csv(paths.SUMMARY)
    stored = [
        (thbcore.load_run(name), json.loads(Path(paths.VERDICTS.format(run=name)).read_text()))
        for name in summary.run
    ]
    histories = [of_iterations(*pair) for pair in stored]
    rows = summary.assign(**pd.DataFrame([of_run(*pair) for pair in stored]))
    # The workflow takes its frames from the runs, and `load_study` takes them from the tables.
    for frames in (frames_of(study, results_of(study)), thbcore.load_study(".", kind)):
        offer = frames.offer()
        assert set(stored[0][0].public_columns) <= set(offer.per_iteration)
        for name in offer.per_iteration:
            table = thbcore.study_table(frames, rows="iterations", columns=[name])
            assert_printed(table, np.concatenate([history[name] for history in histories]))
        per_run = [name for name in offer.per_run if name not in (*TEXTS, "quadrature")]
        per_run = [name for name in per_run if "(" not in name]
        for name in per_run:
            table = thbcore.study_table(frames, rows="runs", columns=[name])
            assert_printed(table, rows.reindex(columns=[name])[name])
    for name in (name for name in offer.per_iteration if name != "iteration"):
        data = drawn(frames, x="iteration", y=name, where={"theta": 0.9})
        np.testing.assert_allclose(data, histories[0][["iteration", name]], 1e-11, err_msg=name)
    for name in (name for name in per_run if not name.endswith("theta")):
        data = drawn(frames, x="theta", y=name, points="runs")[:, :2]  # without the rings
        expected = rows.reindex(columns=["theta", name]).sort_values("theta").astype(float)
        np.testing.assert_allclose(data, expected, rtol=1e-11, err_msg=name)


def written_study(folder, name, **changes):
    """The folder of the results of a study in tests/faults."""
    studies = yaml.safe_load((ROOT / "tests" / "faults" / f"{name}.yaml").read_text())["studies"]
    ((name, keys),) = studies.items()
    plan = solved_studies(folder, {name: keys | changes})
    with chdir(folder):
        write_tables(plan)
        write_study(plan.study(name), Path(paths.STUDY.format(study=name)))
        write_report(plan)
    return folder / paths.STUDY.format(study=name)


@pytest.mark.long
def test_a_table_has_the_eigenvalue_of_each_iteration(tmp_path):
    folder = written_study(tmp_path, "study_table")
    expected = [20, 19.751051, 19.739882]
    assert pd.read_csv(folder / "mine.csv").eigenvalue_1.tolist() == pytest.approx(expected)
    assert "19.75105" in (folder / "mine.tex").read_text()


@pytest.mark.long
def test_a_formula_in_a_grid_is_its_number(tmp_path):
    key, angles = "problem.define.omega", np.pi * np.array([1.25, 1.5, 2])
    folder = written_study(tmp_path, "study_axis", tables={"mine": {"columns": [key, "dofs"]}})
    for name in ("mine.data.csv", "mine.csv"):
        np.testing.assert_allclose(pd.read_csv(folder / name).iloc[:, 0], angles, rtol=1e-15)
    np.testing.assert_allclose(pd.read_csv(tmp_path / paths.SUMMARY)[f"grid.{key}"], angles)
    assert thbcore.load_study(tmp_path).summary[f"grid.{key}"].tolist() == ["5pi/4", "3pi/2", "2pi"]
    page = (tmp_path / paths.REPORT).read_text()
    assert set(re.findall(r'data-value="([^"]*)"[^>]*>3pi/2', page)) == {repr(1.5 * np.pi)}


def test_a_data_file_has_the_values_of_an_axis_of_texts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = {"grid": {"m": [3, 2, None]}, "problem": "sine", "stop": {"max_iterations": 1}}
    write_tables(solved_studies(tmp_path, {"classes": study}))
    data = pd.read_csv(io.StringIO(data_of(thbcore.study_figure("classes", x="m", y="dofs"))))
    assert data.run_m.tolist() == ["3", "2", "none"] and data.run_m_position.tolist() == [0, 1, 2]
