"""The audit of meshes, bases and marks, which replays MARK and REFINE and needs no solution.

The functions that return a mapping give its values by their names in the audit's trace.
"""

from math import prod

import numpy as np
from scipy.sparse import csr_array

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF, ACCURACY
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.mark import mark
from thbcore.splines.admissible import is_strictly_admissible
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints


def basis_measures(space: Space, stored: Ints) -> dict[str, float]:
    """How far the stored functions are from summing to one, and from being non-negative.

    Both are judged on Bernstein coefficients, which bound a polynomial on the whole element.

    Args:
        stored: the number in `space` of each function that the file lists.
    """
    sums = space.basis_extraction @ np.bincount(stored, minlength=len(space))
    used = np.zeros(len(sums), dtype=bool)
    used[space.cell_carriers[space.mesh.cells]] = True
    bezier = [line.bezier for line in space.intervals]
    bezier_defect = sum(abs(b.sum(axis=2) - 1).max() for b in bezier)
    return {
        "unity_defect": abs(sums[used] - 1).max() + bezier_defect,
        "least_value": min(0.0, space.basis_extraction.data.min(), *(b.min() for b in bezier)),
    }


def admissibility_measures(
    case: Case, space: Space, incidence: csr_array, volume: Floats, coarser: Mesh | None
) -> dict[str, float]:
    """The most levels and functions on an element, and the largest support over its elements.

    Args:
        incidence: [elements, functions] nonzero where a function meets an element. Its entries are
            set to 1.
        volume: [elements] the physical volumes.
        coarser: a strictly admissible mesh that this one refines, if one is known.
    """
    mesh = space.mesh
    incidence.data[:] = 1
    starts, functions = incidence.indptr[:-1], incidence.indices

    def support_ratio(sizes: Floats) -> float:
        return (np.maximum.reduceat((incidence.T @ sizes)[functions], starts) / sizes).max()

    finest = space.level[np.maximum.reduceat(functions, starts)]
    coarsest = space.level[np.minimum.reduceat(functions, starts)]
    m, children = case.m or np.nan, float(mesh.split**mesh.dim)
    most_cells = prod(p + 1 for p in mesh.degree)
    # Round a vertex of many patches, a glued B-spline covers more than Π(p + 1) cells.
    most_cells = max(most_cells, np.bincount(space.original, space.support_cells).max())
    strict = is_strictly_admissible(mesh, case.m or 2, case.admissibility, coarser)
    return {
        "inadmissible": float(not strict),
        "levels_on_element": (finest - coarsest).max() + 1,
        "functions_on_element": np.diff(incidence.indptr).max(),
        "support_ratio": support_ratio(volume),
        # Counted in cells, a support is at most Π(p + 1) cells that are m - 1 levels coarser.
        "support_excess": support_ratio(children**-mesh.level)
        / most_cells
        / children ** min(m - 1, 60),
    }


def refinement_measures(coarse: Mesh, marked: Ints, fine: Mesh) -> dict[str, float]:
    """The numbers of marked elements that were not split, and of elements split twice or merged."""
    ancestors = fine.ancestors(coarse)
    nested = ancestors >= 0
    splits = np.zeros(len(coarse), dtype=np.int64)
    np.maximum.at(splits, ancestors[nested], (fine.level - coarse.level[ancestors])[nested])
    return {
        "unsplit": (splits[marked] == 0).sum(),
        "split_twice": (splits > 1).sum(),
        "merged": (~nested).sum(),
    }


def marking_indicators_of(case: Case, stored: Iterate, estimate: Estimate) -> Floats | None:
    """[elements] the indicators that MARK used, or None if they cannot be known.

    These are the stored ones, unless those are empty or MARK added the Dirichlet term or the task's
    indicators to them. Then they come from `estimate`, which is impossible near round-off and for
    format 1.
    """
    row, indicators = stored.row, stored.indicators
    usable = bool((np.isfinite(indicators) & (indicators >= 0)).all()) and not case.marks_by_task
    if usable and (row["format"] == 1 or row["dirichlet_term"] <= row["estimator"]):
        return indicators
    largest = max(estimate.estimator.value, np.sqrt(estimate.dirichlet_squares.sum()))
    lost = row["format"] == 1 or largest <= ABOVE_ROUND_OFF * row["round_off"]
    if lost or not np.isfinite(estimate.marking_indicators).all():
        return None
    return estimate.marking_indicators


def wrong_marks(case: Case, marking_indicators: Floats, marked: Ints, exact: bool) -> int:
    """The number of elements on which `marked` differs from MARK's choice, plus any repeats.

    Unless the indicators are `exact`, an element near the threshold may go either way.
    """
    taken = np.zeros(len(marking_indicators), dtype=bool)
    taken[marked] = True
    wrong = taken.copy()
    wrong[mark(marking_indicators, case.theta, case.marking)] ^= True
    if not exact and len(marked) and case.marking != "uniform":

        def least_marked(factor: float) -> float:
            chosen = mark(marking_indicators, min(case.theta * factor, 1), case.marking)
            return marking_indicators[chosen].min(initial=np.inf)

        low = least_marked(1 + ACCURACY) * (1 - ACCURACY)
        high = least_marked(1 - ACCURACY) * (1 + ACCURACY)
        wrong &= (marking_indicators < low) | (marking_indicators > high)
    return int(wrong.sum()) + len(marked) - int(taken.sum())


def wrong_elements(mesh: Mesh, expected: Mesh) -> int:
    """The number of elements of a mesh that the expected mesh does not have."""
    if np.array_equal(mesh.refined, expected.refined):
        return 0
    origin = mesh.ancestors(expected)
    return int(((origin < 0) | (expected.level[origin] != mesh.level)).sum())
