"""The quantities of the theory on one iterate, and on the step from one iterate to the next.

All are found with converged integrals, whatever the quadrature of the run was. U is the iterate, r
its residual, ε(Q) the indicator of an element Q, and Πₙ the projection onto the polynomials of
degree n on an element. The oscillation on Q is h ‖r - Πₙr‖.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.norms import estimator as norms
from thbcore.galerkin.norms.estimator import jump_norm
from thbcore.galerkin.norms.norm import ElementIntegrals, integrate_elements
from thbcore.galerkin.sampling.elements import RESIDUAL
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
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
    # Evaluating all integrands in one pass saves time.
    spline.values(
        *map(integrands.residual, spline.data.components),
        integrands.squared_residual,
        *errors * spline.has_exact_solution,
    )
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
    on_faces = jump_norm(samples, coefficients, samples.scheme.audit_degree).squares
    oscillation = np.sqrt(_with_neighbors(samples, samples.sizes**2 * inside) + on_faces)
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
        children = integrate_elements(samples, coefficients, norms.residual_integral, split)
        residual[:, split] = children["residual"]
    squares = norms.indicator_norm(samples, coefficients, {"residual": residual}).squares
    before, after = old.residual_squares, np.bincount(ancestors, squares, len(old_mesh))

    step = new.spline.carrier_coefficients - coefficients
    if new.system.samples is samples:  # then the matrix gives the same, and sooner
        squared_distance = new.system.matrix.energy(step[space.active])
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
