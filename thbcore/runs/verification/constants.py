"""The constants of the theory that a run shows, and the reason for each one that is empty."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from thbcore.adaptivity.audit.audit import Audit
from thbcore.adaptivity.audit.findings import TWINS, Finding, largest, with_twins
from thbcore.adaptivity.cases.method import SHARP_CONSTANTS
from thbcore.adaptivity.columns import names_of
from thbcore.adaptivity.theory import theorem
from thbcore.runs.verification.statements import SHARP_CONTRACTION, STATEMENTS

_OF_RESIDUAL = "lambda lambda_theorem Lambda0 Lambda0_observed gamma theta_opt alpha_fitted M"
_PROMISED = "alpha_theorem lambda_theorem theta_opt beats_theorem_worst beats_theorem_mean"
_SHARP = "C_up_sharp Lambda0_sharp gamma_sharp alpha_sharp"
_NO_DATA = "it needs iterates above round-off, with a known error and estimator"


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
        yield (
            f"{_OF_RESIDUAL} {_SHARP}",
            "it belongs to the residual estimator, and not to this run's",
        )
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
    if not audit.case.solver_tolerance:
        yield "algebraic_ratio", "the systems are solved exactly"
    contraction = findings["contraction"].details
    if contraction and np.isnan(contraction["best_gamma"]):
        worsts = contraction["by_gamma"]["worst"]
        end = "10⁻⁸, where the error" if worsts[0] < worsts[-1] else "100, where the estimator"
        yield "best_gamma", f"no γ beats the end of the search, {end} has nearly all the weight"
    if contraction and np.isnan(contraction["alpha_with_new_dofs"]):
        yield "alpha_with_new_dofs", "no step with known errors adds an unknown"


def constants_of(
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
    unmeasured = f"it needs {unmet['given_source']}" if "given_source" in unmet else _NO_DATA
    for name, value in values.items():
        if not np.isfinite(value) and name not in twins:
            reasons.setdefault(name, "it is infinite" if np.isinf(value) else unmeasured)
    return values, reasons
