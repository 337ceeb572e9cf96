"""The map F from the parameter domain to the physical one."""

from dataclasses import dataclass
from functools import cache, cached_property
from math import comb

import numpy as np

from thbcore.expressions.bounds import Interval
from thbcore.geometry.patch import Patch
from thbcore.quadrature.pieces import Pieces, lattice, powers
from thbcore.quadrature.warped import Warped
from thbcore.splines import tensor
from thbcore.splines.knots import Knots
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support import limits, pointwise
from thbcore.support.arrays import EPS, Bools, Floats, Ints
from thbcore.support.errors import InputError


def _patch_knots(degree: int, vector: tuple[float, ...]) -> Knots:
    breaks, repeats = np.unique(vector, return_counts=True)
    return Knots(degree, tuple(breaks.tolist()), tuple(repeats[1:-1].tolist()))


def _patch_mesh(patch: Patch) -> tuple[Mesh, Bools]:
    """The mesh that holds the boxes of a THB map, and its cells that lie in a box of their level.

    A box may hold some children of a cell and not others; a mesh cannot.
    """
    mesh = Mesh([_patch_knots(*pair) for pair in zip(patch.degree, patch.knots, strict=True)])
    boxes = np.array(patch.boxes, dtype=np.int64).reshape(-1, 1 + 2 * mesh.dim)

    def meets_box(level: int, deeper: int) -> Bools:
        index = mesh.cell_index[mesh.cell_level == level]
        found = np.zeros(len(index), dtype=bool)
        for box in boxes[boxes[:, 0] >= level + deeper]:
            low, high = np.split(box[1:], 2)
            shift = box[0] - level
            found |= ((index >= low >> shift) & (index <= (high - 1) >> shift)).all(axis=1)
        return found

    member = [np.ones(len(mesh), dtype=bool)]
    for level in range(boxes[:, 0].max(initial=0)):
        marked = np.flatnonzero(mesh.level == level)[meets_box(level, 1)]
        if len(mesh) + len(marked) * 2**mesh.dim > limits.FIRST_MESH // 8:
            raise InputError(f"the THB map has more than {limits.FIRST_MESH // 8} elements")
        mesh = mesh.subdivide(marked)
        member.append(meets_box(level + 1, 0))
    return mesh, np.concatenate(member)


def _bezier_nets(patch: Patch) -> tuple[Mesh, Floats]:
    """The map's own mesh, and homogeneous Bézier points [components, Π(g + 1), elements]."""
    mesh, member = _patch_mesh(patch)
    space = Space(mesh)
    covered = mesh.refined.copy()
    covered[mesh.parent[~member]] = False

    def fills_support(cells: Bools) -> Bools:
        counts = np.bincount(space.cell_carriers[cells].ravel(), minlength=len(space.inside))
        return counts == space.support_cells

    inside = fills_support(member)
    active = np.flatnonzero(inside & ~fills_support(covered))
    points = np.array(patch.control_points).T
    if points.shape[1] != len(active):
        raise InputError(
            f"the basis has {len(active)} functions but {points.shape[1]} control points"
        )
    if patch.weights is not None:
        points = np.vstack([points * patch.weights, patch.weights])
    factors = [(line.bezier, line.kind[mesh.cells]) for line in space.intervals]
    nets = []
    for component in points:
        values = np.zeros(len(inside))
        values[active] = component
        local = space.spread(values, inside)[space.cell_carriers[mesh.cells]]
        nets.append(tensor.apply(factors, local.T))
    return mesh, np.array(nets)


@cache
def _differences(degree: int, order: int) -> Floats:
    return comb(degree, order) * np.diff(np.eye(degree + 1), order, axis=0)


def _taylor(degree: int, place: Ints, count: Ints) -> Floats:
    """[cells, g + 1, g + 1] from Bézier points to monomials on part `place` of `count`.

    Both t and 1 - t come from integers, so a cell near either end keeps all its digits.
    """
    t, s = (place / count)[:, None], ((count - place) / count)[:, None]
    table = np.empty((len(place), degree + 1, degree + 1))
    bernstein = np.ones_like(t)
    for order in range(degree, -1, -1):
        table[:, order] = np.einsum("ni,ij->nj", bernstein, _differences(degree, order))
        table[:, order] *= (1.0 / count[:, None]) ** order
        bernstein = np.hstack([bernstein * s, 0 * t]) + np.hstack([0 * t, bernstein * t])
    return table


def in_words(point: Floats, negligible: float = 0.0) -> str:
    """A point for a message."""
    return "(" + ", ".join(f"{t if abs(t) > negligible else 0:.4g}" for t in point) + ")"


@dataclass(frozen=True)
class Frame:
    """The map at the points of some pieces. Derivatives are by the element's coordinates."""

    pieces: Pieces
    x: list[Floats]  # each broadcasts to [n_d, …, n_1, pieces]
    jacobian: pointwise.Matrix  # [i][a] = ∂x_i/∂ξ_a, each [points or 1, pieces] or 0
    hessian: dict[tuple[int, int], list[Floats]]  # [a, b][i] for a ≤ b; empty if affine

    @cached_property
    def _inverted(self) -> tuple[pointwise.Matrix, Floats]:
        with np.errstate(all="ignore"):
            return pointwise.inverse(self.jacobian)

    @property
    def inverse(self) -> pointwise.Matrix:
        """[a][i] = ∂ξ_a/∂x_i."""
        return self._inverted[0]

    @property
    def determinant(self) -> Floats:
        """det J, with its sign."""
        return self._inverted[1]

    @cached_property
    def density(self) -> Floats:
        """|det J|."""
        return abs(self.determinant)

    def points(self) -> Floats:
        """[d, points, pieces]."""
        return np.array([self.pieces.flat(x) for x in self.x])

    def grain(self) -> Floats:
        """[d, pieces] the spacing of doubles, relative to each piece's extent in each direction."""
        if isinstance(self.pieces, Warped):
            spacings = (self.pieces.spacing(v) for v in (self.points(), self.pieces.points))
            return np.maximum(*spacings)
        reach = [np.maximum(abs(x.flat[: len(self.pieces)]), 1e-300) for x in self.x]
        steps = np.zeros(self.pieces.size.shape)
        for row, size in zip(self.jacobian, reach, strict=True):
            for a, entry in enumerate(row):
                if not pointwise.is_zero(entry):
                    extent = abs(entry[len(entry) // 2]) * self.pieces.size[a]
                    steps[a] = np.maximum(steps[a], extent / (size + extent))
        return EPS / np.maximum(steps, EPS)

    def place(self, where: Bools) -> str:
        """The first point at which `where` [points, pieces] holds, in words."""
        points = self.points()
        return in_words(points[:, np.broadcast_to(where, points.shape[1:])][:, 0])


@dataclass(frozen=True)
class Chart:
    """The map on some elements, as polynomials in their own coordinates."""

    geometry: "Geometry"
    nets: Floats  # [components, Π(g + 1), elements] monomial coefficients
    widths: Floats  # [d, elements]

    def at(self, pieces: Pieces, hessian: bool = False) -> Frame:
        """Evaluate on pieces whose owners count the chart's elements."""
        dim, slope = self.geometry.dim, self.geometry.affine
        if slope is None:
            return self._curved(pieces, hessian)
        widths = self.widths[:, None, pieces.owner]
        jacobian = [[row[a] * widths[a] if row[a] else 0.0 for a in range(dim)] for row in slope]
        shifts = pointwise.times(jacobian, [pieces.coordinate(k) for k in range(dim)])
        origin = self.nets[:, 0, pieces.owner]
        if len(origin) > dim:
            origin = origin[:dim] / origin[dim]
        return Frame(
            pieces, [o + shift for o, shift in zip(origin, shifts, strict=True)], jacobian, {}
        )

    def points(self, elements: Ints, local: Floats) -> list[Floats]:
        """The images of single points [d, n], each in the coordinates of its element."""
        values = self.nets.take(elements, axis=-1)
        for t, degree in zip(local, self.geometry.mesh.degree, strict=True):
            line = values.reshape(len(values), -1, degree + 1, len(elements))
            values = line[:, :, degree]
            for j in range(degree - 1, -1, -1):
                values = values * t + line[:, :, j]
        return list(values[:-1, 0] / values[-1, 0] if len(values) > len(local) else values[:, 0])

    def _curved(self, pieces: Pieces, second: bool) -> Frame:
        dim, degree = self.geometry.dim, self.geometry.mesh.degree
        nets = self.nets.take(pieces.owner, axis=-1)
        rational = len(nets) > dim

        def derive(*along: int) -> list[Floats]:
            return [pieces.evaluate(net, degree, *along, family=powers) for net in nets]

        x, first = derive(), [derive(a) for a in range(dim)]
        hessian = {(a, b): derive(a, b) for b in range(dim * second) for a in range(b + 1)}
        if rational:  # the quotient rule, from the derivatives of the weight
            scale = 1 / x.pop()
            slopes = [column.pop() for column in first]
            x = [value * scale for value in x]
            for column, slope in zip(first, slopes, strict=True):
                column[:] = [(column[i] - x[i] * slope) * scale for i in range(dim)]
            for (a, b), bend in hessian.items():
                weight = bend.pop()
                for i in range(dim):
                    bend[i] -= first[a][i] * slopes[b] + first[b][i] * slopes[a] + x[i] * weight
                    bend[i] *= scale
        shape = (*pieces.rule.shape[::-1], len(pieces))
        return Frame(
            pieces, [value.reshape(shape) for value in x], pointwise.transpose(first), hessian
        )


class Geometry:
    """A single patch.

    Attributes:
        mesh: the elements on which the map is polynomial or rational.
        affine: the Jacobian [d, d] if it is constant, else None.
        box: bounds on each coordinate.
        size: the longest side of that box.
    """

    def __init__(self, patch: Patch) -> None:
        self.mesh, self._nets = _bezier_nets(patch)
        self.dim = self.mesh.dim
        coordinates = np.array(patch.control_points).T[:, None]
        self.box = [Interval(c.min(axis=1), c.max(axis=1)) for c in coordinates]
        self.size = float(np.ptp(coordinates, axis=2).max())
        self.affine: Floats | None = None
        if np.ptp(patch.weights or [1.0]) == 0:
            pieces = Pieces.whole(lattice(tuple(g + 1 for g in patch.degree)), len(self.mesh))
            slopes: Floats = np.array(self.chart(self.mesh).at(pieces).jacobian)
            slopes /= self.mesh.widths().T[:, None]
            first = slopes[:, :, :1, :1]
            noise = 1e-13 * abs(first).max(axis=0)
            if (abs(slopes - first) <= noise).all():
                self.affine = np.where(abs(first) <= noise, 0.0, first)[:, :, 0, 0]

    def host(self, mesh: Mesh, elements: Ints | slice) -> Ints:
        """The map's element at the low corner of each element of a mesh."""
        depth = self.mesh.levels - 1
        level = np.minimum(mesh.level[elements], depth)
        index = mesh.index[elements] // (mesh.split ** (mesh.level[elements] - level))[:, None]
        per_span = np.stack([knots.cells_per_span[level] for knots in mesh.knots], axis=1)
        cell = self.mesh.find(np.full(len(level), depth), (index << depth) // per_span)
        return self.mesh.element_of_cell[cell]

    @property
    def corners(self) -> tuple[Floats, Floats]:
        """The low and the high corner [d, 1] of the parameter domain."""
        low, high = np.array([[[t.breaks[0]], [t.breaks[-1]]] for t in self.mesh.knots]).swapaxes(
            0, 1
        )
        return low, high

    def points(self, parameters: Floats) -> list[Floats]:
        """The images of parameters [d, n]."""
        owner, local = self.mesh.locate(parameters.clip(*self.corners).T)
        return self.chart(self.mesh).points(owner, local.T)

    def straddling(self, mesh: Mesh) -> Bools:
        """The elements of a mesh that do not lie within one element of the map."""
        parts = 2 ** self.mesh.level[self.host(mesh, slice(None))]
        return np.any([knots.cells_per_span[mesh.level] % parts for knots in mesh.knots], axis=0)

    def chart(self, mesh: Mesh, elements: Ints | slice = slice(None)) -> Chart:
        """The map on elements of a mesh that contains the map's own."""
        host, level, index = self.host(mesh, elements), mesh.level[elements], mesh.index[elements]
        factors: list[tensor.Factor] = []
        for k, (knots, degree) in enumerate(zip(mesh.knots, self.mesh.degree, strict=True)):
            count = knots.cells_per_span[level] >> self.mesh.level[host]
            factors.append((_taylor(degree, index[:, k] % count, count), np.arange(len(host))))
        nets = [tensor.apply(factors, net.take(host, axis=-1)) for net in self._nets]
        return Chart(self, np.array(nets), mesh.widths(elements).T)
