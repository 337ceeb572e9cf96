"""Marking by basis functions."""

import shutil

import h5py
import numpy as np
import pytest
from patchwork import blocks, shuffled, star
from support import assert_same_history, checked_run, iterates, solved_studies
from test_conformance import problem_of

import thbcore
from thbcore import assemble, dot
from thbcore.equations import EQUATIONS
from thbcore.output.reports.facets import shown_label
from thbcore.runs.runner import run_to_file
from thbcore.studies.names import label_of, run_name
from thbcore.tasks import TASKS

GEOPDES = {"basis": "HB", "m": None, "marking": "maximum", "elements": 2, "mark_by": "functions"}
L = {"geometry": "lshape", "source": 1}
long = pytest.mark.long


def test_the_history_of_geopdes_in_the_plane():
    problem = {"solution": "x^1.6*(1-x)*y^2.4*(1-y)"}
    run = iterates(**GEOPDES, problem=problem, degree=3, quadrature=4, stop={"max_iterations": 5})
    assert [len(one.solution.space) for one in run] == [25, 49, 73, 109, 178]
    assert [len(one.solution.mesh) for one in run] == [4, 16, 37, 67, 130]
    assert f"{run[-1].error:.10e}" == "9.2251715256e-05"


def test_the_history_of_geopdes_on_a_line():
    problem = {"solution": "sin(2*pi*x)"}
    run = iterates(**GEOPDES, problem=problem, dim=1, quadrature=3, stop={"max_iterations": 11})
    sizes = [4, 6, 10, 18, 34, 58, 98, 122, 218, 246, 430]
    assert [len(one.solution.space) for one in run] == sizes
    assert f"{run[-1].error:.9e}" == "3.316870935e-05"


def definition(solution):
    """From public forms: a β on a load, the sets M(β) as flags [elements, functions], and h."""
    case, space, mesh = solution.case, solution.space, solution.mesh
    mass = assemble(lambda u, v, at: u * v, case, space).toarray()
    scale = mass.diagonal() ** -0.5
    ones = scale * assemble(lambda v, at: v, case, space)
    a = scale * np.linalg.solve(scale * mass * scale[:, None], ones)
    supports = thbcore.Space(mesh, "HB").functions_on_elements().toarray() > 0
    own = supports & (mesh.level[:, None] == space.level)
    sizes = thbcore.integrate(lambda at: 1.0, case, mesh) ** (1 / mesh.dim)

    def load(density, **keys):
        return a * assemble(lambda v, at: density(at) * v, case, space, U=solution, **keys)

    return load, own, (own * sizes[:, None]).max(axis=0)


def laplace_squares(solution, residual):
    """ε²(β) for the operator -Δ with zero Neumann data."""
    load, _, h = definition(solution)
    jumps = load(lambda at: dot(at.U.jump.grad, at.normal) ** 2, on="inner faces")
    jumps += load(lambda at: dot(at.U.grad, at.normal) ** 2, on="neumann")
    return h**2 * load(lambda at: residual(at) ** 2) + h * jumps


def assert_marks(iterate, squares):
    found, own = iterate.fields["function_indicators"], definition(iterate.solution)[1]
    np.testing.assert_allclose(found**2, squares, rtol=1e-3, atol=1e-9 * squares.max())
    picked = thbcore.mark(found, iterate.solution.case.theta)
    assert iterate.marked.tolist() == np.flatnonzero(own[:, picked].any(axis=1)).tolist()


@pytest.mark.parametrize("basis", ["HB", pytest.param("THB", marks=long)])
@pytest.mark.parametrize(
    "keys",
    [
        {"regularity": 0, "problem": {"neumann": {"sides": [2]}}},
        *(
            pytest.param(keys, marks=long)
            for keys in (
                {"problem": {"geometry": shuffled(star(5), 1)}, "m": 3},
                {"problem": {"geometry": "disk"}, "degree": [3, 3], "split": 3, "elements": 1},
                {"problem": {"geometry": {"patches": blocks([0, 1, 3], [0, 1], [0, 2])}}},
                {"problem": {"source": "where(x + y/2 < 0.6, 1, 5)"}, "degree": [4, 2], "m": None},
            )
        ),
    ],
    ids=["kinks", "star", "disk", "solid", "jump"],
)
def test_the_indicators_and_the_marks_are_those_of_the_definition(keys, basis):
    problem = {"source": "exp(-30 (x - 0.3)^2) (1 + sin(9y))"} | keys["problem"]
    keys = {"elements": 2, "theta": 0.4, "basis": basis} | keys | {"problem": problem}
    last = iterates(**keys, mark_by="functions", stop={"max_iterations": 4})[-1]
    assert len(set(last.solution.mesh.level)) > 1
    assert_marks(last, laplace_squares(last.solution, lambda at: at.source + at.U.laplacian))
    assert last.estimator == pytest.approx(np.linalg.norm(thbcore.estimate(last.solution)))


@long
def test_the_indicators_of_eigenfunctions_add_up():
    problem = {"geometry": "lshape", "eigenvalues": [1, 2]}
    last = iterates(problem=problem, mark_by="functions", stop={"max_iterations": 3})[-1]
    squares = sum(
        laplace_squares(function, lambda at, value=value: value * at.U + at.U.laplacian)
        for value, function in zip(
            last.solution.values.values(), last.solution.splines.values(), strict=True
        )
    )
    assert_marks(last, squares)


@long
def test_a_goal_weighs_the_indicators_of_both_solutions():
    problem = L | {"goal": "x^2"}
    last = iterates(problem=problem, mark_by="functions", stop={"max_iterations": 3})[-1]
    of_u = laplace_squares(last.solution, lambda at: 1 + at.U.laplacian)
    of_z = laplace_squares(last.solution.splines["dual"], lambda at: at.x[0] ** 2 + at.U.laplacian)
    assert_marks(last, of_u / of_u.sum() + of_z / of_z.sum())


@long
def test_the_components_of_a_system_add_up():
    # With this material, the stress is ∇u + ∇uᵀ.
    problem = {"elasticity": {"young": 2, "poisson": 0, "plane": "strain"}, "source": ["x^4", 1]}
    problem["neumann"] = {"sides": [2]}
    last = iterates(problem=problem, mark_by="functions", stop={"max_iterations": 4})[-1]
    load, _, h = definition(last.solution)

    def residual(at, i):
        return at.source[i] + at.U[i].laplacian + sum(at.U[j].hessian[i, j] for j in (0, 1))

    inside = load(lambda at: residual(at, 0) ** 2 + residual(at, 1) ** 2)
    on_side = load(
        lambda at: sum((at.U[i].grad[0] + at.U[0].grad[i]) ** 2 for i in (0, 1)), on="neumann"
    )
    assert_marks(last, h**2 * inside + h * on_side)


def test_the_squares_of_another_estimator_are_shared_out():
    def estimator(solution):
        return 1.0 + np.arange(len(solution.mesh)) % 7

    keys = {"problem": "sine", "basis": "HB", "theta": 0.3, "stop": {"max_iterations": 3}}
    last = iterates(**keys, estimator=estimator, mark_by="functions")[-1]
    squares, load = last.indicators**2, definition(last.solution)[0]
    assert_marks(last, load(lambda at: at.square / at.h**2, square=squares))


def test_the_dirichlet_term_joins_where_it_is_the_larger():
    keys = {"problem": {"source": 0, "dirichlet": "sqrt(abs(x - 0.3) + 1e-3)"}, "degree": 1}
    first = iterates(
        **keys,
        mark_by="functions",
        estimator=lambda u: np.zeros(len(u.mesh)),
        stop={"max_iterations": 1},
    )[0]
    found = np.linalg.norm(first.fields["function_indicators"])
    assert found == pytest.approx(first.dirichlet_term) and len(first.marked)


@pytest.mark.parametrize("lookahead", [1, 3])
def test_a_users_marking_picks_functions(lookahead):
    def marking(indicators, solution):
        assert len(indicators) == len(solution.space)
        return indicators >= (1 - 1e-7) * 0.5 * indicators.max()

    keys = {"problem": L, "mark_by": "functions", "lookahead": lookahead}
    own, built_in = (
        iterates(**keys, marking=one, stop={"max_iterations": 4}) for one in (marking, "maximum")
    )
    assert [one.marked.tolist() for one in own] == [one.marked.tolist() for one in built_in]


def test_a_users_marking_with_a_flag_for_each_element_is_refused():
    with pytest.raises(thbcore.BreakdownError, match="numbers of functions below 36"):
        iterates(problem="sine", mark_by="functions", marking=lambda _, u: u.mesh.level == 0)


def test_the_key_in_cases_names_and_labels():
    plain, elements, functions = (
        thbcore.make_case(problem="sine", **keys)
        for keys in ({}, {"mark_by": "elements"}, {"mark_by": "functions"})
    )
    assert plain == elements and "mark_by" not in elements.as_mapping()
    assert thbcore.make_case(**functions.as_mapping()) == functions != plain
    assert "_functions_" in run_name(functions)
    assert shown_label("mark_by", label_of(plain, "mark_by", "energy", 0)) == "marking by elements"
    with pytest.raises(thbcore.InputError, match="mark_by"):
        thbcore.make_case(problem="sine", mark_by="vertices")


def test_verify_says_what_it_does_not_cover_and_finds_wrong_marks(tmp_path):
    run = checked_run(tmp_path, problem="edge", mark_by="functions", stop={"max_iterations": 4})
    uncovered = {name for name, status in run.verdicts.items() if status != "holds"}
    assert uncovered == {"contraction", "geometric_convergence"}

    # Scaling the indicators leaves the marks right, and only computing them again shows it.
    for name, change in (("fields/function_indicators", 1.05), ("marked", 0)):
        shutil.copy(run.path, tmp_path / "damaged.h5")
        with h5py.File(tmp_path / "damaged.h5", "r+") as file:
            array = file["iterations"][sorted(file["iterations"])[-1]][name]
            array[...] = change * array[...]
        entry = thbcore.verify(tmp_path / "damaged.h5")["statements"]["marking"]
        assert entry["status"] == "fails" and entry["faults"][0]["column"] == name


@long
@pytest.mark.parametrize("task", TASKS, ids=lambda one: one.name)
@pytest.mark.parametrize("equation", EQUATIONS, ids=lambda one: one.name)
def test_every_equation_and_task_verifies(equation, task, tmp_path):
    keys = {"problem": problem_of(equation, task), "elements": 3, "reference": False}
    run = checked_run(tmp_path, **keys, mark_by="functions", stop={"max_iterations": 4})
    assert run.verdicts["marking"] == run.verdicts["doerfler"] == "holds"
    assert run.columns["estimator"][-1] < run.columns["estimator"][0]


@long
@pytest.mark.parametrize("keys", [{}, {"basis": "HB"}, {"lookahead": 3}, {"estimator": "h-h/2"}])
def test_the_rate_is_optimal_at_a_corner(keys):
    run = iterates(problem="lshape", mark_by="functions", stop={"max_dofs": 2500}, **keys)
    dofs, errors = np.log([(one.solution.dofs, one.error) for one in run]).T
    assert np.polyfit(dofs[dofs > 6], errors[dofs > 6], 1)[0] < -0.9


@long
@pytest.mark.parametrize("lookahead", [1, 3])
def test_an_interrupted_run_with_a_reference_goes_on_as_if_undisturbed(tmp_path, lookahead):
    def interrupt(row):
        if row["iteration"] == 2:
            raise KeyboardInterrupt

    keys = {"problem": L, "lookahead": lookahead, "stop": {"max_dofs": 250}}
    case = thbcore.make_case(**keys, mark_by="functions")
    with pytest.raises(KeyboardInterrupt):
        run_to_file(case, tmp_path / "a.h5", progress=interrupt)
    resumed = thbcore.run(case, tmp_path / "a.h5", resume=True)
    assert_same_history(resumed, thbcore.run(case, tmp_path / "b.h5"), rtol=1e-6)
    assert np.isfinite(resumed.columns["error"]).all()
    assert thbcore.verify(resumed)["statements"]["marking"]["status"] == "holds"


@long
def test_a_grid_compares_both_ways(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = {"mark_by": ["elements", "functions"]}
    study = {"grid": grid, "problem": "edge", "stop": {"max_iterations": 3}}
    members = solved_studies(tmp_path, {"one": study}).study("one").members
    assert [member.labels["mark_by"] for member in members] == grid["mark_by"]
