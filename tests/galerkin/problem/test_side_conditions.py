"""Conditions in boundary data, such as `x == 1`, mean a side."""

import warnings

import pytest
from support import first_iterate, iterates


def energy_and_warnings(**problem):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        energy = first_iterate(problem={"source": 0, **problem}).solution.energy
    return energy, [str(one.message) for one in said]


@pytest.mark.parametrize(
    "condition", ["x == 1", "x >= 1", "1 <= x", "not x < 1", "x^2 == 1", "x == 1 - 1e-7"]
)
def test_a_condition_holds_on_its_side_alone(condition):
    # The solution is u = x, so the flux is 1 on side 2 and 0 on sides 3 and 4.
    neumann = {"sides": [2, 3, 4], "flux": f"where({condition}, 1, 0)"}
    assert energy_and_warnings(neumann=neumann) == (pytest.approx(1, 1e-12), [])


def test_deep_elements_in_a_corner_inherit_the_decision():
    problem = {"source": 0, "dirichlet": "(x >= 1)*y + (y >= 1)*x"}
    (only,) = iterates(problem=problem, refine=[{"point": [1, 1], "times": 40}])
    assert only.solution.energy == pytest.approx(2 / 3, 1e-10)


def test_a_condition_that_varies_along_a_side_is_taken_point_by_point():
    # With U = x in the space, ∫ g U over side 2 is the energy to which U is the best response.
    neumann = {"sides": [2, 3, 4], "flux": "(x == 1)*((y < 0.3) + (y >= 0.3))"}
    assert energy_and_warnings(neumann=neumann) == (pytest.approx(1, 1e-12), [])


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("x > 1 - 1e-8", "sliver"),
        ("abs(x - 1) < 1e-9", "sliver"),
        ("x == 1.0001", "counts as false"),
        ("x == 2", "holds on no side"),
    ],
)
def test_a_condition_that_misses_its_side_warns(condition, words):
    _, said = energy_and_warnings(neumann={"sides": [2, 3, 4], "flux": f"({condition})"})
    assert len(said) == 1 and said[0].startswith("problem.neumann.flux") and words in said[0]
