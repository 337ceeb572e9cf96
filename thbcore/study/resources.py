"""What a job asks of a cluster. The constants are fitted to measured runs; see docs/clusters.md."""

from dataclasses import dataclass
from itertools import chain
from math import ceil, prod

from thbcore.problem.case import Case
from thbcore.study.forecast import Forecast

FLOOR_MB = 700  # Python, the compiler, and the two Snakemakes of a cluster job
FLOOR_MINUTES = 5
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
    from thbcore.problem.stretch import stretch

    factor = min(max(2.5, stretch(case) / 2), 1.5 * case.split**case.dim + 1)
    return max(factor, LEAST_REFERENCE / size.dofs)


def resources_for(size: Forecast) -> Resources:
    """Memory for the samples and the matrix of the largest mesh."""
    case, plain, more = size.case, _is_plain(size.case), _with_reference(size)
    accurate = prod(p + 3 for p in case.degree)  # points; a verification always takes these
    points = accurate if case.quadrature == "auto" else (case.quadrature + 1) ** case.dim
    samples = more * size.elements * max(points, accurate)
    entries = more * size.dofs * prod(2 * p + 1 for p in case.degree)
    point_bytes = 150 if plain else min(max(50 * prod(p + 1 for p in case.degree), 300), 900)
    kept = point_bytes * more * size.elements
    megabytes = [(kept * n + 70 * entries) / 2**20 for n in (points, 1.3 * max(points, accurate))]
    sweeps = size.growth / (size.growth - 1)  # all the iterates together, in units of the last
    seconds = sweeps * ((0.4 if plain else 3.5) * samples + 0.25 * entries) / 1e6
    return Resources(
        ceil(FLOOR_MB + megabytes[0]),
        ceil(FLOOR_MINUTES + TIME_MARGIN * seconds / 60),
        2 if seconds > THREADED_SECONDS and not size.guess else 1,
        ceil(FLOOR_MB + megabytes[1]),
    )
