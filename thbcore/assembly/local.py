"""A spline at the samples of its elements, and its norms there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thbcore.assembly.elements import ElementData
from thbcore.assembly.groups import Group
from thbcore.assembly.integrals import Integrals
from thbcore.assembly.integrands import Integrand, residual_of
from thbcore.assembly.sampling import BATCH_POINTS
from thbcore.assembly.terms import Derivative
from thbcore.expressions.tracing import traced
from thbcore.quadrature.adaptive import Doubt
from thbcore.quadrature.samples import Samples
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.threads import in_parallel

DOUBTFUL_SHARE = 5e-4  # of a squared norm; more than this on unresolved pieces voids it


@dataclass(frozen=True)
class Norm:
    """A squared norm per element, with the part of each that rests on unresolved data."""

    squares: Floats
    doubtful: Floats
    cause: Doubt = Doubt.NONE

    def __add__(self, other: "Norm") -> "Norm":
        squares, doubtful = self.squares + other.squares, self.doubtful + other.doubtful
        return Norm(squares, doubtful, max(self.cause, other.cause))

    @property
    def doubt(self) -> Doubt:
        """Why the norm cannot be given, if it cannot."""
        if self.squares.sum() < 0:
            return Doubt.NEGATIVE
        large = self.doubtful.sum() > DOUBTFUL_SHARE * self.squares.sum()
        return self.cause if large or self.cause >= Doubt.SINGULAR else Doubt.NONE

    @property
    def value(self) -> float:
        """The norm, or NaN if its integral did not converge."""
        return np.nan if self.doubt else float(np.sqrt(self.squares.sum()))

    @property
    def roots(self) -> Floats:
        """The norm on each element; all NaN if the integral did not converge."""
        return np.sqrt(self.squares) * (np.nan if self.doubt else 1)


@traced
def _needed(integrands: Sequence[Integrand], data: ElementData) -> dict[Derivative, None]:
    """The derivatives of U that some integrands ask for."""
    asked: dict[Derivative, None] = {}
    for integrand in integrands:
        integrand(data, lambda *along: asked.setdefault(along) or 0.0)
    return asked


@traced
def _evaluated(
    integrands: Sequence[Integrand], data: ElementData, known: dict[Derivative, Floats]
) -> list[Floats]:
    return [integrand(data, lambda *along: known[along]) for integrand in integrands]


class Local:
    """A spline on the pieces of a batch of elements. Derivatives are by their own coordinates."""

    def __init__(
        self, samples: Samples[ElementData], polynomials: Floats, degree: tuple[int, ...]
    ) -> None:
        self.pieces, self.data, self.doubt = samples.pieces, samples.data, samples.doubt
        self.degree = degree
        whole = len(self.pieces) == polynomials.shape[1]
        self._polynomials = polynomials if whole else polynomials.take(self.pieces.owner, axis=1)

    def values(self, *integrands: Integrand) -> list[Floats]:
        """[points, pieces] some functions of the data and of U, all in one pass."""
        evaluate = self.pieces.evaluator(self.degree)
        known = {
            along: evaluate(self._polynomials, *along) for along in _needed(integrands, self.data)
        }
        return _evaluated(integrands, self.data, known)

    def oscillation(self, degree: tuple[int, ...]) -> Floats:
        """[elements] ‖r - Π r‖², where Π projects onto polynomials in its coordinates."""
        pieces, residual = self.pieces, self.values(residual_of)[0]
        projection = pieces.total(pieces.moments(residual, degree)).take(pieces.owner, axis=1)
        return self.integral(
            (residual - pieces.evaluate(projection, degree)) ** 2 * self.data.density
        )

    def integrals(self, *integrands: Integrand) -> list[Floats]:
        """[elements] the integral of each."""
        return [self.integral(values) for values in self.values(*integrands)]

    def integral(self, integrand: Floats) -> Floats:
        """[elements] the integral."""
        return self.pieces.total(self.pieces.integral(integrand))

    def norm(self, row: int, integrand: Floats) -> Floats:
        """[2, elements] the integral, and its part on the pieces with a doubt in this row."""
        values = self.pieces.integral(integrand)
        return self.pieces.total(np.array([values, values * (self.doubt[row] > 0)]))


def over_elements(
    integrals: Integrals,
    carriers: Floats,
    integrate: Callable[[Local], Sequence[Floats]],
    only: Bools | None = None,
) -> Floats:
    """Rows of values per element, found batch by batch from a spline's carrier coefficients.

    With `only`, flags of which at least one is set, the rows hold just these elements.
    """
    space, groups = integrals.space, integrals.groups
    if only is not None:
        wanted = np.append(only, False)
        groups = [g.only(wanted[g.elements]) for g in groups if wanted[g.elements].any()]

    def on_batch(job: tuple[Group, slice]) -> Floats:
        group, batch = job
        polynomials = space.polynomials(carriers, group.elements[batch])
        samples = (
            group.samples
            if batch.stop - batch.start == len(group.elements)
            else group.samples.part(batch)
        )
        return np.vstack(integrate(Local(samples, polynomials, space.mesh.degree)))

    jobs = [(group, batch) for group in groups for batch in group.samples.batches(BATCH_POINTS)]
    elements = np.concatenate([group.elements for group in groups])
    places = np.full(len(space.mesh) + 1, -1)  # the last is for the elements that are gone
    places[elements] = np.arange(len(elements))
    return np.hstack(in_parallel(on_batch, jobs)).take(places[:-1][places[:-1] >= 0], axis=1)


def norm_of(integrals: Integrals, row: int, rows: Floats, divergent: bool = False) -> Norm:
    """A norm from the rows of `Local.norm`, with what compression has set aside."""
    totals = integrals.totals
    cause = Doubt.DIVERGENT if divergent and integrals.scheme.adaptive else worst(totals.doubt[row])
    return Norm(rows[0] + totals.rest[row], rows[1] + totals.doubtful[row], cause)


def worst(doubts: Ints) -> Doubt:
    """The gravest of some doubts."""
    return Doubt(int(doubts.max(initial=0)))
