"""Cutting elements into cells that no surface crosses.

An element is halved into boxes until, in each, the surfaces are graphs over one face.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thbcore.quadrature.cells import Cells, Level, Step, gap, on_end
from thbcore.quadrature.pieces import Pieces, Rule, gauss
from thbcore.quadrature.profile import DEGREE, Profile
from thbcore.support.arrays import Bools, Floats, Ints, multi_indices

MOST_BOXES = 4096  # in one element
MOST_SURFACES = 4  # in one box, unless halving does not part them
RETRIES = 5  # halvings for the sake of smooth cells; without them the quadrature only works harder

Surface = Callable[[Ints, Floats], Floats]
"""(elements [n], points in their own coordinates [d, n]) → a function's values [n]."""


@dataclass(frozen=True)
class _Candidate:
    """A function that may vanish in some boxes."""

    level: Level
    noise: Floats  # [all boxes]
    meeting: bool = False  # a gap between surfaces; it has kinks, so only its samples are judged
    surface: bool = False  # a surface itself, not a trace: to miss its roots is to miss a switch


def _rule(dim: int, free: Sequence[int]) -> Rule:
    return gauss(tuple(DEGREE + 1 if k in free else 1 for k in range(dim)))


class _Round:
    """One attempt on a set of boxes. Across a face, a box reaches into its element."""

    def __init__(self, boxes: Pieces, relative_eps: Floats, retries: Ints, halvable: Bools) -> None:
        self.boxes, self.dim, self.relative_eps = boxes, len(boxes.low), relative_eps
        self.strict, self.fussy = halvable, halvable & (retries < RETRIES)
        self.failed, self.retried = np.zeros((2, len(boxes)), dtype=bool)
        self.unsure = np.zeros(len(boxes), dtype=bool)
        self.varies = np.zeros(boxes.low.shape, dtype=bool)

    def level_of(self, surface: Surface) -> Level:
        owner, low, size = self.boxes.owner, self.boxes.low, self.boxes.size
        return lambda box, points: surface(owner[box], low[:, box] + size[:, box] * points)

    def profile(self, level: Level, free: Sequence[int], box: Ints, noise: Floats) -> Profile:
        rule = _rule(self.dim, free)
        index = multi_indices(rule.shape)
        nodes = np.array([rule.nodes[k][index[:, k]] * (k in free) for k in range(self.dim)])
        values = level(np.tile(box, len(index)), np.repeat(nodes, len(box), axis=1))
        return Profile(values.reshape(len(index), -1), rule, self.relative_eps[box], noise[box])

    def plans(
        self, candidates: Sequence[_Candidate], active: Bools, free: Sequence[int], box: Ints
    ) -> list[tuple[Ints, list[Step]]]:
        """Groups of the boxes with their steps. `active` [candidates, box] is narrowed down."""
        if not (free and active.any()):
            return [(box, [])]
        top = len(free) == len(self.boxes.rule.free)
        score = np.full((self.dim, len(box)), np.inf)  # the least steepness along each direction
        missed = np.zeros(score.shape, dtype=bool)
        depends = np.zeros((len(candidates), self.dim, len(box)), dtype=bool)
        for n in np.flatnonzero(active.any(axis=1)).tolist():
            candidate, which = candidates[n], np.flatnonzero(active[n])
            shape = self.profile(candidate.level, free, box[which], candidate.noise)
            low, high = shape.bounds
            if candidate.meeting:
                low, high = shape.values.min(axis=0), shape.values.max(axis=0)
            active[n, which] = crosses = (low < -4 * shape.noise) & (high > 4 * shape.noise)
            depends[n][:, which] = (shape.variation > 0) & crosses
            if top:
                main = shape.variation >= shape.variation.max(axis=0) / 8
                self.varies[:, box[which]] |= main & crosses
            for k in free:
                steepness = np.where(depends[n, k, which], shape.steepness(k), np.inf)
                score[k, which] = np.minimum(score[k, which], steepness)
                missed[k, which] |= candidate.surface & (steepness == 0)

        # Where no direction is sure, the one in which most surfaces vary is the best guess.
        guess = 1e-9 * depends.sum(axis=0)
        direction = np.where(np.isinf(score), -1, score + guess).argmax(axis=0)
        turning = score[direction, np.arange(len(box))] == 0
        crowded = top & (active.sum(axis=0) > MOST_SURFACES)
        unsure = missed[direction, np.arange(len(box))]
        failed = unsure & self.strict[box]
        retried = (turning | crowded) & self.fussy[box] & ~failed
        self.failed[box] |= failed | retried
        self.retried[box] |= retried
        self.unsure[box] |= unsure

        height = depends[:, direction, np.arange(len(box))]
        keys = np.vstack([direction * active.any(axis=0), active * 1 + height])
        kinds, kind = np.unique(keys[:, ~self.failed[box]], axis=1, return_inverse=True)
        rest = box[~self.failed[box]]
        return [
            group
            for n, (k, *roles) in enumerate(kinds.T.tolist())
            for group in self._reduce(candidates, roles, free, k, rest[kind.ravel() == n])
        ]

    def _reduce(
        self,
        candidates: Sequence[_Candidate],
        roles: Sequence[int],
        free: Sequence[int],
        k: int,
        box: Ints,
    ) -> list[tuple[Ints, list[Step]]]:
        """Take direction k last. Role 2 bounds its slabs, and role 1 does not depend on it."""
        passed, bounding = (
            [c for c, r in zip(candidates, roles, strict=True) if r == n] for n in (1, 2)
        )
        if not bounding:
            return [(box, [])]
        outer = [replace(c, level=on_end(c.level, k, 0.5)) for c in passed]
        outer += [
            _Candidate(on_end(c.level, k, end), c.noise, c.meeting)
            for c in bounding
            for end in (0, 1)
        ]
        if len(bounding) <= 2 * MOST_SURFACES:
            pairs = itertools.combinations([c.level for c in bounding if not c.meeting], 2)
            outer += [
                _Candidate(gap(a, b, k), 1e-13 + 16 * self.relative_eps, True) for a, b in pairs
            ]
        everywhere, others = np.ones((len(outer), len(box)), bool), [a for a in free if a != k]
        step = Step(k, [c.level for c in bounding])
        return [
            (some, [*steps, step]) for some, steps in self.plans(outer, everywhere, others, box)
        ]


def _cells(groups: list[tuple[_Round, Ints, list[Step]]]) -> Cells:
    columns = []
    for number, (attempt, box, steps) in enumerate(groups):
        counts = {step.direction: len(step.levels) + 1 for step in steps}
        slabs = multi_indices(tuple(counts.get(k, 1) for k in range(attempt.dim))).T
        slab, box = np.tile(slabs, len(box)), np.repeat(box, slabs.shape[1])
        own = attempt.boxes[box]
        plan = np.full(len(box), number)
        columns.append((plan, box, slab, own.owner, own.low, own.size, attempt.unsure[box]))
    arrays = (np.concatenate(column, axis=-1) for column in zip(*columns, strict=True))
    cells = Cells([steps for _, _, steps in groups], *arrays)
    return cells[np.argsort(cells.owner, kind="stable")]


def partition(
    whole: Pieces, surfaces: Sequence[Surface], active: Bools, relative_eps: Floats
) -> Cells:
    """The cells of whole elements or faces. Some cells may be empty.

    Args:
        active: [surfaces, pieces] false where a surface is known to be absent.
        relative_eps: [pieces] the spacing of doubles relative to each element.
    """
    boxes, free, dim = whole[np.arange(len(whole))], list(whole.rule.free), len(whole.low)
    normal = [k for k in range(dim) if k not in free]
    retries, spent = np.zeros(len(boxes), dtype=np.int64), np.zeros(whole.owner.max() + 1)
    groups: list[tuple[_Round, Ints, list[Step]]] = []
    while len(boxes):
        thinnest = boxes.size[free].min(axis=0)
        boxes.size[normal] = thinnest * (1 - 2 * boxes.low[normal])
        spent += np.bincount(boxes.owner, minlength=len(spent))
        roomy, coarse = spent[boxes.owner] < MOST_BOXES, relative_eps < thinnest / 1024
        attempt = _Round(boxes, relative_eps / thinnest, retries, roomy & coarse)
        candidates = []
        for surface, where in zip(surfaces, active, strict=True):
            level, noise = attempt.level_of(surface), np.zeros(len(boxes))
            if where.any():  # on a face, only the slope across it tells round-off from a sign
                noise[where] = attempt.profile(
                    level, range(dim), np.flatnonzero(where), noise
                ).noise
            candidates.append(_Candidate(level, noise, surface=True))
        active = active.copy()
        found = attempt.plans(candidates, active, free, np.arange(len(boxes)))
        groups += [(attempt, box, steps) for box, steps in found]
        attempt.unsure &= coarse  # a box as small as doubles allow holds nothing

        parent = np.flatnonzero(attempt.failed)
        boxes = boxes[parent]
        for k in free:
            counts = 1 + attempt.varies[k, parent]
            boxes, parent = boxes.cut(k, counts), np.repeat(parent, counts)
        active, relative_eps = active[:, parent], relative_eps[parent]
        retries = (retries + attempt.retried)[parent]
    return _cells(groups)
