"""The loop: reference histories, awkward runs, depth and the solver."""

import numpy as np
import pandas as pd
import pytest
from support import RING_GEOMETRY, ROOT, assert_same_history, first_iterate, iterates

import thbcore
from thbcore.galerkin.solvers import iterative

REFERENCE = sorted((ROOT / "tests" / "reference").rglob("*.yaml"))


@pytest.mark.parametrize("path", REFERENCE, ids=lambda path: path.stem)
def test_reference_history(path, tmp_path):
    found = thbcore.run(thbcore.load_case(path), tmp_path / "run.h5").history()
    expected = pd.read_csv(path.with_suffix(".csv"))
    counts = [*expected.columns[:6], *expected.columns.intersection(["nonzeros"])]
    if "condition" in expected:
        np.testing.assert_allclose(found.condition, expected.condition, rtol=0.01)
    assert found[counts].to_numpy().tolist() == expected[counts].to_numpy().tolist()
    for name in expected.columns.intersection(
        ["energy", "error", "estimator", "error_l2", "goal", "dual_estimator"]
    ):
        known = expected[name].notna()
        np.testing.assert_allclose(found[name][known], expected[name][known], rtol=1e-6)
    eigenvalues = expected.filter(like="eigenvalue_").columns
    np.testing.assert_allclose(found[eigenvalues], expected[eigenvalues], rtol=1e-8)
    if eigenvalues.empty:
        assert found.solver_steps.iloc[-1] > 3  # the multigrid made it, and no direct solver


def test_all_reference_cases_are_here():
    assert len(REFERENCE) == 39


def test_a_refinement_that_adds_no_function(stored):
    history = stored(problem="edge", stop={"max_iterations": 3}).history()
    assert history.dofs[0] == history.dofs[1] < history.dofs[2]
    assert history.error[1] == pytest.approx(history.error[0], rel=1e-5)
    assert history.contraction[1] < 1


def test_a_first_mesh_without_unknowns(stored):
    run = stored(problem="sine", degree=1, elements=1, stop={"max_dofs": 20})
    assert (run.columns["dofs"][0], run.stop_reason) == (0, "max_dofs")
    assert run.columns["error"][0] == pytest.approx(np.pi / np.sqrt(2), rel=1e-6)


def test_theta_one_is_uniform(stored):
    history = stored(problem="peak", theta=1, stop={"max_levels": 3}).history()
    assert list(history.marked) == list(history.elements) == [16, 64, 256]


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": {"solution": "x*(1-x)*y*(1-y)"}},
        {"problem": {"solution": "1+x^3*y*z", "neumann": {"sides": [2, 5]}}, "dim": 3, "degree": 3},
        {"problem": {"solution": "x*y", "diffusion": [["2+x", "y/2"], ["y/2", 3]]}, "degree": 1},
        {"problem": {"source": 0}},
        {"problem": {"source": 0, "dirichlet": 5}, "degree": 6},
        {"problem": "constant_load", "dim": 1},
    ],
)
def test_a_solution_in_the_space_ends_at_once(stored, keys):
    run = stored(**keys, stop={"tolerance": 0})
    assert (len(run), run.stop_reason) == (1, "round_off")
    assert np.isnan(run.columns["efficiency"][0]) and run.columns["estimator"][0] < 1e-11
    assert "fails" not in str(thbcore.verify(run.path))


def test_a_run_that_reaches_round_off(stored):
    run = stored(problem="sine", dim=1, degree=6, theta=0.9, stop={"tolerance": 1e-30})
    assert run.stop_reason == "round_off" and run.columns["error"][-1] < 1e-11


@pytest.mark.parametrize(
    ("name", "limit", "column"),
    [("max_dofs", 50, "dofs"), ("max_levels", 4, "levels"), ("tolerance", 0.05, "estimator")],
)
def test_a_run_ends_with_the_first_iterate_at_a_limit(stored, name, limit, column):
    run = stored(problem="peak", stop={name: limit, "max_iterations": 99})
    values = run.columns[column]
    reached = values <= limit if name == "tolerance" else values >= limit
    assert run.stop_reason == name and list(reached) == [False] * (len(run) - 1) + [True]


def test_marking():
    indicators = np.sqrt([1, 9, 4, 4 * (1 - 1e-7), 2, 0])
    assert list(thbcore.mark(indicators, 0.6)) == [1]
    assert list(thbcore.mark(indicators, 0.7)) == [1, 2, 3]  # 2 suffices, and 3 ties with it
    assert list(thbcore.mark(indicators, 1)) == [0, 1, 2, 3, 4]
    assert list(thbcore.mark(indicators, 0.4, "maximum")) == [1, 2, 3, 4]
    assert len(thbcore.mark(indicators, 0.1, "uniform")) == 6
    assert list(thbcore.mark([1, 1e-12], 1)) == [0, 1]


def test_both_bases_give_one_solution():
    thb, hb = (
        iterates(problem="corner", basis=b, stop={"max_dofs": 150})[-1] for b in ("THB", "HB")
    )
    points = np.random.default_rng(0).random((50, 2)) ** 3
    assert not np.allclose(thb.solution.coefficients, hb.solution.coefficients)
    np.testing.assert_allclose(hb.solution.value(points), thb.solution.value(points), atol=1e-12)


def test_a_symmetric_problem_keeps_a_symmetric_mesh():
    mesh = iterates(problem="sine", degree=3, stop={"max_dofs": 3000})[-1].solution.mesh
    centres = np.mean(mesh.bounds(), axis=0)
    assert {tuple(c) for c in centres} == {tuple(c) for c in 1 - centres[:, ::-1]}


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_forty_levels_lose_no_accuracy_at_any_corner(dim):
    def deep(problem, corner, times=40):
        return first_iterate(problem=problem, dim=dim, refine={"point": corner, "times": times})

    corners = [[0] * dim, [1] * dim, [1, 0, 1][:dim]]
    shallow = deep("sine", corners[0], 15)
    for corner in corners:
        found = deep("sine", corner)
        assert found.solution.mesh.levels == 41
        assert (found.error, found.estimator) == pytest.approx(
            (shallow.error, shallow.estimator), rel=1e-9
        )
        assert deep({"solution": "1+x+x^2"}, corner).error < (1e-8 if dim == 1 else 1e-12)


def test_forty_levels_at_a_free_end():
    problem = {"solution": "cos(x)", "neumann": {"sides": 2}}
    errors = [
        first_iterate(problem=problem, dim=1, refine={"point": 1, "times": n}).error
        for n in (15, 40)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=1e-8)


@pytest.mark.long
def test_the_l_keeps_its_rate_through_forty_levels():
    run = iterates(problem="lshape", degree=4, theta=0.6, stop={"max_levels": 40})
    middle, last = next(i for i in run if i.solution.mesh.levels >= 32), run[-1]
    assert (
        np.log(middle.error / last.error) / np.log(last.solution.dofs / middle.solution.dofs) > 1.95
    )
    assert 4 < last.estimator / last.error < 7
    steps = [i.solution.steps for i in run]
    assert max(steps[len(run) // 2 :]) <= max(steps[: len(run) // 2]) + 2 <= 25


@pytest.mark.filterwarnings("ignore:the .* is left empty")
@pytest.mark.parametrize("solution", ["(1-x)**1.6", "x**1.6"])
@pytest.mark.long
def test_where_double_precision_runs_out_the_run_says_so(solution):
    keys = {"problem": {"solution": solution}, "dim": 1, "degree": 6, "theta": 0.3}
    start = {"point": int("1-x" in solution), "times": 12}
    last = iterates(**keys, refine=start, stop={"max_dofs": 10**4})[-1]
    assert last.stop_reason in ("precision", "round_off") and last.solution.mesh.levels > 13


def test_precision_ends_a_run_with_a_fixed_rule():
    last = iterates(problem={"solution": "(1-x)**0.6"}, dim=1, quadrature=3)[-1]
    assert last.stop_reason == "precision" and last.solution.mesh.levels > 41


@pytest.mark.parametrize("degree", [2, 3, 4, 8])
def test_solver_steps_do_not_grow_with_the_levels(degree):
    steps = [
        first_iterate(
            problem="corner", degree=degree, refine={"point": [0, 0], "times": n}
        ).solution.steps
        for n in (6, 40)
    ]
    assert steps[1] <= steps[0] + 6 and steps[1] < 60


def test_a_solver_that_fails_is_replaced_or_says_so(cli, case_file, monkeypatch):
    case = case_file(problem="peak", stop={"max_iterations": 3})
    assert cli("run", case, "-o", "usual.h5").status == 0
    monkeypatch.setattr(iterative, "MAX_STEPS", 2)
    assert cli("run", case, "-o", "factored.h5").status == 0
    usual, factored = (thbcore.load_history(f"{name}.h5") for name in ("usual", "factored"))
    np.testing.assert_allclose(factored.error, usual.error, rtol=1e-7)
    monkeypatch.setattr("thbcore.galerkin.solvers.iterative.can_factor", lambda _: False)
    outcome = cli("run", case, "-o", "run.h5")
    assert outcome.status == 1 and "does not converge" in outcome.err


@pytest.mark.parametrize(
    ("dim", "keys", "more"),
    [
        (1, {}, {}),
        (2, {}, {}),
        (2, {"diffusion": "1+x*y"}, {}),
        (2, {"convection": [1, 2]}, {}),
        (2, {}, {"solver_tolerance": 0.1}),
    ],
    ids=str,
)
def test_a_solution_that_enters_the_space_ends_the_run_at_once(stored, dim, keys, more):
    problem = {"solution": "abs(x-0.75)**3+x", **keys}
    run = stored(problem=problem, dim=dim, degree=3, elements=2, marking="uniform", **more)
    assert (len(run), run.stop_reason) == (2, "round_off")
    assert run.columns["error"][1] < 1e-13
    assert thbcore.verify(run.path)["statements"]["galerkin"]["status"] != "fails"


def test_two_threads_give_the_same_history(stored, monkeypatch):
    runs = []
    for threads in "12":
        monkeypatch.setenv("THBCORE_THREADS", threads)
        runs.append(stored(f"{threads}.h5", problem="ring", theta=0.9, stop={"max_dofs": 20000}))
    assert_same_history(*runs, rtol=0)


def test_a_solution_at_physical_points():
    problem = {"geometry": RING_GEOMETRY, "solution": "sin(x)*y"}
    solution = first_iterate(problem=problem, degree=4, elements=16).solution
    x, y = points = np.array([[1.2, 0.3], [0.1, 1.8], [2, 0]]).T
    np.testing.assert_allclose(solution.value(points.T, physical=True), np.sin(x) * y, atol=1e-5)
    exact = np.array([np.cos(x) * y, np.sin(x)]).T
    np.testing.assert_allclose(solution.gradient(points.T, physical=True), exact, atol=1e-3)
    assert solution.at_gauss_points(5).weight.sum() == pytest.approx(3 * np.pi / 4)
    with pytest.raises(thbcore.InputError, match="outside"):
        solution.value([0.2, 0.2], physical=True)


def test_given_boundary_data_equal_the_derived_ones():
    derived = {"solution": "exp(x)*sin(y)+x^2", "neumann": {"sides": 2}}
    given = {
        "source": -2,
        "dirichlet": derived["solution"],
        "neumann": {"sides": 2, "flux": "exp(x)*sin(y)+2"},
    }
    a, b = (iterates(problem=p, stop={"max_iterations": 5})[-1] for p in (derived, given))
    assert (b.estimator, b.solution.energy) == pytest.approx(
        (a.estimator, a.solution.energy), rel=1e-8
    )


@pytest.mark.parametrize("top", ["y>=1", "y==1", "not y<1"])
def test_a_condition_picks_a_side(top):
    problem = {"source": 0, "dirichlet": f"({top})*sin(pi*x)"}
    middle = first_iterate(problem=problem, degree=4, elements=8).solution.value([0.5, 0.5])
    assert middle[0] == pytest.approx(np.sinh(np.pi / 2) / np.sinh(np.pi), rel=1e-4)


def test_conditions_on_neumann_and_curved_sides():
    rod = {"source": 1, "neumann": {"sides": [2, 3, 4], "flux": "x>=1"}}
    assert first_iterate(problem=rod).solution.energy == pytest.approx(7 / 3)
    for outer in ("x^2+y^2>=4", "hypot(x,y)>1"):
        pipe = {"geometry": "ring", "source": 0, "dirichlet": outer, "neumann": {"sides": [3, 4]}}
        energy = first_iterate(problem=pipe, degree=3).solution.energy
        assert energy == pytest.approx(np.pi / 2 / np.log(2), rel=1e-5)


def test_the_api_refuses_what_it_would_misread():
    case = thbcore.make_case(problem="peak")
    mesh = thbcore.first_mesh(case)
    for call in (
        lambda: thbcore.solve(thbcore.make_case(problem="peak", degree=3), mesh),
        lambda: thbcore.solve(mesh, case),
        lambda: thbcore.adapt({"problem": "peak"}),
        lambda: thbcore.refine(mesh, (np.arange(16) > 5).astype(int)),
    ):
        with pytest.raises(thbcore.InputError):
            call()
    assert len(thbcore.refine(mesh, {1, 2})) == 22
