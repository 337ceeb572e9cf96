"""The moments M of a spline on all elements, and the forces that they exert.

On an element, integration by parts gives

    ∫ M : ∇²v = ∫ (div div M) v + ∮ (Mₙₙ ∂ₙv + g v) + [Mₙₜ v].

g = -(n · div M + ∂ₜMₙₜ) is Kirchhoff's shear, and the last term stands at the ends of each face.

M is differentiated through its polynomial interpolant at Gauss points. That is exact if the map is
affine and the material constant, and otherwise converges four orders faster than the error.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms.pull_back import chain_rule
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import bending_moments, pairs
from thbcore.galerkin.sampling.face_sets import FaceSet
from thbcore.splines import tensor
from thbcore.splines.geometry.frames import Slopes
from thbcore.splines.quadrature.pieces import Pieces, gauss, legendre
from thbcore.splines.space import Space
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints, batches
from thbcore.support.pointwise import Entry, Matrix
from thbcore.support.threads import in_parallel

MOMENT, SHEAR, TWIST = range(3)  # Mₙₙ, g and Mₙₜ, with t along the rising parameter
BATCH_POINTS = 2**16


class Line(NamedTuple):
    """The matrices that act on the values of a polynomial at the Gauss points of (0, 1)."""

    modes: Floats  # gives its Legendre coefficients
    slope: Floats  # its derivative at the same points
    ends: Floats  # its values at 0 and at 1


@cache
def line_of(count: int) -> Line:
    """The `Line` of so many points."""
    rule = gauss((count,))
    modes, nodes = rule.transform[0][0][0], rule.nodes[0]
    ends = legendre(np.array([0.0, 1.0]), count - 1)
    return Line(modes, legendre(nodes, count - 1, 1) @ modes, ends @ modes)


def _along(matrix: Floats, values: Floats, k: int) -> Floats:
    """[rows, n, elements] a matrix applied in direction k to values [n², elements] on a grid."""
    n = matrix.shape[1]
    if k:
        return (matrix @ values.reshape(n, -1)).reshape(len(matrix), n, -1)
    return (matrix @ values.reshape(n, n, -1)).swapaxes(0, 1)


def _divergence(line: Line, inverse: Matrix, vector: list[Floats]) -> Floats:
    """[n², elements] the divergence of a vector field on a grid, given the inverse Jacobian."""
    total = np.zeros(vector[0].shape)
    for k, row in enumerate(inverse):
        for weight, values in zip(row, vector, strict=True):
            if not pointwise.is_zero(weight):
                slope = _along(line.slope, values, k)
                total += weight * (slope if k else slope.swapaxes(0, 1)).reshape(total.shape)
    return total


@traced
def _projected(
    moments: Matrix, shear: list[Entry], tangent: list[Entry], sign: Floats
) -> list[Entry]:
    """Mₙₙ, n · div M, Mₙₜ and the length of the tangent, from the arguments of `on_face`."""
    length = pointwise.dot(tangent, tangent) ** 0.5
    t = [entry / length for entry in tangent]
    n = [sign * t[1], -sign * t[0]]
    traction = pointwise.times(moments, n)
    return [pointwise.dot(traction, n), pointwise.dot(shear, n), pointwise.dot(traction, t), length]


def on_face(moments: Matrix, shear: list[Entry], tangent: list[Entry], sign: Floats) -> Floats:
    """[4, points, faces] MOMENT, SHEAR, TWIST and the length per ξ, at the Gauss points of faces.

    Args:
        shear: div M.
        sign: [points, faces] 1 where the outside lies to the right of the tangent, and else -1.
    """
    found = np.array(np.broadcast_arrays(*_projected(moments, shear, tangent, sign)))
    found[SHEAR] = -found[SHEAR] - line_of(len(sign)).slope @ found[TWIST] / found[3]
    return np.nan_to_num(found, copy=False, posinf=0, neginf=0)


@traced
def _moments(slopes: Slopes, bending: Matrix, by_xi: dict[tuple[int, ...], Floats]) -> Matrix:
    rule = chain_rule(slopes, 2)
    hessian = [pointwise.dot(rule[p].values(), map(by_xi.get, rule[p])) for p in pairs(2)]
    return bending_moments(bending, hessian, 2)


class Bent:
    """The moments of a spline, as polynomials on each element and on each of its four faces.

    Attributes:
        degree: that of these polynomials.
        load: [(degree + 1)², elements] the Legendre coefficients of div div M.
    """

    def __init__(self, problem: Problem, space: Space, coefficients: Floats) -> None:
        mesh = space.mesh
        self.degree = max(mesh.degree) + (0 if problem.has_constant_form else 2)
        n = self.degree + 1
        self.load = np.empty((n * n, len(mesh)))
        self._on_faces = np.empty((2, 2, 4, n, len(mesh)))  # by normal and end; as `on_face`
        fill = partial(self._fill, problem, space, coefficients)
        in_parallel(fill, batches(len(mesh), BATCH_POINTS // n**2))

    @np.errstate(all="ignore")
    def _fill(self, problem: Problem, space: Space, coefficients: Floats, batch: slice) -> None:
        n, degree, line = self.degree + 1, space.mesh.degree, line_of(self.degree + 1)
        grid = Pieces.whole(gauss((n, n)), batch.stop - batch.start)
        frame = problem.geometry.chart(space.mesh, batch).at(grid, hessian=True)
        bending = problem.evaluate(frame, "bending", strictness="none").bending
        polynomials, evaluate = space.polynomials(coefficients, batch), grid.evaluator(degree)
        needed = [*pairs(2), (0,), (1,)] if frame.bends else pairs(2)
        moments = _moments(frame.slopes, bending, {d: evaluate(polynomials, *d) for d in needed})
        shear = [_divergence(line, frame.inverse, list(row)) for row in moments]
        load = np.nan_to_num(
            _divergence(line, frame.inverse, shear), copy=False, posinf=0, neginf=0
        )
        self.load[:, batch] = tensor.apply(grid.rule.transform, load)
        turn = np.broadcast_to(np.sign(np.median(frame.determinant, axis=0)), (n, len(grid)))
        for k in range(2):
            fields = [*moments[0], moments[1][1], *shear, *(row[1 - k] for row in frame.jacobian)]
            at_ends = [
                _along(line.ends, v, k) if np.shape(v)[:1] == (n * n,) else (v, v) for v in fields
            ]
            for end, (xx, xy, yy, *others) in enumerate(zip(*at_ends, strict=True)):
                sign = turn * (2 * end - 1) * (1 - 2 * k)
                values = on_face([[xx, xy], [xy, yy]], others[:2], others[2:], sign)
                self._on_faces[k, end, ..., batch] = line.modes @ values

    def at(self, field: int, normal: int, end: Ints, elements: Ints, pieces: Pieces) -> Floats:
        """[points, pieces] a row of `on_face`, on pieces whose owners number the given faces."""
        modes = self._on_faces[normal, end[pieces.owner], field, :, elements[pieces.owner]]
        degree = (self.degree, 0) if normal else (0, self.degree)
        return pieces.evaluate(np.ascontiguousarray(modes.T), degree)

    def on(self, field: int, where: FaceSet, pieces: Pieces) -> Floats:
        """The same on the faces of a set, as their finer elements have it."""
        return self.at(field, where.normal, where.side, where.elements, pieces)
