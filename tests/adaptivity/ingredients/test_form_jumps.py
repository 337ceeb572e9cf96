"""Forms that jump: masks inside the domain, and conditions that pick a side."""

import numpy as np
import pytest

import thbcore
from thbcore import assemble, dot, integrate


@pytest.mark.parametrize(
    ("mask", "area"),
    [
        (lambda x: x[0] < x[1], 0.5),
        (lambda x: np.hypot(x[0] - 0.4, x[1] - 0.4) < 0.05, np.pi / 400),
        (lambda x: np.linalg.norm(x - 0.4, axis=0) <= 1e-4, np.pi * 1e-8),
        (lambda x: np.where(dot(x, x) > 0.49, 0, 4), 0.49 * np.pi),
        (lambda x: abs(x[0] - x[1]) < 1e-3, 1 - 0.999**2),
        (lambda x: np.maximum(*abs(x - 0.47)) < 0.2, 0.16),
        (lambda x: np.floor(3 * x).sum(axis=0) % 2 == 0, 5 / 9),
        (lambda x: np.sign(x[1] - x[0] ** 2), 1 / 3),
    ],
)
def test_a_mask_is_integrated_along_its_edge(mask, area):
    case = thbcore.make_case(problem={"source": 1})
    mesh = thbcore.first_mesh(case)
    assert integrate(lambda at: mask(at.x), case, mesh).sum() == pytest.approx(area, rel=1e-6)
    matrix = assemble(lambda u, v, at: mask(at.x) * u * v, case, thbcore.Space(mesh))
    assert matrix.sum() == pytest.approx(area, rel=1e-6)


def test_a_mask_that_cannot_be_watched_is_still_right_or_warns():
    case = thbcore.make_case(problem={"source": 1}, elements=1)
    areas = integrate(lambda at: np.less(*np.asarray(at.x)), case, thbcore.first_mesh(case))
    assert areas.sum() == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "condition", "length"),
    [
        ({}, lambda at: at.x[0] == 1, 1),
        ({}, lambda at: at.x[0] < 1, 3),
        ({}, lambda at: (at.x[1] >= 1) & (at.x[0] < 0.33), 0.33),
        ({"quadrature": 3}, lambda at: at.x[0] == 1, 1),
        ({"refine": [{"point": [1, 1], "times": 30}]}, lambda at: at.x[0] != 1, 3),
        ({"geometry": {"shape": "box", "to": [1, 1e-8]}}, lambda at: at.x[1] == 0, 1),
        ({"geometry": {"shape": "disk"}}, lambda at: np.hypot(*at.x) == 1, 2 * np.pi),
        ({"geometry": "lshape"}, lambda at: at.normal[0] == 1, 2),
        ({}, lambda at: abs(at.x[0] - 1) < 1e-12, 1),
        ({}, lambda at: at.x[0] > 1 - 3e-16, 1),
        ({}, lambda at: at.x[0] < 3e-16, 1),
        ({}, lambda at: at.x[0] >= 1e-10, 3),
        ({}, lambda at: np.asarray(at.x[0]) == 0, 1),
        ({"geometry": {"shape": "box", "to": [0.3, 1]}}, lambda at: at.x[0] >= 0.1 + 0.2, 1),
        ({"geometry": {"shape": "box", "to": [25.5, 1]}}, lambda at: at.x[0] > 25.5 - 1e-14, 1),
        ({"geometry": "ring"}, lambda at: abs(np.hypot(*at.x) - 2) < 1e-10, np.pi),
    ],
)
def test_a_condition_holds_on_a_whole_face_or_on_none(keys, condition, length):
    keys = dict(keys)
    problem = {"source": 1, "geometry": keys.pop("geometry", "box")}
    case = thbcore.make_case(problem=problem, elements=5, **keys)
    lengths = integrate(condition, case, thbcore.first_mesh(case), on="boundary")
    assert lengths.sum() == pytest.approx(length, rel=1e-9)


@pytest.mark.parametrize(
    ("geometry", "condition"),
    [
        ("box", lambda at: np.isin(at.x[0], [0, 1])),
        ("box", lambda at: np.asarray(at.x[0]) == 1),
        ("ring", lambda at: np.hypot(*np.array(at.x)) == 2),
    ],
)
def test_a_condition_that_round_off_decides_warns(geometry, condition):
    case = thbcore.make_case(problem={"source": 1, "geometry": geometry}, elements=5)
    with pytest.warns(UserWarning, match="round-off decides a condition"):
        integrate(condition, case, thbcore.first_mesh(case), on="boundary")
