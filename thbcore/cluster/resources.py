"""What a job asks of a cluster. The constants are fitted to measured runs; see docs/clusters.md."""

from dataclasses import dataclass
from itertools import chain
from math import ceil, prod

from thbcore.cluster.forecast import Forecast
from thbcore.problem.case import Case

FLOOR_MB = 620  # Python, the compiler, and the two Snakemakes of a cluster job
FLOOR_MINUTES = 5
MEMORY_MARGIN = 1.25
TIME_MARGIN = 4  # for slower nodes; a job that ends early costs nothing
THREADED_SECONDS = 15  # a shorter run is mostly start-up and steps that are too small to share
LEAST_REFERENCE = 4000  # unknowns


@dataclass(frozen=True)
class Resources:
    """The request for a run, and for its verification."""

    mem_mb: int
    minutes: int
    threads: int
    verify_mb: int

    def at(self, attempt: int) -> "Resources":
        """Each retry doubles memory and time."""
        factor = 2 ** (attempt - 1)
        return Resources(
            self.mem_mb * factor, self.minutes * factor, self.threads, self.verify_mb * factor
        )


def _is_plain(case: Case) -> bool:
    """Whether the maps are boxes' and the coefficients constant, so that samples are few."""
    problem = case.problem
    texts = [*chain(*problem.diffusion), *(problem.convection or ()), problem.reaction or "0"]
    boxes = all(len(patch.control_points) == 2**case.dim for patch in problem.domain.patches)
    return boxes and all(problem.parse(text).constant for text in texts)


def _with_reference(size: Forecast) -> float:
    """The largest mesh, that of the reference solution, as a multiple of the last."""
    case = size.case
    if not case.reference or case.problem.solution is not None:
        return 1
    from thbcore.discretization.stretch import stretch

    factor = min(
        max(2.5 ** max(case.dim - 1, 1), stretch(case) / 2), 1.5 * case.split**case.dim + 1
    )
    return max(factor, LEAST_REFERENCE / size.dofs)


def _element_bytes(case: Case, quadrature: int | str, audited: bool = False) -> float:
    """Per element: mesh and vectors, rows of the matrices, samples, and any element matrix."""
    functions, row = prod(p + 1 for p in case.degree), prod(2 * p + 1 for p in case.degree)
    kinds, dim = 2 if case.problem.convection else 1, case.dim
    points = quadrature**dim if isinstance(quadrature, int) else prod(p + 3 for p in case.degree)
    if not _is_plain(case):
        metric, solution = dim * (dim + 1) // 2, dim + 1
        fields = metric + kinds * dim + 2 + audited * metric
        fields += solution if audited or quadrature != "auto" else 1
        return kinds * (800 + 25 * row) + (11 * kinds - 5) * functions**2 + 10 * fields * points
    if quadrature == "auto":  # samples shrink to projections, and equal rows are shared
        return 800 * kinds + 15 * row + 11 * (dim + 2) * functions
    return kinds * (800 + 25 * row) + 11 * (dim + 2) * points


def resources_for(size: Forecast) -> Resources:
    """Memory and time follow from the largest mesh."""
    case = size.case
    elements, own = _with_reference(size) * size.elements, _element_bytes(case, case.quadrature)
    audited = (
        1.25 * _element_bytes(case, "auto", audited=True) + 500 + (case.quadrature != "auto") * own
    )
    run_mb, verify_mb = (FLOOR_MB + MEMORY_MARGIN * elements * b / 2**20 for b in (own, audited))
    sweeps = size.growth / (size.growth - 1)  # all the iterates together, in units of the last
    seconds = sweeps * elements * (1.5e-9 * own + 1.1e-7 * prod(2 * p + 1 for p in case.degree))
    return Resources(
        ceil(run_mb),
        ceil(FLOOR_MINUTES + TIME_MARGIN * seconds / 60),
        2 if seconds > THREADED_SECONDS and not size.guess else 1,
        ceil(verify_mb),
    )
