"""The solver for any sparse matrix on a space, against scipy's factorisation."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import thbcore
from thbcore import dot
from thbcore.galerkin.solvers.assembled import merged, system_matrix_of
from thbcore.galerkin.solvers.iterative import IterativeSolver


def graded(case, uniform, local):
    mesh = thbcore.first_mesh(case)
    for _ in range(uniform):
        mesh = thbcore.subdivided(mesh)
    for _ in range(local):
        mesh = thbcore.refine(mesh, np.flatnonzero(mesh.level == mesh.levels - 1)[:4])
    return thbcore.Space(mesh)


def plate(case, space):
    def clamping(u, v, at):
        slope_u, slope_v = dot(u.grad, at.normal), dot(v.grad, at.normal)
        return 60 / at.h * slope_u * slope_v - u.laplacian * slope_v - slope_u * v.laplacian

    matrix = thbcore.assemble(lambda u, v, at: u.laplacian * v.laplacian, case, space)
    return matrix + thbcore.assemble(clamping, case, space, on="boundary")


def test_coarsening_undoes_a_subdivision():
    mesh = graded(thbcore.make_case(problem="lshape"), 1, 3).mesh
    assert np.array_equal(merged(thbcore.subdivided(mesh)).refined, mesh.refined)


@pytest.mark.parametrize(
    ("problem", "matrix_of"),
    [
        ({"geometry": "lshape"}, thbcore.stiffness_matrix),
        ({"convection": [5, 1]}, thbcore.stiffness_matrix),
        ({"reaction": -200}, thbcore.stiffness_matrix),
        ({"elasticity": {"young": 1, "poisson": 0.3, "plane": "strain"}}, thbcore.stiffness_matrix),
        ({}, plate),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_few_steps_give_the_solution(problem, matrix_of):
    case = thbcore.make_case(problem={"source": 0, **problem}, degree=3)
    space = graded(case, 3, 6)
    matrix, free = matrix_of(case, space), thbcore.unknowns(case, space)
    load, zero = np.random.default_rng(0).normal(size=len(free)), np.zeros(len(free))
    system = system_matrix_of(space.power(len(free) // len(space)), matrix, ~free)
    x, steps, _ = IterativeSolver(system, load, zero, zero).solve()
    expected = spsolve(matrix[free][:, free].tocsc(), load[free])
    assert abs(x[free] - expected).max() <= 1e-6 * abs(expected).max()
    assert steps <= 30
    assert (system.transport is not None) == ("convection" in problem)


@pytest.mark.long
def test_the_penalty_on_a_plates_kink_costs_few_steps():
    problem = {"geometry": "lshape", "source": 1, "plate": {}}
    *_, last = thbcore.adapt(
        thbcore.make_case(problem=problem, degree=3, stop={"max_dofs": 15_000})
    )
    assert 2 < last.solution.steps <= 50
