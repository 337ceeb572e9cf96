"""Replacing the many samples of an element by the projection of the data onto polynomials.

If the form has constant coefficients, all that a spline adds to the residual and to the error is
a polynomial. What the projection leaves of the data is orthogonal to that, so its squared norm is
computed once and simply added. The compressed samples are right for these norms and for the load,
and for nothing else.
"""

from dataclasses import dataclass, replace
from operator import sub

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.forms.element_data import ElementData
from thbcore.galerkin.sampling.elements import ERROR, RESIDUAL
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.splines.quadrature.samples import Samples
from thbcore.splines.quadrature.warped import Warped
from thbcore.support.arrays import Floats, Ints
from thbcore.support.trees import ArrayRecord, mapped

H1, L2 = 2, 3  # the rows of `ElementSums.projection_error` after RESIDUAL and ERROR
GRADED = 2.0**-7  # a piece this small, as a share of its element, has taken several rounds of cuts


@dataclass(frozen=True, eq=False)
class ElementSums(ArrayRecord):
    """What is summed over each element once, when it is sampled."""

    volume: Floats  # [elements]
    projection_error: Floats  # [4, elements] the squared norms of what compression has left out
    uncertain: Floats  # [2, elements] the part of the first two that lay on unresolved pieces
    unconverged: Ints  # [2, elements] the gravest reason among the element's pieces
    points: Ints  # [elements] how many points the data needed
    singular_corner: Ints  # [elements] see `singular_corners`


@traced
def _left_out(data: ElementData, projection: ElementData) -> dict[int, Floats]:
    """The integrands of the rows of `ElementSums.projection_error`."""
    gap = replace(
        data,
        source=[*map(sub, data.source, projection.source)],
        slope=[*map(sub, data.slope, projection.slope)],
        value=[*map(sub, data.value, projection.value)],
    )
    norms = {RESIDUAL: integrands.squared_residual(gap, lambda *_: 0.0)}
    if gap.slope:
        norms[ERROR] = integrands.energy(gap, gap.solution)
        norms[L2] = integrands.l2(gap, gap.solution)
    if gap.slope and gap.h1_form:
        norms[H1] = integrands.h1(gap, gap.solution)
    return norms


def singular_corners(pieces: Pieces) -> Ints:
    """[owners] a corner towards which the pieces have been cut again and again, or else -1.

    Bit k of the number says whether the corner is at the high end of direction k.
    """
    corners = np.full(pieces.owner[-1] + 1, -1)
    if type(pieces) is Pieces and len(pieces) > len(corners):
        high = pieces.low + pieces.size == 1
        found = ((pieces.size <= GRADED) & (high | (pieces.low == 0))).all(axis=0)
        corners[pieces.owner[found]] = 2 ** np.arange(len(high)) @ high[:, found]
    return corners


def sums_of(samples: Samples[ElementData]) -> ElementSums:
    """The sums of samples that are not compressed."""
    pieces, count, starts = samples.pieces, samples.owners, samples.starts()
    return ElementSums(
        volume=pieces.total(pieces.integral(samples.data.abs_det)),
        projection_error=np.zeros((4, count)),
        uncertain=np.zeros((2, count)),
        unconverged=np.maximum.reduceat(samples.unconverged, starts[:-1], axis=1),
        points=np.diff(starts) * len(pieces.rule.product),
        singular_corner=singular_corners(pieces),
    )


def compressed(
    samples: Samples[ElementData], degree: tuple[int, ...]
) -> tuple[Samples[ElementData], ElementSums]:
    """The projections of the data onto polynomials of a degree, on one piece for each element."""
    pieces, starts = samples.pieces, samples.starts()[:-1]
    whole = Pieces.whole(gauss(tuple(n + 1 for n in degree)), samples.owners)
    evaluate = pieces.evaluator(degree)

    def project(values: Floats) -> Floats:
        moments = pieces.legendre_integrals(values, degree)
        # A warped rule is not exact for products of polynomials, so the projection is repeated.
        for _ in range(3 if isinstance(pieces, Warped) else 0):
            gap = values - pieces.evaluate(pieces.of_owners(moments), degree)
            moments = moments + pieces.legendre_integrals(gap, degree)
        return moments

    moments = mapped(lambda v: project(v) if len(v) > 1 else v[:, starts], samples.data)
    data = mapped(lambda v: whole.evaluate(v, degree) if len(v) > 1 else v, moments)
    projection = mapped(lambda v: evaluate(pieces.of_owners(v)) if len(v) > 1 else v, moments)
    squares = np.zeros((4, len(pieces)))
    for row, integrand in _left_out(samples.data, projection).items():
        squares[row] = pieces.integral(integrand)
    sums = replace(
        sums_of(samples),
        volume=whole.integral(data.abs_det),
        projection_error=pieces.total(squares),
        uncertain=pieces.total(squares[:H1] * (samples.unconverged > 0)),
    )
    return Samples(whole, data, np.zeros((2, len(whole)), dtype=np.int8)), sums
