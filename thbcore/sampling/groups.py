"""The samples of a mesh's elements, in groups that later meshes share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thbcore.quadrature.samples import Samples, gather, picked
from thbcore.sampling.compression import Loads
from thbcore.sampling.elements import ElementData
from thbcore.sampling.fit import Fit
from thbcore.sampling.sampled_spline import SampledSpline
from thbcore.sampling.scheme import BATCH_POINTS
from thbcore.support.arrays import Bools, Floats, Ints
from thbcore.support.records import mapped
from thbcore.support.threads import in_parallel

GONE_SHARE = 0.3  # of a group's elements, beyond which the others are copied out
FULL = BATCH_POINTS // 3  # points; smaller groups are joined


@dataclass(frozen=True)
class Group:
    """Elements whose pieces are of one kind, and their samples. -1 is one that has been split."""

    elements: Ints
    samples: Samples[ElementData]
    loads: Loads
    fit: Fit | None = None  # in place of the samples of the solution

    @cached_property
    def points(self) -> int:
        """Of all its pieces."""
        return len(self.samples.pieces) * len(self.samples.pieces.rule.product)

    def local(self, owners: slice, polynomials: Floats, degree: tuple[int, ...]) -> SampledSpline:
        """A spline on a range of its elements."""
        whole = owners.stop - owners.start == len(self.elements)
        samples = self.samples if whole else self.samples.part(owners)
        if self.fit is None:
            return SampledSpline(samples, polynomials, degree)
        return mapped(lambda values: values[..., owners], self.fit).local(
            samples, polynomials, degree
        )

    def only(self, chosen: Bools) -> "Group":
        """Some of its elements."""
        return self if chosen.all() else _gathered([self], chosen)


def _gathered(groups: list[Group], chosen: Bools) -> Group:
    which, elements = np.flatnonzero(chosen), np.concatenate([group.elements for group in groups])
    samples = gather([group.samples for group in groups], which)
    loads, fit = picked([(group.loads, group.fit) for group in groups], which)
    return Group(elements[which], samples, loads, fit)


def _joined(groups: list[Group]) -> Group:
    there = np.concatenate([group.elements for group in groups]) >= 0
    return groups[0].only(there) if len(groups) == 1 else _gathered(groups, there)


def tidied(groups: list[Group]) -> list[Group]:
    """The same elements. Most groups stay where they are, since copying them costs as much as
    measuring on them, and twice their memory."""
    kept, open_ = [], dict[tuple[type, type], list[list[Group]]]()
    for group in groups:
        gone = np.mean(group.elements < 0)
        if gone <= GONE_SHARE and group.points >= FULL:
            kept.append(group)
        elif gone < 1:
            heaps = open_.setdefault((type(group.samples.pieces), type(group.fit)), [[]])
            if sum(one.points * np.mean(one.elements >= 0) for one in heaps[-1]) >= FULL:
                heaps.append([])
            heaps[-1].append(group)
    return kept + in_parallel(_joined, [heap for heaps in open_.values() for heap in heaps])
