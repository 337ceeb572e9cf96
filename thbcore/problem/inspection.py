"""Looking a problem over before any work: folds of the map, kinks of the solution."""

import numpy as np

from thbcore.expressions.graph import SWITCHES, Node, Program, derivative, ordered
from thbcore.geometry.maps import Frame, Geometry
from thbcore.quadrature.pieces import Pieces
from thbcore.support.arrays import Floats


def survey(geometry: Geometry, points: int = 4096) -> Frame:
    """The map at scattered inner points, the same ones every time."""
    random = np.random.default_rng(0)
    owner = np.sort(random.integers(len(geometry.mesh), size=points))
    elements, owner = np.unique(owner, return_inverse=True)
    pieces = Pieces.at(owner, random.uniform(1e-4, 1 - 1e-4, (points, geometry.dim)))
    return geometry.chart(geometry.mesh, elements).at(pieces)


def has_kink(frame: Frame, flux: list[Node]) -> str | None:
    """A place where the normal flux of a piecewise solution jumps, or None.

    Its divergence then holds a measure that no derivative taken piece by piece can see.
    """
    points = frame.points()[:, 0]
    dim = len(points)
    fluxes = Program(dict(enumerate(flux)))

    def vectors(program: Program, x: Floats) -> Floats:
        return np.array([np.broadcast_to(v, x.shape[1:]) for v in program(list(x)).values()])

    for switch in [node for node in ordered(flux) if node.operation in SWITCHES][:16]:
        state = Program({0: switch})
        side = vectors(state, points)[0] > 0
        if side.all() or not side.any():
            continue
        # Pair points with their nearest one across the switch, and close in on it.
        a, b = points[:, side][:, :: max(side.sum() // 256, 1)], points[:, ~side]
        distance = np.square(a[:, :, None] - b[:, None]).sum(axis=0)
        near = np.argsort(distance.min(axis=1))[:16]
        a, b = a[:, near], b[:, distance.argmin(axis=1)[near]]
        level = switch.arguments[0] - switch.arguments[1]
        normals = Program({i: derivative(level, i) for i in range(dim)})
        jumps = []
        for step in range(1, 37):
            middle = (a + b) / 2
            on_a = vectors(state, middle)[0] > 0
            a, b = np.where(on_a, middle, a), np.where(on_a, b, middle)
            if step % 18 == 0:
                jump = vectors(fluxes, a) - vectors(fluxes, b)
                normal = vectors(normals, a)
                with np.errstate(all="ignore"):
                    jumps.append(abs((jump * normal).sum(axis=0)) / np.linalg.norm(normal, axis=0))
        # A continuous flux, however steep, closes its gap as the points meet.
        stays = jumps[1] > np.maximum(0.9 * jumps[0], 1e-7 * abs(vectors(fluxes, points)).mean())
        if stays.any():
            return "(" + ", ".join(f"{value:.4g}" for value in a[:, stays][:, 0]) + ")"
    return None
