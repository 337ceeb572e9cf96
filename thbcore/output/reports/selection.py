"""Choosing the runs that the standard figures of a large study show.

A key with dozens of values would fill dozens of pages, with more curves than there are colours.
A few of its values show the same trend. Names, such as those of problems, have no order, so none
can stand for another and all are kept.
"""

from collections.abc import Sequence

import numpy as np

from thbcore.output.reports.facets import MOST_CURVES, symbol
from thbcore.output.reports.text import listing
from thbcore.studies.grid import Study
from thbcore.studies.names import number_of
from thbcore.studies.tables.results import Result

MOST_RUNS = 100  # the figures of a study with more runs show only some


def selection(study: Study, results: list[Result], keys: Sequence[str]) -> tuple[list[Result], str]:
    """The runs to draw, and a sentence that says which they are; it is empty if all are drawn.

    Each of the `keys` keeps MOST_CURVES of its numbers, at even steps through their sorted list.
    """
    left_out, words = {}, []
    for key in keys if len(study.members) > MOST_RUNS else ():
        labels = dict.fromkeys(member.labels[key] for member in study.members)
        numbers = sorted((one for one in labels if np.isfinite(number_of(one))), key=number_of)
        if len(numbers) > MOST_CURVES:
            kept = np.linspace(0, len(numbers) - 1, MOST_CURVES).round().astype(int)
            left_out[key] = set(np.delete(numbers, kept).tolist())
            count = len(labels) - len(left_out[key])
            words.append(f"{count} of the {len(labels)} values of {symbol(key)}")
    shown = [r for r in results if not any(r.member.labels[k] in left_out[k] for k in left_out)]
    if len(shown) in (0, len(results)):
        return results, ""
    note = f"Only {listing(words, most=len(words))} are shown."
    failed, seen = (sum(r.outcome == "failed" for r in some) for some in (results, shown))
    if failed > seen:
        note += f" A check fails on {failed - seen} of the runs that are left out."
    return shown, note
