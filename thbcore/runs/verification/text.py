"""The result of `verify` as text for a terminal."""

from collections.abc import Iterator
from typing import Any

from thbcore.adaptivity.audit.findings import TWINS
from thbcore.runs.verification.statements import all_statements

_SHOWN = 3  # the most faults of one column that are listed


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.7g}"


def _first_faults(faults: list[dict[str, Any]]) -> Iterator[str]:
    """The messages of the first few faults of each column, and a count of the others."""
    for column in dict.fromkeys(fault["column"] for fault in faults):
        messages = [fault["message"] for fault in faults if fault["column"] == column]
        yield from messages[:_SHOWN]
        if len(messages) > _SHOWN:
            yield f"{column}: and in {len(messages) - _SHOWN} more iterations"


def _statements(statements: dict[str, Any]) -> Iterator[str]:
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
        if entry.get("faults"):
            yield from (f"     {message}" for message in _first_faults(entry["faults"]))
        elif "failure" in entry:
            yield f"     {entry['failure']}"
        elif entry.get("grows"):
            yield "     it grows with the levels"
    numbered = ((numbers[name], entry) for name, entry in statements.items())
    if extended := [str(n) for n, entry in numbered if entry["rests_on"] == "extension"]:
        yield f"\n{', '.join(extended)} rest on an extension of the paper"


def _constants(constants: dict[str, Any], empty: dict[str, str]) -> Iterator[str]:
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


def _contraction(result: dict[str, Any]) -> Iterator[str]:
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
    for gamma, *alphas in list(zip(curve["gamma"], curve["worst"], curve["mean"], strict=True))[
        ::4
    ]:
        yield f"{gamma:<10.0e}" + "".join(f"{1 - a:>14.3g}" for a in alphas if a is not None)


def as_text(result: dict[str, Any]) -> str:
    """The result of `verify` as tables."""
    constants = _constants(result["constants"], result["empty"])
    return "\n".join([*_statements(result["statements"]), "", *constants, *_contraction(result)])
