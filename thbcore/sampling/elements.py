"""The data of the problem on elements, pulled back to each element's own coordinates ξ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.forms.pull_back import (
    ERROR,
    NEEDS,
    RESIDUAL,
    Derivative,
    Diffusion,
    Product,
    Term,
    metric,
    terms_at,
)
from thbcore.geometry.maps import Frame, Slopes
from thbcore.problem.data import Data, Name
from thbcore.problem.problem import NEGLIGIBLE, Problem
from thbcore.quadrature.adaptive import DEEP, Probe, Unconverged
from thbcore.quadrature.decay import DEEPEST, DecayTest
from thbcore.quadrature.pieces import Pieces
from thbcore.quadrature.samples import Samples
from thbcore.sampling.scheme import SOURCE_TOLERANCE, TOLERANCE, Scheme, sample
from thbcore.splines.mesh import Mesh
from thbcore.support import pointwise
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.pointwise import Entry, Matrix
from thbcore.support.records import Record, mapped


@dataclass(frozen=True, eq=False)
class ElementData(Record):
    """Arrays [points or 1, pieces]. What was not asked for is empty."""

    abs_det: Floats  # |J|
    terms: Sequence[Term]
    source: Entry = None  # |J| f
    slope: Sequence[Floats] = ()  # Jᵀ ∇u
    value: Entry = None  # u
    plain: Matrix = ()  # the metric for A = I, which with `value` gives the H¹ norm

    @property
    def diffusion(self) -> Diffusion:
        """The term that every problem has."""
        return cast(Diffusion, self.terms[0])

    def form(self) -> list[Product]:
        """The product of the energy."""
        return [product for term in self.terms for product in term.form()]

    def transport(self) -> list[Product]:
        """The rest of a(U, V)."""
        return [product for term in self.terms for product in term.transport()]

    def operator(self) -> list[tuple[Derivative, Floats]]:
        """|J| (r - f), as derivatives of U with their coefficients."""
        return [part for term in self.terms for part in term.operator()]

    def solution(self, *along: int) -> Floats:
        """u, or one of its slopes."""
        return self.slope[along[0]] if along else self.value


@traced
def _pulled_back(frame: Slopes, values: Data, plain: bool) -> ElementData:
    source = None if values.source is None else values.source * frame.abs_det
    rows = pointwise.transpose(frame.jacobian) if values.gradient else ()
    return ElementData(
        frame.abs_det,
        terms_at(frame, values),
        source,
        pointwise.times(rows, values.gradient),
        values.solution,
        metric(frame, np.eye(len(frame.jacobian)).tolist()) if plain else (),
    )


def _data_at(frame: Frame, values: Data, plain: bool) -> ElementData:
    """With the source and the solution at every point, even if they are constant."""
    with np.errstate(all="ignore"):
        data = _pulled_back(frame.slopes, values, plain)
    source, value = (v if v is None else frame.pieces.spread(v) for v in (data.source, data.value))
    return replace(data, source=source, slope=[*map(frame.pieces.spread, data.slope)], value=value)


@dataclass(frozen=True)
class _Prober:
    problem: Problem
    degree: tuple[int, ...]
    scheme: Scheme
    names: tuple[Name, ...]
    tighter: Floats  # per element, a factor on the tolerances of ∇u and f
    plain: bool

    def __call__(self, frame: Frame, suspect: Bools) -> Probe[ElementData]:
        problem = self.problem
        values = problem.evaluate(frame, *self.names, strictness=self.scheme.strictness)
        tested = (name for name in self.names if name in ("gradient", "source"))
        values, noises = problem.without_noise(frame, values, tested, suspect)
        data = _data_at(frame, values, self.plain)
        if problem.degenerate:  # a point may fall where the Jacobian is exactly 0
            data = mapped(lambda v: np.nan_to_num(v, posinf=0, neginf=0), data)
            data = replace(data, abs_det=np.maximum(data.abs_det, 1e-300))
        return Probe(
            data, self._decay_tests(frame.pieces, data, noises) if self.scheme.adaptive else ()
        )

    def _decay_tests(
        self, pieces: Pieces, data: ElementData, noises: dict[Name, Floats]
    ) -> list[DecayTest]:
        """All data are scaled to the units of the energy, so that one can stand in for another."""
        problem, typical = self.problem, self.problem.typical
        abs_det, stiffness = data.abs_det.mean(axis=0) + 1e-300, data.diffusion.stiffness()
        # Where the map degenerates G has a pole, and round-off soon hides the Jacobian.
        deepest = DEEP if problem.degenerate else DEEPEST
        varying = () if problem.has_constant_form else data.terms
        decay_tests = [
            g for term in varying for g in term.decay_tests(self.degree, TOLERANCE, deepest)
        ]
        tighter, slopes = self.tighter[pieces.owner], data.slope
        if slopes:
            noise = noises["gradient"] ** 2 * typical["diffusion"] * abs_det
            tolerance = TOLERANCE * tighter
            decay_tests.append(
                DecayTest(slopes, self.degree, tolerance, (ERROR,), noise, weights=stiffness)
            )
        if data.source is not None:
            # With lower terms, U reproduces more of the source.
            lower = tuple(p - (len(data.terms) == 1) for p in self.degree)
            weight = 1 / np.sum(stiffness, axis=0)
            noise = np.square(noises["source"] * abs_det * np.sqrt(weight))
            noise += NEGLIGIBLE**2 * sum(
                g * s[0] * s[0] for s, g in zip(slopes, stiffness, strict=False)
            )
            tolerance, borrows = SOURCE_TOLERANCE * tighter, bool(slopes)
            decay_tests.append(
                DecayTest(
                    [data.source], lower, tolerance, (RESIDUAL,), noise, borrows, weights=[weight]
                )
            )
        return decay_tests


def sample_elements(
    problem: Problem,
    mesh: Mesh,
    elements: Ints,
    scheme: Scheme,
    names: tuple[Name, ...],
    tighter: Floats | float = 1.0,
    plain: bool = False,
) -> Iterator[tuple[Ints, Samples[ElementData]]]:
    """The operator and the data `names` on elements, in parts, each with its elements."""
    names, factors = (*NEEDS, *names), np.broadcast_to(tighter, len(elements))
    prober = _Prober(problem, mesh.degree, scheme, names, factors, plain)
    whole = Pieces.whole(scheme.rule(), len(elements))
    for which, samples in sample(problem, mesh, elements, whole, scheme, names, prober, True):
        if (hopeless := samples.unconverged == Unconverged.SINGULAR).any():
            # Huge values would drown the integrals that do converge.
            source = mapped(
                lambda values, keep=~hopeless[RESIDUAL]: values * keep, samples.data.source
            )
            slope = [values * ~hopeless[ERROR] for values in samples.data.slope]
            samples = replace(samples, data=replace(samples.data, source=source, slope=slope))
        yield elements[which], samples
