"""Why the loop must stop before its limits, and why figures of an iterate are empty."""

from collections.abc import Iterator

import numpy as np

from thbcore.loop.estimate import Assessment
from thbcore.loop.solve import Solution
from thbcore.problem.case import Case, Stop
from thbcore.problem.method import RESIDUAL_ESTIMATOR
from thbcore.problem.problem import problem_of
from thbcore.quadrature.adaptive import Unconverged
from thbcore.quadrature.pieces import Pieces
from thbcore.splines.mesh import Mesh
from thbcore.support.arrays import Ints

NEGATIVE_SQUARE = "its square is negative, since the reaction or the Robin coefficient is"
_ON_DEGENERATE_MAP = (
    "its integral does not converge where the map degenerates; `quadrature: n` gives a number"
)
_DOUBTS = {
    Unconverged.POLE: "its integral does not converge at the pole of a coefficient",
    Unconverged.PRECISION: "its integral does not converge within double precision",
    Unconverged.TOO_MANY_PIECES: "its integral does not converge: the data are too rough for this mesh",
    Unconverged.SINGULAR: (
        "its integral does not converge: the data are too singular, or not square integrable"
    ),
    Unconverged.FEATURE_TOO_THIN: (
        "its integral is out of reach: the data have a feature that is too thin to be sampled"
    ),
    Unconverged.DIVERGENT: "its integral does not converge: it diverges",
    Unconverged.NEGATIVE: NEGATIVE_SQUARE,
    Unconverged.ROUND_OFF: (
        "it is too near the round-off of the coordinates and the data, which grows with the "
        "distance from the origin"
    ),
    Unconverged.UNDERFLOW: "the data are so small that its square underflows; rescale them",
}
_TOO_COARSE = (
    "the mesh is too coarse for the convection: the Péclet number |b| h / (2 p A) of an element "
    "exceeds 1, so the solution may oscillate"
)


def round_off(solution: Solution) -> float:
    """The energy norm below which round-off may be all that an error or a distance measures."""
    degree = solution.mesh.degree
    return 10 * max(degree) ** 2 * 2 ** (sum(degree) / 3) * solution.resolution


def estimator_unit(case: Case) -> float:
    """About the size of a case's estimator for an error of energy norm 1."""
    return problem_of(case.problem).residual_unit if case.estimator == RESIDUAL_ESTIMATOR else 1.0


def estimator_round_off(solution: Solution) -> float:
    """The estimator below which round-off may be all that it measures."""
    return round_off(solution) * estimator_unit(solution.case)


def out_of_digits(case: Case, mesh: Mesh, marked: Ints) -> bool:
    """Whether the children of the deepest marked elements could not be told apart."""
    deepest = marked[mesh.level[marked] == mesh.level[marked[-1]]]
    if mesh.level[deepest[0]] + 1 >= mesh.max_levels:
        return True
    centres = Pieces.at(np.arange(len(deepest)), np.full((len(deepest), mesh.dim), 0.5))
    frame = problem_of(case.problem).geometry.chart(mesh, deepest).at(centres)
    return bool(frame.relative_eps.max() * mesh.split > 1 / 32)


def reason_to_stop(
    solution: Solution, found: Assessment, marked: Ints, estimator_before: float
) -> str | None:
    """Why the loop cannot go on, if it cannot."""
    case, unconverged = solution.case, found.estimator.unconverged
    drowned = unconverged == Unconverged.ROUND_OFF and found.estimator.uncertain_share > 0.5
    if drowned or unconverged == Unconverged.UNDERFLOW:
        return "precision"
    inside, outside = found.estimator.value, np.sqrt(found.outside.sum())
    if (inside <= estimator_round_off(solution) and outside <= round_off(solution)) or not len(
        marked
    ):
        return "round_off"
    if unconverged == Unconverged.PRECISION and not np.isnan(estimator_before):
        return "precision"
    endless = case.stop == Stop(tolerance=case.stop.tolerance)
    if unconverged in (Unconverged.TOO_MANY_PIECES, Unconverged.FEATURE_TOO_THIN) or (
        unconverged and endless
    ):
        return "precision" if unconverged == Unconverged.ROUND_OFF else "quadrature"
    return "precision" if out_of_digits(case, solution.mesh, marked) else None


def causes_of(found: Assessment, solution: Solution) -> Iterator[str]:
    """Sentences on why norms are empty, or why the solution is suspect."""
    if solution.samples.peclet > 1 + 1e-9:
        yield _TOO_COARSE
    norms = {"estimator": found.estimator, "error": found.error, "Dirichlet term": found.dirichlet}
    for name, norm in norms.items():
        if norm is not None and norm.unconverged:
            cause = _DOUBTS[norm.unconverged]
            at_a_point = norm.unconverged in (Unconverged.POLE, Unconverged.PRECISION)
            if solution.samples.problem.degenerate and at_a_point:
                cause = _ON_DEGENERATE_MAP
            yield f"the {name} is left empty: {cause}"
