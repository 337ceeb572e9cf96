"""The memory, time and threads that the jobs of a run request from a cluster.

They follow from the predicted number of elements and a cost per element. The constants are fitted
to measured runs; see docs/clusters.md.
"""

from dataclasses import dataclass, replace
from math import ceil, prod

from thbcore.adaptivity.cases.method import SHARP_CONSTANTS
from thbcore.runs.memory import element_bytes
from thbcore.studies.cluster.forecast import Forecast
from thbcore.support import limits

FLOOR_MB = 620  # memory for Python, numba's compiler and a job's two Snakemake processes
FLOOR_MINUTES = 5  # wall time that is added to every request
MEMORY_MARGIN = 1.25  # factor on the predicted memory
TIME_MARGIN = 4  # factor on the predicted time, for slower nodes; ending early costs nothing
# A run that is predicted to take longer gets two threads. A shorter one is mostly start-up and
# iterations that are too small to share among threads.
THREADED_SECONDS = 15


@dataclass(frozen=True)
class Resources:
    """What to request for a run. Its verification gets `verify_mb` in place of `mem_mb`."""

    mem_mb: int
    minutes: int
    threads: int
    verify_mb: int
    seconds: int = 0  # that the run is expected to take, without any margin

    def at(self, attempt: int) -> "Resources":
        """The request for an attempt, counted from 1. Each retry doubles memory and time."""
        factor = 2 ** (attempt - 1)
        doubled = {
            name: factor * getattr(self, name) for name in ("mem_mb", "minutes", "verify_mb")
        }
        return replace(self, **doubled)


def _reference_factor(size: Forecast) -> float:
    """The size of the largest mesh of a run, as a multiple of that of its last iterate.

    It exceeds 1 if the errors come from a reference solution, which is computed on a finer mesh.
    """
    case = size.case
    if not case.reference or case.problem.has_exact_errors:
        return 1
    from thbcore.adaptivity.cases.stretch import stretch

    factor = min(
        max(2.5 ** max(case.dim - 1, 1), stretch(case) / 2), 1.5 * case.split**case.dim + 1
    )
    return max(factor, case.problem.task.cost(case).reference_dofs / size.dofs)


def _sharp_constants_cost(size: Forecast) -> tuple[float, float]:
    """The bytes and the seconds of any sharp constants on the largest mesh that gets them."""
    case = size.case
    if SHARP_CONSTANTS not in case.measure:
        return 0, 0
    elements = min(size.elements, limits.sharp_elements(case.degree, case.split))
    fine, row_length = elements * case.split ** (2 * case.dim), prod(2 * p + 1 for p in case.degree)
    return fine * element_bytes(case, max(case.degree) + 1), 2e-6 * fine * row_length


def resources_for(size: Forecast) -> Resources:
    """The request for a run of the predicted size. Its largest mesh decides memory and time."""
    case = size.case
    elements, run_bytes = (
        _reference_factor(size) * size.elements,
        element_bytes(case, case.quadrature),
    )
    verify_bytes = 1.25 * element_bytes(case, "auto", audited=True) + 500
    verify_bytes += 0 if case.quadrature == "auto" else run_bytes
    sharp_bytes, sharp_seconds = _sharp_constants_cost(size)
    run_mb, verify_mb = (
        FLOOR_MB + MEMORY_MARGIN * (elements * per_element + sharp_bytes) / 2**20
        for per_element in (run_bytes, verify_bytes)
    )
    # The sizes of the iterates form a geometric series. This is its sum, in units of the last.
    total_work = size.growth / (size.growth - 1)
    seconds = (
        total_work * elements * (1.5e-9 * run_bytes + 1.1e-7 * prod(2 * p + 1 for p in case.degree))
    )
    seconds *= case.problem.task.cost(case).time
    seconds += total_work * sharp_seconds
    return Resources(
        ceil(run_mb),
        ceil(FLOOR_MINUTES + TIME_MARGIN * seconds / 60),
        2 if seconds > THREADED_SECONDS and not size.guess else 1,
        ceil(verify_mb),
        ceil(seconds),
    )
