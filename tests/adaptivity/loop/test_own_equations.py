"""A user's solver and refinement, functions as keys, and kinds of problem."""

import pickle
import runpy
from functools import partial

import numpy as np
import pytest
import yaml
from support import ROOT, assert_same_history, checked_run, iterates, jobs

import thbcore
from thbcore.runs.inputs.schema import CaseKeys, problem_keys
from thbcore.studies.tables.rates import fit_rate

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")
EXAMPLES = ROOT / "tests" / "own_solvers"
SMALL = {"problem": "peak", "stop": {"max_iterations": 4}}


def galerkin(case, mesh, previous):
    return thbcore.solve(case, mesh, previous)


def no_closure(mesh, marked):
    return thbcore.refine(mesh, marked, m=None)


def example(name, tmp_path, monkeypatch, **changes):
    keys = yaml.safe_load((EXAMPLES / "own_equations.yaml").read_text())["studies"][name]
    grid = {key: values[-1] for key, values in keys.pop("grid", {}).items()}
    del keys["question"]
    monkeypatch.chdir(EXAMPLES)
    return checked_run(tmp_path, **keys | grid | changes)


def rate(run, column):
    return fit_rate(run.columns["dofs"], run.columns[column]).value


@pytest.mark.long
def test_the_quasilinear_example(tmp_path, monkeypatch):
    run = example("quasilinear", tmp_path, monkeypatch)
    assert [rate(run, "error"), rate(run, "estimator")] == pytest.approx([1, 1], abs=0.1)
    assert run.verdicts["galerkin"] == run.verdicts["contraction"] == "not covered"
    assert run.verdicts["stored_figures"] == run.verdicts["next_mesh"] == "holds"


@pytest.mark.long
def test_the_plate_example(tmp_path, monkeypatch):
    run = example("plate", tmp_path, monkeypatch)
    assert [rate(run, "error"), rate(run, "bending_error")] == pytest.approx([1.5, 1], abs=0.12)
    assert run.columns["efficiency"][-1] == pytest.approx(1, abs=0.05)


@pytest.mark.long
def test_the_streamline_example(tmp_path, monkeypatch):
    run = example("streamline", tmp_path, monkeypatch)
    assert rate(run, "error") == pytest.approx(1, abs=0.12) and not run.notes
    unstabilised = example("streamline", tmp_path, monkeypatch, solver="galerkin")
    assert unstabilised.columns["error"][-1] > 30 * run.columns["error"][-1]


@pytest.mark.long
def test_the_elasticity_example(capsys):
    runpy.run_path(EXAMPLES / "elasticity.py")
    dofs, errors = np.loadtxt(capsys.readouterr().out.splitlines()).T
    assert fit_rate(dofs, errors).value == pytest.approx(1, abs=0.1)


def test_the_built_in_steps_as_a_users_give_the_built_in_history(tmp_path, stored):
    def doerfler(indicators, solution):
        return thbcore.mark(indicators, solution.case.theta)

    steps = {"solver": galerkin, "refinement": no_closure, "marking": doerfler}
    run = checked_run(tmp_path, **SMALL, **steps, estimator=thbcore.estimate)
    for name in ("dofs", "energy", "error", "estimator"):
        np.testing.assert_allclose(run.columns[name], stored(**SMALL, m=None).columns[name], 1e-9)
    assert run.kind == "own equation" and "def no_closure" in "".join(run.methods.values())
    held = {name for name, verdict in run.verdicts.items() if verdict == "holds"}
    assert held == {"partition_of_unity", "stored_figures"}


def test_a_refinement_that_splits_too_much_fails_no_statement(tmp_path):
    def twice(mesh, marked):
        return thbcore.subdivided(no_closure(mesh, marked[:1]))

    run = checked_run(tmp_path, problem={"source": 1}, refinement=twice, stop={"max_dofs": 300})
    assert run.verdicts["galerkin"] == run.verdicts["pythagoras"] == "holds"
    assert run.verdicts["next_mesh"] == run.verdicts["refinement"] == "not covered"


def test_a_run_with_passed_functions_resumes_only_with_the_same_ones(tmp_path, stored):
    def scaled(factor):
        return lambda solution: factor * thbcore.estimate(solution)

    def run(factor, count):
        keys = SMALL | {"solver": galerkin, "estimator": scaled(factor)}
        case = thbcore.make_case(**keys | {"stop": {"max_iterations": count}})
        return thbcore.run(case, tmp_path / "resumed.h5", resume=True)

    run(2, 2)
    with pytest.raises(thbcore.InputError, match="differs in estimator"):
        run(3, 4)
    assert_same_history(run(2, 4), stored(**SMALL, solver=galerkin, estimator=scaled(2)), 1e-7)
    with pytest.raises(thbcore.InputError, match="a stored case does not run"):
        next(thbcore.adapt(run(2, 4).case))


def test_the_residual_estimator_of_another_equation_warns():
    problem = {"solution": "x*(1-x)*y*(1-y)", "source": 8}
    with pytest.warns(UserWarning, match="residual estimator is that of the built-in equation"):
        thbcore.adapt(thbcore.make_case(problem=problem, solver=galerkin))
    with pytest.raises(thbcore.InputError, match="contradicts the solution"):
        thbcore.make_case(problem=problem)


def on_another_mesh(case, mesh, previous):
    return thbcore.solve(case, thbcore.subdivided(mesh))


def raising(case, mesh, previous):
    return thbcore.assemble(lambda u, v, at: u * v * v, case, thbcore.Space(mesh))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"solver": lambda case, mesh, previous: np.zeros(3)}, r"solver: .*shape \(3,\), not a"),
        ({"solver": on_another_mesh}, "solver: on_another_mesh returned a spline on another mesh"),
        (
            {"solver": raising},
            r"solver: the form \(test_own_equations.py, line \d+.*not linear in v",
        ),
        ({"refinement": lambda mesh, marked: marked}, "refinement: .* not a Mesh"),
        ({"refinement": lambda mesh, marked: mesh}, "refinement: .* split no element"),
        ({"refinement": lambda mesh: mesh}, "refinement: .*too many positional arguments"),
        ({"solver": galerkin, "solver_tolerance": 0.1}, "it is for the built-in solver"),
    ],
)
def test_a_wrong_solver_or_refinement_is_named(keys, words):
    with pytest.raises((thbcore.InputError, thbcore.BreakdownError), match=words):
        iterates(**SMALL, **keys)


def test_cases_iterates_and_solutions_pickle():
    keys = {"problem": "slit", "marking": partial(every, 3), "stop": {"max_iterations": 2}}
    last = iterates(**keys, measure=["nonzeros"])[-1]
    copy = pickle.loads(pickle.dumps(last))
    case, solution = copy.solution.case, copy.solution
    assert case == last.solution.case == thbcore.make_case(**case.as_mapping())
    assert (solution.energy, copy.error) == (last.solution.energy, last.error)
    np.testing.assert_allclose(thbcore.estimate(solution), last.indicators, rtol=1e-9)
    finer = thbcore.subdivided(solution.mesh)
    assert thbcore.solve(case, finer, solution).energy == pytest.approx(
        thbcore.solve(case, finer).energy
    )
    assert len(list(thbcore.adapt(case))) == 2


def every(step, indicators, solution):
    return np.arange(0, len(indicators), step)


def test_the_help_of_make_case_lists_every_key():
    for key in CaseKeys.model_fields:
        assert f"        {key}: " in thbcore.make_case.__doc__
    for key in problem_keys().model_fields:
        assert f"`{key}`" in thbcore.make_case.__doc__


@pytest.mark.survival
def test_the_examples_run_as_studies(tmp_path, cli):
    assert cli("init", tmp_path).status == 0
    assert "batch" in jobs(tmp_path, "--config", f"studies={EXAMPLES / 'own_equations.yaml'}")
    summary = thbcore.load_study(tmp_path).summary.set_index("solver_name")
    assert len(summary) == 4
    rates = summary.rate[["picard", "clamped", "SUPG"]]
    assert list(rates) == pytest.approx([1, 1.5, 1], abs=0.12) and summary.failed.isna().all()
    assert "solver = SUPG" in set(summary.grid)
    assert len(thbcore.load_run(summary.run["clamped"])) == summary.iterations["clamped"]


@pytest.mark.parametrize(
    "keys", [{"problem": {"source": 1, "geometry": "disk"}}, {"regularity": 0}]
)
def test_the_plate_example_refuses_a_space_that_is_not_smooth(keys):
    keys = {"problem": {"source": 1}, "solver": f"{EXAMPLES}/plate.py:clamped"} | keys
    with pytest.raises(thbcore.BreakdownError, match="needs a C¹ space"):
        next(thbcore.adapt(thbcore.make_case(**keys)))
