"""The samples of a mesh's elements, in large groups that later meshes share.

Copying samples costs as much as integrating over them, and twice their memory. So a group stays as
it is when some of its elements are split: they are only flagged as gone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thbcore.galerkin.forms.element_data import ElementData, moments
from thbcore.galerkin.forms.integrands import l2_product
from thbcore.galerkin.sampling.fit import SolutionFit
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.sampling.scheme import BATCH_POINTS
from thbcore.splines.quadrature.samples import Samples, gather, picked
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.pointwise import Entry
from thbcore.support.threads import in_parallel
from thbcore.support.trees import ArrayRecord, mapped

GONE_SHARE = 0.3  # once more of a group's elements are gone, the others are copied out
FULL = BATCH_POINTS // 3  # groups with fewer points are joined


@dataclass(frozen=True, eq=False)
class ElementVectors(ArrayRecord):
    """Integrals against the Legendre polynomials V on each element, [n Π(p + 1), elements]."""

    source: Floats  # the load
    row_sums: Entry  # a(1, V), with 1 in each component; None if that is 0


@dataclass(frozen=True)
class Group:
    """Some elements with their samples. All their pieces are boxes, or all are warped."""

    elements: Ints  # their numbers in the mesh; -1 for one that has been split since
    samples: Samples[ElementData]
    loads: ElementVectors
    fit: SolutionFit | None = None  # in place of the samples of the solution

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
        return fit.spline(samples, polynomials, degree)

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
    loads, fit = picked([(group.loads, group.fit) for group in groups], places)
    return Group(elements[places], samples, loads, fit)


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
