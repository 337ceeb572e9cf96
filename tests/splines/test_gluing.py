"""Glued spaces and REFINE on randomly turned patches.

A box of several patches must equal one patch with C⁰ lines, which test_splines.py compares with
brute force. Where there is no such patch, the defining properties are tested.
"""

import numpy as np
import pytest
from patchwork import blocks, joined, polar, shuffled, star

import thbcore
from thbcore.splines.admissible import is_strictly_admissible

pytestmark = pytest.mark.filterwarnings("ignore:the map is degenerate")


def settings(random, dim):
    degree = int(random.integers(1, 4 if dim < 3 else 3))
    return {
        "degree": degree,
        "regularity": int(random.integers(degree)) if random.random() < 0.3 else degree - 1,
        "elements": int(random.integers(1, 3)),
        "split": 3 if dim < 3 and random.random() < 0.2 else 2,
        "m": int(random.choice([2, 2, 3])),
        "admissibility": str(random.choice(["T", "H"])),
        "basis": str(random.choice(["THB", "HB"])),
    }


def spline(case, mesh, coefficients=0.0):
    space = thbcore.Space(mesh, case.basis)
    return thbcore.Spline(case, space, np.broadcast_to(coefficients, len(space)))


def refined(case, points):
    """The mesh after refining at each physical point in turn."""
    mesh = thbcore.first_mesh(case)
    zero = spline(case, mesh)
    for parameters, patch in zip(zero.parameters(points), zero.patch_of(points), strict=True):
        mesh = thbcore.refine(mesh, mesh.locate(parameters, patch)[0], case.m, case.admissibility)
    return mesh


def in_order(rows):
    return rows[np.argsort(rows @ np.sqrt(np.arange(rows.shape[1]) + np.pi))]


def values_of_the_basis(case, mesh, points):
    zero = spline(case, mesh)
    parameters, patch = zero.parameters(points), zero.patch_of(points)
    units = (thbcore.Spline(case, zero.space, unit) for unit in np.eye(len(zero.space)))
    return np.array([unit.value(parameters, patch=patch) for unit in units])


@pytest.mark.parametrize("seed", range(18))
def test_turned_blocks_equal_one_patch(seed):
    random, dim = np.random.default_rng(seed), (1, 2, 2, 2, 2, 3)[seed % 6]
    lines = [[0, 0.4, 1] if dim == 3 else [0, 0.4, 0.7, 1]] * dim
    keys = settings(random, dim)
    points = 0.4 + random.normal(size=(4, dim)) * 0.03
    points, probes = np.repeat(points, [2, 1, 1, 1], axis=0)[: 7 - dim], random.random((40, dim))
    found = []
    for geometry in (joined(*lines), shuffled(blocks(*lines), seed)):
        case = thbcore.make_case(problem={"geometry": geometry, "source": 1}, **keys)
        mesh = refined(case, points)
        centres = spline(case, mesh).at_gauss_points(1).x[:, 0]
        basis = values_of_the_basis(case, mesh, np.vstack([probes, points]))
        found.append((in_order(np.column_stack([centres, mesh.level])), in_order(basis)))
    for one, several in zip(*found, strict=True):
        np.testing.assert_allclose(several, one, atol=1e-11)


DOMAINS = {
    "three": star(3),
    "seven": star(7),
    "five round an edge": star(5, 1.0),
    "quarters with a pole": [polar(quarters=[n]) for n in range(4)],
    "halves with an axis": [polar(quarters=[n, n + 1], height=1) for n in (0, 2)],
    "knots to pass on": [
        joined([0, 0.3, 1], [0, 1]),
        *blocks([0, 1], [1, 2, 3]),
        joined([0, 0.8, 1], [3, 4]),
    ],
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", DOMAINS)
def test_glued_spaces_are_continuous_and_admissible(name, seed):
    random, geometry = np.random.default_rng([seed, len(name)]), shuffled(DOMAINS[name], seed)
    dim = len(geometry["patches"][0]["degree"])
    keys = settings(random, dim) | {"basis": "THB"}
    case = thbcore.make_case(problem={"geometry": geometry, "source": 1}, **keys)
    mesh, meshes = thbcore.first_mesh(case), []
    for _ in range(6 - dim):
        distance = np.linalg.norm(spline(case, mesh).at_gauss_points(1).x[:, 0], axis=1)
        meshes.append(mesh)
        marked = [distance.argmin(), random.integers(len(mesh))]
        mesh = thbcore.refine(mesh, marked, case.m, case.admissibility)
    assert is_strictly_admissible(mesh, case.m, case.admissibility)
    space = thbcore.Space(mesh)
    levels = space.functions_on_elements().toarray() > 0
    spread = [np.ptp(space.level[row]) for row in levels]
    assert max(spread) < case.m
    np.testing.assert_allclose(spline(case, mesh, 1.0).at_gauss_points(2).value, 1, atol=1e-13)

    function = thbcore.Spline(case, space, random.normal(size=len(space)))
    assert len(case.problem.domain.interfaces) >= 2
    for (a, side), (b, _) in case.problem.domain.interfaces:
        shares = random.random((8, dim))
        shares[:, (side - 1) // 2] = (side - 1) % 2
        low, high = mesh.corners[:, a - 1]
        t = (low + (high - low) * shares).clip(low, high)
        there = function.value(function.position(t, patch=a), physical=True, patch=b)
        np.testing.assert_allclose(there, function.value(t, patch=a), atol=1e-9)

    # The spaces are nested.
    coarse = spline(case, meshes[-2], random.normal(size=len(thbcore.Space(meshes[-2]))))
    same = thbcore.Spline(
        case, space, space.prolong(coarse.space, coarse.carrier_coefficients)[space.active]
    )
    t = np.mean(mesh.bounds(), axis=0)
    np.testing.assert_allclose(
        same.value(t, patch=mesh.patch), coarse.value(t, patch=mesh.patch), atol=1e-12
    )
