"""Sampling a user's form until its integrals converge.

The samples that a run keeps of its data are compressed for the built-in norms, and would be wrong
for any other integrand. So a user's form is sampled afresh, and tested by its own coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from thbcore.adaptivity.ingredients.form_points import FormInputs
from thbcore.adaptivity.ingredients.regions import Region
from thbcore.adaptivity.ingredients.user_form import Form, FormCoefficients, UserForm
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.norms.norm import Norm, gravest, inflated_at_singularities
from thbcore.galerkin.problem.evaluator import NEGLIGIBLE
from thbcore.galerkin.sampling.face_sets import ElementSet
from thbcore.galerkin.sampling.scheme import BATCH_POINTS, Reading, sample, survey_counts
from thbcore.splines.geometry.frames import Frame
from thbcore.splines.quadrature.adaptive import DEEP, ProbeResult, Samples, Unconverged
from thbcore.splines.quadrature.decay import DEEPEST, TINY, DecayTest
from thbcore.support.arrays import EPS, Bools, Floats
from thbcore.support.trees import ArrayRecord

# A Gauss rule's relative error is about the square of the highest Legendre mode that it sees.
TOLERANCE = 1e-5  # on that square
# At a singularity the error is far larger than that square. Pieces there are small, and get a
# tolerance that shrinks with their width, down to this share.
SINGULAR_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class FormData(ArrayRecord):
    """The coefficients of a form at quadrature points, pulled back to the element's own ξ."""

    coefficients: FormCoefficients
    size: Floats  # [points or 1, pieces] the sum of their absolute values, as they are tested


def _jittered(share: float, random: np.random.Generator, values: Floats) -> Floats:
    """Values [..., points, pieces] plus made-up round-off: a share of their size on each piece."""
    if values.shape[-2] == 1:
        return values
    size = abs(values).max(axis=tuple(range(values.ndim - 1)))
    return values + share * size * random.standard_normal(values.shape, dtype=np.float32)


class FormSampler:
    """Samples one form on the regions of a mesh, and keeps account of what has not converged.

    Args:
        envelope: if given, the integrals need converge only for functions that vanish where this
            spline does.

    Attributes:
        magnitude: for each given element, the integral of the sizes of all coefficients so far,
            with the part of it that lies on unresolved pieces.
    """

    def __init__(
        self, function: Form, arguments: int, inputs: FormInputs, envelope: Spline | None = None
    ) -> None:
        self._envelope = envelope and inputs.mesh.prolonged(envelope)
        self._function, self._arguments, self._inputs = function, arguments, inputs
        self.magnitude = Norm(*np.zeros((2, len(inputs.mesh.given))))

    def samples(self, region: Region) -> Iterator[tuple[Region, Samples[FormData]]]:
        """The samples on a region, in parts, each with its own part of the region."""
        inputs, scheme = self._inputs, self._inputs.scheme
        inputs.data_read.clear()
        form = UserForm(self._function, self._arguments, inputs, region)
        names, rule = tuple(sorted(inputs.data_read)), scheme.rule(region.normal)
        # The form's arrays have an entry for each pair of probes, and its blocks for each function.
        cost = len(rule.product) * max(len(form.slots[0]) * len(form.slots[1]) // 4, 1)
        if region.faces is not None or (inputs.mesh.is_split and self._arguments == 2):
            cost *= 8
        elif not form.varies and region.problem.geometry.affine is not None:
            cost = max(cost // len(rule.product), 8)  # each coefficient is one number on a piece
        pieces = survey_counts(region.mesh.shares(region.elements).T, rule).prod(axis=0)
        numbers = (np.cumsum(pieces) - pieces) * cost // BATCH_POINTS
        for places in np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers)) + 1):
            batch = region[places]
            on_jump = form.jumps.on_faces(batch)
            if inputs.reads_x and region.faces is not None:
                form.jumps.warn_if_round_off_decides(batch, on_jump)
            probe = partial(self._probe, form, batch, on_jump)
            surfaces = form.jumps.surfaces(batch, on_jump) if inputs.reads_x else None
            reading = Reading(names, probe, hessian=True, surfaces=surfaces)
            where = ElementSet(batch.mesh, batch.elements) if batch.faces is None else batch.faces
            for part, samples in sample(batch.problem, where, scheme, reading):
                self._book(batch[part], samples)
                yield batch[part], samples

    def _probe(
        self, form: UserForm, region: Region, on_jump: Bools, frame: Frame, suspect: Bools
    ) -> ProbeResult[FormData]:
        """A form's coefficients at a frame, with the test of whether a rule integrates them."""
        given, physical_size = form.coefficients(region, frame, on_jump, suspect)
        coefficients = self._tested(region, frame, given)
        data = FormData(given, reduce(np.add, map(abs, coefficients.values())))
        varying = {pair: c for pair, c in coefficients.items() if len(c) > 1}
        if not (self._inputs.scheme.adaptive and varying):
            return ProbeResult(data)
        width, size = frame.pieces.size.min(axis=0), data.size.mean(axis=0) + 1e-300

        def noise(some: Bools) -> Floats:
            """How far the coefficients on some pieces change with round-off in all that is read.

            A residual may be nothing but the round-off of its terms.
            """
            geometry, part = region.problem.geometry, region.frame(frame.pieces[some])
            share = 16 * EPS + geometry.round_off / geometry.size
            jitter = partial(_jittered, share, np.random.default_rng(0))
            jittered, _ = form.coefficients(region, part, on_jump, some[some], jitter)
            moved = self._tested(region, part, jittered)
            changes = sum(np.square(c[:, some] - moved[pair]) for pair, c in varying.items())
            # A change at only a few points is no noise: these lie on a jump, and have crossed it.
            everywhere = np.mean(changes > 0, axis=0) > 0.5
            # Only a singularity leads to tiny pieces, and there the added round-off would hide it.
            return np.mean(changes, axis=0) * (everywhere & (width[some] > TINY)) / size[some]

        negligible = np.minimum(NEGLIGIBLE * form.typical / (physical_size + 1e-300), 1e3)
        # Divided by its size, a square is integrable wherever the coefficient itself is.
        test = DecayTest(
            list(varying.values()),
            (0,) * region.mesh.dim,
            TOLERANCE * np.maximum(width**2, SINGULAR_SHARE),
            affects=(0,),
            noise=negligible**2 * size,
            late_noise=noise,
            deepest=DEEP if region.problem.degenerate else DEEPEST,
            weights=[1 / size] * len(varying),
        )
        return ProbeResult(data, [test])

    def _tested(self, region: Region, frame: Frame, given: FormCoefficients) -> FormCoefficients:
        """The coefficients, times the envelope for each value of u or v that they multiply."""
        if (envelope := self._envelope) is None:
            return given
        elements = region.elements[frame.pieces.owner]
        polynomials = envelope.space.polynomials(envelope.carrier_coefficients, elements)
        values = frame.pieces.evaluate(polynomials, envelope.mesh.degree)
        return {
            pair: c * values ** sum(not along for _, along in pair[2 - self._arguments :])
            for pair, c in given.items()
        }

    def _book(self, region: Region, samples: Samples[FormData]) -> None:
        """Add the integral of the coefficients' sizes, and its uncertain part, to `magnitude`."""
        pieces, reasons = samples.pieces, samples.unconverged[0]
        sizes = pieces.integral(samples.data.size)
        whole, unresolved = pieces.total(np.array([sizes, sizes * (reasons > Unconverged.NONE)]))
        gravest_reasons = np.maximum.reduceat(reasons, samples.starts()[:-1])
        uncertain = inflated_at_singularities(unresolved, whole, gravest_reasons)
        # Nothing is known of the size of a feature that the samples miss.
        uncertain = np.where(gravest_reasons > Unconverged.SINGULAR, whole + 1e-300, uncertain)
        for elements in (region.elements, region.neighbors):
            if elements is not None:
                owners = self._inputs.mesh.owners[elements]
                np.add.at(self.magnitude.squares, owners, whole)
                np.add.at(self.magnitude.uncertain, owners, uncertain)
        self.magnitude = self.magnitude.left_empty(gravest(reasons))
