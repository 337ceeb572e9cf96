"""Looking a map over before any work."""

from math import prod

import numpy as np

from thbcore.geometry.maps import Geometry
from thbcore.quadrature.pieces import Pieces, lattice
from thbcore.support.arrays import batches
from thbcore.support.errors import InputError

FLAT_JACOBIAN = 1e-6  # relative to the element's largest; files carry about seven digits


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
