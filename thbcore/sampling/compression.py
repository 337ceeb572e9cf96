"""What is summed over an element once: its load and volume, and what compression sets aside."""

from dataclasses import dataclass, replace

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.forms import integrands
from thbcore.forms.pull_back import ERROR, RESIDUAL
from thbcore.hypotheses.flaws import flaws_of
from thbcore.problem.data import Name
from thbcore.problem.problem import Problem
from thbcore.quadrature.adaptive import Unconverged
from thbcore.quadrature.pieces import Pieces, gauss
from thbcore.quadrature.samples import Samples
from thbcore.quadrature.warped import Warped
from thbcore.sampling.elements import ElementData, sample_elements
from thbcore.sampling.scheme import Scheme
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.pointwise import Entry
from thbcore.support.records import Record, mapped

H1, L2 = 2, 3  # the rows of `rest` after those of the residual and the error
CANCELLING = 0.03  # the net load of an element over its absolute load
MASKING = 0.3  # the norm of the polynomial part of ∇u over that of ∇u
FINE_POINTS = {1: 16, 2: 13, 3: 9}  # per direction, for loads that cancel


@dataclass(frozen=True, eq=False)
class ElementSums(Record):
    """Arrays with the elements on their last axis."""

    volume: Floats
    rest: Floats  # [4] the squared norms of what compression has projected away
    uncertain: Floats  # [2] the part of these that lay on unresolved pieces
    unconverged: Ints  # [2] the worst doubt of the element's pieces


@dataclass(frozen=True, eq=False)
class Loads(Record):
    """Integrals against the B-splines, [Π(p + 1), elements]."""

    source: Floats
    row_sums: Entry  # a(1, B), unless it is 0


@traced
def _lost(data: ElementData, projection: ElementData) -> dict[int, Floats]:
    """The integrands of the rows of `ElementSums.projection_error`."""
    rest = replace(data, source=data.source - projection.source)
    if data.slope:
        slope = [own - kept for own, kept in zip(data.slope, projection.slope, strict=True)]
        rest = replace(rest, slope=slope, value=data.value - projection.value)
    norms = {RESIDUAL: integrands.residual(rest, lambda *_: 0.0)}
    if rest.slope:
        norms[ERROR] = integrands.energy(rest, rest.solution)
        norms[L2] = integrands.l2(rest, rest.solution)
    if rest.slope and rest.plain:
        norms[H1] = integrands.h1(rest, rest.solution)
    return norms


def compressed(
    samples: Samples[ElementData], degree: tuple[int, ...]
) -> tuple[Samples[ElementData], Floats, Floats]:
    """The data of a flat problem as their projections, one piece for each element.

    What is projected away is orthogonal to all that U contributes, so its norm adds to error and
    residual without cancellation. These norms are returned too, with their doubtful parts.
    """
    pieces, starts = samples.pieces, samples.starts()[:-1]
    whole = Pieces.whole(gauss(tuple(n + 1 for n in degree)), samples.owners)
    evaluate = pieces.evaluator(degree)

    def project(values: Floats) -> Floats:
        moments = pieces.tested(values, degree)
        # A warped rule is not exact for products of polynomials, so the projection is repeated.
        for _ in range(3 if isinstance(pieces, Warped) else 0):
            rest = values - pieces.evaluate(pieces.of_owners(moments), degree)
            moments = moments + pieces.tested(rest, degree)
        return moments

    moments = mapped(lambda v: project(v) if len(v) > 1 else v[:, starts], samples.data)
    data = mapped(lambda v: whole.evaluate(v, degree) if len(v) > 1 else v, moments)
    projection = mapped(lambda v: evaluate(pieces.of_owners(v)) if len(v) > 1 else v, moments)
    norms = np.zeros((4, len(pieces)))
    for row, integrand in _lost(samples.data, projection).items():
        norms[row] = pieces.integral(integrand)
    small = Samples(whole, data, np.zeros((2, len(whole)), dtype=np.int8))
    return small, pieces.total(norms), pieces.total(norms[:H1] * (samples.unconverged > 0))


def _weak_moments(samples: Samples[ElementData], degree: tuple[int, ...]) -> Floats:
    """a(u, ·) for the Legendre polynomials."""
    pieces, data = samples.pieces, samples.data
    total: Entry = 0.0
    form = data.form() + data.transport()
    for along in dict.fromkeys(test for _, _, test in form):
        flux: Entry = sum(c * data.solution(*trial) for c, trial, test in form if test == along)
        total = total + pieces.tested(flux, degree, *along)
    return total


def _plain_moments(samples: Samples[ElementData], degree: tuple[int, ...]) -> Floats:
    """(f, ·) for the Legendre polynomials."""
    return samples.pieces.tested(samples.data.source, degree)


def _cancelling_source(
    problem: Problem, samples: Samples[ElementData], moments: Floats
) -> tuple[Bools, Floats]:
    """The elements on which a thin source cancels itself, and the share of it that is left."""
    pieces, source, abs_det = samples.pieces, samples.data.source, samples.data.abs_det
    volume, size, square = (
        pieces.total(pieces.integral(values)) + 1e-300
        for values in (abs_det, abs(source), source**2 / abs_det)
    )
    # What is left of a source that fills a share s of its element may be s² of its size, since
    # it can also cancel with a neighbour's, or meet only functions that all but vanish there.
    net = np.minimum(np.linalg.norm(moments, axis=0) / size, (size / volume * size / square) ** 2)
    height = size / volume / (problem.typical["source"] + 1e-300)
    irregularities = problem.irregularities("source")
    # With hazards the typical size may be that of one thin feature, or have missed it.
    delicate = (net < CANCELLING) & ((height > 0.1) | bool(irregularities))
    if irregularities.thin_feature_check:
        delicate |= CANCELLING * height > 1
    # Deep in a singularity the source is round-off, and too small to matter.
    felt = size > 1e-9 * problem.typical["source"] * problem.geometry.size ** len(pieces.low)
    sure = ~pieces.total(samples.unconverged[RESIDUAL] > 0).astype(bool)
    return delicate & felt & sure & (square > 1e-290), net


def _masking_slope(
    problem: Problem, samples: Samples[ElementData], degree: tuple[int, ...]
) -> tuple[Bools, Floats]:
    """The elements on which splines see little of ∇u, and the share that they see.

    The pieces were judged against all of ∇u, so a thin feature may hide a wider one from them.
    """
    pieces, data = samples.pieces, samples.data
    slopes = [s * np.sqrt(g) for s, g in zip(data.slope, data.diffusion.stiffness(), strict=True)]
    seen = sum((pieces.tested(s, degree) ** 2).sum(axis=0) for s in slopes)
    square = pieces.total(pieces.integral(np.square(slopes).sum(axis=0))) + 1e-300
    net = np.sqrt(seen / square)
    scale = problem.typical["gradient"] ** 2 * problem.typical["diffusion"]
    felt = square > 1e-18 * scale * problem.geometry.size ** len(degree) + 1e-290
    sure = ~pieces.total(samples.unconverged[ERROR] > 0).astype(bool)
    return (net < MASKING) & felt & sure, net


def _load_moments(
    problem: Problem,
    mesh: Mesh,
    scheme: Scheme,
    elements: Ints,
    raw: Samples[ElementData],
    kept: Samples[ElementData],
) -> Floats:
    """The load for the Legendre polynomials, taken again where it is a small part of its data."""
    weak = has_weak_load(problem, scheme)
    moments_of = _weak_moments if weak else _plain_moments
    moments = moments_of(kept, mesh.degree)
    if not scheme.adaptive or problem.is_constant("source") or mesh.dim not in FINE_POINTS:
        return moments
    names: tuple[Name, ...] = ("gradient", "solution") if weak else ("source",)
    if weak:
        delicate, net = _masking_slope(problem, raw, mesh.degree)
    else:
        delicate, net = _cancelling_source(problem, raw, moments)
    count = max(FINE_POINTS[mesh.dim], *raw.pieces.rule.shape)
    scheme = Scheme((count,) * mesh.dim, True, "pieces", True)
    again, tighter = np.flatnonzero(delicate), np.maximum(net**2, 1e-13)
    while len(again):
        left = []
        for some, fine in sample_elements(
            problem, mesh, elements[again], scheme, names, tighter[again]
        ):
            places = np.searchsorted(elements, some)
            unconverged = fine.unconverged[ERROR if weak else RESIDUAL]
            spent = fine.pieces.total(unconverged == Unconverged.TOO_MANY_PIECES).astype(bool)
            moments[:, places[~spent]] = moments_of(fine, mesh.degree)[:, ~spent]
            left.append(places[spent])
        # Pieces that run out before they reach a feature are worse than a looser tolerance.
        again, tighter = np.sort(np.concatenate(left)), 1e4 * tighter
        again = again[tighter[again] <= 1]
    return moments


def has_weak_load(problem: Problem, scheme: Scheme) -> bool:
    """Whether the load is a(u, V) in place of (f, V) and the terms of the flux data.

    They are equal, but in a thin layer f is huge and all but cancels, and ∇u does not.
    """
    if not (scheme.adaptive and problem.exact) or flaws_of(problem).false_solution:
        return False
    return bool(problem.irregularities("source") or flaws_of(problem).infinite_source)


def summed(
    problem: Problem,
    space: Space,
    scheme: Scheme,
    elements: Ints,
    raw: Samples[ElementData],
    degree: tuple[int, ...],
) -> tuple[Samples[ElementData], Loads, ElementSums]:
    """The samples to keep, compressed to `degree` if that loses nothing, and their sums."""
    samples, rest, uncertain = raw, np.zeros((4, len(elements))), np.zeros((2, len(elements)))
    if problem.has_constant_form and scheme.adaptive:
        samples, rest, uncertain = compressed(raw, degree)
    pieces, data = samples.pieces, samples.data
    moments = _load_moments(problem, space.mesh, scheme, elements, raw, samples)
    unconverged = np.maximum.reduceat(raw.unconverged, raw.starts()[:-1], axis=1)
    volume = pieces.total(pieces.integral(data.abs_det))
    load, row_sums = space.tested(elements, moments), None
    if weights := [c for c, trial, _ in data.form() if not trial]:
        moments = pieces.tested(pieces.spread(sum(weights)), space.mesh.degree)
        row_sums = space.tested(elements, moments)
    return samples, Loads(load, row_sums), ElementSums(volume, rest, uncertain, unconverged)
