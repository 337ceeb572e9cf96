"""Prolongation matrices, supports and sums, and what is said to wrong meshes and marks."""

from itertools import product

import numpy as np
import pytest
from brute_force import Hierarchy
from patchwork import blocks, polar, shuffled, star
from scipy.sparse import eye_array, kron
from support import random_space_keys

import thbcore
from thbcore import Space

pytestmark = pytest.mark.filterwarnings("ignore:the map is degenerate")
SEEDS = [n if n < 3 else pytest.param(n, marks=pytest.mark.long) for n in range(48)]
BASES = list(product(["THB", "HB"], repeat=2))


def nested(seed, dim, **problem):
    """The keys of a random space, its case, and two meshes that are some refinements apart."""
    random = np.random.default_rng(seed)
    keys = random_space_keys(random, dim)
    keys["split"] = 3 if dim == 1 and random.random() < 0.5 else 2
    case = thbcore.make_case(problem={"source": 1} | problem, dim=dim, **keys)
    meshes, m = [thbcore.first_mesh(case)], (2, 3, None)[random.integers(3)]
    for _ in range(6 - dim):
        mesh = meshes[-1]
        marked = random.random(len(mesh)) < np.where(mesh.level == mesh.levels - 1, 0.6, 0.1)
        meshes.append(thbcore.refine(mesh, marked, m))
    return keys, case, meshes[random.integers(len(meshes))], meshes[-1]


def inner_points(mesh, count, seed):
    """Some random parameters in each element."""
    low, high = mesh.bounds()
    return np.random.default_rng(seed).uniform(low, high, (count, *low.shape)).reshape(-1, mesh.dim)


@pytest.mark.parametrize("seed", SEEDS[:24])
def test_prolongation_and_supports_against_brute_force(seed):
    dim = 1 + seed % 2
    keys, _, coarse, fine = nested(seed, dim)
    p, r, parts, split = keys.values()
    each = (p + 1) ** dim + 1
    points, values = inner_points(fine, each, seed), {}
    plain = Hierarchy([p] * dim, [r] * dim, [[0, 1]] * dim, r, [parts] * dim, split)
    for mesh in (coarse, fine):
        plain.overlay(zip(mesh.level.tolist(), map(tuple, mesh.index.tolist()), strict=True))
        for basis in ("THB", "HB"):
            names, values[mesh, basis] = plain.basis(points, basis == "THB")
            assert Space(mesh, basis).level.tolist() == [level for level, _ in names]
    for old, new in BASES:
        matrix = thbcore.prolongation_matrix(Space(coarse, old), Space(fine, new))
        np.testing.assert_allclose(values[fine, new] @ matrix, values[coarse, old], atol=1e-12)
        if (old, new) != ("THB", "HB"):  # nothing cancels, so no entry is mere round-off
            assert matrix.data.min() > 1e-14
    for basis in ("THB", "HB"):
        largest = abs(values[fine, basis]).reshape(each, len(fine), -1).max(axis=0)
        assert np.array_equal(Space(fine, basis).support.toarray(), largest.T > 1e-13)


DOMAINS = [
    star(3),
    [polar(quarters=[n]) for n in range(4)],
    blocks([0, 1, 3, 4]),
    blocks([0, 1, 2], [0, 1, 2]),
    star(5),
    star(3, 1.0),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_prolongation_and_sums_on_several_patches(seed):
    geometry = shuffled(DOMAINS[seed % 6], seed)
    _, case, coarse, fine = nested(seed, len(geometry["patches"][0]["degree"]), geometry=geometry)
    points, patch = inner_points(fine, 4, seed), np.tile(fine.patch, 4)
    for old, new in BASES:
        spaces = Space(coarse, old), Space(fine, new)
        before, after = (thbcore.basis_matrix(space, points, patch) for space in spaces)
        matrix = thbcore.prolongation_matrix(*spaces)
        assert abs(after @ matrix - before).max() < 1e-13
        free, fine_free = (thbcore.unknowns(case, space) for space in spaces)
        assert abs(matrix[~fine_free][:, free]).sum() < 1e-13

    def volumes(mesh):
        low, high = mesh.bounds()
        return (high - low).prod(axis=1)[:, None] * np.column_stack([low + high, mesh.patch])

    np.testing.assert_allclose(
        thbcore.sum_onto(volumes(fine), fine, coarse), volumes(coarse), atol=1e-10
    )


@pytest.mark.long
@pytest.mark.parametrize("basis", ["THB", "HB"])
def test_the_galerkin_product_of_an_equation_with_components(basis):
    problem = {
        "geometry": {"patches": blocks([0, 1, 2], [0, 1])},
        "elasticity": {"young": 1, "poisson": 0.3, "plane": "stress"},
        "source": [0, 1],
    }
    case = thbcore.make_case(problem=problem, elements=2)
    coarse = Space(thbcore.refine(thbcore.first_mesh(case), [1, 3]), basis)
    fine = Space(thbcore.refine(coarse.mesh, coarse.mesh.level == 1), basis)
    matrix = kron(thbcore.prolongation_matrix(coarse, fine), eye_array(2), format="csr")
    product = matrix.T @ thbcore.stiffness_matrix(case, fine) @ matrix
    assert abs(product - thbcore.stiffness_matrix(case, coarse)).max() < 1e-13


def test_meshes_of_different_cases_are_refused():
    def mesh_of(degree=2, **geometry):
        problem = {"geometry": {"patches": blocks([0, 1, 2], [0, 1, 2])} | geometry, "source": 1}
        return thbcore.first_mesh(thbcore.make_case(problem=problem, degree=degree))

    mesh = mesh_of()
    for other, cause in [(mesh_of(3), "degree"), (mesh_of(walls=[[1, 2]]), "interfaces")]:
        for call in (
            thbcore.overlay,
            lambda a, b: thbcore.prolongation_matrix(Space(a), Space(b)),
            lambda a, b: thbcore.sum_onto(a.level, a, b),
        ):
            with pytest.raises(thbcore.InputError, match=f"same first mesh.*{cause}"):
                call(mesh, other)


def test_wrong_arguments_are_refused():
    case = thbcore.make_case(problem="sine")
    first = thbcore.first_mesh(case)
    a, b = thbcore.refine(first, [0]), thbcore.refine(first, [5])
    spline = thbcore.Spline(case, Space(a), np.zeros(len(Space(a))))
    for function, arguments, cause in [
        (thbcore.coarsen, (a, first.level == 0), "19 elements, but there are 16 flags"),
        (thbcore.refine, (first, a.level == 0), "16 elements, but there are 19 flags"),
        (thbcore.coarsen, (a, np.ones((19, 1), dtype=bool)), "19 by 1 flags"),
        (thbcore.coarsen, (a, True), "19 elements, but there are 1"),
        (thbcore.coarsen, (a, [19]), "numbers below 19"),
        (thbcore.coarsen, (a, [-1]), "numbers below 19"),
        (thbcore.coarsen, (a, np.ones(19)), "numbers below 19"),
        (thbcore.coarsen, (a, first), "numbers below 19"),
        (thbcore.coarsen, (a, None), "numbers below 19"),
        (thbcore.coarsen, (a, a.level), "give them as booleans"),
        (thbcore.coarsen, ([16, 17], a), "got list in the place of a Mesh"),
        (thbcore.refine, ([0], a), "got list in the place of a Mesh"),
        (thbcore.coarsen, (spline, []), r"got Spline .* give its `\.mesh`"),
        (thbcore.coarsen, (case, []), "got Case .*`first_mesh`"),
        (thbcore.coarsen, (a, [], 1), "at least 2"),
        (thbcore.coarsen, (a, [], 2.5), "at least 2"),
        (thbcore.coarsen, (a, [], "H"), "at least 2"),
        (thbcore.coarsen, (a, [], None, "THB"), "'T' or 'H'"),
        (thbcore.neighborhood, (a, [0], None), "at least 2"),
        (thbcore.overlay, (a, Space(b)), "got Space"),
        (thbcore.overlay, (None, b), "got NoneType"),
        (Space, (case,), "got Case"),
        (thbcore.prolongation_matrix, (first, a), r"coarse: got Mesh .*Space\(mesh\)"),
        (thbcore.prolongation_matrix, (Space(first), spline), r"fine: got Spline .*\.space"),
        (thbcore.prolongation_matrix, (Space(a), Space(first)), "swapped"),
        (thbcore.prolongation_matrix, (Space(a), Space(b)), "no refinement.*overlay"),
        (thbcore.sum_onto, (first.level, first, a), "swapped"),
        (thbcore.sum_onto, (first.level, a, first), r"the 19 elements.*\(16,\)"),
        (thbcore.sum_onto, (a.level * 1j, a, first), "real numbers"),
        (thbcore.sum_onto, (a, first, a.level), "values come first"),
        (thbcore.sum_onto, (a.level, a, case), "got Case"),
    ]:
        with pytest.raises(thbcore.InputError, match=cause):
            function(*arguments)
