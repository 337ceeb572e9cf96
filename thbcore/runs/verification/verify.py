"""The entry point of the audit, which gives the verdicts on a stored run as data.

A statement "holds", "fails", or is "not covered" because the run does not meet its hypotheses.
"""

import math
from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np

from thbcore.adaptivity.audit.audit import Audit
from thbcore.adaptivity.audit.findings import Fault, Finding, Statement
from thbcore.runs.storage.reader import Run, load_run
from thbcore.runs.verification.constants import constants_of
from thbcore.runs.verification.statements import statements_for
from thbcore.runs.verification.trace import trace_of
from thbcore.runs.verification.verdict import unmet_hypotheses
from thbcore.support import limits
from thbcore.support.errors import InputError

_PROMISES = ("M_theorem", "delta")  # details that hold only where a statement does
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


def _verdict(
    audit: Audit, statement: Statement, finding: Finding, unmet: dict[str, str]
) -> dict[str, Any]:
    """The entry of one statement. What it promises is left empty if it does not cover the run."""
    needs = statement.needs.split()
    missing = [unmet[need] for need in dict.fromkeys(needs) if need in unmet]
    missing += [finding.unmet] if finding.unmet else []
    missing = missing or ([_NO_DATA] if finding.worst is None else [])
    by_faces = audit.face_terms and statement.on_estimator
    by_lower_terms = audit.problem.has("reaction", "convection", "robin") and "definite" in needs
    entry = {
        "status": "not covered" if missing else "holds" if finding.holds else "fails",
        "unmet_hypotheses": missing,
        "rests_on": "extension"
        if by_faces or by_lower_terms or statement.is_extension
        else "paper",
        "measured": finding.measured,
        "bound": finding.bound,
        "worst_iteration": finding.worst,
        **finding.details,
    }
    if missing:
        return entry | {name: None for name in ("bound", *_PROMISES) if name in entry}
    if not finding.holds:
        entry["failure"] = finding.failure or (
            f"{statement.symbol} is {finding.measured:.6g}, beyond its bound {finding.bound:.6g}"
        )
    return entry


def verify(
    path: str | PathLike[str] | Run, oscillation_degree: int | None = None
) -> dict[str, Any]:
    """Compute a stored run's numbers again, and check the paper's statements on it.

    Args:
        path: as for `load_run`.
        oscillation_degree: n in the oscillation h ‖r - Πₙr‖; by default the largest degree.

    Returns:
        The dict that `thbcore verify --json` prints, with the "statements" and the "constants" of
        docs/verification.md.

    Examples:
        >>> import thbcore
        >>> case = thbcore.make_case(problem="sine", stop={"max_iterations": 3})
        >>> verdicts = thbcore.verify(thbcore.run(case, "sine.h5"))
        >>> verdicts["statements"]["contraction"]["status"]
        'holds'
    """
    run = load_run(path)
    case = run.case
    degree = max(case.degree) if oscillation_degree is None else oscillation_degree
    points = math.prod(max(p, degree) + 1 for p in case.degree)
    if not 0 <= degree <= 2 * limits.DEGREE or points > 8 * limits.ELEMENT_FUNCTIONS:
        raise InputError(f"the degree of the oscillation, {degree}, is negative or too large")
    trace, faults = trace_of(run, degree)
    unmet, statements = unmet_hypotheses(case, trace), statements_for(case)
    with np.errstate(all="ignore"):
        audit = Audit(case, trace, faults, run.gamma, degree)
        findings = {name: statement.check(audit) for name, statement in statements.items()}
        constants, reasons = constants_of(audit, findings, unmet)
        quasi_errors = audit.quasi_errors(audit.weight)
    verdicts = {name: _verdict(audit, statements[name], findings[name], unmet) for name in findings}
    if "theta_opt" in reasons:
        verdicts["discrete_reliability"]["theta_opt"] = None
    known = {name: values for name, values in audit.series.items() if not np.isnan(values).all()}
    return _as_json(
        {
            "statements": verdicts,
            "constants": constants,
            "empty": reasons,
            "by_iteration": known | {"quasi_error": quasi_errors},
            "oscillation_degree": degree,
        }
    )
