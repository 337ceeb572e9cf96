"""Pickles that earlier releases have written, of the third iterates of the cases stated here."""

import importlib
import pickle
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

import thbcore
from thbcore.legacy import pickles
from thbcore.legacy.modules import GONE


def opened(name):
    """The object in an old pickle, after it has also been through a pickle of today."""
    old = pickle.loads((ROOT / "tests" / "formats" / "pickles" / f"{name}.pickle").read_bytes())
    return pickle.loads(pickle.dumps(old))


def case_of(problem, **keys):
    return thbcore.make_case(problem=problem, **keys, stop={"max_iterations": 3})


def assert_solves(spline, case):
    assert isinstance(spline, thbcore.Spline) and spline.case == case
    solved = thbcore.solve(case, spline.mesh)
    np.testing.assert_allclose(spline.coefficients, solved.coefficients, atol=1e-6)
    return solved


def test_an_iterate_of_the_first_release():
    iterate = opened("release1_iterate")
    problem = {"source": 1, "dirichlet": "x", "neumann": {"sides": [2], "flux": "y"}}
    solved = assert_solves(iterate.solution, case_of(problem, degree=[2, 3]))
    assert iterate.energy == pytest.approx(solved.energy)
    assert (iterate.iteration, iterate.measures, iterate.solution.values) == (2, {}, {})
    np.testing.assert_allclose(iterate.indicators, thbcore.estimate(iterate.solution), rtol=1e-6)


def test_a_spline_on_several_patches_of_the_second_release():
    assert_solves(opened("release2_patches"), case_of("slit", elements=2))


def test_a_case_of_the_second_release():
    problem = {"source": "a", "define": {"a": 2.5}, "convection": [1, "x/2"], "reaction": 1}
    robin = {"sides": [4], "coefficient": 2, "flux": 1}
    assert opened("release2_robin") == case_of(problem | {"robin": robin})


def test_an_iterate_with_a_goal_of_the_third_release():
    iterate = opened("release3_goal")
    goal = {"weight": "x", "boundary": [{"sides": ["right"], "weight": "y"}], "value": 0.1}
    problem = {"source": 1, "convection": [1, 0], "neumann": {"sides": ["right"], "flux": 1}}
    solved = assert_solves(iterate.solution, case_of(problem | {"goal": goal}))
    assert iterate.measures["goal"] == pytest.approx(solved.values["goal"])
    old, new = (thbcore.estimate(one.splines["dual"]) for one in (iterate.solution, solved))
    np.testing.assert_allclose(old, new, rtol=1e-5)


def test_eigenfunctions_of_the_third_release():
    solution = opened("release3_eigenvalues")
    solved = thbcore.solve(solution.case, solution.mesh)
    assert solution.values == pytest.approx(solved.values)
    assert list(solution.splines) == [f"eigenfunction_{k}" for k in (1, 2, 3)]


def test_values_at_gauss_points_of_the_third_release():
    old, new = opened("release3_gauss"), opened("release3_goal").solution.at_gauss_points(2)
    for name in ("x", "weight", "value", "gradient", "hessian", "convection", "residual"):
        np.testing.assert_allclose(getattr(old, name), getattr(new, name), atol=1e-10)


@pytest.mark.parametrize("name", pickles.MOVED)
def test_a_class_that_has_moved_is_found(name):
    assert pickles.successor(name).__name__ == name


def test_only_the_modules_of_earlier_releases_are_made_up():
    assert not any((ROOT / "thbcore" / old / "__init__.py").exists() for old in GONE)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("thbcore.loops")


def test_the_start_loads_only_the_finder():
    code = "import sys, thbcore; print(*sorted(m for m in sys.modules if 'thbcore.' in m))"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert loaded == ["thbcore.legacy", "thbcore.legacy.modules"]
