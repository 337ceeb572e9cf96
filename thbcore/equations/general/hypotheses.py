"""The properties of an `equation` that its formulas do not show: symmetry, size and ellipticity."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from thbcore.adaptivity.allowances import FAR_ABOVE
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.keys import Hypothesis
from thbcore.adaptivity.cases.statement import ProblemData
from thbcore.adaptivity.loop.causes import is_unseen
from thbcore.equations.general.equation import Formulas
from thbcore.equations.general.evaluation import polynomials_of, values_of
from thbcore.equations.general.terms import Partial, Terms
from thbcore.expressions.graph import ZERO, Node
from thbcore.expressions.program import Program
from thbcore.galerkin.assembly.system import fitted_to
from thbcore.galerkin.discretisation import discretised
from thbcore.galerkin.hypotheses.jumps import inner_jump
from thbcore.galerkin.norms.estimator import energies, error_norm
from thbcore.galerkin.problem.problem import Problem, problem_of
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.splines.geometry.map_checks import scattered_frame
from thbcore.splines.geometry.maps import Geometry
from thbcore.splines.geometry.tangents import unit_tangents
from thbcore.splines.quadrature.pieces import Pieces, gauss
from thbcore.support.arrays import Floats, batches
from thbcore.support.errors import InputError

LEAST_POINTS = 2**14  # at which ellipticity is tested, and at least two per direction and element
SUSPECTS = 500  # of a system, so many points of each batch are tested in many directions


def formulas_of(problem: Problem) -> Formulas:
    """The equation of a problem that has the key `equation`."""
    assert isinstance(equation := problem.data.equation, Formulas)
    return equation


def terms_of(problem: Problem) -> Terms:
    """The terms of such a problem. Those of a dual problem are their `adjoint`."""
    return formulas_of(problem).terms


def _scattered(terms: Terms, geometry: Geometry, nodes: Sequence[Node], spread: float) -> Floats:
    """[nodes, points] some formulas all over the domain, for random values of u and ∇u.

    Args:
        spread: about the size of those values.
    """
    frame, program, random = scattered_frame(geometry), Program(nodes), np.random.default_rng(0)
    x = [frame.pieces.flat(values).ravel() for values in frame.variables]
    sizes = spread * 10 ** random.uniform(-2, 1, len(x[0]))
    x += list(sizes * random.normal(size=(program.variable_count, len(sizes))))
    return np.array([np.broadcast_to(values, sizes.shape) for values in program(x)])


def _symmetric_pairs(terms: Terms, geometry: Geometry) -> set[tuple[Partial, Partial]]:
    values = _scattered(terms, geometry, [*terms.jacobian.values()], 1.0)
    known = dict(zip(terms.jacobian, np.nan_to_num(values, posinf=0, neginf=0), strict=True))
    gaps = {pair: abs(known[pair] - known[pair[::-1]]) for pair in known if pair[::-1] in known}
    size = {pair: abs(known[pair]) + abs(known.get((pair[0],) * 2, 0.0)) for pair in gaps}
    return {pair for pair, gap in gaps.items() if (gap <= 1e-11 * size[pair]).all()}


@lru_cache(maxsize=16)
def symmetric_pairs(problem: Problem) -> set[tuple[Partial, Partial]]:
    """The entries of the `jacobian` that equal their mirror images."""
    return _symmetric_pairs(terms_of(problem), problem.geometry)


def check_symmetric(terms: Terms, geometry: Geometry) -> None:
    """Refuse an equation that is not a linear and symmetric one without a source."""
    if not terms.is_linear or _scattered(terms, geometry, [*terms.weak.values()], 0.0).any():
        cause = "linear in the unknowns, with no term that lacks them"
    elif terms.jacobian.keys() - _symmetric_pairs(terms, geometry):
        cause = "symmetric"
    elif any(len(trial) != len(test) for trial, test in terms.jacobian):
        cause = "one whose flux reads only derivatives, and whose reaction reads none"
    else:
        return
    raise InputError(f"problem.equation: for an eigenproblem, it must be {cause}")


def _is_of_flux(pair: tuple[Partial, Partial]) -> bool:
    return len(pair[0]) == len(pair[1]) == 2


@lru_cache(maxsize=16)
def size_of_flux(problem: Problem) -> float:
    """Roughly the residual estimator of an error whose norm is 1: the size of ∂F/∂∇u.

    Where that varies, any value in its range would do, and the one nearest to 1 is taken.
    """
    terms, length = terms_of(problem), problem.geometry.size
    spread = problem.typical["gradient"] or 1.0
    values = abs(_scattered(terms, problem.geometry, [*terms.jacobian.values()], spread))
    # The Jacobian's terms of lower order act over the length of the domain.
    weights = [length ** (4 - len(trial) - len(test)) for trial, test in terms.jacobian]
    of_flux = values[[*map(_is_of_flux, terms.jacobian)]].max(axis=0)
    sizes = np.array([of_flux, (values.T * weights).max(axis=1)])
    if not (usable := np.isfinite(sizes).all(axis=0) & (of_flux > 0)).any():
        return 1.0
    return float(np.clip(1.0, np.quantile(sizes[0, usable], 0.1), np.median(sizes[1, usable])))


def check_held(data: ProblemData) -> None:
    """Refuse a component that no side holds, if that leaves the equations singular.

    A constant that neither changes the terms nor is loaded by them is free, and is no fault.
    """
    problem, terms = problem_of(data), terms_of(problem_of(data))
    for one, name in zip(problem.by_component, data.equation.unknowns, strict=True):
        is_read = any(trial == (one.component,) for trial, _ in terms.jacobian)
        has_reaction = terms.weak[one.component,] is not ZERO
        if is_read != has_reaction and not (one.dirichlet_sides or one.robin_sides):
            raise InputError(
                f"problem.equation: with no Dirichlet or Robin side for {name}, the solution is "
                f"not unique; add one, or a reaction that depends on {name}"
            )


def unmet_by_formulas(case: Case) -> dict[str, Hypothesis]:
    """What any `equation` breaks, and a jump of the flux that the estimator misses."""
    problem, hint = problem_of(case.problem), "another `start` or more `elements`"
    terms, breakdown = terms_of(problem), f"the equation may have no solution, or need {hint}"
    if terms.is_linear:
        breakdown = "the equation has no solution, or more than one"
    unmet = {"symmetric": Hypothesis("an error in the equation's own energy norm", "", breakdown)}
    parts = terms.x_parts(node for test, node in terms.weak.items() if test[1:])
    jump = parts and inner_jump(problem.geometry, problem.irregularities("x_parts"), parts, 0.0)
    if jump and is_unseen(case, jump):
        unmet["coefficient"] = Hypothesis(
            "a flux that jumps only across C⁰ faces of the first mesh",
            f"a coefficient in the flux jumps near {jump.place}, and not only across C⁰ faces of "
            "the first mesh: the estimator misses the flux across the jump. Let two patches meet "
            "there, or put the jump on a mesh line and set `regularity: 0`",
        )
    return unmet


def _least_growth(tensors: Floats) -> Floats:
    """[points] how much a flux grows with the gradient in its weakest direction, over its size.

    That is the least real part of an eigenvalue of Σ A[:, a, :, b] ξ_a ξ_b, over unit vectors ξ.

    Args:
        tensors: [points, n, d, n, d] the derivatives A of F by ∇u.
    """
    count, n, dim = tensors.shape[:3]
    tensors = tensors / (abs(tensors).max(axis=(1, 2, 3, 4), keepdims=True) + 1e-300)
    matrices = tensors.reshape(count, n * dim, -1)
    least = np.linalg.eigvalsh(matrices + matrices.mT)[:, 0] / 2  # for one component this is all
    if n > 1 and len(suspects := np.argsort(least)[: min((least <= 1e-9).sum(), SUSPECTS)]):
        steps = range(-3, 4) if dim < 4 else range(-1, 2)
        directions = np.array([xi for xi in product(steps, repeat=dim) if xi > (0,) * dim])
        symbols = np.einsum("qiajb,ka,kb->qkij", tensors[suspects], directions, directions)
        rates = np.linalg.eigvals(symbols).real.min(axis=2) / np.square(directions).sum(axis=1)
        least = np.maximum(least, 1.0)
        least[suspects] = rates.min(axis=1)
    return least


def find_not_elliptic(samples: MeshSamples, coefficients: Floats) -> str | None:
    """A place where the flux is not elliptic at a spline, in words; or None."""
    problem, space, terms = samples.problem, samples.space, terms_of(samples.problem)
    mesh, slopes = space.mesh, [test for test in terms.weak if test[1:]]
    nodes = [terms.jacobian.get((trial, test), ZERO) for test in slopes for trial in slopes]
    count = int(np.clip((LEAST_POINTS / len(mesh)) ** (1 / mesh.dim), 2, 32))
    rule = gauss((count + count % 2,) * mesh.dim)  # the gradient often vanishes at a centre
    for batch in batches(len(mesh), 2**16 // len(rule.product) + 1):
        elements = np.arange(batch.start, batch.stop)
        frame = problem.geometry.chart(mesh, elements).at(Pieces.whole(rule, len(elements)))
        polynomials = polynomials_of(space, [coefficients], elements)
        values = [
            *map(frame.pieces.spread, values_of(terms, nodes, frame, polynomials, mesh.degree))
        ]
        tensors = np.reshape(values, (problem.components, frame.space_dim) * 2 + (-1,))
        if frame.dim < frame.space_dim:
            tangents = frame.stacked(unit_tangents(frame.jacobian))
            tangents = tangents.reshape(*tangents.shape[:2], -1)
            tensors = np.einsum("iajbq,caq,dbq->icjdq", tensors, tangents, tangents)
        least = _least_growth(np.nan_to_num(np.moveaxis(tensors, -1, 0)))
        if least.min() <= 1e-14:
            return frame.place((least == least.min()).reshape(frame.pieces.shape))
    return None


def flaws_of_solution(samples: MeshSamples, coefficients: Floats) -> list[str]:
    """The codes for a flux that is not elliptic, and for a solution other than the case's."""
    if place := find_not_elliptic(samples, coefficients):
        return [f"last_solution:not_elliptic:{place}"]
    if not samples.problem.solution_implies_source or terms_of(samples.problem).is_linear:
        return []
    problem, space = samples.problem, samples.space
    fitted = fitted_to(samples, tuple(problem.expressions.solution))
    near = space.thb_extraction @ np.where(
        problem.unknowns(space), fitted, coefficients[space.active]
    )
    error, least = (error_norm(samples, one).value for one in (coefficients, near))
    estimator = discretised(samples).indicator_norm(coefficients).value / size_of_flux(problem)
    noise = 1e-6 * np.sqrt(energies(samples, coefficients).sum())
    is_far = error > max(FAR_ABOVE * least, estimator, noise)
    return ["last_solution:another_solution"] if is_far else []
