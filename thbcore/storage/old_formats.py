"""Reading what formats 1 and 2 lack, or hold in another form.

Format 1 lacks some columns, and does not say why a figure is empty. Format 2 says that in
sentences, among the notes of the run. Those sentences are fixed for good, so they stand here and
not with today's wording.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from thbcore.storage.layout import Row

COLUMNS_SINCE_2 = ("error_l2", "dirichlet_term", "bound", "format")

_NOTE = re.compile(r"in iterations? (\d+)(?: to (\d+))?, (.*)")
_EMPTY = re.compile(r"the (estimator|error|Dirichlet term) is left empty: (.*)")
_REASONS = {  # by a part of the sentence; the first that fits counts
    "Péclet": "coarse_for_convection",
    "where the map degenerates": "degenerate_map",
    "within double precision": "precision",
    "too rough": "rough_data",
    "too singular": "singular_data",
    "too thin": "thin_feature",
    "it diverges": "divergent",
    "is negative": "negative_square",
    "does not converge": "unconverged",
    "needs the last estimator": "no_last_estimator",
    "round-off hides it": "below_round_off",
    "not fine enough": "coarse_reference",
    "within reach": "no_reference",
}


def with_later_columns(figures: dict[str, Any]) -> dict[str, Any]:
    """A row, or the columns of a history, with those that format 1 lacks."""
    one = np.ones_like(figures["iteration"])
    later = np.nan * one, np.nan * one, figures["estimator"], one
    return dict(zip(COLUMNS_SINCE_2, later, strict=True)) | figures


def causes_from_sentences(sentences: Iterable[str]) -> tuple[str, ...]:
    """The codes for the sentences of format 2."""
    causes = []
    for sentence in sentences:
        empty = _EMPTY.fullmatch(sentence)
        subject = empty[1].lower().replace(" ", "_") if empty else "solution"
        reasons = [reason for words, reason in _REASONS.items() if words in sentence]
        causes += [f"{subject}:{reason}" for reason in reasons[:1]]
    return tuple(causes)


def causes_from_notes(notes: Iterable[str], iteration: int) -> tuple[str, ...]:
    """The codes of one iteration, from the notes of a run of format 2."""
    spans = (match.groups() for note in notes if (match := _NOTE.fullmatch(note)))
    return causes_from_sentences(
        words for first, last, words in spans if int(first) <= iteration <= int(last or first)
    )


def causes_from_row(row: Row, has_solution: bool) -> tuple[str, ...]:
    """The codes of an iteration of format 1, from which of its figures are empty."""
    names = ("estimator", "error") if has_solution else ("estimator",)
    return tuple(f"{name}:unconverged" for name in names if np.isnan(row[name]))
