"""Sampling the data of a problem on elements, until a Gauss rule resolves them and their load.

The samples serve two integrals, that of the residual and that of the error. Each piece records for
both whether, and why, it is not resolved.

The load is kept as *moments*: integrals against the Legendre polynomials V. They are (f, V), or
a(u, V) where the exact solution u is known and that is more accurate. The samples resolve the data
only to a share of their own size. So where the load is a small part of that size, the element is
sampled again with a tighter tolerance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from thbcore.galerkin.forms.element_data import NEEDS, ElementData, element_data, moments
from thbcore.galerkin.hypotheses.flaws import flaws_of
from thbcore.galerkin.problem.evaluator import NEGLIGIBLE
from thbcore.galerkin.problem.noise import without_noise
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.face_sets import ElementSet
from thbcore.galerkin.sampling.scheme import (
    SOURCE_TOLERANCE,
    TOLERANCE,
    Reading,
    Scheme,
    sample,
    x_part_tests,
)
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.mesh import CellList
from thbcore.splines.quadrature.adaptive import DEEP, ProbeResult, Samples, Unconverged
from thbcore.splines.quadrature.decay import DEEPEST, DecayTest
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.trees import leaves, mapped

RESIDUAL, ERROR = 0, 1  # the two integrals, as the rows of `Samples.unconverged`

CANCELLING = 0.03  # f cancels itself if an element's load is below this share of ∫ |f|
MASKING = 0.3  # splines see little of ∇u if its polynomial part is below this share of its norm
FINE_POINTS = {1: 16, 2: 13, 3: 9}  # Gauss points per direction for sampling again, by dimension


@dataclass(frozen=True)
class _ElementProbe:
    """Evaluates the data on some pieces, and says how to test whether they are resolved."""

    problem: Problem
    degree: tuple[int, ...]
    scheme: Scheme
    names: tuple[Name, ...]
    tighter: Floats  # [elements] a factor on the tolerances of ∇u and f

    def __call__(self, frame: Frame, bound_round_off: Bools) -> ProbeResult[ElementData]:
        """The data at the points of a frame.

        Args:
            bound_round_off: [pieces] those on which the round-off of ∇u and f is to be bounded
                point by point. On the others, its usual size in the domain is taken.
        """
        problem = self.problem
        values = problem.evaluate(frame, *self.names, strictness=self.scheme.strictness)
        tested = (name for name in self.names if name in (problem.leading, "source"))
        values, round_off = without_noise(problem, frame, values, tested, bound_round_off)
        with np.errstate(all="ignore"):
            data = element_data(frame.slopes, values, self.scheme.audit_degree is not None)
        given = data.source, data.slope, data.value  # are needed at every point, even if constant
        source, slope, value = ([*map(frame.pieces.spread, entries)] for entries in given)
        data = replace(data, source=source, slope=slope, value=value)
        if problem.degenerate:  # a point may fall where the Jacobian is exactly 0
            data = mapped(lambda v: np.nan_to_num(v, posinf=0, neginf=0), data)
            data = replace(data, abs_det=np.maximum(data.abs_det, 1e-300))
        if not self.scheme.adaptive:
            return ProbeResult(data)
        tests = [] if problem.has_constant_form else self._coefficient_tests(data)
        tests += x_part_tests(problem, values, self.degree, RESIDUAL)
        tighter = self.tighter[frame.pieces.owner]
        if data.slope:
            tests.append(self._gradient_test(data, tighter, round_off[problem.leading]))
        if data.source:
            tests.append(self._source_test(data, tighter, round_off["source"]))
        return ProbeResult(data, tests)

    def _coefficient_tests(self, data: ElementData) -> list[DecayTest]:
        """The decay tests of the diffusion, of its divergence, of convection and of reaction.

        The coefficients of one term are those in which U, and likewise V, is differentiated or not.
        """
        # Where the map degenerates the coefficients have a pole, and round-off soon hides J.
        deepest = DEEP if self.problem.degenerate else DEEPEST
        distinct = [term for term in data.energy_terms() if term.trial <= term.test]
        by_term: dict[tuple[int, int], list[Floats]] = {}
        for coefficient, trial, test in distinct + data.transport_terms():
            by_term.setdefault((len(trial[:2]), len(test[:2])), []).append(coefficient)
        if data.weighted_det is not None:
            by_term[0, 0] = [data.weighted_det]
        both = (RESIDUAL, ERROR)
        diffusion, *others = (
            DecayTest(fields, self.degree, TOLERANCE, both, deepest=deepest, coefficient=True)
            for fields in by_term.values()
        )
        if self.problem.dim < self.problem.space_dim and self.problem.has("convection"):
            tests = zip([*by_term][1:], others, strict=True)
            others = [replace(test, noise=self._noise_of_flow(data, term)) for term, test in tests]
        if not (divergence := list(leaves(data.diffusion_divergence))):
            return [diffusion, *others]
        of_divergence = replace(
            diffusion,
            components=divergence,
            order=tuple(p - 1 for p in self.degree),
            affects=(RESIDUAL,),
            noise=np.square(1e-12 * sum(data.mean_diffusion())),
            borrows=True,  # the scale of the test before it, that of the diffusion
        )
        return [diffusion, of_divergence, *others]

    def _noise_of_flow(self, data: ElementData, term: tuple[int, int]) -> Floats:
        """[pieces] the squared round-off that b leaves in a lower term on a surface.

        Where b is normal to the surface, nothing else is left of it, or of its divergence.
        """
        problem, abs_det = self.problem, data.abs_det.mean(axis=0)
        flow = 10 * NEGLIGIBLE * problem.typical["convection"]
        if term != (2, 1):  # which has a derivative of U
            return np.square(flow / problem.geometry.size * abs_det)
        return flow**2 * abs_det * sum(data.mean_diffusion()) / problem.typical["diffusion"]

    def _gradient_test(self, data: ElementData, tighter: Floats, round_off: Floats) -> DecayTest:
        """The test that the energy of what the rule misses of u is small beside the error.

        Each squared derivative by ξ is weighted by the diffusion, which makes it an energy per unit
        of ξ. `noise` is that energy for a gradient of the size `round_off` [pieces].
        """
        abs_det = data.abs_det.mean(axis=0) + 1e-300
        noise = round_off**2 * self.problem.typical["diffusion"] * abs_det
        tolerance, weights = TOLERANCE * tighter, data.mean_diffusion()
        _, *directions = data.leading_derivatives[0]
        order = tuple(p + 1 - len(directions) for p in self.degree)
        return DecayTest(data.leading_slope, order, tolerance, (ERROR,), noise, weights=weights)

    def _source_test(self, data: ElementData, tighter: Floats, round_off: Floats) -> DecayTest:
        """The test that what the rule misses of f is small beside the residual.

        (f |det J|)² is divided by the pulled-back diffusion, which makes it about h² f² / A: an
        energy per unit of ξ, as in the test of ∇u. It need not be resolved far below that one.
        """
        abs_det, diffusion = data.abs_det.mean(axis=0) + 1e-300, data.mean_diffusion()
        weight = 1 / np.sum(diffusion, axis=0)
        noise = np.square(round_off * abs_det * np.sqrt(weight))
        pairs = zip(data.leading_slope, diffusion, strict=False)
        noise += NEGLIGIBLE**2 * sum(g * slope[0] * slope[0] for slope, g in pairs)
        # The operator applied to U has every degree below p - 1, or with lower terms below p. Only
        # the modes of f from there on add to the residual.
        only_diffusion = all(term.test[1:] for term in data.energy_terms() + data.transport_terms())
        return DecayTest(
            data.source,
            tuple(p - 1 if only_diffusion else p for p in self.degree),
            SOURCE_TOLERANCE * tighter,
            (RESIDUAL,),
            noise,
            borrows=bool(data.slope),  # the scale of the test before it, that of ∇u
            weights=[weight] * len(data.source),
        )


def sample_elements(
    problem: Problem,
    mesh: CellList,
    elements: Ints,
    scheme: Scheme,
    names: tuple[Name, ...],
    tighter: Floats | float = 1.0,
) -> Iterator[tuple[Ints, Samples[ElementData]]]:
    """The coefficients of the equation on some elements, in parts, each with its elements.

    Args:
        names: further data to sample, such as "source".
        tighter: a factor on the tolerances of ∇u and f, or one for each element.
    """
    names, factors = (*NEEDS, "x_parts", *names), np.broadcast_to(tighter, len(elements))
    probe = _ElementProbe(problem, mesh.degree, scheme, names, factors)
    reading = Reading(names, probe, hessian=True)
    for part, samples in sample(problem, ElementSet(mesh, elements), scheme, reading):
        if (singular := samples.unconverged == Unconverged.SINGULAR).any():
            # Huge values would drown the integrals that do converge.
            data = samples.data
            source = [values * ~singular[RESIDUAL] for values in data.source]
            slope = [values * ~singular[ERROR] for values in data.slope]
            samples = replace(samples, data=replace(data, source=source, slope=slope))
        yield elements[part], samples


def has_weak_load(problem: Problem, scheme: Scheme) -> bool:
    """Whether the load is a(u, V), in place of (f, V) and the terms of the flux data.

    The two are equal, but in a thin layer f is huge and all but cancels, and ∇u does not. For
    fourth order it is always taken, since it holds the moments and forces on sides and corners.
    """
    flaws, is_known = flaws_of(problem), problem.solution_implies_source
    if problem.is_fourth_order:
        return is_known
    if not (scheme.adaptive and is_known) or flaws.false_solution or problem.is_only_norm:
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
    slopes = [
        s * np.sqrt(g) for s, g in zip(data.leading_slope, data.mean_diffusion(), strict=True)
    ]
    polynomial_square = sum((pieces.legendre_integrals(s, degree) ** 2).sum(axis=0) for s in slopes)
    square = pieces.total(pieces.integral(np.square(slopes).sum(axis=0))) + 1e-300
    share = np.sqrt(polynomial_square / square)
    scale = problem.typical[problem.leading] ** 2 * problem.typical["diffusion"]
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
    names: tuple[Name, ...] = ("gradient", "hessian", "solution") if weak else ("source",)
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
