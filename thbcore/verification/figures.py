"""Every stored figure beside its true value."""

import hashlib
from collections.abc import Iterator

import numpy as np

from thbcore.discretization.first_mesh import first_mesh
from thbcore.loop.adapt import kind_of
from thbcore.loop.estimate import Estimate
from thbcore.loop.methods import BUILT_IN
from thbcore.loop.solve import Solution
from thbcore.loop.stopping import estimator_round_off, estimator_unit, round_off, too_small_to_split
from thbcore.norms.elements import UNCERTAIN_SHARE, Norm
from thbcore.problem.case import Case
from thbcore.problem.problem import problem_of
from thbcore.quadrature.adaptive import Unconverged
from thbcore.runs.resume import limit_reached
from thbcore.sampling.elements import RESIDUAL
from thbcore.sampling.mesh_samples import MeshSamples
from thbcore.splines.mesh import Mesh
from thbcore.storage import layout
from thbcore.storage.layout import Record
from thbcore.storage.reader import Run
from thbcore.storage.writer import history_of
from thbcore.support.arrays import EPS
from thbcore.theory.theorem import first_gamma
from thbcore.verification.faults import Fault
from thbcore.verification.replay import ACCURACY

AGREEMENT = 2 * ACCURACY  # of two values that are each right to ACCURACY
LOCAL_AGREEMENT = 5 * ACCURACY  # on one element


def _differs(stored: float, true: float, noise: float = 0.0) -> bool:
    """An empty figure claims nothing."""
    return not (np.isnan(stored) or abs(stored - true) <= AGREEMENT * abs(true) + noise)


def _same(a: float, b: float) -> bool:
    return bool(np.isclose(a, b, rtol=1e-12, atol=0, equal_nan=True))


def _sum(norm: Norm) -> float:
    """A doubt on the edge of voiding a norm may fall either way, so only divergence counts."""
    return np.nan if norm.cause == Unconverged.DIVERGENT else float(np.sqrt(norm.squares.sum()))


def row_faults(
    k: int, record: Record, solution: Solution, estimate: Estimate, error: float, slack: float
) -> Iterator[Fault]:
    """In a row of the history.

    Args:
        error: from the reference solution, for a problem without a closed form.
        slack: the round-off of the energy.
    """
    row, mesh, noise = record.row, solution.mesh, round_off(solution)
    counts = {
        "iteration": k,
        "levels": mesh.levels,
        "elements": len(mesh),
        "functions": len(solution.space),
        "dofs": solution.dofs,
        "marked": len(record.arrays["marked"]),
    }
    yield from (Fault(name, k, row[name], n) for name, n in counts.items() if row[name] != n)
    estimator, own_noise = _sum(estimate.estimator), estimator_round_off(solution)
    size = abs(solution.coefficients).max() * np.sqrt(solution.samples.sums.volume.sum())
    figures = {
        "energy": (solution.energy, slack + noise**2),
        "error": (_sum(estimate.error) if estimate.error else error, noise),
        "error_l2": (estimate.error_l2, 1e3 * EPS * size),
        "estimator": (estimator, own_noise),
        "dirichlet_term": (_sum(estimate.dirichlet), noise),
        "bound": (
            estimator if row["format"] == 1 else np.fmax(estimate.bound, estimator),
            max(noise, own_noise),
        ),
        # Earlier formats hold the round-off of the error in place of the estimator's.
        "round_off": (own_noise if row["format"] > 2 else noise, 0.0),
    }
    for name, (true, allowed) in figures.items():
        if _differs(row[name], true, allowed):
            yield Fault(name, k, row[name], true)


def indicator_faults(
    k: int | None, record: Record, norm: Norm, noise: float, samples: MeshSamples
) -> Iterator[Fault]:
    """The indicator that is furthest off, if any is."""
    stored, true = record.arrays["indicators"], np.sqrt(norm.squares)
    if np.isnan(stored).all() and np.isnan(record.row.get("estimator", 0.0)):
        return
    allowed = LOCAL_AGREEMENT * true + np.sqrt(norm.uncertain) + noise
    # At a pole, an indicator of an earlier format may hold as much round-off as the estimator can bear.
    at_pole = samples.sums.unconverged[RESIDUAL] == Unconverged.POLE
    allowed += (record.row["format"] < 3) * at_pole * np.sqrt(UNCERTAIN_SHARE * norm.squares.sum())
    if record.row["format"] == 1:  # it let elements be off that add nothing to the sum
        allowed += ACCURACY * np.sqrt(norm.squares.mean())
    excess = np.nan_to_num(abs(stored - true) - allowed, nan=np.inf)
    if excess[worst := int(excess.argmax())] > 0:
        name = "reference/indicators" if k is None else "indicators"
        yield Fault(name, k, f"{stored[worst]:.7g} on element {worst}", true[worst])


def measure_faults(k: int, record: Record, solution: Solution) -> Iterator[Fault]:
    """In the built-in measures. A user's estimator is at least the norm of its indicators."""
    for name in (one.name for one in solution.case.measure if not one.own):
        stored, true = record.row.get(name, np.inf), BUILT_IN[name](solution)
        if not (_same(stored, true) or abs(stored - true) <= 0.01 * true * (name == "condition")):
            yield Fault(name, k, stored, true)
    norm = float(np.linalg.norm(record.arrays["indicators"]))
    if solution.case.estimator.own and not _same(record.row["estimator"], norm):
        yield Fault(
            "indicators", k, f"the norm {norm:.9g}", f"the estimator, {record.row['estimator']:.9g}"
        )


def copy_faults(k: int | None, record: Record, copy: dict[str, float]) -> Iterator[Fault]:
    """Against the second copy of a row, which also covers what cannot be computed again."""
    for name, value in copy.items():
        if name in record.row and not _same(record.row[name], value):
            yield Fault(f"reference/{name}" if k is None else name, k, record.row[name], value)


def _end(case: Case, reason: str, record: Record, mesh: Mesh) -> str:
    """The stored reason if it applies to an iteration, or else the limit that does."""
    row, marked = record.row, np.unique(record.arrays["marked"]).astype(np.int64)
    empty = bool(np.isnan(row["estimator"]))
    # The bound holds the Dirichlet term too, which is in the units of the error.
    at_round_off = row["bound"] <= row["round_off"] / min(estimator_unit(case), 1)
    applies = {
        "round_off": at_round_off or not len(marked),
        "precision": empty
        or (len(marked) and too_small_to_split(problem_of(case.problem), mesh, marked)),
        "quadrature": empty,
    }
    return reason if applies.get(reason) else limit_reached(case.stop, row) or "none"


def run_faults(run: Run, mesh: Mesh, known: list[Fault]) -> Iterator[Fault]:
    """In what follows from the rows, given the last mesh and the faults in those rows."""
    case, rows = run.case, [run.row(k) for k in range(len(run))]
    if not _same(run.gamma, gamma := first_gamma(case, first_mesh(case))) and (
        np.isnan(run.gamma) or _differs(run.gamma, gamma)
    ):
        yield Fault("gamma", None, run.gamma, gamma)
    if run.kind != kind_of(case).name:
        yield Fault("kind", None, run.kind, "that of the case")
    if (run.error_source == "solution") != (case.problem.solution is not None):
        yield Fault("error_source", None, run.error_source, "that of the case")
    for method in case.methods:
        if hashlib.sha256(run.methods.get(method.file, "").encode()).hexdigest() != method.sha256:
            yield Fault("methods", None, f"another text of {method.file!r}", "the one that was run")
    blamed = {f.iteration for f in known if f.column in run.columns}
    derived = history_of(rows, run.gamma)
    for name in layout.DERIVED:
        for k, (stored, true) in enumerate(zip(run.columns[name], derived[name], strict=True)):
            rests_on = {k, k - 1} if name == "contraction" else {k}
            if not (_same(stored, true) or rests_on & blamed):
                yield Fault(name, k, stored, true)
    for k, row in enumerate(rows[:-1]):
        if k not in blamed and (limit := limit_reached(case.stop, row)):
            yield Fault("stop_reason", k, "none", limit)
            return
    last, reason = len(run) - 1, run.stop_reason
    if last not in blamed and (end := _end(case, reason, run.record(last), mesh)) != reason:
        yield Fault("stop_reason", last, reason, end)
