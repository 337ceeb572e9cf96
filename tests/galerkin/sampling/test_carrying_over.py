"""What is kept of elements from mesh to mesh gives what their samples give."""

import numpy as np
import pytest

import thbcore
from thbcore.galerkin.norms.estimator import volume_integrals
from thbcore.galerkin.norms.norm import integrate_elements
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.scheme import Scheme

SOLUTIONS = ["sin(3*x)*exp(y)", "tanh(200*(x+0.3*y-0.6))", "max(x-0.3,0)**2*y", "x*x-3*x*y+1e3"]


def varying(solution, dim, **keys):
    problem = {"solution": solution, "diffusion": "1+x*y", "reaction": "1+x"}
    return thbcore.make_case(problem=problem, dim=dim, elements=3, **keys)


@pytest.mark.parametrize(("solution", "dim"), [*((u, 2) for u in SOLUTIONS), (SOLUTIONS[0], 3)])
def test_a_fit_gives_the_errors_of_the_samples(solution, dim):
    case = varying(solution, dim, degree=[2, 3, 2][:dim], stop={"max_iterations": 3})
    *_, last = thbcore.adapt(case)
    fitted, space = last.solution.samples, last.solution.space
    sampled = MeshSamples(
        problem_of(case.problem), space, Scheme.of(case.degree, "auto", audit_degree=0)
    )
    assert any(group.fit for group in fitted.groups)
    assert not any(group.fit for group in sampled.groups)
    noise = np.random.default_rng(0).normal(size=len(space))
    for size in (0, 1e-6, 1):
        spline = thbcore.Spline(case, space, last.solution.coefficients + size * noise)
        found, right = (
            np.vstack(
                [*integrate_elements(one, spline.carrier_coefficients, volume_integrals).values()]
            )
            for one in (fitted, sampled)
        )
        np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-20)


def test_a_high_contrast_costs_the_error_no_digits():
    """u = x on the soft side, and all but constant on the stiff one, as U = 0 is."""
    problem = {
        "diffusion": "where(x<0.3,1,1e15)",
        "solution": "where(x<0.3,x,0.3+1e-15*(x-0.3))",
    }
    case = thbcore.make_case(problem=problem, dim=1, elements=1)
    space = thbcore.Space(thbcore.first_mesh(case))
    error = thbcore.true_error(thbcore.Spline(case, space, np.zeros(len(space))))
    assert error == pytest.approx(np.sqrt(0.3), rel=1e-9)


def test_the_matrices_of_former_elements_serve_multigrid_as_coarsening_does():
    case = varying("exp(-60*((x-0.4)**2+(y-0.5)**2))", 2, stop={"max_dofs": 1000})
    *_, before, last = (iterate.solution for iterate in thbcore.adapt(case))
    anew = thbcore.solve(case, last.mesh, thbcore.Spline(case, before.space, before.coefficients))
    assert last.element_matrices.cell_matrices()[0].which.min() >= 0
    assert anew.element_matrices.cell_matrices()[0].which.min() < 0
    assert abs(last.steps - anew.steps) <= 1
    np.testing.assert_allclose(last.coefficients, anew.coefficients, atol=1e-11)


SECTOR = {"geometry": {"shape": "sector", "angle": "3pi/2"}, "solution": "r^(2/3) sin(2 phi/3)"}


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "lshape"},
        {"problem": "corner", "dim": 1, "split": 3},
        {"problem": "kellogg", "elements": 2},
        {"problem": SECTOR, "elements": 1},
        {"problem": {"solution": "hypot(1-x, y)^1.5", "neumann": {"sides": [1]}}},
    ],
)
def test_cells_sampled_ahead_and_kept_faces_give_what_new_samples_give(keys):
    case = thbcore.make_case(**keys, stop={"max_iterations": 13})
    iterates = list(thbcore.adapt(case))
    assert any(iterate.solution.samples._ahead for iterate in iterates)
    for iterate in iterates[2::5]:
        anew = thbcore.solve(case, iterate.solution.mesh)
        assert anew.energy == pytest.approx(iterate.energy, rel=1e-10)
        assert thbcore.true_error(anew) == pytest.approx(iterate.error, rel=1e-7)
        np.testing.assert_allclose(thbcore.estimate(anew), iterate.indicators, rtol=1e-5)
