"""The map F from the parameter domain to the physical one, and its evaluation.

A `Geometry` holds the map, of degree g. A `Chart` expands it on some elements in their own
coordinates ξ in (0, 1)^d, so that tiny elements lose no digits. It gives the map's values at any
points of those elements as a `Frame`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np

from thbcore.expressions.bounds import Interval
from thbcore.expressions.tracing import traced
from thbcore.splines import tensor
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.geometry.nets import bezier_nets
from thbcore.splines.geometry.patch import Patch
from thbcore.splines.gluing import Gluing
from thbcore.splines.mesh import CellList, Mesh
from thbcore.splines.quadrature.pieces import Pieces, lattice, powers
from thbcore.support import pointwise
from thbcore.support.arrays import EPS, Bools, Floats, Ints
from thbcore.support.pointwise import Entry


@cache
def _differences(degree: int, order: int) -> Floats:
    return comb(degree, order) * np.diff(np.eye(degree + 1), order, axis=0)


def _taylor(degree: int, place: Ints, count: Ints) -> Floats:
    """Matrices [cells, g + 1, g + 1] from Bézier points to monomial coefficients on a subinterval.

    It is number `place` of `count` equal parts of (0, 1). Both its start t and 1 - t come from
    integers, so a cell near either end keeps all its digits.
    """
    t, s = place / count, (count - place) / count
    table, bernstein = np.empty((degree + 1, degree + 1, len(t))), np.zeros((degree + 2, len(t)))
    bernstein[0] = 1
    for order in range(degree, -1, -1):
        known = bernstein[: degree - order + 1].copy()
        table[order] = np.einsum("in,ij->jn", known, _differences(degree, order))
        table[order] *= (1.0 / count) ** order
        bernstein[: len(known)] *= s
        bernstein[1 : len(known) + 1] += known * t
    return table.transpose(2, 0, 1)


@traced
def _quotient(x: list[Entry], rows: pointwise.Matrix) -> tuple[list[Floats], pointwise.Matrix]:
    """The point x and its Jacobian, from homogeneous coordinates whose last is the weight."""
    scale = 1 / x[-1]
    x = [value * scale for value in x[:-1]]
    return x, [
        [(entry - value * w) * scale for entry, w in zip(row, rows[-1], strict=True)]
        for value, row in zip(x, rows, strict=False)
    ]


@dataclass(frozen=True)
class Chart:
    """The map on some elements, as polynomials in their own coordinates."""

    geometry: "Geometry"
    nets: Floats  # [components, Π(g + 1), elements] monomial coefficients
    widths: Floats  # [d, elements] the side lengths in the parameter domain
    shares: Floats  # [d, elements] the side lengths relative to the whole domain
    patch_index: Ints  # [elements] the patch, counted from 0

    @property
    def _is_rational(self) -> bool:
        return len(self.nets) > self.geometry.space_dim

    def at(self, pieces: Pieces, hessian: bool | None = None) -> Frame:
        """The map on some pieces, whose owners are positions among the chart's elements.

        Args:
            hessian: whether its second derivatives are needed. By default they are taken only on a
                surface or a curve, where data may depend on the curvature.
        """
        dim, slopes = self.geometry.dim, self.geometry.affine
        if slopes is None:
            is_embedded = dim < self.geometry.space_dim
            return self._curved(pieces, is_embedded if hessian is None else hessian)
        patch_index = self.patch_index[pieces.owner]
        widths = self.widths[:, None, pieces.owner]
        jacobian = [
            [row[a][patch_index] * widths[a] if row[a].any() else 0.0 for a in range(dim)]
            for row in slopes
        ]
        shifts = pointwise.times(jacobian, [pieces.coordinate(k) for k in range(dim)])
        origin = self.nets[:, 0, pieces.owner]
        if self._is_rational:
            origin = origin[:-1] / origin[-1]
        x = [o + shift for o, shift in zip(origin, shifts, strict=True)]
        return Frame(jacobian, {}, (), (), pieces, x, patch_index)

    def variables(self, elements: Ints, local: Floats) -> list[Floats]:
        """The physical coordinates and the patch number from 1, at points ξ [d, n] of elements."""
        values = self.nets.take(elements, axis=-1)
        for t, degree in zip(local, self.geometry.mesh.degree, strict=True):
            line = values.reshape(len(values), -1, degree + 1, len(elements))
            values = line[:, :, degree]
            for j in range(degree - 1, -1, -1):
                values = values * t + line[:, :, j]
        x = values[:-1, 0] / values[-1, 0] if self._is_rational else values[:, 0]
        return [*x, self.patch_index[elements] + 1.0]

    def _curved(self, pieces: Pieces, second: bool) -> Frame:
        """The frame of a map that is not affine, with second derivatives if `second` is set."""
        dim, degree = self.geometry.dim, self.geometry.mesh.degree
        nets = list(self.nets.take(pieces.owner, axis=-1))
        evaluate, is_rational = pieces.evaluator(degree, powers), self._is_rational

        def derive(*along: int) -> list[Entry]:
            if any(along.count(k) > degree[k] for k in along):
                return [0.0] * len(nets)
            if is_rational or len(along) == 2:
                return [evaluate(net, *along) for net in nets]
            return [pieces.evaluate(net, degree, *along, family=powers) for net in nets]

        bends = {(a, b): derive(a, b) for b in range(dim if second else 0) for a in range(b + 1)}
        x, rows = derive(), pointwise.transpose([derive(a) for a in range(dim)])
        weight = [x[-1], *rows[-1]] if is_rational else []
        if weight:
            x, rows = _quotient(x, rows)
        grid = [value.reshape(*pieces.rule.shape[::-1], len(pieces)) for value in x]
        patch_index, eps = self.patch_index[pieces.owner], self.geometry.eps
        return Frame(rows, bends, weight, x if weight else (), pieces, grid, patch_index, eps)


class Geometry:
    """The maps of all patches of a domain, on one mesh.

    Attributes:
        dim, space_dim: the numbers of the parameters and of the coordinates.
        mesh: the elements on which the map is polynomial or rational.
        affine: the Jacobians [d, d, patches] if each is constant, else None.
        box: bounds on each physical coordinate, and on the patch number.
        size: the longest side of the box round the domain.
        eps: the relative round-off of a point. The map is expanded in powers, and at a high degree
            these magnify it.
        round_off: how far a computed point may lie from the true image of its parameters.
        seam_smoothness: [d] the order of continuity of THB maps at the knots of their finer levels.
    """

    def __init__(self, patches: Sequence[Patch], gluing: Gluing | None = None) -> None:
        self.dim, self.space_dim = len(patches[0].degree), len(patches[0].control_points[0])
        self.mesh, self._nets = bezier_nets(patches, gluing or Gluing(self.dim, len(patches)))
        coordinates = np.vstack([patch.control_points for patch in patches]).T[:, None]
        self.box = [Interval(c.min(axis=1), c.max(axis=1)) for c in coordinates]
        self.box.append(Interval(np.ones(1), np.full(1, float(len(patches)))))
        self.size = float(np.ptp(coordinates, axis=2).max())
        self.eps = EPS * 3.0 ** max(max(self.mesh.degree) - 4, 0)
        self.round_off = 4 * self.eps * float(abs(coordinates).max())
        thb_degrees = [patch.degree for patch in patches if patch.boxes]
        least = np.min(thb_degrees or [self.mesh.degree], axis=0)
        # An interface may turn one direction into another.
        self.seam_smoothness = (np.minimum(least, least.min()) if gluing else least) - 1
        self.affine: Floats | None = None
        if not any(np.ptp(patch.weights or [1.0]) for patch in patches):
            pieces = Pieces.whole(lattice(tuple(g + 1 for g in self.mesh.degree)), len(self.mesh))
            slopes: Floats = np.array(self.chart(self.mesh).at(pieces).jacobian)
            slopes /= self.mesh.widths().T[:, None]
            first = slopes[:, :, :1, np.unique(self.mesh.patch_index, return_index=True)[1]]
            # Far from the origin, or across a thin patch, the control points have fewer digits.
            lengths = np.ptp(self.mesh.corners, axis=0).T[:, None]
            noise = 1e-13 * abs(first).max(axis=0) + self.round_off / lengths
            patch_index = self.mesh.patch_index
            if (abs(slopes - first[..., patch_index]) <= noise[..., patch_index]).all():
                self.affine = np.where(abs(first) <= noise, 0.0, first)[:, :, 0]

    def host(self, mesh: CellList, elements: Ints | slice) -> Ints:
        """For some elements of a mesh, the element of the map that holds the low corner of each."""
        depth = self.mesh.levels - 1
        level = np.minimum(mesh.level[elements], depth)
        index = mesh.index[elements] // (mesh.split ** (mesh.level[elements] - level))[:, None]
        per_span = np.stack([knots.cells_per_span[level] for knots in mesh.knots], axis=1)
        cell = self.mesh.find(np.full(len(level), depth), (index << depth) // per_span)
        return self.mesh.element_of_cell[cell]

    def corners(self, patch_index: Ints) -> Floats:
        """The low and the high corner [2, d, n] of the parameter domains of some patches."""
        return self.mesh.corners[:, patch_index].swapaxes(1, 2)

    def variables(self, parameters: Floats, patch_index: Ints) -> list[Floats]:
        """The physical coordinates and the patch number from 1, at parameters [d, n] of patches."""
        inside = parameters.clip(*self.corners(patch_index))
        owner, local = self.mesh.locate(inside.T, patch_index + 1)
        return self.chart(self.mesh).variables(owner, local.T)

    def frame(self, parameters: Floats, patch_index: Ints) -> Frame:
        """The map at parameters [d, n] of patches. The owners are elements of the map."""
        inside = parameters.clip(*self.corners(patch_index))
        return self.chart(self.mesh).at(Pieces.at(*self.mesh.locate(inside.T, patch_index + 1)))

    def normals(self, parameters: Floats, sides: Ints) -> Floats:
        """[d, n] the outer unit normal at parameters [d, n] on the sides [n], counted from 0."""
        patch_index, faces = np.divmod(sides, 2 * self.dim)
        frame = self.frame(parameters, patch_index)
        normals = frame.stacked(frame.inverse)[faces // 2, :, 0, np.arange(len(sides))].T
        with np.errstate(all="ignore"):  # a collapsed face has no normal
            return np.nan_to_num(normals * (2 * (faces % 2) - 1) / np.linalg.norm(normals, axis=0))

    def straddling(self, mesh: Mesh) -> Bools:
        """Whether each element of a mesh extends over more than one element of the map."""
        parts = 2 ** self.mesh.level[self.host(mesh, slice(None))]
        return np.any([knots.cells_per_span[mesh.level] % parts for knots in mesh.knots], axis=0)

    def chart(self, mesh: CellList, elements: Ints | slice = slice(None)) -> Chart:
        """The map on some elements of a mesh, each of which must lie in one element of the map."""
        host, level, index = self.host(mesh, elements), mesh.level[elements], mesh.index[elements]
        factors: list[tensor.Factor] = []
        for k, (knots, degree) in enumerate(zip(mesh.knots, self.mesh.degree, strict=True)):
            count = knots.cells_per_span[level] >> self.mesh.level[host]
            factors.append((_taylor(degree, index[:, k] % count, count), np.arange(len(host))))
        nets = [tensor.apply(factors, net.take(host, axis=-1)) for net in self._nets]
        widths, shares = mesh.widths(elements).T, mesh.shares(elements).T
        return Chart(self, np.array(nets), widths, shares, mesh.patch_index[elements])
