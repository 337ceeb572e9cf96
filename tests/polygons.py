"""Random simple polygons, and a run on each. `python tests/polygons.py 0 200` checks some seeds."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import thbcore


def _cross(a, b):
    return (np.conj(a) * b).imag


def untangled(points):
    """The polygon through some points, with crossing edges exchanged until none is left."""
    count, crossed = len(points), True
    while crossed:
        crossed = False
        for i in range(count):
            for j in range(i + 2, count - (i == 0)):
                a, b, c, d = points[[i, i + 1, j, (j + 1) % count]]
                if (
                    _cross(b - a, c - a) * _cross(b - a, d - a) < 0
                    and _cross(d - c, a - c) * _cross(d - c, b - c) < 0
                ):
                    points[i + 1 : j + 1], crossed = points[j:i:-1].copy(), True
    return points


def random_polygon(seed):
    """The vertices, as complex numbers, of a star, a tour through points, or a skyline."""
    random = np.random.default_rng(seed)
    count = int(random.integers(3, 11))
    if seed % 3 == 0:
        angles = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.45, count)) / count
        points = random.uniform(0.2, 1, count) * np.exp(1j * angles)
    elif seed % 3 == 1:
        points = untangled(random.uniform(-1, 1, count) + 1j * random.uniform(-1, 1, count))
    else:
        heights = random.integers(1, 4, count // 2 + 1)
        roof = [x + 1j * h for n, h in enumerate(heights) for x in (n, n + 1)]
        points = np.array([0, *dict.fromkeys(roof), len(heights)])
    if random.random() < 0.5:  # a vertex inside a straight edge
        n = random.integers(1, len(points))
        points = np.insert(points, n, points[n - 1] + (points[n] - points[n - 1]) / 3)
    if random.random() < 0.5:
        points = (points + 3 * random.normal()) * np.exp(random.normal() * (3 + 2j))
    return np.roll(points[:: random.choice([1, -1])], random.integers(count))


def as_geometry(points):
    return {"shape": "polygon", "vertices": np.transpose([points.real, points.imag]).tolist()}


def area_of(points):
    return abs(_cross(points - points[0], np.roll(points, -1) - points[0]).sum()) / 2


def check(seed, folder):
    """The area is exact, a linear solution is reproduced, and no statement fails."""
    points, random = random_polygon(seed), np.random.default_rng(seed)
    area, geometry = area_of(points), as_geometry(points)
    sides = {"sides": [f"edge{n + 1}" for n in range(len(points)) if random.random() < 0.5]}
    linear = {"solution": "1 + 3x - 4y", "neumann": sides | {"flux": "3nx - 4ny"}}
    with warnings.catch_warnings(action="error"):
        case = thbcore.make_case(problem={"geometry": geometry, **linear}, elements=1)
        solution = thbcore.solve(case, thbcore.first_mesh(case))
        assert abs(solution.energy / (25 * area) - 1) < 1e-8, seed
        assert abs(thbcore.integrate(lambda at: 1, case, solution.mesh).sum() / area - 1) < 1e-12
        inside = solution.position([0.3, 0.6], patch=1)[0]
        value, size = solution.value([0.3, 0.6], patch=1)[0], 1 + abs(points).max()
        assert abs(value - (1 + inside @ [3, -4])) < 1e-8 * size, seed

        keys = {"elements": 1, "stop": {"max_iterations": 3}, "reference": False}
        case = thbcore.make_case(problem={"geometry": geometry, "source": 1}, **keys)
        statements = thbcore.verify(thbcore.run(case, Path(folder) / "run.h5").path)["statements"]
    assert not [name for name, s in statements.items() if s["status"] == "fails"], seed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(*map(int, sys.argv[1:])):
            check(number, scratch)
