"""The notes of a finished run: what is amiss with its problem, and with its values."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from thbcore.hypotheses.notes import notes_on
from thbcore.loop.causes import sentence
from thbcore.loop.stopping import estimator_unit
from thbcore.problem.case import Case
from thbcore.storage.layout import ABOVE_ROUND_OFF, Row

FAR_ABOVE = 10  # an error of this many times the tolerance gets a note
OUT_OF_MEMORY = "the run has ended before its limits, since the next mesh would not fit the memory"


def _notes_on_causes(case: Case, causes: Sequence[Iterable[str]]) -> Iterator[str]:
    """A sentence for each stretch of iterations that share a cause."""
    for cause in dict.fromkeys(cause for of_iteration in causes for cause in of_iteration):
        iterations = [k for k, of_iteration in enumerate(causes) if cause in of_iteration]
        for _, stretch in groupby(enumerate(iterations), lambda pair: pair[1] - pair[0]):
            first, *later = (k for _, k in stretch)
            span = f"iterations {first} to {later[-1]}" if later else f"iteration {first}"
            yield f"in {span}, {sentence(cause, case)}"


def large_error_note(case: Case, reason: str, last: Row) -> str | None:
    """A note if a run has ended as if it had converged, though its last error is large."""
    tolerance = case.stop.tolerance or 0.0
    noise = last["round_off"] / min(estimator_unit(case), 1)
    limit = FAR_ABOVE * max(tolerance, ABOVE_ROUND_OFF * noise)
    if reason not in ("tolerance", "round_off") or not last["error"] > limit:
        return None
    goal = f"the tolerance {tolerance:.3g}" if tolerance else "round-off"
    return (
        f"the last error, {last['error']:.3g}, is far above {goal}, although the estimator is "
        f"only {last['estimator']:.3g}: do not take the estimator for a bound of the error here"
    )


def is_usual(note: str) -> bool:
    """Whether a note says only what is to be expected, and so is no warning."""
    return "the reference solution is not fine enough" in note


def notes_of_run(case: Case, causes: Sequence[Iterable[str]], reason: str, last: Row) -> list[str]:
    """All notes of a run, from the causes of each iteration, its stop reason and its last row."""
    ending = filter(
        None, [large_error_note(case, reason, last), OUT_OF_MEMORY * (reason == "memory")]
    )
    return [*notes_on(case), *_notes_on_causes(case, causes), *ending]
