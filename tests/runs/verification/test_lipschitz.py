"""Λ₀ along a run, where elements keep their eigenvalues or mere bounds."""

import numpy as np
import pytest
from support import iterates

import thbcore
from thbcore.adaptivity.theory import lipschitz
from thbcore.adaptivity.theory.lipschitz import Lipschitz
from thbcore.galerkin.problem.problem import problem_of


@pytest.mark.parametrize(
    ("problem", "falls"),
    [
        ({"solution": "sin(5*x)*y^3", "reaction": "1e5*(1+x*y)"}, True),
        ({"solution": "sin(5*x)*y^3", "reaction": 1e5}, True),
        ({"solution": "x^2.6*y", "diffusion": "1+9*x*y", "neumann": {"sides": 2}}, False),
        ("lshape", False),
    ],
    ids=str,
)
def test_it_equals_that_of_each_mesh_alone(problem, falls):
    along, values = None, []
    for iterate in iterates(problem=problem, theta=0.8, stop={"max_dofs": 500}):
        known = iterate.solution.samples
        along = along or Lipschitz(known.problem)
        where = known.space.mesh, known.faces, known.sizes
        values.append(along(*where, known.groups))
        assert values[-1] == pytest.approx(Lipschitz(known.problem)(*where), rel=1e-4)
    assert (values[-1] < 0.8 * np.max(values)) == falls


@pytest.mark.parametrize("dim", [2, 3])
def test_huge_elements_give_the_same_in_layers(monkeypatch, dim):
    case = thbcore.make_case(
        problem={"geometry": "ring", "source": 1, "reaction": "1/(0.01 + x)"}, dim=dim, elements=1
    )
    mesh, problem = thbcore.first_mesh(case), problem_of(case.problem)
    values = []
    for huge in (lipschitz.HUGE, 1):
        monkeypatch.setattr(lipschitz, "HUGE", huge)
        values.append(lipschitz.Lipschitz(problem)(mesh, [], np.ones(1)))
    assert values[1] == pytest.approx(values[0], rel=1e-10)
