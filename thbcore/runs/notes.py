"""The notes on a run's figures: which are empty and why, and which would mislead."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby

from thbcore.loop.stopping import estimator_unit
from thbcore.problem.case import Case
from thbcore.storage.layout import ABOVE_ROUND_OFF

FAR_ABOVE = 10  # the tolerance
_NOTE = re.compile(r"in iterations? (\d+)(?: to (\d+))?, (.*)")


def gap_notes(causes: Sequence[Iterable[str]]) -> list[str]:
    """From the causes of each iteration, a note for each stretch of iterations that shares one."""
    notes = []
    for cause in dict.fromkeys(cause for some in causes for cause in some):
        where = [k for k, some in enumerate(causes) if cause in some]
        for _, stretch in groupby(enumerate(where), lambda pair: pair[1] - pair[0]):
            first, *rest = (k for _, k in stretch)
            span = f"iterations {first} to {rest[-1]}" if rest else f"iteration {first}"
            notes.append(f"in {span}, {cause}")
    return notes


def all_causes_in(notes: Iterable[str], iteration: int) -> tuple[str, ...]:
    """The causes of one iteration, from such notes."""
    found = (match.groups() for note in notes if (match := _NOTE.fullmatch(note)))
    return tuple(
        cause for first, last, cause in found if int(first) <= iteration <= int(last or first)
    )


def causes_in(notes: Iterable[str], iteration: int, exact: bool) -> tuple[str, ...]:
    """The causes of one iteration that outlast its reference solution.

    Args:
        exact: whether the errors come from a closed form, and not from that reference.
    """
    causes = all_causes_in(notes, iteration)
    return tuple(c for c in causes if exact or not c.startswith("the error is left empty"))


def large_error_note(case: Case, reason: str, row: dict[str, float]) -> str | None:
    """A note if a run has ended as if it had converged, though its last error is large."""
    tolerance = case.stop.tolerance or 0.0
    noise = row["round_off"] / min(estimator_unit(case), 1)
    limit = FAR_ABOVE * max(tolerance, ABOVE_ROUND_OFF * noise)
    if reason not in ("tolerance", "round_off") or not row["error"] > limit:
        return None
    goal = f"the tolerance {tolerance:.3g}" if tolerance else "round-off"
    return (
        f"the last error, {row['error']:.3g}, is far above {goal}, although the estimator is "
        f"only {row['estimator']:.3g}: do not take the estimator for a bound of the error here"
    )
