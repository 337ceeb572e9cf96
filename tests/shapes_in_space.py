"""Surfaces and curves for the tests of pictures, as values of the key `geometry`."""

from itertools import product

import numpy as np

_ROUND = np.array([[1, 0], [1, 1], [0, 1]])  # the control points of a quarter of a circle
_WEIGHTS = np.array([1, 0.5**0.5, 1])
_QUARTERS = [_ROUND @ np.linalg.matrix_power([[0, 1], [-1, 0]], n) for n in range(4)]


def _patch(degree, points, weights=None):
    knots = [[0] * (p + 1) + [1] * (p + 1) for p in degree]
    keys = {"degree": degree, "knots": knots, "control_points": np.array(points, float).tolist()}
    return keys if weights is None else keys | {"weights": np.ravel(weights).tolist()}


def flat(origin, u, v):
    """A parallelogram with the edges u and v."""
    return _patch([1, 1], [np.add(origin, np.dot([s, t], [u, v])) for t in (0, 1) for s in (0, 1)])


def _turned(quarter, profile, weights):
    """A curve of points (r, z), turned round the z axis through a quarter of a circle."""
    points = [[*(r * point), z] for r, z in profile for point in quarter]
    return _patch([2, len(profile) - 1], points, np.outer(weights, _WEIGHTS))


_X, _Y, _Z = _AXES = np.eye(3)
SHAPES = {
    "sphere": {"shape": "sphere"},
    "cylinder": {"patches": [_turned(q, [(1, 0), (1, 1.5)], [1, 1]) for q in _QUARTERS[:3]]},
    "angle": {"patches": [flat(0, _X, _Y), flat(0, _Y, _Z)]},
    "cube": {
        "patches": [
            flat(end * _AXES[k], _AXES[k - 1], _AXES[k - 2]) for k in range(3) for end in (0, 1)
        ]
    },
    "torus": {
        "patches": [_turned(a, [2, 0] + 0.8 * b, _WEIGHTS) for a, b in product(_QUARTERS, repeat=2)]
    },
    "tilted": flat(0, [1, 0.6, 0.5], [-0.6, 1, 0]),
    "circle": {"patches": [_patch([2], q, _WEIGHTS) for q in _QUARTERS]},
    "helix": {
        "patches": [
            _patch([2], np.column_stack([_QUARTERS[n % 4], (n + np.arange(3) / 2) / 4]), _WEIGHTS)
            for n in range(8)
        ]
    },
}
