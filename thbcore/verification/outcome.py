"""What the verdicts of `verify` say of a run as a whole."""

from typing import Any

OUTCOMES = ("held", "failed", "not covered", "unfinished")
# These statements compare a stored run with what its case gives. The others are the theory's.
_ON_THE_STORED_RUN = ("galerkin", "marking", "next_mesh", "stored_figures")


def failed_statements(verdicts: dict[str, Any]) -> list[str]:
    """The names of the statements that fail."""
    return [name for name, entry in verdicts["statements"].items() if entry["status"] == "fails"]


def outcome_of(verdicts: dict[str, Any]) -> str:
    """One of OUTCOMES. A run without verdicts is unfinished.

    A run is not covered if nothing fails on it, but the contraction theorem does not apply.
    """
    if not verdicts:
        return "unfinished"
    if failed_statements(verdicts):
        return "failed"
    return "held" if verdicts["statements"]["contraction"]["status"] == "holds" else "not covered"


def stands(verdicts: dict[str, Any]) -> bool:
    """Whether a stored run is what the present code makes of its case."""
    return set(_ON_THE_STORED_RUN).isdisjoint(failed_statements(verdicts))
