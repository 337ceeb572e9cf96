"""Foreseeing a run's memory, so that it ends in good order before it is killed."""

from collections.abc import Sequence
from math import inf, log, log10, prod

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.lookahead import GROWTH
from thbcore.support.arrays import multi_indices
from thbcore.support.process_memory import available_megabytes, peak_megabytes, resident_megabytes
from thbcore.support.trees import leaves

VERIFICATION = 1.4  # the memory of a verification over that of its run
LEAST_MEASURED_MB = 200  # a smaller growth of the process says too little about an element's share
LEAST_DOFS = 1000  # the rate of a smaller run may still change much


def _is_affine(points: Sequence[Sequence[float]], dim: int) -> bool:
    """Whether some control points are only the corners of a patch, with parallel edges."""
    if len(points) != 2**dim:
        return False
    corners = np.array(points) - points[0]
    spanned = multi_indices((2,) * dim) @ corners[2 ** np.arange(dim)]
    return bool(abs(corners - spanned).max() <= 1e-12 * abs(corners).max())


def _has_constant_form(case: Case) -> bool:
    """Whether the coefficients are constant and each patch is a parallelogram, or its like.

    Few samples are then stored per element.
    """
    problem = case.problem
    texts = leaves([problem.equation.texts, problem.density], str)
    boxes = all(_is_affine(patch.control_points, case.dim) for patch in problem.domain.patches)
    is_form = not problem.equation.is_only_norm
    return boxes and is_form and all(problem.parse(text).constant for text in texts)


def element_bytes(case: Case, quadrature: int | str, audited: bool = False) -> float:
    """The memory that one element takes, in bytes, with what the task adds."""
    cost = case.problem.task.cost(case)
    factor = cost.memory * case.problem.equation.memory_factor
    return factor * _plain_bytes(case, quadrature, audited) + cost.element_bytes


def _plain_bytes(case: Case, quadrature: int | str, audited: bool) -> float:
    """The memory that one element of a source problem takes, in bytes.

    It covers the mesh and the vectors, the rows of the matrices, the samples of the data at the
    quadrature points, and any element matrix. A verification (`audited`) keeps more samples.
    """
    equation, dim = case.problem.equation, case.dim
    n, matrices = equation.components, 1 if equation.symmetric_part == equation else 2
    functions = n * prod(p + 1 for p in case.degree)
    entries = n**2 * prod(2 * p + 1 for p in case.degree)
    points = quadrature**dim if isinstance(quadrature, int) else prod(p + 3 for p in case.degree)
    of_matrices = matrices * (800 * n + 25 * entries)
    if not _has_constant_form(case):
        metric, solution = n * dim * (n * dim + 1) // 2, n * (dim + 1)
        fields = metric + matrices * n**2 * dim + n + 1 + audited * metric
        fields += solution if audited or quadrature != "auto" else n
        return of_matrices + (11 * matrices - 5) * functions**2 + 10 * fields * points
    # With adaptive quadrature, the samples are replaced by their polynomial projections, and equal
    # rows of the matrix are stored once.
    if quadrature == "auto":
        return 800 * n * matrices + 15 * entries + 11 * (dim + 2) * functions
    return of_matrices + 11 * n * (dim + 2) * points


class MemoryWatch:
    """Says whether the next mesh of a run would fit the memory.

    Args:
        job_mb: the memory of the cluster's job in which the run is made, if it is in one.
        may_retry: whether that job will be started again with more memory if it fails.
    """

    def __init__(self, case: Case, job_mb: float = inf, may_retry: bool = False) -> None:
        self._case, self._job_mb, self._may_retry = case, job_mb, may_retry
        self._start_mb = resident_megabytes()
        self._element_mb = element_bytes(case, case.quadrature) / 2**20

    def _most_elements(self, elements: int) -> float:
        """How many elements fit both this machine and the job, after a mesh with some number."""
        # The formula for requests is generous. Once the run is large, its own use corrects it.
        formula, grown = self._element_mb, 0.0
        if peak_megabytes() < resident_megabytes() * 3:  # else the peak is from earlier work
            grown = peak_megabytes() - self._start_mb
        each = formula / 1.5
        if grown > LEAST_MEASURED_MB:
            each = min(max((grown - LEAST_MEASURED_MB / 2) / elements, formula / 3), 2 * formula)
        base = self._start_mb + LEAST_MEASURED_MB / 2
        return min((available_megabytes() - base) / VERIFICATION, self._job_mb - base) / each

    def next_mesh_fits(self, elements: int, marked: int) -> bool:
        """Whether a mesh still fits once its marked elements are split, and any further rounds.

        Raises:
            MemoryError: if it does not, but a retry of the job would have more.
        """
        wanted: float = elements + marked * (self._case.split**self._case.dim - 1)
        wanted *= min(GROWTH, (wanted / elements) ** (self._case.lookahead - 1))
        if wanted * self._element_mb < LEAST_MEASURED_MB / 2:
            return True
        fits = bool(wanted <= self._most_elements(elements))
        if not fits and self._may_retry:
            raise MemoryError
        return fits

    def out_of_reach(self, rows: Sequence[Row]) -> str | None:
        """A warning if the rate so far shows that only the memory will end the run."""
        case, last, stop = self._case, rows[-1], self._case.stop
        earlier = [row for row in rows if 0 < row["dofs"] <= last["dofs"] / 3]
        if not (stop.tolerance and earlier and last["dofs"] >= LEAST_DOFS):
            return None
        bound = case.problem.task.bound
        if stop.max_iterations or stop.max_levels or not earlier[-1][bound] > 0:
            return None
        if not last[bound] > stop.tolerance:
            return None
        drop, growth = (log(last[name] / earlier[-1][name]) for name in (bound, "dofs"))
        # A rate below the best may still rise, so the larger of the two is taken.
        best = case.optimal_rate + (max(case.degree) - min(case.degree)) / case.dim
        rate = max(-drop / growth, case.problem.task.bound_order * best)
        needed = log10(last["dofs"]) + log10(last[bound] / stop.tolerance) / rate
        elements = self._most_elements(int(last["elements"]))
        most = max(elements * last["dofs"] / last["elements"], last["dofs"])
        if needed < log10(10 * most) or (stop.max_dofs or inf) < most:
            return None
        return (
            f"the tolerance {stop.tolerance:g} is out of reach: at the rate {rate:.2g} it takes "
            f"about 1e{needed:.0f} unknowns, and the memory holds about 1e{log10(most):.0f}; "
            "give `stop` a `max_dofs`"
        )
