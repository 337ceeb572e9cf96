"""The quantities of the theory on one iterate, and on the step from one iterate to the next.

A function that returns a mapping gives its values by their names in the audit's trace. Those on
meshes, bases and marks replay MARK and REFINE, and need no solution. The others use converged
integrals, whatever the quadrature of the run was. U is the iterate, r its residual, ε(Q) the
indicator of an element Q, and Πₙ the projection onto the polynomials of degree n on an element. The
oscillation on Q is h ‖r - Πₙr‖.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.sparse import csr_array

from thbcore.adaptivity.allowances import ABOVE_ROUND_OFF, ACCURACY
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.loop.adapt import Iterate
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.mark import mark
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.norms import estimator as norms
from thbcore.galerkin.norms.norm import ElementIntegrals
from thbcore.galerkin.sampling.elements import RESIDUAL
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.splines.admissible import is_strictly_admissible
from thbcore.splines.mesh import Mesh
from thbcore.splines.space import Space
from thbcore.support.arrays import Floats, Ints


@dataclass(frozen=True)
class AuditedIterate:
    """A stored iterate, with what the audit has computed for it."""

    spline: Spline
    samples: MeshSamples  # the data at the points of a converged quadrature
    system: GalerkinSystem  # by the quadrature of the run, and so mostly on the same samples
    integrals: ElementIntegrals  # the result of `audit_integrals`
    residual_squares: Floats  # [elements] ε²(Q) of the residual estimator
    estimator_squares: Floats  # [elements] ε²(Q) of the run's own estimator
    marked: Ints  # the numbers of the marked elements
    incidence: csr_array  # [elements, functions] positive where a function meets an element


def audit_integrals(degree: int, spline: SampledSpline) -> ElementIntegrals:
    """The integrals over each element that the audit needs, by name.

    They are the `volume_integrals` of the estimator, "oscillation" = ‖r - Πₙr‖² for n = `degree`,
    and "h1" = ‖u - U‖²_H¹ if u is known.
    """
    errors = (integrands.energy_error, integrands.l2_error, integrands.h1_error)
    residuals = [*map(integrands.residual, spline.data.components), integrands.squared_residual]
    # Evaluating all integrands in one pass saves time.
    spline.values(*residuals, *(errors if spline.has_exact_solution else ()))
    integrals = norms.volume_integrals(spline)
    integrals["oscillation"] = spline.oscillation((degree,) * len(spline.degree))
    if spline.has_exact_solution:
        integrals["h1"] = spline.integral(integrands.h1_error)
    return integrals


def longest_edge(samples: MeshSamples) -> float:
    """The longest edge of any element over that element's h, with lengths measured by A⁻¹."""
    longest = 0.0
    for group in samples.groups:
        data, elements = group.samples.data, group.elements[group.samples.pieces.owner]
        squares = np.max([(data.abs_det / entry).max(axis=0) for entry in data.diagonal()], axis=0)
        ratios = np.sqrt(squares) / samples.sizes[elements]
        longest = max(longest, ratios[elements >= 0].max(initial=0))
    return longest


def _with_neighbors(samples: MeshSamples, squares: Floats) -> Floats:
    """[elements] each element's square plus those of its neighbours across faces with a jump."""
    total = squares.copy()
    for where in (faces.where for faces in samples.faces if faces.component == 0):
        if where.neighbors is not None:
            np.add.at(total, where.elements, squares[where.neighbors])
            np.add.at(total, where.neighbors, squares[where.elements])
    return total


def lower_bound_constant(
    iterate: AuditedIterate, h1_squares: Floats, skipped: Floats | float, round_off: float
) -> float:
    """C_lb, the largest ε(Q) / (‖u - U‖_H¹(Q) + the oscillation on Q) over the elements Q.

    Args:
        h1_squares: [elements] ‖u - U‖²_H¹.
        skipped: [elements] NaN where that error is not known well, and 0 elsewhere.
        round_off: the size up to which an indicator is left out.
    """
    samples, coefficients = iterate.samples, iterate.spline.carrier_coefficients
    inside = iterate.integrals["oscillation"] + samples.sums.projection_error[RESIDUAL]
    discretisation = discretised(samples)
    on_faces = discretisation.jump_norm(coefficients, samples.scheme.audit_degree).squares
    oscillation = np.sqrt(
        _with_neighbors(samples, discretisation.volume_weights * inside) + on_faces
    )
    indicators = np.sqrt(iterate.estimator_squares)
    ratios = indicators / (np.sqrt(_with_neighbors(samples, h1_squares) + skipped) + oscillation)
    ratios[indicators <= round_off] = np.nan
    return float(np.fmax.reduce(ratios))


def step_measures(old: AuditedIterate, new: AuditedIterate) -> dict[str, float]:
    """The quantities that the proof of contraction compares in one step, by name.

    The old U is put on the new mesh, which separates the effect of refining from that of solving
    again. "lambda" is the share of ε² that refining alone removes on the marked elements, and
    "lambda_overall" is the drop on all elements over ε² of the marked ones. "distance" is the
    energy norm of the change in U, and "indicator_change" the Euclidean norm of the change that
    this causes in the indicators. "shrink" is the largest h of a child over that of its parent.
    "region_estimator" is the old estimator on the elements that share a function with a refined
    one.
    """
    samples, space, old_mesh = new.samples, new.samples.space, old.spline.mesh
    coefficients = old.spline.prolonged(space)
    ancestors = space.mesh.ancestors(old_mesh)
    split = space.mesh.level > old_mesh.level[ancestors]
    residual = old.integrals["residual"][:, ancestors]
    if split.any():
        children = discretised(samples).integrate(coefficients, norms.residual_integral, split)
        residual[:, split] = children["residual"]
    squares = discretised(samples).indicator_norm(coefficients, {"residual": residual}).squares
    before, after = old.residual_squares, np.bincount(ancestors, squares, len(old_mesh))

    step = new.spline.carrier_coefficients - coefficients
    if new.system.samples is samples:  # then the matrix gives the same, and sooner
        squared_distance = new.system.energy(step[space.active])
    else:
        squared_distance = norms.energies(samples, step).sum()
    change = np.sqrt(new.residual_squares) - np.sqrt(squares)
    refined = np.bincount(ancestors, split, len(old_mesh))
    near_refined = old.incidence @ (old.incidence.T @ refined) > 0
    size_ratios = np.where(split, samples.sizes / old.samples.sizes[ancestors], np.nan)
    return {
        "region_estimator": np.sqrt(old.estimator_squares[near_refined].sum()),
        "distance": np.sqrt(abs(squared_distance)),
        "lambda": 1 - after[old.marked].sum() / before[old.marked].sum(),
        "lambda_overall": (before.sum() - after.sum()) / before[old.marked].sum(),
        "shrink": np.fmax.reduce(size_ratios),
        "indicator_change": float(np.sqrt(np.square(change).sum())),
    }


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
    in_cells = support_ratio(children**-mesh.level)
    strict = is_strictly_admissible(mesh, case.m or 2, case.admissibility, coarser)
    return {
        "inadmissible": float(not strict),
        "levels_on_element": (finest - coarsest).max() + 1,
        "functions_on_element": np.diff(incidence.indptr).max(),
        "support_ratio": support_ratio(volume),
        # Counted in cells, a support is at most Π(p + 1) cells that are m - 1 levels coarser.
        "support_excess": in_cells / most_cells / children ** min(m - 1, 60),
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
