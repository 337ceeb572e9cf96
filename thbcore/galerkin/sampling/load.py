"""The load on each element, as the integrals of the data against the Legendre polynomials V.

These integrals are called moments. They are (f, V), or a(u, V) where the exact solution u is known
and that is more accurate. The samples resolve the data only to a share of their own size. So where
the load is a small part of that size, the element is sampled again with a tighter tolerance.
"""

from functools import reduce

import numpy as np

from thbcore.galerkin.forms.element_data import ElementData, moments
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.elements import ERROR, RESIDUAL, sample_elements
from thbcore.galerkin.sampling.scheme import Scheme
from thbcore.splines.cell_list import CellList
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.quadrature.samples import Samples
from thbcore.support.arrays import Bools, Floats, Ints

CANCELLING = 0.03  # f cancels itself if an element's load is below this share of ∫ |f|
MASKING = 0.3  # splines see little of ∇u if its polynomial part is below this share of its norm
FINE_POINTS = {1: 16, 2: 13, 3: 9}  # Gauss points per direction for sampling again, by dimension


def has_weak_load(problem: Problem, scheme: Scheme) -> bool:
    """Whether the load is a(u, V), in place of (f, V) and the terms of the flux data.

    The two are equal, but in a thin layer f is huge and all but cancels, and ∇u does not.
    """
    flaws = flaws_of(problem)
    if not (scheme.adaptive and problem.solution_implies_source) or flaws.false_solution:
        return False
    return bool(problem.irregularities("source") or flaws.infinite_source)


def _weak_moments(samples: Samples[ElementData], degree: tuple[int, ...]) -> Floats:
    """[n Π(p + 1), elements] a(u, V) for each Legendre polynomial V."""
    pieces, data = samples.pieces, samples.data
    form = data.energy_terms() + data.transport_terms()
    fluxes = (
        (along, sum(c * data.solution(*trial) for c, trial, test in form if test == along))
        for along in dict.fromkeys(test for _, _, test in form)
    )
    return moments(pieces, degree, len(data.components), fluxes)


def _source_moments(samples: Samples[ElementData], degree: tuple[int, ...]) -> Floats:
    """[n Π(p + 1), elements] (f, V) for each Legendre polynomial V."""
    pieces = samples.pieces
    return np.concatenate([pieces.legendre_integrals(f, degree) for f in samples.data.source])


def _cancelling_source(
    problem: Problem, samples: Samples[ElementData], load: Floats
) -> tuple[Bools, Floats]:
    """The elements whose load may be so far below ∫ |f| that it needs a tighter tolerance.

    That is so if the moments are small beside ∫ |f|, or if f lies in a thin layer. A layer whose
    ∫ f and first moment vanish, as those of a second derivative do, loads a smooth function only by
    the square of its width, and the part of it that cancels may lie in a neighbour.

    Returns:
        [elements] flags for them, and [elements] the least share of ∫ |f| that the load may be.
    """
    pieces, abs_det = samples.pieces, samples.data.abs_det
    source = reduce(np.hypot, samples.data.source)
    volume, size, square = (
        pieces.total(pieces.integral(values)) + 1e-300
        for values in (abs_det, abs(source), source**2 / abs_det)
    )
    moments_share = np.linalg.norm(load, axis=0) / size
    # (∫ |f|)² / (|Q| ∫ f²) is 1 for a constant, and about the relative width for a layer.
    layer_width = size / volume * size / square
    share = np.minimum(moments_share, layer_width**2)
    relative_mean = size / volume / (problem.typical["source"] + 1e-300)  # of |f|, to the domain's
    irregularities = problem.irregularities("source")
    # Cancelling matters where f is not small. For irregular data that cannot be told, since the
    # domain's mean may be that of one thin feature, or have missed it.
    sample_again = (share < CANCELLING) & ((relative_mean > 0.1) | bool(irregularities))
    if irregularities.thin_feature_check:  # a tall feature may cancel with its part in a neighbour
        sample_again |= relative_mean > 1 / CANCELLING
    # Deep in a singularity the source is round-off, and too small to matter.
    matters = size > 1e-9 * problem.typical["source"] * problem.geometry.size ** len(pieces.low)
    converged = ~pieces.total(samples.unconverged[RESIDUAL] > 0).astype(bool)
    return sample_again & matters & converged & (square > 1e-290), share


def _masking_slope(
    problem: Problem, samples: Samples[ElementData], degree: tuple[int, ...]
) -> tuple[Bools, Floats]:
    """The elements on which so little of ∇u is polynomial that a(u, V) needs a tighter tolerance.

    The pieces were chosen to resolve ∇u relative to its whole norm, so a steep thin feature may
    have hidden a wider one.

    Returns:
        [elements] flags for them, and [elements] the polynomial part's share of the norm of ∇u.
    """
    pieces, data = samples.pieces, samples.data
    slopes = [s * np.sqrt(g) for s, g in zip(data.slope, data.mean_diffusion(), strict=True)]
    polynomial_square = sum((pieces.legendre_integrals(s, degree) ** 2).sum(axis=0) for s in slopes)
    square = pieces.total(pieces.integral(np.square(slopes).sum(axis=0))) + 1e-300
    share = np.sqrt(polynomial_square / square)
    scale = problem.typical["gradient"] ** 2 * problem.typical["diffusion"]
    matters = square > 1e-18 * scale * problem.geometry.size ** len(degree) + 1e-290
    converged = ~pieces.total(samples.unconverged[ERROR] > 0).astype(bool)
    return (share < MASKING) & matters & converged, share


def load_moments(
    problem: Problem,
    mesh: CellList,
    scheme: Scheme,
    elements: Ints,
    raw: Samples[ElementData],
    kept: Samples[ElementData],
) -> Floats:
    """[n Π(p + 1), elements] the load for each Legendre polynomial.

    Args:
        raw: the samples of these elements.
        kept: those samples as they are stored, which may be compressed.
    """
    weak = has_weak_load(problem, scheme)
    moments_of = _weak_moments if weak else _source_moments
    load = moments_of(kept, mesh.degree)
    if not scheme.adaptive or problem.is_constant("source") or mesh.dim not in FINE_POINTS:
        return load
    names: tuple[Name, ...] = ("gradient", "solution") if weak else ("source",)
    if weak:
        sample_again, share = _masking_slope(problem, raw, mesh.degree)
    else:
        sample_again, share = _cancelling_source(problem, raw, load)
    count = max(FINE_POINTS[mesh.dim], *raw.pieces.rule.shape)
    scheme = Scheme((count,) * mesh.dim, adaptive=True, strictness="pieces", survey=True)
    pending, tighter = np.flatnonzero(sample_again), np.maximum(share**2, 1e-13)
    while len(pending):
        retry = []
        batches = sample_elements(problem, mesh, elements[pending], scheme, names, tighter[pending])
        for batch, fine in batches:
            places = np.searchsorted(elements, batch)
            unconverged = fine.unconverged[ERROR if weak else RESIDUAL]
            exhausted = fine.pieces.total(unconverged == Unconverged.TOO_MANY_PIECES).astype(bool)
            load[:, places[~exhausted]] = moments_of(fine, mesh.degree)[:, ~exhausted]
            retry.append(places[exhausted])
        # An element that runs out of pieces may not have reached a feature at all. A looser
        # tolerance does better, so it is tried again with one.
        pending, tighter = np.sort(np.concatenate(retry)), 1e4 * tighter
        pending = pending[tighter[pending] <= 1]
    return load
