"""What a job asks of a cluster."""

import subprocess

import pytest
from support import THBCORE, iterates

import thbcore
from thbcore.studies.cluster import FLOOR_MB, forecast, resources_for


def request(attempt=1, **keys):
    return resources_for(forecast(thbcore.make_case(**keys))).at(attempt)


def test_every_limit_bounds_the_request():
    solid = {"problem": "ring", "dim": 3, "degree": 3, "elements": 2}
    large = request(**solid, stop={"max_dofs": 10**5})
    assert large.mem_mb > 10_000 and large.threads == 2
    for limit in ({"max_levels": 2}, {"max_iterations": 2}, {"max_dofs": 30}):
        for small in (
            request(**solid, stop=limit),
            request(**solid, stop={"max_dofs": 1e5} | limit),
        ):
            assert small.mem_mb < 1.1 * FLOOR_MB and small.minutes < 10 and small.threads == 1
    again = request(2, **solid, stop={"max_dofs": 10**5})
    assert (again.mem_mb, again.minutes) == (2 * large.mem_mb, 2 * large.minutes)


def test_the_reference_solution_counts():
    keys = {"problem": "constant_load", "stop": {"max_dofs": 10**6}}
    assert request(**keys).mem_mb > 2 * request(**keys, reference=False).mem_mb


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "edge", "theta": 0.7, "stop": {"tolerance": 1e-5}},
        {"problem": "corner", "theta": 0.7, "stop": {"max_iterations": 27}},
        {"problem": "corner", "stop": {"max_levels": 12, "max_dofs": 10**7}},
        {"problem": "sine", "marking": "uniform", "stop": {"tolerance": 1e-3}},
    ],
    ids=str,
)
@pytest.mark.long
def test_a_pilot_run_foresees_the_end(keys, tmp_path):
    case = thbcore.make_case(**keys)
    assert forecast(case).guess
    size = forecast(case, tmp_path / "kept.json", lambda: True)
    assert 0.6 < size.dofs / iterates(**keys)[-1].solution.dofs < 2
    assert forecast(case, tmp_path / "kept.json") == size


@pytest.mark.survival
@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "ring", "dim": 3, "degree": 3, "elements": 2, "stop": {"max_levels": 2}},
        {"problem": "ring", "degree": 3, "theta": 0.8, "stop": {"max_dofs": 30_000}},
        {"problem": "sine", "dim": 3, "marking": "uniform", "stop": {"max_levels": 4}},
        {"problem": "constant_load", "theta": 0.7, "stop": {"max_dofs": 40_000}},
    ],
    ids=str,
)
def test_the_request_is_one_to_three_times_the_use(keys, case_file, tmp_path):
    subprocess.run([*THBCORE, "run", case_file(**keys), "-o", tmp_path / "r.h5", "-q"], check=True)
    assert 1 < request(**keys).mem_mb / thbcore.load_run(tmp_path / "r.h5").peak_memory_mb < 3


MATERIAL = {"young": 1, "poisson": 0.3}


@pytest.mark.parametrize("marking", ["doerfler", "uniform"])
@pytest.mark.parametrize("n", [2, 3])
def test_the_request_follows_the_equation(n, marking, monkeypatch):
    def size(problem, dofs):
        keys = {"dim": n, "marking": marking, "reference": False, "stop": {"max_dofs": dofs}}
        return forecast(thbcore.make_case(problem=problem, **keys))

    material = MATERIAL | ({"plane": "strain"} if n == 2 else {})
    scalar = size({"source": 1}, 10**6)
    elastic = size({"source": [1] * n, "elasticity": material}, n * 10**6)
    assert (elastic.dofs, elastic.elements) == pytest.approx((n * scalar.dofs, scalar.elements))
    plain, asked = resources_for(scalar), resources_for(elastic)
    assert n < (asked.mem_mb - FLOOR_MB) / (plain.mem_mb - FLOOR_MB) < n**2
    equation = type(elastic.case.problem.equation)
    assert n < asked.seconds / plain.seconds / equation.solver_factor <= n**2
    monkeypatch.setattr(equation, "solver_factor", 3 * equation.solver_factor)
    assert resources_for(elastic).seconds == pytest.approx(3 * asked.seconds, abs=3)


def test_the_forecast_counts_all_components():
    problem = {"source": [0, 1], "elasticity": MATERIAL | {"plane": "stress"}}
    keys = {"problem": problem, "marking": "uniform", "stop": {"max_dofs": 500}}
    size, last = forecast(thbcore.make_case(**keys)), iterates(**keys)[-1].solution
    assert (size.dofs, size.elements) == (last.dofs, len(last.mesh))
