"""Sampling a user's form until its integrals converge.

The samples that a run keeps of its data are compressed for the built-in norms, and would be wrong
for any other integrand. So a user's form is sampled afresh, and tested by its own coefficients.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from thbcore.geometry.maps import Frame
from thbcore.ingredients.form_points import FormInputs
from thbcore.ingredients.regions import Region
from thbcore.ingredients.user_form import FormCoefficients, UserForm
from thbcore.norms.elements import Norm, gravest, inflated_at_singularities
from thbcore.problem.problem import NEGLIGIBLE
from thbcore.quadrature.adaptive import DEEP, ProbeResult, Unconverged
from thbcore.quadrature.decay import DEEPEST, TINY, DecayTest
from thbcore.quadrature.samples import Samples
from thbcore.sampling.scheme import BATCH_POINTS, sample, survey_counts
from thbcore.support.arrays import EPS, Bools, Floats
from thbcore.support.records import ArrayRecord

# A Gauss rule's relative error is about the square of the highest Legendre mode that it sees.
TOLERANCE = 1e-5  # on that square
# At a singularity the error is far larger than that square. Pieces there are small, and get a
# tolerance that shrinks with their width, down to this share.
SINGULAR_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class FormData(ArrayRecord):
    """A form's coefficients by ξ, on some pieces."""

    coefficients: FormCoefficients


def _jittered(share: float, random: np.random.Generator, values: Floats) -> Floats:
    """Values [..., points, pieces] plus made-up round-off: a share of their size on each piece."""
    if values.shape[-2] == 1:
        return values
    size = abs(values).max(axis=tuple(range(values.ndim - 1)))
    return values + share * size * random.standard_normal(values.shape, dtype=np.float32)


def _probe(
    form: UserForm, region: Region, adaptive: bool, frame: Frame, _: Bools
) -> ProbeResult[FormData]:
    """A form's coefficients at a frame, with the test of whether a rule integrates them."""
    coefficients, physical_size = form.coefficients(region, frame)
    varying = {pair: c for pair, c in coefficients.items() if len(c) > 1}
    if not (adaptive and varying):
        return ProbeResult(FormData(coefficients))
    # A residual may be nothing but the round-off of its terms. Calling the form again, with
    # round-off added to all that it reads, shows how much of it is noise.
    geometry = region.problem.geometry
    share = 16 * EPS + geometry.round_off / geometry.size
    jitter = partial(_jittered, share, np.random.default_rng(0))
    jittered = form.coefficients(region, frame, jitter)[0]
    noise = sum(np.square(c - jittered[pair]).mean(axis=0) for pair, c in varying.items())
    # Only a singularity leads to tiny pieces, and there the added round-off would hide it.
    width = frame.pieces.size.min(axis=0)
    noise = noise * (width > TINY)
    size = np.sum([abs(c).mean(axis=0) for c in coefficients.values()], axis=0) + 1e-300
    negligible = np.minimum(NEGLIGIBLE * form.typical / (physical_size + 1e-300), 1e3)
    # Divided by its size, a square is integrable wherever the coefficient itself is.
    test = DecayTest(
        list(varying.values()),
        (0,) * region.mesh.dim,
        TOLERANCE * np.maximum(width**2, SINGULAR_SHARE),
        affects=(0,),
        noise=noise / size + negligible**2 * size,
        deepest=DEEP if region.problem.degenerate else DEEPEST,
        weights=[1 / size] * len(varying),
    )
    return ProbeResult(FormData(coefficients), [test])


class FormSampler:
    """Samples one form on the regions of a mesh, and keeps account of what has not converged.

    Attributes:
        magnitude: for each element, the integral of the sizes of all coefficients so far, with the
            part of it that lies on unresolved pieces.
    """

    def __init__(self, function: Callable[..., Any], arguments: int, inputs: FormInputs) -> None:
        self._function, self._arguments, self._inputs = function, arguments, inputs
        self.magnitude = Norm(np.zeros(len(inputs.mesh)), np.zeros(len(inputs.mesh)))

    def samples(self, region: Region) -> Iterator[tuple[Region, Samples[FormData]]]:
        """The samples on a region, in parts, each with its own part of the region."""
        inputs, scheme = self._inputs, self._inputs.scheme
        inputs.data_read.clear()
        form = UserForm(self._function, self._arguments, inputs, region)
        names, rule = tuple(sorted(inputs.data_read)), scheme.rule(region.normal)
        # The form's arrays have an entry for each pair of probes, and a face's for each function.
        cost = len(rule.product) * max(len(form.slots[0]) * len(form.slots[1]) // 4, 1)
        cost *= 1 if region.faces is None else 8
        pieces = survey_counts(region.mesh.shares(region.elements).T, rule).prod(axis=0)
        numbers = (np.cumsum(pieces) - pieces) * cost // BATCH_POINTS
        for places in np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers)) + 1):
            batch = region[places]
            probe, whole = partial(_probe, form, batch, scheme.adaptive), batch.whole(rule)
            for part, samples in sample(
                batch.problem,
                batch.mesh,
                batch.elements,
                whole,
                scheme,
                names,
                probe,
                True,
                inputs.reads_x,
            ):
                self._book(batch[part], samples)
                yield batch[part], samples

    def _book(self, region: Region, samples: Samples[FormData]) -> None:
        """Add some samples to `magnitude`."""
        pieces, reasons = samples.pieces, samples.unconverged[0]
        sizes = sum(pieces.integral(abs(c)) for c in samples.data.coefficients.values())
        whole, unresolved = pieces.total(np.array([sizes, sizes * (reasons > Unconverged.NONE)]))
        gravest_reasons = np.maximum.reduceat(reasons, samples.starts()[:-1])
        uncertain = inflated_at_singularities(unresolved, whole, gravest_reasons)
        # Nothing is known of the size of a feature that the samples miss.
        uncertain = np.where(gravest_reasons > Unconverged.SINGULAR, whole + 1e-300, uncertain)
        for elements in (region.elements, region.neighbors):
            if elements is not None:
                np.add.at(self.magnitude.squares, elements, whole)
                np.add.at(self.magnitude.uncertain, elements, uncertain)
        self.magnitude = self.magnitude.left_empty(gravest(reasons))
