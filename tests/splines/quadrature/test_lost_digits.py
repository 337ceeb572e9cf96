"""Figures at the ends of double precision are right, or empty with the true cause."""

import numpy as np
import pytest
from support import checked_run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STOP = {"max_iterations": 3}


def assert_right_or_empty(run, true, units, cause):
    for name, unit in units.items():
        values = run.columns[name]
        shown = np.isfinite(values)
        expected = unit * true.columns[name][: len(values)]
        np.testing.assert_allclose(values[shown], expected[shown], rtol=1e-3, err_msg=name)
        assert shown.all() or any(cause in note for note in run.notes)


@pytest.mark.parametrize("size", [1e-100, 1e-122, 1e-158, 1e-300])
@pytest.mark.parametrize("data", ["solution", "dirichlet"])
def test_data_whose_squares_underflow(tmp_path, stored, size, data):
    def keys(factor):
        problem = {data: f"{factor}*sin(x*y)"} | ({"source": 0} if data == "dirichlet" else {})
        return {"problem": problem, "reference": False, "stop": STOP}

    run, units = checked_run(tmp_path, **keys(size)), {"energy": size**2, "estimator": size}
    units |= {"error": size} if data == "solution" else {}
    assert_right_or_empty(run, stored(**keys(1)), units, "underflows")
    assert np.isfinite(run.columns["estimator"][0]) == (size > 1e-150)
    assert run.stop_reason == ("max_iterations" if size > 1e-150 else "precision")


@pytest.mark.parametrize(("shift", "dim"), [(1e4, 1), (1e9, 1), (1e8, 2)])
def test_coordinates_that_lose_digits_inside_a_formula(tmp_path, stored, shift, dim):
    keys = {"dim": dim, "degree": 5, "marking": "uniform", "stop": {"max_iterations": 7 - 2 * dim}}
    run = checked_run(tmp_path, problem={"solution": f"sin(pi*(x + {shift}))"}, **keys)
    true = stored(problem={"solution": "sin(pi*x)"}, **keys)
    assert_right_or_empty(run, true, {"error": 1, "estimator": 1}, "round-off of the coordinates")
    assert np.isnan(run.columns["error"][-1])


@pytest.mark.parametrize("size", [1e-24, 1e11])
def test_round_off_is_recognised_in_any_unit_of_the_diffusion(tmp_path, size):
    for solution, reason in (("x*(1-x)*y*(1-y)", "round_off"), ("sin(x*y)", "max_iterations")):
        problem = {"diffusion": size, "solution": solution}
        run = checked_run(tmp_path, problem=problem, stop={"max_iterations": 12})
        assert run.stop_reason == reason and not run.notes


@pytest.mark.parametrize(
    ("problem", "known"),
    [
        ({"reaction": "1/x^2", "source": 1}, {"energy"}),  # c U behaves like 1/x
        ({"reaction": "1/x^2", "solution": "x^2*(1-x)^2*exp(x)"}, {"energy", "error"}),
        ({"reaction": "1/x", "source": 1, "neumann": {"sides": [1]}}, set()),  # ∫ c U² diverges
        ({"reaction": "1/(1-x)", "convection": ["1/sqrt(x)"], "source": 1}, {"energy"}),
        ({"reaction": "1/(x*(1-x))", "source": 1}, {"energy", "estimator"}),
    ],
)
def test_a_pole_of_a_coefficient_voids_only_the_integrals_that_diverge(tmp_path, problem, known):
    run = checked_run(tmp_path, problem=problem, dim=1, reference=False, stop=STOP)
    names = ("energy", "error", "estimator")
    assert {name for name in names if np.isfinite(run.columns[name][0])} == known
    assert ("estimator" in known) != any("pole of a coefficient" in note for note in run.notes)
