"""Adaptivity for a goal: the dual problem, the goal's error, and what is refused."""

import pickle
import warnings

import meshio
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import assert_same_history, checked_run, iterates

import thbcore
from thbcore.studies.tables.rates import fit_rate

SINE = "sin(pi x) sin(pi y)"
L_ENERGY = 0.2140758026865  # G(u) for f = g = 1 on the L
OUTFLOW = {"neumann": {"sides": ["right"]}, "robin": {"sides": ["top"], "coefficient": "1+x"}}


@pytest.mark.parametrize("basis", ["THB", "HB"])
def test_the_dual_solution_solves_the_transposed_system(basis):
    shared = {"convection": ["2+x*y", "1+y"], "reaction": "1+x", **OUTFLOW}
    goal = {"weight": "x+y^2", "boundary": [{"sides": "right", "weight": "y"}, {"sides": "top"}]}
    last = iterates(
        problem={"source": 1, "goal": goal, **shared}, basis=basis, stop={"max_dofs": 90}
    )[-1]
    case, space = last.solution.case, last.solution.space
    weights = {
        "source": "x+y^2",
        "neumann": {"sides": ["right"], "flux": "y"},
        "robin": {"sides": ["top"], "coefficient": 1, "flux": 1},
    }
    load = thbcore.load_vector(thbcore.make_case(problem=weights, basis=basis), space)
    free, matrix = thbcore.unknowns(case, space), thbcore.stiffness_matrix(case, space)
    dual = spsolve(matrix[free][:, free].T.tocsc(), load[free])
    np.testing.assert_allclose(last.solution.splines["dual"].coefficients[free], dual, atol=1e-8)
    assert last.measures["goal"] == pytest.approx(load @ last.solution.coefficients, rel=1e-10)


def test_a_dual_solution_in_the_space_has_no_residual_on_neumann_and_robin_sides():
    """z = xy with b = (1 + x, 2), c = 3 and α = 1 + x: the weights are worked out by hand."""
    goal = {
        "weight": "-(1+x)*y - 2x + 2*x*y",
        "boundary": [{"sides": "right", "weight": "3y"}, {"sides": "top", "weight": "x + (3+x)*x"}],
    }
    problem = {"source": "exp(x)", "convection": ["1+x", 2], "reaction": 3, "goal": goal, **OUTFLOW}
    (only,) = iterates(problem=problem)
    assert only.stop_reason == "round_off"
    assert only.measures["dual_estimator"] < 1e-12 < only.estimator
    assert only.solution.splines["dual"].value([0.3, 0.9]) == pytest.approx(0.27)


def test_the_dual_jump_has_the_jump_of_the_convection():
    """b jumps from 1 to 3 at x = 1, and z' jumps by -2 z there, so that z' + b z does not."""
    line = {"degree": 1, "knots": [0, 0, 1, 2, 2], "control_points": [[0], [1], [2]]}
    problem = {"geometry": line, "source": "exp(x)", "convection": ["where(x<1, 1, 3)"]}
    (only,) = iterates(problem=problem | {"goal": "where(x<1, -1, 3)"})  # z = 1 - |x - 1|
    assert only.measures["dual_estimator"] < 1e-12
    assert only.solution.splines["dual"].value([1.0]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("weight", "exact"),
    [
        (1, 4 / np.pi**2),
        ("x + y < 1", 2 / np.pi**2),
        ("x < 0.3", 2 * (1 - np.cos(0.3 * np.pi)) / np.pi**2),
    ],
)
def test_the_error_of_a_goal_follows_from_the_solution(weight, exact, tmp_path):
    run = checked_run(tmp_path, problem={"solution": SINE, "goal": weight}, stop={"max_dofs": 300})
    history = run.history()
    np.testing.assert_allclose(history.goal_error, abs(exact - history.goal), atol=1e-13)
    assert (history.goal_error < 0.1 * history.goal_bound).all()
    assert run.verdicts["goal_bound"] == run.verdicts["goal_convergence"] == "holds"
    assert run.verdicts["contraction"] == "not covered"


@pytest.mark.long
def test_the_error_of_a_goal_follows_from_a_reference_or_is_empty_with_its_cause(tmp_path):
    keys = {"problem": {"geometry": "lshape", "source": 1, "goal": 1}, "stop": {"max_dofs": 200}}
    history = checked_run(tmp_path, **keys, theta=0.7).history()
    known = history.dropna(subset="goal_error")
    assert known.dofs.max() >= history.dofs.max() / 4
    np.testing.assert_allclose(known.goal_error, L_ENERGY - known.goal, rtol=0.02)
    run = checked_run(tmp_path, **keys, reference=False)
    assert run.history().goal_error.isna().all()
    assert "give the goal a `value`" in run.notes[0]


@pytest.mark.long
@pytest.mark.parametrize("degree", [2, 3])
def test_on_the_l_the_bound_falls_at_the_rate_p(degree):
    problem = {"geometry": "lshape", "source": 1, "goal": "exp(-40*((x-0.6)^2 + (y-0.45)^2))"}
    found = iterates(problem=problem, degree=degree, theta=0.7, stop={"max_dofs": 40_000})
    dofs, bounds = np.transpose([(one.solution.dofs, one.bound) for one in found])
    assert 0.97 < fit_rate(dofs, bounds).value / degree < 1.15


def test_marking_by_energy_is_the_plain_run_and_the_tolerance_bounds_the_product(tmp_path):
    problem = {"solution": SINE, "goal": "x < 0.2"}
    run = checked_run(tmp_path, problem=problem, mark_by="energy", stop={"tolerance": 1e-3})
    bounds = run.columns["estimator"] * run.columns["dual_estimator"]
    assert bounds[-1] <= 1e-3 < bounds[-2]
    plain = iterates(problem={"solution": SINE}, stop={"max_iterations": len(run)})
    assert [len(one.solution.mesh) for one in plain] == list(run.columns["elements"])
    assert run.verdicts["contraction"] == "holds"


@pytest.mark.parametrize(("value", "status"), [(0.21, "not covered"), (0.2241, "fails")])
@pytest.mark.long
def test_a_rounded_or_wrong_value_is_pointed_out(value, status, tmp_path):
    problem = {"geometry": "lshape", "source": 1, "goal": {"weight": 1, "value": value}}
    case = thbcore.make_case(
        problem=problem, degree=3, theta=0.8, reference=False, stop={"max_dofs": 1500}
    )
    with pytest.warns(UserWarning, match="goal.value is rounded or wrong"):
        run = thbcore.run(case, tmp_path / "run.h5")
    assert thbcore.verify(run)["statements"]["goal_bound"]["status"] == status


def test_a_rounded_value_gives_only_the_errors_that_it_can(tmp_path):
    torsion = 2.24923223928246  # of the square, from its Fourier series
    problem = {"geometry": {"shape": "box", "from": -1, "to": 1}, "source": 2}
    problem["goal"] = {"weight": 2, "value": 2.24923}
    case = thbcore.make_case(problem=problem, reference=False, stop={"max_dofs": 150})
    with pytest.warns(UserWarning, match="has too few digits"):
        run = thbcore.run(case, tmp_path / "run.h5")
    shown = run.history().dropna(subset="goal_error")
    assert 0 < len(shown) < len(run)
    np.testing.assert_allclose(shown.goal_error, abs(shown.goal - torsion), rtol=0.02)
    assert "fails" not in {entry["status"] for entry in thbcore.verify(run)["statements"].values()}


@pytest.mark.long
def test_a_goal_is_resumed_drawn_and_exported(tmp_path, cli):
    problem = {"solution": SINE, "convection": [1, "x"], "goal": {"boundary": "y"}, **OUTFLOW}
    for count in (2, 5):
        case = thbcore.make_case(problem=problem, stop={"max_iterations": count})
        resumed = thbcore.run(case, tmp_path / "resumed.h5", resume=True)
    assert_same_history(resumed, thbcore.run(case, tmp_path / "whole.h5"), rtol=1e-6)
    assert cli("plot", resumed.path, "-o", tmp_path / "run.png").status == 0
    assert cli("export", resumed.path, "-o", tmp_path / "run.vtu").status == 0
    grid, dual = meshio.read(tmp_path / "run.vtu"), resumed.splines()["dual"]
    np.testing.assert_allclose(
        grid.point_data["dual"], dual.value(grid.points[:, :2].clip(0, 1)), atol=1e-12
    )
    np.testing.assert_allclose(
        grid.cell_data["dual_indicator"][0], thbcore.estimate(dual), rtol=1e-6
    )
    again = pickle.loads(pickle.dumps(thbcore.solve(case, dual.mesh)))
    assert again.values["goal"] == pytest.approx(resumed.columns["goal"][-1], rel=1e-9)
    np.testing.assert_allclose(again.splines["dual"].coefficients, dual.coefficients, atol=1e-9)


def test_without_a_dirichlet_side_a_goal_ignores_constants(tmp_path):
    problem = {"solution": "5 + cos(pi x)", "neumann": {"sides": "all"}, "goal": "x - 1/2"}
    history = checked_run(tmp_path, problem=problem, stop={"max_dofs": 200}).history()
    np.testing.assert_allclose(history.goal_error, abs(history.goal + 2 / np.pi**2), atol=1e-13)


NEUMANN = {"source": 1, "neumann": {"sides": ["right"]}}


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ({"source": 1, "goal": {"boundary": 1}}, "all sides are Dirichlet sides"),
        (NEUMANN | {"goal": {"boundary": {"sides": "left"}}}, "'left' is a Dirichlet side"),
        (NEUMANN | {"goal": {"weight": 1, "boundary": "x == 0 or x == 1"}}, "a Dirichlet side"),
        (NEUMANN | {"goal": {"weight": 1, "boundary": "x < 0.1"}}, "all but Dirichlet sides"),
        (NEUMANN | {"goal": {"boundary": "log(y - 0.5)"}}, "goal.boundary is not a finite"),
        ({"source": 1, "goal": "log(x - 0.5)"}, "goal.weight is not a finite"),
        ({"source": 1, "goal": "x > 2"}, "0 everywhere"),
        ({"source": 1, "goal": "u(0.5, 0.5)"}, "only the weight"),
        ({"source": 1, "goal": {"weight": 1, "value": "x"}}, "goal.value: expected a number"),
        ({"eigenvalues": 1, "goal": 1}, "either to a goal or to `eigenvalues`"),
    ],
)
def test_bad_goals_are_refused(problem, words):
    with pytest.raises(thbcore.InputError) as refusal, warnings.catch_warnings(action="ignore"):
        thbcore.make_case(problem=problem)
    assert words in str(refusal.value)


@pytest.mark.parametrize(("key", "name"), [("goal", "goal's weight"), ("source", "source")])
def test_a_fixed_rule_that_misses_a_small_disk_says_so(key, name, tmp_path):
    problem = {"source": 1} | {key: "hypot(x - 0.31, y - 0.57) < 0.02"}
    run = checked_run(tmp_path, problem=problem, quadrature=3, reference=False)
    assert f"the {name} is 0 at all points of `quadrature: 3`" in " ".join(run.notes)


def test_a_goal_that_a_fixed_rule_spoils_is_not_covered(tmp_path):
    problem = {"source": f"2 pi^2 {SINE}", "goal": {"weight": "x < 0.3"}}
    problem["goal"]["value"] = "2 (1 - cos(0.3 pi)) / pi^2"
    case = thbcore.make_case(problem=problem, quadrature=3, theta=0.7, stop={"max_dofs": 400})
    with warnings.catch_warnings(action="ignore"):
        entry = thbcore.verify(thbcore.run(case, tmp_path / "run.h5"))["statements"]["goal_bound"]
    assert (
        entry["status"] == "not covered" and "converged integrals" in entry["unmet_hypotheses"][0]
    )


def test_a_parameter_of_the_equation_does_not_count_as_rounded(tmp_path):
    problem = {"define": {"k": 2.35, "u": f"k {SINE}"}, "source": "2 pi^2 u"}
    problem["goal"] = {"weight": 1, "value": "4 k / pi^2"}
    run = checked_run(tmp_path, problem=problem, reference=False, stop={"max_dofs": 100})
    history = run.history()
    np.testing.assert_allclose(history.goal_error, abs(history.goal - 9.4 / np.pi**2), rtol=1e-6)
