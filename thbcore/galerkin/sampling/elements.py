"""Sampling the data of a problem on elements, until a Gauss rule resolves them.

The samples serve two integrals, that of the residual and that of the error. Each piece records for
both whether, and why, it is not resolved.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from thbcore.galerkin.forms.element_data import NEEDS, ElementData, element_data
from thbcore.galerkin.problem.problem import NEGLIGIBLE, Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.face_sets import ElementSet
from thbcore.galerkin.sampling.scheme import SOURCE_TOLERANCE, TOLERANCE, Reading, Scheme, sample
from thbcore.splines.cell_list import CellList
from thbcore.splines.geometry.maps import Frame
from thbcore.splines.quadrature.adaptive import DEEP, ProbeResult, Unconverged
from thbcore.splines.quadrature.decay import DEEPEST, DecayTest
from thbcore.splines.quadrature.samples import Samples
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.trees import leaves, mapped

RESIDUAL, ERROR = 0, 1  # the two integrals, as the rows of `Samples.unconverged`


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
        tested = (name for name in self.names if name in ("gradient", "source"))
        values, round_off = problem.without_noise(frame, values, tested, bound_round_off)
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
        tighter = self.tighter[frame.pieces.owner]
        if data.slope:
            tests.append(self._gradient_test(data, tighter, round_off["gradient"]))
        if data.source:
            tests.append(self._source_test(data, tighter, round_off["source"]))
        return ProbeResult(data, tests)

    def _coefficient_tests(self, data: ElementData) -> list[DecayTest]:
        """The decay tests of the diffusion, of its divergence, of convection and of reaction.

        The coefficients of one term are those with the same orders of derivative of U and of V.
        """
        # Where the map degenerates the coefficients have a pole, and round-off soon hides J.
        deepest = DEEP if self.problem.degenerate else DEEPEST
        distinct = [term for term in data.energy_terms() if term.trial <= term.test]
        by_term: dict[tuple[int, int], list[Floats]] = {}
        for coefficient, trial, test in distinct + data.transport_terms():
            by_term.setdefault((len(trial), len(test)), []).append(coefficient)
        if data.weighted_det is not None:
            by_term[0, 0] = [data.weighted_det]
        both = (RESIDUAL, ERROR)
        diffusion, *others = (
            DecayTest(fields, self.degree, TOLERANCE, both, deepest=deepest, coefficient=True)
            for fields in by_term.values()
        )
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

    def _gradient_test(self, data: ElementData, tighter: Floats, round_off: Floats) -> DecayTest:
        """The test that the energy of what the rule misses of u is small beside the error.

        Each squared derivative by ξ is weighted by the diffusion, which makes it an energy per unit
        of ξ. `noise` is that energy for a gradient of the size `round_off` [pieces].
        """
        abs_det = data.abs_det.mean(axis=0) + 1e-300
        noise = round_off**2 * self.problem.typical["diffusion"] * abs_det
        tolerance, weights = TOLERANCE * tighter, data.mean_diffusion()
        return DecayTest(data.slope, self.degree, tolerance, (ERROR,), noise, weights=weights)

    def _source_test(self, data: ElementData, tighter: Floats, round_off: Floats) -> DecayTest:
        """The test that what the rule misses of f is small beside the residual.

        (f |det J|)² is divided by the pulled-back diffusion, which makes it about h² f² / A: an
        energy per unit of ξ, as in the test of ∇u. It need not be resolved far below that one.
        """
        abs_det, diffusion = data.abs_det.mean(axis=0) + 1e-300, data.mean_diffusion()
        weight = 1 / np.sum(diffusion, axis=0)
        noise = np.square(round_off * abs_det * np.sqrt(weight))
        pairs = zip(data.slope, diffusion, strict=False)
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
    names, factors = (*NEEDS, *names), np.broadcast_to(tighter, len(elements))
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
