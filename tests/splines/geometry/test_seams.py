"""Sides of a patch that coincide, on nets whose seams are known by construction."""

import re

import numpy as np
import pytest
from support import ROOT

import thbcore
from thbcore.runs.inputs.formats.inline import checked_patch
from thbcore.splines.geometry.map_checks import find_degeneracy, find_seams
from thbcore.splines.geometry.maps import Geometry


def seams(net, degree=1):
    """The sentences for a net [n_1, …, n_d, d] on uniform knots."""
    net = np.asarray(net, dtype=float)
    degrees = [min(degree, n - 1) for n in net.shape[:-1]]
    knots = [np.arange(-p, n + 1).clip(0, n - p) for p, n in zip(degrees, net.shape, strict=False)]
    points = net.reshape(-1, net.shape[-1], order="F")
    geometry = Geometry(
        [checked_patch({"degree": degrees, "knots": knots, "control_points": points})]
    )
    find_degeneracy(geometry)  # the net must be one that a case may have
    return find_seams(geometry)


def heads(sentences):
    return [sentence.partition(" and are not glued")[0] for sentence in sentences]


def ring(radii, turn=1.0, bend=0.0):
    r, angle = np.meshgrid(radii, np.linspace(0, 2 * np.pi * turn, 13), indexing="ij")
    return np.stack([r * np.cos(angle + bend * r**2), r * np.sin(angle + bend * r**2)], axis=-1)


def torus(twist):
    """A square section that turns by `twist` right angles on its way round."""
    a, b, angle = np.meshgrid([-1, 0.3, 1], [-1, 1], np.linspace(0, 2 * np.pi, 17), indexing="ij")
    section = (a + 1j * b) * np.exp(0.25j * twist * angle)
    r = 4 + section.real
    return np.stack([r * np.cos(angle), r * np.sin(angle), section.imag], axis=-1)


def extruded(net):
    return np.stack([np.insert(net, net.shape[-1], z, axis=-1) for z in (0, 1)], axis=-2)


@pytest.mark.parametrize(("name", "low", "high"), [("seam", 1, 2), ("fan_with_a_slit", 0, 1)])
def test_hard_cases(name, low, high):
    case = thbcore.load_case(ROOT / "tests" / "hard" / f"{name}.yaml")
    (sentence,) = find_seams(Geometry([case.problem.geometry]))
    x, y = map(float, re.search(r"\((.*), (.*)\)", sentence).groups())
    assert sentence.startswith("sides 3 and 4 coincide and are not glued")
    assert low < x < high and y == 0


@pytest.mark.parametrize("seed", range(12))
def test_closed_nets_in_any_position(seed):
    random = np.random.default_rng(seed)
    curved = ring([1, 1.3, 1.5, 2], bend=0.1)
    net, closed = [(curved, 1), (extruded(curved), 1), (torus(seed // 3), 2)][seed % 3]
    dim = net.shape[-1]
    axes = random.permutation(dim)
    net = np.flip(net, tuple(np.flatnonzero(random.random(dim) < 0.5))).transpose(*axes, dim)
    net = net @ np.linalg.qr(random.normal(size=(dim, dim)))[0] + random.normal(size=dim)
    low = 2 * list(axes).index(closed) + 1
    found = seams(net * 10 ** random.uniform(-6, 6), int(random.integers(1, 4)))
    assert heads(found) == [f"sides {low} and {low + 1} coincide"]


def test_other_ways_to_coincide():
    paced, short = ring([1, 1.5, 2]), ring([1, 1.5, 2])
    paced[1, -1, 0], short[:, -1, 0] = 1.3, [1.5, 1.75, 2]
    assert heads(seams(paced, 2)) == ["sides 3 and 4 coincide"]
    assert heads(seams(short)) == ["sides 3 and 4 coincide in part"]
    assert heads(seams(extruded(extruded(paced)))) == ["sides 3 and 4 coincide"]
    hollow = ring([1, 2])[..., 0] + 3, ring([1, 2])[..., 1]
    around = np.linspace(0, 2 * np.pi, 9)
    r, z = (np.multiply.outer(part, np.ones(9)) for part in hollow)
    assert heads(seams(np.stack([r * np.cos(around), r * np.sin(around), z], axis=-1), 2)) == [
        "sides 3 and 4 coincide",
        "sides 5 and 6 coincide",
    ]
    # z ↦ z⁴ closes the corner of a square; interpolation gives its Bézier points.
    corners = np.add.outer(np.arange(5), 1j * np.arange(5))
    samples = np.array([[t**k * (1 - t) ** (4 - k) for k in range(5)] for t in np.arange(5) / 4])
    inverse = np.linalg.inv(samples * [1, 4, 6, 4, 1])
    z = inverse @ corners**4 @ inverse.T
    assert heads(seams(np.stack([z.real, z.imag], axis=-1), 4)) == ["sides 1 and 3 coincide"]


@pytest.mark.parametrize(("gap", "count"), [(2e-6, 1), (2e-5, 0)])
def test_the_gap_is_measured_against_the_domain(gap, count):
    net = ring([1, 2])  # its size is about 5
    net[:, -1, 1] = -gap
    assert len(seams(net)) == count


LENS = [[[0, 0], [0, 0]], [[1, -1], [1, 1]], [[2, 0], [2, 0]]]
CRESCENT = ring([1, 2])
CRESCENT[:, [0, -1]] = 1.5, 0  # both ends collapse, to the same point
BULGED = ring([1, 1.5, 2])
BULGED[1, -1, 1] = -0.1  # the two sides share only their ends
OPEN = {
    "nearly closed": ring([1, 2], 0.999),
    "sector": ring([0, 1], 0.75),
    "lens": LENS,
    "crescent": CRESCENT,
    "bulged": BULGED,
    "thin arc": ring([1, 1 + 1e-8], 0.5),
    "thin wedge": [[[0, 0], [0, 1e-8]], [[1, 0], [1, 2e-8]]],
    "short side": [[[0, 0], [0, 1e-6]], [[100, 0], [100, 0.1]]],
}


@pytest.mark.parametrize("name", OPEN)
def test_no_false_alarm(name):
    assert seams(OPEN[name], 2) == seams(extruded(np.array(OPEN[name], dtype=float))) == []


def test_a_thin_slanted_wall_has_only_its_seam():
    base = ring([1, 1 + 2e-4])
    cone = np.stack([np.insert(base * s, 2, z, axis=-1) for s, z in ((1, 0), (0.5, 0.01))], axis=2)
    assert heads(seams(cone, 2)) == ["sides 3 and 4 coincide"]


def test_an_interval_has_no_seam():
    assert seams([[0], [0.1], [1]], 2) == []
