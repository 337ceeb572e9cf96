"""Every equation with every task goes through run, resume, verify, table, figure, VTK and report.

A new equation or task needs an example here. The two toys show that it needs no more in the library
than its line in a list.
"""

import io
from itertools import product
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
from support import Page, solved_studies
from toys import ToyEquation, ToyTask

import thbcore
from thbcore.equations import EQUATIONS
from thbcore.output.reports.page import write_report
from thbcore.output.reports.study_folder import write_study
from thbcore.studies import paths
from thbcore.studies.tables.summary import write_tables
from thbcore.tasks import TASKS

# For each equation its keys, and a function with its number of components.
EQUATION_KEYS = {
    "scalar": ({"diffusion": "1 + x", "reaction": 2}, "exp(x) y"),
    "elasticity": (
        {"elasticity": {"young": "1 + x", "poisson": 0.3, "plane": "strain"}},
        ["exp(x) y", "cos(x + y)"],
    ),
    "plate": (
        {"plate": {"stiffness": "1 + x", "poisson": 0.3, "free": "right", "supported": "others"}},
        "exp(x) y",
    ),
    "equation": (
        {"equation": {"flux": ["(2 + x + u^2) u_x", "2 u_y + u_x/4"], "reaction": "u^3"}},
        "exp(x) y",
    ),
    "membranes": ({"springs": "10 + x"}, ["exp(x) y", "cos(x + y)"]),
}
TASK_KEYS = {
    "source": lambda f: {"source": f},
    "goal": lambda f: {"solution": f, "goal": f},
    "eigenvalues": lambda f: {"eigenvalues": 1, "density": "2 + y"},
    "toy": lambda f: {"source": f, "toy": 3},
}
PAIRS = list(product([*EQUATIONS, ToyEquation], [*TASKS, ToyTask]))
every_pair = pytest.mark.parametrize(("equation", "task"), PAIRS, ids=lambda one: one.name)


@pytest.fixture(autouse=True)
def toys():
    EQUATIONS.append(ToyEquation)
    TASKS.append(ToyTask)
    yield
    EQUATIONS.remove(ToyEquation)
    TASKS.remove(ToyTask)


def problem_of(equation, task):
    keys, function = EQUATION_KEYS[equation.name]
    if equation.name == "equation" and not task.has_source:  # which has to be linear then
        keys = {"equation": {"flux": ["(2 + x) u_x", "2 u_y"], "reaction": "y u"}}
    return keys | TASK_KEYS[task.name](function) | {"neumann": {"sides": "right"}}


@every_pair
def test_a_run(equation, task, cli, case_file):
    problem = problem_of(equation, task)
    for file, count in (("run.h5", 2), ("run.h5", 3), ("whole.h5", 3)):
        path = case_file(problem=problem, elements=2, theta=0.8, stop={"max_iterations": count})
        assert cli("run", path, "-o", file, "--resume").status == 0
    run = thbcore.load_run("run.h5")
    # A resumed run coarsens the matrices that a whole one keeps, which may cost the solver a step.
    resumed, whole = run.history(), thbcore.load_history("whole.h5")
    same = [name for name in whole if not name.startswith(("seconds", "solver_steps"))]
    pd.testing.assert_frame_equal(resumed[same], whole[same], rtol=1e-6, atol=0)
    assert (run.case.problem.equation.name, type(run.case.problem.task)) == (equation.name, task)
    errors = run.columns["error"]
    assert errors[-1] < errors[0] and (run.columns["efficiency"] > 1).all()

    verdicts = {name: one["status"] for name, one in thbcore.verify(run)["statements"].items()}
    assert "fails" not in verdicts.values()
    assert verdicts["galerkin"] == verdicts["stored_figures"] == "holds"

    table = pd.read_csv(io.StringIO(cli("table", "run.h5").out), float_precision="round_trip")
    for name in ("dofs", "error", *run.case.problem.columns):
        np.testing.assert_array_equal(table[name], run.columns[name])

    assert cli("export", "run.h5", "-o", "run.vtu").status == 0
    grid, solution = meshio.read("run.vtu"), run.solution()
    values = solution.value(grid.points[:, :2].clip(0, 1)).reshape(len(grid.points), -1)
    written = grid.point_data["solution"].reshape(len(grid.points), -1)
    np.testing.assert_allclose(written[:, : values.shape[1]], values, atol=1e-9)
    assert set(run.splines()) <= set(grid.point_data)


@pytest.mark.long
@every_pair
def test_its_figures_and_its_report(equation, task, cli, tmp_path):
    study = {"grid": {"theta": [0.6, 0.9]}, "elements": 2, "stop": {"max_iterations": 4}}
    plan = solved_studies(tmp_path, {"one": study | {"problem": problem_of(equation, task)}})
    write_tables(plan)
    write_study(plan.study("one"), folder := Path(paths.STUDY.format(study="one")))
    write_report(plan)
    for row in pd.read_csv(paths.SUMMARY).to_dict("records"):
        run = thbcore.load_run(row["run"])
        for name in ("dofs", "estimator", *run.case.problem.columns):
            assert row[name] == pytest.approx(run.columns[name][-1], nan_ok=True)
        assert row["outcome"] != "failed"
    drawn = pd.read_csv(folder / "convergence.data.csv").select_dtypes("number").to_numpy()
    assert np.isclose(drawn, run.columns["estimator"][-1]).any()
    assert run.case.problem.equation.written.left_side in Page(Path(paths.REPORT)).text
    assert cli("plot", run.path, "-o", "run.png").status == 0


def test_a_flux_that_is_not_symmetric_is_refused(monkeypatch):
    monkeypatch.setattr(
        ToyEquation, "flux", lambda _, g, parse: [g[0], [g[1][0] + g[0][1], g[1][1]]]
    )
    with pytest.raises(thbcore.InputError, match="not symmetric: entries .3, 2. and .2, 3. differ"):
        thbcore.make_case(problem={"springs": 1, "source": 0})
