"""Problems as books print them, each beside a value known from elsewhere."""

import numpy as np
import pytest
from support import ROOT, checked_run, iterates

import thbcore

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OUTSIDE = "so the run is outside the theorem"


@pytest.fixture
def textbook(tmp_path):
    """Run a case of tests/textbook. `problem` changes keys of its problem, and None drops one."""

    def run(name, problem=None, **changes):
        keys = thbcore.load_case(ROOT / "tests" / "textbook" / f"{name}.yaml").as_mapping()
        keys["problem"] = {k: v for k, v in (keys["problem"] | (problem or {})).items() if v}
        return checked_run(tmp_path, **keys | changes)

    return run


def assert_adds_up(run, energy):
    """With zero boundary data, error² + ⦀U⦀² = ⦀u⦀² wherever the error is given."""
    history = run.history().dropna(subset="error")
    assert len(history) > 3
    np.testing.assert_allclose(energy - history.energy, history.error**2, rtol=2e-3)


def assert_same_figures(first, second, names=("dofs", "energy", "estimator")):
    for name in names:
        np.testing.assert_allclose(first[name], second[name], rtol=1e-3, err_msg=name)


@pytest.mark.long
def test_the_l_with_its_angle_by_mod(textbook):
    run = textbook("lshape_mod")
    columns = run.columns
    assert not run.notes and run.stop_reason == "max_dofs"
    assert [columns["error"][0], columns["estimator"][0]] == pytest.approx(
        [0.0991766, 0.945584], 1e-5
    )
    turned = "hypot(x, y)^(2/3)*sin(2*(3*pi/4 + atan2(-x - y, y - x))/3)"
    other = textbook("lshape_mod", {"solution": turned, "dirichlet": None, "define": None})
    assert_same_figures(columns, other.columns, ("dofs", "energy", "estimator", "error"))


def test_a_harmonic_solution_has_the_history_of_no_source(textbook):
    columns, u = textbook("harmonic_corner").columns, "hypot(x, y)^0.6*sin(0.6*atan2(y, x))"
    data = {"solution": None, "define": None, "source": "0", "dirichlet": u}
    assert_same_figures(columns, textbook("harmonic_corner", data, reference=False).columns)


def test_kellogg_as_printed(textbook):
    run = textbook("kellogg_printed")
    assert not run.notes
    np.testing.assert_allclose(run.columns["error"], [0.740948, 0.731465], rtol=2e-4)


def test_conditions_pick_two_dirichlet_sides(textbook):
    run = textbook("two_dirichlet_sides")
    assert not run.notes and run.stop_reason == "round_off"
    assert run.columns["energy"] == pytest.approx([2 / 3], 1e-12)


def test_conditions_pick_two_neumann_sides(textbook):
    assert textbook("two_neumann_sides").columns["estimator"][-1] == pytest.approx(3.6e-11, 0.02)


def test_a_condition_picks_an_arc_with_rounded_weights(textbook):
    # The Dirichlet side is the inner arc, so u = 2 ln r.
    run = textbook("rounded_arc")
    assert not run.notes
    assert run.columns["energy"][-1] == pytest.approx(2 * np.pi * np.log(2), 1e-4)


@pytest.mark.parametrize("name", ["disk_solution", "disk_source"])
def test_the_disk_whose_map_is_singular_at_four_points(textbook, name):
    run = textbook(name)
    assert run.stop_reason == "max_dofs" and OUTSIDE in run.notes[0]
    assert run.columns["estimator"][7] == pytest.approx(3.3334e-3, 1e-4)
    history = run.history().dropna(subset="error")
    assert history.dofs.max() > 100
    tolerance = 1e-3 if name == "disk_solution" else 0.02
    np.testing.assert_allclose(np.sqrt(np.pi / 8 - history.energy), history.error, rtol=tolerance)


def test_a_pole_of_the_reaction_at_which_the_solution_vanishes(textbook):
    run = textbook("coulomb")
    assert not run.notes
    figures = [run.columns["error"][0], run.columns["estimator"][0]]
    assert figures == pytest.approx([0.0551798, 0.406056], 1e-5)
    assert (run.verdicts["upper_bound"], run.verdicts["lipschitz"]) == ("holds", "not covered")


def test_an_axisymmetric_problem(textbook):
    run = textbook("axisymmetric")
    assert "the diffusion vanishes" in run.notes[0] and OUTSIDE in run.notes[0]
    assert_adds_up(run, 5 * np.pi**2 / 32 - 3 / 8)
    assert (run.verdicts["upper_bound"], run.verdicts["pythagoras"]) == ("not covered", "holds")


def test_a_thin_coating(textbook):
    run = textbook("thin_coating")
    assert len(run.case.problem.domain.interfaces) == 1 and not run.notes
    assert run.columns["energy"][0] == pytest.approx(0.0351, abs=5e-5)


def test_an_indefinite_form_has_errors_only_where_their_squares_are_positive(textbook):
    run = textbook("negative_reaction")
    error = run.columns["error"]
    assert np.isnan(error[:3]).all() and error[[7, 12]] == pytest.approx([1.918644, 0.79579], 1e-6)
    assert "iterations 0 to 2, the error is left empty: its square is negative" in run.notes[-1]


def test_a_negative_square_from_the_reference_solution(textbook):
    notes = textbook("negative_square").notes
    assert "iterations 1 to 2, the error is left empty: its square is negative" in notes[-1]


def test_far_from_the_origin_every_figure_is_right_or_empty(textbook, stored):
    far = textbook("far_from_the_origin", stop={"max_iterations": 34})
    near = stored(problem={"solution": "sin(pi*x)"}, dim=1, degree=5, stop={"max_iterations": 34})
    assert near.columns["error"][32] == pytest.approx(3.651e-11, 1e-3)
    for name in ("error", "estimator"):
        shown = np.isfinite(far.columns[name])
        assert shown[:10].all() and not shown[32]
        np.testing.assert_allclose(far.columns[name][shown], near.columns[name][shown], rtol=1e-3)
    assert all("round-off of the coordinates" in note for note in far.notes)


def test_the_reference_of_an_inexact_run_is_solved_exactly(textbook):
    run = textbook("inexact_reference")
    assert run.error_source == "reference" and run.verdicts["galerkin"] == "holds"


@pytest.mark.long
def test_a_flow_that_enters_through_a_neumann_side(textbook):
    run = textbook("inflow")
    assert "the flow enters at (0)" in run.notes[0]
    assert run.verdicts["upper_bound"] == "not covered"
    assert textbook("inflow", {"convection": [-1]}).verdicts["upper_bound"] == "holds"


def test_an_estimator_that_does_not_see_the_error(textbook):
    run = textbook("blind_estimator")
    assert run.verdicts["upper_bound"] == "not covered"
    assert "is far above the tolerance 0.0001" in run.notes[0]


def test_a_faint_cone_at_the_centre_of_a_front_is_passed_over(tmp_path):
    # The centre lies on the boundary, far from the front, as in Mitchell's "multiple difficulties".
    problem = {"solution": "atan(200*(hypot(x, y - 0.25) - 0.75))"}
    run = checked_run(tmp_path, problem=problem, stop={"max_iterations": 1})
    assert not run.notes and np.isfinite(run.columns["estimator"][0])


def test_the_nafems_benchmark_t4():
    plate = {"degree": 1, "knots": [[0, 0, 1, 1]] * 2}
    problem = {
        "geometry": plate | {"control_points": [[0, 0], [0.6, 0], [0, 1], [0.6, 1]]},
        "diffusion": 52,
        "source": 0,
        "dirichlet": 100,
        "neumann": {"sides": [1]},
        "robin": {"sides": [2, 4], "coefficient": 750},
    }
    last = iterates(problem=problem, theta=0.8, stop={"max_dofs": 500})[-1].solution
    assert last.value([[0.6, 0.2]], physical=True) == pytest.approx(18.25, abs=0.01)
