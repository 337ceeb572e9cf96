"""What the verdicts of `verify` say of a run as a whole."""

from typing import Any

OUTCOMES = ("held", "failed", "not covered", "unfinished")
# These statements compare a stored run with what its case gives. The others are the theory's.
_ON_THE_STORED_RUN = ("galerkin", "marking", "next_mesh", "stored_figures")

_MAIN = ("goal_convergence", "eigenvalues_fall", "contraction")  # the first that a run has


def failed_statements(verdicts: dict[str, Any]) -> list[str]:
    """The names of the statements that fail."""
    return [name for name, entry in verdicts["statements"].items() if entry["status"] == "fails"]


def main_statement(verdicts: dict[str, Any]) -> dict[str, Any]:
    """The verdict on the statement that says most about a run's convergence."""
    statements = verdicts["statements"]
    return dict(statements[next(name for name in _MAIN if name in statements)])


def outcome_of(verdicts: dict[str, Any]) -> str:
    """One of OUTCOMES. A run without verdicts is unfinished.

    A run is not covered if nothing fails on it, but its main statement does not apply.
    """
    if not verdicts:
        return "unfinished"
    if failed_statements(verdicts):
        return "failed"
    return "held" if main_statement(verdicts)["status"] == "holds" else "not covered"


def stands(verdicts: dict[str, Any]) -> bool:
    """Whether a stored run is what the present code makes of its case."""
    return set(_ON_THE_STORED_RUN).isdisjoint(failed_statements(verdicts))
