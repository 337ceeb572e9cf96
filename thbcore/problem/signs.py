"""Where data have the wrong sign."""

from collections.abc import Iterator, Sequence

import numpy as np

from thbcore.expressions.graph import Node
from thbcore.expressions.program import Program
from thbcore.geometry.maps import Frame, Geometry
from thbcore.problem.hazards import SURVEY_POINTS, Hazards, whole_faces
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Ints, batches


def _frames(geometry: Geometry, hazards: Hazards, elements: Ints, whole: Pieces) -> Iterator[Frame]:
    """Points in every cell between the surfaces of the data, on whole elements or faces."""
    mesh = geometry.mesh
    chart = geometry.chart(mesh, elements)
    cells = hazards.cover(chart, whole)
    count = min(SURVEY_POINTS.get(mesh.dim, 2), 128) / len(cells) ** (1 / mesh.dim)
    rule = whole.rule.with_points(max(int(count), 3))
    for batch in batches(len(cells), 2**18 // len(rule.product) + 1):
        some = cells[np.arange(batch.start, batch.stop)]
        yield chart.at(some.place(Pieces.whole(rule, len(some))))


def find_negative(
    geometry: Geometry, parts: Sequence[Node], sides: Sequence[int] | None = None
) -> str | None:
    """A place where the sum of some expressions is negative, in the domain or on some sides."""
    if all(part.constant for part in parts) and sum(part.value for part in parts) >= 0:
        return None
    hazards, program = (
        Hazards([part for part in parts if not part.constant], geometry),
        Program(parts),
    )
    mesh = geometry.mesh
    places = [(np.arange(len(mesh)), Pieces.whole(gauss((2,) * mesh.dim), len(mesh)))]
    if sides is not None:
        places = list(whole_faces(mesh, sides))
    for frame in (frame for place in places for frame in _frames(geometry, hazards, *place)):
        values = np.array([frame.pieces.flat(v) for v in program(frame.variables)])
        size = np.nan_to_num(abs(values).sum(axis=0), posinf=0)
        if (negative := values.sum(axis=0) < -1e-12 * (size + size.mean())).any():
            return frame.place(negative)
    return None
