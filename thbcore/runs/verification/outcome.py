"""What the verdicts of `verify` say of a run as a whole."""

from typing import Any

from thbcore.adaptivity.cases.task import Task
from thbcore.tasks import TASKS

OUTCOMES = ("held", "failed", "not covered", "unfinished")
# These statements compare a stored run with what its case gives. The others are the theory's.
_ON_THE_STORED_RUN = ("galerkin", "marking", "next_mesh", "stored_figures")


def with_status(verdicts: dict[str, Any], status: str) -> list[str]:
    """The names of the statements whose verdict is `status`, such as "fails"."""
    return [name for name, one in verdicts.get("statements", {}).items() if one["status"] == status]


def main_statement(verdicts: dict[str, Any]) -> dict[str, Any]:
    """The verdict on the statement that says most about a run's convergence."""
    statements = verdicts["statements"]
    names = (task.main_statement for task in TASKS if task.main_statement != Task.main_statement)
    return dict(statements[next((n for n in names if n in statements), Task.main_statement)])


def outcome_of(verdicts: dict[str, Any]) -> str:
    """One of OUTCOMES. A run without verdicts is unfinished.

    A run is not covered if nothing fails on it, but its main statement does not apply.
    """
    if not verdicts:
        return "unfinished"
    if with_status(verdicts, "fails"):
        return "failed"
    return "held" if main_statement(verdicts)["status"] == "holds" else "not covered"


def stands(verdicts: dict[str, Any]) -> bool:
    """Whether a stored run is what the present code makes of its case."""
    return set(_ON_THE_STORED_RUN).isdisjoint(with_status(verdicts, "fails"))
