"""The audit of a stored run, as data and as text."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np

from thbcore.problem.method import RESIDUAL_ESTIMATOR
from thbcore.storage.reader import Run, load_run
from thbcore.support import limits
from thbcore.support.errors import InputError
from thbcore.verification.faults import Fault
from thbcore.verification.statements import STATEMENTS, Audit
from thbcore.verification.trace import trace_of
from thbcore.verification.verdict import Finding, largest, unmet_hypotheses

_SHOWN = 3
_NO_DATA = "iterates above round-off, with a known error and estimator, to measure on"


def _plain(value: Any) -> Any:
    """Strict JSON: lists for arrays, and None for what is not finite."""
    if isinstance(value, Fault):
        value = asdict(value) | {"message": str(value)}
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _constants(audit: Audit, found: dict[str, Finding]) -> dict[str, Any]:
    trace = audit.trace
    names = ("error", "estimator" if audit.case.estimator == RESIDUAL_ESTIMATOR else "error")
    gaps = [abs(trace[name] / trace["true_" + name] - 1) for name in names]
    details = {key: value for finding in found.values() for key, value in finding.details.items()}
    return {
        "C_up": found["upper_bound"].measured,
        "C_up_H1": details["C_up_H1"],
        "C_lb": found["lower_bound"].measured,
        "C_eff": largest(audit.estimator / audit.error)[0],
        "C_drel": found["discrete_reliability"].measured,
        "theta_opt": details["theta_opt"],
        "lambda": found["indicator_reduction"].measured,
        "lambda_theorem": audit.lam,
        "Lambda0": audit.lipschitz_constant,
        "Lambda0_observed": found["lipschitz"].measured,
        "gamma": audit.gamma,
        "alpha_theorem": audit.alpha,
        "alpha_observed": found["contraction"].measured,
        **{name: details.get(name) for name in ("alpha_mean", "best_gamma", "best_alpha", "M")},
        "alpha_fitted": found["geometric_convergence"].measured,
        "pythagoras_defect": found["pythagoras"].measured,
        "complexity": found["complexity"].measured,
        "support_ratio": details["support_ratio"],
        "quadrature_defect": largest(np.fmax(*gaps) * audit.usable)[0],
        "algebraic_ratio": largest(trace["algebraic_error"] / audit.estimator)[0]
        if audit.case.solver_tolerance
        else None,
    }


def verify(
    path: str | PathLike[str] | Run, oscillation_degree: int | None = None
) -> dict[str, Any]:
    """Check the paper's statements on a stored run; the result is that of `verify --json`.

    Args:
        path: the run's file, its name in a study, or the run itself.
        oscillation_degree: n in the oscillation h ‖r - Πₙr‖; by default the largest degree.
    """
    run = load_run(path)
    case = run.case
    degree = max(case.degree) if oscillation_degree is None else oscillation_degree
    points = math.prod(max(p, degree) + 1 for p in case.degree)
    if not 0 <= degree <= 2 * limits.DEGREE or points > 8 * limits.ELEMENT_FUNCTIONS:
        raise InputError(f"the degree of the oscillation, {degree}, is negative or too large")
    trace, faults = trace_of(run, degree)
    unmet = unmet_hypotheses(case, trace)
    with np.errstate(all="ignore"):
        audit = Audit(case, trace, faults, degree)
        found = {name: statement.check(audit) for name, statement in STATEMENTS.items()}
        constants = _constants(audit, found)
    statements = {}
    for name, finding in found.items():
        needs = STATEMENTS[name].needs.split()
        missing = [unmet[need] for need in dict.fromkeys(needs) if need in unmet]
        missing += [finding.unmet] if finding.unmet else []
        missing = missing or [_NO_DATA] * (finding.worst is None)
        statements[name] = {
            "status": "not covered" if missing else "holds" if finding.holds else "fails",
            "unmet_hypotheses": missing,
            "rests_on": "extension"
            if (audit.face_terms and STATEMENTS[name].on_estimator)
            or (audit.problem.has("reaction", "convection", "robin") and "definite" in needs)
            else "paper",
            "measured": finding.measured,
            "bound": finding.bound,
            "worst_iteration": finding.worst,
            **finding.details,
        }
    return _plain({"statements": statements, "constants": constants, "oscillation_degree": degree})


def _first_faults(faults: list[dict[str, Any]]) -> Iterator[str]:
    """A few for each column."""
    for column in dict.fromkeys(fault["column"] for fault in faults):
        messages = [fault["message"] for fault in faults if fault["column"] == column]
        yield from messages[:_SHOWN]
        if len(messages) > _SHOWN:
            yield f"{column}: and in {len(messages) - _SHOWN} more iterations"


def as_text(result: dict[str, Any]) -> str:
    """The result of `verify` as a table."""

    def number(value: float | None) -> str:
        return "" if value is None else f"{value:.7g}"

    lines = [
        f"{'statement':<26}{'verdict':<13}{'quantity':<24}{'measured':>13}{'bound':>13}  worst"
    ]
    for n, (name, entry) in enumerate(result["statements"].items(), 1):
        lines.append(
            f"{n:>2} {name:<23}{entry['status']:<13}{STATEMENTS[name].symbol:<24}"
            f"{number(entry['measured']):>13}{number(entry['bound']):>13}"
            f"{number(entry['worst_iteration']):>7}"
        )
        if entry["unmet_hypotheses"]:
            lines.append("     needs " + "; ".join(entry["unmet_hypotheses"]))
        lines += (f"     {message}" for message in _first_faults(entry.get("faults", [])))
    judged = enumerate(result["statements"].values(), 1)
    if extended := [str(n) for n, entry in judged if entry.get("rests_on") == "extension"]:
        lines += [
            "",
            f"{', '.join(extended)} rest on the extension to face terms or lower terms",
        ]
    lines += [
        "",
        *(f"{name:<20}{number(value)}".rstrip() for name, value in result["constants"].items()),
    ]
    if curve := result["statements"]["contraction"].get("by_gamma"):
        lines += ["", f"{'gamma':<10}{'worst ratio':>14}{'mean ratio':>14}"]
        rows = list(zip(curve["gamma"], curve["worst"], curve["mean"], strict=True))[::4]
        lines += [
            f"{gamma:<10.0e}{number(worst):>14}{number(mean):>14}" for gamma, worst, mean in rows
        ]
    return "\n".join(lines)
