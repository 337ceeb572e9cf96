"""`solver_tolerance`, against sparse direct solves."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import assert_same_history, iterates

import thbcore
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.studies.names import run_name

WAVE = "sin(pi*x)*sin(pi*y)*exp(3*x*y)"


def algebraic_error(solution):
    system = GalerkinSystem(solution.samples)
    matrix, x = system.matrix, solution.carrier_coefficients[solution.space.active]
    free, gap, residual = ~matrix.fixed, np.zeros(len(x)), matrix.residual(system.load, x)
    gap[free] = spsolve(matrix.as_sparse().tocsr()[free][:, free].tocsc(), residual[free])
    return np.sqrt(gap @ matrix.stiffness.whole() @ gap)


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
@pytest.mark.parametrize("seed", range(12))
def test_the_algebraic_error_is_within_what_was_asked(seed):
    random = np.random.default_rng(seed)
    shear = 1 - 10 ** random.uniform(-4, 0)
    terms = [
        {},
        {"diffusion": [[1, shear], [shear, 1]]},
        {"convection": random.uniform(-80, 80, 2).tolist()},
        {"reaction": 10 ** random.uniform(-3, 4), "neumann": {"sides": [1, 2, 3, 4]}},
    ]
    tolerance = 10 ** random.uniform(-4, 0.5)
    found = iterates(
        problem={"solution": WAVE, **terms[seed % 4]},
        degree=random.integers(1, 5),
        elements=[2 ** random.integers(1, 7), 2],
        theta=0.8,
        solver_tolerance=tolerance,
        stop={"max_dofs": 900},
    )
    ratios = [algebraic_error(one.solution) / (tolerance * one.estimator) for one in found]
    assert 1e-4 < max(ratios) <= 1


def test_a_looser_tolerance_takes_fewer_steps_and_keeps_the_rate():
    keys = {"problem": "corner", "theta": 0.7, "stop": {"max_dofs": 2000}}
    runs = [iterates(**keys, solver_tolerance=value) for value in ("exact", 1e-3, 0.1)]
    steps = [np.mean([one.solution.steps for one in run]) for run in runs]
    assert steps[0] > 2 * steps[1] > 3 * steps[2]
    work = [run[-1].error * run[-1].solution.dofs for run in runs]
    assert work == pytest.approx([work[0]] * 3, rel=0.1)


@pytest.mark.parametrize("exact", [None, 0, "exact"])
def test_the_default_keeps_the_names_of_runs(exact):
    case = thbcore.make_case(problem="sine", solver_tolerance=exact)
    assert "solver_tolerance" not in case.as_mapping()
    assert run_name(case) != run_name(thbcore.make_case(problem="sine", solver_tolerance=0.1))


@pytest.mark.parametrize("value", [-1, "tight", [0.1], float("nan"), True])
def test_refusals(value):
    with pytest.raises(thbcore.InputError, match="solver_tolerance"):
        thbcore.make_case(problem="sine", solver_tolerance=value)


def test_verify_says_what_is_not_covered_and_the_run_resumes(tmp_path):
    def run(name, count, resume=False):
        keys = {"problem": "peak", "solver_tolerance": 0.5, "stop": {"max_iterations": count}}
        return thbcore.run(thbcore.make_case(**keys), tmp_path / name, resume=resume)

    whole, _ = run("whole.h5", 12), run("parts.h5", 7)
    assert_same_history(whole, run("parts.h5", 12, resume=True))
    result = thbcore.verify(whole.path)
    others = {name: e for name, e in result["statements"].items() if e["status"] != "holds"}
    assert set(others) == set(
        "upper_bound pythagoras contraction geometric_convergence discrete_reliability".split()
    )
    assert all("solver_tolerance" in entry["unmet_hypotheses"][0] for entry in others.values())
    again = thbcore.adapt(whole.case)
    ratio = max(algebraic_error(one.solution) / one.estimator for one in again)
    assert result["constants"]["algebraic_ratio"] == pytest.approx(ratio, rel=0.01)


def test_verify_finds_a_solver_that_stops_too_soon(stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("thbcore.tasks.source.steps.stretch", lambda case: 1e-12)
        run = stored(problem="peak", solver_tolerance=1e-5, theta=0.9, stop={"max_iterations": 6})
    assert thbcore.verify(run.path)["statements"]["galerkin"]["status"] == "fails"
