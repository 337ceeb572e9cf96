"""Domains of several patches, turned, mirrored and renumbered at random."""

from itertools import product

import numpy as np

ARC = 0.5**0.5


def cube(corners):
    """The multilinear patch with these corners."""
    dim = len(corners[0])
    return {"degree": [1] * dim, "knots": [[0, 0, 1, 1]] * dim, "control_points": corners}


def blocks(*lines):
    """The boxes between some lines in each direction."""
    spans = [list(zip(line, line[1:], strict=False)) for line in lines]
    return [cube([corner[::-1] for corner in product(*box[::-1])]) for box in product(*spans)]


def joined(*lines):
    """The same as one patch, which is only C⁰ across the lines."""
    return {
        "degree": [1] * len(lines),
        "knots": [[line[0], *line, line[-1]] for line in lines],
        "control_points": [corner[::-1] for corner in product(*lines[::-1])],
    }


def star(count, height=None):
    """A polygon of this many quadrilaterals round the origin, or a prism over it."""
    angles = np.pi * np.arange(2 * count + 1) / count + 0.1
    rim = (
        np.array([np.cos(angles), np.sin(angles)]).T
        * (1 + 0.6 * (np.arange(len(angles)) % 2))[:, None]
    )
    quads = [[(0, 0), rim[2 * n], rim[2 * n + 2], rim[2 * n + 1]] for n in range(count)]
    return [
        cube([(*p, z) for z in (0, height) for p in quad] if height else quad) for quad in quads
    ]


def polar(radius=1.0, quarters=range(4), height=None):
    """Quarters of a disk or a cylinder as one patch, whose side 1 is collapsed."""
    square = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0)]
    rim, count = square[2 * quarters[0] : 2 * quarters[-1] + 3], len(quarters)
    points = [(r * x, r * y) for x, y in rim for r in (0, radius)]
    weights = [(1, ARC)[n % 2] for n in range(len(rim)) for _ in (0, 1)]
    knots = [[0, 0, 1, 1], [0, *np.repeat(range(count + 1), 2).tolist(), count]]
    if height:
        points, weights = [(*p, z) for z in (0, height) for p in points], weights * 2
        knots.append([0, 0, 1, 1])
    degree = [1, 2, 1][: len(knots)]
    return {"degree": degree, "knots": knots, "control_points": points, "weights": weights}


def turned(patch, random):
    """The same map with its parameters swapped, mirrored and rescaled."""
    degree, knots = patch["degree"], [np.array(t, dtype=float) for t in patch["knots"]]
    sizes = [len(t) - p - 1 for t, p in zip(knots, degree, strict=True)]
    order, places = (
        random.permutation(len(sizes)),
        np.arange(np.prod(sizes)).reshape(sizes, order="F"),
    )
    for k in np.flatnonzero(random.integers(2, size=len(sizes))):
        places, knots[k] = np.flip(places, k), -knots[k][::-1]
    places = places.transpose(order).ravel("F")
    result = {
        "degree": [degree[k] for k in order],
        "knots": [knots[k] * random.choice([1, 0.3, 8]) for k in order],
        "control_points": np.array(patch["control_points"], dtype=float)[places],
    }
    return result | ({"weights": np.array(patch["weights"])[places]} if "weights" in patch else {})


def shuffled(patches, seed):
    random = np.random.default_rng(seed)
    return {"patches": [turned(patches[n], random) for n in random.permutation(len(patches))]}
