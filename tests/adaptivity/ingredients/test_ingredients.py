"""The public ingredients, on seeded meshes of curved, glued and solid domains."""

import runpy

import numpy as np
import pytest
from matplotlib.figure import Figure
from patchwork import shuffled, star
from support import RING_GEOMETRY, ROOT, iterates

import thbcore

EXAMPLES = runpy.run_path(ROOT / "examples" / "estimators.py")
TERMS = {"reaction": "1+x", "robin": {"sides": [2], "coefficient": 2}, "neumann": {"sides": [1]}}
CASES = [
    {
        "problem": {"solution": "exp(x)", "convection": 2, **TERMS},
        "dim": 1,
        "degree": 4,
        "regularity": 0,
    },
    {
        "problem": {
            "geometry": RING_GEOMETRY,
            "solution": "sin(x*y)",
            "diffusion": [["2+x", "y/3"], ["y/3", 1]],
            "convection": ["y", 1],
            **TERMS,
        },
        "degree": [3, 2],
        "basis": "HB",
        "m": 3,
    },
    {"problem": {"geometry": shuffled(star(5), 0), "solution": "sin(x+y*y)"}, "elements": 2},
    {
        "problem": {"solution": "exp(x+y*z)", **TERMS},
        "dim": 3,
        "degree": 1,
        "elements": 2,
        "split": 3,
    },
]


@pytest.fixture(scope="module", params=range(len(CASES)))
def solution(request):
    return iterates(**CASES[request.param], stop={"max_iterations": 3})[-1].solution


def test_the_residual_estimator_rebuilt(solution):
    ours, terms = thbcore.estimate(solution), thbcore.element_terms(solution)
    np.testing.assert_allclose(EXAMPLES["residual"](solution), ours, rtol=1e-3)
    np.testing.assert_allclose(np.hypot(terms.volume, terms.faces), ours)
    assert np.linalg.norm(terms.error) == pytest.approx(thbcore.true_error(solution))
    assert (terms.oscillation <= terms.volume).all()


def test_matrices(solution):
    case, space, x = solution.case, solution.space, solution.coefficients
    residual = thbcore.stiffness_matrix(case, space) @ x - thbcore.load_vector(case, space)
    assert abs(residual[thbcore.unknowns(case, space)]).max() < 1e-8
    at = solution.at_gauss_points(8)
    assert x @ thbcore.mass_matrix(case, space) @ x == pytest.approx(
        (at.weight * at.value**2).sum()
    )
    patch = np.repeat(space.mesh.patch, at.value.shape[1])
    basis = thbcore.basis_matrix(space, at.parameters.reshape(-1, case.dim), patch)
    np.testing.assert_allclose(basis @ x, at.value.ravel(), atol=1e-12)


def test_the_quasi_interpolant_reproduces_the_space(solution):
    case, space = solution.case, solution.space
    rough = thbcore.Spline(case, space, np.random.default_rng(0).normal(size=len(space)))
    found = thbcore.quasi_interpolate(case, space, rough.value)
    np.testing.assert_allclose(found.coefficients, rough.coefficients, atol=1e-9)


def test_finer_spaces_and_distances(solution):
    case, mesh = thbcore.elevated(solution.case, thbcore.subdivided(solution.mesh))
    same = thbcore.prolong(solution, thbcore.Space(mesh, "HB"), case)
    t = np.mean(mesh.bounds(), axis=0)
    np.testing.assert_allclose(
        same.value(t, patch=mesh.patch), solution.value(t, patch=mesh.patch), atol=1e-10
    )
    coarse = thbcore.Space(thbcore.first_mesh(case))
    zero, at = thbcore.Spline(case, coarse, np.zeros(len(coarse))), solution.at_gauss_points(8)
    norms = thbcore.distance(solution, zero)
    np.testing.assert_allclose(norms.l2**2, (at.weight * at.value**2).sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(
        norms.h1**2 - norms.l2**2, (at.weight * (at.gradient**2).sum(axis=2)).sum(axis=1), rtol=1e-5
    )
    assert np.square(thbcore.distance(zero, solution).energy).sum() == pytest.approx(
        solution.energy
    )
    with pytest.raises(thbcore.InputError, match="does not contain"):
        thbcore.prolong(same, solution.space, solution.case)


def test_drawing(solution):
    left, right = Figure().subplots(1, 2)
    cells = thbcore.draw_mesh(left, solution.case, solution.mesh)
    assert cells.get_array().max() == solution.mesh.levels - 1
    assert thbcore.draw_spline(right, solution) in right.get_children()


def test_gradient_recovery_reaches_the_optimal_rate():
    run = iterates(
        problem="peak",
        estimator=f"{ROOT}/examples/estimators.py:recovery",
        theta=0.7,
        stop={"max_dofs": 1500},
    )
    late = [(i.solution.dofs, i.error) for i in run if i.solution.dofs > 200]
    assert -np.polyfit(*np.log(late).T, 1)[0] > 0.9 and 0.5 < run[-1].estimator / run[-1].error < 2


def test_the_number_of_gauss_points_goes_by_both_its_names():
    case = thbcore.make_case(problem="slit")
    solution = thbcore.solve(case, thbcore.first_mesh(case))
    for keys in ({"n": 3}, {"count": 3}):
        assert solution.at_gauss_points(**keys).value.shape == (len(solution.mesh), 9)
        assert thbcore.faces(solution, **keys).jump.shape[1] == 3
