"""Conditions in boundary data, such as `x == 1`, which are about a side and not about its points.

Such a condition cannot be evaluated point by point. The points of a side miss it by round-off, and
those of the next side come as close to it as the mesh is fine. So it is *decided* once for each
boundary face of the map's elements, and each face gets an expression in which 0 or 1 replaces it. A
condition that truly varies along a face stays in the expression.

The *level* of a condition is the difference of the two expressions that it compares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.expressions.algebra import angles_in
from thbcore.expressions.bounds import with_round_off
from thbcore.expressions.graph import SWITCHES, ZERO, Node, derivative, number, ordered, substituted
from thbcore.expressions.program import Program
from thbcore.galerkin.problem.irregularities import whole_faces
from thbcore.splines.geometry.frames import in_words
from thbcore.splines.geometry.map_checks import SEAM_GAP
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices

# A condition that switches within this share of the domain's size from a side was surely meant for
# that side.
NEAR_MISS = 2e-3
POINTWISE = -1  # the verdict, in place of 0 or 1, on a condition that varies along a face
Decision = tuple[Ints, str | None]  # the verdict on each face, and a warning


def _is_equality(node: Node) -> bool:
    """Whether a node is an equality a == b, which the parser writes as (a <= b) * (b <= a)."""
    if node.operation != "*" or any(a.operation != "<=" for a in node.arguments):
        return False
    return node.arguments[0].arguments == node.arguments[1].arguments[::-1]


def _compared(condition: Node) -> tuple[Node, ...]:
    """The two expressions that an equality or an inequality compares."""
    return (condition.arguments[0] if _is_equality(condition) else condition).arguments


def _is_kink(node: Node) -> bool:
    """Whether a node is an abs, a min or a max. Either branch is right where they meet."""
    if node.operation != "where" or node.arguments[0].operation not in SWITCHES:
        return False
    (a, b), branches = node.arguments[0].arguments, set(node.arguments[1:])
    return branches == {a, b} or (ZERO in (a, b) and branches == {a + b, -(a + b)})


def _conditions(expression: Node) -> list[Node]:
    """The equalities and inequalities in an expression that need deciding.

    Left out are those that only pick the branch of an abs, a min, a max or an angle.
    """
    angles, conditions, seen, stack = angles_in(expression), [], set(), [expression]
    while stack:
        if (node := stack.pop()) in seen or node in angles or not node.piecewise:
            continue
        seen.add(node)
        if _is_equality(node) or node.operation in SWITCHES:
            conditions.append(node)
            stack += _compared(node)
        else:
            stack += node.arguments[1:] if _is_kink(node) else node.arguments
    return conditions


class _BoundarySamples:
    """Points on all boundary faces of the map's elements. Arrays are [points, faces].

    Attributes:
        sides: [faces] the side of a patch on which each face lies.
        elements: [faces] the element of the map that each face belongs to.
        inner: [points] whether a point is inside its face, and not on an edge.
    """

    def __init__(self, geometry: Geometry) -> None:
        mesh, dim = geometry.mesh, geometry.dim
        sets = list(whole_faces(mesh, np.flatnonzero(~mesh.gluing.inner).tolist()))
        self.geometry, self.elements = geometry, np.concatenate([e for e, _ in sets])
        normal = np.concatenate([np.full(len(e), whole.rule.normal) for e, whole in sets])
        end = np.concatenate([whole.low.sum(axis=0) for _, whole in sets]).astype(np.int64)
        self.sides = 2 * (dim * mesh.patch_index[self.elements] + normal) + end

        # The inner points are irregular, so that no periodic condition can hide between them.
        count = int(np.clip(2**16 // len(end), 8, 128))
        scattered = np.random.default_rng(0).uniform(0.01, 0.99, (count, dim))
        along = np.vstack([scattered, multi_indices((2,) * dim)])
        self.inner = np.arange(len(along)) < count
        local = np.where(np.arange(dim) == normal[:, None], end[:, None], along[:, None])
        owner = np.tile(self.elements, len(along))
        frame = geometry.chart(mesh).at(Pieces.at(owner, local.reshape(-1, dim)))
        across, faces = np.tile(normal, len(along)), np.arange(len(owner))
        shape = geometry.space_dim, len(along), len(end)
        self._points = frame.points().reshape(shape)
        columns = frame.stacked(frame.jacobian)[:, across, 0, faces]
        self._inward = columns.reshape(shape) * (1 - 2 * end)
        slopes = frame.stacked(frame.inverse)[across, :, 0, faces]
        self._per_length = np.linalg.norm(slopes, axis=1).reshape(shape[1:])
        with np.errstate(all="ignore"):  # a collapsed face has no normal
            self._normals = slopes.T.reshape(shape) * (2 * end - 1) / self._per_length

    def _inside(self, distance: float) -> list[Floats]:
        """The variables at a distance from the faces, but well within a thin element."""
        step = np.fmin(distance * self._per_length, 0.1)
        patches = self.geometry.mesh.patch_index[self.elements] + 1.0
        return [*(self._points + step * self._inward), patches, *self._normals]

    def level(self, level: Node) -> tuple[Floats, Floats]:
        """The limit of an expression from inside the domain at each point, and its round-off."""
        error = self.geometry.round_off
        x, dim = self._inside(2 * error), self.geometry.space_dim
        errors = [4 * error] * dim + [0.0] + [SEAM_GAP] * dim
        ((value, bound),) = with_round_off(Program([level]), x, errors)
        return np.broadcast_to(value, x[0].shape), bound + 0 * x[0]

    def within(self, level: Node, share: float) -> tuple[Bools, Floats]:
        """Whether each point is near a zero of an expression, looking along the way inside.

        The distance is a `share` of the domain's size. The second result is how much the expression
        changes over that distance.
        """
        value, bound = self.level(level)
        with np.errstate(invalid="ignore"):
            change = Program([level])(self._inside(share * self.geometry.size))[0] - value
        return abs(value) <= bound + np.nan_to_num(abs(change), posinf=0), change

    def beside(self, level: Node, share: float) -> Bools:
        """Whether each point is near a zero of an expression, looking in any direction.

        The distance is a `share` of the domain's size. Unlike `within`, this also finds the points
        on the edge of a neighbouring face on which the expression vanishes.
        """
        slopes = Program([derivative(level, i) for i in range(self.geometry.space_dim)])
        slope = np.sqrt(sum(map(np.square, slopes(self._inside(2 * self.geometry.round_off)))))
        reach = np.nan_to_num(slope, posinf=0) * share * self.geometry.size
        return self.within(level, share)[0] | (abs(self.level(level)[0]) <= reach)

    def place(self, where: Bools) -> str:
        """The first point at which `where` [points, faces] holds, in words."""
        return in_words(self._points[:, where][:, 0], 1e-9 * self.geometry.size)


def _decide_equality(samples: _BoundarySamples, condition: Node, used: Bools) -> Decision:
    """The verdict [faces] on an equality, and a warning if it seems to be a mistake.

    The verdict is 1 where it holds all over a face, 0 elsewhere, or POINTWISE. `used` [faces] flags
    the faces on which the data are given.
    """
    level = Node.__sub__(*_compared(condition))
    on, near = (samples.within(level, share)[0][samples.inner] for share in (SEAM_GAP, NEAR_MISS))
    holds: Bools = np.logical_and.reduce(on)
    dim = samples.geometry.space_dim
    if all(derivative(level, i) is ZERO for i in range(2 * dim + 1) if i != dim):
        # It compares whole numbers, such as `patch` or a `floor`, which have no round-off.
        return np.full(len(holds), POINTWISE), None
    verdict = holds.astype(np.int64)
    missed = (near.all(axis=0) | (on.mean(axis=0) > 0.1)) & ~holds & used
    if missed.any():
        place = samples.place(samples.inner[:, None] & missed)
        cause = "nearly or partly, but not all over it within 1e-6 of the domain's size"
        return verdict, f"an equality counts as false on the side through {place}: it holds {cause}"
    return verdict, None if holds.any() else "an equality holds on no side, so it counts as false"


def _uniform(holds: Bools, counted: Bools) -> Ints:
    """[faces] the value that a condition has at all counted points, or POINTWISE."""
    always, never = ((value | ~counted).all(axis=0) for value in (holds, ~holds))
    return np.where(always == never, POINTWISE, always)


def _decide_inequality(samples: _BoundarySamples, condition: Node, used: Bools) -> Decision:
    """The verdict [faces] on an inequality, and a warning if it switches on a sliver of a side.

    The verdict is 0, 1 or POINTWISE. `used` [faces] flags the faces on which the data are given.
    """
    level = Node.__sub__(*condition.arguments)
    value, bound = samples.level(level)
    holds, finite, inner = value < 0, np.isfinite(value), samples.inner[:, None]
    (on, change), (near, _) = (samples.within(level, share) for share in (SEAM_GAP, NEAR_MISS))
    on_face, near_face = ((points | ~inner).all(axis=0) for points in (on, near))

    # On a face where the level vanishes, the compared expressions count as equal. The exception is
    # a condition such as `x > 1 - 1e-8`, which clearly has one value on the face and the other just
    # inside. It is taken literally.
    clear = ((abs(value) > bound) & (value * change < 0) | ~inner).all(axis=0)
    literal = np.where(clear, _uniform(holds, inner), POINTWISE)
    equal = int(condition.operation == "<=")
    verdict = np.where(literal == POINTWISE, equal, literal)
    on, near = (samples.beside(level, share) for share in (SEAM_GAP, NEAR_MISS))
    elsewhere = _uniform(holds, finite & ~on) if on_face.any() else POINTWISE
    verdict = np.where(on_face, verdict, elsewhere)

    # A gap that varies along a side comes from the rounding in a geometry file, and is no mistake
    # in the condition.
    gaps = np.ptp(value[samples.inner], axis=0) <= 2 * bound.max(axis=0)
    shifted = (near_face & ~on_face) | (on_face & clear & (gaps | (literal != equal)))
    bulk = _uniform(holds, finite & ~near)
    sliver = near & (abs(value) > bound) & (holds != bulk) & (bulk != POINTWISE) & used
    if not (shifted.any() and sliver.any()):
        return verdict, None
    advice = "to pick a whole side, write an equality such as x == 1"
    place = samples.place(sliver)
    return verdict, f"a condition switches on a mere sliver of a side, at {place}; {advice}"


@dataclass(frozen=True)
class Decided:
    """Boundary data with their conditions decided: an expression for each face of the map."""

    expressions: list[Node | None]  # the distinct expressions; None follows from the solution
    which: Ints  # [2d, elements of the map] the index of the expression on each face
    warnings: list[str]

    @property
    def nodes(self) -> list[Node]:
        """The expressions without None. For Dirichlet data, these are all."""
        return [node for node in self.expressions if node is not None]


def _decided_parts(
    samples: _BoundarySamples, expression: Node, used: Bools, warnings: list[str | None]
) -> Iterator[tuple[Node, Ints]]:
    """Yield what an expression becomes on the faces flagged as `used`, each with its faces."""
    waiting = [(expression, np.flatnonzero(used), set[Node]())]
    while waiting:
        node, faces, settled = waiting.pop()
        # A condition on another condition waits until that one is decided.
        undecided = [c for c in _conditions(node) if c not in settled]
        ready = [c for c in undecided if set(undecided).isdisjoint(ordered(_compared(c)))]
        if not ready:
            yield node, faces
            continue
        verdicts = []
        for condition in ready:
            decide = _decide_equality if _is_equality(condition) else _decide_inequality
            with np.errstate(invalid="ignore"):
                verdict, warning = decide(samples, condition, used)
            verdicts.append(verdict[faces])
            warnings.append(warning)
        patterns, pattern_of = np.unique(verdicts, axis=1, return_inverse=True)
        for n, pattern in enumerate(patterns.T):
            values = {c: number(v) for c, v in zip(ready, pattern, strict=True) if v != POINTWISE}
            simpler = substituted(node, {angle: angle for angle in angles_in(node)} | values)
            waiting.append((simpler, faces[pattern_of.ravel() == n], settled | set(ready)))


def decided(
    geometry: Geometry, given: Sequence[tuple[Node | None, Sequence[int]]], solution: Node | None
) -> Decided:
    """Boundary data with each condition replaced by its value on each face.

    Args:
        given: pairs of an expression and its sides, of which there is at least one.
        solution: the exact solution, which takes the place of an expression of None. It holds
            inside the domain too, so its conditions are left to be decided point by point.
    """
    count, patch_index = 2 * geometry.dim, geometry.mesh.patch_index
    side_of = count * patch_index + np.arange(count)[:, None]
    which, index = np.zeros(side_of.shape, dtype=np.int64), dict[Node | None, int]()
    samples, warnings = None, list[str | None]()
    for expression, sides in given:
        if expression is None or not (sides and _conditions(expression)):
            which[np.isin(side_of, sides)] = index.setdefault(expression or solution, len(index))
            continue
        samples = samples or _BoundarySamples(geometry)
        used = np.isin(samples.sides, sides)
        for node, faces in _decided_parts(samples, expression, used, warnings):
            place = samples.sides[faces] % count, samples.elements[faces]
            which[place] = index.setdefault(node, len(index))
    return Decided(list(index), which, list(dict.fromkeys(filter(None, warnings))))
