"""The data of a figure, read from its artists, as a table for pgfplots."""

import re
from itertools import count

import numpy as np
import pandas as pd
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from thbcore.support.arrays import Floats


def as_data(artist: Line2D | Collection, name: str, x: str, y: str) -> None:
    """Give an artist two columns of the table. Their names need no escaping in TeX or CSV."""
    stems = (re.sub(r"[^A-Za-z0-9.]+", "_", f"{name} {axis}").strip("_.") for axis in (x, y))
    artist.set_gid(":".join(stems))


def _points(artist: Line2D | Collection) -> Floats:
    """[n, 2]. A row of NaN lifts the pen between two polygons."""
    if isinstance(artist, Line2D):
        return np.asarray(artist.get_xydata())
    gap = np.full((1, 2), np.nan)
    return np.vstack([part for path in artist.get_paths() for part in (path.vertices, gap)])


def data_of(figure: Figure) -> str:
    """CSV with two columns for each curve or mesh. Shorter ones end in `nan`."""
    columns: dict[str, pd.Series] = {}
    for axes in figure.axes:
        artists: list[Line2D | Collection] = [*axes.collections, *axes.lines]
        for artist in filter(lambda artist: artist.get_gid(), artists):
            names = str(artist.get_gid()).split(":")
            for name, values in zip(names, _points(artist).T, strict=True):
                column = pd.Series(values)  # curves share a column that they have in common
                spellings = (name if n == 1 else f"{name}_{n}" for n in count(1))
                columns[next(n for n in spellings if column.equals(columns.get(n, column)))] = (
                    column
                )
    return str(pd.DataFrame(columns).to_csv(index=False, na_rep="nan", lineterminator="\n"))
