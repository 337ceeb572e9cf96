"""Whether the square of some data has an infinite integral.

A *pole* is a place where a denominator or the base of a power vanishes. The elements are cut into
*cells*, such that all poles lie on their faces, edges and corners. The square is then integrated
over a sequence of disjoint boxes that shrink towards each of these. The integral diverges if its
share on these boxes does not decay.
"""

from collections.abc import Callable

import numpy as np

from thbcore.expressions.program import Program
from thbcore.galerkin.problem.irregularities import Irregularities
from thbcore.splines.geometry.map_checks import scattered_frame
from thbcore.splines.geometry.maps import Frame, Geometry, in_words
from thbcore.splines.quadrature.decay import DEEPEST
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Floats, batches, multi_indices

# The distances of the boxes from a face, edge or corner, as shares of the cell's width. Each box
# reaches from half its distance to its distance.
DISTANCES = 2.0 ** -np.arange(12, 125, 8)
CLOSING_IN = 6  # the most subdivisions of the elements near a pole, before cells are made
# A round front has a cone at its centre, often of slope 1e-100. A pole that adds less than this
# share of the integral, down to the smallest pieces, is left to the quadrature.
FAINT = 1e-6
# The ratio of the integrals on two successive boxes from which they count as not decaying. With it,
# x^-0.498 still counts as square integrable.
LASTING = 0.98


def find_divergence(
    geometry: Geometry, irregularities: Irregularities, square: Callable[[Frame], Floats]
) -> str | None:
    """A place, in words, near which the integral of a function is infinite; or None.

    Args:
        irregularities: the surfaces, poles and thin features of the data in the function.
        square: gives the function's values [points, pieces] at the points of a frame.
    """
    mesh, dim = geometry.mesh, geometry.dim
    elements = irregularities.near_poles(geometry.chart(mesh))
    # Smaller elements round the poles save making cells far from any pole.
    for _ in range(CLOSING_IN if irregularities.surfaces else 0):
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
        total_integral = np.nan_to_num(square(frame) * frame.abs_det, posinf=0).mean() * len(
            geometry.mesh
        )
    bases = Program([critical.argument for critical in irregularities.poles])
    # A facet is a face, an edge or a corner. In each direction it spans the cell (0), lies at the
    # low end (1) or lies at the high end (2).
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
            distinguishable = (frame.relative_eps < 1e-3) | (boxes.size == 1)
        # The last two distances that doubles can tell apart decide.
        count = np.cumprod(distinguishable.all(axis=0).reshape(-1, len(DISTANCES)), axis=1).sum(
            axis=1
        )
        last = np.flatnonzero(count >= 3)
        last = last * len(DISTANCES) + count[last] - 1
        lasting = last[(mass[last] >= LASTING * mass[last - 1]) & (mass[last - 1] > 0)]
        # Data that jump by a large factor can also keep the integral from decaying. Only at a pole
        # does a base shrink as well.
        base_sizes = (
            abs(frame.pieces.flat(values)).max(axis=0) for values in bases(frame.variables)
        )
        lasting = lasting[np.any([s[lasting] <= 0.9 * s[lasting - 1] for s in base_sizes], axis=0)]
        # The integral is extrapolated down to the smallest pieces, to pass over faint poles.
        with np.errstate(over="ignore"):
            steps = np.log2(DISTANCES[lasting % len(DISTANCES)] / DEEPEST) / 8
            extrapolated = (
                steps * mass[lasting] * np.maximum(mass[lasting] / mass[lasting - 1], 1) ** steps
            )
        if len(lasting := lasting[extrapolated > FAINT * total_integral]):
            return in_words(frame.points()[:, 0, lasting[0]], 1e-9 * geometry.size)
    return None
