"""Sentences on what the runs of a study show of a goal, or of eigenvalues."""

from collections.abc import Iterator, Sequence

import numpy as np

from thbcore.output.reports.numbers import between, listing, span
from thbcore.runs.verification.verdict import FEW_DIGITS
from thbcore.studies.tables.rates import Rate, fit_rate
from thbcore.studies.tables.results import Result
from thbcore.studies.tables.summary import goal_rate
from thbcore.support.messages import counted

MOST_VALUES = 6  # that a sentence lists


def _rate_sentences(subject: str, rates: Sequence[tuple[Result, Rate]]) -> Iterator[str]:
    """A sentence for each degree and marking, on a rate that is 2p/d at best."""
    groups: dict[tuple[float, str], list[Rate]] = {}
    for result, rate in rates:
        case = result.member.case
        marking = "uniform refinement" if case.refines_uniformly else "adaptivity"
        if case.problem.goal and not case.refines_uniformly:
            marking = "marking by the goal" if case.marks_by_goal else "marking by energy"
        if np.isfinite(rate.value) and not rate.short:
            groups.setdefault((2 * min(case.degree) / case.dim, marking), []).append(rate)
    for (best, marking), some in sorted(groups.items()):
        changing = ", and is not yet asymptotic" * any(rate.is_changing(best) for rate in some)
        yield (
            f"Under {marking} with 2p/d = {best:.3g}, the rate of {subject} is "
            f"{span((rate.value for rate in some), '.2f')}{changing}."
        )


def _settled_digits(result: Result, column: str) -> str:
    """A column's last value, to the digits that have stood since a quarter of the unknowns."""
    history = result.history.dropna(subset=column)
    start = max(int((history.dofs <= history.dofs.iloc[-1] / 4).sum()) - 1, 0)
    values = history[column].to_numpy()[start:]
    change = abs(values - values[-1]).max() if len(values) > 1 else np.inf
    if values[-1] == 0 or not change < abs(values[-1]):
        return f"{values[-1]:.2g}"
    decimals = np.floor(np.log10(abs(values[-1]))) - np.log10(max(change, 1e-13 * abs(values[-1])))
    return f"{values[-1]:#.{max(int(decimals), 1) + 1}g}".rstrip(".")


def _value_sentence(results: Sequence[Result], bound: str) -> Iterator[str]:
    """A sentence with the values of the run whose `bound` is least, if all solve one problem."""
    is_one_problem = len({result.member.case.problem for result in results}) == 1
    results = [r for r in results if r.history[r.member.case.problem.columns[0]].notna().any()]
    if is_one_problem and results:
        best = min(results, key=lambda r: np.nan_to_num(r.history[bound].iloc[-1], nan=np.inf))
        problem = best.member.case.problem
        names = ["G"] if problem.goal else [f"Λ{k}" for k in problem.eigenvalues or ()]
        names = [name.translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")) for name in names]
        pairs = zip(names[:MOST_VALUES], problem.columns, strict=False)
        values = listing([f"{name} ≈ {_settled_digits(best, column)}" for name, column in pairs])
        yield (
            f"The best run gives {values}, "
            "to the digits that have hardly moved since a quarter of its unknowns."
        )


def _has_too_few_digits(result: Result) -> bool:
    """Whether `verify` has found that the last errors are only the rounding of the goal's value."""
    verdict = result.verdicts.get("statements", {}).get("goal_bound", {})
    return FEW_DIGITS in verdict.get("unmet_hypotheses", ())


def goal_sentences(given: Sequence[Result]) -> Iterator[str]:
    """Sentences on the value of a goal, on the rate of its bound, and on how sharp that is."""
    if not (results := [result for result in given if result.member.case.problem.goal]):
        return
    yield from _value_sentence(results, "goal_bound")
    yield from _rate_sentences("the bound εζ", [(r, goal_rate(r)) for r in results])
    trusted = [r for r in results if not _has_too_few_digits(r)]
    ratios = [c for r in trusted if np.isfinite(c := r.constants.get("C_goal", np.nan))]
    if ratios:
        scope = f", in {counted(len(ratios), 'run')}" * (len(ratios) < len(results))
        yield f"The error of the goal is at most {between(ratios)} times its bound{scope}."


def eigenvalue_sentences(given: Sequence[Result]) -> Iterator[str]:
    """Sentences on the eigenvalues, and on the rate at which they converge."""
    if not (results := [result for result in given if result.member.case.problem.eigenvalues]):
        return
    yield from _value_sentence(results, "estimator")
    rates = [
        (r, fit_rate(r.trusted.dofs.to_numpy(float), r.trusted.error.to_numpy() ** 2))
        for r in results
    ]
    yield from _rate_sentences("the eigenvalues", rates)
    yield "The column “error” is the root of Σ (Λ − λ), so it has half the eigenvalues’ rate."
