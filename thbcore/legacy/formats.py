"""Reading files of formats 1 and 2, which lack some data or hold them in another form.

The current format says why a value is empty by a *cause*, a code such as "error:divergent". Format
1 does not say why, and lacks some columns. Format 2 says it in sentences, among the notes of the
run. Those sentences can never change, so they are kept here, apart from current messages.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from thbcore.adaptivity.columns import Row
from thbcore.runs.storage.layout import Record

COLUMNS_SINCE_2 = ("error_l2", "dirichlet_term", "bound", "format")

_NOTE = re.compile(r"in iterations? (\d+)(?: to (\d+))?, (.*)")
_EMPTY = re.compile(r"the (estimator|error|Dirichlet term) is left empty: (.*)")
_REASONS = {  # from words in a sentence to its reason; the first match counts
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
    """A row, or the columns of a history, with defaults for the columns that format 1 lacks."""
    one = np.ones_like(figures["iteration"])
    defaults = np.nan * one, np.nan * one, figures["estimator"], one
    return dict(zip(COLUMNS_SINCE_2, defaults, strict=True)) | figures


def causes_from_sentences(sentences: Iterable[str]) -> tuple[str, ...]:
    """The codes of the causes that sentences of format 2 describe."""
    causes = []
    for sentence in sentences:
        empty = _EMPTY.fullmatch(sentence)
        subject = empty[1].lower().replace(" ", "_") if empty else "solution"
        reasons = [reason for words, reason in _REASONS.items() if words in sentence]
        causes += [f"{subject}:{reason}" for reason in reasons[:1]]
    return tuple(causes)


def causes_from_notes(notes: Iterable[str], iteration: int) -> tuple[str, ...]:
    """The codes of why values of one iteration are empty, from the notes of a run of format 2."""
    spans = (match.groups() for note in notes if (match := _NOTE.fullmatch(note)))
    return causes_from_sentences(
        words for first, last, words in spans if int(first) <= iteration <= int(last or first)
    )


def causes_from_row(row: Row, has_exact_solution: bool) -> tuple[str, ...]:
    """The codes for the empty values in a row of format 1, which all count as unconverged."""
    names = ("estimator", "error") if has_exact_solution else ("estimator",)
    return tuple(f"{name}:unconverged" for name in names if np.isnan(row[name]))


def upgraded_record(record: Record) -> Record:
    """An iteration from a checkpoint of format 1 or 2, with all columns and with codes as causes.

    The cause of an empty error is dropped later, if that error comes from a reference solution.
    """
    row = {name: float(value) for name, value in with_later_columns(record.row).items()}
    causes = record.causes
    if row["format"] == 1:
        causes = causes_from_row(row, True)
    elif any(" " in cause for cause in causes):
        causes = causes_from_sentences(causes)
    return replace(record, row=row, causes=causes)
