"""The values of a problem's data on faces, and the tangents, areas and normals of faces."""

from collections.abc import Sequence

import numpy as np

from thbcore.expressions.graph import Node
from thbcore.galerkin.problem.evaluator import Strictness
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name, Quantities
from thbcore.splines.geometry.frames import Frame
from thbcore.support import pointwise
from thbcore.support.arrays import Floats, Ints
from thbcore.support.pointwise import Entry, Matrix, transpose
from thbcore.support.trees import mapped


def just_inside(frame: Frame, normal: int, side: Ints) -> Floats:
    """[d, points, pieces] the points of faces, moved into their elements by about round-off."""
    column = np.array([frame.pieces.spread(row[normal]) for row in frame.jacobian])
    length = np.maximum(abs(column).max(axis=0), 1e-300)
    return frame.points() + np.minimum(frame.margin / length, 0.01) * (1 - 2 * side) * column


def traces(
    problem: Problem, frame: Frame, normal: int, side: Ints, strictness: Strictness, *names: Name
) -> Quantities:
    """The values of some data on faces. Where they jump or are undefined, their limit from inside.

    Args:
        normal: the direction of ξ that is fixed on the faces.
        side: [pieces] 0 at the element's low end in that direction, and 1 at its high end.
    """
    program, pieces = problem.program(*names), frame.pieces
    if problem.is_constant(*names):
        return problem.evaluate(frame, *names)
    points, inside = frame.points(), just_inside(frame, normal, side)
    shape = len(points), *pieces.rule.shape[::-1], -1
    others = frame.variables_for(program)[len(points) :]
    on, near = (program([*x.reshape(shape), *others]) for x in (points, inside))
    # An entry of a vector or a matrix may vanish on the face, so the others give it a scale.
    sizes = {node: abs(values) for node, values in zip(program.outputs, near, strict=True)}
    scales: dict[Node, Entry] = {}
    for name in names:
        nodes = problem.expressions.nodes(name)
        scales |= dict.fromkeys(nodes, sum(sizes[n] for n in nodes) + problem.typical_size(name))
    limits = []
    for node, there, inner in zip(program.outputs, on, near, strict=True):
        # A piece takes one of the two for all its points, or their tiny gap would look like noise.
        with np.errstate(invalid="ignore"):
            same = (abs(there - inner) <= 1e-3 * scales[node]) | np.isinf(there) | np.isnan(inner)
        keep = pieces.flat(same).all(axis=0) | np.isinf(there) | np.isnan(inner)
        limits.append(np.where(keep, there, inner))
    data = problem.named(frame, names, problem.finite(frame, names, limits, strictness))
    problem.check_definite(frame, data, strictness, on_face=True)
    return data


def face_geometry(frame: Frame, normal: int) -> tuple[Matrix, Matrix, Floats]:
    """The tangents of faces, their Gram matrix, and the area per unit ξ [points or 1, pieces]."""
    tangents = [t for a, t in enumerate(transpose(frame.jacobian)) if a != normal]
    gram = [[pointwise.dot(s, t) for s in tangents] for t in tangents]
    least = np.full((1, len(frame.pieces)), 1e-300)
    return tangents, gram, np.sqrt(abs(pointwise.determinant(gram))) + least


def finite_or_zero(entries: Sequence[Entry]) -> list[Entry]:
    """The entries with 0 in place of infinities and NaN, which arise where the map degenerates."""
    return mapped(lambda values: np.nan_to_num(values, posinf=0, neginf=0), list(entries))


def area_normal(frame: Frame, normal: int, side: Ints) -> list[Entry]:
    """[d] the outer normal of faces times their area. `side` [pieces] is 1 at the high end."""
    with np.errstate(all="ignore"):
        scale = (2.0 * side - 1) * frame.abs_det
        return finite_or_zero([pointwise.dot([entry], [scale]) for entry in frame.inverse[normal]])
