"""Meshes and spaces against brute force, on seeded random refinements."""

from functools import cache
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from brute_force import Hierarchy
from scipy.interpolate import BSpline

import thbcore
from thbcore.splines.admissible import is_strictly_admissible

# degree, regularity, parts, split, m, admissibility, steps
SETTINGS = [
    ((1,), (0,), 2, 2, 2, "T", 6),
    ((6,), (5,), 3, 2, 3, "T", 6),
    ((5,), (2,), 1, 3, 2, "H", 4),
    ((2, 2), (1, 1), 2, 2, 2, "T", 4),
    ((3, 2), (2, 0), 1, 2, 3, "T", 4),
    ((4, 1), (3, 0), 1, 2, 2, "H", 3),
    ((2, 3), (1, 1), 1, 3, 2, "T", 2),
    ((2, 2), (1, 1), 1, 2, 4, "H", 5),
    ((2, 1, 2), (1, 0, 1), 1, 2, 2, "T", 3),
    ((1, 2, 1, 1), (0, 1, 0, 0), 1, 2, 2, "T", 2),
]


def cells_of(mesh):
    return [(int(a), tuple(b)) for a, b in zip(mesh.level, mesh.index.tolist(), strict=True)]


def basis_values(case, space, points):
    return np.array(
        [thbcore.Spline(case, space, unit).value(points) for unit in np.eye(len(space))]
    ).T


@cache
def world(number):
    """Both implementations, refined alike. The map is the identity, with uneven C¹ spans."""
    degree, regularity, parts, split, m, kind, steps = SETTINGS[number]
    random, dim = np.random.default_rng(number), len(degree)
    breaks = [
        [0, *sorted(random.uniform(0.2, 0.8, 2 if dim < 3 else k == 0 and 1 or 0).tolist()), 1]
        for k in range(dim)
    ]
    knots = [[0, 0, *b, 1, 1] for b in breaks]
    greville = [np.convolve(t[1:-1], [0.5, 0.5], "valid") for t in knots]
    points = [point[::-1] for point in product(*greville[::-1])]
    geometry = {"degree": 2, "knots": knots, "control_points": points}
    problem = {"geometry": geometry, "source": 1}
    case = thbcore.make_case(
        problem=problem, degree=degree, regularity=regularity, elements=parts, split=split
    )
    plain = Hierarchy(degree, regularity, breaks, 1, [parts] * dim, split)
    meshes, marks, expected = [thbcore.first_mesh(case)], [], []
    for _ in range(steps):
        mesh = meshes[-1]
        marked = [
            random.choice(np.flatnonzero(mesh.level == mesh.levels - 1)),
            random.integers(len(mesh)),
        ]
        for element in marked:
            plain.refine_recursive(cells_of(mesh)[element], m, kind)
        meshes.append(thbcore.refine(mesh, marked, m, kind))
        marks.append(marked)
        expected.append(set(plain.active))
    low, high = meshes[-1].bounds()
    each = 2 * int(np.prod(np.add(degree, 1)))
    points = random.uniform(low, high, (each, *low.shape)).reshape(-1, dim)
    points = points[random.permutation(len(points))[:3000]]
    return SimpleNamespace(
        case=case,
        plain=plain,
        meshes=meshes,
        marks=marks,
        expected=expected,
        m=m,
        kind=kind,
        points=points,
        random=random,
    )


@pytest.fixture(params=range(len(SETTINGS)), ids=str)
def w(request):
    return world(request.param)


def test_refine_is_the_recursive_one_and_splits_no_element_twice(w):
    for coarse, marked, fine, expected in zip(
        w.meshes, w.marks, w.meshes[1:], w.expected, strict=False
    ):
        assert set(cells_of(fine)) == expected
        before = cells_of(coarse)
        assert not {before[element] for element in marked} & expected
        assert all(c in before or w.plain.ancestor(c, c[0] - 1) in before for c in expected)


def test_refine_keeps_strict_admissibility(w):
    assert w.plain.strictly_admissible(w.m)
    assert is_strictly_admissible(w.meshes[-1], w.m, w.kind)


def test_support_extension_and_neighborhood(w):
    mesh = w.meshes[-1]
    cells = cells_of(mesh)
    for element in np.linspace(0, len(mesh) - 1, 8).astype(int):
        for level in range(mesh.level[element] + 1):
            found = {
                (level, tuple(i)) for i in thbcore.support_extension(mesh, element, level).tolist()
            }
            assert found == w.plain.support_extension(cells[element], level)
        for m, kind in product((2, 3), "TH"):
            found = {cells[n] for n in thbcore.neighborhood(mesh, [element], m, kind)}
            assert found == w.plain.neighborhood(cells[element], m, kind)


@pytest.mark.parametrize("basis", ["THB", "HB"])
def test_the_basis_is_that_of_the_definition(w, basis):
    space = thbcore.Space(w.meshes[-1], basis)
    names, expected = w.plain.basis(w.points, basis == "THB")
    assert cells_of(space) == names
    for coefficients in w.random.normal(size=(3, len(space))):
        found = thbcore.Spline(w.case, space, coefficients).value(w.points)
        np.testing.assert_allclose(found, expected @ coefficients, atol=1e-10)


def test_unity_sign_independence_spans_and_levels(w):
    mesh = w.meshes[-1]
    thb, hb = thbcore.Space(mesh), thbcore.Space(mesh, "HB")
    truncated, plain = (basis_values(w.case, space, w.points) for space in (thb, hb))
    np.testing.assert_allclose(truncated.sum(axis=1), 1, atol=1e-13)
    assert truncated.min() > -1e-14
    rank = np.linalg.matrix_rank
    assert (
        rank(truncated, 1e-9)
        == rank(np.hstack([truncated, plain]), 1e-9)
        == rank(plain, 1e-9)
        == len(thb)
    )
    for values in [truncated] + [plain] * (w.kind == "H"):
        levels = np.where(values > 1e-13, thb.level, np.nan)
        assert (np.nanmax(levels, axis=1) - np.nanmin(levels, axis=1)).max() < w.m


@pytest.mark.parametrize("basis", ["THB", "HB"])
def test_spaces_are_nested(w, basis):
    for mesh in w.meshes[:-1]:
        coarse, fine = thbcore.Space(mesh, basis), thbcore.Space(w.meshes[-1], basis)
        old = thbcore.Spline(w.case, coarse, w.random.normal(size=len(coarse)))
        new = thbcore.Spline(
            w.case, fine, fine.in_basis(fine.prolong(coarse, old.carrier_coefficients), basis)
        )
        np.testing.assert_allclose(new.value(w.points), old.value(w.points), atol=1e-12)


def test_coefficients_are_preserved_and_polynomials_reproduced(w):
    """Each THB-spline takes its mother's coefficient, which Marsden's identity gives."""
    space, degree = thbcore.Space(w.meshes[-1]), np.array(w.case.degree)
    coefficients = [
        np.prod(
            [
                np.prod(w.plain.knots(level, k)[j[k] + 1 : j[k] + p + 1] + 0.5)
                for k, p in enumerate(degree)
            ]
        )
        for level, j in cells_of(space)
    ]
    spline, exact = (
        thbcore.Spline(w.case, space, coefficients),
        ((w.points + 0.5) ** degree).prod(axis=1),
    )
    np.testing.assert_allclose(spline.value(w.points), exact, rtol=1e-12)
    np.testing.assert_allclose(
        spline.gradient(w.points), exact[:, None] * degree / (w.points + 0.5), rtol=1e-9
    )


def test_gradient_of_a_basis_function_is_scipys():
    case = thbcore.make_case(problem="sine", dim=1, degree=4, regularity=2, elements=3)
    space, x = thbcore.Space(thbcore.first_mesh(case)), np.linspace(0, 1, 41)
    knots = np.repeat([0, 1 / 3, 2 / 3, 1], [5, 2, 2, 5])
    for unit in np.eye(len(space)):
        found = thbcore.Spline(case, space, unit).gradient(x)[:, 0]
        np.testing.assert_allclose(found, BSpline(knots, unit, 4)(x, nu=1), atol=1e-12)


def test_the_admissibility_test_sees_a_mesh_without_closure():
    case = thbcore.make_case(problem="sine", m=None, refine={"point": [0.45, 0.45], "times": 3})
    assert not is_strictly_admissible(thbcore.first_mesh(case), 2)


@pytest.mark.parametrize(
    ("point", "degree", "counts"),
    [
        ((0.45, 0.45), 2, [(19, 36), (46, 63), (94, 115), (142, 147), (217, 202)]),
        ((0, 0), 2, [(19, 39), *((31 + 12 * n, 51 + 12 * n) for n in range(39))]),
        ((0, 0), 3, [(19, 52), (31, 64), *((58 + 27 * n, 91 + 27 * n) for n in range(38))]),
        ((0, 0, 0), 2, [(71, 223), *((127 + 56 * n, 279 + 56 * n) for n in range(39))]),
    ],
)
def test_known_counts(point, degree, counts):
    for times in {*range(1, 6), len(counts)}:
        case = thbcore.make_case(
            problem="sine", dim=len(point), degree=degree, refine={"point": point, "times": times}
        )
        mesh = thbcore.first_mesh(case)
        assert (len(mesh), len(thbcore.Space(mesh))) == counts[times - 1]


@pytest.mark.parametrize(
    ("keys", "elements"),
    [
        ({"refine": {"box": [[0.25, 1], [0, 0.5]]}}, 16 + 3 * 6),
        ({"refine": {"box": [[0.3, 1], [0, 0.6]]}}, 16 + 3 * 4),
        ({"refine": {"point": [0.5, 0.5]}}, 16 + 3 * 4),
        ({"refine": {"point": [0.3, 1]}, "elements": 10}, 100 + 3 * 2),
        ({"refine": {"point": ["1/3", 0.5]}, "elements": 3}, 9 + 3 * 2),
    ],
)
def test_points_and_boxes_select_exactly(keys, elements):
    assert len(thbcore.first_mesh(thbcore.make_case(problem="sine", **keys))) == elements


def test_only_the_new_cells_of_a_mesh_decide_whether_it_is_still_admissible():
    random, verdicts = np.random.default_rng(0), set()
    mesh = thbcore.first_mesh(thbcore.make_case(problem="slit", elements=2))
    for _ in range(6):
        for marked in random.integers(len(mesh), size=(10, 1)):
            finer = thbcore.refine(mesh, marked, m=None)
            verdicts.add(verdict := is_strictly_admissible(finer, 2))
            assert is_strictly_admissible(finer, 2, coarser=mesh) == verdict
        mesh = thbcore.refine(mesh, [len(mesh) - 1], m=2)
    assert verdicts == {True, False}
