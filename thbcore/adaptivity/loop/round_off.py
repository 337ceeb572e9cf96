"""How much of a result may be round-off, and whether it can then be shown.

The loop, the reference solution and `verify` share these allowances; `verify` adds some for what it
computes again. There is one for a norm of the solution, one for an eigenvalue, and one for a goal.
The last two include what the quadrature misses at a pole.
"""

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.method import RESIDUAL_ESTIMATOR
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.spline import Spline
from thbcore.galerkin.assembly.system import GalerkinSystem
from thbcore.galerkin.forms import integrands
from thbcore.galerkin.norms.elements import ElementIntegrals, integrate_elements
from thbcore.galerkin.norms.faces import robin_norm
from thbcore.galerkin.norms.poles import load_defect, reaction_defect
from thbcore.galerkin.problem.metric import metric_of
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.elements import ERROR
from thbcore.galerkin.sampling.load import has_weak_load
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.galerkin.sampling.sampled_spline import SampledSpline
from thbcore.galerkin.solvers.polishing import LAST_DIGITS, SETTLED
from thbcore.galerkin.solvers.symmetric import dot
from thbcore.support.arrays import EPS, Floats

SHOWN_SHARE = 0.02  # an error is given if it is uncertain by at most this share of itself
# A goal or an eigenvalue is given if DIGITS of its digits are certain. LEAST_DIGITS suffice if it
# is also uncertain by at most BOUND_SHARE of the error that its estimator leads one to expect.
LEAST_DIGITS, DIGITS, BOUND_SHARE = 4, 9, 0.05
# `verify` allows this multiple of any round-off. A solver may stall somewhat above it, and to
# measure again adds round-off of its own.
MARGIN = 10
SUM = 8 * EPS  # the round-off of a long sum, over the sum of the sizes of its terms


def energy_round_off(solution: Solution) -> float:
    """The energy norm below which round-off may be all that an error or a distance measures.

    The factor on the solution's `last_digit_norm` covers the noise seen for solutions in the space.
    """
    degree = solution.mesh.degree
    return 10 * max(degree) ** 2 * 2 ** (sum(degree) / 3) * solution.last_digit_norm


def estimator_unit(case: Case) -> float:
    """About the size of a case's estimator for an error of energy norm 1."""
    return problem_of(case.problem).residual_unit if case.estimator == RESIDUAL_ESTIMATOR else 1.0


def estimator_round_off(solution: Solution) -> float:
    """The estimator below which round-off may be all that it measures."""
    return energy_round_off(solution) * estimator_unit(solution.case)


def stretched_round_off(solution: Solution) -> float:
    """The round-off of the estimator on elements that are stretched S to 1, which grows like √S.

    The margin in `estimator_round_off` covers this up to S = 10⁴.
    """
    ratio = metric_of(solution.problem, solution.mesh).aspect_ratio
    return estimator_round_off(solution) * max(np.sqrt(ratio / 1e4), 1)


def distance_round_off(solution: Solution, system: GalerkinSystem) -> float:
    """How far round-off may leave a solution from that of its system, in the energy norm.

    An eigenfunction is settled once its eigenvalue is, whose error is the square of that distance.
    """
    if solution.case.problem.eigenvalues:
        return energy_round_off(solution) + np.sqrt(SETTLED * abs(solution.energy))
    if not (shift := system.mean_round_off):
        return energy_round_off(solution)
    constant = np.full(len(system.space), shift)
    return energy_round_off(solution) + np.sqrt(abs(system.matrix.energy(constant)))


def _energy_integrals(spline: SampledSpline) -> ElementIntegrals:
    spline.values(integrands.energy, integrands.energy_size)  # in one pass
    energy = spline.checked_integral(integrands.energy, ERROR)
    return {"energy": energy, "size": spline.integral(integrands.energy_size)}


def eigenvalue_round_off(solution: Solution, eigenvalue: float, function: Spline) -> float:
    """How far an eigenvalue may be from that of exact arithmetic and exact integrals.

    The energy of its function is integrated again, which shows what the matrix has lost. What the
    quadrature misses of it at a pole counts too.
    """
    samples, coefficients = solution.samples, function.carrier_coefficients
    inside = integrate_elements(samples, coefficients, _energy_integrals)
    robin = robin_norm(samples, coefficients, of_error=False)
    energy, unresolved = inside["energy"].sum(axis=1) + (robin.squares.sum(), robin.uncertain.sum())
    size = inside["size"].sum() + abs(robin.squares).sum()
    of_vector = (LAST_DIGITS * solution.last_digit_norm) ** 2
    at_poles = max(unresolved, reaction_defect(samples, coefficients))
    return float(max(abs(energy - eigenvalue), SUM * size) + of_vector + at_poles)


def goal_round_off(primal: GalerkinSystem, dual: GalerkinSystem, x: Floats, z: Floats) -> float:
    """How far G(U) may be from that of exact arithmetic.

    An error in the equations of U changes G(U) by its product with the dual solution Z.

    Args:
        x, z: [functions] the coefficients of U and of Z, in the truncated basis.
    """
    matrix, metric = dual.matrix.transposed, metric_of(primal.samples.problem, primal.space.mesh)
    loads = dot(abs(primal.load), abs(z)) + dot(abs(dual.load), abs(x))
    ratio = 1 if matrix.accurate else metric.aspect_ratio
    entries = ratio**2 * np.sqrt(abs(matrix.energy(x) * matrix.energy(z)))
    return float(SUM * (loads + entries) + primal.mean_round_off * abs(dual.load.sum()))


def goal_defect(primal: MeshSamples, dual: MeshSamples, u: Floats, z: Floats) -> float:
    """How much of G(U) the quadrature misses at the poles of the data.

    Args:
        u, z: the coefficients of U and of Z, in the carriers.
    """
    if has_weak_load(primal.problem, primal.scheme):  # which lacks just what the matrix lacks
        return load_defect(dual, u)
    of_reaction = np.sqrt(reaction_defect(primal, u) * reaction_defect(primal, z))
    return float(load_defect(dual, u) + load_defect(primal, z) + of_reaction)


def can_be_shown(round_off: float, bound: float, size: float) -> bool:
    """Whether the round-off of a goal or an eigenvalue is too small to mislead.

    Args:
        bound: about its error, from the estimator; NaN or infinite if that is not known.
        size: that of the value, without what cancels in it.
    """
    allowed = np.fmin(BOUND_SHARE * bound, 10.0**-LEAST_DIGITS * size)
    return bool(round_off <= max(allowed, 10.0**-DIGITS * size))
