"""Squared norms per element that know how far they can be trusted, and integration over a mesh.

A norm is left empty where its integral has not converged, and where double precision cannot give
it: near the round-off of the data, or if its square underflows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from thbcore.expressions.bounds import with_round_off
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.groups import Group, restricted
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.sampling.scheme import BATCH_POINTS
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.splines.quadrature.pieces import Pieces
from thbcore.support.arrays import EPS, Bools, Floats, Ints, batches
from thbcore.support.pointwise import Entry
from thbcore.support.threads import in_parallel

UNCERTAIN_SHARE = 5e-4  # if more of a squared norm is uncertain, the norm is left empty

ElementIntegrals = dict[str, Floats]
"""Integrals by their names. The last axis of each counts the elements."""

LEAST_SQUARE = 1e-250  # its parts on single elements then still have all their digits
TINY_DATA = 1e-60  # the square of any larger data's round-off is above LEAST_SQUARE
USUAL_ROUND_OFF = 0.1  # of its bound, which takes every rounding at its worst


@dataclass(frozen=True)
class Norm:
    """A norm, as its square on each element.

    Attributes:
        squares: [elements].
        uncertain: [elements] the part of each square that rests on data that are not resolved.
        cause: the gravest reason for that.
    """

    squares: Floats
    uncertain: Floats
    cause: Unconverged = Unconverged.NONE

    def __add__(self, other: "Norm") -> "Norm":
        squares, uncertain = self.squares + other.squares, self.uncertain + other.uncertain
        return Norm(squares, uncertain, max(self.cause, other.cause))

    @property
    def uncertain_share(self) -> float:
        """The share of the whole square that is uncertain."""
        uncertain = self.uncertain.sum()
        return float(uncertain / max(self.squares.sum(), uncertain)) if uncertain else 0.0

    @property
    def failure(self) -> Unconverged:
        """Why the norm cannot be given. This is NONE, and so false, if it can."""
        if self.squares.sum() < 0:
            return Unconverged.NEGATIVE
        matters = self.uncertain_share > UNCERTAIN_SHARE or self.cause > Unconverged.SINGULAR
        return self.cause if matters else Unconverged.NONE

    @property
    def value(self) -> float:
        """The norm on the domain, or NaN if it cannot be given."""
        return np.nan if self.failure else float(np.sqrt(self.squares.sum()))

    @property
    def roots(self) -> Floats:
        """[elements] the norm on each element; all NaN if the norm cannot be given."""
        with np.errstate(invalid="ignore"):  # an indefinite form may be negative on some elements
            return np.sqrt(self.squares) * (np.nan if self.failure else 1)

    def left_empty(self, cause: Unconverged) -> "Norm":
        """This norm with a reason why it cannot be given."""
        return replace(self, cause=max(self.cause, cause))


def integrate_elements(
    samples: MeshSamples,
    coefficients: Floats,
    integrals: Callable[[SampledSpline], ElementIntegrals],
    only: Bools | None = None,
) -> ElementIntegrals:
    """Integrals that involve a spline, on all elements of a mesh.

    Args:
        integrals: finds them on one batch of elements.
        only: [elements] flags, of which at least one is set. The result then has just these.
    """
    space = samples.space
    groups = samples.groups if only is None else restricted(samples.groups, only)

    def on_batch(job: tuple[Group, slice]) -> ElementIntegrals:
        group, batch = job
        polynomials = space.polynomials(coefficients, group.elements[batch])
        spline = group.spline(batch, polynomials, space.mesh.degree)
        spline.elements = group.elements[batch]
        return integrals(spline)

    jobs = [(group, batch) for group in groups for batch in group.samples.batches(BATCH_POINTS)]
    parts, elements = in_parallel(on_batch, jobs), np.concatenate([g.elements for g in groups])
    places = np.full(len(space.mesh) + 1, -1)  # the last entry takes the elements that are gone
    places[elements] = np.arange(len(elements))
    order = places[:-1][places[:-1] >= 0]
    return {
        name: np.concatenate([part[name] for part in parts], axis=-1).take(order, axis=-1)
        for name in parts[0]
    }


def norm_of(samples: MeshSamples, row: int, integral: Floats, divergent: bool = False) -> Norm:
    """The norm of the residual or of the error on the elements, without any faces.

    Args:
        row: RESIDUAL or ERROR.
        integral: [2, elements] the `checked_integral` of its square. What compression has left out
            of the samples is added here.
        divergent: whether the data are known to make it infinite.
    """
    sums, infinite = samples.sums, divergent and samples.scheme.adaptive
    cause = Unconverged.DIVERGENT if infinite else gravest(sums.unconverged[row])
    squares, uncertain = integral[0] + sums.projection_error[row], integral[1] + sums.uncertain[row]
    uncertain = inflated_at_singularities(uncertain, squares, sums.unconverged[row])
    return Norm(squares, uncertain, cause)


def inflated_at_singularities(uncertain: Floats, squares: Floats, reasons: Ints) -> Floats:
    """[elements] the uncertain parts of some squares, taken as ten times the square where singular.

    Most of a singular integral may lie nearer to its pole than any sample. With this factor, a norm
    is still given if its singular elements add next to nothing to it.
    """
    return np.where(reasons == Unconverged.SINGULAR, 10 * abs(squares), uncertain)


def gravest(reasons: Ints) -> Unconverged:
    """The gravest of some reasons why integrals have not converged."""
    return Unconverged(int(reasons.max(initial=0)))


def unless_underflowing(norm: Norm, samples: MeshSamples, coefficients: Floats) -> Norm:
    """A norm of a spline, left empty if the data are so small that its square underflows."""
    typical = samples.problem.typical
    size = max(abs(coefficients).max(initial=0), typical["source"], typical["solution"])
    lost = abs(norm.squares.sum()) < LEAST_SQUARE and 0 < size < TINY_DATA
    return norm.left_empty(Unconverged.UNDERFLOW) if lost else norm


def _squared_round_off(samples: MeshSamples, name: Name) -> Floats:
    """[elements] the squared L² norm of the round-off in some data, from one point of each."""
    problem, mesh = samples.problem, samples.space.mesh
    squares, program = np.zeros(len(mesh)), problem.program(name)
    for batch in batches(len(mesh), 2**16):
        count = batch.stop - batch.start
        # The centre of an element is a likely place for a pole.
        points = Pieces.at(np.arange(count), np.full((count, mesh.dim), 0.37))
        frame = problem.geometry.chart(mesh, batch).at(points)
        errors = [EPS * abs(x) for x in frame.x]
        bounds = [b for _, b in with_round_off(program, frame.variables_for(program), errors)]
        square: Entry = sum(points.flat(bound) ** 2 for bound in bounds)
        if name != "source":
            matrix = problem.evaluate(frame, "diffusion", strictness="none").diffusion
            square = square * sum(row[i] for i, row in enumerate(matrix)) / len(matrix)
        squares[batch] = np.ravel(square)
    return squares * samples.sums.volume


def with_lost_digits(
    norm: Norm,
    samples: MeshSamples,
    coefficients: Floats,
    name: Name,
    weights: Floats | float = 1.0,
) -> Norm:
    """A norm of a spline `unless_underflowing`, with the data's round-off as an uncertain part.

    Args:
        name: "source" for the estimator, and the problem's `leading` for the error.
        weights: [elements] the factor that the norm has on the square of these data.
    """
    if samples.problem.loses_digits:
        squares = _squared_round_off(samples, name) * weights
        norm += Norm(0 * squares, USUAL_ROUND_OFF**2 * squares, Unconverged.ROUND_OFF)
    return unless_underflowing(norm, samples, coefficients)
