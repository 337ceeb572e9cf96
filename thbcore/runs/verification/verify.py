"""The entry point of the audit, which gives the verdicts on a stored run as data and as text.

A statement "holds", "fails", or is "not covered" because the run does not meet its hypotheses. The
verdicts come with the constants of the theory that the run shows, and a reason for each empty one.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np

from thbcore.adaptivity.audit.audit import FOR_ESTIMATOR, Audit
from thbcore.adaptivity.audit.findings import TWINS, Fault, Finding, Statement, largest, with_twins
from thbcore.adaptivity.cases.case import SHARP_CONSTANTS
from thbcore.adaptivity.columns import names_of
from thbcore.adaptivity.theory import theorem
from thbcore.runs.storage.reader import Run, load_run
from thbcore.runs.verification.statements import (
    SHARP_CONTRACTION,
    STATEMENTS,
    all_statements,
    statements_for,
    unmet_hypotheses,
)
from thbcore.runs.verification.trace import trace_of
from thbcore.support import limits
from thbcore.support.errors import InputError

_OF_RESIDUAL = "lambda lambda_theorem Lambda0 Lambda0_observed gamma theta_opt alpha_fitted M"
_PROMISED = "alpha_theorem lambda_theorem theta_opt beats_theorem_worst beats_theorem_mean"
_SHARP = "C_up_sharp Lambda0_sharp gamma_sharp alpha_sharp"
_PROMISES = ("M_theorem", "delta")  # details that hold only where a statement does
_OTHER_ESTIMATOR = "it belongs to the residual estimator, and not to this run's"
_NO_DATA = "iterates above round-off, with a known error and estimator"
_SHOWN = 3  # the most faults of one column that are listed


def _values(audit: Audit, findings: dict[str, Finding]) -> dict[str, Any]:
    """All constants by their names, whether or not the theory covers the run."""
    dofs, levels, values = audit.trace["dofs"], audit.trace["levels"], dict[str, Any]()
    for name, series in audit.series.items():
        values |= with_twins(name, series, dofs, levels, least=name == "lambda")
    details = {key: value for one in findings.values() for key, value in one.details.items()}
    measured = "theta_opt alpha_mean alpha_with_new_dofs best_gamma best_alpha alpha_fitted M"
    values |= {name: details.get(name, np.nan) for name in measured.split()}
    of_task = names_of(audit.case.problem.task.run_columns)
    values |= {name: details[name] for name in of_task if name in details}
    promised_decrease = np.float64(1 - audit.alpha)
    gamma_sharp = theorem.gamma(audit.lam, audit.theta, values["Lambda0_sharp"])
    return values | {
        "lambda_theorem": audit.lam,
        "gamma": audit.gamma,
        "alpha_theorem": audit.alpha,
        "beats_theorem_worst": (1 - values["alpha_observed"]) / promised_decrease,
        "beats_theorem_mean": (1 - values["alpha_mean"]) / promised_decrease,
        "gamma_sharp": gamma_sharp,
        "alpha_sharp": theorem.alpha(audit.lam, audit.theta, gamma_sharp, values["C_up_sharp"]),
    }


def _not_covered(missing: Iterable[str]) -> str:
    """The reason for a missing promise; empty if no hypothesis is missing."""
    needs = "; ".join(missing)
    return f"the theorem does not cover this run, since it needs {needs}" if needs else ""


def _withheld(
    audit: Audit, findings: dict[str, Finding], unmet: dict[str, str]
) -> Iterator[tuple[str, str]]:
    """Names of constants, each time with a reason why they do not apply to a run, or with ""."""

    def lacking(needs: str) -> Iterator[str]:
        return (unmet[need] for need in dict.fromkeys(needs.split()) if need in unmet)

    trace, sharp = audit.trace, SHARP_CONSTANTS in audit.case.measure
    if not sharp:
        yield _SHARP, "it needs sharp_constants under the key measure"
    if np.isnan(audit.residual):
        yield f"{_OF_RESIDUAL} {_SHARP}", _OTHER_ESTIMATOR
    yield "Lambda0 gamma alpha_fitted M", _not_covered(lacking("theory"))
    yield _PROMISED, _not_covered(lacking(STATEMENTS["contraction"].needs))
    yield "theta_opt", _not_covered(filter(None, [findings["discrete_reliability"].unmet]))
    yield "gamma_sharp alpha_sharp", _not_covered(lacking(SHARP_CONTRACTION))
    for name in SHARP_CONSTANTS.columns:
        if np.isnan(trace[name]).all():
            yield name, "it is not known on any mesh; the run's notes say why"
        if np.isnan(trace[name]).any():
            yield "gamma_sharp alpha_sharp", "the sharp constants are not known on every mesh"
    if (k := largest(trace["C_up_sharp"])[1]) is not None and trace["unsettled"][k]:
        yield "alpha_sharp", "the largest C_up_sharp has not settled"
    if audit.case.norm:
        of_estimator = " C_up_H1 C_lb C_drel" if np.isnan(audit.residual) else ""
        yield f"pythagoras_defect{of_estimator}", "it belongs to the energy norm, and not to yours"
    if audit.case.lookahead > 1:
        yield "complexity lambda", "look-ahead refines other elements than the marked ones"
    if not audit.case.solver_tolerance:
        yield "algebraic_ratio", "the systems are solved exactly"
    contraction = findings["contraction"].details
    if contraction and np.isnan(contraction["best_gamma"]):
        worsts = contraction["by_gamma"]["worst"]
        end = "10⁻⁸, where the error" if worsts[0] < worsts[-1] else "100, where the estimator"
        yield "best_gamma", f"no γ beats the end of the search, {end} has nearly all the weight"
    if contraction and np.isnan(contraction["alpha_with_new_dofs"]):
        yield "alpha_with_new_dofs", "no step with known errors adds an unknown"


def _constants(
    audit: Audit, findings: dict[str, Finding], unmet: dict[str, str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The constants of a run, with NaN for those that are empty, and the reason for each of these.

    Args:
        unmet: the hypotheses that the run does not meet, with their wordings.
    """
    values, reasons = _values(audit, findings), dict[str, str]()
    for names, reason in _withheld(audit, findings, unmet):
        for name in names.split() if reason else ():
            values[name] = np.nan
            reasons.setdefault(name, reason)
    twins = {name + ending for name in audit.series for ending in TWINS}
    unmeasured = f"it needs {unmet.get('given_source', _NO_DATA)}"
    for name, value in values.items():
        if not np.isfinite(value) and name not in twins:
            reasons.setdefault(name, "it is infinite" if np.isinf(value) else unmeasured)
    return values, reasons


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
    missing = missing or ([f"{_NO_DATA}, to measure on"] if finding.worst is None else [])
    by_faces = audit.face_terms and FOR_ESTIMATOR in statement.needs  # face terms change its proof
    is_other = audit.problem.components > 1 or audit.problem.has("reaction", "convection", "robin")
    by_equation = is_other and "definite" in needs
    entry = {
        "status": "not covered" if missing else "holds" if finding.holds else "fails",
        "unmet_hypotheses": missing,
        "rests_on": "extension" if by_faces or by_equation or statement.is_extension else "paper",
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
        constants, reasons = _constants(audit, findings, unmet)
        quasi_errors = audit.quasi_errors(audit.weight)
    verdicts = {name: _verdict(audit, statements[name], findings[name], unmet) for name in findings}
    if case.norm:
        verdicts["stored_figures"]["taken_as_stored"] = ["error", "energy"]
    if "theta_opt" in reasons:
        verdicts["discrete_reliability"]["theta_opt"] = None
    known = {name: values for name, values in audit.series.items() if not np.isnan(values).all()}
    result = {"statements": verdicts, "constants": constants, "empty": reasons}
    by_iteration = known | {"quasi_error": quasi_errors}
    return _as_json(result | {"by_iteration": by_iteration, "oscillation_degree": degree})


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.7g}"


def _first_faults(faults: list[dict[str, Any]]) -> Iterator[str]:
    """The messages of the first few faults of each column, and a count of the others."""
    for column in dict.fromkeys(fault["column"] for fault in faults):
        messages = [fault["message"] for fault in faults if fault["column"] == column]
        yield from messages[:_SHOWN]
        if len(messages) > _SHOWN:
            yield f"{column}: and in {len(messages) - _SHOWN} more iterations"


def _statements_text(statements: dict[str, Any]) -> Iterator[str]:
    """The table of the verdicts, with what a statement lacks or why it fails below it."""
    yield f"{'statement':<26}{'verdict':<13}{'quantity':<24}{'measured':>13}{'bound':>13}  worst"
    known = all_statements()
    numbers = {name: n for n, name in enumerate(known, 1)}  # the same in every run
    for name, entry in statements.items():
        yield (
            f"{numbers[name]:>2} {name:<23}{entry['status']:<13}{known[name].symbol:<24}"
            f"{_number(entry['measured']):>13}{_number(entry['bound']):>13}"
            f"{_number(entry['worst_iteration']):>7}"
        )
        if entry["unmet_hypotheses"]:
            yield "     needs " + "; ".join(entry["unmet_hypotheses"])
        if names := entry.get("taken_as_stored"):
            yield f"     {' and '.join(names)} are taken as stored, since your `norm` is not run"
        if entry.get("faults"):
            yield from (f"     {message}" for message in _first_faults(entry["faults"]))
        elif "failure" in entry:
            yield f"     {entry['failure']}"
        elif entry.get("grows"):
            yield "     it grows with the levels"
    numbered = ((numbers[n], e) for n, e in statements.items() if not e["unmet_hypotheses"])
    if extended := [str(n) for n, entry in numbered if entry["rests_on"] == "extension"]:
        yield f"\n{', '.join(extended)} rest on an extension of the paper"


def _constants_text(constants: dict[str, Any], empty: dict[str, str]) -> Iterator[str]:
    """The table of the constants with their twins, and then the empty ones by their reasons."""
    twins = {name + ending for name in constants for ending in TWINS}
    headings = ("value", "at unknowns", "late", "at unknowns", "last")
    yield f"{'constant':<22}" + "".join(f"{heading:>14}" for heading in headings)
    for name in constants:
        if name not in twins and name not in empty:
            values = (_number(constants.get(name + ending)) for ending in ("", *TWINS))
            yield (f"{name:<22}" + "".join(f"{value:>14}" for value in values)).rstrip()
    yield "late: the worst on the last third of the levels; last: on the last iterate that has it\n"
    for reason in dict.fromkeys(empty.values()):
        yield f"{', '.join(name for name in empty if empty[name] == reason)}\n     empty: {reason}"


def _contraction_text(result: dict[str, Any]) -> Iterator[str]:
    """The contraction as 1 - α: beside the theorem's, and for several weights γ."""
    constants, entry = result["constants"], result["statements"]["contraction"]
    if not (curve := entry.get("by_gamma")):
        return
    rows = {
        "alpha_theorem": "promised by the theorem",
        "alpha_observed": "in the worst step",
        "alpha_with_new_dofs": "in the worst step that adds unknowns",
        "alpha_mean": "in the mean",
    }
    yield "\n1 - α, the share of the quasi-error that a step removes"
    for name, words in rows.items():
        if constants[name] is not None:
            yield f"  {words:<38}{1 - constants[name]:>10.3g}"
    if steps := entry["steps_without_new_dofs"]:
        yield f"  no unknown is added in the steps to iterations {', '.join(map(str, steps))}"
    yield f"\n{'gamma':<10}{'1 - worst α':>14}{'1 - mean α':>14}"
    for gamma, *alphas in zip(*(curve[n][::4] for n in ("gamma", "worst", "mean")), strict=True):
        yield f"{gamma:<10.0e}" + "".join(f"{1 - a:>14.3g}" for a in alphas if a is not None)


def as_text(result: dict[str, Any]) -> str:
    """The result of `verify` as tables."""
    statements = _statements_text(result["statements"])
    constants = _constants_text(result["constants"], result["empty"])
    return "\n".join([*statements, "", *constants, *_contraction_text(result)])
