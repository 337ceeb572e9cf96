"""The notes that say which figures of a run are empty, and why."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby

_NOTE = re.compile(r"in iterations? (\d+)(?: to (\d+))?, (.*)")
_OF_REFERENCE = re.compile("the error is left empty: (?!its integral)")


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


def causes_in(notes: Iterable[str], iteration: int) -> tuple[str, ...]:
    """The causes of one iteration that outlast its reference solution."""
    return tuple(c for c in all_causes_in(notes, iteration) if not _OF_REFERENCE.match(c))
