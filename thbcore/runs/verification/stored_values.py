"""Comparing the values in a run's file with the values that the audit computes again.

A value is a stored number, such as the error of an iteration. It is *empty*, or NaN, where the run
could not give it. Each public function yields a `Fault` for each value that is wrong. Its argument
`k` is the iteration, or None for the reference solution.
"""

import hashlib
from collections.abc import Iterator
from math import isclose, isnan
from typing import NamedTuple

import numpy as np

from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.loop.adapt import kind_of
from thbcore.adaptivity.loop.causes import NO_NEXT_SOLUTION
from thbcore.adaptivity.loop.estimate import Estimate
from thbcore.adaptivity.loop.measures import Measured
from thbcore.adaptivity.loop.round_off import energy_round_off, estimator_round_off, estimator_unit
from thbcore.adaptivity.loop.solve import Solution
from thbcore.adaptivity.loop.stopping import too_small_to_split
from thbcore.adaptivity.theory.theorem import first_gamma
from thbcore.galerkin.norms.elements import UNCERTAIN_SHARE, Norm
from thbcore.galerkin.problem.problem import problem_of
from thbcore.galerkin.sampling.elements import RESIDUAL
from thbcore.galerkin.sampling.mesh_samples import MeshSamples
from thbcore.runs.resume import limit_reached
from thbcore.runs.storage import layout
from thbcore.runs.storage.layout import Record, Row
from thbcore.runs.storage.reader import Run
from thbcore.runs.storage.writer import history_of
from thbcore.runs.verification.faults import Fault
from thbcore.runs.verification.replay import ACCURACY
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.support.arrays import EPS

AGREEMENT = 2 * ACCURACY  # the relative gap allowed between two values, each right to ACCURACY
LOCAL_AGREEMENT = 5 * ACCURACY  # the relative gap allowed in the indicator of one element


class Figure(NamedTuple):
    """A value as it is computed again, and by how much the stored one may differ from it."""

    true: float
    allowed: float
    may_be_empty: bool = False  # as an integral may that does not converge

    @classmethod
    def near(cls, true: float, noise: float, may_be_empty: bool) -> "Figure":
        """The figure of a norm, which may be off by AGREEMENT plus its round-off."""
        return cls(true, AGREEMENT * abs(true) + noise, may_be_empty)

    def admits(self, stored: float) -> bool:
        """Whether a stored value is right."""
        if np.isnan(stored):
            return self.may_be_empty or bool(np.isnan(self.true))
        return abs(stored - self.true) <= self.allowed


def has_cause(record: Record, *subjects: str) -> bool:
    """Whether a run says why any of some values is empty. Formats 1 and 2 do not always."""
    named = (cause.partition(":")[0] for cause in record.causes)
    return record.row["format"] < 3 or any(subject in subjects for subject in named)


def _same(a: float, b: float) -> bool:
    """Whether two numbers agree to twelve digits, or are both NaN."""
    return isclose(a, b, rel_tol=1e-12) or (isnan(a) and isnan(b))


def _value_unless_divergent(norm: Norm) -> float:
    """The value of a norm, or NaN if its integral diverges.

    Other reasons for not converging are ignored. Near the threshold at which they leave a norm
    empty, the run and the audit may decide differently.
    """
    return np.nan if norm.cause == Unconverged.DIVERGENT else float(np.sqrt(norm.squares.sum()))


def row_faults(
    k: int,
    record: Record,
    solution: Solution,
    estimate: Estimate,
    error: float,
    energy_noise: float,
    estimator_noise: float,
    of_kind: dict[str, Figure],
) -> Iterator[Fault]:
    """The wrong counts and norms in one row of the history.

    Args:
        error: ⦀u - U⦀ from the reference solution, for a problem without a closed form.
        energy_noise, estimator_noise: the round-off of these two.
        of_kind: the values that the kind of problem adds, or defines in its own way.
    """
    row, mesh, noise = record.row, solution.mesh, energy_round_off(solution)
    counts = {
        "iteration": k,
        "levels": mesh.levels,
        "elements": len(mesh),
        "functions": len(solution.space),
        "dofs": solution.dofs,
        "marked": len(record.arrays["marked"]),
    }
    yield from (Fault(name, k, row[name], n) for name, n in counts.items() if row[name] != n)
    estimator = _value_unless_divergent(estimate.estimator)
    l2_scale = abs(solution.coefficients).max() * np.sqrt(solution.samples.sums.volume.sum())
    no_estimator, no_error = has_cause(record, "estimator"), has_cause(record, "error")
    no_energy = no_estimator or not estimate.energy_is_known
    figures = {
        "energy": Figure.near(solution.energy, energy_noise + noise**2, no_energy),
        "error": Figure.near(
            _value_unless_divergent(estimate.error) if estimate.error else error, noise, no_error
        ),
        "error_l2": Figure.near(
            estimate.error_l2, 1e3 * EPS * l2_scale, has_cause(record, "error", "error_l2")
        ),
        "estimator": Figure.near(estimator, estimator_noise, no_estimator),
        "dirichlet_term": Figure.near(
            _value_unless_divergent(estimate.dirichlet), noise, has_cause(record, "dirichlet_term")
        ),
        "bound": Figure.near(
            estimator if row["format"] == 1 else np.fmax(estimate.bound, estimator),
            max(noise, estimator_noise),
            no_estimator,
        ),
        # Earlier formats hold the round-off of the error in place of the estimator's.
        "round_off": Figure.near(
            estimator_round_off(solution) if row["format"] > 2 else noise, 0.0, False
        ),
    }
    yield from figure_faults(k, row, figures | of_kind)


def figure_faults(k: int | None, row: Row, figures: dict[str, Figure]) -> Iterator[Fault]:
    """The values of a row that their figures do not admit."""
    for name, figure in figures.items():
        if not figure.admits(stored := row.get(name, np.inf)):
            yield Fault(f"reference/{name}" if k is None else name, k, stored, figure.true)


def indicator_faults(
    k: int | None,
    record: Record,
    norm: Norm,
    noise: float,
    samples: MeshSamples,
    name: str = "indicators",
) -> Iterator[Fault]:
    """A fault for the stored indicator that is furthest off, if any is beyond its tolerance.

    Args:
        norm: the estimator as it is computed again.
        noise: the round-off of the estimator.
        name: that of the stored indicators, for the message.
    """
    stored, true = record.arrays["indicators"], np.sqrt(norm.squares)
    if np.isnan(stored).all() and np.isnan(record.row.get("estimator", 0.0)):
        return
    allowed = LOCAL_AGREEMENT * true + np.sqrt(norm.uncertain) + noise
    # In formats 1 and 2, an indicator at a pole may hold as much round-off as the whole estimator
    # is allowed.
    at_pole = samples.sums.unconverged[RESIDUAL] == Unconverged.POLE
    allowed += (record.row["format"] < 3) * at_pole * np.sqrt(UNCERTAIN_SHARE * norm.squares.sum())
    if record.row["format"] == 1:  # there, indicators too small to affect the sum may be off
        allowed += ACCURACY * np.sqrt(norm.squares.mean())
    excess = np.nan_to_num(abs(stored - true) - allowed, nan=np.inf)
    if excess[worst := int(excess.argmax())] > 0:
        name = f"reference/{name}" if k is None else name
        yield Fault(name, k, f"{stored[worst]:.7g} on element {worst}", true[worst])


def measure_faults(k: int, record: Record, case: Case, measured: list[Measured]) -> Iterator[Fault]:
    """The stored values of the built-in measures that differ from their true values.

    A user's estimator cannot be computed again, but it must equal the norm of its indicators.
    """
    for one in (one for one in measured if not one.is_beyond_precision):
        # All but the count of nonzeros come from an iterative eigensolver.
        figures = {
            name: Figure(
                true, 0 if name == "nonzeros" else 0.01 * true, f"{name}:algebra" in record.causes
            )
            for name, true in one.columns.items()
        }
        yield from figure_faults(k, record.row, figures)
    norm = float(np.linalg.norm(record.arrays["indicators"]))
    if case.estimator.own and not _same(record.row["estimator"], norm):
        yield Fault(
            "indicators", k, f"the norm {norm:.9g}", f"the estimator, {record.row['estimator']:.9g}"
        )


def copy_faults(k: int | None, record: Record, copy: dict[str, float]) -> Iterator[Fault]:
    """The values of a row that differ from the second copy of that row in the file.

    This also reveals damage to values that cannot be computed again, such as the solver's steps.
    """
    for name, value in copy.items():
        if name in record.row and not _same(record.row[name], value):
            yield Fault(f"reference/{name}" if k is None else name, k, record.row[name], value)


def _expected_stop_reason(case: Case, reason: str, record: Record, mesh: Mesh) -> str:
    """The reason for which the run should have ended at an iteration.

    This is the stored reason if it applies, or else the limit that is reached, or else "none".
    """
    row, marked = record.row, np.unique(record.arrays["marked"]).astype(np.int64)
    empty = bool(np.isnan(row["estimator"]))
    # The column "bound" includes the Dirichlet term, which is in the units of the error.
    at_round_off = row["bound"] <= row["round_off"] / min(estimator_unit(case), 1)
    applies = {
        "memory": not limit_reached(case.stop, row),  # the machine of the run is not known
        "round_off": at_round_off or not len(marked),
        "precision": empty
        or NO_NEXT_SOLUTION in record.causes
        or (len(marked) and too_small_to_split(problem_of(case.problem), mesh, marked)),
        "quadrature": empty,
    }
    return reason if applies.get(reason) else limit_reached(case.stop, row) or "none"


def run_faults(run: Run, mesh: Mesh, known: list[Fault], further: set[str]) -> Iterator[Fault]:
    """The faults of the run as a whole: in its attributes, its derived columns and its stop reason.

    Args:
        mesh: the last mesh.
        known: the faults found in single rows. What follows from such a row is not reported again.
        further: the stop reasons that the kind of problem allows at the last iterate.
    """
    case, rows = run.case, [run.row(k) for k in range(len(run))]
    gamma = first_gamma(case, first_mesh(case))
    if not Figure.near(gamma, 0.0, False).admits(run.gamma):
        yield Fault("gamma", None, run.gamma, gamma)
    if run.kind != kind_of(case).name:
        yield Fault("kind", None, run.kind, "that of the case")
    if (run.error_source == "solution") != case.problem.has_exact_errors:
        yield Fault("error_source", None, run.error_source, "that of the case")
    for method in case.methods:
        if hashlib.sha256(run.methods.get(method.file, "").encode()).hexdigest() != method.sha256:
            yield Fault("methods", None, f"another text of {method.file!r}", "the one that was run")
    faulty_rows = {f.iteration for f in known if f.column in run.columns}
    derived = history_of(rows, run.gamma)
    for name in layout.DERIVED:
        for k, (stored, true) in enumerate(zip(run.columns[name], derived[name], strict=True)):
            rests_on = {k, k - 1} if name == "contraction" else {k}
            if not (_same(stored, true) or rests_on & faulty_rows):
                yield Fault(name, k, stored, true)
    for k, row in enumerate(rows[:-1]):
        if k not in faulty_rows and (limit := limit_reached(case.stop, row)):
            yield Fault("stop_reason", k, "none", limit)
            return
    last, reason = len(run) - 1, run.stop_reason
    if (
        last not in faulty_rows
        and reason not in further
        and (end := _expected_stop_reason(case, reason, run.record(last), mesh)) != reason
    ):
        yield Fault("stop_reason", last, reason, end)
