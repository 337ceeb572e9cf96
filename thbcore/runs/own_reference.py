"""Reference solutions for a case with a user's `equation`, `solver` or `norm`.

Neither an estimator nor Galerkin orthogonality can be relied on then. So each reference Û solves
the problem on a mesh with every element split, and is judged by its squared distance from the
solution W before the split, the *gain*. For an iterate U,

    ‖u - U‖² = ‖Û - U‖² + ‖u - Û‖² + 2 (u - Û, Û - U).

The second term, the squared remainder, is taken to be a multiple of the gain. The third is left
out. Its size is guessed from 2 (Û - W, W - U), which three distances give.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from thbcore.adaptivity.cases.case import H_H2, Case
from thbcore.adaptivity.cases.first_mesh import bundle, lagging
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.mark import mark
from thbcore.adaptivity.loop.methods import Methods
from thbcore.adaptivity.loop.solve import Solution, energy_round_off
from thbcore.adaptivity.spline import Spline
from thbcore.runs.finer_solutions import Reference
from thbcore.runs.memory import MemoryWatch
from thbcore.runs.users_norm import last_digit_change
from thbcore.splines.admissible import refine

# A user's solver may be slow. All its meshes for a reference have at most so many elements
# together, plus a multiple of those of the run's last mesh with every element split.
ELEMENTS, MULTIPLE = 60_000, 12
SATURATION = 0.5  # the squared remainder is taken to be at most this many gains, or twice its guess


def needs_own_methods(case: Case) -> bool:
    """Whether a case's reference solution needs a user's `solver` or `norm`."""
    return bool(case.solver or case.norm)


def own_reference_case(case: Case) -> Case:
    """A case as its reference is computed: with its solver and its norm, and else exactly."""
    return replace(case, estimator=H_H2, measure=(), quadrature="auto", solver_tolerance=None)


@dataclass(frozen=True)
class SplitReference(Reference):
    """A reference Û, with the solution W on the mesh before the split.

    Attributes:
        round_off: the norm below which round-off may be all that a distance measures.
        tail: the sum of the changes in all further splits, over the change in this one.
        has_stalled: whether the gain of a finer mesh has been no smaller.
    """

    methods: Methods
    unsplit: Spline
    gain: float
    round_off: float
    tail: float
    has_stalled: bool = False
    _distances: dict[tuple[bool, bytes], float] = field(default_factory=dict)

    def _squared_distance(self, fine: Spline, coarse: Spline) -> float:
        """That of Û or W from an iterate, which its mesh identifies; NaN unless that is coarser."""
        if (key := (fine is self.unsplit, coarse.mesh.refined.tobytes())) not in self._distances:
            is_finer = (fine.mesh.ancestors(coarse.mesh) >= 0).all()
            squares = self.methods.squared_distances(fine, coarse) if is_finer else np.nan
            self._distances[key] = float(np.sum(squares))
        return self._distances[key]

    def squared_error(self, coarse: Solution) -> float:
        return self._squared_distance(self.solution, coarse) + self.remainder**2

    def doubt(self, coarse: Solution) -> float:
        of_fine, of_unsplit = (
            self._squared_distance(s, coarse) for s in (self.solution, self.unsplit)
        )
        return self.at_most**2 + self.tail * abs(of_fine - of_unsplit - self.gain)

    @property
    def least_square(self) -> float:
        return self.round_off**2


def _round_off(methods: Methods, spline: Spline) -> float:
    """The distance in the case's norm below which round-off may be all that it measures."""
    change = Solution(last_digit_change(spline))
    zero = Spline(change.case, change.space, 0 * change.coefficients)
    change.last_digit_norm = np.sqrt(abs(methods.squared_distances(change, zero)).sum())
    return energy_round_off(change)


def by_distances(methods: Methods, last: Solution, memory: MemoryWatch) -> Iterator[SplitReference]:
    """Ever better references, as long as the gain drops.

    It stops dropping where finer meshes reveal more of the data, or only the solver's own errors.
    The last reference is then yielded again, with as much doubt as the newest solution casts on it.
    """
    case, mesh, round_off = own_reference_case(methods.case), last.mesh, _round_off(methods, last)
    children, widths = case.split**case.dim, bundle(case)
    budget, previous_gain = ELEMENTS + MULTIPLE * children * len(mesh), np.nan
    coarse: Spline = last
    fine: Spline = last
    best: SplitReference | None = None
    while children * len(mesh) <= budget and memory.next_mesh_fits(len(mesh), len(mesh)):
        if len(marked := lagging(mesh, widths)):  # as in `by_splitting`
            mesh = refine(mesh, marked, case.m, case.admissibility)
            continue
        budget -= children * len(mesh)
        previous, coarse = fine, methods.solved(case, mesh, coarse)
        fine = Solution(methods.solved(case, mesh.uniformly_refined(), coarse))
        gains = np.maximum(methods.squared_distances(fine, coarse), 0)
        gain, iterate = float(gains.sum()), Iterate.of(fine, indicators=np.sqrt(gains))
        known = methods, coarse, gain, round_off
        if gain <= round_off**2:
            yield SplitReference(iterate, 0.0, np.sqrt(SATURATION * gain), *known, 0.0)
            return
        if gain < previous_gain:
            ratio = methods.squared_distances(fine, previous).sum() / (previous_gain - gain)
            at_most = np.sqrt(max(SATURATION, 2 * ratio) * gain)
            tail = max(1, 1 / (np.sqrt(previous_gain / gain) - 1))
            yield (best := SplitReference(iterate, np.sqrt(ratio * gain), at_most, *known, tail))
        elif best:
            missed = abs(methods.squared_distances(fine, best.solution).sum()) + gain
            yield replace(best, at_most=max(best.at_most, 2 * np.sqrt(missed)), has_stalled=True)
        if case.norm:  # a weak or local norm does not show the elements that cause its error
            in_energy = abs(Methods(case).squared_distances(fine, coarse))
            gains = gains + in_energy * gain / (in_energy.sum() or 1)
        previous_gain, squares = gain, np.bincount(fine.mesh.ancestors(mesh), gains)
        mesh = refine(mesh, mark(np.sqrt(squares), 0.9), case.m, case.admissibility)
