"""The section of a solid with a plane, on any number of patches.

Each element that the plane meets is divided into small boxes, on whose edges the map is taken as
linear. The plane then cuts a box in a convex polygon with up to six corners, a *tile*.
"""

from dataclasses import dataclass

import numpy as np

from thbcore.adaptivity.spline import Spline
from thbcore.expressions.grammar import parse, uses_normal
from thbcore.expressions.graph import derivative
from thbcore.expressions.program import Program
from thbcore.output.figures.quantities import OWN, Quantity
from thbcore.splines.quadrature.pieces import Pieces, lattice
from thbcore.support.arrays import Floats, Ints, multi_indices
from thbcore.support.errors import InputError, at, excerpt

TILES = 10_000  # about so many tiles make a picture


@dataclass(frozen=True)
class Plane:
    """The points x with normal · x = offset."""

    normal: Floats  # [3], of length 1
    offset: float
    text: str  # its equation, for a title

    @classmethod
    def parsed(cls, text: str) -> "Plane":
        """The plane with an equation such as "z = 0.5" or "x + y = 1"."""
        with at("cut"):
            sides = str(text).replace("==", "=").split("=")
            if len(sides) != 2:
                found = excerpt(text)
                raise InputError(f"expected the equation of a plane, such as z=0.5, not {found}")
            gap = parse(sides[0], 3) - parse(sides[1], 3)
            slopes = [derivative(gap, k) for k in range(3)]
            normal = np.array([slope.value if slope.constant else np.nan for slope in slopes])
            if not (length := np.linalg.norm(normal)) > 0 or uses_normal(gap, 3):
                raise InputError(f"{excerpt(text)} is not the equation of a plane")
        at_origin = np.ravel(Program([gap])(list(np.zeros((4, 1))))[0])[0]
        return cls(normal / length, float(-at_origin / length), " = ".join(map(str.strip, sides)))

    @classmethod
    def level(cls, z: float) -> "Plane":
        """The plane of constant z, rounded to what its title shows."""
        return cls(np.array([0.0, 0.0, 1.0]), float(f"{z:.4g}"), f"z = {z:.4g}".replace("-", "−"))

    @property
    def axes(self) -> tuple[Floats, tuple[str, str]]:
        """[2, 3] the unit vectors to the right and upward on the page, and their labels."""
        if np.count_nonzero(self.normal) == 1:
            others = np.flatnonzero(self.normal == 0)
            return np.eye(3)[others], (f"${'xyz'[others[0]]}$", f"${'xyz'[others[1]]}$")
        right = np.cross([0, 0, 1], self.normal) / np.linalg.norm(self.normal[:2])
        upward = "$z$" if self.normal[2] == 0 else "distance in the plane"
        return np.array([right, np.cross(self.normal, right)]), ("distance in the plane", upward)


@dataclass(frozen=True)
class Section:
    """What a plane shows of a spline and its mesh, in the plane's own coordinates."""

    tiles: Floats  # [tiles, 6, 2]; one with fewer corners repeats some
    elements: Ints  # [tiles] the element in which each lies
    values: Floats  # [tiles] the mean of the quantity on each
    lines: Floats  # [lines, 2, 2] the edges of tiles that lie on faces of elements
    line_elements: Ints  # [lines]


def _on_lattice(spline: Spline, elements: Ints, count: int, shown: Quantity = OWN) -> Floats:
    """[elements, count³, 7] the physical point, the value there and the local coordinates."""
    pieces = Pieces.whole(lattice((count,) * 3), len(spline.mesh))[elements]
    frame, values = shown.on(spline, pieces)
    local = [pieces.flat(pieces.coordinate(k)) for k in range(3)]
    return np.array(np.broadcast_arrays(*frame.points(), values, *local)).T


def level_planes(spline: Spline, count: int) -> list[Plane]:
    """Some equally spaced planes of constant z through a solid."""
    z = _on_lattice(spline, np.arange(len(spline.mesh)), 2)[..., 2]
    return [Plane.level(z.min() + np.ptp(z) * (n + 1) / (count + 1)) for n in range(count)]


def _box_edges(count: int) -> Ints:
    """[boxes, 12, 2] the numbers of the two ends of each edge of each box in a lattice."""
    strides, corners = count ** np.arange(3), multi_indices((2, 2, 2))
    edges = [(c @ strides, c @ strides + strides[k]) for c in corners for k in range(3) if not c[k]]
    return (multi_indices((count - 1,) * 3) @ strides)[:, None, None] + np.array(edges)


def section(spline: Spline, plane: Plane, shown: Quantity = OWN) -> Section:
    """The section of a spline on a solid. A plane along faces shows the elements on one side."""
    if spline.mesh.dim != 3:
        raise InputError(f"cut: a plane cuts a solid, and this domain has d = {spline.mesh.dim}")
    points = _on_lattice(spline, np.arange(len(spline.mesh)), 3)
    heights = points[..., :3] @ plane.normal - plane.offset
    round_off = 1e-14 * (abs(heights).max() + abs(plane.offset))
    sign = 1 if heights.max() > round_off else -1
    low, high = (sign * heights).min(axis=1), (sign * heights).max(axis=1)
    # A curved element may bulge beyond these few points.
    elements = np.flatnonzero((low - (high - low) / 8 <= round_off) & (high + (high - low) / 8 > 0))
    misses = InputError(f"cut: the plane {plane.text} misses the domain")
    if not len(elements):
        raise misses
    count = int(np.clip(np.sqrt(TILES / len(elements)), 1, 12)) + 1
    points = _on_lattice(spline, elements, count, shown)
    heights, edges = sign * (points[..., :3] @ plane.normal - plane.offset), _box_edges(count)
    above = (heights > round_off)[:, edges]
    crossing = above[..., 0] != above[..., 1]
    owner, box = np.nonzero(crossing.any(axis=2))
    if not len(owner):
        raise misses
    at_ends, crossing = (owner[:, None, None], edges[box]), crossing[owner, box]
    ends, (a, b) = points[at_ends], heights[at_ends].T
    share = np.clip(a / np.where(a == b, 1, a - b), 0, 1).T[..., None]
    corners = ends[:, :, 0] + share * (ends[:, :, 1] - ends[:, :, 0])
    mean = (corners * crossing[..., None]).sum(axis=1) / crossing.sum(axis=1)[:, None]

    # The corners of a tile are put in order round its centre, and the last one fills up to six.
    page = plane.axes[0].T
    around = (corners - mean[:, None])[..., :3] @ page
    order = np.argsort(np.where(crossing, np.arctan2(around[..., 1], around[..., 0]), 9), axis=1)
    filled = np.minimum(np.arange(6), crossing.sum(axis=1)[:, None] - 1)
    order = np.take_along_axis(order, filled, axis=1)
    corners = np.take_along_axis(corners, order[..., None], axis=1)
    tiles, local = corners[..., :3] @ page, corners[..., 4:]
    following = np.roll(local, -1, axis=1)
    # A face that lies in the plane itself is no edge of the section.
    on_face = (local == following) & (local % 1 == 0) & (np.ptp(local, axis=1) > 1e-9)[:, None]
    is_line = on_face.any(axis=2) & (local != following).any(axis=2)
    lines = np.stack([tiles, np.roll(tiles, -1, axis=1)], axis=2)[is_line]
    elements = elements[owner]
    return Section(tiles, elements, mean[:, 3], lines, elements[np.nonzero(is_line)[0]])
