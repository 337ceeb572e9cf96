"""The norms of a spline over all elements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thbcore.quadrature.adaptive import Unconverged
from thbcore.sampling.groups import Group
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.sampling.sampled_spline import SampledSpline
from thbcore.sampling.scheme import BATCH_POINTS
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.threads import in_parallel

UNCERTAIN_SHARE = 5e-4  # of a squared norm; more than this on unresolved pieces voids it


@dataclass(frozen=True)
class Norm:
    """A squared norm per element, with the part of each that rests on unresolved data."""

    squares: Floats
    uncertain: Floats
    cause: Unconverged = Unconverged.NONE

    def __add__(self, other: "Norm") -> "Norm":
        squares, uncertain = self.squares + other.squares, self.uncertain + other.uncertain
        return Norm(squares, uncertain, max(self.cause, other.cause))

    @property
    def uncertain_share(self) -> float:
        """The share of the whole square that is in doubt."""
        uncertain = self.uncertain.sum()
        return float(uncertain / max(self.squares.sum(), uncertain)) if uncertain else 0.0

    @property
    def unconverged(self) -> Unconverged:
        """Why the norm cannot be given, if it cannot."""
        if self.squares.sum() < 0:
            return Unconverged.NEGATIVE
        large = self.uncertain_share > UNCERTAIN_SHARE
        return self.cause if large or self.cause > Unconverged.SINGULAR else Unconverged.NONE

    @property
    def value(self) -> float:
        """The norm, or NaN if its integral did not converge."""
        return np.nan if self.unconverged else float(np.sqrt(self.squares.sum()))

    @property
    def roots(self) -> Floats:
        """The norm on each element; all NaN if the integral did not converge."""
        with np.errstate(invalid="ignore"):  # an indefinite form may be negative on some
            return np.sqrt(self.squares) * (np.nan if self.unconverged else 1)

    def left_empty(self, cause: Unconverged) -> "Norm":
        """The same squares, with a reason why the norm cannot be given."""
        return replace(self, cause=max(self.cause, cause))


def over_elements(
    samples: MeshSamples,
    carriers: Floats,
    integrate: Callable[[SampledSpline], Sequence[Floats]],
    only: Bools | None = None,
) -> Floats:
    """Rows of values per element, found batch by batch from a spline's carrier coefficients.

    With `only`, flags of which at least one is set, the rows hold just these elements.
    """
    space, groups = samples.space, samples.groups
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


def norm_of(samples: MeshSamples, row: int, rows: Floats, divergent: bool = False) -> Norm:
    """A norm from the rows of `SampledSpline.norm`, with what compression has set aside."""
    sums = samples.sums
    cause = (
        Unconverged.DIVERGENT
        if divergent and samples.scheme.adaptive
        else worst(sums.unconverged[row])
    )
    squares, uncertain = rows[0] + sums.projection_error[row], rows[1] + sums.uncertain[row]
    return Norm(squares, with_singular(uncertain, squares, sums.unconverged[row]), cause)


def with_singular(uncertain: Floats, squares: Floats, reasons: Ints) -> Floats:
    """The doubtful parts of some squares, where each has the gravest doubt of its pieces.

    Most of a singular integral may lie nearer to the pole than any sample. The pole is passed
    over only if ten times the whole square would not matter, as at the centre of a round front.
    """
    return np.where(reasons == Unconverged.SINGULAR, 10 * abs(squares), uncertain)


def worst(reasons: Ints) -> Unconverged:
    """The gravest of some doubts."""
    return Unconverged(int(reasons.max(initial=0)))
