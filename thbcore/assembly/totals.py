"""What is summed over an element once: its load and volume, and what compression sets aside."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.assembly import forms
from thbcore.assembly.elements import ElementData, sample_elements
from thbcore.assembly.sampling import SOURCE_TOLERANCE, Scheme
from thbcore.assembly.terms import Product, folded, gradient_form
from thbcore.problem.problem import Problem
from thbcore.quadrature.adaptive import Doubt
from thbcore.quadrature.pieces import Pieces, gauss, legendre_slopes
from thbcore.quadrature.samples import Samples
from thbcore.quadrature.warped import Warped
from thbcore.splines import tensor
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints
from thbcore.support.pointwise import Entry
from thbcore.support.records import Record, mapped

H1, L2 = 2, 3  # the rows of `rest` after those of the residual and the error
CANCELLING = 0.03  # the net load of an element over its absolute load
FINE_POINTS = {1: 16, 2: 13, 3: 9}  # per direction, for loads that cancel


@dataclass(frozen=True, eq=False)
class Totals(Record):
    """Arrays with the elements on their last axis."""

    load: Floats  # [Π(p + 1)] against the B-splines
    volume: Floats
    rest: Floats  # [4] the squared norms of what compression has projected away
    doubtful: Floats  # [2] the part of these that lay on unresolved pieces
    doubt: Ints  # [2] the worst doubt of the element's pieces
    row_sums: Entry  # [Π(p + 1)] a(1, B), unless it is 0


def squared(form: Sequence[Product], derivative: Callable[..., Floats]) -> Entry:
    """The integrand of a symmetric form for U = V, given the derivatives of U."""
    first, *others = (c * derivative(*a) * derivative(*b) for c, a, b in folded(form))
    for other in others:
        first += other
    return first


def h1_form(data: ElementData) -> list[Product]:
    """The product of H¹."""
    return [*gradient_form(data.plain), Product(data.density, (), ())]


def compressed(
    samples: Samples[ElementData], degree: tuple[int, ...]
) -> tuple[Samples[ElementData], Floats, Floats]:
    """The data of a flat problem as their projections, one piece for each element.

    What is projected away is orthogonal to all that U contributes, so its norm adds to error and
    residual without cancellation. These norms are returned too, with their doubtful parts.
    """
    pieces, starts = samples.pieces, samples.starts()[:-1]
    whole = Pieces.whole(gauss(tuple(n + 1 for n in degree)), samples.owners)
    rests: dict[int, Floats] = {}

    def project(values: Floats) -> Floats:
        if len(values) == 1:
            return values[:, starts]
        rest, moments = values, np.zeros(1)
        # A warped rule is not exact for products of polynomials, so the projection is repeated.
        for _ in range(4 if isinstance(pieces, Warped) else 1):
            more = pieces.total(pieces.moments(rest, degree))
            rest = rest - pieces.evaluate(more.take(pieces.owner, axis=1), degree)
            moments = moments + more
        rests[id(values)] = rest
        return whole.evaluate(moments, degree)

    data = mapped(project, samples.data)
    rest = mapped(lambda values: rests.get(id(values), values), samples.data)
    norms = np.zeros((4, len(pieces)))
    norms[0] = pieces.integral(rest.source**2 / rest.density)
    if rest.slope:
        norms[1] = pieces.integral(squared(rest.form(), rest.solution))
        norms[L2] = pieces.integral(rest.value**2 * rest.density)
    if rest.slope and rest.plain:
        norms[H1] = pieces.integral(squared(h1_form(rest), rest.solution))
    small = Samples(whole, data, np.zeros((2, len(whole)), dtype=np.int8))
    return small, pieces.total(norms), pieces.total(norms[:H1] * (samples.doubt > 0))


def _weak_moments(samples: Samples[ElementData], degree: tuple[int, ...]) -> Floats:
    """a(u, ·) for the Legendre polynomials."""
    pieces, data = samples.pieces, samples.data
    total: Entry = 0.0
    form = data.form() + data.transport()
    for along in dict.fromkeys(test for _, _, test in form):
        flux: Entry = sum(c * data.solution(*trial) for c, trial, test in form if test == along)
        moments = pieces.total(pieces.moments(flux, degree))
        total = total + (
            tensor.apply(legendre_slopes(degree, *along), moments) if along else moments
        )
    return total


def _source_moments(
    problem: Problem, space: Space, elements: Ints, samples: Samples[ElementData]
) -> Floats:
    """(f, ·) for the Legendre polynomials, with more care where a thin source cancels itself."""
    pieces, source, mesh = samples.pieces, samples.data.source, space.mesh
    moments = pieces.total(pieces.moments(source, mesh.degree))
    density = samples.data.density
    volume, size, square = (
        pieces.total(pieces.integral(values)) + 1e-300
        for values in (density, abs(source), source**2 / density)
    )
    # What is left of a source that fills a share s of its element may be s² of its size, since
    # it can also cancel with a neighbour's, or meet only functions that all but vanish there.
    net = np.minimum(np.linalg.norm(moments, axis=0) / size, (size / volume * size / square) ** 2)
    height = size / volume / (problem.typical["source"] + 1e-300)
    if problem.hazards("source").lookout:  # the typical size may then have missed the feature
        delicate = (net < CANCELLING) | (CANCELLING * height > 1)
    else:
        delicate = (net < CANCELLING) & (height > 0.1)
    sure = ~pieces.total(samples.doubt[0] > 0).astype(bool)
    # Deep in a singularity the source is round-off, and too small to matter.
    felt = size > 1e-9 * problem.typical["source"] * problem.geometry.size**mesh.dim
    again = np.flatnonzero(sure & felt & (square > 1e-290) & delicate)
    count = max(FINE_POINTS.get(mesh.dim, 0), *pieces.rule.shape)
    scheme = Scheme((count,) * mesh.dim, True, "pieces", True)
    tolerance = SOURCE_TOLERANCE * np.maximum(net**2, 1e-13)
    while len(again) and mesh.dim in FINE_POINTS:
        parts = sample_elements(
            problem, mesh, elements[again], scheme, ("source",), tolerance[again]
        )
        left = []
        for some, fine in parts:
            places = np.searchsorted(elements, some)
            spent = fine.pieces.total(fine.doubt[0] == Doubt.BUDGET).astype(bool)
            found = fine.pieces.total(fine.pieces.moments(fine.data.source, mesh.degree))
            moments[:, places[~spent]] = found[:, ~spent]
            left.append(places[spent])
        # Pieces that run out before they reach a feature are worse than a looser tolerance.
        again, tolerance = np.sort(np.concatenate(left)), 1e4 * tolerance
        again = again[tolerance[again] <= SOURCE_TOLERANCE]
    return moments


def has_weak_load(problem: Problem, scheme: Scheme) -> bool:
    """Whether the load is a(u, V) in place of (f, V) and the terms of the flux data.

    They are equal, but in a thin layer f is huge and all but cancels, and ∇u does not.
    """
    if not (scheme.adaptive and problem.exact) or problem.flaws.false_solution:
        return False
    return bool(problem.hazards("source") or problem.flaws.infinite_source)


def summed(
    problem: Problem,
    space: Space,
    scheme: Scheme,
    elements: Ints,
    raw: Samples[ElementData],
    degree: tuple[int, ...],
) -> tuple[Samples[ElementData], Totals]:
    """The samples to keep, compressed to `degree` if that loses nothing, and their totals."""
    samples, rest, doubtful = raw, np.zeros((4, len(elements))), np.zeros((2, len(elements)))
    if problem.flat and scheme.adaptive:
        samples, rest, doubtful = compressed(raw, degree)
    pieces, data = samples.pieces, samples.data
    if has_weak_load(problem, scheme):
        moments = _weak_moments(samples, space.mesh.degree)
    elif scheme.adaptive and not problem.is_constant("source"):
        moments = _source_moments(problem, space, elements, raw)
    else:
        moments = pieces.total(pieces.moments(data.source, space.mesh.degree))
    doubt = np.maximum.reduceat(raw.doubt, raw.starts()[:-1], axis=1)
    volume = pieces.total(pieces.integral(data.density))
    load, row_sums = forms.loads(space, elements, moments), None
    if weights := [c for c, trial, _ in data.form() if not trial]:
        moments = pieces.total(pieces.moments(pieces.spread(sum(weights)), space.mesh.degree))
        row_sums = forms.loads(space, elements, moments)
    return samples, Totals(load, volume, rest, doubtful, doubt, row_sums)
