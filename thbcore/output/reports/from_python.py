"""`study_figure` and `study_table`: the figures and tables of a study file, from Python."""

import warnings
from typing import Any

from matplotlib.figure import Figure

from thbcore.output.figures.style import print_style
from thbcore.output.reports.own_figures import own_figure
from thbcore.output.reports.own_tables import Table, own_table
from thbcore.studies.own_outputs import checked_figure, checked_table
from thbcore.studies.tables.loading import Frames, load_study
from thbcore.support.errors import InputError, excerpt


def _frames(study: str | Frames) -> Frames:
    if isinstance(study, str):
        return load_study(".", study)
    if not isinstance(study, Frames):
        raise InputError(
            f"expected a study's name, or what load_study returns, not {excerpt(study)}"
        )
    return study


def study_figure(study: str | Frames, **keys: Any) -> Figure:
    """Draw a figure of a study's results, in the style for print.

    Args:
        study: its name, if the working folder is the study folder; or what `load_study` returns
            for it, to which columns may have been added.
        **keys: those of an entry under `figures` in a study file, which docs/own-figures.md lists.

    Returns:
        A matplotlib figure.

    Examples:
        In a folder where the shipped studies have run:

        >>> import thbcore
        >>> thbcore.study_figure("theta", curves="theta", slopes=[1]).savefig("theta.pdf")
    """
    frames = _frames(study)
    with print_style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's name
        return own_figure(frames, checked_figure(keys, frames.offer()))


def study_table(study: str | Frames, **keys: Any) -> Table:
    """Make a table of a study's results.

    Args:
        study: as for `study_figure`.
        **keys: those of an entry under `tables` in a study file, which docs/own-figures.md lists.

    Returns:
        A `Table`.

    Examples:
        In a folder where the shipped studies have run:

        >>> import thbcore
        >>> table = thbcore.study_table("theta", columns=["theta", "rate"])
        >>> len(table.frame), "tabular" in table.latex()
        (5, True)
        >>> table.save("theta.tex")
    """
    frames = _frames(study)
    return own_table(frames, checked_table(keys, frames.offer()))
