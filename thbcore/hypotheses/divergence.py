"""Whether the square of some data has an infinite integral.

Poles lie on the faces, edges and corners of cells. Boxes that shrink towards one of these are
disjoint, so the integral diverges if their share of it does not decay.
"""

from collections.abc import Callable

import numpy as np

from thbcore.expressions.program import Program
from thbcore.geometry.checks import scattered_frame
from thbcore.geometry.maps import Frame, Geometry, in_words
from thbcore.problem.irregularities import Irregularities
from thbcore.quadrature.decay import DEEPEST
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Floats, batches, multi_indices

DISTANCES = 2.0 ** -np.arange(12, 125, 8)
CLOSING_IN = 6
# A round front has a cone at its centre, often of slope 1e-100. A pole that adds less than this
# share of the integral, down to the smallest pieces, is left to the quadrature.
FAINT = 1e-6
LASTING = 0.98  # from one distance to the next; x^-0.498 still counts as square integrable


def find_divergence(
    geometry: Geometry, irregularities: Irregularities, square: Callable[[Frame], Floats]
) -> str | None:
    """A place near which the integral of `square` [points, pieces] is infinite, or None."""
    mesh, dim = geometry.mesh, geometry.dim
    elements = irregularities.near_poles(geometry.chart(mesh))
    for _ in range(
        CLOSING_IN if irregularities.surfaces else 0
    ):  # to spare cells far from any pole
        if 0 < len(elements) <= 2**dim:
            mesh = mesh.subdivide(elements)
            elements = irregularities.near_poles(geometry.chart(mesh))
    if not len(elements):
        return None
    chart, rule = geometry.chart(mesh, elements), gauss((2,) * dim)
    cells = irregularities.cover(chart, Pieces.whole(rule, len(elements)))
    cells = cells[irregularities.near_poles(chart, cells)]
    frame = scattered_frame(geometry)
    with np.errstate(all="ignore"):
        whole = np.nan_to_num(square(frame) * frame.abs_det, posinf=0).mean() * len(geometry.mesh)
    bases = Program([critical.argument for critical in irregularities.poles])
    # Per direction: along it, at its low end, at its high end.
    facets = multi_indices((3,) * dim)[1:]
    facets = facets[np.argsort((facets > 0).sum(axis=1), kind="stable")].T[:, :, None]
    size = np.where(facets > 0, DISTANCES / 2, 1).reshape(dim, -1)
    low = np.choose(facets, [0, DISTANCES / 2, 1 - DISTANCES]).reshape(dim, -1)
    for batch in batches(len(cells), 2**18 // (size.shape[1] * len(rule.product))):
        owner = np.repeat(np.arange(batch.start, batch.stop), size.shape[1])
        boxes = Pieces(rule, owner, *(np.tile(v, batch.stop - batch.start) for v in (low, size)))
        frame = chart.at(cells.place(boxes))
        with np.errstate(all="ignore"):
            mass = frame.pieces.integral(square(frame) * frame.abs_det)
            sharp = (frame.relative_eps < 1e-3) | (boxes.size == 1)
        # The last two distances that doubles can tell apart decide.
        count = np.cumprod(sharp.all(axis=0).reshape(-1, len(DISTANCES)), axis=1).sum(axis=1)
        last = np.flatnonzero(count >= 3)
        last = last * len(DISTANCES) + count[last] - 1
        lasting = last[(mass[last] >= LASTING * mass[last - 1]) & (mass[last - 1] > 0)]
        # Data that jump by a large factor can do the same, but they do so away from any pole.
        sizes = (abs(frame.pieces.flat(values)).max(axis=0) for values in bases(frame.variables))
        lasting = lasting[np.any([s[lasting] <= 0.9 * s[lasting - 1] for s in sizes], axis=0)]
        with np.errstate(over="ignore"):
            steps = np.log2(DISTANCES[lasting % len(DISTANCES)] / DEEPEST) / 8
            felt = steps * mass[lasting] * np.maximum(mass[lasting] / mass[lasting - 1], 1) ** steps
        if len(lasting := lasting[felt > FAINT * whole]):
            return in_words(frame.points()[:, 0, lasting[0]], 1e-9 * geometry.size)
    return None
