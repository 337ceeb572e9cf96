"""How large a run will grow, foreseen from every limit in its `stop`."""

import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil, inf, log, prod
from pathlib import Path

import numpy as np

from thbcore.problem.case import Case, Stop
from thbcore.support.errors import BreakdownError
from thbcore.support.files import write_text

ASSUMED_DOFS = 200_000  # where neither a limit nor a pilot run tells
MOST_DOFS = 5_000_000  # to which a pilot run is extrapolated without `max_dofs`
PILOT_DOFS = 4000
PILOT_ITERATIONS = 150
_DEEPEST = 40  # levels; enough to pass any limit of unknowns


@dataclass(frozen=True)
class Forecast:
    """The last iterate of a run. It is a `guess` if the run may well end far sooner."""

    case: Case
    dofs: float
    elements: float
    growth: float  # of the unknowns in one step
    guess: bool


def _is_uniform(case: Case) -> bool:
    return case.marking == "uniform" or (case.marking == "doerfler" and case.theta == 1)


def _growth(case: Case) -> float:
    theta = 1 - 0.7 * case.theta if case.marking == "maximum" else case.theta
    # The share of the elements that a step splits, fitted to the runs of the catalogue.
    share = 1.0 if _is_uniform(case) else 0.2 * theta**2 + 0.8 * theta**12
    return 1 + (case.split**case.dim - 1) * max(share, 0.01)


def _tensor(case: Case, level: int) -> tuple[float, float]:
    """The unknowns and the elements of a whole level."""
    patches = case.problem.domain.patches
    ends = -1 if len(patches) == 1 else 0  # most sides of several patches are glued
    unknowns = elements = 0.0
    for patch in patches:
        spans = [len(set(knots)) - 1 for knots in patch.knots]
        cells = [
            n * parts * case.split**level for n, parts in zip(spans, case.elements, strict=True)
        ]
        sizes = zip(cells, case.degree, case.regularity, strict=True)
        unknowns += prod(max(n * (p - r) + r + ends, 1) for n, p, r in sizes)
        elements += prod(cells)
    return unknowns, elements


def _uniform_steps(case: Case) -> list[tuple[float, float]]:
    """The unknowns and the elements of each iterate, were every element split in every step."""
    stop, levels, more = case.stop, 1, 1.0
    if case.refine:
        from thbcore.discretization.first_mesh import first_mesh

        mesh = first_mesh(case)
        levels, more = mesh.levels, len(mesh) / _tensor(case, 0)[1]
    rows = min(stop.max_iterations or _DEEPEST, _DEEPEST)
    if stop.max_levels and _is_uniform(case):
        rows = min(rows, max(stop.max_levels - levels + 1, 1))
    sizes = [(more * dofs, more * n) for dofs, n in (_tensor(case, k) for k in range(rows))]
    if stop.max_levels and not _is_uniform(case):
        # The first element of the last level ends the run, so little of that level is there.
        dofs, elements = _tensor(case, min(max(stop.max_levels - 2, 0), _DEEPEST))
        most = dofs * _growth(case), elements * _growth(case)
        sizes = [sizes[0], *(min(size, max(most, sizes[0])) for size in sizes[1:])]
    return sizes


def _pilot(case: Case) -> float:
    """The unknowns at which a limit other than `max_dofs` is met, from the start of the run."""
    from thbcore.loop.adapt import iterates

    stop, rows = case.stop, []
    most = min(stop.max_iterations or PILOT_ITERATIONS, PILOT_ITERATIONS)
    short = replace(case, stop=replace(stop, max_dofs=PILOT_DOFS, max_iterations=most))
    with suppress(BreakdownError), warnings.catch_warnings(action="ignore"):
        for it in iterates(short, warn=False):
            dofs, levels = max(it.solution.dofs, 1), it.solution.mesh.levels
            early_reason = it.stop_reason and not hasattr(Stop, it.stop_reason)
            if early_reason or stop.reached(it.iteration, levels, dofs, it.bound):
                return dofs
            rows.append((log(dofs), it.iteration + 1, levels, -np.log(it.bound)))
    table = np.array(rows).reshape(-1, 4)
    if len(set(table[:, 0])) < 2:
        return ASSUMED_DOFS
    # Iterations, levels and the digits of the estimator all grow linearly in log(unknowns).
    table = table[table[:, 0] >= min(table[-1, 0] - log(5), np.unique(table[:, 0])[-2])]
    x = table[:, 0] - table[:, 0].mean()
    steps, depth, rate = x @ table[:, 1:] / (x @ x)
    least, optimal = 1 / (case.dim * log(case.split)), min(case.degree) / case.dim
    gaps = [
        ((stop.max_iterations or inf) - table[-1, 1]) / max(steps, least),
        ((stop.max_levels or inf) - table[-1, 2]) / max(depth, least),
    ]
    if stop.tolerance and rate > 0:
        # The step that meets the tolerance goes past it, as it would go past `max_dofs`.
        gaps.append((-log(stop.tolerance) - table[-1, 3]) / min(rate, optimal))
    return float(np.exp(min(table[-1, 0] + min(gaps), log(stop.max_dofs or MOST_DOFS))))


def _piloted(case: Case, kept: Path, may_pilot: Callable[[], bool]) -> float | None:
    with suppress(OSError, ValueError, TypeError):
        return float(json.loads(kept.read_bytes()))
    if not may_pilot():
        return None
    dofs = _pilot(case)
    write_text(kept, json.dumps(ceil(dofs)))
    return ceil(dofs)


def forecast(
    case: Case, kept: Path | None = None, may_pilot: Callable[[], bool] = lambda: False
) -> Forecast:
    """Foresee a run. Where the limits leave its size open, its first few steps are tried out.

    Args:
        kept: a file for what the pilot run has shown.
        may_pilot: asked before a pilot run is made.
    """
    stop, uniform, growth = case.stop, _is_uniform(case), _growth(case)
    sizes, target = _uniform_steps(case), float(stop.max_dofs or inf)
    counted = stop.max_levels or stop.max_iterations
    guess = bool(stop.tolerance or (counted and not uniform))
    guess &= sizes[0][0] < target and min(sizes[-1][0], target) > PILOT_DOFS
    if guess and kept and (dofs := _piloted(case, kept, may_pilot)):
        target, guess = min(target, dofs), False
    elif guess and not stop.max_dofs:
        target = ASSUMED_DOFS
    bound = next((size for size in sizes if size[0] >= target), sizes[-1])
    if uniform or bound == sizes[0]:
        return Forecast(case, *bound, growth, guess)
    dofs = target * growth**0.75  # the last step goes past the limit
    if sizes[-1][0] <= dofs:
        return Forecast(case, *sizes[-1], growth, guess)
    each = prod(p - r for p, r in zip(case.degree, case.regularity, strict=True))
    # Near the edge of a level, elements carry fewer functions of their own.
    return Forecast(case, dofs, dofs / each * (1.35 if case.dim > 2 else 1.05), growth, guess)
