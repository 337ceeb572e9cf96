"""Predicting how large a run will grow, and the memory, time and threads to request for it.

A limit on the unknowns gives the final size almost directly, and so does a limit on the levels or
iterations under uniform refinement. Otherwise a *pilot run* can be made: the same case, stopped at
a few thousand unknowns, whose history is extrapolated to the limits. The request follows from a
cost per element, whose constants are fitted to measured runs; see docs/clusters.md.
"""

import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, inf, log, prod
from pathlib import Path

import numpy as np

from thbcore.adaptivity.cases.case import SHARP_CONSTANTS, Case, Stop
from thbcore.runs.memory import element_bytes
from thbcore.support import limits
from thbcore.support.errors import BreakdownError
from thbcore.support.files import write_text

ASSUMED_DOFS = 200_000  # final unknowns, if neither a limit nor a pilot run gives their number
MOST_DOFS = 5_000_000  # the most unknowns that a pilot run predicts for a case without `max_dofs`
PILOT_DOFS = 4000  # a pilot run stops at this many unknowns
PILOT_ITERATIONS = 150  # or after this many iterations
_DEEPEST = 40  # levels that are considered at most; enough to pass any limit on the unknowns
FLOOR_MB = 620  # memory for Python, numba's compiler and a job's two Snakemake processes
FLOOR_MINUTES = 5  # wall time that is added to every request
MEMORY_MARGIN = 1.25  # factor on the predicted memory
TIME_MARGIN = 4  # factor on the predicted time, for slower nodes; ending early costs nothing
# A run that is predicted to take longer gets two threads. A shorter one is mostly start-up and
# iterations that are too small to share among threads.
THREADED_SECONDS = 15


@dataclass(frozen=True)
class Forecast:
    """The predicted size of the last iterate of a run."""

    case: Case
    dofs: float
    elements: float
    growth: float  # the factor by which the unknowns grow in one iteration
    guess: bool  # whether the run may well end far sooner, at a limit that no pilot run has tried


def _growth(case: Case) -> float:
    """The expected factor by which the unknowns grow in one iteration."""
    theta = 1 - 0.7 * case.theta if case.marking == "maximum" else case.theta
    # This is the share of the elements that an iteration splits. The formula is fitted to runs of
    # the built-in problems.
    share = 1.0 if case.refines_uniformly else 0.2 * theta**2 + 0.8 * theta**12
    share = share**0.7 if case.marks_functions else share
    return 1 + (case.split**case.dim - 1) * max(share, 0.01)


def _level_size(case: Case, level: int) -> tuple[float, float]:
    """About how many unknowns and elements a mesh has whose elements are all of this level."""
    patches = case.problem.domain.patches
    # A single patch is taken to lose its boundary functions to Dirichlet conditions. Of several
    # patches most sides are glued, so that two patches share the functions there.
    end_correction = -1 if len(patches) == 1 else 0
    unknowns = elements = 0.0
    for patch in patches:
        spans = zip((len(set(knots)) - 1 for knots in patch.knots), case.elements, strict=True)
        cells = [n * parts * case.split**level for n, parts in spans]
        sizes = zip(cells, case.degree, case.regularity, strict=True)
        unknowns += prod(max(n * (p - r) + r + end_correction, 1) for n, p, r in sizes)
        elements += prod(cells)
    return case.problem.equation.components * unknowns, elements


def _size_bounds(case: Case) -> list[tuple[float, float]]:
    """Upper estimates of the unknowns and the elements of each iterate.

    They are the sizes under uniform refinement, as far as `max_iterations` and `max_levels` allow.
    """
    stop, levels, first_mesh_factor = case.stop, 1, 1.0
    if case.refine:
        from thbcore.adaptivity.cases.first_mesh import first_mesh

        mesh = first_mesh(case)
        levels, first_mesh_factor = mesh.levels, len(mesh) / _level_size(case, 0)[1]
    iterations = min(stop.max_iterations or _DEEPEST, _DEEPEST)
    if stop.max_levels and case.refines_uniformly:
        iterations = min(iterations, max(stop.max_levels - levels + 1, 1))
    uniform = (_level_size(case, k) for k in range(iterations))
    sizes = [(first_mesh_factor * dofs, first_mesh_factor * n) for dofs, n in uniform]
    if stop.max_levels and not case.refines_uniformly:
        # The run ends as soon as one element reaches the last level, so the final mesh is at most
        # one iteration beyond the whole level before it.
        dofs, elements = _level_size(case, min(max(stop.max_levels - 2, 0), _DEEPEST))
        largest = dofs * _growth(case), elements * _growth(case)
        sizes = [sizes[0], *(min(size, max(largest, sizes[0])) for size in sizes[1:])]
    return sizes


def _pilot(case: Case) -> float:
    """Make a pilot run, and predict the unknowns at which the full run meets its first limit."""
    from thbcore.adaptivity.loop.adapt import iterates
    from thbcore.runs.users_methods import UsersMethods

    stop, rows = case.stop, []
    most_iterations = min(stop.max_iterations or PILOT_ITERATIONS, PILOT_ITERATIONS)
    pilot_stop = replace(stop, max_dofs=PILOT_DOFS, max_iterations=most_iterations)
    with suppress(BreakdownError), warnings.catch_warnings(action="ignore"):
        for iterate in iterates(UsersMethods(replace(case, stop=pilot_stop))):
            dofs, levels = max(iterate.solution.dofs, 1), iterate.solution.mesh.levels
            ended_without_limit = iterate.stop_reason and not hasattr(Stop, iterate.stop_reason)
            if ended_without_limit or stop.reached(iterate.row | {"dofs": dofs}):
                return dofs
            rows.append((log(dofs), iterate.iteration + 1, levels, -np.log(iterate.bound)))
    table = np.array(rows).reshape(-1, 4)
    if len(set(table[:, 0])) < 2:
        return ASSUMED_DOFS
    # Iterations, levels and -log(estimator) all grow linearly in log(unknowns). Their slopes are
    # fitted over the last factor of 5 in the unknowns, and over at least two sizes.
    table = table[table[:, 0] >= min(table[-1, 0] - log(5), np.unique(table[:, 0])[-2])]
    x = table[:, 0] - table[:, 0].mean()
    iteration_slope, level_slope, rate = x @ table[:, 1:] / (x @ x)
    least_slope, optimal_rate = 1 / (case.dim * log(case.split)), case.optimal_rate
    optimal_rate *= case.problem.task.bound_order
    # Each gap is how much log(unknowns) has yet to grow until one of the limits is met.
    gaps = [
        ((stop.max_iterations or inf) - table[-1, 1]) / max(iteration_slope, least_slope),
        ((stop.max_levels or inf) - table[-1, 2]) / max(level_slope, least_slope),
    ]
    if stop.tolerance and rate > 0:
        # The caller adds the overshoot of the last iteration, as it does for `max_dofs`.
        gaps.append((-log(stop.tolerance) - table[-1, 3]) / min(rate, optimal_rate))
    return float(np.exp(min(table[-1, 0] + min(gaps), log(stop.max_dofs or MOST_DOFS))))


def _cached_pilot(case: Case, cache_file: Path, may_pilot: Callable[[], bool]) -> float | None:
    """The unknowns that a pilot run predicts; None if none is cached and none may be made."""
    with suppress(OSError, ValueError, TypeError):
        return float(json.loads(cache_file.read_bytes()))
    if not may_pilot():
        return None
    dofs = _pilot(case)
    write_text(cache_file, json.dumps(ceil(dofs)))
    return ceil(dofs)


def forecast(
    case: Case, kept: Path | None = None, may_pilot: Callable[[], bool] = lambda: False
) -> Forecast:
    """Predict the size of a run's last iterate, by a pilot run if the limits leave it open.

    Args:
        kept: the file that caches the pilot run's prediction. Without it no pilot run is made.
        may_pilot: called just before a pilot run would be made, to ask whether it is allowed.
    """
    stop, uniform, growth = case.stop, case.refines_uniformly, _growth(case)
    sizes, target = _size_bounds(case), float(stop.max_dofs or inf)
    count_limit = stop.max_levels or stop.max_iterations
    guess = bool(stop.tolerance or (count_limit and not uniform))
    guess &= sizes[0][0] < target and min(sizes[-1][0], target) > PILOT_DOFS
    if guess and kept and (dofs := _cached_pilot(case, kept, may_pilot)):
        target, guess = min(target, dofs), False
    elif guess and not stop.max_dofs:
        target = ASSUMED_DOFS
    bound = next((size for size in sizes if size[0] >= target), sizes[-1])
    if uniform or bound == sizes[0]:
        return Forecast(case, *bound, growth, guess)
    dofs = target * growth**0.75  # the last iteration overshoots the limit
    if sizes[-1][0] <= dofs:
        return Forecast(case, *sizes[-1], growth, guess)
    functions_per_element = prod(p - r for p, r in zip(case.degree, case.regularity, strict=True))
    elements = dofs / (case.problem.equation.components * functions_per_element)
    # The factor allows for the elements near the edge of a level's subdomain, which add fewer
    # functions than the others.
    return Forecast(case, dofs, elements * (1.35 if case.dim > 2 else 1.05), growth, guess)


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
        factor, names = 2 ** (attempt - 1), ("mem_mb", "minutes", "verify_mb")
        return replace(self, **{name: factor * getattr(self, name) for name in names})


def _reference_factor(size: Forecast) -> float:
    """The size of the largest mesh of a run, as a multiple of that of its last iterate.

    It exceeds 1 if the errors come from a reference solution, which is computed on a finer mesh.
    """
    case = size.case
    if not case.reference or case.problem.has_exact_errors:
        return 1
    from thbcore.adaptivity.cases.first_mesh import stretch

    most = 1.5 * case.split**case.dim + 1
    factor = min(max(2.5 ** max(case.dim - 1, 1), stretch(case) / 2), most)
    return max(factor, case.problem.task.cost(case).reference_dofs / size.dofs)


def _entries(case: Case) -> int:
    """The entries of the matrix for one element: a row for each component, which meets them all."""
    return case.problem.equation.components**2 * prod(2 * p + 1 for p in case.degree)


def _sharp_constants_cost(size: Forecast) -> tuple[float, float]:
    """The bytes and the seconds of any sharp constants on the largest mesh that gets them."""
    case = size.case
    if SHARP_CONSTANTS not in case.measure:
        return 0, 0
    elements = min(size.elements, limits.sharp_elements(case.degree, case.split))
    fine = elements * case.split ** (2 * case.dim)
    return fine * element_bytes(case, max(case.degree) + 1), 2e-6 * fine * _entries(case)


def resources_for(size: Forecast) -> Resources:
    """The request for a run of the predicted size. Its largest mesh decides memory and time."""
    case, elements = size.case, _reference_factor(size) * size.elements
    run_bytes = element_bytes(case, case.quadrature)
    verify_bytes = 1.25 * element_bytes(case, "auto", audited=True) + 500
    verify_bytes += 0 if case.quadrature == "auto" else run_bytes
    sharp_bytes, sharp_seconds = _sharp_constants_cost(size)
    run_mb, verify_mb = (
        FLOOR_MB + MEMORY_MARGIN * (elements * per_element + sharp_bytes) / 2**20
        for per_element in (run_bytes, verify_bytes)
    )
    # The sizes of the iterates form a geometric series. This is its sum, in units of the last.
    total_work = size.growth / (size.growth - 1)
    seconds = elements * (1.5e-9 * run_bytes + 1.1e-7 * _entries(case))
    seconds = total_work * (seconds * case.problem.task.cost(case).time + sharp_seconds)
    seconds *= case.problem.equation.solver_factor
    minutes = FLOOR_MINUTES + TIME_MARGIN * seconds / 60
    threads = 2 if seconds > THREADED_SECONDS and not size.guess else 1
    return Resources(ceil(run_mb), ceil(minutes), threads, ceil(verify_mb), ceil(seconds))
