"""The report's table of the statements that `verify` checks, summed up over all runs.

Each statement gets its formula, the count of each verdict, and its narrowest *margin*: how far the
measured value stays on the permitted side of its bound, relative to the bound. A statement *covers*
a run if the run meets its hypotheses.
"""

from collections import ChainMap, Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from latex2mathml.converter import convert
from markupsafe import Markup

from thbcore.output.reports.text import number, span
from thbcore.runs.verification.statements import STATEMENTS, all_statements
from thbcore.studies.tables.results import Result

_STEP = r"\|U_{k+1} - U_k\|"
# Each statement is written here in LaTeX, which the page gets as MathML.
_FORMULAS = {
    "partition_of_unity": r"\sum_\tau \tau = 1, \quad \tau \ge 0",
    "admissibility": r"\#\text{levels}(Q) \le m",
    "refinement": r"S_k \cap \mathcal{T}_{k+1} = \emptyset",
    "doerfler": r"\varepsilon_k(S_k) \ge \theta\, \varepsilon_k",
    "upper_bound": r"e_k \le C_{\text{up}}\, \varepsilon_k",
    "lower_bound": r"\varepsilon_k(Q) \le C_{\text{lb}} (\|u - U_k\|_{H^1(Q)} + \text{osc}(Q))",
    "pythagoras": rf"e_{{k+1}}^2 = e_k^2 - {_STEP}^2",
    "indicator_reduction": r"\varepsilon_{k+1}^2(U_k) \le \varepsilon_k^2 - \lambda\, "
    r"\varepsilon_k^2(S_k)",
    "lipschitz": r"\sum_Q (\varepsilon(U_{k+1}, Q) - \varepsilon(U_k, Q))^2 "
    rf"\le \Lambda_0 {_STEP}^2",
    "estimator_reduction": r"\varepsilon_{k+1}^2 \le (1 + \delta)(\varepsilon_k^2 - \lambda\, "
    rf"\varepsilon_k^2(S_k)) + (1 + \delta^{{-1}}) \Lambda_0 {_STEP}^2",
    "contraction": r"e_{k+1}^2 + \gamma\, \varepsilon_{k+1}^2 "
    r"\le \alpha^2 (e_k^2 + \gamma\, \varepsilon_k^2)",
    "geometric_convergence": r"e_k + \gamma\, \varepsilon_k \le M \alpha^k",
    "complexity": r"\#\mathcal{T}_k - \#\mathcal{T}_0 \le C_{\text{ref}} \sum_{j < k} \# S_j",
    "galerkin": r"B(U_k, V) = F(V) \quad \text{for all}\ V",
    "marking": r"S_k = \text{MARK}(\varepsilon_k, \theta)",
    "next_mesh": r"\mathcal{T}_{k+1} = \text{REFINE}(\mathcal{T}_k, S_k, m)",
    "stored_figures": r"\text{stored} = \text{recomputed}",
    "discrete_reliability": rf"{_STEP} \le C_{{\text{{drel}}}}\, \varepsilon_k(R_k)",
    "sharp_upper_bound": r"e_k \le C_{\text{up}}^{\text{sharp}}(\mathcal{T}_k)\, \varepsilon_k",
    "sharp_constant_bounded": r"\sup_k C_{\text{up}}^{\text{sharp}}(\mathcal{T}_k) < \infty",
}
# The page has its own names for these quantities, since its M is the constant and not a set.
_SYMBOLS = {
    "contraction": "1 − α of the worst step",
    "doerfler": "least ε(S) / ε",
    "complexity": "new per marked element",
}
# In these statements the measured value must be at least the bound, and in the others at most.
_AT_LEAST = ("doerfler", "indicator_reduction", "contraction")
_FOR_ANY_ESTIMATOR = ("upper_bound",)  # what these measure is given for each estimator apart


@dataclass(frozen=True)
class Row:
    """One statement, summed up over all runs. Its numbers are from the runs that it covers."""

    title: str
    formula: Markup
    counts: Counter[str]  # the number of runs with each verdict
    unmet: list[str]  # the hypotheses that some run does not meet
    symbol: str  # of the quantity that is measured
    measured: list[str]  # the range of that quantity over the runs of each estimator
    largest: float  # of that quantity, by which the table is sorted
    share: float  # the narrowest margin as a number, likewise
    margin: str  # that margin in words: a percentage, a factor, "at the bound" or "exact"
    narrowest: str  # the comparison of value and bound that has this margin
    run: str  # the run in which it occurs


def title_of(name: str) -> str:
    """A statement's identifier as a title, such as "Upper bound" for "upper_bound"."""
    return name.replace("_", " ").replace("oe", "ö").capitalize()


def _value_and_bound(entry: dict[str, Any]) -> tuple[float | None, float | None]:
    """The value that a verdict measured, and the bound that it was compared with.

    Where theory gives no number for a constant, its largest value on the last meshes ("late") is
    compared with a "ceiling" that follows from the earlier ones.
    """
    if entry["bound"] is None:
        return entry.get("late"), entry.get("ceiling")
    return entry["measured"], entry["bound"]


def _margin(name: str, value: float, bound: float) -> float:
    """The distance of a value from its bound, relative to a nonzero bound; positive if it holds."""
    return (value - bound if name in _AT_LEAST else bound - value) / (bound or 1)


def _as_shown(name: str, entry: dict[str, Any]) -> dict[str, Any]:
    """A verdict as the page shows it, which for the contraction is in terms of 1 - α."""
    if name != "contraction" or entry["status"] == "not covered":
        return entry
    return entry | {key: 1 - entry[key] for key in ("measured", "bound")}


def _ranges(name: str, covered: dict[str, dict[str, Any]], estimators: dict[str, str]) -> list[str]:
    """The range of what a statement measures. `estimators` names the estimator of each run."""
    values: dict[str, list[float]] = {}
    for run, entry in covered.items():
        if entry["measured"] is not None:
            label = estimators[run] if name in _FOR_ANY_ESTIMATOR else ""
            values.setdefault(label, []).append(entry["measured"])
    named = set(values) - {"", "residual"}
    return [f"{label}: {span(some)}" if named else span(some) for label, some in values.items()]


def _row(name: str, results: Sequence[Result]) -> Row:
    """The row of a statement, from its verdict on each run that has one."""
    entries = {
        result.member.run: _as_shown(name, entry)
        for result in results
        if (entry := result.verdicts.get("statements", {}).get(name))
    }
    covered = {run: entry for run, entry in entries.items() if entry["status"] != "not covered"}
    margins = [
        (_margin(name, value, bound), value, bound, run)
        for run, (value, bound) in (
            (run, _value_and_bound(entry)) for run, entry in covered.items()
        )
        if value is not None and bound is not None
    ]
    words, margin = ["too few levels" if covered else "no run", "", ""], float("nan")
    if margins:
        margin, value, bound, run = min(margins)
        # A statement that holds may miss its bound by the error of the integrals.
        if -2e-3 < margin < 0 and covered[run]["status"] == "holds":
            margin = 0.0
        sign = (
            "=" if value == bound else "≈" if abs(margin) <= 1e-9 else "<" if value < bound else ">"
        )
        share = f"{100 * margin:.0f}" if abs(margin) > 0.1 else number(100 * margin, 2)
        exact = "exact" if bound == 0 else "at the bound"
        words = [(f"{share}%" if bound else "") if abs(margin) > 1e-9 else exact]
        if margin < 0:
            words = ["exceeded"]
        elif name == "contraction" and margin > 0.1:
            words = [f"{number(value / bound, 2)} times"]
        digits = next(
            (n for n in range(3, 10 if margin else 3) if number(value, n) != number(bound, n)), 3
        )
        words += [f"{number(value, digits)} {sign} {number(bound, digits)}", run]
    of_tasks = (result.member.case.problem.task.report.formulas for result in results)
    formula = ChainMap(_FORMULAS, *of_tasks).get(name)
    return Row(
        title_of(name),
        Markup(convert(formula) if formula else ""),
        Counter(entry["status"] for entry in entries.values()),
        list(dict.fromkeys(w for entry in entries.values() for w in entry["unmet_hypotheses"])),
        _SYMBOLS.get(name, all_statements()[name].symbol),
        _ranges(name, covered, {r.member.run: str(r.member.case.estimator) for r in results}),
        max(
            (e["measured"] for e in covered.values() if e["measured"] is not None),
            default=float("nan"),
        ),
        margin,
        *words,
    )


def statement_rows(results: Sequence[Result]) -> list[Row]:
    """A row for each statement, in the order in which `verify` prints them."""
    rows = {name: _row(name, results) for name in all_statements()}
    return [row for name, row in rows.items() if row.counts or name in STATEMENTS]
