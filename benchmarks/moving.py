"""What a step in time costs beside its solve, for the moving heat source of the gallery."""

import runpy
from collections.abc import Callable
from itertools import count
from pathlib import Path
from time import process_time

import numpy as np
from timing import Table

import thbcore
from thbcore import dot
from thbcore.galerkin.problem.problem import problem_of

EXAMPLE = Path(__file__).parents[1] / "examples" / "gallery" / "moving_source.py"
DT = 0.0025  # the example's own step
TIMES = count(1, DT)  # each is new, so that no cache knows it


def _milliseconds(work: Callable[[], object]) -> float:
    """The least processor time of five calls."""
    seconds = []
    for _ in range(5):
        start = process_time()
        work()
        seconds.append(process_time() - start)
    return 1e3 * min(seconds)


def _row(old: thbcore.Spline, U: thbcore.Spline, marked: np.ndarray) -> list[object]:
    """The costs of the step from `old` to U. Each call starts from a new space, as a step does."""
    case, coarse = U.case, thbcore.coarsen(U.mesh, marked)

    def solve() -> None:
        space = thbcore.Space(U.mesh)
        K = thbcore.assemble(lambda u, v, at: u * v / DT + dot(u.grad, v.grad), case, space)
        b = thbcore.assemble(lambda v, at: (at.old / DT + at.source) * v, case, space, old=old)
        thbcore.solve_system(case, space, K, b, start=old)

    moving, coarsening, projecting, solving = map(
        _milliseconds,
        [
            lambda: problem_of(case.with_values(t=next(TIMES)).problem),
            lambda: thbcore.coarsen(U.mesh, marked),
            lambda: thbcore.project(U, thbcore.Space(coarse)),
            solve,
        ],
    )
    costs = moving, coarsening, projecting, solving, (coarsening + projecting) / solving
    return [U.dofs, len(U.mesh) - len(coarse), *costs]


def moving(folder: Path) -> Table:
    """The third step, in milliseconds. A solve is one assembly and one `solve_system`."""
    yield ["unknowns", "elements fewer", "new t", "coarsen", "project", "solve", "ratio"]
    example = runpy.run_path(str(EXAMPLE))
    for tolerance in (2e-3, 6e-5):
        *_, before, U = example["evolve"](example["TORCH"], DT * np.arange(4), tolerance)
        old = thbcore.project(before, U.space)
        _, indicators = example["step"](U.case, U.mesh, old, DT)
        yield _row(old, U, indicators < tolerance / 10)
