"""Looking a problem over before any work: folds of the map, kinks of the solution."""

from math import prod

import numpy as np

from thbcore.arrays import Floats, batches
from thbcore.errors import InputError
from thbcore.problem.expression import SWITCHES, Node, Program, derivative, ordered
from thbcore.problem.geometry import Frame, Geometry
from thbcore.quadrature.pieces import Pieces, lattice

FLAT_JACOBIAN = 1e-6  # relative to the element's largest; files carry about seven digits


def survey(geometry: Geometry, points: int = 4096) -> Frame:
    """The map at scattered inner points, the same ones every time."""
    random = np.random.default_rng(0)
    owner = np.sort(random.integers(len(geometry.mesh), size=points))
    elements, owner = np.unique(owner, return_inverse=True)
    pieces = Pieces.at(owner, random.uniform(1e-4, 1 - 1e-4, (points, geometry.dim)))
    return geometry.chart(geometry.mesh, elements).at(pieces)


def find_degeneracy(geometry: Geometry) -> str | None:
    """A place where det J vanishes, or None. A map whose det J changes sign is refused."""
    mesh, dim = geometry.mesh, geometry.dim
    per_direction = max((2e5 / len(mesh)) ** (1 / dim), min(2 * max(mesh.degree), 1e4 ** (1 / dim)))
    rule = lattice((2 * int(min(per_direction, 32768 ** (1 / dim), 256) / 2) + 1,) * dim)
    places: dict[int, str] = {}
    volumes = {1: 0.0, -1: 0.0}
    for batch in batches(len(mesh), 2**18 // len(rule.product)):
        chart = geometry.chart(mesh, batch)
        frame = chart.at(Pieces.whole(rule, batch.stop - batch.start))
        with np.errstate(all="ignore"):
            det = np.broadcast_to(frame.determinant, frame.pieces.weights.shape)
            largest = abs(det).max(axis=0)
            columns = zip(*frame.jacobian, strict=True)
            extent = prod(sum(abs(entry) for entry in column) for column in columns)
            solid = (abs(det) > 1e-12 * extent).any(axis=0) & (largest > 1e-100) & (largest < 1e100)
        if not solid.all():
            place = frame.place(~solid)
            raise InputError(f"the map has no volume, or none that doubles can hold, near {place}")
        sign = np.where(abs(det) <= FLAT_JACOBIAN * largest, 0, np.sign(det))
        for value in (-1, 0, 1):
            if value not in places and (sign == value).any():
                where = (sign == value) & (value * det >= (value * det).max() * abs(value))
                point, element = np.argwhere(where)[0]
                local = np.unravel_index(point, rule.shape, order="F")
                low, high = (corner[batch][element] for corner in mesh.bounds())
                parameter = low + (high - low) * rule.nodes[0][list(local)]
                words = ", ".join(f"{t:.4g}" for t in parameter)
                places[value] = f"x = {frame.place(where)}, parameter ({words})"
            if value:
                volumes[value] += float(np.maximum(value * det, 0).sum())
    if 1 in places and -1 in places:
        rarer = min(volumes, key=volumes.__getitem__)
        raise InputError(f"the map folds: its Jacobian changes sign near {places[rarer]}")
    return places.get(0)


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
