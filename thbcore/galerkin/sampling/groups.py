"""What is kept of the samples on a mesh's elements, in large groups that later meshes share.

If the form has constant coefficients, all that a spline adds to the residual and to the error is
a polynomial. So the data are *compressed* to their projection onto polynomials. What that leaves of
them is orthogonal to it, so its squared norm is computed once and simply added. Compressed samples
are right for these norms and for the load, and for nothing else. With other forms, only the samples
of the solution are replaced, by a `SolutionFit`.

Copying samples costs as much as integrating over them, and twice their memory. So a group stays as
it is when some of its elements are split: they are only flagged as gone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import sub
from typing import Any

import numpy as np

from thbcore.expressions.tracing import traced
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.forms.element_data import ElementData, moments
from thbcore.galerkin.forms.integrands import l2_product
from thbcore.galerkin.problem.problem import Problem
from thbcore.galerkin.problem.quantities import Name
from thbcore.galerkin.sampling.elements import ERROR, RESIDUAL, load_moments, sample_elements
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.sampling.scheme import BATCH_POINTS, Scheme
from thbcore.splines.mesh import CellList
from thbcore.splines.quadrature.adaptive import Samples, gather, picked
from thbcore.splines.quadrature.cells import Warped
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.pointwise import Entry
from thbcore.support.threads import in_parallel
from thbcore.support.trees import ArrayRecord, mapped

H1, L2 = 2, 3  # the rows of `ElementSums.projection_error` after RESIDUAL and ERROR
GRADED = 2.0**-7  # a piece this small, as a share of its element, has taken several rounds of cuts

CONTRAST = 1e4  # the largest ratio of two values of A in an element; so many digits may cancel

GONE_SHARE = 0.3  # once more of a group's elements are gone, the others are copied out
FULL = BATCH_POINTS // 3  # groups with fewer points are joined


@dataclass(frozen=True, eq=False)
class ElementSums(ArrayRecord):
    """What is summed over each element once, when it is sampled."""

    volume: Floats  # [elements]
    projection_error: Floats  # [4, elements] the squared norms of what compression has left out
    uncertain: Floats  # [2, elements] the part of the first two that lay on unresolved pieces
    unconverged: Ints  # [2, elements] the gravest reason among the element's pieces
    points: Ints  # [elements] how many points the data needed
    singular_corner: Ints  # [elements] see `singular_corners`


@traced
def _left_out(data: ElementData, projection: ElementData) -> dict[int, Floats]:
    """The integrands of the rows of `ElementSums.projection_error`."""
    names = "source", "slope", "value"
    gaps: dict[str, Any] = {n: [*map(sub, getattr(data, n), getattr(projection, n))] for n in names}
    gap = replace(data, **gaps)
    norms = {RESIDUAL: integrands.squared_residual(gap, lambda *_: 0.0)}
    if gap.slope:
        norms[ERROR] = integrands.energy(gap, gap.solution)
        norms[L2] = integrands.l2(gap, gap.solution)
    if gap.slope and gap.h1_form:
        norms[H1] = integrands.h1(gap, gap.solution)
    return norms


def singular_corners(pieces: Pieces) -> Ints:
    """[owners] a corner towards which the pieces have been cut again and again, or else -1.

    Bit k of the number says whether the corner is at the high end of direction k.
    """
    corners = np.full(pieces.owner[-1] + 1, -1)
    if type(pieces) is Pieces and len(pieces) > len(corners):
        high = pieces.low + pieces.size == 1
        found = ((pieces.size <= GRADED) & (high | (pieces.low == 0))).all(axis=0)
        corners[pieces.owner[found]] = 2 ** np.arange(len(high)) @ high[:, found]
    return corners


def sums_of(samples: Samples[ElementData]) -> ElementSums:
    """The sums of samples that are not compressed."""
    pieces, count, starts = samples.pieces, samples.owners, samples.starts()
    return ElementSums(
        volume=pieces.total(pieces.integral(samples.data.abs_det)),
        projection_error=np.zeros((4, count)),
        uncertain=np.zeros((2, count)),
        unconverged=np.maximum.reduceat(samples.unconverged, starts[:-1], axis=1),
        points=np.diff(starts) * len(pieces.rule.product),
        singular_corner=singular_corners(pieces),
    )


def compressed(
    samples: Samples[ElementData], degree: tuple[int, ...]
) -> tuple[Samples[ElementData], ElementSums]:
    """The projections of the data onto polynomials of a degree, on one piece for each element."""
    pieces, starts = samples.pieces, samples.starts()[:-1]
    whole = Pieces.whole(gauss(tuple(n + 1 for n in degree)), samples.owners)
    evaluate = pieces.evaluator(degree)

    def project(values: Floats) -> Floats:
        moments = pieces.legendre_integrals(values, degree)
        # A warped rule is not exact for products of polynomials, so the projection is repeated.
        for _ in range(3 if isinstance(pieces, Warped) else 0):
            gap = values - pieces.evaluate(pieces.of_owners(moments), degree)
            moments = moments + pieces.legendre_integrals(gap, degree)
        return moments

    moments = mapped(lambda v: project(v) if len(v) > 1 else v[:, starts], samples.data)
    data = mapped(lambda v: whole.evaluate(v, degree) if len(v) > 1 else v, moments)
    projection = mapped(lambda v: evaluate(pieces.of_owners(v)) if len(v) > 1 else v, moments)
    squares = np.zeros((4, len(pieces)))
    for row, integrand in _left_out(samples.data, projection).items():
        squares[row] = pieces.integral(integrand)
    sums = replace(
        sums_of(samples),
        volume=whole.integral(data.abs_det),
        projection_error=pieces.total(squares),
        uncertain=pieces.total(squares[:H1] * (samples.unconverged > 0)),
    )
    return Samples(whole, data, np.zeros((2, len(whole)), dtype=np.int8)), sums


@dataclass(frozen=True, eq=False)
class SolutionFit(ArrayRecord):
    """A polynomial P near the solution on each element, with what is needed of e = u - P.

    It takes far less memory than the samples of u. A squared norm of the error is then
    ‖u - U‖² = ‖P - U‖² + 2 (e, P - U) + ‖e‖². That is exact for any P, and as P is near the best,
    little cancels. The last axis counts the elements. Of two rows, one is for the energy and
    one for L².
    """

    polynomials: Floats  # [n Π(p + 1)] P
    products: Floats  # [2, n Π(p + 1)] of e with the Legendre polynomials
    squares: Floats  # [2] ‖e‖²


def can_fit(samples: Samples[ElementData]) -> bool:
    """Whether a polynomial can replace the samples of u.

    It cannot where the error's integral has not converged, or where A varies so much in an element
    that digits would cancel.
    """
    if samples.unconverged[ERROR].any():
        return False
    if len(samples.pieces) == samples.owners:
        return True
    stiffness, starts = np.array(samples.data.mean_diffusion()), samples.starts()[:-1]
    least, most = (way.reduceat(stiffness, starts, axis=1) for way in (np.minimum, np.maximum))
    return bool((most < CONTRAST * least).all())


def fitted(
    samples: Samples[ElementData], degree: tuple[int, ...]
) -> tuple[Samples[ElementData], SolutionFit]:
    """The samples without those of the solution, and what stands for these."""
    pieces, data = samples.pieces, samples.data
    polynomials = np.concatenate([pieces.legendre_integrals(u, degree) for u in data.value])
    spline = SampledSpline(samples, polynomials, degree)
    forms = [
        {key: integrands.of_error(integrand) for key, integrand in form.items()}
        for form in (integrands.energy_product(data), integrands.l2_product(data))
    ]
    squares = integrands.energy_error, integrands.l2_error
    spline.values(*squares, *forms[0].values(), *forms[1].values())  # in one pass
    products = [spline.moments(form) for form in forms]
    fit = SolutionFit(polynomials, np.array(products), np.array([*map(spline.integral, squares)]))
    return replace(samples, data=replace(data, slope=(), value=())), fit


@dataclass(frozen=True)
class Group:
    """Some elements with their samples. All their pieces are boxes, or all are warped."""

    elements: Ints  # their numbers in the mesh; -1 for one that has been split since
    samples: Samples[ElementData]
    load: Floats  # [n Π(p + 1), elements] for each Legendre polynomial V
    row_sums: Entry  # likewise a(1, V), with 1 in each component; None if that is 0
    fit: SolutionFit | None  # in place of the samples of the solution

    @cached_property
    def points(self) -> int:
        """The number of its quadrature points."""
        return len(self.samples.pieces) * len(self.samples.pieces.rule.product)

    def spline(self, part: slice, polynomials: Floats, degree: tuple[int, ...]) -> SampledSpline:
        """A spline at the samples of a range of its elements, from its Legendre coefficients."""
        whole = part.stop - part.start == len(self.elements)
        samples = self.samples if whole else self.samples.part(part)
        if self.fit is None:
            return SampledSpline(samples, polynomials, degree)
        fit = mapped(lambda values: values[..., part], self.fit)
        gap = fit.polynomials - polynomials
        missing = fit.squares + 2 * np.einsum("kin,in->kn", fit.products, gap)
        in_place_of_u = samples.pieces.of_owners(fit.polynomials)
        return SampledSpline(samples, polynomials, degree, in_place_of_u, missing)

    def moments_of_solution(self, degree: tuple[int, ...]) -> Floats:
        """[n Π(p + 1), elements] ∫ u·V for each Legendre polynomial V."""
        if self.fit is None:
            data = self.samples.data
            weighted = (((i,), u * data.abs_det) for i, u in enumerate(data.value))
            return moments(self.samples.pieces, degree, len(data.value), weighted)
        fitted = SampledSpline(self.samples, self.fit.polynomials, degree)
        return fitted.moments(l2_product(fitted.data)) + self.fit.products[1]

    def only(self, chosen: Bools) -> "Group":
        """The group of those of its elements that are flagged."""
        return self if chosen.all() else _gathered([self], chosen)


def restricted(groups: list[Group], wanted: Bools) -> list[Group]:
    """Groups of just those elements of the mesh that are flagged."""
    wanted = np.append(wanted, False)  # the last flag is that of the elements that are gone
    return [group.only(flags) for group in groups if (flags := wanted[group.elements]).any()]


def _gathered(groups: list[Group], chosen: Bools) -> Group:
    """One group of the flagged elements of several."""
    places, elements = np.flatnonzero(chosen), np.concatenate([group.elements for group in groups])
    samples = gather([group.samples for group in groups], places)
    others = picked([(group.load, group.row_sums, group.fit) for group in groups], places)
    return Group(elements[places], samples, *others)


def _joined(groups: list[Group]) -> Group:
    """One group of the elements of several that are not gone."""
    present = np.concatenate([group.elements for group in groups]) >= 0
    return groups[0].only(present) if len(groups) == 1 else _gathered(groups, present)


def tidied(groups: list[Group]) -> list[Group]:
    """The same elements, with small groups joined and mostly empty ones shrunk."""
    kept, heaps_by_kind = [], dict[tuple[type, type], list[list[Group]]]()
    for group in groups:
        gone = np.mean(group.elements < 0)
        if gone <= GONE_SHARE and group.points >= FULL:
            kept.append(group)
        elif gone < 1:
            heaps = heaps_by_kind.setdefault((type(group.samples.pieces), type(group.fit)), [[]])
            if sum(one.points * np.mean(one.elements >= 0) for one in heaps[-1]) >= FULL:
                heaps.append([])
            heaps[-1].append(group)
    return kept + in_parallel(_joined, [h for heaps in heaps_by_kind.values() for h in heaps])


Sampled = tuple[Group, ElementSums]
"""Some elements with their samples, and their sums in the same order."""


def sample_batch(problem: Problem, mesh: CellList, scheme: Scheme, batch: Ints) -> list[Sampled]:
    """Sample some elements, integrate their load, and shrink the samples if possible.

    The load is integrated here because it may need the samples before they are shrunk.
    """
    degree, parts = mesh.degree, []
    kept_degree = tuple(max(p, scheme.audit_degree or 0) for p in degree)
    compresses = scheme.adaptive and problem.has_constant_form
    # Where the map degenerates, no polynomial is near u in the energy norm.
    fits = scheme.adaptive and problem.exact and not (compresses or problem.degenerate)
    names: tuple[Name, ...] = ("source", "gradient", "hessian", "solution")
    for elements, raw in sample_elements(problem, mesh, batch, scheme, names):
        samples, sums = compressed(raw, kept_degree) if compresses else (raw, sums_of(raw))
        load = load_moments(problem, mesh, scheme, elements, raw, samples)
        row_sums = fit = None
        if reactions := [(test, c) for c, _, test in samples.data.reaction_terms()]:
            row_sums = moments(samples.pieces, degree, problem.components, reactions)
        if fits and scheme.audit_degree is None and can_fit(samples):
            samples, fit = fitted(samples, degree)
        parts.append((Group(elements, samples, load, row_sums, fit), sums))
    return parts
