"""The norms of a spline over all elements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thbcore.assembly.groups import Group
from thbcore.assembly.integrals import Integrals
from thbcore.assembly.local import Local
from thbcore.assembly.sampling import BATCH_POINTS
from thbcore.quadrature.adaptive import Doubt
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
    def doubtful_share(self) -> float:
        """The share of the whole square that is in doubt."""
        doubtful = self.doubtful.sum()
        return float(doubtful / max(self.squares.sum(), doubtful)) if doubtful else 0.0

    @property
    def doubt(self) -> Doubt:
        """Why the norm cannot be given, if it cannot."""
        if self.squares.sum() < 0:
            return Doubt.NEGATIVE
        large = self.doubtful_share > DOUBTFUL_SHARE
        return self.cause if large or self.cause > Doubt.SINGULAR else Doubt.NONE

    @property
    def value(self) -> float:
        """The norm, or NaN if its integral did not converge."""
        return np.nan if self.doubt else float(np.sqrt(self.squares.sum()))

    @property
    def roots(self) -> Floats:
        """The norm on each element; all NaN if the integral did not converge."""
        with np.errstate(invalid="ignore"):  # an indefinite form may be negative on some
            return np.sqrt(self.squares) * (np.nan if self.doubt else 1)

    def voided(self, cause: Doubt) -> "Norm":
        """The same squares, with a reason why the norm cannot be given."""
        return replace(self, cause=max(self.cause, cause))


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
        return np.vstack(integrate(group.local(batch, polynomials, space.mesh.degree)))

    jobs = [(group, batch) for group in groups for batch in group.samples.batches(BATCH_POINTS)]
    elements = np.concatenate([group.elements for group in groups])
    places = np.full(len(space.mesh) + 1, -1)  # the last is for the elements that are gone
    places[elements] = np.arange(len(elements))
    return np.hstack(in_parallel(on_batch, jobs)).take(places[:-1][places[:-1] >= 0], axis=1)


def norm_of(integrals: Integrals, row: int, rows: Floats, divergent: bool = False) -> Norm:
    """A norm from the rows of `Local.norm`, with what compression has set aside."""
    totals = integrals.totals
    cause = Doubt.DIVERGENT if divergent and integrals.scheme.adaptive else worst(totals.doubt[row])
    squares, doubtful = rows[0] + totals.rest[row], rows[1] + totals.doubtful[row]
    return Norm(squares, with_singular(doubtful, squares, totals.doubt[row]), cause)


def with_singular(doubtful: Floats, squares: Floats, doubts: Ints) -> Floats:
    """The doubtful parts of some squares, where each has the gravest doubt of its pieces.

    Most of a singular integral may lie nearer to the pole than any sample. The pole is passed
    over only if ten times the whole square would not matter, as at the centre of a round front.
    """
    return np.where(doubts == Doubt.SINGULAR, 10 * abs(squares), doubtful)


def worst(doubts: Ints) -> Doubt:
    """The gravest of some doubts."""
    return Doubt(int(doubts.max(initial=0)))
