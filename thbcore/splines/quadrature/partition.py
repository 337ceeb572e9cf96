"""Cut elements into cells: parts that no surface crosses, so that the data are smooth on each.

A *surface* is the zero set of a *level function*. An element is halved into boxes until, in each,
the surfaces are graphs over one face. They then cut the box into layers, called *slabs*. Their
traces on that face and the opposite one are treated likewise, in one dimension less.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thbcore.splines.quadrature.cells import Cells, Level, Step, gap, on_end
from thbcore.splines.quadrature.pieces import Pieces, Rule, gauss
from thbcore.splines.quadrature.thin_features import DEGREE, Profile
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices

MOST_BOXES = 4096  # the most boxes that are tried in one element
MOST_SURFACES = 4  # the most surfaces in one box, unless halving does not separate them
# The most halvings of a box that serve only to make its cells smoother. Without them the cells are
# still right, but the quadrature needs more pieces.
RETRIES = 5

Surface = Callable[[Ints, Floats], Floats]
"""A level function: (elements [n], points [d, n] in their element's coordinates) → values [n]."""


@dataclass(frozen=True)
class _Candidate:
    """A level function that may vanish in some boxes, and would then cut them."""

    level: Level
    noise: Floats  # [all boxes] the round-off of its values
    # Whether it is the gap between two surfaces. A gap has kinks, so only its samples are judged.
    meeting: bool = False
    # Whether it is a surface itself and not a trace. If its roots are missed, a cell holds a jump
    # or a kink of the data.
    surface: bool = False


def _rule(dim: int, free: Sequence[int]) -> Rule:
    """The Gauss rule on which level functions are sampled, with one node in fixed directions."""
    return gauss(tuple(DEGREE + 1 if k in free else 1 for k in range(dim)))


class _Round:
    """One attempt to cut a set of boxes into cells. The boxes on which it fails are halved.

    A box on a face also has a thickness across the face, which reaches into its element.

    Attributes:
        halvable: [boxes] whether a box may still be halved.
        may_retry: [boxes] whether it may also be halved merely to get smoother cells.
        failed: [boxes] whether it is to be halved.
        retried: [boxes] whether it is to be halved merely to get smoother cells.
        unsure: [boxes] whether a surface may cross its cells.
        varies: [d, boxes] the directions in which to halve it, as its surfaces vary most in them.
    """

    def __init__(self, boxes: Pieces, relative_eps: Floats, retries: Ints, halvable: Bools) -> None:
        self.boxes, self.dim, self.relative_eps = boxes, len(boxes.low), relative_eps
        self.halvable, self.may_retry = halvable, halvable & (retries < RETRIES)
        self.failed, self.retried = np.zeros((2, len(boxes)), dtype=bool)
        self.unsure = np.zeros(len(boxes), dtype=bool)
        self.varies = np.zeros(boxes.low.shape, dtype=bool)

    def level_of(self, surface: Surface) -> Level:
        """A surface's level function in the coordinates of the boxes."""
        owner, low, size = self.boxes.owner, self.boxes.low, self.boxes.size
        return lambda box, points: surface(owner[box], low[:, box] + size[:, box] * points)

    def profile(self, level: Level, free: Sequence[int], box: Ints, noise: Floats) -> Profile:
        """Sample a level function on the boxes `box`, with all but the `free` coordinates 0."""
        rule = _rule(self.dim, free)
        index = multi_indices(rule.shape)
        nodes = np.array([rule.nodes[k][index[:, k]] for k in range(self.dim)])
        nodes[[k for k in range(self.dim) if k not in free]] = 0
        values = level(np.tile(box, len(index)), np.repeat(nodes, len(box), axis=1))
        return Profile(values.reshape(len(index), -1), rule, self.relative_eps[box], noise[box])

    def plans(
        self, candidates: Sequence[_Candidate], active: Bools, free: Sequence[int], box: Ints
    ) -> list[tuple[Ints, list[Step]]]:
        """Group the boxes `box` by the steps that cut them along the `free` directions.

        Each group is a pair of box numbers and steps. Failed boxes are in no group. `active`
        [candidates, box] tells where a candidate may vanish, and is narrowed down in place.
        """
        if not (free and active.any()):
            return [(box, [])]
        outermost = len(free) == len(self.boxes.rule.free)
        score = np.full((self.dim, len(box)), np.inf)  # the least steepness along each direction
        missed = np.zeros(score.shape, dtype=bool)
        depends = np.zeros((len(candidates), self.dim, len(box)), dtype=bool)
        for n in np.flatnonzero(active.any(axis=1)).tolist():
            candidate, present = candidates[n], np.flatnonzero(active[n])
            profile = self.profile(candidate.level, free, box[present], candidate.noise)
            low, high = profile.bounds
            if candidate.meeting:
                low, high = profile.values.min(axis=0), profile.values.max(axis=0)
            active[n, present] = crosses = (low < -4 * profile.noise) & (high > 4 * profile.noise)
            depends[n][:, present] = (profile.variation > 0) & crosses
            if outermost:
                main = profile.variation >= profile.variation.max(axis=0) / 8
                self.varies[:, box[present]] |= main & crosses
            for k in free:
                steepness = np.where(depends[n, k, present], profile.steepness(k), np.inf)
                score[k, present] = np.minimum(score[k, present], steepness)
                missed[k, present] |= candidate.surface & (steepness == 0)

        # Where no direction is sure, the one in which most surfaces vary is the best guess.
        guess = 1e-9 * depends.sum(axis=0)
        direction = np.where(np.isinf(score), -1, score + guess).argmax(axis=0)
        turning = score[direction, np.arange(len(box))] == 0
        crowded = outermost & (active.sum(axis=0) > MOST_SURFACES)
        unsure = missed[direction, np.arange(len(box))]
        failed = unsure & self.halvable[box]
        retried = (turning | crowded) & self.may_retry[box] & ~failed
        self.failed[box] |= failed | retried
        self.retried[box] |= retried
        self.unsure[box] |= unsure

        height = depends[:, direction, np.arange(len(box))]
        keys = np.vstack([direction * active.any(axis=0), active * 1 + height])
        kinds, kind = np.unique(keys[:, ~self.failed[box]], axis=1, return_inverse=True)
        accepted = box[~self.failed[box]]
        return [
            group
            for n, (k, *roles) in enumerate(kinds.T.tolist())
            for group in self._reduce(candidates, roles, free, k, accepted[kind.ravel() == n])
        ]

    def _reduce(
        self,
        candidates: Sequence[_Candidate],
        roles: Sequence[int],
        free: Sequence[int],
        k: int,
        box: Ints,
    ) -> list[tuple[Ints, list[Step]]]:
        """Groups of boxes with their steps, where the last step cuts along direction k.

        Each candidate has a role: 0 if it does not cross the boxes, 1 if it does not depend on
        direction k, and 2 if it bounds slabs along k. The other directions are cut by those of role
        1, by the traces of those of role 2 on both ends, and where two of the latter meet.
        """
        independent = [c for c, role in zip(candidates, roles, strict=True) if role == 1]
        bounding = [c for c, role in zip(candidates, roles, strict=True) if role == 2]
        if not bounding:
            return [(box, [])]
        outer = [replace(c, level=on_end(c.level, k, 0.5)) for c in independent]
        for c in bounding:
            outer += [_Candidate(on_end(c.level, k, end), c.noise, c.meeting) for end in (0, 1)]
        if len(bounding) <= 2 * MOST_SURFACES:
            pairs = itertools.combinations([c.level for c in bounding if not c.meeting], 2)
            noise = 1e-13 + 16 * self.relative_eps
            outer += [_Candidate(gap(a, b, k), noise, meeting=True) for a, b in pairs]
        everywhere, others = np.ones((len(outer), len(box)), bool), [a for a in free if a != k]
        step = Step(k, [c.level for c in bounding])
        planned = self.plans(outer, everywhere, others, box)
        return [(group, [*steps, step]) for group, steps in planned]


def _cells(groups: list[tuple[_Round, Ints, list[Step]]]) -> Cells:
    """One cell for each choice of slabs in each box of the groups, sorted by owner."""
    columns = []
    for number, (attempt, box, steps) in enumerate(groups):
        counts = {step.direction: len(step.levels) + 1 for step in steps}
        slabs = multi_indices(tuple(counts.get(k, 1) for k in range(attempt.dim))).T
        slab, box = np.tile(slabs, len(box)), np.repeat(box, slabs.shape[1])
        boxes = attempt.boxes[box]
        plan = np.full(len(box), number)
        columns.append((plan, box, slab, boxes.owner, boxes.low, boxes.size, attempt.unsure[box]))
    arrays = (np.concatenate(column, axis=-1) for column in zip(*columns, strict=True))
    cells = Cells([steps for _, _, steps in groups], *arrays)
    return cells[np.argsort(cells.owner, kind="stable")]


def partition(
    whole: Pieces, surfaces: Sequence[Surface], active: Bools, relative_eps: Floats
) -> Cells:
    """The cells into which surfaces cut some elements or faces. Some cells may be empty.

    Args:
        whole: one box for each element or face, which covers it.
        active: [surfaces, pieces] false where a surface is known to be absent.
        relative_eps: [pieces] the spacing of doubles relative to each element's extent.
    """
    boxes, free, dim = whole[np.arange(len(whole))], list(whole.rule.free), len(whole.low)
    normal = [k for k in range(dim) if k not in free]
    retries, boxes_tried = np.zeros(len(boxes), dtype=np.int64), np.zeros(whole.owner.max() + 1)
    groups: list[tuple[_Round, Ints, list[Step]]] = []
    while len(boxes):
        thinnest = boxes.size[free].min(axis=0)
        boxes.size[normal] = thinnest * (1 - 2 * boxes.low[normal])
        boxes_tried += np.bincount(boxes.owner, minlength=len(boxes_tried))
        within_budget = boxes_tried[boxes.owner] < MOST_BOXES
        above_round_off = relative_eps < thinnest / 1024
        attempt = _Round(boxes, relative_eps / thinnest, retries, within_budget & above_round_off)
        candidates = []
        for surface, where in zip(surfaces, active, strict=True):
            level, noise = attempt.level_of(surface), np.zeros(len(boxes))
            # The noise is taken in all directions. If a surface lies in a face, only the slope
            # across that face tells round-off from a true sign.
            if where.any():
                profile = attempt.profile(level, range(dim), np.flatnonzero(where), noise)
                noise[where] = profile.noise
            candidates.append(_Candidate(level, noise, surface=True))
        active = active.copy()
        planned = attempt.plans(candidates, active, free, np.arange(len(boxes)))
        groups += [(attempt, box, steps) for box, steps in planned]
        # A box as small as doubles allow adds nothing to an integral, so it may stay crossed.
        attempt.unsure &= above_round_off

        parent = np.flatnonzero(attempt.failed)
        boxes = boxes[parent]
        for k in free:
            counts = 1 + attempt.varies[k, parent]
            boxes, parent = boxes.cut(k, counts), np.repeat(parent, counts)
        active, relative_eps = active[:, parent], relative_eps[parent]
        retries = (retries + attempt.retried)[parent]
    return _cells(groups)
