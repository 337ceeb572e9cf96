"""The entry point of the audit, which gives the verdicts on a stored run as data and as text.

A statement "holds", "fails", or is "not covered" because the run does not meet its hypotheses.
"""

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

_SHOWN = 3  # the most faults of one column that the text lists
_NO_DATA = "iterates above round-off, with a known error and estimator, to measure on"


def _as_json(value: Any) -> Any:
    """A value in the types of strict JSON: lists for arrays, and None for what is not finite."""
    if isinstance(value, Fault):
        value = asdict(value) | {"message": str(value)}
    if isinstance(value, dict):
        return {key: _as_json(entry) for key, entry in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list):
        return [_as_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _constants(audit: Audit, findings: dict[str, Finding]) -> dict[str, Any]:
    """The constants of the theory that the run shows, by their names in the result."""
    trace = audit.trace
    names = ("error", "estimator" if audit.case.estimator == RESIDUAL_ESTIMATOR else "error")
    gaps = [abs(trace[name] / trace["true_" + name] - 1) for name in names]
    details = {
        key: value for finding in findings.values() for key, value in finding.details.items()
    }
    inexact = audit.case.solver_tolerance
    algebraic_ratio = largest(trace["algebraic_error"] / audit.estimator)[0] if inexact else None
    return {
        "C_up": findings["upper_bound"].measured,
        "C_up_H1": details["C_up_H1"],
        "C_lb": findings["lower_bound"].measured,
        "C_eff": largest(audit.estimator / audit.error)[0],
        "C_drel": findings["discrete_reliability"].measured,
        "theta_opt": details["theta_opt"],
        "lambda": findings["indicator_reduction"].measured,
        "lambda_theorem": audit.lam,
        "Lambda0": audit.lipschitz_constant,
        "Lambda0_observed": findings["lipschitz"].measured,
        "gamma": audit.gamma,
        "alpha_theorem": audit.alpha,
        "alpha_observed": findings["contraction"].measured,
        **{name: details.get(name) for name in ("alpha_mean", "best_gamma", "best_alpha", "M")},
        "alpha_fitted": findings["geometric_convergence"].measured,
        "pythagoras_defect": findings["pythagoras"].measured,
        "complexity": findings["complexity"].measured,
        "support_ratio": details["support_ratio"],
        "quadrature_defect": largest(np.fmax(*gaps) * audit.usable)[0],
        "algebraic_ratio": algebraic_ratio,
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
        findings = {name: statement.check(audit) for name, statement in STATEMENTS.items()}
        constants = _constants(audit, findings)
    statements, has_lower_terms = {}, audit.problem.has("reaction", "convection", "robin")
    for name, finding in findings.items():
        needs = STATEMENTS[name].needs.split()
        missing = [unmet[need] for need in dict.fromkeys(needs) if need in unmet]
        missing += [finding.unmet] if finding.unmet else []
        missing = missing or [_NO_DATA] * (finding.worst is None)
        by_faces = audit.face_terms and STATEMENTS[name].on_estimator
        by_lower_terms = has_lower_terms and "definite" in needs
        statements[name] = {
            "status": "not covered" if missing else "holds" if finding.holds else "fails",
            "unmet_hypotheses": missing,
            "rests_on": "extension" if by_faces or by_lower_terms else "paper",
            "measured": finding.measured,
            "bound": finding.bound,
            "worst_iteration": finding.worst,
            **finding.details,
        }
    return _as_json(
        {"statements": statements, "constants": constants, "oscillation_degree": degree}
    )


def _first_faults(faults: list[dict[str, Any]]) -> Iterator[str]:
    """The messages of the first few faults of each column, and a count of the others."""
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
