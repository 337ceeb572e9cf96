"""Comparing the values in a run's file with the values that the audit computes again.

A value is a stored number, such as the error of an iteration. It is *empty*, or NaN, where the run
could not give it. Each public function yields a `Fault` for each value that is wrong.
"""

import hashlib
from collections.abc import Iterator
from math import isclose, isnan

import numpy as np

from thbcore.adaptivity.audit.checks import Checks
from thbcore.adaptivity.audit.findings import Fault, TrueValue
from thbcore.adaptivity.cases.case import Case
from thbcore.adaptivity.cases.first_mesh import first_mesh
from thbcore.adaptivity.columns import Row
from thbcore.adaptivity.loop.adapt import counts_of
from thbcore.adaptivity.loop.causes import NO_NEXT_SOLUTION
from thbcore.adaptivity.loop.measures import Measured
from thbcore.adaptivity.loop.solve import energy_round_off, estimator_round_off, estimator_unit
from thbcore.adaptivity.loop.steps import too_small_to_split
from thbcore.adaptivity.theory.theorem import first_gamma
from thbcore.galerkin.norms.norm import Norm
from thbcore.galerkin.problem.problem import problem_of
from thbcore.runs.storage import layout
from thbcore.runs.storage.layout import Record
from thbcore.runs.storage.reader import Run
from thbcore.runs.storage.writer import history_of
from thbcore.splines.mesh import Mesh
from thbcore.splines.quadrature.adaptive import Unconverged
from thbcore.support.arrays import EPS


def _same(a: float, b: float) -> bool:
    """Whether two numbers agree to twelve digits, or are both NaN."""
    return isclose(a, b, rel_tol=1e-12) or (isnan(a) and isnan(b))


def _value_unless_divergent(norm: Norm) -> float:
    """The value of a norm, or NaN if its integral diverges.

    Other reasons for not converging are ignored. Near the threshold at which they leave a norm
    empty, the run and the audit may decide differently.
    """
    return np.nan if norm.cause == Unconverged.DIVERGENT else float(np.sqrt(norm.squares.sum()))


def row_faults(checks: Checks, error: float, of_task: dict[str, TrueValue]) -> Iterator[Fault]:
    """The wrong counts and norms in one row of the history.

    Args:
        error: ⦀u - U⦀ from the reference solution, for a problem without a closed form.
        of_task: the values that the task adds, or defines in its own way.
    """
    row, solution, estimate = checks.stored.row, checks.solution, checks.estimate
    counts = counts_of(checks.k or 0, solution, checks.stored.marked)
    yield from checks.value_faults({name: TrueValue(n, 0) for name, n in counts.items()})
    near, has_cause, noise = TrueValue.near, checks.has_cause, energy_round_off(solution)
    estimator, no_estimator = _value_unless_divergent(estimate.estimator), has_cause("estimator")
    error = _value_unless_divergent(estimate.error) if estimate.error else error
    dirichlet = _value_unless_divergent(estimate.dirichlet)
    bound = estimator if row["format"] == 1 else np.fmax(estimate.bound, estimator)
    l2_scale = abs(solution.coefficients).max() * np.sqrt(solution.samples.sums.volume.sum())
    no_energy = no_estimator or not estimate.energy_is_known
    values = {
        "energy": near(solution.energy, checks.energy_noise + noise**2, no_energy),
        "error": near(error, noise, has_cause("error")),
        "error_l2": near(estimate.error_l2, 1e3 * EPS * l2_scale, has_cause("error", "error_l2")),
        "estimator": near(estimator, checks.estimator_noise, no_estimator),
        "dirichlet_term": near(dirichlet, noise, has_cause("dirichlet_term")),
        "bound": near(bound, max(noise, checks.estimator_noise), no_estimator),
        # Earlier formats hold the round-off of the error in place of the estimator's.
        "round_off": near(estimator_round_off(solution) if row["format"] > 2 else noise, 0, False),
    }
    if checks.case.norm:  # only the second copy of the row can show that these two are damaged
        del values["energy"], values["error"]
    yield from checks.value_faults(values | of_task)


def measure_faults(checks: Checks, measured: list[Measured]) -> Iterator[Fault]:
    """The stored values of the built-in measures that differ from their true values.

    A user's estimator cannot be computed again, but it must equal the norm of its indicators.
    """
    stored = checks.stored
    for one in (one for one in measured if not one.is_beyond_precision):
        for name, true in one.columns.items():
            allowed = 0 if name == "nonzeros" else 0.01 * true  # the others are found by iteration
            may_be_empty = f"{name}:algebra" in stored.causes
            yield from checks.value_faults({name: TrueValue(true, allowed, may_be_empty)})
    norm = float(np.linalg.norm(stored.indicators))
    if checks.case.estimator.own and not _same(stored.estimator, norm):
        expected = f"the estimator, {stored.estimator:.9g}"
        yield checks.fault("indicators", f"the norm {norm:.9g}", expected)


def copy_faults(checks: Checks, copy: Row) -> Iterator[Fault]:
    """The values of a row that differ from the second copy of that row in the file.

    This also reveals damage to values that cannot be computed again, such as the solver's steps.
    """
    row = checks.stored.row
    for name, value in copy.items():
        if name in row and not _same(row[name], value):
            yield checks.fault(name, row[name], value)


def _expected_stop_reason(case: Case, reason: str, record: Record, mesh: Mesh) -> str:
    """The reason for which the run should have ended at an iteration.

    This is the stored reason if it applies, or else the limit that is reached, or else "none".
    """
    row, marked = record.row, np.unique(record.arrays["marked"]).astype(np.int64)
    empty = bool(np.isnan(row["estimator"]))
    # The column "bound" includes the Dirichlet term, which is in the units of the error.
    at_round_off = row["bound"] <= row["round_off"] / min(estimator_unit(case), 1)
    applies = {
        "memory": not case.stop.reached(row),  # the machine of the run is not known
        "round_off": at_round_off or not len(marked),
        "precision": empty
        or NO_NEXT_SOLUTION in record.causes
        or (len(marked) and too_small_to_split(problem_of(case.problem), mesh, marked)),
        "quadrature": empty,
        "newton": NO_NEXT_SOLUTION in record.causes,
    }
    return reason if applies.get(reason) else case.stop.reached(row) or "none"


def run_faults(run: Run, mesh: Mesh, known: list[Fault], further: set[str]) -> Iterator[Fault]:
    """The faults of the run as a whole: in its attributes, its derived columns and its stop reason.

    Args:
        mesh: the last mesh.
        known: the faults found in single rows. What follows from such a row is not reported again.
        further: the stop reasons that the task allows at the last iterate.
    """
    case, rows = run.case, [run.row(k) for k in range(len(run))]
    gamma = first_gamma(case, first_mesh(case))
    if not TrueValue.near(gamma, 0.0, False).admits(run.gamma):
        yield Fault("gamma", None, run.gamma, gamma)
    for attribute, name in (("kind", case.kind), ("equation", case.problem.equation.name)):
        if getattr(run, attribute) != name:
            yield Fault(attribute, None, getattr(run, attribute), "that of the case")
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
        if k not in faulty_rows and (limit := case.stop.reached(row)):
            yield Fault("stop_reason", k, "none", limit)
            return
    last, reason = len(run) - 1, run.stop_reason
    if last not in faulty_rows and reason not in further:
        expected = _expected_stop_reason(case, reason, run.record(last), mesh)
        if expected != reason:
            yield Fault("stop_reason", last, reason, expected)
