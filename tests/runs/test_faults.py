"""Inputs that strain double precision, a goal or the parser, each beside its known answer."""

import extremes
import numpy as np
import pytest
from support import ROOT, checked_run, iterates

import thbcore

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FOLDER, PI2 = ROOT / "tests" / "faults", np.pi**2


def keys_of(name, **changes):
    return thbcore.load_case(FOLDER / f"{name}.yaml").as_mapping() | changes


@pytest.fixture
def fault(tmp_path):
    """Run a case of tests/faults. No statement may fail on it."""
    return lambda name, **changes: checked_run(tmp_path, **keys_of(name, **changes))


def strip(width, **problem):
    return {"geometry": {"shape": "box", "to": [1, width]}, **problem}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("strong_pole", "at the pole of a coefficient at (0), some B-splines have an energy"),
        ("thin_strip", "stretched 3.33e+07 to 1"),
        ("thin_strip_cubic", "stretched 1e+08 to 1"),
    ],
)
def test_a_problem_beyond_double_precision_says_why(cli, name, cause):
    outcome = cli("run", FOLDER / f"{name}.yaml", "-o", "run.h5")
    assert outcome.status == 1 and cause in outcome.err and outcome.err.count("\n") == 1


@pytest.mark.parametrize(("width", "elements"), [(1e-4, 4), (1e-6, 4), (1e-5, 16)])
def test_a_thin_strip_has_the_numbers_of_its_interval(width, elements):
    """Its matrix alone would miss them by 10⁻¹⁶ / width²."""
    keys = {"elements": elements, "stop": {"max_iterations": 1}}
    for problem, name in (
        ({"eigenvalues": 2}, "eigenvalue_2"),
        ({"source": "exp(x)", "reaction": 1, "goal": "x^2"}, "goal"),
    ):
        problem["neumann"] = {"sides": "all"}
        (thin,), (line,) = (
            iterates(problem=strip(width, **problem), **keys),
            iterates(problem=problem, dim=1, **keys),
        )
        scale = width if name == "goal" else 1
        assert thin.measures[name] / scale == pytest.approx(line.measures[name], rel=1e-9)


def test_a_run_keeps_its_iterations_when_the_next_mesh_cannot_be_solved(tmp_path):
    run = checked_run(tmp_path, problem={"eigenvalues": 1, "reaction": "-1/x^2"}, dim=1)
    assert run.stop_reason == "precision" and len(run) > 5
    assert any(
        "the equations of the next mesh cannot be solved: at the pole" in n for n in run.notes
    )


def test_a_tiny_reaction_only_shifts_an_eigenvalue(fault):
    (value,) = fault("tiny_reaction").columns["eigenvalue_2"]
    problem = {"eigenvalues": 2, "neumann": {"sides": "all"}}
    (plain,) = iterates(problem=problem, elements=14, stop={"max_iterations": 1})
    assert PI2 + 1e-8 < value < PI2 + 1e-4
    assert value - plain.measures["eigenvalue_2"] == pytest.approx(1e-8, rel=1e-4)


@pytest.mark.long
def test_a_well_on_a_long_interval(fault):
    last = fault("long_interval").history().iloc[-1]
    assert 0 < last.eigenvalue_1 + 4 < 1e-6 and 0 < last.eigenvalue_2 + 1 < 1e-6


def test_a_narrow_well_is_found_to_be_negative():
    geometry = {"shape": "box", "from": [-1180], "to": [1180]}
    problem = {"geometry": geometry, "source": 1, "reaction": "1e-4 - 30 sech(x)^2"}
    with pytest.warns(UserWarning) as said:
        iterates(problem=problem, stop={"max_iterations": 1})
    assert any("is negative" in str(warning.message) for warning in said)


@pytest.mark.long
def test_a_reference_stops_at_the_round_off_of_the_eigenvalue(fault):
    lower, run = (
        fault("eigenvalue_reference", stop={"max_dofs": 2000}).history(),
        fault("eigenvalue_reference"),
    )
    history, square = run.history(), run.columns["eigenvalue_1"] - 2 * PI2
    shown = history.error.notna()
    assert run.reference().dofs < 3 * history.dofs.max()
    assert shown[square > 3e-12].all() and shown[: len(lower)][lower.error.notna()].all()
    np.testing.assert_allclose(history.error[shown], np.sqrt(square[shown]), rtol=0.02)


def test_a_run_whose_last_mesh_has_no_reference_takes_that_of_an_earlier_one(stored, monkeypatch):
    from thbcore.runs import reference as references

    def up_to_forty(last, *others, find=references.find_reference):
        return find(last, *others) if last.dofs <= 40 else None

    monkeypatch.setattr(references, "find_reference", up_to_forty)
    history = stored(problem="constant_load", stop={"max_dofs": 100}).history()
    shown = history.dropna(subset="error")
    assert len(shown) > 0 and history.dofs.max() > 40
    np.testing.assert_allclose(shown.error, np.sqrt(0.035144253738788 - shown.energy), rtol=0.02)


@pytest.mark.parametrize(
    "problem",
    [
        keys_of("exact_value")["problem"],
        {"geometry": {"shape": "box", "to": 1.27}, "exact_eigenvalues": "2pi^2/1.27^2"},
        {"diffusion": "1/1.27^2", "exact_eigenvalues": "2pi^2/1.27^2"},
        {
            "define": {"a": 0.635, "b": "2a"},
            "geometry": {"shape": "box", "to": "b"},
            "exact_eigenvalues": "pi^2/(2a^2)",
        },
    ],
)
def test_a_number_that_states_the_problem_is_not_rounded(problem, tmp_path):
    keys = {"problem": problem | {"eigenvalues": 1}, "stop": {"max_dofs": 100}}
    history = checked_run(tmp_path, **keys).history()
    np.testing.assert_allclose(
        history.error**2, history.eigenvalue_1 - 2 * PI2 / 1.27**2, rtol=1e-6
    )


@pytest.mark.parametrize("shift", [0, -49.3, -1e4, 1e6])
@pytest.mark.parametrize(("height", "pairs"), [(1.005, ["2 and 3"]), (1.02, [])])
def test_the_warning_of_a_parted_cluster_ignores_a_constant_reaction(
    shift, height, pairs, tmp_path
):
    for elements in (6, 16):  # dense, and by iteration
        problem = strip(height, eigenvalues=2, reaction=shift)
        keys = {"elements": elements, "reference": False, "stop": {"max_iterations": 1}}
        notes = thbcore.run(thbcore.make_case(problem=problem, **keys), tmp_path / "run.h5").notes
        assert [note.split("eigenvalues ")[1][:7] for note in notes] == pairs


@pytest.mark.long
def test_a_goal_counts_the_error_of_its_dirichlet_data(fault):
    run = fault("goal_dirichlet")
    error = abs(run.columns["goal"] - 1.1178467)
    assert run.stop_reason == "tolerance" and error[-1] < 1e-4
    assert (error <= 1.001 * run.columns["goal_bound"]).all()


def test_a_goal_with_only_neumann_sides_is_that_of_the_solution_with_its_mean(fault, tmp_path):
    assert fault("goal_neumann").columns["goal"][-1] == pytest.approx(1 / np.pi, abs=1e-12)
    problem = {"solution": "5 + cos(pi x)", "neumann": {"sides": "all"}, "goal": "x < 0.3"}
    history = checked_run(tmp_path, problem=problem, stop={"max_dofs": 150}).history()
    error = abs(history.goal - 1.5 - np.sin(0.3 * np.pi) / np.pi)
    np.testing.assert_allclose(history.goal_error, error, rtol=1e-4)
    assert error.iloc[-1] < 1e-5


def test_a_goal_that_round_off_decides_is_empty(fault):
    run = fault("tiny_reaction_goal")
    assert run.stop_reason == "precision" and np.isnan(run.columns["goal"]).all()
    assert "the goal is left empty" in run.notes[0] and "is small" in run.notes[0]


def test_an_l2_error_that_round_off_decides_is_empty(tmp_path):
    problem = {"solution": "cos(pi x) + x^2", "reaction": 1e-12, "neumann": {"sides": "all"}}
    run = checked_run(tmp_path, problem=problem, stop={"max_iterations": 2})
    assert np.isnan(run.columns["error_l2"]).all() and np.isfinite(run.columns["error"]).all()


@pytest.mark.parametrize(("power", "is_shown"), [(0.3, True), (0.9, False)])
def test_a_goal_is_empty_if_the_quadrature_misses_a_pole(power, is_shown, tmp_path):
    problem = {"source": f"x^-{power}", "neumann": {"sides": "left"}, "goal": "x^2"}
    run = checked_run(tmp_path, problem=problem, dim=1, reference=False, stop={"max_dofs": 20})
    exact = (1 / 3 - 1 / (5 - power)) / (1 - power) / (2 - power)
    assert run.columns["goal"][-1] == pytest.approx(
        exact if is_shown else np.nan, 1e-5, nan_ok=True
    )


def test_the_error_of_a_goal_is_empty_at_round_off(fault):
    history = fault("goal_round_off").history()
    shown = history.dropna(subset="goal_error")
    exact = (1 - np.cos(0.3 * np.pi)) / np.pi
    assert 8 <= len(shown) < len(history) and shown.goal_error.min() > 1e-13
    np.testing.assert_allclose(shown.goal_error, abs(shown.goal - exact), rtol=0.02)


@pytest.mark.parametrize("name", ["honest_interval", "honest_degree_7", "honest_helmholtz"])
def test_no_statement_fails_on_an_honest_run(fault, name):
    verdicts = fault(name).verdicts
    assert verdicts["galerkin"] == verdicts["stored_figures"] == "holds"


def test_the_upper_bound_does_not_hold_where_the_run_has_warned(tmp_path):
    keys = {"problem": {"solution": "sin(pi x) sin(pi y)", "diffusion": 1e-6}}
    run = checked_run(tmp_path, **keys, stop={"tolerance": 1e-6})
    assert (
        "far above the tolerance" in run.notes[-1] and run.verdicts["upper_bound"] == "not covered"
    )
    assert checked_run(tmp_path, **keys, stop={"max_dofs": 30}).verdicts["upper_bound"] == "holds"


@pytest.mark.parametrize("elements", [4, 20])
def test_measures_beyond_double_precision_are_empty(elements, tmp_path):
    problem = strip(1e-7, source="exp(x)", neumann={"sides": ["top", "bottom"]})
    keys = {"measure": ["condition", "sharp_constants"], "stop": {"max_iterations": 1}}
    problem["reaction"] = 1e3 if elements == 20 else 0
    run = checked_run(tmp_path, problem=problem, elements=elements, reference=False, **keys)
    assert np.isnan([run.columns["condition"], run.columns["C_up_sharp"]]).all()
    assert sum("stretched 1e+07 to 1" in note for note in run.notes) == 2


def test_a_polygon_may_repeat_its_first_vertex_and_have_a_third_coordinate(fault):
    values = fault("closed_polygon", reference=False).columns["eigenvalue_1"]
    assert 0 < values[-1] - 16 * PI2 / 9 < 2e-3
    plane, spatial = (
        thbcore.make_case(problem={"source": 1, "geometry": {"shape": "polygon", "vertices": v}})
        for v in ([[0, 0], [1, 0], [0, 1]], [[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    )
    assert plane == spatial


def test_a_chain_of_powers_from_matlab_warns(fault):
    assert "Matlab reads (a^b)^c" in fault("matlab_power").notes[0]


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 6, 7, 9, 10, 12, 14, 45, 122, 156, 516, 1002, 2050])
@pytest.mark.long
def test_generated_problems(seed, tmp_path):
    assert extremes.examine(seed, tmp_path)[1] == []


def test_a_contrast_in_the_diffusion_is_not_blamed_on_the_elements(tmp_path):
    problem = {"diffusion": "exp(30x)", "source": 1, "neumann": {"sides": [2, 3, 4]}}
    keys = {"reference": False, "measure": ["condition"], "stop": {"max_dofs": 100}}
    (note,) = thbcore.run(thbcore.make_case(problem=problem, **keys), tmp_path / "a.h5").notes
    assert "the diffusion varies" in note
    assert "stretched" not in note


def test_a_goal_beside_jumping_dirichlet_data_warns_that_it_may_stall(tmp_path):
    problem = {"source": 0, "dirichlet": {"sides": "top", "value": 1}, "goal": "y < 0.5"}
    case = thbcore.make_case(problem=problem, stop={"max_iterations": 2})
    assert "need not have converged" in " ".join(thbcore.run(case, tmp_path / "a.h5").notes)


def test_exact_numbers_count_after_a_run_without_them():
    goal = {"weight": "exp(x)", "value": "pi (e + 1) / (1 + pi^2) * 1.27 * 100/127"}
    for listed in ([], [1.27]):
        problem = {"source": "pi^2 sin(pi x)", "goal": goal, "exact_numbers": listed}
        first = next(thbcore.adapt(thbcore.make_case(problem=problem, dim=1)))
        assert np.isfinite(first.solution.values["goal_error"]) == bool(listed)
